"""Where an operation comes from: the user's line, and the library functions called there."""

import linecache
import os
from functools import cached_property
from pathlib import Path
from typing import Any

import equinox
import jax
import optax


def _folder(file: Any, up: int = 0) -> str:
    return str(Path(file).parents[up]) + os.sep


_JAX, _OURS = _folder(jax.__file__), _folder(__file__, 2)
#: Optax 0.2.6 calls its losses through Chex, which is installed beside it.
_CHEX = os.path.join(_folder(optax.__file__, 1), "chex", "")
_LIBRARIES = (_JAX, _folder(optax.__file__), _CHEX, _folder(equinox.__file__))
#: Decorators of the standard library, and code that Python generates, stand between the callers.
_PLUMBING = (str(Path(os.__file__).with_name("contextlib.py")), "<frozen")


def _definition(program: Any) -> str:
    """The function that was traced, as `name at file.py:12`."""
    return getattr(program, "jaxpr", program).debug_info.func_src_info or ""


def name_of(program: Any) -> str:
    """The name of the function that was traced."""
    return _definition(program).partition(" ")[0]


def is_from_jax(program: Any) -> bool:
    """Whether this is the body, or the derivative rule, of one of JAX's own functions."""
    return f" at {_JAX}" in _definition(program)


class Origin:
    """The place of an equation.

    JAX traces each of its own functions once, so the tracebacks inside are those of the first
    caller. There an origin keeps the equation that entered JAX, and the names of the calls since.
    """

    def __init__(self, equation: Any = None, calls: tuple[str, ...] = ()) -> None:
        self.equation, self.calls = equation, calls

    def inside(self, name: str) -> "Origin":
        """The origin of all that JAX's function of this name does, if it is called here."""
        return Origin(self.equation, (*self.calls, name))

    @cached_property
    def _frames(self) -> tuple[list[Any], Any]:
        """The libraries' frames from the innermost on, and then the user's."""
        traceback = None if self.equation is None else self.equation.source_info.traceback
        passed = []
        for frame in traceback.frames if traceback is not None else ():
            if not frame.file_name.startswith((*_LIBRARIES, _OURS, *_PLUMBING)):
                return passed, frame
            passed.append(frame)
        return passed, None

    @cached_property
    def functions(self) -> frozenset[str]:
        """The library functions that were running, without their leading underscores."""
        names = [f.function_name for f in self._frames[0] if f.file_name.startswith(_LIBRARIES)]
        return frozenset(name.lstrip("_") for name in (*names, *self.calls))

    @property
    def in_oracle(self) -> bool:
        """Whether `jaxcuts.oracle` asked for the operation."""
        frames = [frame for frame in self._frames[0] if frame.file_name.startswith(_OURS)]
        return any(frame.function_name.startswith("_Oracle.") for frame in frames)

    @property
    def source(self) -> str:
        """The user's line, as `file.py:12`."""
        frame = self._frames[1]
        return "" if frame is None else f"{os.path.basename(frame.file_name)}:{frame.line_num}"

    @property
    def code(self) -> str:
        """The text of that line."""
        frame = self._frames[1]
        return "" if frame is None else linecache.getline(frame.file_name, frame.line_num).strip()

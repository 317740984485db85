"""A warning for a function that is made anew at each call, and so compiles at each call."""

import functools
import pathlib
import types
import warnings
import weakref
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

_PACKAGE = pathlib.Path(__file__).parents[1]
#: For each kind of call, the functions that it was last compiled for.
_compiled: dict[int, list[weakref.ref]] = {}
_warned: set[types.CodeType] = set()


def _code(leaf: Any) -> types.CodeType | None:
    """The user's code behind a function, a partial or a transform of one."""
    while isinstance(leaf, functools.partial) or hasattr(leaf, "__wrapped__"):
        leaf = leaf.func if isinstance(leaf, functools.partial) else leaf.__wrapped__
    code = leaf.__code__ if isinstance(leaf, types.FunctionType) else None
    return None if code is None or _PACKAGE in pathlib.Path(code.co_filename).parents else code


def note_compilation(entry: Any, inputs: PyTree) -> None:
    """Warn, once for each function, if only its identity made `entry(*inputs)` compile again."""
    leaves, structure = jax.tree.flatten(inputs)
    functions = [leaf for leaf in leaves if _code(leaf) is not None]
    forms = [(a.shape, a.dtype) if eqx.is_array(a) else _code(a) or a for a in leaves]
    key = hash((entry, structure, *forms))
    earlier, _compiled[key] = _compiled.get(key, []), [weakref.ref(each) for each in functions]
    for function, before in zip(functions, earlier, strict=False):
        code = _code(function)
        if code is None or before() is function or code in _warned:
            continue
        # Within `jit`, even a constant is traced. The caller's own cache then serves.
        if isinstance(jnp.zeros(()) + 0, jax.core.Tracer):  # pyright: ignore
            return
        _warned.add(code)
        warnings.warn_explicit(
            f"jaxcuts compiled a solve again, because `{code.co_name}` is a new function at each "
            "call. Define it once and pass what changes as `args`, or put the whole call under "
            "`jax.jit`.",
            RuntimeWarning,
            code.co_filename,
            code.co_firstlineno,
        )
        return

"""The platform that a solver is being traced for."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar

import jax

_on_cpu: ContextVar[bool | None] = ContextVar("on_cpu", default=None)


def is_for_cpu() -> bool:
    """Whether work costs more than depth. A solve is traced again if it is lowered otherwise."""
    chosen = _on_cpu.get()
    return jax.default_backend() == "cpu" if chosen is None else chosen


@contextlib.contextmanager
def traced_for(platform: str) -> Iterator[None]:
    """Within this, that platform takes the place of JAX's default one."""
    token = _on_cpu.set(platform == "cpu")
    try:
        yield
    finally:
        _on_cpu.reset(token)

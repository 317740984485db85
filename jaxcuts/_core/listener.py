"""How `explain` hears what an entry point decides while it is traced."""

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, NamedTuple

from .problem import Problem
from .report import Vector
from .solver import AbstractSolver

listener: ContextVar[Callable[[Any], None] | None] = ContextVar("listener", default=None)


class Planned(NamedTuple):
    """A solve that is about to be traced."""

    problem: Problem
    solver: AbstractSolver
    x: Vector


def tell(news: Any) -> None:
    """Pass a decision to the listener, if there is one."""
    if (hear := listener.get()) is not None:
        hear(news)

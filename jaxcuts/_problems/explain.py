"""Say how a problem would be solved, without solving it."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from .._core.listener import Planned, listener
from .._solvers.interior import PrimalDualCuts
from .._solvers.interior.conic import DualForm, dual_of
from .._solvers.interior.local import LocalCuts
from .._solvers.interior.local.elastic import Elastic
from .._solvers.interior.model import kinks_of
from .._solvers.interior.sparsity import describe_sparsity
from .._trace.lift import Kink, Obstacle

#: No solve has this step limit, so the entry point is traced afresh and not found in JAX's cache.
_UNCACHED_STEPS = 2**31 - 2


@dataclass(frozen=True, repr=False)
class Explanation:
    """What `explain` found. Print it.

    Attributes:
        solver: the name of the solver's class.
        variables: how many there are.
        kinks: a line for each kink that was lifted.
        sparsity: how Newton's equations are stored, if the solver has any.
        fallback: why the kinks could not be lifted, if they could not.
        source: the line of your code that is the cause, as `file.py:12: code`, if one is.
    """

    solver: str
    variables: int
    kinks: tuple[str, ...]
    sparsity: str | None
    fallback: str | None
    source: str | None

    def __repr__(self) -> str:
        lines = [f"solver: {self.solver}", f"variables: {self.variables:,}"]
        if self.fallback is not None:
            lines.append(f"not lifted: {self.fallback}")
            lines += [] if self.source is None else [f"  {self.source}"]
        elif self.sparsity is not None:
            lines.append("kinks:" if self.kinks else "kinks: none")
            lines += [f"  {kink}" for kink in self.kinks]
        return "\n".join(lines + ([] if self.sparsity is None else [f"sparsity: {self.sparsity}"]))


class _Heard(Exception):
    """Ends the trace once the solver is known."""


def _line(kink: Kink, function: str) -> str:
    entries = f" of order {kink.branches}" if kink.kind == "eigenvalue" else ""
    entries = entries or ("" if kink.kind == "pair" else f" of {kink.branches:,} entries")
    place = f", at {kink.source}" if kink.source else ""
    return f"{kink.groups:,} × {kink.name}{entries} in `{function}`{place}"


def _explanation(planned: Planned, obstacle: Obstacle | None) -> Explanation:
    problem, solver, x = planned
    name, size, sparsity = type(solver).__name__, x.size, None
    if isinstance(solver, DualForm):
        problem, x = dual_of(problem, x)
    if isinstance(solver, PrimalDualCuts | DualForm):
        name, sparsity = PrimalDualCuts.__name__, describe_sparsity(problem, x)
    if isinstance(solver, LocalCuts):
        name, sparsity = PrimalDualCuts.__name__, describe_sparsity(Elastic.of(problem, x), x)
    functions = ("fn", "inequality")
    kinks = tuple(_line(k, each) for each in functions for k in kinks_of(getattr(problem, each)))
    if obstacle is None:
        return Explanation(name, size, kinks, sparsity, None, None)
    source = f"{obstacle.source}: {obstacle.code}" if obstacle.source else None
    return Explanation(name, size, kinks, sparsity, obstacle.reason, source)


def explain(entry: Callable[..., Any], *args: Any, **keywords: Any) -> Explanation:
    """Report how `entry(*args, **keywords)` would be solved. It is traced, but not compiled.

    Args:
        entry: an entry point, such as `jaxcuts.minimise`.
        *args: its arguments.
        **keywords: its keywords.

    Returns:
        The solver, the kinks and the sparsity. If the function gets a slower solver, it also has
        the reason and the line of code.
    """
    obstacles: list[Obstacle] = []
    found: list[Explanation] = []

    def hear(news: Planned | Obstacle) -> None:
        if isinstance(news, Obstacle):
            obstacles.append(news)
            return
        found.append(_explanation(news, obstacles[-1] if obstacles else None))
        raise _Heard

    if not getattr(entry, "__module__", "").startswith(__package__ or ""):
        raise TypeError(
            f"`explain` takes an entry point first, as in `explain(jaxcuts.minimise, fn, x0)`, but "
            f"was given {entry!r}."
        )
    token = listener.set(hear)
    try:
        with contextlib.suppress(_Heard):
            entry(*args, **keywords | {"max_steps": _UNCACHED_STEPS})
    finally:
        listener.reset(token)
    return found[0]

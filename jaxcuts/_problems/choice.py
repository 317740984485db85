"""Choosing the solver from what the trace of a problem shows."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike

from .._core.listener import tell
from .._core.problem import Problem
from .._core.report import Vector
from .._core.solver import AbstractSolver, check_range, number
from .._solvers.interior import PrimalDualCuts
from .._solvers.interior.base import past_size_limit
from .._solvers.interior.local import LocalCuts
from .._trace.closure import Closed
from .._trace.lift import Obstacle, lift
from .black_box import is_oracle

#: With more variables the cutting planes would not return.
_MOST_CUT_VARIABLES = 1000


def lifted(problem: Problem, x: Vector) -> Problem | Obstacle:
    """The problem with the kinks of its functions lifted, or why they cannot be."""
    functions = {}
    for name in ("fn", "inequality"):
        if isinstance(function := getattr(problem, name), Closed):
            functions[name] = lift(function, x, cones=True)
            if isinstance(functions[name], Obstacle):
                return functions[name]
    return replace(problem, **functions)


def describe(obstacle: Obstacle) -> str:
    """The reason, and the user's line if it is known."""
    line = f" It comes from {obstacle.source}: {obstacle.code}" if obstacle.source else ""
    return obstacle.reason + line


def _choose(
    problem: Problem,
    x: Vector,
    solver: AbstractSolver | None,
    fallback: AbstractSolver,
    scalar: Problem,
) -> tuple[Problem, AbstractSolver]:
    """`PrimalDualCuts` on the lifted problem where that is possible, unless `solver` is another."""
    if solver is not None and not isinstance(solver, PrimalDualCuts):
        return problem, solver
    found = lifted(scalar, x)
    if isinstance(found, Problem):
        # Past the limit `check` refuses it, unless only its rows are too many for Newton's method.
        no_fallback = solver is not None or x.size > _MOST_CUT_VARIABLES
        if no_fallback or (excess := past_size_limit(found, x)) is None:
            return found, solver or PrimalDualCuts()
        found = Obstacle(f"The problem is too large for PrimalDualCuts: {excess}.", "", "")
    tell(found)
    if isinstance(fallback, PrimalDualCuts):
        return problem, solver or fallback
    if solver is not None or problem.smoothing is not None:
        wish = "PrimalDualCuts" if solver is not None else "`smoothing`"
        raise ValueError(
            f"{wish} needs a function whose kinks can be lifted, and this one's cannot. "
            f"{describe(found)}\nLeave it out to get {type(fallback).__name__}."
        )
    return problem, fallback


def _choose_local(
    problem: Problem, x: Vector, solver: AbstractSolver | None
) -> tuple[Problem, AbstractSolver]:
    """The problem with those kinks lifted that can be, and the solver for `convex=False`."""
    if not isinstance(solver, PrimalDualCuts | None):
        raise ValueError(
            f"{type(solver).__name__} needs a convex problem. With `convex=False`, leave `solver` "
            "out, or pass PrimalDualCuts."
        )
    if problem.smoothing is not None:
        raise ValueError("`smoothing` needs a convex problem, so it cannot go with `convex=False`.")
    for name in ("fn", "inequality"):
        if isinstance(function := getattr(problem, name), Closed):
            found = lift(function, x, cones=True, convex=False)
            if isinstance(found, Obstacle):
                tell(found)
            else:
                problem = replace(problem, **{name: found})
    return problem, LocalCuts() if solver is None else LocalCuts(rtol=solver.rtol, atol=solver.atol)


class Choice(eqx.Module):
    """The solver of a problem, to be chosen once its functions are in the dtype of the solve.

    Attributes:
        solver: the user's choice, if they made one.
        fallback: the default for a problem that cannot be lifted.
        total: for a `Sum`, the function to lift in place of its terms.
    """

    solver: AbstractSolver | None
    fallback: AbstractSolver
    convex: bool = eqx.field(static=True, default=True)
    total: Closed | None = None

    @property
    def factorises(self) -> bool:
        return (self.solver or self.fallback).factorises

    def _planned(self, problem: Problem, x: Vector) -> tuple[Problem, AbstractSolver]:
        scalar = problem
        if self.total is not None:
            scalar = replace(problem, fn=self.total, groups=None, group_count=1)
        if not self.convex:
            return _choose_local(scalar, x, self.solver)
        return _choose(problem, x, self.solver, self.fallback, scalar)


def read_convex(convex: bool, *functions: Any) -> bool:
    """The checked option, for a problem with these functions."""
    if not isinstance(convex, bool | np.bool_):
        raise TypeError(f"`convex` must be True or False, but is {convex!r}.")
    if not convex and any(map(is_oracle, functions)):
        raise ValueError(
            "`convex=False` needs second derivatives, which an `oracle` does not give. Write the "
            "function in JAX, or use `jaxcuts.compat.fminimax` with `jac`."
        )
    return bool(convex)


def read_smoothing(smoothing: ArrayLike, solver: AbstractSolver | None) -> ArrayLike | None:
    """The checked value, or `None` if it is known to be zero."""
    check_range("smoothing", smoothing, 0, allow_low=True)
    if not isinstance(smoothing, jax.core.Tracer) and smoothing == 0:  # pyright: ignore
        return None
    if solver is not None and not solver.smooths:
        raise ValueError(
            f"{type(solver).__name__} does not follow the path of centres, so it cannot take "
            "`smoothing`. Use PrimalDualCuts, or TranslationalCuts for `minimax`."
        )
    return number(smoothing)

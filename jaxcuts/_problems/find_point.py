"""Find a point at which convex functions are all at most zero."""

from dataclasses import replace
from typing import ClassVar, Literal

import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, PyTree

from .._core.compiled import compiled
from .._core.loop import Options
from .._core.problem import Problem
from .._core.report import Report, Scalar
from .._core.solution import Solution
from .._core.solve import solve
from .._core.solver import AbstractSolver
from .._solvers.proximal import ProximalACCPM
from .._trace.calling import UserFunction, check_function
from .choice import Choice
from .common import Inputs, Layout, read_inputs, read_options, retraced
from .keywords import entry_point
from .warm_start import WarmStart


class _Feasibility(Problem):
    """The largest row is minimised only until it reaches zero."""

    goal: ClassVar[float | None] = 0.0

    def is_solved(self, report: Report, tolerance: Scalar) -> Bool[Array, ""]:
        return report.feasible & (report.objective <= tolerance)

    def is_infeasible(self, report: Report, tolerance: Scalar) -> Bool[Array, ""]:
        if report.global_bound is not None:
            return report.global_bound > tolerance
        # A positive bound within a radius leaves room for a point beyond it, unless x is a minimum.
        everywhere = jnp.isinf(report.radius) | super().is_solved(report, tolerance)
        return everywhere & (report.lower_bound > tolerance)

    def refuses_derivative(self) -> str:
        return (
            "`find_point` returns any one of many points, so its answer has no derivative. "
            "Differentiate `minimax` of the same function, or stop the gradient."
        )


def _at_rounded_point(problem: Problem, report: Report, solution: Solution) -> Solution:
    """With `objective` at the x that the user gets. Unlike a minimum, it changes with rounding."""
    if problem.precision(report.x.dtype) == jnp.finfo(report.x.dtype).eps:
        return solution
    narrow = jnp.finfo(jnp.float32)
    x = lax.reduce_precision(report.x, narrow.nexp, narrow.nmant)
    value = jnp.where(jnp.isfinite(report.objective), problem.objective(x), report.objective)
    return replace(solution, objective=value, gap=replace(report, objective=value).gap)


@entry_point("PrimalDualCuts")
def find_point(
    fn: UserFunction,
    x0: PyTree,
    args: PyTree = None,
    *,
    solver: AbstractSolver | None = None,
    lower: PyTree = None,
    upper: PyTree = None,
    inequality: UserFunction | None = None,
    equality: UserFunction | None = None,
    max_steps: int | None = None,
    warm_start: Solution | WarmStart | None = None,
    history: bool = False,
    progress: bool = False,
    throw: bool = True,
    differentiate: Literal["all", "objective"] = "all",
    compute_dtype: DTypeLike | None = None,
) -> Solution:
    """Find any x with `fn(x, args) <= 0` in every entry, within the tolerance.

    Args:
        fn: returns any array or PyTree, convex in x. It may have kinks, or be an `oracle`.
        x0: the start, any PyTree.
        args: data for `fn` and the constraints, any PyTree.
        solver: chosen as for `minimise`.

    The other keywords are those of `minimise`. The answer has no derivative.

    Returns:
        The point, with the largest entry of `fn` as `objective`. If there is no such point the
        result is `infeasible`, and `lower_bound` is a positive bound on that entry.
    """
    checked = ProximalACCPM() if solver is None else solver
    options = read_options(
        "find_point", checked, max_steps, history, progress, throw, differentiate, compute_dtype
    )
    check_function("fn", fn)
    inputs = read_inputs(
        x0,
        args,
        options,
        lower=lower,
        upper=upper,
        inequality=inequality,
        equality=equality,
        warm_start=warm_start,
    )
    return _find_point(*retraced(fn, inputs), solver, options)


@compiled
def _find_point(
    fn: UserFunction, inputs: Inputs, solver: AbstractSolver | None, options: Options
) -> Solution:
    layout = Layout(inputs)
    rows, shapes = layout.convert("fn", fn)
    if shapes.size == 0:
        raise ValueError("`fn` returned no numbers, so there is no condition to meet.")
    problem = _Feasibility("find_point", rows, **layout.constraints)
    return layout.solution(
        solve(problem, Choice(solver, ProximalACCPM()), layout.start(), options, _at_rounded_point)
    )

"""The one loop that drives every solver."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._numerics.control import packed_while_loop, select, zero_unless
from .instance import rarely
from .problem import Problem
from .progress import show_progress
from .report import AbstractInverse, Report, Scalar, Start
from .results import RESULTS, first_result, is_any
from .solver import AbstractSolver


class Options(eqx.Module):
    """The keywords that all entry points share, checked."""

    max_steps: int | None = eqx.field(static=True, default=None)
    history: bool = eqx.field(static=True, default=False)
    progress: bool = eqx.field(static=True, default=False)
    throw: bool = eqx.field(static=True, default=True)
    differentiate: str = eqx.field(static=True, default="all")
    compute_dtype: str | None = eqx.field(static=True, default=None)

    @property
    def limit(self) -> int:
        """`max_steps`, once `run` has filled in the solver's default."""
        assert self.max_steps is not None
        return self.max_steps


class Outcome(eqx.Module):
    """The best report, with the result of the solve and its total counts.

    Attributes:
        history: `x`, `objective` and `lower_bound` after each step, if they were asked for.
    """

    report: Report
    steps: Int[Array, ""]
    history: tuple[Float[Array, "steps size"], Array, Array] | None


Carry = tuple[PyTree, Outcome]


def _is_acceptable(problem: Problem, solver: AbstractSolver, report: Report) -> Bool[Array, ""]:
    """Whether a report meets the tolerance of float32 data, in a solve that aims at float64's.

    Rounded data may have no exact solution, so this is a success if the solver gets no further.
    """
    if (lenient := solver._for_rounded_data(problem, report.x.dtype)) is None:
        return jnp.asarray(False)
    return problem.is_solved(report, lenient.tolerance(report.objective, report.size))


def acceptable_floor(problem: Problem, solver: AbstractSolver, report: Report) -> Scalar:
    """The value below which a feasible point refutes an acceptable report, and else inf."""
    lenient = solver._for_rounded_data(problem, report.x.dtype) or solver
    floor = report.objective - lenient.tolerance(report.objective, report.size)
    return jnp.where(_is_acceptable(problem, solver, report), floor, jnp.inf)


def upholds(floor: Scalar, new: Report) -> Bool[Array, ""]:
    """Whether there is an acceptable report with this floor, and `new` does not refute it."""
    return (floor < jnp.inf) & ~(new.feasible & (new.objective < floor))


def _judge(problem: Problem, solver: AbstractSolver, new: Report, kept: Report) -> Report:
    """The better of two reports, with the result and the counts of the newer."""
    finite, tolerance = problem.is_finite(new), solver.tolerance(new.objective, new.size)
    result = first_result(
        (new.result != RESULTS.max_steps, new.result),
        (~finite, RESULTS.nonfinite),
        (problem.is_solved(new, tolerance), RESULTS.success),
    )
    solved, preferred = result == RESULTS.success, problem.prefers(new, kept)
    if problem.data_eps:
        # Beyond an acceptable point, a lower one with a wider gap may only follow the rounding.
        stands = upholds(acceptable_floor(problem, solver, kept), new)
        preferred |= _is_acceptable(problem, solver, new)
        preferred = jnp.where(stands, new.feasible & (new.error < kept.error), preferred)
    unsure = new.unsure
    if unsure is not None:
        # The one step after an unsure success cannot take that success away.
        extra = kept.result == RESULTS.success
        result, preferred = RESULTS.where(extra, RESULTS.success, result), preferred & ~extra
        unsure = unsure & solved & ~extra
    best = select(finite & (solved | preferred), new, kept)
    if (infeasible := problem.is_infeasible(new, tolerance)) is not None:
        infeasible &= is_any(result, RESULTS.max_steps, RESULTS.stalled)
        result = RESULTS.where(infeasible, RESULTS.infeasible, result)
        bound, radius = select(
            infeasible, (new.lower_bound, new.radius), (best.lower_bound, best.radius)
        )
        best = replace(best, lower_bound=bound, radius=radius)
    return replace(
        best,
        result=result,
        unsure=unsure,
        oracle_calls=new.oracle_calls,
        newton_steps=new.newton_steps,
    )


def _counted(outcome: Outcome, best: Report, bound: Scalar) -> Outcome:
    """The outcome after one more step, which proved `bound`."""
    history = outcome.history
    if history is not None:
        # A certified point replaces the best even if it is higher by a part of the tolerance.
        so_far = jnp.where(
            outcome.report.feasible & (outcome.steps > 0),
            jnp.fmin(best.objective, history[1][outcome.steps - 1]),
            best.objective,
        )
        row = (best.x, so_far, bound)
        history = jax.tree.map(lambda rows, r: rows.at[outcome.steps].set(r), history, row)
    return Outcome(best, outcome.steps + 1, history)


def _ending_at(outcome: Outcome, report: Report) -> Any:
    """The history, with the point that `finish` has made of the best one in its last row."""
    if outcome.history is None:
        return None
    points, objectives, bounds = outcome.history
    last = (jnp.arange(len(objectives), dtype=jnp.int32) == outcome.steps - 1) & jnp.any(
        report.x != outcome.report.x
    )
    objectives = jnp.where(last, jnp.fmin(objectives, report.objective), objectives)
    return jnp.where(last[:, None], report.x[None, :], points), objectives, bounds


def _begun(problem: Problem, solver: AbstractSolver, start: Start, options: Options) -> Carry:
    state = solver.init(problem, start)
    first = solver.report(problem, state)
    if problem.lower is not None and problem.upper is not None:
        crossed = jnp.any(problem.lower > problem.upper)
        first = replace(
            first,
            result=RESULTS.where(crossed, RESULTS.infeasible, first.result),
            feasible=first.feasible & ~crossed,
            infeasibility=jnp.where(
                crossed, jnp.max(problem.lower - problem.upper), first.infeasibility
            ),
        )
    history = None
    if options.history:
        blank = jnp.full(options.limit, jnp.nan, first.x.dtype)
        history = (jnp.full((options.limit, first.x.size), jnp.nan, first.x.dtype), blank, blank)
    steps = jnp.zeros((), jnp.int32)
    return state, Outcome(_judge(problem, solver, first, first), steps, history)


def _advance(
    problem: Problem,
    solver: AbstractSolver,
    options: Options,
    go_on: Callable[[Carry], Bool[Array, ""]],
    carry: Carry,
) -> Carry:
    (state, outcome), running = carry, go_on(carry)
    state = solver.step(problem, state, running)
    new = solver.report(problem, state)
    if options.progress:
        show_progress(running, outcome.steps + 1, new.gap, options.limit)
    return state, _counted(outcome, _judge(problem, solver, new, outcome.report), new.lower_bound)


def _settled(
    problem: Problem, solver: AbstractSolver, lenient: AbstractSolver, outcome: Outcome
) -> tuple[AbstractSolver, Outcome]:
    """The solver to finish with, and the outcome, where an acceptable point counts as a stall."""
    report, dtype = outcome.report, outcome.report.x.dtype
    ended = is_any(report.result, RESULTS.max_steps, RESULTS.stalled)
    stalled = ended & _is_acceptable(problem, solver, report)
    report = replace(report, result=RESULTS.where(stalled, RESULTS.stalled, report.result))
    rtol = jnp.where(ended, lenient.rtol, solver.relative_tolerance(dtype))
    return eqx.tree_at(lambda s: s.rtol, lenient, rtol), replace(outcome, report=report)


def _in_full(problem: Problem, solver: AbstractSolver, start: Start, options: Options) -> Outcome:
    def go_on(carry: Carry) -> Bool[Array, ""]:
        report = carry[1].report
        wanted = report.result == RESULTS.max_steps
        if report.unsure is not None:
            wanted |= report.unsure
        return wanted & (carry[1].steps < options.limit)

    advance = functools.partial(_advance, problem, solver, options, go_on)
    state, outcome = packed_while_loop(go_on, advance, _begun(problem, solver, start, options))
    if (lenient := solver._for_rounded_data(problem, start.x.dtype)) is not None:
        solver, outcome = _settled(problem, solver, lenient, outcome)
    report = solver.finish(problem, state, outcome.report)
    # A solver that had stalled may have finished on a point that passes.
    resumed = (report.result == RESULTS.max_steps) | (lenient is not None)
    resumed &= outcome.report.result == RESULTS.stalled
    solved = problem.is_solved(report, solver.tolerance(report.objective, report.size))
    verdict = RESULTS.where(solved, RESULTS.success, RESULTS.stalled)
    report = replace(report, result=RESULTS.where(resumed, verdict, report.result))
    # Weights prove nothing about a function that is not convex, or has no minimum.
    void = (report.result == RESULTS.nonconvex) | (report.result == RESULTS.unbounded)
    report = replace(report, lower_bound=jnp.where(void, -jnp.inf, report.lower_bound))
    return Outcome(report, outcome.steps, _ending_at(outcome, report))


def _tried(problem: Problem, solver: AbstractSolver, start: Start, options: Options) -> Outcome:
    """A first try steps until it reports a result. Its `finish` is the last step, and is judged."""

    def go_on(carry: Carry) -> Bool[Array, ""]:
        wanted = solver.report(problem, carry[0]).result == RESULTS.max_steps
        return wanted & (carry[1].steps < options.limit - 1)

    def advance(carry: Carry) -> Carry:
        state, outcome = _advance(problem, solver, options, go_on, carry)
        # Only the history reads the best report. In an unpacked loop, it is otherwise not compiled.
        return state, outcome if options.history else replace(outcome, report=carry[1].report)

    state, outcome = lax.while_loop(go_on, advance, _begun(problem, solver, start, options))
    last = solver.finish(problem, state, outcome.report)
    return _counted(outcome, _judge(problem, solver, last, last), last.lower_bound)


def _with_inverse(outcome: Outcome, inverse: AbstractInverse | None) -> Outcome:
    evidence = replace(outcome.report.evidence, inverse=inverse)
    return replace(outcome, report=replace(outcome.report, evidence=evidence))


def _or_else(tried: Outcome, in_full: Callable[[], Outcome]) -> Outcome:
    """The first try if it succeeded, and else the full solve, for which its inverse is no use."""
    failed, inverse = tried.report.result != RESULTS.success, tried.report.evidence.inverse
    outcome = rarely(failed, in_full, _with_inverse(tried, None))
    # One that is not used may hold NaN, which `jax_debug_nans` would report.
    return _with_inverse(outcome, zero_unless(~failed, inverse))


def run(problem: Problem, solver: AbstractSolver, start: Start, options: Options) -> Outcome:
    """Step `solver` until it succeeds, fails or runs out of steps."""
    limit = options.max_steps or solver.default_max_steps(problem, start.x)
    options = replace(options, max_steps=limit)
    quick, start = solver._first_try(problem, start)
    in_full = functools.partial(_in_full, problem, solver, start, options)
    if quick is None:
        outcome = in_full()
    else:
        outcome = _or_else(_tried(problem, quick, start, options), in_full)
    if options.progress:
        show_progress(jnp.asarray(False), outcome.steps, outcome.report.gap, limit)
    return outcome

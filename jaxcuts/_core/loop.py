"""The one loop that drives every solver."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._numerics.control import packed_while_loop, select
from .problem import Problem
from .progress import show_progress
from .report import Report, Start
from .results import RESULTS, first_result
from .solver import AbstractSolver


class Options(eqx.Module):
    """The keywords that all entry points share, checked."""

    max_steps: int | None = eqx.field(static=True, default=None)
    history: bool = eqx.field(static=True, default=False)
    progress: bool = eqx.field(static=True, default=False)
    throw: bool = eqx.field(static=True, default=True)
    differentiate: str = eqx.field(static=True, default="all")


class Outcome(eqx.Module):
    """The best report, with the result of the solve and its total counts.

    Attributes:
        history: `x`, `objective` and `lower_bound` after each step, if they were asked for.
    """

    report: Report
    steps: Int[Array, ""]
    history: tuple[Float[Array, "steps size"], Array, Array] | None


def _judge(problem: Problem, solver: AbstractSolver, new: Report, kept: Report) -> Report:
    """The better of two reports, with the result and the counts of the newer."""
    finite = problem.is_finite(new)
    result = first_result(
        (new.result != RESULTS.max_steps, new.result),
        (~finite, RESULTS.nonfinite),
        (problem.is_solved(new, solver.tolerance(new.objective, new.size)), RESULTS.success),
    )
    solved, preferred = result == RESULTS.success, problem.prefers(new, kept)
    unsure = new.unsure
    if unsure is not None:
        # The one step after an unsure success cannot take that success away.
        extra = kept.result == RESULTS.success
        result, preferred = RESULTS.where(extra, RESULTS.success, result), preferred & ~extra
        unsure = unsure & solved & ~extra
    return replace(
        select(finite & (solved | preferred), new, kept),
        result=result,
        unsure=unsure,
        oracle_calls=new.oracle_calls,
        newton_steps=new.newton_steps,
    )


def run(problem: Problem, solver: AbstractSolver, start: Start, options: Options) -> Outcome:
    """Step `solver` until it succeeds, fails or runs out of steps."""
    max_steps = options.max_steps or solver.default_max_steps(problem, start.x)

    def go_on(carry: tuple[PyTree, Outcome]) -> Bool[Array, ""]:
        report = carry[1].report
        wanted = report.result == RESULTS.max_steps
        if report.unsure is not None:
            wanted |= report.unsure
        return wanted & (carry[1].steps < max_steps)

    def advance(carry: tuple[PyTree, Outcome]) -> tuple[PyTree, Outcome]:
        state, outcome = carry
        running = go_on(carry)
        state = solver.step(problem, state, running)
        new = solver.report(problem, state)
        best = _judge(problem, solver, new, outcome.report)
        history = outcome.history
        if history is not None:
            # A certified point replaces the best even if it is higher by a part of the tolerance.
            so_far = jnp.where(
                outcome.report.feasible & (outcome.steps > 0),
                jnp.fmin(best.objective, history[1][outcome.steps - 1]),
                best.objective,
            )
            row = (best.x, so_far, new.lower_bound)
            history = jax.tree.map(lambda rows, r: rows.at[outcome.steps].set(r), history, row)
        if options.progress:
            show_progress(running, outcome.steps + 1, new.gap, max_steps)
        return state, Outcome(best, outcome.steps + 1, history)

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
        blank = jnp.full(max_steps, jnp.nan, first.x.dtype)
        history = (jnp.full((max_steps, first.x.size), jnp.nan, first.x.dtype), blank, blank)
    outcome = Outcome(_judge(problem, solver, first, first), jnp.zeros((), jnp.int32), history)
    state, outcome = packed_while_loop(go_on, advance, (state, outcome))
    if options.progress:
        show_progress(jnp.asarray(False), outcome.steps, outcome.report.gap, max_steps)
    report = solver.finish(problem, state, outcome.report)
    # Weights prove nothing about a function that is not convex, or has no minimum.
    void = (report.result == RESULTS.nonconvex) | (report.result == RESULTS.unbounded)
    report = replace(report, lower_bound=jnp.where(void, -jnp.inf, report.lower_bound))
    return Outcome(report, outcome.steps, outcome.history)

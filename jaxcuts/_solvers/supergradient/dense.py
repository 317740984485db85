"""The weighted sum minimised by Newton's method with a Hessian, under any constraints."""

from dataclasses import replace

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._core.loop import Options, run
from ..._core.problem import Problem, weighted_sum
from ..._core.report import Scalar, Start
from ..._core.results import RESULTS, first_result, is_any
from ..._numerics.box import downhill_room
from ..interior.solver import Unpolished
from .answer import Answer
from .ascent import Weights


def newton_answer(
    problem: Problem, weights: Weights, last: Answer, accuracy: Scalar, running: Bool[Array, ""]
) -> Answer:
    """The weighted sum is a minimax problem of one piece, so the default solver minimises it."""
    inner = Problem(
        "minimax",
        lambda x: weighted_sum(weights, problem.fn(x))[None],
        problem.inequality,
        problem.equality,
        problem.lower,
        problem.upper,
    )
    solver = Unpolished(rtol=0, atol=jnp.where(running, accuracy, jnp.inf))
    outcome = run(inner, solver, Start(last.x), Options())
    report = outcome.report
    slope = inner.gradient(report.x, replace(report.duals, lower=None, upper=None))
    # The radius may also stop a variable short of a finite bound.
    limited = downhill_room(slope, report.x, problem.lower, problem.upper) > report.radius
    final = is_any(report.result, RESULTS.infeasible, RESULTS.nonconvex, RESULTS.nonfinite)
    return Answer(
        x=report.x,
        feasible=report.feasible,
        bound=report.lower_bound,
        radius=report.radius,
        slope=jnp.where(limited, slope, 0),
        stationarity=report.stationarity,
        duals=replace(report.duals, weights=weights),
        result=first_result(
            (final, report.result), (report.result == RESULTS.unbounded, RESULTS.inner_failed)
        ),
        calls=report.oracle_calls,
        newton_steps=outcome.steps,
    )

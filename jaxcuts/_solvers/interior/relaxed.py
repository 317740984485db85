"""What to return when no point meets the constraints."""

from dataclasses import replace

import jax.numpy as jnp
from jaxtyping import Array

from ..._core.instance import as_instance
from ..._core.loop import Options, run
from ..._core.problem import Problem
from ..._core.report import Report, Start, Vector
from ..._core.results import RESULTS
from ..._numerics.box import inside
from ..._numerics.control import only_if, select
from .solver import PrimalDualCuts, Unpolished
from .state import State


class LeastViolation(PrimalDualCuts):
    """After `infeasible`, a second solve minimises the smooth constraints' largest violation."""

    def finish(self, problem: Problem, state: State, report: Report) -> Report:
        report = super().finish(problem, state, report)
        if problem.inequality is None and problem.equality is None:
            return report

        def violations(x: Vector) -> Array:
            rows = problem.rows(x)
            sides = [] if rows.equality is None else [rows.equality, -rows.equality]
            return jnp.concatenate(sides + ([] if rows.inequality is None else [rows.inequality]))

        def relaxed() -> tuple[Array, ...]:
            largest = Problem("minimax", violations, lower=problem.lower, upper=problem.upper)
            start = Start(inside(report.x, problem.lower, problem.upper))
            found = run(largest, Unpolished(rtol=self.rtol), start, Options()).report
            return found.x, problem.objective(found.x), found.objective

        def nearer(kept: tuple[Array, ...]) -> tuple[Array, ...]:
            found = as_instance(relaxed)
            return select(found[2] < kept[2], found, kept)

        kept = report.x, report.objective, report.infeasibility
        x, objective, least = only_if(report.result == RESULTS.infeasible, nearer, kept)
        return replace(report, x=x, objective=objective, infeasibility=least)

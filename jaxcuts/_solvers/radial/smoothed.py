"""The radial method in its practical form."""

from dataclasses import replace
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from ..._core.problem import Problem
from ..._core.report import Duals, Report, Start, Vector
from . import stages
from .base import AbstractRadial, geometry_of
from .conic import ConicProblem
from .geometry import Flag, epsilon
from .stages import Stages

#: The derivative of x factorises a dense matrix of this order at most.
MAX_DIFFERENTIATED = 2048


class _Centred(Problem):
    """The problem at a point of its central path, whose conditions give the derivative of x."""

    def gradient(self, x: Vector, duals: Duals) -> Vector:
        if x.size > MAX_DIFFERENTIATED:
            raise ValueError(
                f"The derivative of x needs a dense matrix, so SmoothedRadial gives it for at most "
                f'{MAX_DIFFERENTIATED} variables, not {x.size}. Pass `differentiate="objective"`.'
            )
        return super().gradient(x, duals)


class SmoothedRadial(AbstractRadial):
    """Minimise a smoothed gauge by L-BFGS, move the centre to the answer, and repeat.

    It needs only gradients, and every point that it reports is feasible. A step is one evaluation
    of the gauge. The default `rtol` is 1e-6 in float64 and 1e-3 in float32; a solve that ends
    without a bound that tight is `uncertified`.

    Attributes:
        memory: the number of steps that L-BFGS remembers. By default it is 10 for `conic`, and up
            to 50 for `minimax` and 200 for `minimise`, fewer for very few or very many variables.
    """

    memory: int | None = eqx.field(static=True, default=None, kw_only=True)

    default_rtol: ClassVar[tuple[float, float]] = (1e-3, 1e-6)

    def __check_init__(self) -> None:
        if self.memory is not None and (type(self.memory) is not int or self.memory < 1):
            raise ValueError(f"`memory` must be a positive Python integer, but is {self.memory!r}.")

    def default_max_steps(self, problem: Problem, x: Vector) -> int:
        return 5000

    def init(self, problem: Problem, start: Start) -> Stages:
        geometry = geometry_of(problem, start.x)
        return stages.begin(geometry, start, self.memory or geometry.memory)

    def step(self, problem: Problem, state: Stages, running: Flag) -> Stages:
        return stages.advance(geometry_of(problem, state.best.x), state, self, running)

    def _is_smooth(self, problem: Problem) -> bool:
        """Whether the rows are smooth functions, so that the optimality conditions linearise."""
        if isinstance(problem, ConicProblem):
            return not problem.cone.mixes
        return problem.has_smooth_rows

    def finish(self, problem: Problem, state: Stages, report: Report) -> Report:
        report = super().finish(problem, state, report)
        return replace(report, active=jax.tree.map(lambda dual: dual > 0, report.duals))

    def local_problem(self, problem: Problem, report: Report) -> Problem:
        if not self._is_smooth(problem):
            return super().local_problem(problem, report)
        # At a loose tolerance the active rows are in doubt. As at a point of the central path,
        # each row instead resists in proportion to the square of its multiplier.
        rows = problem.rows(report.x)
        rows = replace(rows, weights=problem.fn(report.x) - report.objective, equality=None)
        products = jax.tree.map(
            lambda dual, row: -dual * jnp.where(dual > 0, row, 0),
            replace(report.duals, equality=None),
            rows,
        )
        weight = jnp.max(jnp.concatenate(jax.tree.leaves(products)))
        floor = epsilon(weight) ** 0.5 * (jnp.abs(report.objective) + jnp.minimum(report.size, 1))
        weight = lax.stop_gradient(jnp.maximum(weight, floor))
        constraints = (problem.inequality, problem.equality, problem.lower, problem.upper)
        return _Centred(problem.kind, problem.fn, *constraints, smoothing=weight)

    def refuses_derivative(self, problem: Problem, differentiate: str) -> str | None:
        return (
            None if self._is_smooth(problem) else super().refuses_derivative(problem, differentiate)
        )

"""The constraints as kinks: minimise f + Σ price · max(g, 0) + Σ price · |c| within the bounds.

Once each price exceeds its row's multiplier, a local minimum of the problem is one of this
penalty, with the same derivative. Every x has a level above it, so no linearisation is ever
inconsistent, and raising the prices of violated rows is what restores feasibility. See Gould,
Orban and Toint, "An interior-point ℓ₁-penalty method for nonlinear optimization".
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ...._core.problem import Problem
from ...._core.report import AbstractImplicit, Duals, Scalar, Vector
from ...._trace.lift import Kink, Lifted
from ..derivative import ActiveSet
from ..model import Level, kinks_of, outputs

Prices = Float[Array, " constraints"]


def _sides(problem: Problem, x: Vector, rows: Array | None) -> tuple[Array, Array]:
    """For each constraint, two values of which the larger is its violation."""
    rows = x[:0] if rows is None else rows
    residuals = x[:0] if problem.equality is None else problem.equality(x)
    return jnp.concatenate([rows, residuals]), jnp.concatenate([jnp.zeros_like(rows), -residuals])


def violations(problem: Problem, x: Vector) -> Prices:
    """That of each inequality, and then of each equality."""
    rows = None if problem.inequality is None else problem.inequality(x)
    return jnp.maximum(*_sides(problem, x, rows))


class _Penalty(Lifted):
    """`function` is the problem. Its kinks are followed by the largest piece and the violations."""

    prices: Prices = eqx.field(kw_only=True)

    def sweep(self, x: Vector, level: Level) -> Array:
        problem: Problem = self.function  # pyright: ignore[reportAssignmentType]
        pieces, rows = outputs(problem, x, level)
        if len(pieces) > 1:
            pieces = level(
                len(kinks_of(problem.fn) + kinks_of(problem.inequality)), pieces[:, None]
            )
        if len(self.prices) == 0:
            return pieces
        return pieces + self.prices @ level(len(self.kinks) - 1, _sides(problem, x, rows))

    def __call__(self, x: Vector) -> Array:
        problem: Problem = self.function  # pyright: ignore[reportAssignmentType]
        return (jnp.max(problem.fn(x)) + self.prices @ violations(problem, x))[None]


class Elastic(Problem):
    """The penalty as a problem."""

    convex: ClassVar[bool] = False

    @classmethod
    def of(cls, problem: Problem, x: Vector, prices: Prices | None = None) -> "Elastic":
        """With no `prices`, they are zero."""
        pieces, rows = jax.eval_shape(lambda: (problem.fn(x), violations(problem, x)))
        kinks = kinks_of(problem.fn) + kinks_of(problem.inequality)
        kinks += (Kink("maximum", 1, pieces.size, 1, "max", ""),) * (pieces.size > 1)
        kinks += (Kink("pair", rows.size, 2, 1, "constraint", ""),) * (rows.size > 0)
        prices = jnp.zeros(rows.size, x.dtype) if prices is None else prices
        fn = _Penalty(problem, kinks, None, prices=prices)  # pyright: ignore[reportArgumentType]
        return cls(
            "minimise", fn, lower=problem.lower, upper=problem.upper, data_eps=problem.data_eps
        )


def own_duals(
    problem: Problem, x: Vector, prices: Prices, duals: Sequence[Array], bounds: Duals
) -> Duals:
    """The duals of the problem's rows, from those of the penalty's kinks and its `bounds`."""
    rows = jax.eval_shape(problem.rows, x)
    place = len(kinks_of(problem.fn) + kinks_of(problem.inequality))
    weights = duals[place][:, 0] if rows.weights.size > 1 else jnp.ones(1, x.dtype)
    found = replace(bounds, weights=weights)
    if len(prices) == 0:
        return found
    above, below = duals[place + (rows.weights.size > 1)] * prices[None]
    count = 0 if rows.inequality is None else rows.inequality.size
    return replace(
        found,
        inequality=None if rows.inequality is None else above[:count],
        equality=None if rows.equality is None else (above - below)[count:],
    )


class ThroughPenalty(AbstractImplicit):
    """The derivative of the answer, from that of the penalty's."""

    exact: ActiveSet
    prices: Prices

    def _elastic(self, problem: Problem) -> Elastic:
        return Elastic.of(problem, self.exact.x, self.prices)

    def state(self, problem: Problem) -> PyTree:
        return self.exact.state(self._elastic(problem))

    def answer(self, problem: Problem, state: PyTree) -> tuple[Vector, Duals]:
        elastic = self._elastic(problem)
        x, bounds = self.exact.answer(elastic, state)
        if len(self.prices):
            # A kink's duals are held divided by its weight, and the forces in its ties are not.
            state = state._replace(ties=[*state.ties[:-1], state.ties[-1] / self.prices])
        duals = self.exact.term_duals(elastic, state)
        return x, own_duals(problem, x, self.prices, duals, bounds)

    def lagrangian(self, problem: Problem, state: PyTree) -> Scalar:
        return self.exact.lagrangian(self._elastic(problem), state)

"""Pieces, inequalities and bounds, stacked as the rows `values(x) - level * piece <= 0`."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._core.problem import Problem
from ..._core.report import Duals, Vector
from ..._numerics.box import pinned
from ..._numerics.equalities import Elimination, eliminate
from ..._trace.derivatives import gradients, jacobian
from ..._trace.structure import is_affine

Stacked = Float[Array, " rows"]
Slopes = Float[Array, "size smooth"]


class Point(eqx.Module):
    """An iterate. Each slack and each dual is positive, and the pieces' duals sum to 1."""

    x: Vector
    values: Stacked
    slack: Stacked
    duals: Stacked

    @property
    def total(self) -> Float[Array, ""]:
        """The sum of dual × slack, which is the gap at a centre."""
        return jnp.sum(self.duals * self.slack)


class Rows(eqx.Module):
    """What a solve learns about its rows once. The order is pieces, inequalities, lower, upper.

    A row that is absent (a piece padded with -inf, an infinite bound) stands as the harmless
    constraint -1 <= 0, so that the iteration needs no masks.

    Attributes:
        pieces: the number of pieces.
        smooth: the number of pieces and inequalities.
        piece: 1 in the row of each piece that is present, and 0 elsewhere.
        free: the variables that have room to move, if any may lack it.
        slopes: the gradients of the smooth rows, if they are constant.
    """

    pieces: int = eqx.field(static=True)
    smooth: int = eqx.field(static=True)
    present: Bool[Array, " rows"]
    piece: Stacked
    free: Bool[Array, " size"] | None
    equalities: Elimination | None
    slopes: Slopes | None

    @classmethod
    def of(cls, problem: Problem, x: Vector) -> "Rows":
        raw = replace(problem.rows(x), equality=None)
        assert raw.weights is not None
        pieces = len(raw.weights)
        smooth = pieces + (0 if raw.inequality is None else len(raw.inequality))
        fixed, free, equalities = pinned(x, problem.lower, problem.upper), None, None
        if raw.lower is not None and raw.upper is not None:
            lower, upper = (jnp.where(fixed, -jnp.inf, side) for side in (raw.lower, raw.upper))
            raw, free = replace(raw, lower=lower, upper=upper), ~fixed
        if problem.equality is not None:
            equalities = eliminate(gradients(problem.equality, x).T, fixed)
            free = equalities.free
        present = ~jnp.isneginf(stack(raw))
        piece = (present & (jnp.arange(len(present)) < pieces)).astype(x.dtype)
        rows = cls(pieces, smooth, present, piece, free, equalities, None)
        if is_affine(lambda x: rows.smooth_values(problem, x), x):
            rows = replace(rows, slopes=rows.slopes_at(problem, x))
        return rows

    @property
    def affine(self) -> bool:
        return self.slopes is not None

    @property
    def inequality(self) -> Bool[Array, " rows"]:
        """True in the rows of the inequalities."""
        index = jnp.arange(len(self.piece))
        return (index >= self.pieces) & (index < self.smooth)

    def smooth_values(self, problem: Problem, x: Vector) -> Float[Array, " smooth"]:
        values = problem.fn(x)
        if problem.inequality is not None:
            values = jnp.concatenate([values, problem.inequality(x)])
        return jnp.where(self.present[: self.smooth], values, -1)

    def values(self, problem: Problem, x: Vector) -> Stacked:
        return jnp.where(self.present, stack(replace(problem.rows(x), equality=None)), -1)

    def largest_piece(self, values: Stacked) -> Float[Array, ""]:
        return jnp.max(jnp.where(self.piece > 0, values, -jnp.inf)[: self.pieces])

    def slopes_at(self, problem: Problem, x: Vector) -> Slopes:
        """The gradient of each smooth row, as a column."""
        if self.slopes is not None:
            return self.slopes
        return gradients(lambda x: self.smooth_values(problem, x), x)

    def slope_at(self, problem: Problem, x: Vector, duals: Stacked) -> Vector:
        """The gradient of the smooth rows, summed with the weights `duals`."""
        if self.slopes is not None:
            return self.slopes @ duals[: self.smooth]
        return jax.vjp(lambda x: self.smooth_values(problem, x), x)[1](duals[: self.smooth])[0]

    def derivatives(
        self, problem: Problem, x: Vector, duals: Stacked
    ) -> tuple[Slopes, Float[Array, "size size"] | None]:
        """The slopes, and the derivative of `slope_at`, which is `None` if it is zero."""
        if self.slopes is not None:
            return self.slopes, None

        def with_slope(x: Vector) -> tuple[Array, Vector]:
            values, pull = jax.vjp(lambda x: self.smooth_values(problem, x), x)
            return values, pull(duals[: self.smooth])[0]

        slopes, hessian = jacobian(with_slope, x)
        return slopes.T, hessian

    def bend(self, problem: Problem, x: Vector, step: Vector) -> Stacked:
        """Each row's second derivative along `step`."""

        def rate(x: Vector) -> Array:
            return jax.jvp(lambda x: self.smooth_values(problem, x), (x,), (step,))[1]

        return self.pad(jax.jvp(rate, (x,), (step,))[1])

    def pad(self, smooth: Float[Array, " smooth"]) -> Stacked:
        """Zeros in the rows of the bounds."""
        return jnp.pad(smooth, (0, len(self.piece) - self.smooth))

    def with_bounds(self, problem: Problem, smooth: Array, step: Vector) -> Stacked:
        """The change of every row along `step`, given that of the smooth ones."""
        if len(self.piece) == self.smooth:
            return smooth
        lower = None if problem.lower is None else -step
        upper = None if problem.upper is None else step
        return jnp.where(self.present, stack(Duals(smooth, lower=lower, upper=upper)), 0)

    def on_bounds(self, problem: Problem, stacked: Stacked, lower_sign: int) -> Vector | float:
        """For each variable, the entry of its upper bound plus or minus that of its lower one."""
        split = self.split(problem, jnp.where(self.present, stacked, 0))
        lower = 0.0 if split.lower is None else lower_sign * split.lower
        return lower if split.upper is None else lower + split.upper

    def split(self, problem: Problem, stacked: Array) -> Duals:
        """The stacked entries by kind."""
        sides = [name for name in ("lower", "upper") if getattr(problem, name) is not None]
        bounds = jnp.split(stacked[self.smooth :], len(sides)) if sides else []
        inequality = None if problem.inequality is None else stacked[self.pieces : self.smooth]
        return Duals(stacked[: self.pieces], inequality, **dict(zip(sides, bounds, strict=True)))


def extent(x: Vector) -> Float[Array, ""]:
    """The size of x, and at least 1."""
    return jnp.maximum(1, jnp.max(jnp.abs(x)))


def beside(x: Vector) -> Vector:
    """A tiny step off a point with no derivative, such as 0 for a norm, where users start."""
    pattern = np.sin(np.arange(1, x.size + 1)).astype(x.dtype)
    return float(jnp.finfo(x.dtype).eps) ** 0.75 * extent(x) * pattern


def stack(rows: Duals) -> Array:
    """The inverse of `Rows.split`."""
    return jnp.concatenate(jax.tree.leaves(rows))

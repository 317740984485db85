"""The natural size of each variable, slope and row, on which the regularisation rests."""

from typing import NamedTuple

import jax.numpy as jnp

from ..._core.report import Scalar, Vector
from ..._numerics.box import extent
from ..._numerics.control import geometric_mean
from ..._numerics.null_space import reciprocal
from ..._numerics.slopes import Rows, Slopes
from . import settings
from .model import Model


def equilibrated(model: Model, x: Vector) -> Vector:
    """Ruiz's unit for each variable, in which the affine constraints have columns of one length."""
    known = (model.slopes[k] for k in model.constraints)
    squared = [slopes.entrywise(jnp.square) for slopes in known if slopes is not None]
    squares = jnp.ones_like(x)
    if not squared:
        return squares
    for _ in range(settings.EQUILIBRATIONS):
        columns = [a.combined(reciprocal(a.along(squares))) for a in squared]
        squares = reciprocal(sum(columns[1:], columns[0]))
    units = jnp.where(squares > 0, jnp.sqrt(squares / geometric_mean(squares, squares > 0)), 1)
    return jnp.clip(units, 1 / settings.WIDEST_UNITS, settings.WIDEST_UNITS)


class Sizes(NamedTuple):
    """The sizes at one point.

    Attributes:
        steep: for each variable, that of the terms that make up its slope, without curvature.
        terms: likewise, with what curvature adds.
        value: one variable's share of the function's change over the size of x.
        metric: for each variable, the stiffness with which a natural move would cost `value`.
    """

    steep: Vector
    terms: Vector
    value: Scalar
    metric: Vector

    @classmethod
    def at(cls, x: Vector, steep: Vector, hessian: Slopes | None, units: Vector) -> "Sizes":
        curvature = jnp.zeros_like(x) if hessian is None else jnp.abs(hessian.diagonal())
        terms, least = steep, 0
        if hessian is not None:
            terms += jnp.sqrt(curvature) * (jnp.sqrt(curvature) @ jnp.abs(x))
            scaled = curvature * units**2
            least = jnp.min(jnp.where(scaled > 0, scaled, jnp.max(scaled)))
        value = jnp.mean(steep * jnp.maximum(jnp.abs(x), jnp.minimum(units, 1)) + curvature * x**2)
        value = jnp.where(value + least > 0, jnp.maximum(value, jnp.finfo(x.dtype).eps * least), 1)
        # A variable that costs nothing must still be held against those that its rows join it to.
        least = jnp.maximum(value / extent(x / units) ** 2, least) / units**2
        return cls(steep, terms, value, curvature + steep * (steep / value) + least)

    def compliance(self, slopes: Slopes) -> Rows:
        """How far each row gives under a unit multiplier, if the variables have `metric`."""
        squares = slopes.row_squares(1 / self.metric)
        # The rows of a group share a scale, so that one of mere rounding stays negligible.
        squares = jnp.max(squares, axis=tuple(range(squares.ndim - 1)), keepdims=True)
        return jnp.broadcast_to(squares, slopes.zeros().shape)

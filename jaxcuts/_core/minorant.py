"""An affine function below a convex one: the bound that it proves, and the radius of that bound."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from .._numerics.box import FAINTEST_SLOPE, downhill_room
from .._numerics.cut_store import norm
from .evidence import Contradiction, contradiction
from .report import Scalar, Vector

#: A bound must hold this many times further out than the optimum is thought to lie.
RADII = 10.0
#: An earlier bound still counts while this share of the radius lies around the present point.
_INHERITED_SHARE = 0.5


def certified_radius(distance: Array, extent: ArrayLike = 0.0) -> Array:
    """The radius over which a bound must hold: max(extent, RADII · distance).

    Args:
        distance: how far off the optimum may be, on the solver's evidence: the length of a Newton
            step, or the distance travelled.
        extent: the least radius, such as the size of x.
    """
    return jnp.maximum(extent, RADII * distance)


def radius_by_variable(radius: Array, change: Scalar, steepest: Vector) -> Vector:
    """max(radius, change / steepest): room for each variable to change the function by `change`.

    With it the bound does not depend on a variable's unit. `steepest` holds the variables' slopes.
    """
    steepest = jnp.maximum(steepest, FAINTEST_SLOPE * jnp.max(steepest))
    return jnp.maximum(radius, change / jnp.where(steepest > 0, steepest, jnp.inf))


def inherited_radius(
    earlier: Scalar, moved: Scalar, wanted: Scalar
) -> tuple[Scalar, Bool[Array, ""]]:
    """What is left of an `earlier` radius once x has `moved`, and whether that is still enough."""
    left = earlier - moved
    return left, left >= _INHERITED_SHARE * wanted


class Bound(NamedTuple):
    """The least value of a minorant near a point.

    Attributes:
        radius: the least of the radii that were needed, or inf if the box stops every variable.
        gain: how far `value` is below the minorant at the point.
        unboxed: the part of `gain` that only the radius limits.
    """

    value: Scalar
    radius: Scalar
    gain: Scalar
    unboxed: Scalar


class Minorant(eqx.Module):
    """m(y) = value + slope · (y − point), with m(y) ≤ f(y) for every feasible y.

    A tangent is one, and so is any sum of tangents under dual weights. With leading axes it is a
    stack of them, which `at` and `contradicted_by` treat row by row.
    """

    point: Float[Array, "*rows size"]
    value: Float[Array, " *rows"]
    slope: Float[Array, "*rows size"]

    def _offset(self, x: Array) -> Array:
        shape = self.slope.shape
        return jnp.broadcast_to(x, shape) - jnp.broadcast_to(self.point, shape)

    def at(self, x: Array) -> Float[Array, " *rows"]:
        """m(x)."""
        if x is self.point:
            return self.value
        return self.value + jnp.sum(self.slope * self._offset(x), axis=-1)

    def bound(
        self,
        x: Vector,
        lower: Vector | None,
        upper: Vector | None,
        radius: Array,
        *,
        farthest: float | None = None,
        noise: Vector | None = None,
        euclidean: bool = False,
    ) -> Bound:
        """For every feasible y in the box with |y − x| ≤ radius,

            f(y) ≥ m(y) ≥ m(x) − Σ |slope_i| · room_i,

        where room_i is the distance downhill to the side of the box, or the radius if there is no
        side there. The value is −inf where that is not a number.

        Args:
            x: the centre.
            lower: one side of the box.
            upper: the other.
            radius: one number, or one for each variable.
            farthest: a side more than this many radii away counts as none.
            noise: the rounding error of each slope, which is not charged.
            euclidean: whether the radius is that of a ball, and not of a cube.
        """
        steepness = jnp.abs(self.slope)
        if noise is not None:
            steepness = jnp.maximum(steepness - noise, 0)
        room = downhill_room(self.slope, x, lower, upper)
        boxed = room < jnp.inf if farthest is None else room <= farthest * radius
        falls = steepness * jnp.where(boxed, room, radius)
        free = jnp.where(boxed, 0, falls)
        if euclidean:
            unboxed = norm(free)
            gain = jnp.sum(jnp.where(boxed, falls, 0)) + unboxed
        else:
            unboxed, gain = jnp.sum(free), jnp.sum(falls)
        value = self.at(x) - gain
        held = jnp.min(jnp.where(boxed, jnp.inf, radius)).astype(x.dtype)
        return Bound(jnp.where(jnp.isnan(value), -jnp.inf, value), held, gain, unboxed)

    def contradicted_by(
        self,
        x: Array,
        value: Float[Array, " *rows"],
        tolerance: ArrayLike,
        scale: ArrayLike,
        slope: Array | None = None,
        data_eps: float = 0.0,
    ) -> Contradiction:
        """Whether f(x) = `value` lies below m(x), which it cannot if f is convex.

        `slope` is that of f at `x`, if it is known. The other arguments are as in `contradiction`.
        """
        lengths = jnp.abs(jnp.broadcast_to(self.point, self.slope.shape))
        lengths += jnp.abs(jnp.broadcast_to(x, self.slope.shape))
        terms = jnp.abs(self.value) + jnp.abs(value) + jnp.sum(jnp.abs(self.slope) * lengths, -1)
        # The slopes of a convex function are monotone: (g(x) − g(point)) · (x − point) ≥ 0.
        fall = None if slope is None else jnp.sum((self.slope - slope) * self._offset(x), axis=-1)
        return contradiction(self.at(x) - value, terms, tolerance, scale, fall, data_eps)

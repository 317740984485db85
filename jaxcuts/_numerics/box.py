"""Bounds on the variables. A side with no bounds at all is `None`."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

Vector = Float[Array, " size"]

#: A bound gives a variable more room the fainter its slopes are, down to this share of the largest.
#: Below it they may be noise in the data. Units differ as widely in float32 as in float64.
FAINTEST_SLOPE = 2.0**-32


def sides(x: Vector, lower: Vector | None, upper: Vector | None) -> tuple[Vector, Vector]:
    """Both bounds as arrays."""
    return (
        jnp.full_like(x, -jnp.inf) if lower is None else lower,
        jnp.full_like(x, jnp.inf) if upper is None else upper,
    )


def _grain(bound: Vector) -> Vector:
    """A distance from `bound` that survives rounding, and whose inverse square is finite."""
    info = jnp.finfo(bound.dtype)
    size = jnp.where(jnp.isfinite(bound), jnp.abs(bound), 0)
    return jnp.maximum(size * info.eps, float(info.tiny) ** 0.4)


def pinned(x: Vector, lower: Vector | None, upper: Vector | None) -> Bool[Array, " size"]:
    """The variables whose bounds leave no room between them."""
    if lower is None or upper is None:
        return jnp.zeros(x.shape, bool)
    return upper - lower <= 2 * (_grain(lower) + _grain(upper))


def inside(
    x: Vector, lower: Vector | None, upper: Vector | None, margin: ArrayLike = 0.0
) -> Vector:
    """The nearest point that is strictly inside the bounds wherever there is room.

    It keeps `margin` from each bound, or a quarter of the width if that is less.
    """
    if lower is None and upper is None:
        return x
    low, high = sides(x, lower, upper)
    margin = jnp.minimum(margin, (high - low) / 4)
    floor = low + jnp.maximum(margin, _grain(low))
    ceiling = high - jnp.maximum(margin, _grain(high))
    return jnp.where(pinned(x, lower, upper), low, jnp.clip(x, floor, ceiling))


def downhill_room(slope: Vector, x: Vector, lower: Vector | None, upper: Vector | None) -> Vector:
    """How far each variable can move against `slope`: zero where it is level."""
    low, high = sides(x, lower, upper)
    return jnp.where(slope > 0, x - low, jnp.where(slope == 0, 0, high - x))


def extent(x: Vector) -> Float[Array, ""]:
    """The size of x, and at least 1."""
    return jnp.maximum(1, jnp.max(jnp.abs(x)))


def beside(x: Vector) -> Vector:
    """A tiny step off a point with no derivative, such as 0 for a norm, where users start."""
    pattern = np.sin(np.arange(1, x.size + 1)).astype(x.dtype)
    return float(jnp.finfo(x.dtype).eps) ** 0.75 * extent(x) * pattern

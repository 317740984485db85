"""Newton's matrix made positive definite, and the way down from a saddle."""

from dataclasses import replace

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from ...._core.report import Scalar, Vector
from ...._numerics.kkt import Factor
from ..model import Model, Point, beside
from ..newton import System, factorise

#: A shift that is too small grows by this factor, at most so often.
SHIFT_GROWTH, _MOST_SHIFTS = 8, 60
_MOST_ITERATIONS = 50


def metric(x: Vector) -> Vector:
    """The diagonal D, in which a step of length 1 changes x by its own size, or by 1."""
    return jnp.maximum(1, jnp.abs(x)) ** -2


def shifted(
    model: Model, point: Point, shift: Scalar, running: Bool[Array, ""]
) -> tuple[System, Scalar]:
    """The equations with δ D added to the Hessian, and δ: `shift`, or as much more as they need."""
    diagonal = metric(point.x)
    system = factorise(model, point, shift * diagonal, running)
    rest = system.damping - shift * diagonal

    def indefinite(carry: tuple[Factor, Scalar, Int[Array, ""]]) -> Bool[Array, ""]:
        return running & ~carry[0].convex & (carry[2] < _MOST_SHIFTS)

    def grow(carry: tuple[Factor, Scalar, Array]) -> tuple[Factor, Scalar, Array]:
        shift = SHIFT_GROWTH * carry[1]
        parts = system.hessian, system.roots, rest + shift * diagonal, system.rounding
        return model.kkt.factor(*parts, running), shift, carry[2] + 1

    first = system.factor, shift, jnp.zeros((), jnp.int32)
    factor, shift, _ = lax.while_loop(indefinite, grow, first)
    return replace(system, factor=factor, damping=rest + shift * diagonal), shift


def way_down(system: System, shift: Scalar) -> Vector:
    """A force that moves x a length of 1 along negative curvature, found by inverse iteration.

    With K v = force, the curvature without the shift is v · force − δ.
    """
    x = system.linear.point.x
    diagonal = metric(x)

    def advance(carry: tuple[Vector, Vector, Array]) -> tuple[Vector, Vector, Array]:
        force = diagonal * carry[0]
        move = system.factor.solve(force)
        scale = lax.rsqrt(diagonal @ move**2)
        return scale * move, scale * force, carry[2] + 1

    def go_on(carry: tuple[Vector, Vector, Array]) -> Bool[Array, ""]:
        negative = carry[0] @ carry[1] < shift * (1 - 1 / (2 * SHIFT_GROWTH))
        return (carry[2] == 0) | ~negative & (carry[2] < _MOST_ITERATIONS)

    first = beside(x) / jnp.max(jnp.abs(beside(x))), jnp.zeros_like(x), jnp.zeros((), jnp.int32)
    return lax.while_loop(go_on, advance, first)[1]

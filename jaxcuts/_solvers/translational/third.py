"""What the third derivative of the potential φ(x, R) gives a Newton method.

Write g = ∇φ and H = −∇²φ, both in x. `solve` applies H⁻¹ on the steps that the equalities allow.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from ..._core.report import Scalar, Vector

Potential = Callable[[Vector, Scalar], Scalar]
Solve = Callable[[Vector], Vector]

#: Halley's method lengthens a step by at most 1 / (1 − this).
_MOST_RATIO = 0.9


def _bend(potential: Potential, x: Vector, level: Scalar, step: Vector, rise: Scalar) -> Vector:
    """The second derivative of g along (`step`, `rise`)."""

    def change(x: Vector, level: Scalar) -> Vector:
        return jax.jvp(jax.grad(potential), (x, level), (step, rise))[1]

    return jax.jvp(change, (x, level), (step, rise))[1]


def _or_zero(usable: Bool[Array, ""], vector: Vector) -> Vector:
    return jnp.where(usable & jnp.all(jnp.isfinite(vector)), vector, 0)


def correction(
    potential: Potential, solve: Solve, x: Vector, level: Scalar, step: Vector, squared: Scalar
) -> Vector:
    """What Halley's method adds to Newton's `step` d, whose squared decrement is d·Hd.

    Chebyshev's c = ½ H⁻¹ ∇³φ[d, d] makes the convergence cubic. Halley's c / (1 − d·Hc / d·Hd)
    does so too, and near the edge of the level set it undoes a single logarithm in one step.
    """
    force = _bend(potential, x, level, step, jnp.zeros_like(level)) / 2
    chebyshev = solve(force)
    ratio = jnp.minimum(force @ step / squared, _MOST_RATIO)
    # A term that is larger than the one before it shows that the series is of no use here.
    return _or_zero(force @ chebyshev <= squared, chebyshev / (1 - ratio))


class Path(NamedTuple):
    """The centres near one of them: once the level has fallen by t · `room`, to second order,

    centre(t) = centre + t · velocity + t² · acceleration / 2.
    """

    room: Scalar
    velocity: Vector
    acceleration: Vector

    @classmethod
    def unknown(cls, x: Vector) -> "Path":
        return cls(jnp.ones((), x.dtype), jnp.zeros_like(x), jnp.zeros_like(x))

    @classmethod
    def at(
        cls,
        potential: Potential,
        solve: Solve,
        x: Vector,
        level: Scalar,
        room: Scalar,
        curved: bool,
    ) -> "Path":
        """From the derivatives of g(centre(t), R − t · room) = 0. The second needs ∇³φ."""
        force = jax.jvp(lambda level: jax.grad(potential)(x, level), (level,), (-room,))[1]
        velocity, acceleration = _or_zero(room > 0, solve(force)), jnp.zeros_like(x)
        if curved:
            acceleration = solve(_bend(potential, x, level, velocity, -room))
        return cls(room, velocity, _or_zero(room > 0, acceleration))

    def step(self, fall: Scalar) -> Vector:
        """How far the centre moves when the level falls by `fall`."""
        t = fall / self.room
        return _or_zero(t > 0, t * self.velocity + t * t / 2 * self.acceleration)


def constants(
    potential: Callable[[Vector], Scalar], x: Vector, free: Bool[Array, " size"]
) -> tuple[Scalar, Scalar, Scalar]:
    """Section 3's μ, λ and L at `x`, in the `free` variables. L is the Frobenius norm of ∇³φ."""
    both = free[:, None] & free[None, :]

    def hessian(x: Vector) -> Array:
        return jnp.where(both, jax.hessian(potential)(x), 0)

    def slice_squared(axis: Vector) -> Scalar:
        return jnp.sum(jax.jvp(hessian, (x,), (axis,))[1] ** 2)

    third = jnp.sqrt(jnp.sum(lax.map(slice_squared, jnp.diag(free.astype(x.dtype)))))
    # The variables that are not free add only eigenvalues of zero, which come first.
    eigenvalues = jnp.linalg.eigvalsh(-hessian(x))
    least = eigenvalues[jnp.minimum(jnp.sum(~free), x.size - 1)]
    return jnp.maximum(least, 0), eigenvalues[-1], third

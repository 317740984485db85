"""The quantities in the analysis of translational cuts, at one point."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ..._core.report import Scalar, Vector
from .third import constants


class CutDiagnostics(eqx.Module):
    """The potential φ(x) = Σ ln(R - f_i(x)) at one point and level, and what the paper infers.

    The paper takes the extremes of μ, λ and L over a set around the centre. These are their
    values at the point, so the two step counts are estimates.

    Attributes:
        potential: φ.
        gradient_norm: ‖∇φ‖.
        least_eigenvalue: μ, that of -∇²φ.
        greatest_eigenvalue: λ, that of -∇²φ.
        third_derivative: L, the Frobenius norm of ∇³φ, which bounds its operator norm.
        threshold: β = μ²/4L. Below this ‖∇φ‖, Newton's method converges quadratically.
        damped_steps: estimate (5) of the steps that bring ‖∇φ‖ down to β, with δ² = 1/8.
        quadratic_steps: estimate (6) of the steps from there to an inexact centre. It is NaN
            unless the solver has a `diameter` or a `curvature`.
        cut_bound: Theorem 2.2's bound on the cuts that lead from here to within ε of the optimum.
    """

    potential: Scalar
    gradient_norm: Scalar
    least_eigenvalue: Scalar
    greatest_eigenvalue: Scalar
    third_derivative: Scalar
    threshold: Scalar
    damped_steps: Scalar
    quadratic_steps: Scalar
    cut_bound: Scalar


def analyse(
    pieces: Callable[[Vector], Float[Array, " pieces"]],
    x: Vector,
    level: Scalar,
    alpha: Scalar,
    slope_limit: Scalar,
    epsilon: ArrayLike,
) -> CutDiagnostics:
    """The diagnostics at `x`. `slope_limit` is the paper's g(θ)/θ."""
    values = pieces(x)
    present = ~jnp.isneginf(values)

    def potential(x: Vector) -> Scalar:
        return jnp.sum(jnp.log(jnp.where(present, level - pieces(x), 1)))

    value, gradient = jax.value_and_grad(potential)(x)
    norm = jnp.linalg.norm(gradient)
    least, greatest, third = constants(potential, x, jnp.ones(x.size, bool))
    threshold = least**2 / (4 * third)
    allowed = jnp.minimum(level - jnp.max(values), 1) * slope_limit
    count = jnp.sum(present.astype(x.dtype))
    return CutDiagnostics(
        potential=value,
        gradient_norm=norm,
        least_eigenvalue=least,
        greatest_eigenvalue=greatest,
        third_derivative=third,
        threshold=threshold,
        damped_steps=2 * jnp.maximum(norm / threshold - 1, 0),
        quadratic_steps=jnp.log2(jnp.log2(jnp.maximum(least * greatest / (third * allowed), 2))),
        cut_bound=2 / (1 - alpha) * (value - count * jnp.log(jnp.asarray(epsilon, x.dtype))) + 1.5,
    )

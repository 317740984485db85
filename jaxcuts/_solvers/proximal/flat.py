"""The equalities, restated as orthonormal rows."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._numerics.cut_store import norm, positive


class Flat(eqx.Module):
    """The affine set on which the equalities hold. They may be repeated, empty or inconsistent.

    Attributes:
        normals: orthonormal rows that span those of the equalities, and zero rows for the rest.
        mix: takes the user's residuals to those of `normals`.
        span: orthonormal columns for the residuals that a step can change, in units of `scale`.
    """

    normals: Float[Array, "rank size"]
    mix: Float[Array, "rank equalities"]
    span: Float[Array, "equalities rank"]
    scale: Float[Array, " equalities"]

    @classmethod
    def of(cls, jacobian: Float[Array, "equalities size"], free: Bool[Array, " size"]) -> "Flat":
        jacobian = jnp.where(free[None], jacobian, 0)
        scale = positive(norm(jacobian))
        if scale.size == 0:
            return cls(jacobian, jacobian[:, :0], jacobian[:, :0], scale)
        rows = jacobian / scale[:, None]
        left, values, _ = jnp.linalg.svd(rows, full_matrices=False)
        kept = values > 8 * jnp.finfo(rows.dtype).eps * max(rows.shape) ** 0.5 * values[0]
        span = jnp.where(kept[None], left, 0)
        mix = span.T / positive(values)[:, None]
        return cls(mix @ rows, mix / scale[None], span, scale)

    def conflict(self, residual: Float[Array, " equalities"]) -> Float[Array, " equalities"]:
        """The part of `residual` that no step can remove."""
        left = residual / self.scale
        # The second pass removes the rounding of the first, which is relative to all of it.
        for _ in range(2):
            left -= self.span @ (left @ self.span)
        return left * self.scale

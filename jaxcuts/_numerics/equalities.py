"""Affine equalities that may be repeated, empty or inconsistent.

`Flat` projects on them, and `Elimination` solves them for some of the variables.
"""

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .cut_store import norm, positive


class Flat(eqx.Module):
    """The affine set on which the equalities hold.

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
    def of(
        cls, jacobian: Float[Array, "equalities size"], free: Bool[Array, " size"], data_eps: float
    ) -> "Flat":
        """Rows count as dependent to within `data_eps`, or their dtype's precision."""
        jacobian = jnp.where(free[None], jacobian, 0)
        scale = positive(norm(jacobian))
        if scale.size == 0:
            return cls(jacobian, jacobian[:, :0], jacobian[:, :0], scale)
        rows = jacobian / scale[:, None]
        left, values, _ = jnp.linalg.svd(rows, full_matrices=False)
        eps = max(8 * float(jnp.finfo(rows.dtype).eps), data_eps / 2)
        kept = values > eps * max(rows.shape) ** 0.5 * values[0]
        span = jnp.where(kept[None], left, 0)
        mix = span.T / positive(values)[:, None]
        return cls(mix @ rows, mix / scale[None], span, scale)

    def correction(self, residual: Float[Array, " equalities"]) -> Float[Array, " size"]:
        """The shortest step that removes all of `residual` that can be removed."""
        return -(self.mix @ residual) @ self.normals

    def multipliers(self, slope: Float[Array, " size"]) -> Float[Array, " equalities"]:
        """The multipliers of the user's rows that leave the least of `slope`."""
        return -(self.normals @ slope) @ self.mix

    def conflict(self, residual: Float[Array, " equalities"]) -> Float[Array, " equalities"]:
        """The part of `residual` that no step can remove."""
        left = residual / self.scale
        # The second pass removes the rounding of the first, which is relative to all of it.
        for _ in range(2):
            left -= self.span @ (left @ self.span)
        return left * self.scale


class Elimination(eqx.Module):
    """The equalities `matrix @ x + offset == 0`, solved for some of the variables.

    Attributes:
        matrix: their Jacobian.
        solve: `-solve @ residual` is a step that removes a consistent residual.
        basis: its columns span the steps that leave the residual alone. Column k is the step that
            moves variable k by one, or zero if that variable is not `free`.
        free: the variables that are neither solved for nor pinned.
    """

    matrix: Float[Array, "rows size"]
    solve: Float[Array, "size rows"]
    basis: Float[Array, "size size"]
    free: Bool[Array, " size"]

    def multipliers(
        self, force: Float[Array, " size"], residual: Float[Array, " rows"], clash: Bool[Array, ""]
    ) -> Float[Array, " rows"]:
        """The y with which `force + matrix.T @ y` vanishes in the variables that are solved for.

        If the equalities `clash`, so that no step removes their `residual`, it is instead the proof
        of that: a y with `matrix.T @ y == 0` and `y @ residual > 0`.
        """
        proof = residual - (residual @ self.matrix) @ self.solve
        return jnp.where(clash, proof, -force @ self.solve)


def _inverse_or_one(size: Array) -> Array:
    return 1 / jnp.where(size > 0, size, 1)


def eliminate(
    matrix: Float[Array, "rows size"], pinned: Bool[Array, " size"], data_eps: float
) -> Elimination:
    """Gauss-Jordan elimination with complete pivoting, which leaves `pinned` variables alone.

    Unlike an orthogonal basis, its basis does not mix variables of different scales that no
    equality ties together. Rows count as dependent to within `data_eps` too.
    """
    rows, size = matrix.shape
    dtype = matrix.dtype
    movable = jnp.where(pinned[None, :], 0, matrix)
    row_scale = _inverse_or_one(jnp.max(jnp.abs(movable), axis=1))
    scaled = movable * row_scale[:, None]
    # Columns are only partly equilibrated, or one that holds rounding noise would become a pivot.
    eps = max(float(jnp.finfo(dtype).eps), data_eps)
    column_scale = 1 / jnp.maximum(jnp.max(jnp.abs(scaled), axis=0), eps**0.5)
    table = jnp.concatenate([scaled * column_scale[None, :], jnp.diag(row_scale)], axis=1)

    def pivot(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        table, solved_for = carry
        candidates = jnp.where((solved_for < 0)[:, None], jnp.abs(table[:, :size]), 0)
        row = jnp.argmax(jnp.max(candidates, axis=1))
        column = jnp.argmax(candidates[row])
        usable = candidates[row, column] > 8 * eps * max(rows, 4) ** 0.5
        divisor, chosen = jnp.where(usable, table[row, column], 1), jnp.arange(rows) == row
        unit = table[row] / divisor
        lost = jnp.outer(table[:, column], unit)
        cleared = jnp.where(chosen[:, None], unit[None, :], table - lost)
        return (
            jnp.where(usable, cleared, table),
            jnp.where(usable & chosen, column.astype(jnp.int32), solved_for),
        )

    first = table, jnp.full(rows, -1, jnp.int32)
    table, solved_for = lax.fori_loop(0, min(rows, size), pivot, first)
    placed = jnp.arange(size, dtype=jnp.int32)[:, None] == solved_for[None, :]
    spread = column_scale[:, None] * placed.astype(dtype)
    shares = table[:, :size] / column_scale[None, :]
    free = ~(pinned | jnp.any(placed, axis=1))
    basis = jnp.where(free[None, :], jnp.eye(size, dtype=dtype) - spread @ shares, 0)
    return Elimination(matrix, spread @ table[:, size:], basis, free)

"""Least squares with sparse equalities, by the corrected seminormal equations."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .bordered import Bordered, Root, SparseSum
from .null_space import noise
from .slopes import Rows, Vector
from .sparse import SparseSlopes

#: The shift that lets rows repeat, in units in the last place for each entry of a row's root.
_SHIFT_UNITS = 4
#: Passes are repeated until the precision to this power is left of the error.
_ACCURACY_POWER = 0.8
_MOST_PASSES = 10
#: A sum of rows is zero if it is this many units in the last place of its terms.
_CANCELLED_UNITS = 16
#: How often the part that a step can change is removed from a conflict.
_PURIFICATIONS = 4


def self_adjoint(function: Callable[[Vector], Vector], vector: Vector) -> Vector:
    """`function(vector)`, for a constant symmetric map whose loops JAX could not transpose."""
    # Only a derivative of the map itself would read the inverse, for which the identity stands.
    return lax.custom_linear_solve(lambda v: v, vector, lambda _, v: function(v), symmetric=True)


class Projection(eqx.Module):
    """Solves u + Aᵀν = −slope and A u = −residual, where u moves only the free variables.

    Attributes:
        rows: A on the free variables, with each row multiplied by its `scale` to length 1.
        normal: the factors of their A Aᵀ, with a small shift.
        passes: how many corrections the conditioning calls for.
    """

    rows: SparseSlopes
    scale: Rows
    normal: Bordered
    passes: Int[Array, ""]

    @classmethod
    def of(
        cls, equalities: SparseSlopes, free: Bool[Array, " size"] | None, passes: int | None = None
    ) -> "Projection":
        dtype, columns = equalities.values.dtype, equalities.transposed()
        if free is not None:
            columns = columns.scaled(free.astype(dtype))
        squares, eps = columns.squares(), float(jnp.finfo(dtype).eps)
        scale = lax.rsqrt(jnp.where(squares > 0, squares, 1))
        rows = columns.transposed().scaled(scale)
        total = SparseSum(len(scale), None, [Root(rows.transposed())], None)
        shift = _SHIFT_UNITS * (total.ordering.bandwidth + 1) ** 0.5 * eps
        normal = total.factorised(jnp.where(squares > 0, shift, jnp.ones_like(scale)))
        if passes is not None:
            return cls(rows, scale, normal, jnp.asarray(passes, jnp.int32))

        def contract(_: Array, carry: tuple[Rows, Array]) -> tuple[Rows, Array]:
            before = rows.combined(error := carry[0])
            error -= normal.solve(rows.along(before))
            return error, jnp.max(jnp.abs(rows.combined(error))) / jnp.max(jnp.abs(before))

        # The power method finds the share of an error in ν that a pass leaves. An error in u would
        # keep its part in the null space, whose rounding hides the rest.
        start = noise(scale.shape, dtype), jnp.zeros((), dtype)
        share = jnp.clip(jnp.nan_to_num(lax.fori_loop(0, 2, contract, start)[1]), eps, 1 / 2)
        needed = jnp.ceil(_ACCURACY_POWER * jnp.log(jnp.asarray(eps, dtype)) / jnp.log(share))
        return cls(rows, scale, normal, jnp.minimum(needed, _MOST_PASSES).astype(jnp.int32))

    def _solve(self, both: Float[Array, " both"]) -> Float[Array, " both"]:
        slope, residual = jnp.split(both, [len(both) - len(self.scale)])

        def correct(_: Array, carry: tuple[Vector, Rows]) -> tuple[Vector, Rows]:
            step, multipliers = carry
            change = self.normal.solve(self.rows.along(step) + residual)
            return step - self.rows.combined(change), multipliers + change

        first = -slope, jnp.zeros_like(residual)
        return jnp.concatenate(lax.fori_loop(jnp.int32(0), self.passes, correct, first))

    def repair(self, residual: Rows) -> Vector:
        """u where there is no slope."""
        size = self.rows.pattern.shape[1]
        return self_adjoint(self._solve, jnp.pad(self.scale * residual, (size, 0)))[:size]

    def multipliers(self, slope: Vector) -> Rows:
        """ν where there is no residual."""
        both = self_adjoint(self._solve, jnp.pad(slope, (0, len(self.scale))))
        return self.scale * both[len(slope) :]

    def is_inconsistent(self, residual: Rows, allowed: Rows) -> Bool[Array, ""]:
        """Whether there is a y with Aᵀy = 0 and y · residual > |y| · allowed."""
        rows, residual = self.rows, self.scale * residual

        def purify(_: Array, proof: Rows) -> Rows:
            return proof - self.normal.solve(rows.along(rows.combined(proof)))

        proof = lax.fori_loop(0, _PURIFICATIONS, purify, residual)
        terms = jnp.max(rows.entrywise(jnp.abs).combined(jnp.abs(proof)))
        rounding = (
            _CANCELLED_UNITS
            * jnp.finfo(proof.dtype).eps
            * jnp.maximum(terms, jnp.max(jnp.abs(proof)))
        )
        cancels = jnp.max(jnp.abs(rows.combined(proof))) <= rounding
        return cancels & (jnp.abs(proof @ residual) > jnp.abs(proof) @ (self.scale * allowed))

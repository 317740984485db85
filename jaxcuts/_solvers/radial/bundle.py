"""A few recent cuts, whose best mixture bounds the optimum even at a kink."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._core.minorant import Minorant
from ..._core.report import Scalar, Vector
from ..._numerics.least_norm import least_norm_weights
from .geometry import Count, Flag, Rows

_MOST_CUTS = 64
_MOST_ENTRIES = 2**22


class Cut(Minorant):
    """The tangent at `point` of a Lagrangian, which is below `mass` × the objective where feasible.

    Attributes:
        multipliers: those of the rows, then those of the equalities.
        mass: the total weight of the objective's pieces. It is zero for a constraint's cut.
    """

    multipliers: Rows
    mass: Scalar


class Bundle(eqx.Module):
    """The cuts, stacked. A slot that was never written is zero.

    Attributes:
        spare: the half of the slots that the last mixture needed least, for new cuts in turn.
        mixed: the count of cuts when that mixture was made.
    """

    cuts: Cut
    spare: Int[Array, " half"]
    count: Count
    mixed: Count

    @classmethod
    def empty(cls, like: Cut) -> "Bundle":
        affordable = max(_MOST_ENTRIES // (like.point.size + like.multipliers.size), 8)
        half = min(2 * like.point.size + 4, _MOST_CUTS // 2, affordable // 2)
        cuts = jax.tree.map(lambda leaf: jnp.zeros((2 * half, *leaf.shape), leaf.dtype), like)
        zero = jnp.zeros((), jnp.int32)
        return cls(cuts, jnp.arange(half, dtype=jnp.int32), zero, zero)

    def add(self, cut: Cut, usable: Flag) -> "Bundle":
        slot = self.spare[(self.count - self.mixed) % self.spare.size]
        cuts = jax.tree.map(
            lambda rows, row: rows.at[slot].set(jnp.where(usable, row, rows[slot])), self.cuts, cut
        )
        return replace(self, cuts=cuts, count=self.count + usable.astype(jnp.int32))

    @property
    def is_stale(self) -> Flag:
        """Whether to mix again. A long run mixes ever more rarely."""
        return self.count - self.mixed >= jnp.maximum(self.spare.size, self.count // 16)

    def weights(self, x: Vector, objective: Scalar, reach: Vector) -> Float[Array, " cuts"]:
        """The mixture of mass 1 nearest to `objective` at `x`, and flattest over `reach`."""
        errors = jnp.maximum(self.cuts.mass * objective - self.cuts.at(x), 0)
        vectors = jnp.concatenate([self.cuts.slope * reach[None, :], errors[:, None]], axis=1)
        return least_norm_weights(vectors, self.cuts.mass)

    def after_mixing(self, weights: Float[Array, " cuts"]) -> "Bundle":
        use = weights * (self.cuts.mass + jnp.linalg.norm(self.cuts.slope, axis=1))
        spare = jnp.argsort(use)[: self.spare.size].astype(jnp.int32)
        return replace(self, spare=spare, mixed=self.count)

"""A Jacobian that is sparse, but for a part of low rank."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .pattern import Pattern, column_sums
from .slopes import DenseSlopes, Rows, Slopes, Vector


class LowRank(NamedTuple):
    """The matrix leftᵀ right: dense rows, dense columns, and what passes through a long sum."""

    left: Float[Array, "rank count"]
    right: Float[Array, "rank size"]


class SparseSlopes(Slopes):
    """J = S + leftᵀ right, where S has these `entries` on its `pattern`, times each row's factor.

    Attributes:
        shared: the variables that so many rows read that their columns are in the low-rank part.
    """

    pattern: Pattern = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)
    entries: Float[Array, "width count"]
    low_rank: LowRank | None = None
    shared: tuple[int, ...] = eqx.field(static=True, default=())
    factors: Float[Array, " count"] | None = None

    @property
    def values(self) -> Float[Array, "width count"]:
        """Those of S."""
        factors = self.factors
        return self.entries if factors is None else self.entries * self.pattern.spread(factors)

    @property
    def rank(self) -> int:
        return 0 if self.low_rank is None else len(self.low_rank.left)

    def local(self) -> Self:
        """S alone."""
        return replace(self, low_rank=None, shared=())

    def transposed(self) -> Self:
        """Jᵀ, whose variables are the flattened rows."""
        pattern, values = self.pattern.transposed, self.pattern.transpose(self.values)
        low_rank = None if self.low_rank is None else LowRank(*self.low_rank[::-1])
        return type(self)(pattern, pattern.shape[:1], values, low_rank)

    def along(self, step: Vector) -> Rows:
        rows = self.pattern.row_sums(self.values, self.pattern.read(step))
        if self.low_rank is not None:
            rows += (self.low_rank.right @ step) @ self.low_rank.left
        return rows.reshape(self.shape)

    def combined(self, weights: Rows) -> Vector:
        return self.transposed().along(weights.ravel())

    def scaled(self, factors: Rows) -> Self:
        factors, low_rank = jnp.broadcast_to(factors, self.shape).ravel(), self.low_rank
        if low_rank is not None:
            low_rank = low_rank._replace(left=low_rank.left * factors[None])
        factors = factors if self.factors is None else self.factors * factors
        return replace(self, factors=factors, low_rank=low_rank)

    def mapped(self, linear: Callable[[Rows], Array]) -> Slopes:
        return DenseSlopes(self.dense(), self.shape).mapped(linear)

    def entrywise(self, function: Callable[[Array], Array]) -> Self:
        """It acts on each part. Where parts overlap, `abs` thus gives the size of their terms."""
        return jax.tree.map(function, replace(self, entries=self.values, factors=None))

    def row_squares(self, weights: Vector) -> Rows:
        local = self.local()
        squares = local.entrywise(jnp.square).along(weights)
        if self.low_rank is None:
            return squares
        left, right = self.low_rank
        weighted = right * weights[None, :]
        crossed = jax.vmap(local.along)(weighted).reshape(left.shape)
        further = jnp.sum(left * (2 * crossed + jnp.inner(weighted, right) @ left), axis=0)
        return jnp.maximum(squares + further.reshape(self.shape), 0)

    def squares(self) -> Vector:
        if self.low_rank is not None:
            return self.transposed().row_squares(
                jnp.ones(self.pattern.shape[0], self.entries.dtype)
            )
        transposed, columns = self.pattern.transposed, self.pattern.transpose(self.entries)
        columns *= 1 if self.factors is None else transposed.read(self.factors)
        return transposed.row_sums(columns, columns)

    def diagonal(self) -> Vector:
        entries = self.pattern.diagonal(self.values)
        return entries if self.low_rank is None else entries + column_sums(*self.low_rank)

    def dense(self) -> Float[Array, "size count"]:
        pattern = self.pattern
        matrix = jnp.zeros(pattern.shape[::-1], self.values.dtype)
        matrix = matrix.at[pattern.columns, pattern.rows].set(self.values.ravel()[pattern.places])
        if self.low_rank is None:
            return matrix
        return matrix + self.low_rank.right.T @ self.low_rank.left

    def zeros(self) -> Rows:
        return jnp.zeros(self.shape, self.values.dtype)

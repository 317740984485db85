"""Blocks tied by a few coupling rows, and their joint answer at given prices."""

from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..._core.problem import Problem
from ..._core.report import Report, Scalar, Vector
from ..._trace.closure import Closed
from ..._trace.indices import check_indices

#: For each block: its decision, its cost, its usage, and whether these are a ray, if they can be.
Replies = tuple[PyTree, Float[Array, " blocks"], Float[Array, "blocks rows"], Array | None]


class Column(eqx.Module):
    """The blocks' decisions at some prices, summed up; or else one block's ray. It may be stacked.

    Attributes:
        excess: the usage less the limit (the paper's G), or only the usage of a ray.
        cost_size: the sum of the magnitudes that went into `cost`.
        usage_size: likewise for `excess`.
        block: the block whose ray this is, or -1.
    """

    prices: Float[Array, "*columns rows"]
    cost: Float[Array, "*columns"]
    excess: Float[Array, "*columns rows"]
    cost_size: Float[Array, "*columns"]
    usage_size: Float[Array, "*columns rows"]
    block: Int[Array, "*columns"]
    valid: Bool[Array, "*columns"]

    @property
    def is_ray(self) -> Bool[Array, "*columns"]:
        return self.valid & (self.block >= 0)

    @property
    def is_point(self) -> Bool[Array, "*columns"]:
        return self.valid & (self.block < 0)

    def value(self, prices: Array) -> Float[Array, "*columns"]:
        """The Lagrangian of these decisions. At their own prices it is the dual value h."""
        return self.cost + jnp.sum(self.excess * jnp.broadcast_to(prices, self.excess.shape), -1)

    def value_size(self, prices: Array) -> Float[Array, "*columns"]:
        """The sum of the magnitudes that go into `value`."""
        prices = jnp.broadcast_to(jnp.abs(prices), self.excess.shape)
        return self.cost_size + jnp.sum(self.usage_size * prices, -1)


class Blocks(eqx.Module):
    """All the blocks and the limits. A row whose limit is +inf has no usage, and a price of 0."""

    replies: Closed
    limit: Vector

    @classmethod
    def of(cls, replies: Callable[[Vector], Replies], limit: Vector) -> "Blocks":
        """Traces `replies`, so that everything that it reads becomes a leaf."""
        check_indices(replies, limit)
        return cls(Closed.of(replies, limit), limit)

    def __call__(self, prices: Vector) -> Float[Array, " 1"]:
        """The convex function that is minimised: the paper's h₁ = −h."""
        column, _ = self.ask(prices)
        return jnp.where(column.is_point, -column.value(prices), jnp.inf)[None]

    @property
    def has_rays(self) -> bool:
        return self.replies.structure.children()[3].num_leaves > 0

    def charged(self, prices: Array) -> Array:
        """The prices that the blocks see."""
        return jnp.where(jnp.broadcast_to(jnp.isposinf(self.limit), prices.shape), 0, prices)

    def ask(self, prices: Vector, block: Int[Array, ""] | None = None) -> tuple[Column, PyTree]:
        """The column at `prices`, and its decisions. `block` repeats an earlier choice of ray."""
        decisions, cost, usage, ray = self.replies(self.charged(prices))
        usage, limit = self.charged(usage), self.charged(self.limit)
        if ray is None:
            block = jnp.int32(-1)
        else:
            if block is None:
                # The ray that is furthest from paying for itself is a face of the dual's domain.
                length = jnp.max(jnp.abs(usage), axis=1)
                loss = (cost + usage @ prices) / jnp.where(length > 0, length, 1)
                worst = jnp.argmin(jnp.where(ray, loss, jnp.inf)).astype(jnp.int32)
                block = jnp.where(jnp.any(ray), worst, -1)
            counted = (block < 0) | (jnp.arange(cost.size, dtype=jnp.int32) == block)

            def only_counted(leaf: Array) -> Array:
                return jnp.where(counted.reshape(-1, *[1] * (leaf.ndim - 1)), leaf, 0)

            decisions, cost, usage = jax.tree.map(only_counted, (decisions, cost, usage))
            limit = jnp.where(block < 0, limit, 0)
        sums = (
            jnp.sum(cost),
            jnp.sum(usage, axis=0) - limit,
            jnp.sum(jnp.abs(cost)),
            jnp.sum(jnp.abs(usage), axis=0) + jnp.abs(limit),
        )
        valid = jnp.isfinite(sums[2] + sums[3] @ jnp.abs(prices))
        for leaf in jax.tree.leaves(decisions):
            valid &= jnp.all(jnp.isfinite(leaf))
        prices, (cost, excess, cost_size, usage_size), decisions = jax.tree.map(
            lambda leaf: jnp.where(valid, leaf, 0), (prices, sums, decisions)
        )
        return Column(prices, cost, excess, cost_size, usage_size, block, valid), decisions


class Market(Problem):
    """`fn` is `Blocks`, and `lower` is 0 for an inequality's price and -inf for an equality's.

    A report's `x` is the prices and its `lower_bound` their dual value, while `objective` and
    `feasible` describe the averaged decisions.
    """

    @property
    def blocks(self) -> Blocks:
        assert isinstance(self.fn, Blocks)
        return self.fn

    @property
    def floor(self) -> Vector:
        assert self.lower is not None
        return self.lower

    def violation(self, excess: Vector) -> Vector:
        """By how much each coupling row is broken."""
        return jnp.where(jnp.isfinite(self.floor), jnp.maximum(excess, 0), jnp.abs(excess))

    def prefers(self, new: Report, kept: Report) -> Bool[Array, ""]:
        # The master keeps its best average, and the decisions behind an older one are gone.
        return jnp.array(True)


class Affine(eqx.Module):
    """`value + slope · (x − point)` as a function with one row."""

    point: Vector
    value: Scalar
    slope: Vector

    def __call__(self, x: Vector) -> Float[Array, " 1"]:
        return (self.value + self.slope @ (x - self.point))[None]


class _Cut(Problem):
    is_cut: ClassVar[bool] = True


def as_cut(market: Market, prices: Vector, column: Column) -> Problem:
    """A problem that gives the same answer at `prices` as the dual, without asking the blocks."""
    value, slope = -column.value(prices), -column.excess
    inequality = None
    if market.blocks.has_rays:
        length = jnp.max(jnp.abs(slope))
        length = jnp.where(length > 0, length, jnp.where(value != 0, jnp.abs(value), 1))
        # Along a level ray a block only approaches its least cost. That puts the prices on the
        # edge of the dual's domain, where they are of no use, so the cut just excludes them.
        info, size = jnp.finfo(value.dtype), column.value_size(prices)
        barely = jnp.maximum(4 * info.eps * size / length, float(info.tiny) ** 0.5)
        level = value >= -(float(info.eps) ** 0.5) * size
        violation = jnp.where(level, jnp.maximum(value / length, barely), value / length)
        inequality = Affine(
            prices,
            jnp.where(column.is_ray, violation, -jnp.inf),
            jnp.where(column.is_ray, slope / length, 0),
        )
    objective = Affine(prices, jnp.where(column.is_point, value, jnp.inf), slope)
    return _Cut("decompose", objective, inequality=inequality, lower=market.lower)

"""Which cuts to keep: a fixed number, without repeats, and an aggregate of those dropped."""

from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._core.problem import Problem
from ..._core.report import Vector
from ..._numerics.cut_store import Cuts, Groups, norm, positive
from ..cutting import WHOLE, Sizes
from ..cutting.centre import Centre

#: Beyond this many variables, the default store is too small to do without aggregates.
MOST_VARIABLES = 300
_SMALL_STORE = 200
_MOST_ROWS_A_CALL = 32
_MOST_SPLIT_ENTRIES = 2**23


class Plan(NamedTuple):
    """The static shape of a store.

    Attributes:
        capacity: the number of cuts.
        split: whether each term of a `Sum` gives a cut.
        pieces: how many of the largest pieces give a cut at each call.
        rows: how many of the inequalities do.
        aggregates: how many of the first rows are kept for aggregates: one a group, or none.
    """

    sizes: Sizes
    capacity: int
    split: bool
    pieces: int
    rows: int
    aggregates: int

    @classmethod
    def of(cls, problem: Problem, x: Vector, max_cuts: int | None) -> "Plan":
        sizes = Sizes.of(problem, x)
        several = min(x.size + 1, _MOST_ROWS_A_CALL)
        if max_cuts is None:
            split = (4 * sizes.terms + 2 * x.size) * x.size <= _MOST_SPLIT_ENTRIES
        else:
            several = max(1, min(several, max_cuts // 16))
            split = 3 * (sizes.terms + several) <= max_cuts
        split = split and problem.groups is not None
        pieces = 1 if problem.groups is not None else min(sizes.pieces, several)
        rows, terms = min(sizes.inequalities, several), sizes.terms if split else 1
        # A vertex of the model rests on one cut a variable and one a group. With this many to
        # spare, the lightest cuts carry next to nothing, and need no aggregate.
        ample = 2 * x.size + 4 * (terms * pieces + rows)
        if max_cuts is None:
            small = _SMALL_STORE + 4 * (terms * pieces + rows - 1)
            max_cuts = ample + 12 if x.size <= MOST_VARIABLES else small
        aggregates = 0 if max_cuts >= ample else terms + (rows > 0)
        return cls(sizes, max_cuts, split, pieces, rows, aggregates)

    @property
    def terms(self) -> int:
        """The number of groups that the objective has. The inequalities make one more."""
        return self.sizes.terms if self.split else 1

    def groups(self, source: Int[Array, " cuts"]) -> Groups:
        """The group of each cut."""
        term = jnp.clip(source, 0, self.terms - 1)
        index = jnp.where(source < self.sizes.pieces, term, self.terms)
        return Groups(index, self.terms + (self.rows > 0))

    def unit(self, source: Int[Array, " cuts"], row_scale: Array) -> Float[Array, " cuts"]:
        """What to divide each cut by, to make those of one group comparable."""
        scales = jnp.concatenate([jnp.ones(1, row_scale.dtype), row_scale])
        return scales[jnp.maximum(source - self.sizes.pieces + 1, 0)]


class Store(eqx.Module):
    """The cuts of a solve.

    Attributes:
        shares: with aggregates, how much of each row of `fn` and `inequality` its group's holds.
    """

    cuts: Cuts
    shares: Float[Array, " sources"] | None

    @classmethod
    def of(cls, plan: Plan, empty: Cuts) -> "Store":
        if not plan.aggregates:
            return cls(empty, None)
        sizes = plan.sizes
        source = jnp.arange(plan.aggregates, dtype=jnp.int32)
        source = jnp.where(source < plan.terms, source, sizes.pieces)
        cuts = replace(empty, source=empty.source.at[: plan.aggregates].set(source))
        return cls(cuts, jnp.zeros(sizes.pieces + sizes.inequalities, empty.value.dtype))

    def tangents(self, plan: Plan) -> Cuts:
        """The cuts that touch the function at their points, which aggregates do not."""
        return self.cuts.take(slice(plan.aggregates, None))

    def source_weights(self, plan: Plan, weights: Float[Array, " cuts"]) -> Array:
        """The weight that `weights` put on each row of `fn` and `inequality`."""
        assert self.shares is not None
        first, count = plan.aggregates, self.shares.size
        groups = plan.groups(jnp.arange(count, dtype=jnp.int32))
        source = self.cuts.source[first:]
        direct = jax.ops.segment_sum(jnp.where(source == WHOLE, 0, weights[first:]), source, count)
        return direct + self.shares * groups.spread(weights[:first])

    def admit(
        self, plan: Plan, new: Cuts, centre: Centre, anchor: Vector, row_scale: Array
    ) -> tuple["Store", Float[Array, " cuts"], Int[Array, " new"]]:
        """Put `new` in place of the cuts on which the centre rests least.

        Also returns the weights of the cuts that stay, and the row that each new one took, which
        is `capacity` if it was not needed.
        """
        cuts, slots = self.cuts, jnp.arange(plan.capacity, dtype=jnp.int32)
        weights, leverage = centre.weights[: plan.capacity], centre.leverage[: plan.capacity]
        reserved = slots < plan.aggregates
        # Two tangents with one slope are one cut. That from the nearer point is the more exact.
        place, twin = new.matching(cuts.source, plan.sizes.pieces + plan.sizes.inequalities)
        rounding = 4 * jnp.finfo(anchor.dtype).eps * jnp.abs(twin.slope)
        repeated = jnp.all(jnp.abs(cuts.slope - twin.slope) <= rounding, axis=1)
        repeated &= cuts.valid & twin.valid & ~reserved
        home = jnp.full(new.size, -1, jnp.int32)
        home = home.at[place].max(jnp.where(repeated, slots, -1), mode="drop")
        old = cuts.take(home)
        rise = new.heights(anchor) - old.heights(anchor)
        alike = jnp.abs(rise) <= 16 * (new.rounding(anchor) + old.rounding(anchor))
        nearer = norm(new.point - anchor[None]) <= norm(old.point - anchor[None])
        nearer = jnp.where(alike, nearer, rise > 0)

        groups = plan.groups(cuts.source)
        heaviest = weights >= groups.spread(groups.highest(weights, cuts.valid))
        # Weight alone would not do: a steep cut from far away has little, yet holds the model up.
        worth = jnp.where(cuts.valid, leverage + heaviest.astype(weights.dtype), -1)
        worth = jnp.where(reserved | repeated, jnp.inf, worth)
        homeless = new.valid & (home < 0)
        least = jax.lax.top_k(-worth, new.size)[1]
        slot = least[jnp.cumsum(homeless, dtype=jnp.int32) - 1]
        slot = jnp.where(homeless, slot, plan.capacity)
        dropped = jnp.zeros(plan.capacity, bool).at[slot].set(True, mode="drop")

        store = self
        if plan.aggregates:
            store, weights = self._aggregate(plan, dropped | reserved, weights, anchor, row_scale)
        slot = jnp.where((home >= 0) & nearer, home, slot)
        store = replace(store, cuts=store.cuts.write(slot, new))
        return store, jnp.where(dropped, 0, weights), slot

    def _aggregate(
        self, plan: Plan, merged: Bool[Array, " cuts"], weights: Array, x: Vector, row_scale: Array
    ) -> tuple["Store", Array]:
        """Make each group's aggregate the weighted mean of its `merged` cuts, written at `x`."""
        cuts, first = self.cuts, plan.aggregates
        groups, unit = plan.groups(cuts.source), plan.unit(cuts.source, row_scale)
        parts = jnp.where(merged & cuts.valid, weights, 0)
        mass = groups.total(parts)
        parts = parts / unit * groups.spread(unit[:first] / positive(mass))

        value = groups.total(parts * (cuts.heights(x) - cuts.rounding(x)))
        slope = groups.total(parts[:, None] * cuts.slope)
        aggregate = Cuts.at(x, value, slope, cuts.source[:first]).only(mass > 0)
        cuts = jax.tree.map(lambda old, new: old.at[:first].set(new), cuts, aggregate)
        return Store(cuts, self.source_weights(plan, parts)), weights.at[:first].set(mass)

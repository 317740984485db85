"""The cheapest average of stored columns that meets the coupling, by a small linear program."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..._core.evidence import Contradiction, contradiction
from ..._core.report import Scalar, Vector
from ..._numerics.control import select
from ..._numerics.simplex import Program, Vertex, lowest_vertex, no_basis
from .market import Column, Market

#: Fewer columns are kept if their decisions would hold more numbers than this.
_MOST_ENTRIES = 2**23
#: Of equally good prices the lowest are chosen, by pricing limits that are looser by this share.
#: They are what one more unit would save. float32 has no digits to spare for it.
_TILT = 1e-9


class Master(eqx.Module):
    """Columns with their decisions, and the best prices and average that they give.

    Attributes:
        best: the column of highest dual value. Before there is one it holds only the start.
        first: the first column that was not a ray, which sets the scales.
        weights: of the columns. Those of the points sum to 1.
        gap: the average's cost, with a penalty on what it breaks, less the best dual value.
        vertex: the nearby prices at which the columns promise the highest dual value.
        promise: how far that is above the best one.
        basis: that of the weights, and that of the vertex.
    """

    columns: Column
    decisions: PyTree
    best: Column
    first: Column
    weights: Float[Array, " columns"]
    basis: Int[Array, "2 rows+1"]
    gap: Scalar
    vertex: Vector
    promise: Scalar

    @classmethod
    def empty(cls, market: Market, prices: Vector) -> "Master":
        shapes = jax.eval_shape(lambda prices: market.blocks.ask(prices), prices)
        entries = sum(leaf.size for leaf in jax.tree.leaves(shapes[1]))
        least = prices.size + 3
        size = min(10 * least, max(3 * least, _MOST_ENTRIES // max(entries, 1)))
        columns, decisions = jax.tree.map(lambda s: jnp.zeros((size, *s.shape), s.dtype), shapes)
        blank = replace(jax.tree.map(lambda leaf: leaf[0], columns), prices=prices)
        far = jnp.full((), jnp.inf, prices.dtype)
        basis = jnp.stack([no_basis(prices.size)] * 2)
        return cls(columns, decisions, blank, blank, columns.cost, basis, far, prices, far)

    @property
    def dual_value(self) -> Scalar:
        return jnp.where(self.best.valid, self.best.value(self.best.prices), -jnp.inf)

    @property
    def average(self) -> Column:
        """The weighted sum of the columns. Its prices are the mean of those of the points."""
        columns, weights = self.columns, self.weights
        return Column(
            prices=jnp.where(columns.is_point, weights, 0) @ columns.prices,
            cost=weights @ columns.cost,
            excess=weights @ columns.excess,
            cost_size=weights @ columns.cost_size,
            usage_size=weights @ columns.usage_size,
            block=jnp.int32(-1),
            valid=jnp.any(columns.is_point & (weights > 0)),
        )

    @property
    def size(self) -> Scalar:
        """The size of the costs and charges near the best prices."""
        eps = float(jnp.finfo(self.promise.dtype).eps)
        # With no cost at all the best prices tend to zero, and only the start has a size.
        least = eps**0.75 * jnp.minimum(1, self.first.value_size(self.first.prices))
        return jnp.maximum(self.best.value_size(self.best.prices), least)

    @property
    def price_scale(self) -> Vector:
        """For each row, a price at which its charges would rival all the rest."""
        usage = self.best.usage_size
        usage = jnp.where(usage > 0, usage, jnp.max(self.columns.usage_size, axis=0))
        value = jnp.maximum(self.size, self.average.cost_size)
        scale = jnp.abs(self.best.prices) + value / jnp.where(usage > 0, usage, jnp.inf)
        return jnp.where(scale > 0, scale, 1)

    @property
    def stride(self) -> Scalar:
        """The distance from the best prices to the vertex, in units of their scale."""
        return jnp.max(jnp.abs(self.vertex - self.best.prices) / self.price_scale)

    def spare(self, market: Market) -> Vector:
        """How much of each inequality's limit the average leaves unused, beyond rounding."""
        average = self.average
        unused = -average.excess > 16 * jnp.finfo(self.gap.dtype).eps * average.usage_size
        return jnp.where(unused & jnp.isfinite(market.floor), -average.excess, 0)

    def slack(self) -> Float[Array, " columns"]:
        """How much dearer each column is at the best prices than what the blocks chose there."""
        level = jnp.where(self.columns.is_point, self.best.value(self.best.prices), 0)
        return self.columns.value(self.best.prices) - level

    def worth(self) -> Float[Array, " columns"]:
        """The order in which columns are kept."""
        basic = jnp.isin(jnp.arange(self.weights.size, dtype=jnp.int32), self.basis)
        # The length of a ray is arbitrary, so it is taken at the scale of the points.
        size = self.columns.value_size(self.best.prices)
        scale = jnp.where(self.columns.is_ray, self.size / jnp.where(size > 0, size, 1), 1)
        worth = jnp.where(basic, jnp.inf, -self.slack() * scale)
        return jnp.where(self.columns.valid, worth, -jnp.inf)

    def refutes(self, column: Column, margin: Scalar) -> Contradiction:
        """Whether the new column beats an old one at the old one's prices, or the reverse.

        Then a block did not minimise. `margin` is the relative error allowed of the blocks.
        """
        old, scale = self.columns, jnp.minimum(1, self.first.cost_size)
        new = jax.tree.map(lambda one, many: jnp.broadcast_to(one, many.shape), column, old)

        def beats(rival: Column, chosen: Column) -> Contradiction:
            terms = rival.value_size(chosen.prices) + chosen.value_size(chosen.prices)
            saving = chosen.value(chosen.prices) - rival.value(chosen.prices)
            saving = jnp.where(old.is_point & new.is_point, saving, 0)
            return contradiction(saving, terms, margin * (terms + scale), scale)

        return jax.tree.map(lambda a, b: jnp.any(a | b), beats(old, new), beats(new, old))

    def _tilt(self, market: Market) -> Vector:
        tilted = jnp.isfinite(market.floor) & (jnp.finfo(self.promise.dtype).eps < _TILT)
        return jnp.where(tilted, _TILT * self.best.usage_size, 0)

    def gain(self, market: Market, column: Column) -> Scalar:
        """How much better than the best prices those of a point are."""
        rise = column.value(column.prices) - self.dual_value
        return rise - self._tilt(market) @ (column.prices - self.best.prices)

    def extended(self, market: Market, column: Column, decisions: PyTree) -> "Master":
        """The master with a new column in place of the one of least worth."""
        place = jnp.argmin(self.worth())
        columns, decisions = jax.tree.map(
            lambda stored, new: stored.at[place].set(new),
            (self.columns, self.decisions),
            (column, decisions),
        )

        def imbalance(column: Column) -> Scalar:
            idle = jnp.where(jnp.isfinite(market.floor), -column.excess * column.prices, 0)
            return jnp.sum(market.violation(column.excess) * self.price_scale + jnp.abs(idle))

        # Where rounding hides which value is higher, the usage still shows which prices are nearer.
        blur = 2 * jnp.finfo(column.cost.dtype).eps * column.value_size(column.prices)
        nearer = imbalance(column) < imbalance(self.best) / 2
        higher = column.is_point & (self.gain(market, column) > jnp.where(nearer, -blur, blur))
        return replace(
            self,
            columns=columns,
            decisions=decisions,
            best=select(higher, column, self.best),
            first=select(column.is_point & ~self.first.valid, column, self.first),
        )

    def solved(self, market: Market, trust: Scalar, running: Bool[Array, ""]) -> "Master":
        """With the best weights, and the best vertex within `trust` times the price scale."""
        columns, prices = self.columns, self.best.prices
        eps = float(jnp.finfo(prices.dtype).eps)
        lift, rounding = columns.is_point.astype(prices.dtype), eps * columns.value_size(prices)

        def solve(tilt: Vector, offsets: Array, distance: Scalar, basis: Array) -> Vertex:
            reach = distance * self.price_scale
            low = jnp.maximum(market.floor - prices, -reach)
            normals = jnp.outer(lift, tilt) - columns.excess
            program = Program(normals, lift, self.slack() + offsets, columns.valid, low, reach)
            return lowest_vertex(program, basis, running)

        # For the weights, a wide box makes a broken coupling very dear instead of impossible, and
        # rounding counts against each column. The vertex keeps clear of the rays.
        wide, tilt = jnp.asarray(eps**-0.2, prices.dtype), self._tilt(market)
        both = jax.vmap(solve)(
            jnp.stack([0 * tilt, tilt]),
            jnp.stack([rounding, jnp.where(columns.is_ray, -8 * rounding, 0)]),
            jnp.stack([wide, jnp.minimum(trust, wide)]),
            self.basis,
        )
        total = both.weights[0] @ lift
        found = total > 0
        return replace(
            self,
            weights=jnp.where(found, both.weights[0] / jnp.where(found, total, 1), self.weights),
            basis=jnp.where(found, both.basis, self.basis),
            gap=jnp.where(found, -both.height[0], jnp.inf),
            vertex=prices + jnp.where(found, both.point[1], 0),
            promise=jnp.where(found, -both.height[1], jnp.inf),
        )

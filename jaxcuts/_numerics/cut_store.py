"""A fixed number of cuts, each remembered with the point that gave it."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int


def norm(x: Float[Array, "*batch n"]) -> Float[Array, " *batch"]:
    """The length along the last axis, even where its square would overflow or vanish."""
    largest = jnp.max(jnp.abs(x), axis=-1, initial=0)
    unit = jnp.where((largest > 0) & jnp.isfinite(largest), largest, 1)
    return unit * jnp.sqrt(jnp.sum((x / unit[..., None]) ** 2, axis=-1))


def positive(x: Array) -> Array:
    """`x`, with 1 wherever it is not positive: safe to divide by."""
    return jnp.where(x > 0, x, 1)


class Groups(eqx.Module):
    """A partition of rows: row i is in group `index[i]`, one of `count`."""

    index: Int[Array, " rows"]
    count: int = eqx.field(static=True)

    def total(self, rows: Array) -> Array:
        """The sum over each group."""
        if self.count == 1:
            return jnp.sum(rows, axis=0, keepdims=True)
        return jax.ops.segment_sum(rows, self.index, self.count)

    def highest(self, rows: Float[Array, " rows"], valid: Bool[Array, " rows"]) -> Array:
        """The greatest valid entry of each group, and 0 for a group that has none."""
        rows = jnp.where(valid, rows, -jnp.inf)
        if self.count == 1:
            top = jnp.max(rows, keepdims=True)
        else:
            top = jax.ops.segment_max(rows, self.index, self.count)
        return jnp.where(jnp.isneginf(top), 0, top)

    def spread(self, values: Array) -> Array:
        """Each group's value for each of its rows, or one value that broadcasts over them all."""
        return values if self.count == 1 else values[self.index]


class Cuts(eqx.Module):
    """Affine minorants `value + slope · (x − point)`, one a row.

    `source` says which output of the problem a row minorises. A row that is not
    `valid` holds zeros, so it can take part in any arithmetic.
    """

    point: Float[Array, "cuts n"]
    value: Float[Array, " cuts"]
    slope: Float[Array, "cuts n"]
    source: Int[Array, " cuts"]
    valid: Bool[Array, " cuts"]

    @staticmethod
    def empty(size: int, variables: int, dtype: DTypeLike) -> "Cuts":
        """A store with `size` free rows."""
        matrix = jnp.zeros((size, variables), dtype)
        return Cuts(
            point=matrix,
            value=jnp.zeros(size, dtype),
            slope=matrix,
            source=jnp.zeros(size, jnp.int32),
            valid=jnp.zeros(size, bool),
        )

    @staticmethod
    def at(
        point: Float[Array, " n"],
        value: Float[Array, " cuts"],
        slope: Float[Array, "cuts n"],
        source: Int[Array, " cuts"],
    ) -> "Cuts":
        """Cuts from one point. Those that are not finite are marked invalid."""
        finite = jnp.isfinite(value) & jnp.all(jnp.isfinite(slope), axis=1)
        points = jnp.broadcast_to(point, slope.shape)
        return Cuts(points, value, slope, source.astype(jnp.int32), finite).only(finite)

    @staticmethod
    def join(*parts: "Cuts") -> "Cuts":
        """The rows of all the parts, in order."""
        return jax.tree.map(lambda *rows: jnp.concatenate(rows), *parts)

    @property
    def size(self) -> int:
        return self.value.shape[0]

    def take(self, rows: Int[Array, " rows"] | slice) -> "Cuts":
        return jax.tree.map(lambda field: field[rows], self)

    def only(self, keep: Bool[Array, "..."]) -> "Cuts":
        """Frees every row where `keep` is false."""
        valid = self.valid & keep
        return Cuts(
            point=jnp.where(valid[:, None], self.point, 0),
            value=jnp.where(valid, self.value, 0),
            slope=jnp.where(valid[:, None], self.slope, 0),
            source=self.source,
            valid=valid,
        )

    def write(self, rows: Int[Array, " rows"], new: "Cuts") -> "Cuts":
        """Overwrites `rows` with the rows of `new`, skipping the invalid ones."""
        rows = jnp.where(new.valid, rows, self.size)
        return jax.tree.map(lambda old, fresh: old.at[rows].set(fresh, mode="drop"), self, new)

    def matching(self, source: Int[Array, " rows"], count: int) -> tuple[Array, "Cuts"]:
        """The index and the cut that each of `source` has here, invalid if it has none.

        These cuts must have distinct sources, from -1 up to `count`.
        """
        place = jnp.full(count + 1, self.size, jnp.int32)
        place = place.at[self.source + 1].set(jnp.arange(self.size, dtype=jnp.int32))[source + 1]
        found = self.take(jnp.minimum(place, self.size - 1))
        return place, replace(found, valid=found.valid & (place < self.size))

    def heights(self, x: Float[Array, " n"]) -> Float[Array, " cuts"]:
        """The value of each cut at `x`."""
        return self.value + jnp.sum(self.slope * (x[None] - self.point), axis=1)

    def rounding(self, x: Float[Array, " n"]) -> Float[Array, " cuts"]:
        """The rounding error to allow in `heights(x)`; far cuts are blunt."""
        change = jnp.sum(jnp.abs(self.slope * (x[None] - self.point)), axis=1)
        return jnp.finfo(x.dtype).eps * (jnp.abs(self.value) + 4 * change)

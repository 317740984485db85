"""A fixed number of cuts, each remembered with the point that gave it."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int, PyTree


def norm(x: Float[Array, "*batch n"]) -> Float[Array, " *batch"]:
    """The length along the last axis, even where its square would overflow or vanish."""
    largest = jnp.max(jnp.abs(x), axis=-1, initial=0)
    unit = jnp.where((largest > 0) & jnp.isfinite(largest), largest, 1)
    return unit * jnp.sqrt(jnp.sum((x / unit[..., None]) ** 2, axis=-1))


def by_row(values: Array, like: Array) -> Array:
    """`values`, one a row, shaped to broadcast against `like`."""
    return jnp.expand_dims(values, tuple(range(1, like.ndim)))


class Cuts(eqx.Module):
    """Affine minorants `value + slope · (x − point)`, one a row.

    `source` says which output of the problem a row minorises. A row that is not
    `valid` holds zeros, so it can take part in any arithmetic. `payload` is any float
    arrays with one row a cut: they travel with it, and are combined as it is.
    """

    point: Float[Array, "cuts n"]
    value: Float[Array, " cuts"]
    slope: Float[Array, "cuts n"]
    source: Int[Array, " cuts"]
    valid: Bool[Array, " cuts"]
    payload: PyTree = None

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
        payload: PyTree = None,
    ) -> "Cuts":
        """Cuts from one point. Those that are not finite are marked invalid."""
        finite = jnp.isfinite(value) & jnp.all(jnp.isfinite(slope), axis=1)
        points = jnp.broadcast_to(point, slope.shape)
        return Cuts(points, value, slope, source.astype(jnp.int32), finite, payload).only(finite)

    def blank(self, size: int) -> "Cuts":
        """A store with `size` free rows for cuts like these, which may be mere shapes."""
        return jax.tree.map(lambda field: jnp.zeros((size, *field.shape[1:]), field.dtype), self)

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
            payload=jax.tree.map(lambda f: jnp.where(by_row(valid, f), f, 0), self.payload),
        )

    def write(self, rows: Int[Array, " rows"], new: "Cuts") -> "Cuts":
        """Overwrites `rows` with the rows of `new`, skipping the invalid ones."""
        rows = jnp.where(new.valid, rows, self.size)
        return jax.tree.map(lambda old, fresh: old.at[rows].set(fresh, mode="drop"), self, new)

    def heights(self, x: Float[Array, " n"]) -> Float[Array, " cuts"]:
        """The value of each cut at `x`."""
        return self.value + jnp.sum(self.slope * (x[None] - self.point), axis=1)

    def rounding(self, x: Float[Array, " n"]) -> Float[Array, " cuts"]:
        """The rounding error to allow in `heights(x)`; far cuts are blunt."""
        change = jnp.sum(jnp.abs(self.slope * (x[None] - self.point)), axis=1)
        return jnp.finfo(x.dtype).eps * (jnp.abs(self.value) + change)

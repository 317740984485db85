"""Where a sparse matrix may be nonzero, and the tables that a product with it reads.

All of it is known at trace time. Products gather, because a gather fuses with its neighbours. They
scatter only where the rows differ too much in length to be padded.
"""

import functools
import hashlib
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int
from scipy import sparse

from .devices import barrier

Indices = Int[np.ndarray, "..."]

#: In a table, this stands for a zero.
ABSENT = -1
#: How many patterns keep what has been worked out about them.
REMEMBERED = 32
#: The most rows that are written out one by one.
_MOST_WRITTEN = 6
#: Storage by diagonals may take this many times the least space.
MOST_PADDING = 1.5
#: Rows are not padded to one length if that takes this many times the space, and this much more.
_FLAT_PADDING, _FLAT_ENTRIES = 4, 4096
_SCATTER = lax.ScatterDimensionNumbers((), (0,), (0,))
_GATHER = lax.GatherDimensionNumbers((), (0,), (0,))


class _Run(NamedTuple):
    """A slice, with zeros before and after it."""

    start: int
    stop: int
    stride: int
    before: int
    after: int

    def __call__(self, vector: Array) -> Array:
        part = lax.slice_in_dim(vector, self.start, self.stop, self.stride)
        return lax.pad(part, np.zeros((), vector.dtype), [(self.before, self.after, 0)])


def _as_run(indices: Indices) -> _Run | None:
    (places,) = np.nonzero(indices != ABSENT)
    if len(places) == 0:
        return _Run(0, 0, 1, 0, len(indices))
    part = indices[places[0] : places[-1] + 1]
    stride = int(part[1] - part[0]) if len(part) > 1 else 1
    if len(part) > len(places) or stride < 1 or np.any(np.diff(part) != stride):
        return None
    after = len(indices) - 1 - int(places[-1])
    return _Run(int(part[0]), int(part[-1]) + 1, stride, int(places[0]), after)


class Table:
    """The function `array.ravel()[indices]`, by slices if each row of indices is evenly spaced."""

    def __init__(self, indices: Indices) -> None:
        self.indices = indices
        rows = indices.reshape(int(np.prod(indices.shape[:-1])), indices.shape[-1])
        runs = list(map(_as_run, rows)) if len(rows) <= _MOST_WRITTEN else [None]
        self._runs: Any = None if None in runs else runs
        self._padding = int(np.any(indices == ABSENT))

    @functools.cached_property
    def _starts(self) -> Indices:
        return (self.indices.reshape(-1, 1) + self._padding).astype(np.int32)

    def __call__(self, array: Array) -> Array:
        if self.indices.size == 0:
            return jnp.zeros(self.indices.shape, array.dtype)
        # Flattened as it is made, each entry's index would take a division.
        vector = (
            barrier(array) if sum(length > 1 for length in array.shape) > 1 else array
        ).ravel()
        if self._runs:
            return jnp.stack([run(vector) for run in self._runs]).reshape(self.indices.shape)
        vector = lax.pad(vector, np.zeros((), vector.dtype), [(self._padding, 0, 0)])
        # Fused with the gather, the padding would be a branch for each entry.
        vector = barrier(vector)
        found = lax.gather(vector, self._starts, _GATHER, (1,), mode="promise_in_bounds")
        return found.reshape(self.indices.shape)


def added(vector: Float[Array, " size"], places: Indices, values: Array) -> Float[Array, " size"]:
    """The vector with each value added at its place."""
    starts = places.reshape(-1, 1).astype(np.int32)
    if len(starts) == 0:
        return vector
    return lax.scatter_add(vector, starts, values.ravel(), _SCATTER, mode="promise_in_bounds")


def column_sums(left: Float[Array, "few many"], right: Array) -> Float[Array, " many"]:
    """The sum of left × right along the first axis."""
    if len(left) > _MOST_WRITTEN:
        return jnp.sum(left * right, axis=0)
    return functools.reduce(jnp.add, [left[k] * right[k] for k in range(len(left))])


class Pattern:
    """The entries of a matrix that may be nonzero. It compares by content.

    Their values are stored in an array of shape (width, rows), with zeros to fill it. If the
    pattern `is_flat`, they are one row with an entry for each.

    Attributes:
        matrix: true at each entry.
        rows: the row of each entry, and `columns` its column.
    """

    def __init__(self, matrix: Any) -> None:
        self.matrix: Any = sparse.csr_array(matrix, dtype=bool, copy=True)
        self.matrix.sum_duplicates()
        self.matrix.eliminate_zeros()
        self.shape: tuple[int, int] = self.matrix.shape
        self.rows = np.repeat(np.arange(self.shape[0]), np.diff(self.matrix.indptr))
        self.columns = self.matrix.indices.astype(self.rows.dtype)
        self._key = self.shape, hashlib.sha256(np.stack([self.rows, self.columns])).digest()

    @staticmethod
    def of(matrix: Any) -> "Pattern":
        """The pattern of a SciPy matrix, with the tables that an equal one has made."""
        return _remembered(Pattern(matrix))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pattern) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __repr__(self) -> str:
        return f"Pattern({self.shape}, {len(self.rows)} entries)"

    @functools.cached_property
    def _slots(self) -> Indices:
        """Each entry's place in its row. It goes by diagonals if it can, for they are slices."""
        ranks = np.arange(len(self.rows)) - self.matrix.indptr[self.rows]
        diagonals, places = np.unique(self.columns - self.rows, return_inverse=True)
        return places if len(diagonals) <= MOST_PADDING * (ranks.max(initial=0) + 1) else ranks

    @functools.cached_property
    def width(self) -> int:
        """The number of values that are stored for each row."""
        return int(self._slots.max(initial=0)) + 1

    @property
    def is_flat(self) -> bool:
        return self.width * self.shape[0] > _FLAT_PADDING * len(self.rows) + _FLAT_ENTRIES

    @property
    def places(self) -> Indices:
        """Where each entry is stored, in the flattened values."""
        return (
            np.arange(len(self.rows)) if self.is_flat else self._slots * self.shape[0] + self.rows
        )

    def spread(self, rows: Float[Array, " count"]) -> Float[Array, "1 many"]:
        """For each value, the entry of its row."""
        return Table(self.rows[None])(rows) if self.is_flat else rows[None]

    def row_sums(self, left: Array, right: Array) -> Float[Array, " count"]:
        """For each row, the sum of left × right, which are both stored as the values are."""
        if self.is_flat:
            return added(jnp.zeros(self.shape[0], left.dtype), self.rows, left * right)
        return column_sums(left, right)

    def table(self, sources: Indices) -> Table:
        """What stores as each entry's value the one at its source."""
        if self.is_flat:
            return Table(sources[None])
        indices = np.full((self.width, self.shape[0]), ABSENT)
        indices[self._slots, self.rows] = sources
        return Table(indices)

    @functools.cached_property
    def read(self) -> Table:
        """From a vector, the entry that each value multiplies."""
        return self.table(self.columns)

    @functools.cached_property
    def transposed(self) -> "Pattern":
        return Pattern.of(self.matrix.T)

    @functools.cached_property
    def transpose(self) -> Table:
        """From the values, those of the transposed matrix."""
        return self.transposed.table(self.places[np.argsort(self.columns, kind="stable")])

    @functools.cached_property
    def diagonal(self) -> Table:
        """From the values, the diagonal."""
        indices, on = np.full(self.shape[0], ABSENT), self.rows == self.columns
        indices[self.rows[on]] = self.places[on]
        return Table(indices)


@functools.lru_cache(REMEMBERED)
def _remembered(pattern: Pattern) -> Pattern:
    return pattern

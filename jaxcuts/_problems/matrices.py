"""Dense and sparse matrices, as the entry points take them."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import BCOO, JAXSparse
from jaxtyping import Array, Bool, Float, Int

from .._core.report import Vector

#: An entry below this share of its own scale may be a finite difference's.
_NEGLIGIBLE = 1e-3


class _Fixed:
    """Indices that are a part of the compiled program, so that the solver can see the pattern."""

    def __init__(self, indices: Any) -> None:
        self.array = np.asarray(indices, np.int32)
        self._key = self.array.tobytes()

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Fixed) and self._key == other._key


class Entries(eqx.Module):
    """A sparse matrix. Entries at the same place add up.

    Attributes:
        places: a row and a column for each value.
    """

    places: _Fixed | Int[Array, "entries 2"]
    values: Float[Array, " entries"]
    shape: tuple[int, int] = eqx.field(static=True)

    @classmethod
    def of(cls, matrix: Any) -> "Entries":
        """From a matrix of SciPy's or of JAX's."""
        if hasattr(matrix, "tocoo"):
            entries = matrix.tocoo()
            return cls(_Fixed(np.stack([entries.row, entries.col], 1)), entries.data, entries.shape)
        if not isinstance(matrix, BCOO):
            matrix = (
                matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else BCOO.fromdense(matrix.todense())
            )
        if matrix.n_batch or matrix.n_dense:
            matrix = matrix.update_layout(n_batch=0, n_dense=0)
        height, width = matrix.shape
        # An index past the end marks padding.
        traced = isinstance(matrix.indices, jax.core.Tracer)  # pyright: ignore
        indices, library = (matrix.indices, jnp) if traced else (np.asarray(matrix.indices), np)
        there = library.all(indices < np.asarray([matrix.shape], indices.dtype), axis=1)
        indices = library.where(there[:, None], indices, 0)
        return cls(
            indices if traced else _Fixed(indices),
            jnp.where(there, matrix.data, 0),
            (height, width),
        )

    @property
    def indices(self) -> tuple[Any, Any]:
        places = self.places.array if isinstance(self.places, _Fixed) else self.places
        return places[:, 0], places[:, 1]

    def __matmul__(self, x: Vector) -> Array:
        rows, columns = self.indices
        return jax.ops.segment_sum(self.values.astype(x.dtype) * x[columns], rows, self.shape[0])


def is_sparse(matrix: Any) -> bool:
    """Whether this is a sparse matrix of SciPy's or of JAX's."""
    return hasattr(matrix, "tocoo") or isinstance(matrix, JAXSparse)


def is_triangle(P: Any) -> Bool[Array, ""]:
    """Whether one side of the diagonal is empty, and the other is not.

    The scale of an entry is the root of P[i, i] P[j, j], so the variables' units do not matter.
    """
    sparse = isinstance(P, Entries)
    values = P.values if sparse else P
    library: Any = jnp if isinstance(values, jax.core.Tracer) else np  # pyright: ignore
    values = library.asarray(values).astype(float)
    rows, columns = P.indices if sparse else np.indices(P.shape, sparse=True)
    if sparse:
        length = {"minlength" if library is np else "length": P.shape[0]}
        diagonal = library.bincount(rows, library.where(rows == columns, values, 0), **length)
    else:
        diagonal = values.diagonal()
    roots = library.sqrt(abs(diagonal))
    large = abs(values) > _NEGLIGIBLE * roots[rows] * roots[columns]
    above, below = (library.any(side & (values != 0)) for side in (rows < columns, rows > columns))
    return (above != below) & library.any(large & (rows != columns))


def product(matrix: Entries | Array, x: Vector) -> Array:
    """matrix @ x, in the precision of x."""
    return (matrix if isinstance(matrix, Entries) else matrix.astype(x.dtype)) @ x

"""Data from other libraries, as arrays that JAX reads without changing their values."""

import decimal
import fractions
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.experimental.sparse import BCOO
from jaxtyping import PyTree

#: A sparse matrix with no more entries than this becomes dense, which every operation accepts.
_MOST_DENSE_ENTRIES = 2**24


def _is_table(leaf: Any) -> bool:
    """Whether this is another library's array: of pandas, Polars, xarray or PyTorch, say."""
    native = isinstance(leaf, type | np.ndarray | np.generic) or eqx.is_array(leaf)
    return not native and hasattr(leaf, "__array__") and hasattr(leaf, "shape")


def _as_number(entry: Any) -> float:
    if isinstance(entry, str | bytes):
        raise TypeError
    return np.nan if entry is None or type(entry).__name__ == "NAType" else float(entry)


def _numeric(array: np.ndarray, columns: Any = None) -> np.ndarray:
    """Entries of mixed or nullable types as floats, with NaN for those that are missing."""
    if array.dtype.kind not in "OUSMmT":
        return array
    numbers = np.empty(array.shape)
    for index, entry in np.ndenumerate(array):
        try:
            if array.dtype.kind in "Mm":
                raise TypeError
            numbers[index] = _as_number(entry)
        except (TypeError, ValueError):
            place = f"row {index[0]} of column {columns[index[1]]!r}" if columns else f"{index}"
            raise TypeError(
                f"The data must be numbers, but hold {entry!r} at {place}. Convert such entries, "
                "or leave them out."
            ) from None
    return numbers


def _fits(integers: Any) -> bool:
    """Whether JAX's integers hold these. Without x64 it would wrap them around in silence."""
    kind = np.dtype(getattr(integers, "dtype", np.int64))
    limits = np.iinfo(jax.dtypes.canonicalize_dtype(kind))
    if isinstance(integers, int):
        return limits.min <= integers <= limits.max
    if limits.dtype == kind or integers.size == 0:
        return True
    return bool(limits.min <= integers.min() and integers.max() <= limits.max)


def _readable(leaf: Any) -> Any:
    if hasattr(leaf, "tocoo"):
        entries = leaf.tocoo(copy=True)
        entries.data = _readable(entries.data)
        if np.prod(leaf.shape, dtype=float) > _MOST_DENSE_ENTRIES:
            return BCOO.from_scipy_sparse(entries)
        leaf = entries.toarray()
    if isinstance(leaf, decimal.Decimal | fractions.Fraction):
        return float(leaf)
    if isinstance(leaf, int):
        return leaf if _fits(leaf) else float(leaf)
    if _is_table(leaf):
        leaf = _numeric(np.asarray(leaf), list(getattr(leaf, "columns", ())))
    if isinstance(leaf, np.ma.MaskedArray):
        leaf = np.ma.filled(leaf.astype(np.result_type(leaf, np.float32)), np.nan)
    if isinstance(leaf, np.ndarray):
        leaf = _numeric(np.asarray(leaf) if isinstance(leaf, np.matrix) else leaf)
    if isinstance(leaf, np.ndarray | np.integer) and leaf.dtype.kind in "iu" and not _fits(leaf):
        return leaf.astype(float)
    return leaf


def readable(tree: PyTree) -> PyTree:
    """The tree with tables and sparse matrices as arrays, and oversized integers as floats."""
    return jax.tree.map(_readable, tree)

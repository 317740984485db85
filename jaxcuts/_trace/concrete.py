"""The constants from which a sparsity pattern can come, kept as they are past a `jit`."""

import hashlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

#: With fewer variables no pattern is looked for, since a dense solve is plainly cheap.
FEWEST_VARIABLES = 48


class Concrete:
    """A NumPy array that may be a static field. It compares by content."""

    def __init__(self, entries: np.ndarray) -> None:
        self.entries = entries
        self._key = entries.shape, entries.dtype, hashlib.sha256(entries.tobytes()).digest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Concrete) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)


def concrete(array: Any) -> Concrete | None:
    """The array, if it is known while tracing and holds indices, a mask, or mostly zeros."""
    traced = isinstance(array, jax.core.Tracer)  # pyright: ignore
    if traced or not getattr(array, "is_fully_addressable", True) or np.ndim(array) == 0:
        return None
    if not isinstance(array.dtype, np.dtype) or array.dtype.kind not in "biuf":
        return None
    entries = np.asarray(jax.device_get(array))
    if jnp.issubdtype(array.dtype, jnp.floating) and 2 * np.count_nonzero(entries) > entries.size:
        return None
    return Concrete(entries.astype(jax.dtypes.canonicalize_dtype(entries.dtype)))

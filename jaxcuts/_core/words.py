"""float64 outside `jax.enable_x64`, where JAX would narrow it: as pairs of 32-bit words."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree, UInt32


class Words(eqx.Module):
    """The bits of an array of floats. Where a TPU has float32 in its place, `low` is zero."""

    high: UInt32[Array, "..."]
    low: UInt32[Array, "..."]

    @classmethod
    def of(cls, array: Array) -> "Words":
        if array.dtype != jnp.float64:
            high = lax.bitcast_convert_type(array.astype(jnp.float32), jnp.uint32)
            return cls(high, jnp.zeros_like(high))
        bits = lax.bitcast_convert_type(array, jnp.uint64)
        return cls((bits >> np.uint64(32)).astype(jnp.uint32), bits.astype(jnp.uint32))

    def read(self, dtype: Any) -> Array:
        """The floats again, given the dtype that they had."""
        if dtype != jnp.float64:
            return lax.bitcast_convert_type(self.high, jnp.float32).astype(dtype)
        high, low = self.high.astype(jnp.uint64), self.low.astype(jnp.uint64)
        return lax.bitcast_convert_type(high << np.uint64(32) | low, dtype)


def is_real(leaf: Any) -> bool:
    """Whether this is an array of floats."""
    return eqx.is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating)


def is_words(node: Any) -> bool:
    return isinstance(node, Words)


def packed(tree: PyTree) -> PyTree:
    """The tree in types that need no x64, with every digit of its floats."""

    def pack(leaf: Any) -> Any:
        if is_real(leaf):
            return Words.of(leaf)
        return leaf.astype(jnp.int32) if eqx.is_array(leaf) and leaf.dtype == jnp.int64 else leaf

    return jax.tree.map(pack, tree)


def unpacked(tree: PyTree, dtype: Any) -> PyTree:
    """The reverse, for floats of this dtype."""
    return jax.tree.map(lambda n: n.read(dtype) if is_words(n) else n, tree, is_leaf=is_words)


def is_packed(tree: PyTree) -> bool:
    return any(map(is_words, jax.tree.leaves(tree, is_leaf=is_words)))

"""A problem in a dtype other than that of its data."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .._trace.closure import Closed
from .._trace.recast import Recast
from .sealed import seal
from .words import is_packed, is_real, unpacked

T = TypeVar("T")


def _is_function(node: Any) -> bool:
    return isinstance(node, Closed)


def in_dtype(tree: T, dtype: Any) -> T:
    """Every float in this dtype, but for the data of functions, which `loaded` converts."""
    return jax.tree.map(lambda n: n.astype(dtype) if is_real(n) else n, tree, is_leaf=_is_function)


def rounded(tree: T, dtype: Any) -> T:
    """The floats of a solve's memory in the dtype of its data, for use outside a solve."""
    if not is_packed(tree):
        return tree
    return seal(lambda tree: in_dtype(unpacked(tree, jnp.float64), dtype), tree, x64=True)


def _each_function(change: Callable[[Closed], Closed], tree: T) -> T:
    def visit(node: Any) -> Any:
        return node.each(change) if _is_function(node) else node

    return jax.tree.map(visit, tree, is_leaf=_is_function)


def loaded(tree: T) -> T:
    """The functions, with their data in the dtype in which they compute.

    This is for the work on one instance, where it makes no copy of the whole batch.
    """
    return _each_function(Closed.loaded, tree)


def recast(tree: T, old: Any, new: Any) -> T | None:
    """The functions in the `new` dtype, or `None` if one would gain no digits from a wider one."""
    change = Recast(old, new)
    tree = _each_function(lambda function: function.recast(change), tree)
    return None if change.rounded and np.dtype(new) > np.dtype(old) else tree

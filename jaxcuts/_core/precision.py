"""Computing in a dtype other than that of the data.

A solve is two sealed programs. The first runs the solver. The second makes the answer from what the
first found, and has the derivatives. Outside them all floats have the data's dtype, so that JAX's
transforms need not know of float64.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core
from jaxtyping import Array, PyTree, UInt32

from .._trace.closure import Closed
from .._trace.interpret import bind, evaluate
from .._trace.recast import Recast
from .sealed import Variant, seal

T = TypeVar("T")


class Words(eqx.Module):
    """The bits of an array of floats, which JAX would narrow outside `jax.enable_x64`."""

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


def _is_real(leaf: Any) -> bool:
    return eqx.is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating)


def _is_kept(node: Any) -> bool:
    return isinstance(node, Closed | Words)


def packed(tree: PyTree) -> PyTree:
    """The tree in types that need no x64, with every digit of its floats."""

    def pack(leaf: Any) -> Any:
        if _is_real(leaf):
            return Words.of(leaf)
        return leaf.astype(jnp.int32) if eqx.is_array(leaf) and leaf.dtype == jnp.int64 else leaf

    return jax.tree.map(pack, tree)


def unpacked(tree: PyTree, dtype: Any) -> PyTree:
    """The reverse, for floats of this dtype."""
    return jax.tree.map(lambda n: n.read(dtype) if _is_kept(n) else n, tree, is_leaf=_is_kept)


def is_packed(tree: PyTree) -> bool:
    return any(isinstance(node, Words) for node in jax.tree.leaves(tree, is_leaf=_is_kept))


def in_dtype(tree: T, dtype: Any) -> T:
    """Every float in this dtype, but for the data of functions, which `loaded` converts."""
    return jax.tree.map(lambda n: n.astype(dtype) if _is_real(n) else n, tree, is_leaf=_is_kept)


def rounded(tree: T, dtype: Any) -> T:
    """The floats of a solve's memory in the dtype of its data, for use outside a solve."""
    if not is_packed(tree):
        return tree
    leaves, structure = jax.tree.flatten(tree)

    def read(*leaves: Array) -> list[Array]:
        return jax.tree.leaves(in_dtype(unpacked(structure.unflatten(leaves), jnp.float64), dtype))

    return jax.tree.structure(tree, is_leaf=_is_kept).unflatten(seal(read, leaves, True, None))


def _each_function(change: Callable[[Closed], Closed], tree: T) -> T:
    def visit(node: Any) -> Any:
        return node.each(change) if isinstance(node, Closed) else node

    return jax.tree.map(visit, tree, is_leaf=_is_kept)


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


def once(function: Callable[[], T]) -> T:
    """`function()`, as the part of `in_two_parts` that derivatives do not repeat or enter."""

    def jaxcuts_once() -> T:
        return function()

    return jax.jit(jaxcuts_once)()


def _parts(function: Callable[..., PyTree], arrays: list[Any], packs: bool) -> tuple[Any, ...]:
    """The function up to `once`, the function after it, and the shape of its result."""
    with jax.disable_jit(False):
        whole, like = jax.make_jaxpr(function, return_shape=True)(*arrays)

    def run(arrays: Any, instead: Callable[[Any, list[Array]], list[Array]]) -> list[Array]:
        def rule(equation: Any, operands: list[Array]) -> list[Array]:
            marked = equation.params.get("name") == "jaxcuts_once"
            return (instead if marked else bind)(equation, operands)

        return evaluate(whole, list(arrays), rule)

    def first(*arrays: Array) -> list[Array]:
        found = []

        def kept(equation: Any, operands: list[Array]) -> list[Array]:
            found.extend(core.jaxpr_as_fun(equation.params["jaxpr"])(*operands))
            return found

        run(arrays, kept)
        found = list(map(jnp.asarray, found))
        return jax.tree.leaves(packed(found) if packs else found)

    def second(*both: Array) -> list[Array]:
        supply = iter(both[len(arrays) :])

        def recalled(aval: Any) -> Array:
            if packs and jnp.issubdtype(aval.dtype, jnp.floating):
                return Words(next(supply), next(supply)).read(aval.dtype)
            return next(supply).astype(aval.dtype)

        return run(both[: len(arrays)], lambda eqn, _: [recalled(v.aval) for v in eqn.outvars])

    return first, second, like


def in_two_parts(
    function: Callable[[PyTree], T], operands: PyTree, wide: bool, narrow: Callable | None = None
) -> T:
    """`function(operands)`, which calls `once` one time and returns arrays.

    Args:
        wide: whether it computes in float64 from narrower data.
        narrow: what a TPU runs in its place.
    """
    arrays, static = eqx.partition(operands, eqx.is_array)
    arrays, structure = jax.tree.flatten(arrays)
    arrays = list(map(jnp.asarray, arrays))
    types = list(map(jax.typeof, arrays))

    def parts(function: Callable[[PyTree], T]) -> tuple[Any, ...]:
        def on_arrays(*arrays: Array) -> T:
            return function(eqx.combine(structure.unflatten(arrays), static))

        return _parts(on_arrays, types, wide)

    x64, narrow_parts = wide or bool(jax.enable_x64.value), functools.cache(lambda: parts(narrow))  # pyright: ignore[reportArgumentType]
    with jax.enable_x64(x64):
        *programs, like = parts(function)

    def run(part: int, operands: list[Array]) -> list[Array]:
        given = list(map(jax.typeof, operands))
        tpu = narrow and Variant(lambda: jax.make_jaxpr(narrow_parts()[part])(*given))
        return seal(programs[part], operands, x64, tpu)

    found = run(0, lax.stop_gradient(arrays))
    return jax.tree.unflatten(jax.tree.structure(like), run(1, [*arrays, *found]))

"""PyTrees as users pass them, and the flat vectors that solvers work on."""

import math
import numbers
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .foreign import readable


def is_traced(leaf: Any) -> bool:
    """Whether this is a value that a transform of JAX's is following."""
    return isinstance(leaf, jax.core.Tracer)  # pyright: ignore[reportAttributeAccessIssue]


def _is_number_list(node: Any) -> bool:
    if not isinstance(node, list) or not node:
        return False
    return all(isinstance(item, numbers.Number) or _is_number_list(item) for item in node)


def _is_module(node: Any) -> bool:
    return isinstance(node, eqx.Module)


def as_arrays(tree: PyTree, *, integers: bool) -> PyTree:
    """Turn Python numbers, and lists of them, into weakly typed arrays.

    They then follow the dtype of the other inputs, and a new value does not recompile. Python
    integers are left as they are unless `integers`, and so is the inside of an Equinox module.
    Other libraries' arrays become NumPy's.
    """

    def convert(node: Any) -> Any:
        if isinstance(node, np.generic) or not (
            isinstance(node, numbers.Number) or _is_number_list(node)
        ):
            return node
        try:
            array = np.asarray(node)
        except ValueError:  # A ragged list is a PyTree of its parts.
            return [convert(item) for item in node]  # pyright: ignore
        if array.dtype.kind == "c":
            return array
        if array.dtype.kind != "f" and not integers:
            return node
        return _weak(array.astype(float))

    return jax.tree.map(
        convert, readable(tree), is_leaf=lambda n: _is_number_list(n) or _is_module(n)
    )


def _weak(array: np.ndarray) -> Array:
    # JAX makes weak arrays only of Python scalars, but filling one in keeps it weak.
    if array.ndim == 0:
        return jnp.asarray(float(array))
    return jnp.full(array.shape, 0.0).at[...].set(array)


def working_dtype(*trees: PyTree) -> Any:
    """The widest float among the arrays, at least float32, or JAX's default if there is none."""
    bits = [
        jnp.finfo(leaf.dtype).bits
        for leaf in jax.tree.leaves(trees)
        if eqx.is_inexact_array(leaf) and not getattr(leaf, "weak_type", False)
    ]
    return jax.dtypes.canonicalize_dtype(jnp.float32 if bits and max(bits) <= 32 else jnp.float64)


def split_variables(x: PyTree) -> tuple[PyTree, PyTree]:
    """The variables of `x`, and the rest. Inside a module only float arrays are variables."""
    chosen = jax.tree.map(
        lambda node: (
            jax.tree.map(eqx.is_inexact_array, node) if _is_module(node) else eqx.is_array(node)
        ),
        x,
        is_leaf=_is_module,
    )
    return eqx.partition(x, chosen)


class Shapes(eqx.Module):
    """The structure of a PyTree of arrays, by which it is flattened and rebuilt."""

    structure: Any = eqx.field(static=True)
    shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)

    @classmethod
    def of(cls, tree: PyTree) -> "Shapes":
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple(np.shape(leaf) for leaf in leaves))

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for shape in self.shapes)

    def unflatten(self, flat: Float[Array, "*batch size"]) -> PyTree:
        """The tree whose leaves are cut from the last axis."""
        leaves, start = [], 0
        for shape in self.shapes:
            end = start + math.prod(shape)
            leaves.append(flat[..., start:end].reshape(flat.shape[:-1] + shape))
            start = end
        return self.structure.unflatten(leaves)


def flatten(tree: PyTree, dtype: Any) -> Float[Array, " size"]:
    """All the entries of all the leaves."""
    leaves = [jnp.ravel(jnp.asarray(leaf)).astype(dtype) for leaf in jax.tree.leaves(tree)]
    return jnp.concatenate(leaves) if leaves else jnp.zeros(0, dtype)


class Held(eqx.Module):
    """A PyTree whose leaves other than arrays are held statically, to pass through `jax.jit`."""

    arrays: PyTree
    others: tuple[Any, ...] = eqx.field(static=True)
    structure: Any = eqx.field(static=True)

    def __init__(self, tree: PyTree) -> None:
        self.arrays, static = eqx.partition(tree, eqx.is_array)
        others, self.structure = jax.tree.flatten(static)
        self.others = tuple(others)

    @property
    def tree(self) -> PyTree:
        if not self.others:
            return self.arrays
        return eqx.combine(self.arrays, self.structure.unflatten(self.others))

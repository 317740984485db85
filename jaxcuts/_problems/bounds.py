"""Bounds on the variables, in the forms that people write them."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._core.flatten import as_arrays, is_traced


def _filled(entries: Any, absent: float) -> Any:
    """Nested sequences as lists, with `absent` in place of `None`."""
    if isinstance(entries, list | tuple | range):
        return [_filled(entry, absent) for entry in entries]
    return absent if entries is None else entries


def _listed(name: str, bound: PyTree, x0: PyTree, absent: float) -> PyTree:
    """`bound`, in which a sequence that stands for one array of `x0` has become an array."""
    if isinstance(bound, np.ndarray) and bound.dtype == object:
        bound = bound.tolist()
    labels = [getattr(each, "index", None) for each in (bound, x0)]
    if all(hasattr(index, "equals") for index in labels):
        first, second = (list(index) for index in labels)  # pyright: ignore[reportArgumentType]
        if first != second and set(first) == set(second):
            raise ValueError(
                f"`{name}` has the labels of `x0` in another order, and entries are matched by "
                f"position. Pass `{name}.reindex(x0.index)`."
            )
    if isinstance(bound, list | tuple | range) and eqx.is_array(as_arrays(x0, integers=True)):
        entries = _filled(bound, absent)
        traced = any(map(is_traced, jax.tree.leaves(entries)))
        return (jnp if traced else np).asarray(entries, float)
    parts, structure = jax.tree.flatten(bound, is_leaf=lambda node: node is not bound)
    if jax.tree_util.treedef_is_leaf(structure):
        return bound
    try:
        starts = structure.flatten_up_to(x0)
    except (TypeError, ValueError):
        return bound
    pairs = zip(parts, starts, strict=True)
    return structure.unflatten([_listed(name, part, start, absent) for part, start in pairs])


def read_bound(name: str, bound: PyTree, x0: PyTree, absent: float) -> PyTree:
    """`bound` as arrays. As in SciPy, an entry that is `None` is no bound."""
    bound = as_arrays(_listed(name, bound, x0, absent), integers=True)
    if text := [leaf for leaf in jax.tree.leaves(bound) if isinstance(leaf, str)]:
        raise TypeError(f"`{name}` must be numbers, but holds {text[0]!r}.")
    return bound


def broadcast_bound(name: str, bound: PyTree, variables: PyTree, absent: float) -> PyTree:
    """`bound` with one entry for each variable. It may be any prefix of their tree."""

    def onto(value: Any, shape: tuple[int, ...]) -> Any:
        library = jnp if is_traced(value) else np
        # A table of one column, or a sparse vector, has an axis too many.
        if np.ndim(value) > len(shape):
            value = library.squeeze(value)
        return library.broadcast_to(value, shape)

    def spread(value: Any, subtree: PyTree) -> PyTree:
        value = absent if value is None else value
        return jax.tree.map(lambda leaf: onto(value, np.shape(leaf)), subtree)

    try:
        return jax.tree.map(spread, bound, variables, is_leaf=lambda node: node is None)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"`{name}` does not broadcast against x: its shape is {jax.tree.map(np.shape, bound)} "
            f"and that of x is {jax.tree.map(np.shape, variables)}."
        ) from error


def check_bounds(lower: PyTree, upper: PyTree, variables: PyTree) -> None:
    """Raise if bounds that are known now are NaN, or crossed."""
    sides = []
    for name, bound, absent in (("lower", lower, -np.inf), ("upper", upper, np.inf)):
        if bound is None or any(map(is_traced, jax.tree.leaves(bound))):
            continue
        sides.append(jax.tree.leaves(broadcast_bound(name, bound, variables, absent)))
        if any(np.any(np.isnan(side)) for side in sides[-1]):
            raise ValueError(f"`{name}` holds NaN. For no bound, write `None` or {absent}.")
    for low, high in zip(*sides, strict=True) if len(sides) == 2 else ():
        crossed = low > high
        if np.any(crossed):
            raise ValueError(
                f"The bounds are crossed, so the problem is infeasible: `lower` is "
                f"{low[crossed][0]:g} where `upper` is {high[crossed][0]:g}."
            )

"""The operations that only move entries about, in NumPy.

On an array of labels, such an operation tells where each entry of its result comes from.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import lax

Move = Callable[..., np.ndarray | list[np.ndarray]]

#: These return their operands.
COPIES = frozenset(
    """copy copy_p device_put jaxcuts_cast layout_constraint mesh_cast name optimization_barrier
    pvary reshard sharding_constraint stop_gradient""".split()
)


def _broadcast(params: dict, array: np.ndarray) -> np.ndarray:
    shape, axes = params["shape"], params["broadcast_dimensions"]
    lengths = dict(zip(axes, array.shape, strict=True))
    array = array.transpose(np.argsort(np.asarray(axes, int)))
    return np.broadcast_to(array.reshape([lengths.get(k, 1) for k in range(len(shape))]), shape)


def _reshape(params: dict, array: np.ndarray) -> np.ndarray:
    order = params["dimensions"]
    return (array if order is None else array.transpose(order)).reshape(params["new_sizes"])


def _slice(params: dict, array: np.ndarray) -> np.ndarray:
    strides = params["strides"] or [1] * array.ndim
    return array[tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]


def _pad(params: dict, array: np.ndarray, filling: np.ndarray) -> np.ndarray:
    for axis, (low, high, between) in enumerate(params["padding_config"]):
        old = np.moveaxis(array, axis, 0)
        length = low + high + len(old) + between * max(len(old) - 1, 0)
        new = np.full((length, *old.shape[1:]), filling, array.dtype)
        places = low + (between + 1) * np.arange(len(old))
        kept = (places >= 0) & (places < length)
        new[places[kept]] = old[kept]
        array = np.moveaxis(new, 0, axis)
    return array


def _window(shape: Sequence[int], sizes: Sequence[int], starts: Sequence[Any]) -> tuple[slice, ...]:
    firsts = [int(np.clip(int(s), 0, n - k)) for s, n, k in zip(starts, shape, sizes, strict=True)]
    return tuple(slice(first, first + size) for first, size in zip(firsts, sizes, strict=True))


def _update(_: dict, array: np.ndarray, part: np.ndarray, *starts: np.ndarray) -> np.ndarray:
    array = array.copy()
    array[_window(array.shape, part.shape, starts)] = part
    return array


def gather(params: dict, array: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """As `lax.gather`."""
    numbers, sizes, batch = params["dimension_numbers"], params["slice_sizes"], indices.shape[:-1]
    dropped = (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
    axes = [axis for axis in range(array.ndim) if axis not in dropped]
    shape = (*batch, *(sizes[axis] for axis in axes))
    grid = np.indices(shape, sparse=True)
    starts = indices.astype(np.int64).reshape(*batch, *[1] * len(axes), indices.shape[-1])
    places: list[Any] = [0] * array.ndim
    within = np.ones(shape, bool)
    for k, axis in enumerate(numbers.start_index_map):
        places[axis] = np.clip(starts[..., k], 0, array.shape[axis] - sizes[axis])
        within &= places[axis] == starts[..., k]
    for axis, k in zip(
        numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True
    ):
        places[axis] = grid[k]
    for k, axis in enumerate(axes):
        places[axis] = places[axis] + grid[len(batch) + k]
    found = np.broadcast_to(array[tuple(places)], shape)
    if params["mode"] == lax.GatherScatterMode.FILL_OR_DROP:
        found = np.where(within, found, np.asarray(params["fill_value"]).astype(array.dtype))
    return np.moveaxis(found, range(len(batch), len(shape)), numbers.offset_dims)


def _select(_: dict, which: np.ndarray, *cases: np.ndarray) -> np.ndarray:
    return np.choose(which.astype(np.intp), cases, mode="clip")


MOVES: dict[str, Move] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda params, *arrays: np.concatenate(arrays, params["dimension"]),
    "dynamic_slice": lambda params, a, *at: a[_window(a.shape, params["slice_sizes"], at)],
    "dynamic_update_slice": _update,
    "gather": gather,
    "pad": _pad,
    "reshape": _reshape,
    "rev": lambda params, array: np.flip(array, params["dimensions"]),
    "select_n": _select,
    "slice": _slice,
    "split": lambda params, a: np.split(a, np.cumsum(params["sizes"])[:-1], params["axis"]),
    "squeeze": lambda params, array: np.squeeze(array, params["dimensions"]),
    "stack": lambda params, *arrays: np.stack(arrays, params["axis"]),
    "tile": lambda params, array: np.tile(array, params["reps"]),
    "transpose": lambda params, array: array.transpose(params["permutation"]),
    "unstack": lambda params, array: list(np.moveaxis(array, params["axis"], 0)),
}


def steering(equation: Any) -> range:
    """The places of the operands that say where the entries go."""
    count = len(equation.invars)
    places = {"dynamic_slice": (1, count), "dynamic_update_slice": (2, count)}
    places |= {"gather": (1, 2), "select_n": (0, 1)}
    return range(*places.get(equation.primitive.name, (0, 0)))


def moved(equation: Any, arrays: Sequence[np.ndarray], **changed: Any) -> list[np.ndarray]:
    """The results of one of the `MOVES`, with some of its parameters `changed`."""
    results = MOVES[equation.primitive.name](equation.params | changed, *arrays)
    results = results if isinstance(results, list) else [results]
    together = zip(results, equation.outvars, strict=True)
    return [np.broadcast_to(result, variable.aval.shape) for result, variable in together]

"""Which variables each entry of a result may read, given those that the operands read.

A rule may claim too much, and never too little. Without one, every entry reads everything.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import lax
from scipy import sparse

from .constants import MOST_ENTRIES, exactly, support
from .moves import MOVES, gather, moved, steering

Shape = tuple[int, ...]


class NoPattern(Exception):
    """Too many entries read too many variables. The message says which operation did that."""


class Reads(NamedTuple):
    """A boolean matrix, with a row for each entry of an array and a column for each variable."""

    matrix: Any

    def through(self, targets: np.ndarray, sources: np.ndarray, size: int) -> "Reads":
        """An array of this size, in which each target reads its source, unless one is negative."""
        targets, sources = (each.ravel() for each in np.broadcast_arrays(targets, sources))
        kept = (targets >= 0) & (sources >= 0)
        targets, sources = targets[kept], sources[kept]
        if np.diff(self.matrix.indptr)[sources].sum() > MOST_ENTRIES:
            raise NoPattern
        links = np.ones(len(targets), bool), (targets, sources)
        return Reads(sparse.csr_array(links, (size, self.matrix.shape[0])) @ self.matrix)

    def taken(self, sources: np.ndarray) -> "Reads":
        """The array whose entries are these of this one."""
        sources = sources.ravel()
        if len(sources) == self.matrix.shape[0] and np.array_equal(
            sources, np.arange(len(sources))
        ):
            return self
        return self.through(np.arange(len(sources)), sources, len(sources))

    def merged(self, shape: Shape, axes: Sequence[int]) -> tuple["Reads", np.ndarray]:
        """The union along some axes, and for each entry of this array its place in that."""
        kept = tuple(1 if axis in axes else length for axis, length in enumerate(shape))
        places = np.broadcast_to(_labels(kept), shape)
        return self.through(places, _labels(shape), math.prod(kept)) if axes else self, places


def _labels(shape: Shape) -> np.ndarray:
    if math.prod(shape) > MOST_ENTRIES:
        raise NoPattern
    return np.arange(math.prod(shape)).reshape(shape)


def _union(parts: Sequence[Reads]) -> Reads:
    return Reads(functools.reduce(operator.add, [part.matrix for part in parts]))


def _shapes(atoms: Sequence[Any]) -> list[Shape]:
    return [getattr(atom.aval, "shape", ()) for atom in atoms]


def _moving(operands: Sequence[Any]) -> list[int]:
    return [place for place, operand in enumerate(operands) if isinstance(operand, Reads)]


def _everything(equation: Any, operands: list[Any]) -> list[Reads]:
    sizes = {k: operands[k].matrix.shape[0] for k in _moving(operands)}
    whole = _union([operands[k].merged((size,), [0])[0] for k, size in sizes.items()])
    return [whole.taken(0 * _labels(shape)) for shape in _shapes(equation.outvars)]


def _entrywise(equation: Any, operands: list[Any]) -> list[Reads]:
    (shape,), shapes, parts = _shapes(equation.outvars), _shapes(equation.invars), []
    for k in (moving := _moving(operands)):
        sources = np.broadcast_to(_labels(shapes[k]), shape)
        if equation.primitive.name == "mul" and len(moving) == 1 and operands[1 - k] is not None:
            sources = np.where(support(operands[1 - k], shape), sources, -1)
        parts.append(operands[k].taken(sources))
    return [_union(parts)]


def _update_anywhere(equation: Any, operands: list[Any], starts: dict[int, Any]) -> list[Reads]:
    """Along an axis whose start is not known, each entry may be replaced by any of the update."""
    (shape, part, *_), parts = _shapes(equation.invars), operands[:1]
    if isinstance(operands[1], Reads):
        loose = [
            k - 2 for k, start in starts.items() if start is None and part[k - 2] < shape[k - 2]
        ]
        union, _ = operands[1].merged(part, loose)
        wide, narrow = (
            tuple(1 if k in loose else n for k, n in enumerate(s)) for s in (shape, part)
        )
        firsts = [0 if start is None else start for start in starts.values()]
        places = MOVES[equation.primitive.name]({}, np.full(wide, -1), _labels(narrow), *firsts)
        parts.append(union.taken(np.broadcast_to(places, shape)))
    return [_union([each for each in parts if isinstance(each, Reads)])]


def _move(equation: Any, operands: list[Any]) -> list[Reads] | None:
    name, shapes, places = equation.primitive.name, _shapes(equation.invars), steering(equation)
    arrays = {k: exactly(operands[k]) for k in places}
    unknown, axes = [k for k in places if arrays[k] is None], []
    if unknown and name == "select_n":
        return _entrywise(equation, operands)
    if unknown and name == "dynamic_update_slice":
        return _update_anywhere(equation, operands, arrays)
    if unknown:
        # Any index will do once the entries that it could choose among read the same.
        axes = [k - 1 for k in unknown if name != "gather"]
        axes = axes or equation.params["dimension_numbers"].start_index_map
        arrays |= {k: np.zeros(shapes[k], int) for k in unknown}
    parts, count = [], 0
    for k in (k for k in range(len(operands)) if k not in places):
        arrays[k] = np.broadcast_to(-1, shapes[k])
        if isinstance(operands[k], Reads):
            part, labels = operands[k].merged(shapes[k], axes)
            arrays[k], count = labels + count, count + part.matrix.shape[0]
            parts.append(part.matrix)
    if not parts:
        return None
    stacked = Reads(sparse.vstack(parts, format="csr") if len(parts) > 1 else parts[0])
    ordered: list[Any] = [arrays[k] for k in range(len(operands))]
    return [stacked.taken(sources) for sources in moved(equation, ordered, fill_value=-1)]


def _scatter(equation: Any, operands: list[Any]) -> list[Reads] | None:
    (shape, index_shape, update_shape), params = _shapes(equation.invars), equation.params
    if isinstance(operands[1], Reads):
        return None
    parts = [operands[0]] if isinstance(operands[0], Reads) else []
    if isinstance(updates := operands[2], Reads):
        own, indices = params["dimension_numbers"], exactly(operands[1])
        # The gather that is its transpose tells where each update lands.
        numbers = lax.GatherDimensionNumbers(
            own.update_window_dims,
            own.inserted_window_dims,
            own.scatter_dims_to_operand_dims,
            own.operand_batching_dims,
            own.scatter_indices_batching_dims,
        )
        windows = (update_shape[axis] for axis in own.update_window_dims)
        single = (*own.inserted_window_dims, *own.operand_batching_dims)
        sizes = [1 if axis in single else next(windows) for axis in range(len(shape))]
        loose = own.scatter_dims_to_operand_dims if indices is None else ()
        kept = tuple(1 if axis in loose else length for axis, length in enumerate(shape))
        places = np.broadcast_to(_labels(kept), shape)
        back = {"dimension_numbers": numbers, "slice_sizes": sizes, "fill_value": -1}
        indices = np.zeros(index_shape, int) if indices is None else indices
        targets = gather(params | back, places, indices)
        parts.append(updates.through(targets, _labels(update_shape), math.prod(kept)).taken(places))
    return [_union(parts)]


def _reduction(equation: Any, operands: list[Any]) -> list[Reads]:
    return [operands[0].merged(equation.invars[0].aval.shape, equation.params["axes"])[0]]


def _cumulative(equation: Any, operands: list[Any]) -> list[Reads]:
    union, places = operands[0].merged(equation.invars[0].aval.shape, [equation.params["axis"]])
    return [union.taken(places)]


def _grouped(array: np.ndarray, shared: Sequence[int], summed: Sequence[int]) -> np.ndarray:
    """The array with three axes: shared, summed and free."""
    free = [axis for axis in range(array.ndim) if axis not in (*shared, *summed)]
    lengths = [math.prod(array.shape[axis] for axis in axes) for axes in (shared, summed, free)]
    return array.transpose(*shared, *summed, *free).reshape(lengths)


def _product(equation: Any, operands: list[Any]) -> list[Reads] | None:
    if len(moving := _moving(operands)) > 1:
        return None
    (side,), shapes = moving, _shapes(equation.invars)
    (summed, shared), other = equation.params["dimension_numbers"], 1 - side
    own, size = operands[side], math.prod(equation.outvars[0].aval.shape)
    sources = _grouped(_labels(shapes[side]), shared[side], summed[side])
    batch, _, free = sources.shape
    count = size // (batch * free)
    targets = _labels((batch, count, free)) if side else _labels((batch, free, count)).mT
    if operands[other] is None:
        places = _labels((batch, 1, free))
        return [own.through(places, sources, batch * free).through(targets, places, size)]
    filled = _grouped(support(operands[other], shapes[other]), shared[other], summed[other])
    if np.count_nonzero(filled) * free > MOST_ENTRIES:
        raise NoPattern
    batches, terms, results = np.nonzero(filled)
    return [own.through(targets[batches, results], sources[batches, terms], size)]


def _sparse_product(equation: Any, operands: list[Any]) -> list[Reads] | None:
    """A BCOO matrix with known indices, times an array."""
    (summed, shared), shape = (
        equation.params["dimension_numbers"],
        equation.params["lhs_spinfo"].shape,
    )
    indices, shapes = exactly(operands[1]), _shapes(equation.invars)
    if _moving(operands) != [2] or indices is None or shared[0] or len(summed[0]) != 1:
        return None
    if len(shape) != 2 or indices.shape != (*shapes[0], 2) or indices.ndim != 2:
        return None
    indices = indices[np.all(indices < np.array([shape]), axis=1)].astype(np.int64)
    if np.any(indices < 0):
        return None
    (axis,), (sources,) = summed[0], _grouped(_labels(shapes[2]), (), summed[1])
    targets = _labels((shape[1 - axis], sources.shape[1]))
    return [
        operands[2].through(targets[indices[:, 1 - axis]], sources[indices[:, axis]], targets.size)
    ]


def _windowed(
    reads: Reads, labels: np.ndarray, axis: int, count: int, window: Sequence[int]
) -> tuple[Reads, np.ndarray]:
    """The union over `count` windows along an axis, and its labels."""
    taps, stride, low, dilation, spacing = window
    places = stride * np.arange(count)[None, :] + spacing * np.arange(taps)[:, None] - low
    labels = np.moveaxis(labels, axis, 0)
    there = (places >= 0) & (places % dilation == 0) & (places // dilation < len(labels))
    results, targets = np.nonzero(there)[1], _labels((count, *labels.shape[1:]))
    if len(results) * labels[0].size > MOST_ENTRIES:
        raise NoPattern
    reads = reads.through(targets[results], labels[places[there] // dilation], targets.size)
    return reads, np.moveaxis(targets, 0, axis)


def _convolution(equation: Any, operands: list[Any]) -> list[Reads] | None:
    params, shapes, (shape,) = equation.params, _shapes(equation.invars), _shapes(equation.outvars)
    if _moving(operands) != [0] or params["batch_group_count"] != 1:
        return None
    image, kernel, result = params["dimension_numbers"]
    # The axes are now the batch, the groups of features, and space.
    labels, groups = _labels(shapes[0]).transpose(image), params["feature_group_count"]
    labels = labels.reshape(len(labels), groups, -1, *labels.shape[2:])
    places = _labels((len(labels), groups, *labels.shape[3:]))
    reads = operands[0].through(places[:, :, None], labels, places.size)
    for k in range(len(shape) - 2):
        window = shapes[1][kernel[k + 2]], params["window_strides"][k], params["padding"][k][0]
        window += params["lhs_dilation"][k], params["rhs_dilation"][k]
        reads, places = _windowed(reads, places, k + 2, shape[result[k + 2]], window)
    places = np.repeat(places, shape[result[1]] // groups, axis=1)
    return [reads.taken(places.transpose(np.argsort(result)))]


def _window_sum(equation: Any, operands: list[Any]) -> list[Reads]:
    params, reads, labels = equation.params, operands[0], _labels(equation.invars[0].aval.shape)
    for k, count in enumerate(equation.outvars[0].aval.shape):
        window = (
            params["window_dimensions"][k],
            params["window_strides"][k],
            params["padding"][k][0],
        )
        window += params["base_dilation"][k], params["window_dilation"][k]
        reads, labels = _windowed(reads, labels, k, count, window)
    return [reads.taken(labels)]


_ENTRYWISE = "add add_any complex conj convert_element_type div imag mul neg real sub".split()
_RULES: dict[str, Callable[[Any, list[Any]], list[Reads] | None]] = {
    **dict.fromkeys(_ENTRYWISE, _entrywise),
    **dict.fromkeys(MOVES, _move),
    **dict.fromkeys(("scatter", "scatter-add", "scatter-sub"), _scatter),
    "bcoo_dot_general": _sparse_product,
    "conv_general_dilated": _convolution,
    "cumsum": _cumulative,
    "dot_general": _product,
    "reduce_sum": _reduction,
    "reduce_window_sum": _window_sum,
}


def propagated(equation: Any, operands: list[Any]) -> list[Reads]:
    """What each result reads. An operand is `Reads`, a `Constant`, or `None` for other data."""
    rule = _RULES.get(equation.primitive.name, _everything)
    if any(0 in shape for shape in _shapes([*equation.invars, *equation.outvars])):
        rule = rule if rule is _move and not steering(equation) else _everything
    return rule(equation, operands) or _everything(equation, operands)

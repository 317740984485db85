"""A matrix times a vector that was written as a sum, such as `sum(A * x, -1)`.

XLA would take such a sum one entry at a time.
"""

import functools
from typing import Any

from jax import lax
from jaxtyping import Array

from .._trace.structure import long_axes, uneven_axes
from .small import MOST_ENTRIES, Form, small_product
from .steps import Slot

#: A smaller sum is left to fuse with its neighbours, which a product cannot.
LEAST_ENTRIES = 1000


def _uneven(value: Any) -> frozenset[int]:
    """The axes along which the entries may differ."""
    if not isinstance(value, Slot):
        return long_axes(value, [None])
    if value.recipe is None:
        return long_axes(value.aval, [None])
    operands = [_uneven(operand) for operand in value.recipe.operands]
    return long_axes(value.aval, list(uneven_axes(value.recipe.equation, operands)))


def _suits(aval: Any, axes: tuple[int, ...]) -> bool:
    """Whether the sum is over the last axes, or several first ones. XLA sums rows well enough."""
    every, count = tuple(range(aval.ndim)), len(axes)
    ends = axes == every[-count:] or (count > 1 and axes == every[:count])
    floats = aval.dtype.name in ("float32", "float64")
    return floats and ends and count < aval.ndim and LEAST_ENTRIES <= aval.size <= MOST_ENTRIES


def _product(axes: tuple[int, ...], matrix: Array, stretched: Array) -> Array:
    limits = [length if axis in axes else 1 for axis, length in enumerate(matrix.shape)]
    vector = lax.slice(stretched, [0] * matrix.ndim, limits).reshape([limits[k] for k in axes])
    kept = [length for axis, length in enumerate(matrix.shape) if axis not in axes]
    return small_product((axes, range(len(axes))), matrix, vector).reshape(kept)


def as_product(equation: Any, operands: list[Any]) -> tuple[Form, list[Slot]] | None:
    """For such a sum: a faster function, and the slots that it takes."""
    if equation.primitive.name != "reduce_sum" or not isinstance(terms := operands[0], Slot):
        return None
    axes, aval, maker = tuple(sorted(equation.params["axes"])), terms.aval, terms.maker
    if maker is None or maker.equation.primitive.name != "mul" or not _suits(aval, axes):
        return None
    for matrix, vector in (maker.operands, maker.operands[::-1]):
        if isinstance(matrix, Slot) and isinstance(vector, Slot):
            whole = (matrix.aval.shape, matrix.aval.dtype) == (aval.shape, aval.dtype)
            if whole and _uneven(vector) == set(axes):
                return functools.partial(_product, axes), [matrix, vector]
    return None

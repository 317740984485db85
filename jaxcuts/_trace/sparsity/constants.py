"""What is known at trace time of the arrays that do not move with x: indices, masks and zeros."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from .moves import MOVES, moved, steering

#: No larger array is worked out.
MOST_ENTRIES = 30_000_000


class Constant(NamedTuple):
    """Its entries if they are `exact`, and otherwise true wherever it may be nonzero."""

    entries: np.ndarray
    exact: bool = True


def as_constant(value: Any) -> Constant | None:
    """What is known of an operand. `None` stands for nothing."""
    if value is None or isinstance(value, Constant):
        return value
    if isinstance(value, jax.core.Tracer) or np.size(value) > MOST_ENTRIES:  # pyright: ignore
        return None
    try:
        entries = np.asarray(value)
    except (TypeError, RuntimeError):  # A random key, or an array on another host.
        return None
    return Constant(entries) if entries.dtype.kind in "biuf" else None


def exactly(constant: Any) -> np.ndarray | None:
    """The entries, if they are known."""
    return constant.entries if isinstance(constant, Constant) and constant.exact else None


def support(constant: Constant | None, shape: Sequence[int]) -> np.ndarray:
    """True wherever the array, broadcast to this shape, may be nonzero."""
    return np.broadcast_to(True if constant is None else constant.entries != 0, shape)


def _quotient(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return (top - np.fmod(top, bottom)) // bottom


#: Only integers are computed. NumPy and the compiler may round a float in different ways.
_INTEGER: dict[str, Callable[..., np.ndarray]] = {
    "abs": np.abs,
    "add": np.add,
    "and": np.bitwise_and,
    "clamp": lambda low, array, high: np.minimum(np.maximum(array, low), high),
    "div": _quotient,
    "eq": np.equal,
    "ge": np.greater_equal,
    "gt": np.greater,
    "le": np.less_equal,
    "lt": np.less,
    "max": np.maximum,
    "min": np.minimum,
    "mul": np.multiply,
    "ne": np.not_equal,
    "neg": np.negative,
    "not": np.invert,
    "or": np.bitwise_or,
    "rem": np.fmod,
    "sign": np.sign,
    "sub": np.subtract,
}
_ALONG_AXES = {"reduce_and": np.all, "reduce_or": np.any}


def _computed(equation: Any, arrays: list[np.ndarray]) -> list[np.ndarray] | None:
    name, params = equation.primitive.name, equation.params
    if name in MOVES:
        return moved(equation, arrays)
    if name == "iota":
        shape, axis = params["shape"], params["dimension"]
        return [np.indices(shape, sparse=True)[axis]]
    if any(array.dtype.kind == "f" for array in arrays):
        return None
    if name == "convert_element_type":
        return arrays
    if name in _ALONG_AXES and arrays[0].dtype == bool:
        return [_ALONG_AXES[name](arrays[0], tuple(params["axes"]))]
    if name not in _INTEGER or (name in ("div", "rem") and not np.all(arrays[1])):
        return None
    return [_INTEGER[name](*arrays)]


def _supports(equation: Any, operands: list[Constant | None]) -> list[np.ndarray] | None:
    name, shape = equation.primitive.name, equation.outvars[0].aval.shape
    places = steering(equation)
    if name in MOVES and all(exactly(operands[k]) is not None for k in places):
        arrays: list[Any] = [
            exactly(operand) if k in places else support(operand, atom.aval.shape)
            for k, (operand, atom) in enumerate(zip(operands, equation.invars, strict=True))
        ]
        return moved(equation, arrays, fill_value=True)
    if name in ("add", "add_any", "sub", "select_n"):
        terms = [support(operand, shape) for operand in operands[len(places) :]]
        return [functools.reduce(np.logical_or, terms)]
    if name == "mul":
        return [support(operands[0], shape) & support(operands[1], shape)]
    if (
        name in ("convert_element_type", "div", "neg")
        and equation.outvars[0].aval.dtype.kind == "f"
    ):
        return [support(operands[0], shape)]
    return None


def folded(equation: Any, operands: list[Constant | None]) -> list[Constant | None]:
    """What is known of the results of an equation that does not read x."""
    types = [variable.aval for variable in equation.outvars]
    unknown: list[Constant | None] = [None] * len(types)
    for each in types:
        plain = isinstance(getattr(each, "dtype", None), np.dtype) and each.dtype.kind in "biuf"
        if not plain or not 0 < math.prod(each.shape) <= MOST_ENTRIES:
            return unknown
    if not types or (operands and all(operand is None for operand in operands)):
        return unknown
    arrays: list[Any] = [exactly(operand) for operand in operands]
    if all(array is not None for array in arrays):
        pairs = zip(arrays, equation.invars, strict=True)
        arrays = [array.astype(atom.aval.dtype, copy=False) for array, atom in pairs]
        if (results := _computed(equation, arrays)) is not None:
            return [
                Constant(np.broadcast_to(np.asarray(result, each.dtype), each.shape))
                for result, each in zip(results, types, strict=True)
            ]
    if (results := _supports(equation, operands)) is None:
        return unknown
    return [None if result.all() else Constant(result, exact=False) for result in results]

"""Taking one instance's data from a batch, which for a quick solve is much of the work."""

import math
from typing import Any

from jax import lax
from jaxtyping import Array

from .._numerics.control import entry
from .steps import Slot, Step


def is_data(slot: Slot) -> bool:
    """Whether the slot is an input, or one instance of it."""
    if slot.maker is None:
        return slot.depth == 0
    picks = slot.maker.equation.primitive.name in ("dynamic_slice", "squeeze")
    return picks and isinstance(whole := slot.maker.operands[0], Slot) and is_data(whole)


def picked_again(value: Any) -> Any:
    """An instance's data as a recipe, so that only a branch that is taken makes a copy."""
    if not (isinstance(value, Slot) and value.maker and is_data(value)):
        return value
    again, (whole, *places) = Slot(value.depth, value.aval), value.maker.operands
    again.recipe = Step(value.maker.equation, [picked_again(whole), *places], [again])
    return again


def _operands(value: Any, name: str) -> list[Any]:
    maker = value.maker if isinstance(value, Slot) else None
    return maker.operands if maker and maker.equation.primitive.name == name else [None]


def batch_and_place(value: Any) -> list[Slot] | None:
    """If the value is all of `batch[place]`, those two."""
    (row,) = _operands(value, "squeeze")
    found = _operands(row, "dynamic_slice")[:2]
    if not all(isinstance(each, Slot) for each in found):
        return None
    shape = found[0].aval.shape[1:]
    return found if (row.aval.shape, value.aval.shape) == ((1, *shape), shape) else None


def flat_copy(batch: Array, place: Array) -> Array:
    """`batch[place]`, copied as one long row. XLA copies short rows one entry at a time."""
    row = entry(batch.reshape(len(batch), math.prod(batch.shape[1:])), place)
    return lax.optimization_barrier(row).reshape(batch.shape[1:])

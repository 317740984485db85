"""Sums over a tall, narrow matrix, worked on its transpose.

A CPU's vector registers take a row at a time, and a row of a few entries, such as one of many
points, leaves them nearly empty. So the entrywise steps that lead to such a matrix are repeated on
transposes. The data are then transposed once, outside the solver's loop.
"""

import functools
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._trace.interpret import bind
from .picks import is_data
from .small import SHORT, Form, is_small_matrix, reduce_along, written_out
from .steps import Slot

ENTRYWISE = frozenset(
    """abs add add_any and convert_element_type div eq exp expm1 ge gt integer_pow is_finite le log
    log1p logistic lt max min mul ne neg not or pow rsqrt select_n sign sqrt square sub
    tanh""".split()
)
#: A longer chain of steps is left as it is.
MOST_STEPS = 64


def _follows(slot: Slot, depth: int) -> bool:
    """Whether the slot's transpose is best made by repeating its step on transposes."""
    if slot.maker is None or slot.aval.ndim != 2:
        return False
    name = slot.maker.equation.primitive.name
    fresh = slot.recipe is not None or (slot.depth == depth and 1 not in slot.aval.shape)
    return fresh and (name in ENTRYWISE or name == "broadcast_in_dim")


def _sources(matrix: Slot) -> list[Slot] | None:
    """The slots at which the steps to `matrix` begin, or `None` if it is not worth transposing."""
    found, waiting = {}, [matrix]
    while waiting and len(found) <= MOST_STEPS:
        if isinstance(slot := waiting.pop(), Slot) and slot not in found:
            found[slot] = _follows(slot, matrix.depth)
            waiting += slot.maker.operands if slot.maker and found[slot] else []
    sources = [slot for slot, follows in found.items() if not follows]
    # A whole matrix that changes with each pass would cost more to transpose than it saves.
    # The transpose of an instance's data has many readers.
    alike = [s for s in sources if (s.depth, s.aval.shape) == (matrix.depth, matrix.aval.shape)]
    changing = not all(map(is_data, alike))
    return None if waiting or changing else sources


def _turned(constant: Any) -> Any:
    return jnp.transpose(constant) if jnp.ndim(constant) else constant


def _transposed(matrix: Slot, sources: dict[Slot, Array]) -> Array:
    @functools.cache
    def of(slot: Slot) -> Array:
        if slot in sources:
            turned = sources[slot].T
            return written_out(turned) if turned.ndim == 2 and 1 not in turned.shape else turned
        assert slot.maker is not None
        equation = slot.maker.equation
        operands = [of(a) if isinstance(a, Slot) else _turned(a) for a in slot.maker.operands]
        if equation.primitive.name != "broadcast_in_dim":
            return bind(equation, operands)[0]
        axes = [1 - axis for axis in equation.params["broadcast_dimensions"]]
        return lax.broadcast_in_dim(operands[0], slot.aval.shape[::-1], axes[::-1])

    return of(matrix)


def on_its_side(equation: Any, operands: list[Any]) -> tuple[Form, list[Slot]] | None:
    """For a sum or transpose of a tall matrix: a faster function, and the slots that it takes."""
    name, params = equation.primitive.name, equation.params
    task = name, tuple(params.get("axes", params.get("permutation", ())))
    if task not in (("reduce_sum", (0,)), ("reduce_sum", (1,)), ("transpose", (1, 0))):
        return None
    (matrix,) = operands
    if not isinstance(matrix, Slot) or matrix.recipe or not is_small_matrix(matrix.aval):
        return None
    rows, columns = matrix.aval.shape
    if not 1 < columns <= SHORT < rows or not (sources := _sources(matrix)):
        return None

    def form(*arrays: Array) -> Array:
        wide = _transposed(matrix, dict(zip(sources, arrays, strict=True)))
        if name == "transpose":
            return wide
        if params["axes"][0] == 1:
            return reduce_along(name, wide, 0)
        return written_out(wide) @ written_out(jnp.ones(rows, wide.dtype))

    return form, sources

"""Refusing a constant index that is out of range.

JAX clamps such an index, but its reverse mode may drop it. The slopes are then not those of the
values, and a certificate made from both is false.
"""

import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend import core

from .interpret import carried, operations, programs
from .lift.origin import Origin, is_from_jax
from .sharded import varying_as_read
from .sparsity.constants import Constant, as_constant, exactly, folded
from .sparsity.moves import COPIES

#: For each array, its entries if it is a constant of whole numbers or truths.
Known = list[np.ndarray | None]

_INDEXING = ("dynamic_slice", "dynamic_update_slice", "gather", "scatter")
_CALLS = {"checkpoint", "closed_call", "custom_jvp_call", "custom_vjp_call", "jit", "remat2"}
#: So many steps of a loop are followed, which a nested loop shares with those around it.
_MOST_STEPS = 2_000
#: JAX pads its sparse matrices with such indices.
_SPARSE = os.path.join("jax", "experimental", "sparse", "")


def _is_whole(atom: Any) -> bool:
    return getattr(getattr(atom.aval, "dtype", None), "kind", "f") in "biu"


def _windows(equation: Any, operands: Known) -> Iterator[tuple[Any, int, int]]:
    """The starts, the axis and the length of each window that is taken to be within the array."""
    name, params = equation.primitive.name, equation.params
    shapes = [atom.aval.shape for atom in equation.invars]
    if name.startswith("dynamic_"):
        sizes = params["slice_sizes"] if name == "dynamic_slice" else shapes[1]
        starts = operands[len(operands) - len(sizes) :]
        yield from zip(starts, range(len(sizes)), sizes, strict=True)
    elif params["mode"] == lax.GatherScatterMode.PROMISE_IN_BOUNDS and operands[1] is not None:
        numbers = params["dimension_numbers"]
        if name == "gather":
            axes, sizes = numbers.start_index_map, dict(enumerate(params["slice_sizes"]))
        else:
            axes = numbers.scatter_dims_to_operand_dims
            single = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
            others = [axis for axis in range(len(shapes[0])) if axis not in single]
            sizes = {
                a: shapes[2][k] for a, k in zip(others, numbers.update_window_dims, strict=True)
            }
        yield from ((operands[1][..., k], axis, sizes.get(axis, 1)) for k, axis in enumerate(axes))


def _check(equation: Any, operands: Known, caller: Any) -> None:
    for starts, axis, size in _windows(equation, operands):
        length = equation.invars[0].aval.shape[axis]
        if starts is None or not starts.size:
            continue
        first, last = int(starts.min()), int(starts.max()) + size - 1
        if first >= 0 and last < length:
            continue
        frames = getattr(equation.source_info.traceback, "frames", ())
        if not any(_SPARSE in frame.file_name for frame in frames):
            origin = Origin(caller)
            raise IndexError(
                f"An index is out of range at {origin.source}, in `{origin.code}`. It reaches "
                f"{'before the start' if first < 0 else f'entry {last}'} of an axis of length "
                f'{length}. If that is meant, name a mode, as in `x.at[index].get(mode="clip")`.'
            )


def _scan(equation: Any, operands: Known, caller: Any, steps: int) -> None:
    params, places = equation.params, carried(equation)
    consts, carry = operands[: places.start], operands[places.start : places.stop]
    rows, count = operands[places.stop :], min(params["length"], steps)
    for step in range(count):
        place = -1 - step if params["reverse"] else step
        inputs = [*consts, *carry, *(None if row is None else row[place] for row in rows)]
        outputs = _follow(params["jaxpr"], inputs, caller, steps // count)
        if all(each is None for each in (*carry, *rows)):
            break
        carry = outputs[: len(carry)]


def _inside(equation: Any, operands: Known, caller: Any, steps: int) -> Known | None:
    """Check the programs that an equation runs, and give the results of a plain call."""
    name, params, bodies = equation.primitive.name, equation.params, programs(equation)
    if name in _CALLS:
        # JAX traces each of its own functions once, so the lines inside are its first caller's.
        caller = (caller or equation) if is_from_jax(bodies[0]) else None
        return _follow(bodies[0], operands, caller, steps)
    if name == "cond" and operands[0] is not None:
        branch = params["branches"][np.clip(operands[0], 0, len(bodies) - 1)]
        return _follow(branch, operands[1:], caller, steps)
    if not any(op.startswith(_INDEXING) for body in bodies for op in operations(body)):
        return None
    if name == "scan":
        return _scan(equation, operands, caller, steps)
    given = [(body, operands[1:] if name == "cond" else []) for body in bodies]
    if name == "while":
        first, second = params["cond_nconsts"], params["body_nconsts"]
        given = [(params["cond_jaxpr"], operands[:first])]
        given += [(params["body_jaxpr"], operands[first : first + second])]
    for body, inputs in given:
        _follow(body, inputs, caller, steps)
    return None


def _follow(program: Any, inputs: Sequence[Any], caller: Any, steps: int) -> Known:
    """Check a program of which the leading inputs are given, and say what is known of the rest."""
    jaxpr = getattr(program, "jaxpr", program)
    consts = zip(jaxpr.constvars, getattr(program, "consts", ()), strict=False)
    values = {var: exactly(as_constant(value)) for var, value in consts if _is_whole(var)}
    values.update(zip(jaxpr.invars, inputs, strict=False))

    def read(atom: Any) -> np.ndarray | None:
        if not _is_whole(atom):
            return None
        return np.asarray(atom.val) if isinstance(atom, core.Literal) else values.get(atom)

    for equation in jaxpr.eqns:
        name, operands, results = equation.primitive.name, list(map(read, equation.invars)), None
        if name.startswith(_INDEXING):
            _check(equation, operands, caller or equation)
        if name in COPIES:
            results = operands
        elif name in _CALLS or programs(equation):
            results = _inside(equation, operands, caller, steps)
        elif all(map(_is_whole, equation.outvars)) and all(o is not None for o in operands):
            constants = [Constant(np.asarray(operand)) for operand in operands]
            results = list(map(exactly, folded(equation, list(constants))))
        values.update(zip(equation.outvars, results or (), strict=False))
    return list(map(read, jaxpr.outvars))


def check_indices(function: Callable[[Any], Any], x: Any) -> None:
    """Raise if the function has a constant index that is out of range, and no mode for it."""
    with np.errstate(all="ignore"):
        _follow(jax.make_jaxpr(function)(varying_as_read(function, x)), [], None, _MOST_STEPS)

"""Compiling each stretch of small operations as one CPU kernel.

XLA's CPU runtime otherwise launches each fused operation by itself, which costs more than the
arithmetic of a small problem. The request changes no result, and XLA may decline it. Several
kernels also compile faster than one for the whole solve, because they compile side by side.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax
from jax.experimental import xla_metadata
from jax.extend import core
from jaxtyping import Array, PyTree

from .._trace.interpret import bind, programs
from .recorder import steps_of
from .small import MOST_ENTRIES
from .steps import Block, Loop, Slot, Step, stored

T = TypeVar("T")
Known = dict[Slot, Array]

#: Fewer operations than this are not worth a kernel.
FEWEST = 8

#: Only these are trusted inside a kernel. Anything else may need the runtime's services.
PLAIN = frozenset(
    """abs add add_any and argmax argmin atan2 broadcast_in_dim cbrt ceil clamp closed_call
    concatenate cond convert_element_type copy cos cosh custom_jvp_call custom_vmap_call div
    dot_general dynamic_slice dynamic_update_slice eq erf erfc exp exp2 expm1 floor gather ge gt
    integer_pow iota is_finite jaxcuts_cast jit layout_constraint le log log1p logistic lt max min
    mul ne neg not optimization_barrier or pad pow pvary reduce_and reduce_max reduce_min reduce_or
    reduce_prod reduce_sum rem reshape rev round rsqrt scan select_n sign sin sinh slice split sqrt
    square squeeze stack stop_gradient sub tan tanh tile transpose unstack while xor""".split()
)


def can_ask_for_kernels() -> bool:
    """Whether this JAX can pass the request on."""
    return hasattr(xla_metadata, "xla_metadata_call")


def as_one_kernel(function: Callable[..., T]) -> Callable[..., T]:
    """`function` with the request attached."""
    request: Any = xla_metadata.xla_metadata_call
    return request(function, xla_cpu_small_call=True, inlineable=False)


def _fits(equation: Any) -> bool:
    """Whether the operation can be part of a kernel."""
    name = equation.primitive.name
    if name not in PLAIN or equation.effects:
        return False
    if inner := programs(equation):
        return all(_fits(each) for program in inner for each in program.eqns)
    if name == "dot_general":
        # XLA calls a library for anything more than a matrix times a vector.
        summed, shared = equation.params["dimension_numbers"]
        if shared[0] or min(atom.aval.ndim for atom in equation.invars) > len(summed[0]):
            return False
    # A slice costs what it moves, however large the array that it is a part of.
    parts = {"dynamic_slice": equation.outvars, "dynamic_update_slice": equation.invars[1:]}
    atoms = parts.get(name, (*equation.invars, *equation.outvars))
    return max(math.prod(atom.aval.shape) for atom in atoms) <= MOST_ENTRIES


def _step_fits(step: Step) -> bool:
    if step.loop is None:
        return _fits(step.equation)
    return all(map(_step_fits, step.loop.test.steps + step.loop.body.steps))


def _read(known: Known, values: list[Any]) -> list[Any]:
    for value in values:
        if isinstance(value, Slot) and value not in known and value.recipe is not None:
            _compute([value.recipe], known, inside=True)
    return [known[value] if isinstance(value, Slot) else value for value in values]


def _iterate(loop: Loop, start: list[Any], known: Known, inside: bool) -> list[Array]:
    around = {slot: value for slot, value in known.items() if slot.recipe is None}

    def run(block: Block, carry: list[Array]) -> list[Array]:
        return _run(block, around | dict(zip(loop.carry, carry, strict=True)), inside)

    return lax.while_loop(lambda c: run(loop.test, c)[0], lambda c: run(loop.body, c), start)


def _branch(equation: Any, operands: list[Any], known: Known) -> list[Array]:
    """A `cond`, where the branch that is taken makes the operands that are not stored."""
    index, *rest = operands
    slots = list(dict.fromkeys(stored(rest)))
    arrays = _read(known, slots)

    def opened(program: Any, *arrays: Array) -> list[Array]:
        return core.jaxpr_as_fun(program)(*_read(dict(zip(slots, arrays, strict=True)), rest))

    trace = jax.make_jaxpr(opened, static_argnums=0)
    branches = tuple(trace(program, *arrays) for program in equation.params["branches"])
    equation = equation.replace(params=equation.params | {"branches": branches})
    return bind(equation, [*_read(known, [index]), *arrays])


def _compute(steps: list[Step], known: Known, inside: bool) -> None:
    for equation, operands, results, loop in steps:
        if loop:
            values = _iterate(loop, _read(known, operands), known, inside)
        elif equation.primitive.name == "cond":
            values = _branch(equation, operands, known)
        else:
            values = bind(equation, _read(known, operands))
        known.update(zip(results, values, strict=True))


def _compute_in_kernel(steps: list[Step], known: Known, later: set[Slot]) -> None:
    reads = list({slot: None for step in steps for slot in step.reads() if slot in known})
    writes = [slot for step in steps for slot in step.results if slot in later]

    def kernel(*arrays: Array) -> list[Array]:
        local = dict(zip(reads, arrays, strict=True))
        _compute(steps, local, inside=True)
        return _read(local, writes)

    known.update(zip(writes, as_one_kernel(kernel)(*_read(known, reads)), strict=True))


def _run(block: Block, known: Known, inside: bool) -> list[Any]:
    done = 0
    for fits, stretch in itertools.groupby(block.steps, lambda step: inside or _step_fits(step)):
        stretch = list(stretch)
        done += len(stretch)
        if inside or not fits or len(stretch) < FEWEST:
            _compute(stretch, known, inside)
        else:
            later = {slot for step in block.steps[done:] for slot in step.reads()}
            _compute_in_kernel(stretch, known, later.union(stored(block.outputs)))
    return _read(known, block.outputs)


def in_kernels(function: Callable[..., T], *operands: PyTree) -> T:
    """`function` of PyTrees of arrays, rewritten for a CPU. Never batch or differentiate it."""
    program, like = jax.make_jaxpr(function, return_shape=True)(*operands)
    inputs, block = steps_of(program)
    known = dict(zip(inputs, [*program.consts, *jax.tree.leaves(operands)], strict=True))
    return jax.tree.unflatten(jax.tree.structure(like), _run(block, known, inside=False))

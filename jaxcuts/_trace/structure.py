"""What tracing alone reveals about a function."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jax.extend import core
from jaxtyping import Array, Float, PyTree

from .derivatives import ENTRYWISE, MOVES, moved_axis
from .interpret import evaluate


def reads(function: Callable[[PyTree], PyTree], x: PyTree) -> PyTree:
    """For each output, whether its computation reads `x`. False is a proof; True is not.

    `vmap` already tracks this through every primitive, so it is asked which outputs it batched.
    """
    batched = []

    @custom_vmap
    def watch(value: PyTree) -> PyTree:
        return value

    @watch.def_vmap
    def _(axis_size: int, in_batched: list[Any], value: PyTree) -> tuple[PyTree, Any]:
        batched.append(in_batched[0][0])
        return value, in_batched[0]

    def twice() -> PyTree:
        pair = jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), x)
        return jax.vmap(lambda point: watch((function(point), point)))(pair)

    jax.eval_shape(twice)
    return batched[0]


def depends_on_input(function: Callable[[Array], PyTree], x: Float[Array, " size"]) -> bool:
    """Whether the computation of any output reads `x`."""
    return any(jax.tree.leaves(reads(function, x)))


def is_affine(function: Callable[[Array], Array], x: Float[Array, " size"]) -> bool:
    """Whether the function's derivative is computed without reading `x`."""
    return not depends_on_input(lambda point: jax.jvp(function, (point,), (x,))[1], x)


COPIES = {"copy", "jaxcuts_cast", "pvary"}
#: No kink can be made from these.
SMOOTH = {*ENTRYWISE, *MOVES, *COPIES} | set(
    "concatenate dot_general gather integer_pow pad split square stack unstack".split()
)


class _Pattern(NamedTuple):
    """What is known of an array that is computed without reading x."""

    #: The axes along which its entries may differ.
    uneven: frozenset[int]
    zero: bool = False
    #: Whether, besides that, any entry may have been replaced by zero.
    masked: bool = False


def uneven_axes(equation: Any, operands: list[frozenset[int]]) -> Iterable[int | None]:
    """The axes along which a result may differ, given its operands'. `None` stands for all."""
    name = equation.primitive.name
    if name in ENTRYWISE or name in COPIES:
        return frozenset().union(*operands)
    if name == "dot_general":
        summed, shared = equation.params["dimension_numbers"]
        axes = [[(side, shared[side][k]) for side in (0, 1)] for k in range(len(shared[0]))]
        for side, atom in enumerate(equation.invars):
            taken = (*summed[side], *shared[side])
            axes += [[(side, axis)] for axis in range(atom.aval.ndim) if axis not in taken]
        return [k for k, own in enumerate(axes) if any(a in operands[s] for s, a in own)]
    if name not in MOVES:
        return [None]
    kept = operands[0] - set(equation.params.get("axes", ()))
    return [moved_axis(equation, equation.invars[0].aval.shape, axis) for axis in kept]


def _patterns(equation: Any, operands: list[Any]) -> list[_Pattern | None]:
    """The pattern of each result, or `None` if it reads x."""
    if any(operand is None for operand in operands):
        return [None] * len(equation.outvars)
    known = [
        operand
        if isinstance(operand, _Pattern)
        else _pattern(atom.aval, [None], isinstance(atom, core.Literal) and not np.any(operand))
        for atom, operand in zip(equation.invars, operands, strict=True)
    ]
    name, masked = equation.primitive.name, any(each.masked for each in known)
    if name == "select_n" and len(known) == 3 and known[1].zero != known[2].zero:
        return [known[1 + known[1].zero]._replace(masked=True)]
    copies = name in ("broadcast_in_dim", "convert_element_type", "reshape", *COPIES)
    # A sum of masked terms could differ in more ways than by being zero.
    uneven = [each.uneven for each in known]
    axes = [None] if masked and not (copies or name == "mul") else uneven_axes(equation, uneven)
    zero = copies and known[0].zero
    return [_pattern(atom.aval, list(axes), zero, masked) for atom in equation.outvars]


def long_axes(like: Any, axes: Sequence[int | None]) -> frozenset[int]:
    """Those of these axes that do not have length 1. `None` stands for all."""
    long = [axis for axis, length in enumerate(getattr(like, "shape", ())) if length != 1]
    return frozenset(axis for axis in long if None in axes or axis in axes)


def _pattern(aval: Any, axes: list[int | None], zero: bool, masked: bool = False) -> _Pattern:
    return _Pattern(long_axes(aval, axes), zero, masked)


def shares_hessian(function: Callable[[Array], Array], x: Float[Array, " size"]) -> bool:
    """Whether each output is affine or a quadratic with one shared Hessian. False is no proof."""
    applied_to_x = set()

    def note(equation: Any, operands: list[Any]) -> list[Any]:
        if any(operand is None for operand in operands):
            applied_to_x.add(equation.primitive.name)
        return _patterns(equation, operands)

    def bend(point: Array) -> Array:
        return jax.jvp(lambda at: jax.jvp(function, (at,), (x,))[1], (point,), (x,))[1]

    evaluate(jax.make_jaxpr(lambda point: function(point))(x), [None], note)
    if not applied_to_x <= SMOOTH:
        return False
    (found,) = evaluate(jax.make_jaxpr(bend)(x), [None], _patterns)
    return isinstance(found, _Pattern) and not found.uneven and not found.zero

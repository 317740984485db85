"""Jacobians that do not multiply by the identity matrix.

Forward mode pushes every column of the identity through the linearised function, so the Jacobian
of `A @ x`, or of `sum((points - x) ** 2, 1)`, costs a factor of x's size more than it need. Here
a tangent keeps one of the forms in `tangents` for as long as the operations allow.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from .._numerics.slopes import DenseSlopes, DiagonalSlopes, Slopes
from .interpret import bind, evaluate
from .tangents import Dense, Diagonal, Stretched, Tangent, Terms, parts_of, total

#: Linear operations that treat each entry alone.
ENTRYWISE = {"add", "add_any", "convert_element_type", "div", "mul", "neg", "select_n", "sub"}
#: Operations that only move entries about, or add them up along an axis.
MOVES = {"broadcast_in_dim", "reduce_sum", "reshape", "slice", "squeeze", "transpose"}
#: Operations that multiply each entry by a constant.
SCALINGS = {"div", "mul", "neg"}


def moved_axis(equation: Any, shape: tuple[int, ...], axis: int) -> int | None:
    """Where an operation on one operand puts an axis, if it keeps that axis whole."""
    name, params = equation.primitive.name, equation.params
    if name == "broadcast_in_dim":
        return params["broadcast_dimensions"][axis]
    if name == "transpose":
        return list(params["permutation"]).index(axis)
    if name in ("squeeze", "reduce_sum"):
        removed = params["dimensions" if name == "squeeze" else "axes"]
        return None if axis in removed else axis - sum(other < axis for other in removed)
    if name == "reshape" and params["dimensions"] is None:
        new = params["new_sizes"]
        same = (k for k in range(len(new)) if math.prod(new[:k]) == math.prod(shape[:axis]))
        return next((k for k in same if new[k] == shape[axis]), None)
    return None


def _product(equation: Any, values: list[Array], side: int, tangent: Diagonal) -> Diagonal | Dense:
    """A `dot_general` in which operand number `side` has this tangent."""
    _, axis, unit, margins = tangent
    summed, shared = equation.params["dimension_numbers"]
    free = [[k for k in range(values[s].ndim) if k not in (*summed[s], *shared[s])] for s in (0, 1)]
    if axis not in summed[side]:
        order = [(side, k) for k in shared[side]] + [(s, k) for s in (0, 1) for k in free[s]]
        return Diagonal(bind(equation, values)[0], order.index((side, axis)), False, margins)
    # The sum along the diagonal has one term, so that axis becomes the one that counts tangents.
    place, other = list(summed[side]).index(axis), 1 - side
    values = [value.astype(equation.outvars[0].aval.dtype) for value in values]
    rest = [tuple(k for i, k in enumerate(summed[s]) if i != place) for s in (0, 1)]
    if not free[side]:
        # As a batched product this would copy the other operand into a new layout at every call.
        product, matched = values[other], (*summed[other], *shared[other])
        if not unit:
            mates = dict(zip(matched, (*summed[side], *shared[side]), strict=True))
            weights = values[side].transpose([mates[k] for k in sorted(matched)])
            product = jnp.expand_dims(weights, free[other]) * product
        # The sum is smaller than its terms, so it is the one to transpose.
        total = jnp.sum(product, rest[other], keepdims=True)
        order = (*rest[other], *shared[other], *free[other], summed[other][place])
        return tangent.widened(jnp.squeeze(total.transpose(order), range(len(rest[other]))))
    batch = [(summed[s][place], *shared[s]) for s in (0, 1)]
    numbers = (rest[0], rest[1]), (batch[0], batch[1])
    product = lax.dot_general(values[0], values[1], numbers, equation.params["precision"])
    return tangent.widened(jnp.moveaxis(product, 0, -1))


def _cut(equation: Any, tangent: Diagonal, results: list[Array]) -> list[Diagonal] | None:
    """The parts into which an operation cuts the diagonal's own axis, if it does so."""
    name, params, (before, after) = equation.primitive.name, equation.params, tangent.margins
    lengths = [result.shape[tangent.axis] for result in results]
    if name == "split" and params["axis"] == tangent.axis:
        starts = [0, *itertools.accumulate(lengths[:-1])]
    elif name == "slice" and all(stride == 1 for stride in params["strides"] or ()):
        starts = [params["start_indices"][tangent.axis]]
    else:
        return None
    whole = tangent.value.shape[tangent.axis]
    return [
        tangent._replace(value=value, margins=(before + start, after + whole - start - length))
        for value, start, length in zip(results, starts, lengths, strict=True)
    ]


def _sparing(equation: Any, operands: list[Any], tangents: list[Diagonal]) -> Any:
    """The result for diagonal tangents, or `None` if they must be written out."""
    name, (value, axis, _, margins) = equation.primitive.name, tangents[0]
    values = [each.value if isinstance(each, Diagonal) else each for each in operands]
    if name in ENTRYWISE and all((each.axis, each.margins) == (axis, margins) for each in tangents):
        return Diagonal(bind(equation, values)[0], axis, False, margins)
    if name == "dot_general" and len(tangents) == 1:
        return _product(equation, values, int(isinstance(operands[1], Diagonal)), tangents[0])
    if name == "reduce_sum" and axis in equation.params["axes"]:
        others = tuple(other - (other > axis) for other in equation.params["axes"] if other != axis)
        return tangents[0].widened(jnp.sum(jnp.moveaxis(value, axis, -1), others))
    moved = moved_axis(equation, value.shape, axis)
    return None if moved is None else Diagonal(bind(equation, values)[0], moved, False, margins)


def _stretched(stack: Array, axes: Sequence[int], value: Array) -> Stretched:
    """The stack's axes become these axes of `value`."""
    new = [k for k in range(value.ndim) if k not in axes]
    return Stretched(value, jnp.expand_dims(stack, new))


def _added(equation: Any, operands: list[Tangent]) -> Tangent | None:
    """A sum or difference, or `None` if one side is written out in full already."""
    result, terms = equation.outvars[0].aval, []
    sides = list(zip(operands, equation.invars, strict=True))
    if any(isinstance(side, Dense) and atom.aval.shape == result.shape for side, atom in sides):
        return None
    for place, (side, atom) in enumerate(sides):
        for part in parts_of(side):
            if isinstance(part, Dense):
                part = Stretched(jnp.ones_like(part.value, shape=()), part.value)
            value = jnp.broadcast_to(part.value, result.shape)
            value = -value if place == 1 and equation.primitive.name == "sub" else value
            if isinstance(part, Diagonal):
                terms.append(part._replace(value=value, unit=False))
            else:
                terms.append(_stretched(part.stack, range(atom.aval.ndim), value))
    return total(terms)


def _mapped(equation: Any, operands: list[Any], side: int) -> Tangent | None:
    """The result where only this operand moves, or `None` if it must be written out."""
    name, tangent = equation.primitive.name, operands[side]
    before, after = equation.invars[side].aval, equation.outvars[0].aval

    def given(operand: Any) -> list[Any]:
        return [operand if k == side else each for k, each in enumerate(operands)]

    if isinstance(tangent, Terms) and name in (*SCALINGS, *MOVES, "dot_general"):
        return total([_push(equation, given(part))[0] for part in tangent.parts])
    if isinstance(tangent, Stretched) and name == "reduce_sum":
        return tangent.summed(equation.params["axes"])
    if name not in (*SCALINGS, "broadcast_in_dim"):
        return None
    if isinstance(tangent, Dense) and after.size > before.size:
        tangent = Stretched(jnp.ones_like(tangent.value, shape=before.shape), tangent.value)
    if not isinstance(tangent, Stretched):
        return None
    axes = equation.params.get("broadcast_dimensions", range(before.ndim))
    return _stretched(tangent.stack, axes, bind(equation, given(tangent.value))[0])


def _push(equation: Any, operands: list[Any]) -> list[Any]:
    name = equation.primitive.name
    moving = [isinstance(operand, Tangent) for operand in operands]
    tangents = [operand for operand, moves in zip(operands, moving, strict=True) if moves]
    if not tangents:
        return bind(equation, operands)
    if name in ("slice", "split") and isinstance(whole := tangents[0], Diagonal):
        if (parts := _cut(equation, whole, bind(equation, [whole.value]))) is not None:
            # An axis of length 1 could be stretched by broadcasting.
            return [p if p.value.shape[p.axis] > 1 else Dense(p.dense()) for p in parts]
    if all(isinstance(tangent, Diagonal) for tangent in tangents):
        if (result := _sparing(equation, operands, tangents)) is not None:
            return [result]
    if len(tangents) == 1:
        if (result := _mapped(equation, operands, moving.index(True))) is not None:
            return [result]
    elif name in ("add", "add_any", "sub"):
        if (result := _added(equation, operands)) is not None:
            return [result]
    # `vmap` would move the tangents' axis to the front, at the price of a transposed copy.
    if name == "reduce_sum":
        return [Dense(bind(equation, [tangents[0].dense()])[0])]
    if name == "dot_general" and len(tangents) == 1:
        side = moving.index(True)
        operands = [each.dense() if k == side else each for k, each in enumerate(operands)]
        summed, shared = equation.params["dimension_numbers"]
        # The tangents' axis is the last free one of its operand.
        after = 0 if side else jnp.ndim(operands[1]) - len(summed[1]) - len(shared[1])
        return [Dense(jnp.moveaxis(bind(equation, operands)[0], -1 - after, -1))]
    if name in ENTRYWISE:
        stacks = [
            operand.dense() if moves else jnp.asarray(operand, variable.aval.dtype)[..., None]
            for operand, moves, variable in zip(operands, moving, equation.invars, strict=True)
        ]
        return [Dense(bind(equation, list(jnp.broadcast_arrays(*stacks)))[0])]

    def on(*columns: Array) -> list[Array]:
        supply = iter(columns)
        pairs = zip(operands, moving, strict=True)
        return bind(equation, [next(supply) if moves else operand for operand, moves in pairs])

    results = jax.vmap(on)(*(jnp.moveaxis(tangent.dense(), -1, 0) for tangent in tangents))
    return [Dense(jnp.moveaxis(result, 0, -1)) for result in results]


def _written_out(result: Any, size: int) -> Array:
    if isinstance(result, Tangent):
        return result.dense()
    return jnp.broadcast_to(jnp.expand_dims(result, -1), (*jnp.shape(result), size))


def _as_slopes(result: Any, size: int) -> Slopes:
    if isinstance(result, Diagonal) and result.value.shape == (size,) and not any(result.margins):
        return DiagonalSlopes(result.value)
    return DenseSlopes.of(_written_out(result, size))


def _pushed(function: Callable[[Array], PyTree], x: Array, form: Callable[[Any, int], Any]) -> Any:
    _, linear = jax.linearize(function, x)
    program, like = jax.make_jaxpr(linear, return_shape=True)(x)
    # An axis of length 1 could be stretched by broadcasting.
    identity = (
        Diagonal(jnp.ones_like(x), 0, True) if x.size > 1 else Dense(jnp.ones_like(x)[:, None])
    )
    results = [form(result, x.size) for result in evaluate(program, [identity], _push)]
    return jax.tree.unflatten(jax.tree.structure(like), results)


def jacobian(function: Callable[[Array], PyTree], x: Float[Array, " size"]) -> PyTree:
    """The derivative of each output, with x on the last axis."""
    return _pushed(function, x, _written_out)


def slopes_of(function: Callable[[Array], PyTree], x: Float[Array, " size"]) -> PyTree:
    """The derivative of each output, as `Slopes`."""
    return _pushed(function, x, _as_slopes)


def gradients(
    function: Callable[[Array], Float[Array, " rows"]], x: Float[Array, " size"]
) -> Float[Array, "size rows"]:
    """The gradient of each row, as a column. It takes reverse mode if the rows are few."""
    if 4 * jax.eval_shape(function, x).size < x.size:
        return jax.jacrev(function)(x).T
    return jacobian(function, x).T

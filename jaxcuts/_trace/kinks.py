"""Derivatives of `max` and `min` that survive compilation.

JAX finds the winning operand by testing which one equals the result. XLA may compute an operand
twice, in fusions that round differently, and then none is equal: the gradient is NaN, or silently
lacks a part. Here the operands are compared with each other instead.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .interpret import bind, evaluate, operations

#: The parameter in which each kind of control flow keeps the code that is differentiated.
_BODIES = {"cond": "branches", "scan": "jaxpr", "while": "body_jaxpr"}
_KINKS = {"abs", "clamp", "cond", "max", "min", "reduce_max", "reduce_min", "select_n", "sort"}


def _of_two(x: Array, y: Array, largest: bool) -> Array:
    x, y = jnp.broadcast_arrays(x, y)
    above, below = lax.optimization_barrier((x > y, x < y))
    # At a tie each operand has half of the derivative, as in JAX.
    tied = x / 2 + y / 2
    return jnp.where(above, x if largest else y, jnp.where(below, y if largest else x, tied))


def _of_axes(x: Array, axes: tuple[int, ...], largest: bool) -> Array:
    kept = x.ndim - len(axes)
    x = jnp.moveaxis(x, axes, tuple(range(kept, x.ndim)))
    x = lax.collapse(x, kept)
    winner = (lax.argmax if largest else lax.argmin)(x, kept, jnp.int32)
    winner = lax.optimization_barrier(winner)[..., None]
    return jnp.sum(jnp.where(lax.broadcasted_iota(jnp.int32, x.shape, kept) == winner, x, 0), kept)


def _rewritten(body: Any) -> Any:
    """The body of a loop or branch. Its operation has no place for new constants."""
    new = jax.make_jaxpr(lambda *inputs: evaluate(body, list(inputs), _apply))(*body.in_avals)
    return body if new.consts else new


def _apply(equation: Any, operands: list[Any]) -> list[Any]:
    name, params = equation.primitive.name, equation.params
    if name in _BODIES:
        bodies = jax.tree.map(_rewritten, params[_BODIES[name]])
        return bind(equation.replace(params={**params, _BODIES[name]: bodies}), operands)
    if name in ("max", "min", "reduce_max", "reduce_min"):
        first, largest = jnp.asarray(operands[0]), name.endswith("max")
        if jnp.issubdtype(first.dtype, jnp.floating) and first.size > 0:
            if len(operands) == 2:
                return [_of_two(first, operands[1], largest)]
            if params["axes"]:
                return [_of_axes(first, tuple(params["axes"]), largest).astype(first.dtype)]
    return bind(equation, operands)


def may_break_ties_apart(function: Callable[[Array], Any], x: Array) -> bool:
    """Whether JAX's gradient on a kink may be no subgradient, as that of 2 |x| − 2 relu(x) at 0.

    It takes two kinks, for each operation chooses its own side.
    """
    names = operations(jax.make_jaxpr(lambda x: function(x))(x).jaxpr)
    return sum(name in _KINKS for name in names) > 1


def steady(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """The same function of one array, safe to differentiate under `jit`."""

    def rewritten(x: Array) -> Array:
        return jnp.asarray(evaluate(jax.make_jaxpr(lambda x: function(x))(x), [x], _apply)[0])

    return rewritten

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
from jax.extend import core
from jaxtyping import Array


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


def _apply(equation: Any, operands: list[Any]) -> list[Any]:
    name, params = equation.primitive.name, equation.params
    if name == "jit":
        return _evaluate(params["jaxpr"], operands)
    if name in ("max", "min", "reduce_max", "reduce_min"):
        first, largest = jnp.asarray(operands[0]), name.endswith("max")
        if jnp.issubdtype(first.dtype, jnp.floating) and first.size > 0:
            if len(operands) == 2:
                return [_of_two(first, operands[1], largest)]
            if params["axes"]:
                return [_of_axes(first, tuple(params["axes"]), largest).astype(first.dtype)]
    with equation.ctx.manager:
        results = equation.primitive.bind(*operands, **equation.primitive.get_bind_params(params))
    return results if equation.primitive.multiple_results else [results]


def _evaluate(program: Any, inputs: list[Any]) -> list[Any]:
    jaxpr = program.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*program.consts, *inputs], strict=True))

    def read(atoms: list[Any]) -> list[Any]:
        return [atom.val if isinstance(atom, core.Literal) else values[atom] for atom in atoms]

    for equation in jaxpr.eqns:
        values.update(zip(equation.outvars, _apply(equation, read(equation.invars)), strict=True))
    return read(jaxpr.outvars)


def steady(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """The same function of one array, safe to differentiate under `jit`.

    The bodies of loops and branches are left as they are.
    """
    return lambda x: jnp.asarray(_evaluate(jax.make_jaxpr(lambda x: function(x))(x), [x])[0])

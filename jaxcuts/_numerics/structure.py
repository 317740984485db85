"""What tracing alone reveals about a function."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Float, PyTree


def depends_on_input(function: Callable[[Array], PyTree], x: Float[Array, " size"]) -> bool:
    """Whether the computation of any output reads `x`. False is a proof; True is not.

    `vmap` already tracks this through every primitive, so it is asked which outputs it batched.
    """
    batched = []

    @custom_vmap
    def watch(value: PyTree) -> PyTree:
        return value

    @watch.def_vmap
    def _(axis_size: int, in_batched: list[Any], value: PyTree) -> tuple[PyTree, Any]:
        batched.extend(jax.tree.leaves(in_batched))
        return value, in_batched[0]

    jax.eval_shape(lambda: jax.vmap(lambda point: watch(function(point)))(jnp.stack([x, x])))
    return any(batched)


def is_affine(function: Callable[[Array], Array], x: Float[Array, " size"]) -> bool:
    """Whether the function's derivative is computed without reading `x`."""
    return not depends_on_input(lambda point: jax.jvp(function, (point,), (x,))[1], x)

"""Jacobians by the cheaper mode of autodiff."""

from collections.abc import Callable

import jax
from jaxtyping import Array, Float, PyTree


def jacobian(function: Callable[[Array], PyTree], x: Float[Array, " size"]) -> PyTree:
    """The Jacobian, by columns or by rows, whichever are fewer."""
    rows = sum(leaf.size for leaf in jax.tree.leaves(jax.eval_shape(function, x)))
    return (jax.jacfwd if x.size <= rows else jax.jacrev)(function)(x)


def gradients(
    function: Callable[[Array], Float[Array, " rows"]], x: Float[Array, " size"]
) -> Float[Array, "size rows"]:
    """The transposed Jacobian. Products are faster with the many rows on the last axis."""
    return jacobian(function, x).T

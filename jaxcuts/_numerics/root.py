"""The implicit function theorem, for a root that is already known."""

from collections.abc import Callable

import equinox as eqx
import jax
from jaxtyping import Array, PyTree

Residual = Callable[[PyTree, Array], Array]
Solve = Callable[[PyTree, Array, Callable[[Array], Array], Array], Array]


@eqx.filter_custom_jvp
def known_root(data: PyTree, root: Array, *, residual: Residual, solve: Solve) -> Array:
    """`root`, with the derivatives in `data` that keep `residual(data, root)` at zero.

    `solve(data, root, linear, target)` inverts the residual's derivative in the root. Neither
    function may close over an array. `lax.custom_root` cannot be part of an instance.
    """
    return root


@known_root.def_jvp
def _(primals: tuple, tangents: tuple, *, residual: Residual, solve: Solve) -> tuple[Array, Array]:
    data = primals[0]
    root = known_root(*primals, residual=residual, solve=solve)
    if not jax.tree.leaves(tangents[0]):
        return root, 0 * root
    _, change = eqx.filter_jvp(lambda data: residual(data, root), (data,), (tangents[0],))

    def linear(move: Array) -> Array:
        # Inside `shard_map`, what `jax.linearize` keeps would make the solve's types vary.
        return jax.jvp(lambda root: residual(data, root), (root,), (move,))[1]

    return root, -solve(data, root, linear, change)

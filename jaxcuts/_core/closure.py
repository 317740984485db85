"""A function as a PyTree of the arrays that it reads."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.core import eval_jaxpr
from jaxtyping import Array, PyTree


class Closed(eqx.Module):
    """A traced function of one PyTree of arrays, with all that it closed over as leaves.

    Equinox's own closure conversion refuses an argument whose sharding differs from the example's,
    and keeps traced values in its static part.
    """

    jaxpr: Any = eqx.field(static=True)
    structure: Any = eqx.field(static=True)
    consts: list[Array]

    @classmethod
    def of(cls, function: Callable[[PyTree], PyTree], x: PyTree) -> "Closed":
        traced, like = jax.make_jaxpr(function, return_shape=True)(x)
        consts = [jnp.asarray(const) for const in traced.consts]
        # Traced again with the constants as arguments, so that the static part holds no array.
        opened = jax.make_jaxpr(lambda consts, leaves: eval_jaxpr(traced.jaxpr, consts, *leaves))
        return cls(opened(consts, jax.tree.leaves(x)).jaxpr, jax.tree.structure(like), consts)

    def __call__(self, x: PyTree) -> Any:
        results = eval_jaxpr(self.jaxpr, [], *self.consts, *jax.tree.leaves(x))
        return jax.tree.unflatten(self.structure, results)

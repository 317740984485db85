"""A function as a PyTree of the arrays that it reads."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.core import eval_jaxpr
from jaxtyping import Array


class Closed(eqx.Module):
    """A traced function of one array, with all that it closed over as leaves.

    Equinox's own closure conversion refuses an argument whose sharding differs from the example's.
    """

    jaxpr: Any = eqx.field(static=True)
    consts: list[Array]

    @classmethod
    def of(cls, function: Callable[[Array], Array], x: Array) -> "Closed":
        traced = jax.make_jaxpr(function)(x)
        consts = [jnp.asarray(const) for const in traced.consts]
        # Traced again with the constants as arguments, so that the static part holds no array.
        opened = jax.make_jaxpr(lambda consts, x: eval_jaxpr(traced.jaxpr, consts, x))(consts, x)
        return cls(opened.jaxpr, consts)

    def __call__(self, x: Array) -> Array:
        return eval_jaxpr(self.jaxpr, [], *self.consts, x)[0]

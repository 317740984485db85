"""The rewritten `max` takes one winner, where JAX's own would share the slope among ties."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxcuts._trace.kinks import steady

PLACES = {
    "plain": jnp.max,
    "jit": jax.jit(jnp.max),
    "cond": lambda x: lax.cond(x[0] > 0, jnp.max, jnp.sum, x),
    "scan": lambda x: lax.scan(lambda total, row: (total + row.max(), None), 0.0, x[None])[0],
    "while": lambda x: lax.while_loop(lambda total: total < 1, lambda t: t + x.max(), 0.0),
}


@pytest.mark.parametrize("place", PLACES)
def test_max_is_rewritten_wherever_it_stands(place):
    x = np.array([1.0, 3, 3])
    assert steady(PLACES[place])(x) == 3
    np.testing.assert_array_equal(jax.jacfwd(steady(PLACES[place]))(x), [0, 1, 0])

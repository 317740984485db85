"""A function traced in float32 and run in float64, against the same one traced in float64."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental.sparse import BCOO

from jaxcuts._trace.closure import Closed
from jaxcuts._trace.recast import Recast

MATRIX = np.float32([[2, 1, 0], [1, 3, 1], [0, 1, 4]]) / 7
X = np.array([0.3, -0.7, 1.1])


@jax.custom_jvp
def forward_rule(x):
    return jnp.sin(x)


forward_rule.defjvp(lambda x, t: (forward_rule(*x), (jnp.cos(*x) + jnp.zeros(3)) * t[0]))


@jax.custom_vjp
def reverse_rule(x, count):
    return jnp.sin(x), count


reverse_rule.defvjp(
    lambda x, count: (reverse_rule(x, count), x), lambda x, c: (jnp.cos(x) * c[0], None)
)


def matrix(x):
    return jnp.asarray(MATRIX, x.dtype)


FUNCTIONS = {
    "product": lambda x: matrix(x).T @ matrix(x) @ x / 3,
    "scan": lambda x: lax.scan(lambda c, a: (jnp.sin(c) + a, c), 0.0, x)[1],
    "fori": lambda x: lax.fori_loop(0, 3, lambda i, c: c * x[i], jnp.ones(3)),
    "cond": lambda x: lax.cond(x[0] > 0, jnp.exp, jnp.cos, x),
    "scatter": lambda x: x.at[np.array([0, 0])].add(x[1:] ** 2),
    "sort": lambda x: jnp.cumsum(jnp.sort(x)) + lax.top_k(x, 2)[0][0],
    "solve": lambda x: jnp.linalg.solve(matrix(x) + jnp.diag(x**2), x),
    "eigenvalues": lambda x: jnp.linalg.eigvalsh(matrix(x) + jnp.diag(x)),
    "fft": lambda x: jnp.abs(jnp.fft.fft(x)),
    "convolve": lambda x: jnp.convolve(x, matrix(x)[0], "same"),
    "sparse": lambda x: BCOO.fromdense(matrix(x), nse=7) @ x,
    "library": lambda x: jax.nn.softplus(x) + jax.nn.logsumexp(x) + jax.nn.relu(x),
    "checkpoint": jax.checkpoint(jnp.tanh),
    "forward rule": forward_rule,
    "reverse rule": lambda x: reverse_rule(x, 2)[0],
}


def widened(function):
    with jax.enable_x64(False):
        change = Recast(np.float32, np.float64)
        return Closed.of(function, jnp.zeros(3)).recast(change), change.rounded


@pytest.mark.parametrize("name", FUNCTIONS)
def test_values_and_two_derivatives_have_all_the_digits(name):
    def orders(function):
        slopes = jax.jacrev(function)
        return jax.jit(lambda x: (function(x), slopes(x), jax.jacrev(slopes)(x)))(X)

    with jax.numpy_dtype_promotion("standard"):
        wide, rounded = widened(FUNCTIONS[name])
        assert not rounded
        for found, expected in zip(orders(wide), orders(FUNCTIONS[name]), strict=True):
            np.testing.assert_allclose(found, expected, rtol=1e-12, atol=1e-13)


def test_random_numbers_and_decisions_on_data_are_those_of_float32():
    def function(x):
        chosen = jnp.arange(2.0, 5.0) / 10 >= 0.3
        return jnp.where(chosen, x * jax.random.normal(jax.random.key(0), (3,)), 0)

    wide, rounded = widened(function)
    with jax.enable_x64(False):
        expected = function(jnp.asarray(X))
    assert not rounded and expected[1] != 0
    np.testing.assert_allclose(wide(jnp.asarray(X)), expected, rtol=1e-6)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: jax.pure_callback(np.sin, jax.ShapeDtypeStruct((3,), np.float32), x),
        lambda x: x.astype(jnp.bfloat16).astype(x.dtype),
        lambda x: lax.reduce_precision(x, 8, 10),
    ],
)
def test_rounding_that_stays_is_noticed(function):
    assert widened(function)[1]
    assert not widened(lambda x: x * function(jnp.ones(3)))[1]

"""A lifted function under JAX's transforms."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax

from jaxcuts._trace.closure import Closed
from jaxcuts._trace.lift import lift

from .lifting import A, B, swept

X = jnp.asarray(np.linspace(-1, 2, 6))


def model(matrix, weight, scale=1.0):
    def function(x):
        r = matrix @ x - B
        rollout = lax.scan(lambda c, a: (c / 2 + a, c**2), 0.0, r)[1]
        kinks = jax.nn.relu(r) ** 2 + optax.huber_loss(r, delta=weight) + (weight * abs(x)) ** 2
        cones = jnp.sqrt(x @ (matrix @ matrix.T) @ x) + jnp.linalg.eigvalsh(matrix * x[None])[-1]
        smooth = rollout.sum() + jax.nn.softplus(r).sum() + jax.nn.logsumexp(x)
        return scale * kinks.sum() + cones + smooth + jnp.sort(r)[-2:].sum()

    return function


def lifted(*data):
    return lift(Closed.of(model(*data), X), X, cones=True)


def test_a_second_trace_with_new_data_is_not_compiled_again():
    traces = []

    @jax.jit
    def run(function):
        traces.append(function)
        return swept(function, X)

    for data in [(A, jnp.array(0.5)), (A, jnp.array(0.5)), (2 * A.T, jnp.array(1.5))]:
        np.testing.assert_allclose(run(lifted(*data)), model(*data)(X), rtol=1e-12)
    assert len(traces) == 1
    first, second = (jax.tree.structure(lifted(A, jnp.array(w))) for w in (0.5, 2.0))
    assert first == second and hash(first) == hash(second)


def test_another_literal_is_another_function():
    run = jax.jit(lambda function: (swept(function, X), function(X)))
    for scale in (2.0, 3.0):
        np.testing.assert_allclose(run(lifted(A, 0.5, scale)), model(A, 0.5, scale)(X), rtol=1e-12)


def test_another_derivative_rule_is_another_function():
    run = jax.jit(lambda function: jax.grad(lambda x: swept(function, x).sum())(X))
    for slope in (1.0, 2.0):
        ruled = jax.custom_jvp(lambda x: x + 1)
        ruled.defjvps(lambda t, *_, slope=slope: slope * t)
        np.testing.assert_allclose(run(lift(Closed.of(ruled, X), X, cones=False)), slope)


def along(function):
    """The function on a line through x and all of the constants."""
    return lambda lifted, t: function(*jax.tree.map(lambda a: a + t * jnp.cos(a), (lifted, X)))


@pytest.mark.parametrize(
    "transform",
    [
        lambda f: jax.grad(jax.jacfwd(jax.grad(f)))(0.0),
        lambda f: jax.linearize(f, 0.0)[1](1.0),
        lambda f: jax.vmap(jax.grad(f))(jnp.array([0.0, 0.1])),
    ],
    ids=["third order", "linearize", "vmap of grad"],
)
def test_derivatives_in_x_and_the_constants_are_the_functions_own(transform):
    function = lifted(A, jnp.array(0.5))

    def both(function):
        ours, theirs = along(swept), along(lambda lifted, x: lifted(x))
        return transform(lambda t: ours(function, t)), transform(lambda t: theirs(function, t))

    np.testing.assert_allclose(*jax.jit(both)(function), rtol=1e-8)


def test_a_print_is_no_obstacle():
    def function(x):
        jax.debug.print("{}", jnp.sort(x))
        return abs(x)

    np.testing.assert_allclose(swept(lift(Closed.of(function, X), X, cones=False), X), abs(X))

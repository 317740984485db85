"""A plain call sees its data as they are now, and compiles again only for another trace."""

import contextlib
import functools
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcuts as jc
from jaxcuts._core.listener import Planned, listener
from jaxcuts._trace.retraced import Retraced

FIRST, SECOND = np.array([1.0, 2.0]), np.array([5.0, 6.0])


@contextlib.contextmanager
def traced_solves():
    heard = []
    token = listener.set(lambda news: heard.append(news) if isinstance(news, Planned) else None)
    yield heard
    listener.reset(token)


def distance(x, data):
    return jnp.sum((x - data.y) ** 2)


def test_data_that_change_between_calls_are_seen_and_cost_no_compilation():
    data = types.SimpleNamespace(y=FIRST.copy())
    np.testing.assert_allclose(jc.minimise(distance, np.zeros(2), data).x, FIRST, atol=1e-8)
    with traced_solves() as heard:
        data.y = SECOND.copy()
        np.testing.assert_allclose(jc.minimise(distance, np.zeros(2), data).x, SECOND, atol=1e-8)
        data.y += 1
        np.testing.assert_allclose(jc.minimise(distance, np.zeros(2), data).x, [6, 7], atol=1e-8)
        for y in FIRST, jnp.asarray(SECOND):
            found = jc.minimise(lambda x, _, y=y: jnp.sum((x - y) ** 2), np.zeros(2))
            np.testing.assert_allclose(found.x, y, atol=1e-8)
    assert not heard


def test_a_gradient_in_a_closure_is_traced_once():
    def loss(y):
        return jc.minimise(lambda x, _: jnp.sum((x - y) ** 2), np.zeros(2)).x @ y

    np.testing.assert_allclose(jax.grad(loss)(FIRST), 2 * FIRST)
    with traced_solves() as heard:
        np.testing.assert_allclose(jax.grad(loss)(SECOND), 2 * SECOND)
    assert not heard


def solve_conic(data):
    return jc.conic(np.ones(2), data.A, np.ones(2), jc.cones.Nonnegative()).x


def solve_blocks(data):
    return jc.decompose(data.block, np.ones(1), np.full(2, 100.0)).x[0]


def solve_by_oracle(data):
    solver = jc.ScaledSupergradient(inner=lambda weights, data: data.y + 0 * weights[0])
    return jc.minimax(lambda x, d: distance(x, d) + jnp.ones(2), np.zeros(2), data, solver=solver).x


@pytest.mark.parametrize("solve", [solve_conic, solve_blocks, solve_by_oracle])
def test_so_are_those_of_every_other_function(solve):
    data = types.SimpleNamespace(A=lambda x: x / data.y)
    data.block = lambda prices, _: (data.y - prices, prices @ prices / 2, data.y - prices)
    for data.y in FIRST, SECOND:
        np.testing.assert_allclose(solve(data), data.y, atol=1e-3)


def with_rule(y):
    inner = jax.custom_jvp(lambda x: x @ y)
    inner.defjvp(lambda x, along: (x[0] @ y, along[0] @ y))
    return inner


def with_callback(y):
    like = jax.ShapeDtypeStruct((), y.dtype)
    return lambda x: jax.pure_callback(lambda x: np.asarray(x) @ y, like, x)


def shaken(key, x):
    return x * jax.random.uniform(key)


SPELLINGS = {
    "number": lambda y: lambda x: x * float(y[0]),
    "index": lambda y: lambda x: x[(y > 1).astype(int)],
    "power": lambda y: lambda x: x ** int(y[1]),
    "inner jit": lambda y: jax.jit(lambda x: x @ y),
    "loop": lambda y: lambda x: jax.lax.scan(lambda c, _: (c * y, None), x, length=2)[0],
    "custom rule": with_rule,
    "callback": with_callback,
    "random key": lambda y: functools.partial(shaken, jax.random.key(int(y[0]))),
    "constant": lambda y: lambda x: (x, float(y[0])),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_no_change_is_hidden_from_the_cache(name):
    def run(function, x):
        return jax.jvp(function, (x,), (x,)) if name == "custom rule" else function(x)

    cached, x = jax.jit(run), np.array([0.3, 0.7])
    for y in FIRST, SECOND:
        function = SPELLINGS[name](y)
        jax.tree.map(
            np.testing.assert_allclose, cached(Retraced.of(function, x), x), run(function, x)
        )


@pytest.mark.parametrize(
    "function",
    [
        jax.nn.relu,
        jax.nn.softplus,
        lambda x: jnp.where(x > 0, jnp.sort(x), np.nan) + x.at[0].add(1) + jnp.cumsum(x),
        lambda x: jnp.linalg.eigvalsh(jnp.outer(x, x)) + jnp.linalg.solve(jnp.diag(x), x),
        lambda x: jax.lax.fori_loop(0, 3, lambda k, x: jax.lax.cond(k > 1, jnp.abs, jnp.sin, x), x),
        lambda x: jax.checkpoint(lambda x: jax.scipy.special.xlogy(x, x))(x),
    ],
)
def test_a_new_lambda_with_the_same_trace_has_the_same_key(function):
    first, second = (Retraced.of(lambda x: function(x), FIRST).source for _ in range(2))
    assert first == second and hash(first) == hash(second)

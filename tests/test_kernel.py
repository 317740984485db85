"""A program gives in kernels what it gives as it was written."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import io_callback

from jaxcuts._cpu.kernel import in_kernels
from jaxcuts._cpu.optional import has_kernels
from jaxcuts._trace.interpret import operations

pytestmark = pytest.mark.skipif(not has_kernels(), reason="this JAX cannot ask for kernels")

UNARY = "cbrt ceil cos cosh erf erfc exp exp2 expm1 floor log log1p logistic round sin tan tanh"


def assorted(a):
    """Of a 12 × 12 matrix with entries between 0 and 1."""
    row, cube = a[0], a.reshape(4, 6, 6)
    return (
        [getattr(lax, name)(row) for name in UNARY.split()],
        [lax.atan2(row, a[1]), row ** a[1], row % 0.3, jnp.prod(row), jnp.tile(row[::-1], 2)],
        [a[jnp.argmax(a, axis=0), jnp.argmin(a, axis=1)]],
        [a @ a, a.T @ a[:, :3], a[:2] @ a.T, cube @ cube, jnp.einsum("ijk,ilk->jl", cube, cube)],
        [(a.astype(jnp.bfloat16) @ row.astype(jnp.bfloat16)), (9 * a).astype(int) @ np.arange(12)],
        lax.scan(lambda total, row: (total + row, total), row, a),
        [jnp.sort(row), jnp.abs(jnp.fft.fft(row)), jnp.cumsum(row), row.at[3].set(row[0])],
        [1 / (row * 0.0), 1 / (row * -0.0), jax.random.uniform(jax.random.key(0), (12,)) + 1],
    )


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("part", range(8))
def test_the_same_values(part, dtype):
    def function(a):
        for _ in range(4):
            a = 0.5 * a + 0.25
        return assorted(a)[part]

    a = np.random.default_rng(0).uniform(0.1, 0.9, (12, 12)).astype(dtype)
    rewritten = jax.jit(lambda a: in_kernels(function, a))
    assert "xla_metadata_call" in operations(rewritten.trace(a).jaxpr)
    found, expected = jax.tree.leaves(rewritten(a)), jax.tree.leaves(jax.jit(function)(a))
    for one, other in zip(found, expected, strict=True):
        np.testing.assert_allclose(np.float64(one), np.float64(other), 20 * np.finfo(dtype).eps)


def test_nested_loops_keep_apart_what_each_depends_on():
    def function(a, while_loop=lax.while_loop):
        def outer(carry):
            def inner(state):
                return state[0] + 1, state[1] + (a * a).sum() + carry[1] / 4 + a[state[0]]

            count, total = while_loop(lambda s: s[0] < carry[0], inner, (0, a[0]))
            return count + 1, total + (a * a).sum()

        return while_loop(lambda carry: carry[0] < 5, outer, (0, a[1]))[1]

    def in_python(go_on, body, carry):
        while go_on(carry):
            carry = body(carry)
        return carry

    a = np.linspace(1, 2, 6)
    found = jax.jit(lambda a: in_kernels(function, a))(a)
    np.testing.assert_allclose(found, function(a, in_python), 1e-14)


def long_chain(xp, points, x):
    for _ in range(40):
        points = xp.tanh(points - x[None, :])
    return points


MASK = np.arange(150).reshape(50, 3) % 4 > 0
TALL = {
    "distances": (True, lambda xp, p, x: (p - x[None, :]) ** 2),
    "row weights": (True, lambda xp, p, x: xp.exp(p * x[None, :]) / (2 + (p @ x)[:, None] ** 2)),
    "masks": (True, lambda xp, p, x: xp.where(MASK & (p[:, :1] > x[0]), p + x[None, :], 0.5)),
    "made anew": (False, lambda xp, p, x: 2 * (p @ xp.outer(x, x))),
    "long chain": (False, long_chain),
}


@pytest.mark.parametrize("name", TALL)
def test_a_tall_matrix_in_a_loop_gives_what_numpy_gives(name):
    turned, make = TALL[name]

    def step(xp, points, x):
        matrix = make(xp, points, x)
        return xp.sin(matrix.sum(0) + matrix.sum(1)[:3] + (matrix.T * matrix[:, 1][None, :])[:, 7])

    def function(points, x):
        return lax.while_loop(
            lambda c: c[0] < 2, lambda c: (c[0] + 1, step(jnp, points, c[1])), (0, x)
        )[1]

    points, x = np.random.default_rng(0).normal(size=(50, 3)), np.array([0.1, -0.2, 0.3])
    rewritten = jax.jit(lambda *both: in_kernels(function, *both))
    expected = step(np, points, step(np, points, x))
    np.testing.assert_allclose(rewritten(points, x), expected, atol=1e-9)
    # Only a sum along the long side of a transpose is a product with ones.
    assert ("(tensor<3x50xf64>, tensor<50xf64>)" in rewritten.lower(points, x).as_text()) == turned


SUMS = {
    "last axis": (True, lambda xp, a: (a * a[0, 0][None, None]).sum(2)),
    "vector first": (True, lambda xp, a: (-xp.broadcast_to(a[0, 0], a.shape) * a).sum(2)),
    "last two": (True, lambda xp, a: (a * a[1][None]).sum((2, 1))),
    "first two": (True, lambda xp, a: (a * a[:, :, 3:4]).sum((0, 1))),
    "another axis": (False, lambda xp, a: (a * a[0, 0][None, :, None]).sum(2)),
    "too few axes": (False, lambda xp, a: (a * a[0, 0][None, None]).sum((1, 2))),
    "two vectors": (False, lambda xp, a: (a * (a[:1, :1] + a[:, :1, :1])).sum(2)),
    "a transposed one": (False, lambda xp, a: (a * xp.broadcast_to(a[0, 0], a.shape).T).sum(2)),
}


@pytest.mark.parametrize("name", SUMS)
def test_a_sum_becomes_a_product_only_if_it_is_one(name):
    product, function = SUMS[name]
    cube = np.random.default_rng(0).normal(size=(12, 12, 12))
    rewritten = jax.jit(lambda a: in_kernels(lambda a: function(jnp, a), a))
    np.testing.assert_allclose(rewritten(cube), function(np, cube), atol=1e-12)
    assert ("dot_general" in operations(rewritten.trace(cube).jaxpr)) == product


@pytest.mark.parametrize("rare", [False, True])
def test_a_matrix_passes_through_a_branch(rare):
    def function(a, rare):
        return lax.cond(rare, lambda m: jnp.linalg.inv(m), lambda m: m, (a + 1).T) + a

    a = np.random.default_rng(0).normal(size=(4, 4))
    expected = (np.linalg.inv if rare else np.asarray)((a + 1).T) + a
    np.testing.assert_allclose(jax.jit(lambda *b: in_kernels(function, *b))(a, rare), expected)


PICKS = {
    "an instance": lambda batch, k: batch[k],
    "a part of one": lambda batch, k: lax.dynamic_slice(batch, (k, 1, 0), (1, 2, 3))[0],
    "across them": lambda batch, k: batch[:, k],
    "of a product": lambda batch, k: (2 * batch)[k],
    "a fixed one": lambda batch, k: lax.dynamic_index_in_dim(batch, 2, keepdims=False),
    "twice": lambda batch, k: batch.reshape(2, 2, 4, 3)[k // 2][k % 2],
}


@pytest.mark.parametrize("name", PICKS)
def test_data_picked_in_a_loop_reach_products_and_branches(name):
    def step(switch, batch, k, x):
        data = PICKS[name](batch, k)
        waits, ones = 3 * data, jnp.ones((2, 3)) * x[None, :]
        branches = [
            lambda: data.sum(0),
            lambda: (ones * data[:2]).sum(0),
            lambda: lax.platform_dependent(data[0], cpu=lambda row: -row, default=jnp.exp),
        ]
        return switch(k % 3, branches) + (data @ x) @ waits / 9

    def function(batch, x):
        return lax.while_loop(
            lambda c: c[0] < 4, lambda c: (c[0] + 1, step(lax.switch, batch, *c)), (0, x)
        )[1]

    batch, x = np.random.default_rng(0).normal(size=(4, 4, 3)), np.array([0.1, -0.2, 0.3])
    found = jax.jit(lambda *both: in_kernels(function, *both))(batch, x)
    for k in range(4):
        x = step(lambda k, branches: branches[k](), batch, k, x)
    np.testing.assert_allclose(found, x, 1e-12)


@pytest.mark.parametrize("passes", [0, 3])
def test_a_call_to_the_host_is_neither_moved_nor_merged_nor_dropped(passes):
    calls = []

    def function(passes):
        def body(count):
            for _ in range(2):
                io_callback(lambda: calls.append(1), None)
            return count + 1

        return lax.while_loop(lambda count: count < passes, body, 0)

    assert jax.jit(lambda passes: in_kernels(function, passes))(passes) == passes
    jax.effects_barrier()
    assert len(calls) == 2 * passes

"""Compositions of JAX's transforms, against a closed form. CI runs this on both JAX versions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jaxcuts as jc

from .marks import slow, slow_except

# Where JAX has no kernels, this is enough for two chunks and a remainder.
MANY = jnp.linspace(0.5, 3.0, 70)


def pieces(x, a):
    return jnp.stack([a * x**2, (x - 1) ** 2])


def solved(a, **options):
    sol = jc.minimax(pieces, 0.0, a, **options)
    return sol.x + sol.objective


def exact(a):
    """The two pieces cross at the optimum."""
    x = 1 / (1 + jnp.sqrt(a))
    return x + a * x**2


def in_scan(f):
    return lambda a: lax.scan(lambda carry, _: (a + f(carry), None), a, length=3)[0]


def summed(f):
    return lambda a: f(a).sum()


def in_shard_map(f):
    mesh, spec = Mesh(np.array(jax.devices()), ("batch",)), PartitionSpec("batch")
    return jax.shard_map(jax.vmap(f), mesh=mesh, in_specs=spec, out_specs=spec)


COMPOSITIONS = {
    "jvp": lambda f: jax.jvp(f, (2.0,), (1.0,)),
    "jit(value_and_grad)": lambda f: jax.jit(jax.value_and_grad(f))(2.0),
    "hessian": lambda f: jax.jit(jax.hessian(f))(2.0),
    "grad(grad)": lambda f: jax.jit(jax.grad(jax.grad(f)))(2.0),
    "vmap(grad)": lambda f: jax.jit(jax.vmap(jax.value_and_grad(f)))(MANY),
    "grad(vmap)": lambda f: jax.jit(jax.grad(summed(jax.vmap(f))))(MANY),
    "vmap(vmap)": lambda f: jax.vmap(jax.vmap(f))(jnp.stack([MANY, 2 * MANY])),
    "vmap(vmap) of outer data": lambda f: jax.vmap(
        lambda a: jax.vmap(lambda b: b * f(a))(MANY[:3])
    )(MANY[:2]),
    "jacrev(vmap)": lambda f: jax.jit(jax.jacrev(jax.vmap(f)))(MANY[:3]),
    "grad(scan)": lambda f: jax.jit(jax.grad(in_scan(f)))(2.0),
    "grad(checkpoint)": lambda f: jax.jit(jax.grad(jax.checkpoint(f)))(2.0),
    "hessian(map)": lambda f: jax.jit(jax.hessian(summed(lambda a: lax.map(f, a))))(MANY[:2]),
    "grad(shard_map)": lambda f: jax.jit(jax.value_and_grad(summed(in_shard_map(f))))(MANY),
}


@pytest.mark.parametrize("name", slow_except(COMPOSITIONS, "hessian", "grad(vmap)"))
def test_composition(name):
    np.testing.assert_equal(jax.device_count(), 2)
    found, expected = COMPOSITIONS[name](solved), COMPOSITIONS[name](exact)
    for one, other in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-6, atol=1e-6)


def test_a_batch_on_another_axis_that_shares_a_parameter():
    def solve(pair, shared):
        return jc.minimax(lambda x, a: pieces(x, a[0] * a[1] * shared), 0.0, pair).x

    def closed_form(pair, shared):
        return 1 / (1 + jnp.sqrt(pair[0] * pair[1] * shared))

    def slopes(f):
        return jax.jit(jax.grad(lambda *a: jax.vmap(f, (1, None))(*a).sum(), (0, 1)))

    data = MANY[:10].reshape(2, 5), 1.5
    for one, other in zip(slopes(solve)(*data), slopes(closed_form)(*data), strict=True):
        np.testing.assert_allclose(one, other, atol=1e-6)


def test_an_empty_batch():
    values, slopes = jax.vmap(jax.value_and_grad(lambda a: solved(a, throw=False)))(MANY[:0])
    assert values.shape == slopes.shape == (0,)


@pytest.mark.parametrize("size", [slow(0), 1])
def test_the_smallest_batches(size):
    found = jax.grad(lambda scale: jax.vmap(solved)(scale * MANY[:size]).sum())(1.0)
    expected = jax.grad(lambda scale: exact(scale * MANY[:size]).sum())(1.0)
    np.testing.assert_allclose(found, expected, atol=1e-6)


def test_an_exported_batch_of_gradients_runs_and_asks_for_no_kernels():
    program = jax.jit(jax.vmap(jax.value_and_grad(lambda a: solved(a, throw=False))))
    exported = jax.export.export(program)(MANY)
    assert "xla_cpu_small_call" not in exported.mlir_module()
    expected = jax.vmap(jax.value_and_grad(exact))(MANY)
    np.testing.assert_allclose(exported.call(MANY), expected, atol=1e-6)


def test_a_closure_inside_shard_map_is_not_summed_over_the_devices():
    def solve(a):
        sol = jc.minimax(lambda x, _: pieces(x, a), 0.0, inequality=lambda x, _: x**2 - 9)
        return sol.x + sol.objective

    np.testing.assert_allclose(jax.jit(in_shard_map(solve))(MANY[:4]), exact(MANY[:4]), atol=1e-6)


def test_sharded_input():
    mesh = jax.make_mesh((2,), ("batch",))
    sharded = jax.device_put(MANY, NamedSharding(mesh, PartitionSpec("batch")))
    value, slope = jax.jit(jax.vmap(jax.value_and_grad(solved)))(sharded)
    np.testing.assert_allclose(value, exact(MANY), atol=1e-6)
    np.testing.assert_allclose(slope, jax.vmap(jax.grad(exact))(MANY), atol=1e-6)


def test_pieces_that_call_another_solve():
    """The inner optimum is (x - t)² / 4, so the outer one is at x = t / 2."""

    def outer(x, t):
        def inner(y, _):
            return jnp.stack([(y - x) ** 2, (y - t) ** 2])

        return jc.minimax(inner, 0.0).objective + x**2 / 4

    def solve(t):
        return jc.minimax(outer, -1.0, t, solver=jc.PrimalDualCuts(rtol=1e-6)).x

    np.testing.assert_allclose(jax.jit(jax.value_and_grad(solve))(3.0), [1.5, 0.5], atol=1e-4)


def shared_loss(scale, data, throw):
    def solve(a, floor):
        sol = jc.minimax(
            lambda x, a: pieces(x, scale * a),
            0.0,
            a,
            inequality=lambda x, _: jnp.stack([scale * floor - x, x - 5]),
            throw=throw,
        )
        return jnp.where(sol.success, sol.x + sol.objective, 0), sol

    losses, sols = jax.vmap(solve)(*data)
    return losses.sum(), sols


# The second instance is NaN and the fourth is infeasible.
SPOILED = jnp.array([2.0, jnp.nan, 3.0, 1.0]), jnp.array([-1.0, -1.0, -1.0, 9.0])


def test_bad_instances_change_nothing_for_the_others():
    slope, sols = jax.jit(jax.grad(shared_loss, has_aux=True), static_argnums=2)(
        1.0, SPOILED, False
    )
    good = jnp.array([2.0, 3.0])
    np.testing.assert_allclose(slope, jax.grad(lambda s: exact(s * good).sum())(1.0), atol=1e-6)
    np.testing.assert_allclose(sols.x[::2], 1 / (1 + np.sqrt(good)), atol=1e-6)
    assert (sols.result == jc.RESULTS.nonfinite)[1] and (sols.result == jc.RESULTS.infeasible)[3]
    assert np.all(np.isfinite(sols.x))


@pytest.mark.parametrize(
    "transform",
    [lambda f: jax.vmap(jax.grad(f)), slow(in_shard_map)],
    ids=["vmap(grad)", "shard_map"],
)
def test_a_failure_raises_even_where_its_value_is_unused(transform):
    program = jax.jit(transform(solved))
    with pytest.raises(Exception, match="nonfinite"):
        jax.block_until_ready(program(SPOILED[0]))
    np.testing.assert_allclose(program(MANY[:4]), transform(exact)(MANY[:4]), atol=1e-6)
    # Each device keeps the error, and raises it at every barrier, until its next side effect.
    jax.jit(in_shard_map(lambda a: jax.debug.callback(lambda _: None, a) or a))(MANY[:2])
    jax.effects_barrier()


@pytest.mark.parametrize(
    "field", slow_except(["weights", "success", "lower_bound", "stats"], "success")
)
def test_a_failure_raises_whichever_field_is_read(field):
    program = jax.jit(jax.vmap(lambda a: getattr(jc.minimax(pieces, 0.0, a), field)))
    with pytest.raises(Exception, match="nonfinite"):
        jax.block_until_ready(program(SPOILED[0]))


def test_no_tracer_leaks_and_no_nan_escapes():
    def solve(a):
        return jc.minimax(lambda x, _: pieces(x, a), 0.0, lower=-a).x

    with jax.checking_leaks(), jax.debug_nans():
        np.testing.assert_allclose(jax.grad(solve)(4.0), -1 / 36, atol=1e-6)

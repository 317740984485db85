"""float64 inside a float32 program: x64 is off here, as most users have it."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.sharding import Mesh, PartitionSpec

import jaxcuts as jc

from .marks import slow_except

pytestmark = [pytest.mark.filterwarnings("error"), pytest.mark.usefixtures("without_x64")]


def bowl(x, a):
    """Its minimum is at log a. In float32 the constant would hide it."""
    return 1e6 + jnp.exp(x) - a * x


def logarithm(a, **options):
    return jc.minimise(bowl, 0.0, a, **options).x


POINTS = np.float32([0.5, 2.0])


def in_scan(function):
    return lambda a: lax.scan(lambda total, each: (total + function(each), None), 0.0, a)[0]


def on_devices(function):
    mesh, spec = Mesh(np.array(jax.devices()), ("i",)), PartitionSpec("i")
    return jax.shard_map(jax.vmap(function), mesh=mesh, in_specs=spec, out_specs=spec)


def exported(function):
    like = jax.ShapeDtypeStruct(jax.export.symbolic_shape("batch"), np.float32)
    return jax.export.export(jax.jit(function))(like).call


def summed(function):
    return lambda a: jnp.sum(function(a))


def diagonal(function):
    return lambda a: jnp.diag(function(a))


#: From a function of a number, a function of `POINTS`, and the order of its derivative.
NESTINGS = {
    "vmap of jit": (lambda f: jax.vmap(jax.jit(f)), 0),
    "grad of scan": (lambda f: jax.grad(in_scan(jax.jit(f))), 1),
    "scan of grad": (lambda f: lambda a: lax.map(jax.jit(jax.grad(f)), a), 1),
    "grad of cond": (lambda f: jax.vmap(jax.grad(lambda a: lax.cond(a > 0, f, abs, a))), 1),
    "grad of checkpoint": (lambda f: jax.grad(summed(jax.checkpoint(jax.vmap(f)))), 1),
    "grad of shard_map": (lambda f: jax.jit(jax.grad(summed(on_devices(f)))), 1),
    "grad of batch": (lambda f: jax.grad(summed(jc.batch(f))), 1),
    "export of grad": (lambda f: exported(jax.vmap(jax.grad(f))), 1),
    "hessian of scan": (lambda f: diagonal(jax.hessian(in_scan(f))), 2),
    "grad of grad": (lambda f: jax.vmap(jax.grad(jax.jit(jax.grad(f)))), 2),
    "third": (lambda f: jax.vmap(jax.grad(jax.jacfwd(jax.jit(jax.grad(f))))), 3),
}


@pytest.mark.parametrize(
    "nesting", slow_except(NESTINGS, "grad of shard_map", "export of grad", "hessian of scan")
)
def test_every_nesting_of_transforms(nesting):
    transform, order = NESTINGS[nesting]
    found = transform(logarithm)(jnp.asarray(POINTS))
    assert found.dtype == np.float32
    expected = [np.log(POINTS), 1 / POINTS, -(POINTS**-2), 2 * POINTS**-3][order]
    np.testing.assert_allclose(found, expected, rtol=3e-7)


def test_a_solve_within_the_function_of_another():
    def outer(y, a):  # It is least where log(exp(y)) is a.
        return (logarithm(jnp.exp(y), throw=False) - a) ** 2

    value, slope = jax.value_and_grad(lambda a: jc.minimise(outer, 0.0, a).x)(0.25)
    np.testing.assert_allclose([value, slope], [0.25, 1], rtol=1e-3)


def lowered(platform, **options):
    def loss(a):
        return jnp.sum(jax.vmap(lambda a: logarithm(a, throw=False, **options))(a))

    return jax.jit(jax.grad(loss)).trace(POINTS).lower(lowering_platforms=(platform,)).as_text()


def test_the_platform_that_is_lowered_for_decides():
    assert re.search(r"cholesky.*f64|potrf.*f64", lowered("cuda"))
    assert "f64" not in lowered("tpu")
    assert "f64" not in lowered("cuda", compute_dtype=jnp.float32)


@pytest.mark.parametrize(("dtype", "wide"), [(None, False), ("float64", True)])
def test_a_first_order_solver_keeps_the_dtype_unless_asked(dtype, wide):
    def solve(a):
        return jc.minimise(bowl, 0.0, a, solver=jc.RadialSubgradient(), compute_dtype=dtype).x

    assert ("f64" in str(jax.make_jaxpr(solve)(2.0))) == wide


@pytest.mark.parametrize("dtype", [jnp.bfloat16, int, "double precision"])
def test_other_dtypes_are_refused(dtype):
    with pytest.raises(ValueError, match="compute_dtype"):
        logarithm(2.0, compute_dtype=dtype)


def test_bounds_hold_exactly_when_the_solver_has_fewer_digits():
    with jax.enable_x64(True):
        lower = np.array([0.7, 0.1, -1.0])
        f = lambda x, _: jnp.sum(x**2)  # noqa: E731
        sol = jc.minimise(f, np.ones(3), lower=lower, compute_dtype=jnp.float32)
        assert sol.x.dtype == sol.objective.dtype == np.float64 and np.all(sol.x >= lower)
        np.testing.assert_allclose(sol.x, [0.7, 0.1, 0], atol=1e-6)

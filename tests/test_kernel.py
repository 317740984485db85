"""Each operation that is trusted inside one kernel gives there what it gives by itself."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxcuts._numerics.kernel import fits_one_kernel, has_kernels, one_kernel

pytestmark = pytest.mark.skipif(not has_kernels(), reason="this JAX cannot ask for one kernel")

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
    )


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("part", range(6))
def test_the_same_values(part, dtype):
    a = np.random.default_rng(0).uniform(0.1, 0.9, (12, 12)).astype(dtype)
    assert fits_one_kernel(jax.make_jaxpr(assorted)(a))
    found = jax.jit(one_kernel(lambda a: assorted(a)[part]))(a)
    expected = jax.jit(lambda a: assorted(a)[part])(a)
    for one, other in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(np.float64(one), np.float64(other), 20 * np.finfo(dtype).eps)


@pytest.mark.parametrize("function", [jnp.sort, jnp.linalg.inv, jnp.fft.fft])
def test_what_needs_a_library_is_left_out(function):
    assert not fits_one_kernel(jax.make_jaxpr(function)(np.eye(3)))

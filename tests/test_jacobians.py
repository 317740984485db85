"""The Jacobians that skip the identity matrix equal those of JAX's forward mode."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxcuts._trace.derivatives import jacobian
from jaxcuts._trace.interpret import equations

CUBE = np.random.default_rng(0).normal(size=(4, 4, 4))
SQUARE = CUBE[0]
FUNCTIONS = {
    "products": lambda x: (SQUARE @ x, x @ SQUARE, (CUBE @ x) @ x, x @ x),
    "distances": lambda x: [jnp.sum((SQUARE - x[None]) ** 2, axis) for axis in (0, 1, None)],
    "two diagonals": lambda x: x[:, None] / (2 + x[None, :] ** 2) + jnp.outer(x, x),
    "shared axes": lambda x: jnp.einsum("ijk,ki->ji", CUBE, x[:, None] * SQUARE),
    "free axes": lambda x: (SQUARE @ (x[None] * SQUARE), (x[:, None] * SQUARE) @ SQUARE),
    "double sums": lambda x: jnp.einsum("ij,kji->k", jnp.sin(x)[None] * SQUARE, CUBE),
    "middle axis": lambda x: jnp.sum((CUBE * x[None, :, None]).transpose(2, 0, 1), (1, 2)),
    "reshapes": lambda x: (x.reshape(2, 2), (x[None] * SQUARE).reshape(2, 2, 1, 4).sum((0, 2))),
    "pieces": lambda x: jnp.concatenate([x[1:] * x[:-1], jnp.where(x > 0, x, 0.0), x[::-1]]),
    "control flow": lambda x: lax.scan(lambda c, row: (jnp.tanh(c * row), c.sum()), x, SQUARE),
    "custom rule": lambda x: jax.nn.softplus(SQUARE @ x).mean() + jax.nn.logsumexp(x),
    "norms": lambda x: [jnp.linalg.norm(CUBE - x[None, None], axis=k) for k in (0, 2, (1, 2))],
    "stretched sums": lambda x: (x.sum() - SQUARE * jnp.sin(SQUARE @ x)[:, None] + x[None]).sum(1),
    "stretched twice": lambda x: (CUBE * (jnp.cos(x @ SQUARE)[None] * SQUARE)[None]).sum((0, 2)),
    "long sum": lambda x: sum(row[:, None] * jnp.exp(row @ x) for row in CUBE[:2].reshape(8, 4)),
    "constant": lambda x: jnp.ones(3),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_first_and_second_derivatives(name):
    def with_gradient(x):
        def total(x):
            return sum(jnp.sum(jnp.sin(leaf)) for leaf in jax.tree.leaves(FUNCTIONS[name](x)))

        return FUNCTIONS[name](x), jax.grad(total)(x)

    both = jax.jit(lambda x: (jacobian(with_gradient, x), jax.jacfwd(with_gradient)(x)))
    found, expected = map(jax.tree.leaves, both(np.array([0.3, -1.2, 0.7, 2.0])))
    for one, other in zip(found, expected, strict=True):
        np.testing.assert_allclose(one, other, atol=1e-11)


@pytest.mark.parametrize(
    "pieces",
    [
        lambda x, data: jnp.linalg.norm(data - x[None, None], axis=2),
        lambda x, data: jax.nn.softplus(jnp.sum(data * x[None, None], axis=2)),
        lambda x, data: jnp.sum(data * jnp.outer(x, x)[None], axis=(1, 2)),
    ],
    ids=["norms", "products written as sums", "an outer product"],
)
def test_a_hessian_makes_no_array_larger_than_the_data(pieces):
    def gradient(x):
        return jax.grad(lambda x: jnp.sum(pieces(x, CUBE) ** 2))(x)

    program = jax.make_jaxpr(lambda x: jacobian(gradient, x))(np.ones(4)).jaxpr
    sizes = [result.aval.size for equation in equations(program) for result in equation.outvars]
    assert max(sizes) <= CUBE.size

"""On a GPU, a product with no stated precision runs in TF32. None in a solve may."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcuts as jc

from .marks import slow

A = np.float32(np.random.default_rng(0).normal(size=(7, 3)))
X0 = np.zeros(3, np.float32)


@jax.jit
def residual(x, A):
    return A @ x - 1


@jax.custom_jvp
def product(A, x):
    return A @ x


product.defjvp(lambda p, t: (product(*p), p[0] @ t[1] + t[0] @ p[1]))


def block(prices, row):
    amount = 1 - row @ prices
    return amount, (amount - 1) ** 2 / 2, row * amount


SOLVES = {
    "minimax": lambda A: jc.minimax(
        lambda x, A: residual(x, A) ** 2,
        X0,
        A,
        inequality=lambda x, A: product(A, x) - 9,
        throw=False,
    ),
    "minimise": lambda A: jc.minimise(
        lambda x, A: jnp.abs(residual(x, A)).sum(), X0, A, solver=jc.ProximalACCPM(), throw=False
    ),
    "equilibrium": lambda A: jc.equilibrium(lambda x, A: residual(x, A) @ A, X0, A, throw=False),
    "decompose": lambda A: jc.decompose(block, A, X0, throw=False),
}


def precisions(function):
    text = jax.jit(function).trace(A).lower(lowering_platforms=("cuda",)).as_text()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products
    return {re.search(r"precision = \[(\w+)|$", line)[1] or "DEFAULT" for line in products}


@pytest.mark.parametrize(
    "name",
    [
        "minimax",
        "minimise",
        *(slow(name) for name in ("equilibrium", "decompose")),
    ],
)
def test_every_product_of_a_solve_and_its_gradient_has_full_precision(name):
    residual(X0, A)  # Its trace with the default precision is now in JAX's cache.

    def loss(A):
        sol = SOLVES[name](A)
        return sol.objective + jnp.sum(sol.x)

    assert precisions(jax.value_and_grad(loss)) == {"HIGHEST"}


def test_a_precision_that_the_function_states_is_kept():
    def pieces(x, A):
        return (jnp.dot(A, x, precision="high") - 1) ** 2

    assert precisions(lambda A: jc.minimax(pieces, X0, A, throw=False).x) == {"HIGH", "HIGHEST"}

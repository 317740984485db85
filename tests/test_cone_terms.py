"""Norms and eigenvalues in plain functions, and `conic` under the interior-point solver."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcuts as jc
from jaxcuts import cones
from problems import conic
from problems.layers import LAYERS, Layer, assert_matches_differences

from .marks import slow, slow_except

SEEN = np.float32(np.random.default_rng(0).random((3, 4)) < 0.8)


def matrix(cp, x, shape):
    return cp.reshape(x, shape, order="C")


def correlation_model(cp, x, data):
    square = matrix(cp, x, (4, 4))
    return cp.sum_squares(square - data[0]), [cp.diag(square) == 1, (square + square.T) / 2 >> 0]


CASES = {
    "group lasso": Layer(
        30,
        lambda x, d: (
            jnp.linalg.norm(d[0] @ x - d[1]) + 2.5 * jnp.linalg.norm(x.reshape(10, 3), axis=1).sum()
        ),
        {},
        LAYERS["lasso"].draw,
        lambda cp, x, d: (
            cp.norm(d[0] @ x - d[1]) + 2.5 * cp.sum(cp.norm(matrix(cp, x, (10, 3)), axis=1)),
            [],
        ),
    ),
    "median on a point": Layer(
        2,
        lambda x, d: jnp.sqrt(jnp.sum((d[0] - x[None]) ** 2, axis=1)).sum(),
        {},
        lambda rng: (np.array([[0.1, 0.2], [3, 0], [-2, 2], [-1, -3]]),),
        lambda cp, x, d: (sum(cp.norm(point - x) for point in d[0]), []),
    ),
    "completion": Layer(
        12,
        lambda x, d: (
            jnp.sum((SEEN.astype(x.dtype) * (x.reshape(3, 4) - d[0])) ** 2)
            + 1.5 * jnp.linalg.norm(x.reshape(3, 4), "nuc")
        ),
        {},
        lambda rng: (rng.normal(size=(3, 4)),),
        lambda cp, x, d: (
            cp.sum_squares(cp.multiply(SEEN, matrix(cp, x, (3, 4)) - d[0]))
            + 1.5 * cp.normNuc(matrix(cp, x, (3, 4))),
            [],
        ),
    ),
    "nearest correlation": Layer(
        16,
        lambda x, d: jnp.sum((x.reshape(4, 4) - d[0]) ** 2),
        {
            "equality": lambda x, _: jnp.diag(x.reshape(4, 4)) - 1,
            "inequality": lambda x, _: -jnp.linalg.eigvalsh(x.reshape(4, 4))[0],
        },
        lambda rng: (2 * rng.normal(size=(4, 4)),),
        correlation_model,
    ),
}


@pytest.mark.parametrize("name", slow_except(CASES, "group lasso"))
def test_it_matches_clarabel_and_differences(name):
    case = CASES[name]
    data = case.draw(np.random.default_rng(1))

    def solve(data):
        sol = case.solve(data)
        counts = sol.stats.steps.astype(float), sol.derivative_trusted.astype(float)
        return jnp.concatenate([jnp.stack([sol.objective, *counts]), sol.x])

    value, steps, trusted, *x = assert_matches_differences(solve, data)
    optimum, point = case.reference(data)
    np.testing.assert_allclose(value, optimum, rtol=1e-8)
    assert steps <= 25 and trusted
    if name == "group lasso":
        assert np.array_equal(np.array(x) == 0, np.abs(point) < 1e-8) and 0 in x


@pytest.mark.parametrize("name", slow_except(CASES, "completion"))
def test_it_solves_in_float32(name):
    data = CASES[name].draw(np.random.default_rng(1))
    sol = CASES[name].solve(jax.tree.map(np.float32, data))
    np.testing.assert_allclose(sol.objective, CASES[name].reference(data)[0], rtol=1e-4)


def test_a_second_derivative_at_a_repeated_eigenvalue():
    """The prox of λ_max levels the top two eigenvalues, and keeps the eigenvectors."""
    rng = np.random.default_rng(0)
    frame, move = np.linalg.qr(rng.normal(size=(3, 3)))[0], rng.normal(size=(3, 3))
    centre, move = frame * [-1.0, 2.0, 2.3] @ frame.T, move + move.T

    def found(t):
        def fn(x, t):
            return jnp.sum((x - centre - t * move) ** 2) / 2 + jnp.linalg.eigvalsh(x)[-1]

        return jc.minimise(fn, np.zeros((3, 3)), t).x[0, 1]

    def exact(t):
        values, vectors = jnp.linalg.eigh(centre + t * move)
        levelled = values.at[1:].set((values[1] + values[2] - 1) / 2)
        return (vectors * levelled[None] @ vectors.T)[0, 1]

    second = (jax.jit(jax.jacfwd(jax.grad(each)))(0.0) for each in (found, exact))
    np.testing.assert_allclose(*second, rtol=1e-6)


@pytest.mark.parametrize(
    ("collection", "name"),
    [("netlib", "adlittle")]
    + [
        slow(*case)
        for case in [("netlib", name) for name in ("afiro", "blend", "israel", "kb2", "sc50a")]
        + [("sdplib", name) for name in ("truss1", "theta1", "mcp100")]
    ],
)
def test_conic_on_public_problems(collection, name):
    *problem, optimum = getattr(conic, collection)(name)
    sol = jc.conic(*problem)
    # SDPLIB publishes seven digits.
    np.testing.assert_allclose(
        sol.objective, optimum, rtol=1e-7 if collection == "netlib" else 3e-7
    )
    x = np.concatenate([np.ravel(block) for block in jax.tree.leaves(sol.x)])
    np.testing.assert_allclose(problem[1] @ x, problem[2], atol=1e-7 * np.abs(problem[2]).max())


def test_conic_with_every_cone_has_derivatives():
    *data, cone, optimum = conic.planted(0, 1, 4, (1, 3), psd=3, rows=8)

    def solve(data):
        sol = jc.conic(*data, cone)
        answer = sol.objective, sol.x, sol.multipliers.equality, sol.multipliers.cone
        return jnp.concatenate([jnp.ravel(part) for part in jax.tree.leaves(answer)])

    np.testing.assert_allclose(assert_matches_differences(solve, data)[0], optimum, rtol=1e-8)


def test_conic_proves_infeasible_and_unbounded():
    """Minimise c · x over x ≥ 0 with x₀ = b, and x₁ left free to grow."""

    def solve(cost, target):
        row = np.array([[1.0, 0.0]])
        return jc.conic(jnp.stack([1.0, cost]), row, target[None], cones.Nonnegative(), throw=False)

    sol = jax.vmap(solve)(np.array([1.0, 1, -1, -1]), np.array([2.0, -2, 2, -2]))
    assert sol.success[0] and np.allclose(sol.x[0], [2, 0])
    assert np.array_equal(sol.result == jc.RESULTS.infeasible, [False, True, False, True])
    assert np.array_equal(sol.result == jc.RESULTS.unbounded, [False, False, True, False])


def test_the_default_of_conic_and_its_size_limit():
    problem = np.eye(2), jnp.trace, 1.0, cones.PSD()
    assert jc.explain(jc.conic, *problem).solver == "PrimalDualCuts"
    assert jc.explain(jc.conic, *problem, interior=np.eye(2) / 2).solver == "SmoothedRadial"
    for solver in (None, jc.SmoothedRadial()):
        with pytest.raises(ValueError, match="memory limit"):
            jc.conic(np.broadcast_to(1.0, (20_000, 20_000)), *problem[1:], solver=solver)

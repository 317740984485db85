"""Problems that float32 arithmetic gets wrong, given as float32 with x64 off."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

import jaxcuts as jc

from .marks import slow_except

pytestmark = [pytest.mark.filterwarnings("error"), pytest.mark.usefixtures("without_x64")]


def draw(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape).astype(np.float32)


def shares(*shape, seed):
    """Rows that sum to 1, but for their rounding."""
    rows = np.abs(draw(*shape, seed=seed))
    return rows / rows.sum(-1, keepdims=True)


def test_a_controller_whose_inputs_are_all_saturated():
    """The last position is then that of free motion over 15 steps of 0.4, plus a constant."""
    drift, push = np.float32([[1, 0.4], [0, 1]]), np.float32([[0.08], [0.4]])

    def last_position(first):
        def dynamics(z, _):
            return z[0] - jnp.concatenate([first[None], z[0][:-1]]) @ drift.T - z[1] @ push.T

        sol = jc.minimise(
            lambda z, _: 20 * jnp.sum(z[0][:, 0] ** 2) + 0.01 * jnp.sum(z[1] ** 2),
            (jnp.zeros((15, 2)), jnp.zeros((15, 1))),
            lower=(None, -0.7),
            upper=(None, 0.7),
            equality=dynamics,
        )
        return sol.x[0][-1, 0], sol

    slope, sol = jax.grad(last_position, has_aux=True)(jnp.array([200.0, 1]))
    assert sol.derivative_trusted and np.all(sol.x[1] == np.float32(-0.7))
    public = [sol.x, sol.objective, sol.gap, sol.multipliers, slope]
    assert {leaf.dtype for leaf in jax.tree.leaves(public)} == {np.dtype("float32")}
    np.testing.assert_allclose(slope, [1, 6], rtol=1e-6)


def test_a_smoothed_gradient():
    """Between 0 and 1, the centre has q = μ / x − μ / (1 − x)."""
    cost, mu = np.float32([3, -2, 0.5, -40]), 1e-5

    def total(q):
        return jc.qp(None, q, np.r_[np.eye(4), -np.eye(4)], [1] * 4 + [0] * 4, smoothing=mu).x.sum()

    q = np.abs(cost.astype(float))
    near = 2 * mu / (q + 2 * mu + np.hypot(q, 2 * mu))
    np.testing.assert_allclose(jax.grad(total)(cost), -1 / mu / (near**-2 + (1 - near) ** -2), 1e-4)


def test_a_trend_filter_has_the_derivative_of_its_knots():
    signal = np.abs(np.arange(120, dtype=np.float32) - 50) / 10 + draw(120) / 4
    weights, second = draw(120, seed=1), np.diff(np.eye(120), 2, 0)

    def loss(y):
        def f(x, y):
            return jnp.sum((x - y) ** 2) / 2 + 30 * jnp.abs(jnp.diff(x, 2)).sum()

        x = jc.minimise(f, jnp.zeros(120), y).x
        return weights @ x, x

    slope, x = jax.grad(loss, has_aux=True)(signal)
    straight = second[np.abs(second @ np.asarray(x)) < 5e-6]
    assert 110 < len(straight) < 118
    np.testing.assert_allclose(slope, weights - np.linalg.pinv(straight) @ straight @ weights, 1e-4)


def test_median_regression_on_raw_columns():
    scales, means = np.float32([0, 10, 900]), np.float32([1, 2010, 2500])
    columns = means + scales * draw(100, 30, 3)
    prices = columns @ np.float32([-3e6, 1500, 120]) + 3e4 * draw(100, 30, seed=1)

    def fit(*data):
        return jc.minimise(lambda w, d: jnp.abs(d[0] @ w - d[1]).sum(), jnp.zeros(3), data)

    found = jax.vmap(fit)(columns, prices).objective
    for value, matrix, target in zip(found, columns, prices, strict=True):
        dual = linprog(target, A_eq=matrix.T, b_eq=np.zeros(3), bounds=(-1, 1))
        np.testing.assert_allclose(value, -dual.fun, rtol=1e-6)


FAINT = 2.0**-21
DISTANT = {
    "valley": (lambda x, _: jnp.abs(x[0] - x[1]) + FAINT * jnp.abs(x.sum() - 6e5), {}, [3e5, 3e5]),
    "curved": (lambda x, _: (x[0] - x[1]) ** 2 + FAINT * x @ x - x.sum(), {}, [2**20, 2**20]),
    "local": (lambda x, _: (x[0] - 2) ** 2 + (x[1] / 3e4 - 1) ** 2, {"convex": False}, [2, 3e4]),
}


@pytest.mark.parametrize("name", DISTANT)
def test_a_distant_optimum_is_reached(name):
    function, options, expected = DISTANT[name]
    np.testing.assert_allclose(jc.minimise(function, jnp.zeros(2), **options).x, expected, 1e-6)


def test_arithmetic_in_the_dtype_of_the_data_does_not_call_a_distant_optimum_unbounded():
    least = 2.0**-20  # The least eigenvalue, at eight units in the last place of the diagonal.
    matrix = jnp.array([[1 + least, -1], [-1, 1 + least]])
    sol = jc.qp(matrix, -jnp.ones(2), compute_dtype=jnp.float32, throw=False)
    assert sol.result != jc.RESULTS.unbounded
    x = np.asarray(sol.x, float)  # In float32, the terms of the objective cancel.
    reached = x @ np.asarray(matrix, float) @ x / 2 - x.sum()
    assert not sol.success or np.allclose(reached, -1 / least, rtol=1e-4)


MARGINALS = np.r_[np.kron(np.eye(3), np.ones(3)), np.kron(np.ones(3), np.eye(3))].astype("f")
SIGNS = np.repeat(np.float32([1, -1]), 3)
TRANSPORTS = {
    "equalities": lambda c, b: jc.qp(None, c, A=MARGINALS, b=b, lower=0),
    "inequalities": lambda c, b: jc.qp(None, c, SIGNS[:, None] * MARGINALS, SIGNS * b, lower=0),
    "conic": lambda c, b: jc.conic(c, MARGINALS, b, jc.cones.Nonnegative()),
    "cuts": lambda c, b: jc.qp(None, c, A=MARGINALS, b=b, lower=0, solver=jc.ProximalACCPM()),
    "local": lambda c, b: jc.minimise(
        lambda x, _: c @ x, 0 * c, lower=0, equality=lambda x, _: MARGINALS @ x - b, convex=False
    ),
}


@pytest.mark.parametrize("name", slow_except(TRANSPORTS, "equalities", "inequalities", "conic"))
def test_marginals_that_agree_only_to_their_rounding(name):
    costs = 3 + draw(40, 9)
    marginals = np.c_[shares(40, 3, seed=1), shares(40, 3, seed=2)]
    assert np.abs(marginals.astype(float) @ SIGNS).max() > 5e-8
    found = jax.vmap(TRANSPORTS[name])(costs, marginals).objective
    for value, cost, sums in zip(found, costs, marginals, strict=True):
        np.testing.assert_allclose(
            value, linprog(cost, A_eq=MARGINALS[:5], b_eq=sums[:5]).fun, 1e-4
        )


def test_caps_that_sum_to_the_budget_only_to_their_rounding():
    def solve(caps, cost):
        return jc.qp(jnp.eye(6), cost, A=np.ones((1, 6)), b=1, lower=0, upper=caps).x

    caps = shares(60, 6, seed=3)
    np.testing.assert_allclose(jax.vmap(solve)(caps, draw(60, 6)), caps, atol=2e-6)


def test_data_that_are_singular_only_to_their_rounding():
    """A Gram matrix of too few rows, a column that others make up, and a row likewise."""
    wide, target = draw(30, 3, 6), draw(30, 3, seed=1)
    gram, cost = wide.mT @ wide, -np.einsum("kij,ki->kj", wide, target)
    assert np.linalg.eigvalsh(gram.astype(float)).min() < -1e-8
    rows = draw(30, 2, 6, seed=2)
    rows = np.concatenate([rows, np.float32([[0.3, 0.7]]) @ rows], 1)

    def solve(gram, cost, rows, point):
        return jc.qp(gram, cost, A=rows, b=rows @ point)

    solve = jax.jit(jax.vmap(solve))
    sol = solve(gram, cost, 0 * rows, draw(30, 6, seed=3))
    np.testing.assert_allclose(sol.objective, -np.sum(target**2, 1) / 2, rtol=1e-4)

    point = draw(30, 6, seed=3)
    sol = solve(0 * gram + np.eye(6, dtype="f")[None], 0 * cost, rows, point)
    shortest = np.linalg.pinv(rows[:, :2]) @ rows[:, :2] @ point[..., None]
    np.testing.assert_allclose(sol.x, shortest[..., 0], atol=1e-5)

    def fit(columns, y):
        return jc.minimise(lambda w, _: jnp.sum((columns @ w - y) ** 2), jnp.zeros(3)).x

    fitted = rows.mT @ np.asarray(jax.vmap(fit)(rows.mT, point))[..., None]
    np.testing.assert_allclose(fitted, shortest, atol=1e-3)


def test_what_rounding_does_not_explain_keeps_its_verdict():
    def solve(square, cost, sums):
        return jc.qp(square, cost, A=np.float32([[0, 0, 1]] * 2), b=sums, throw=False).result

    flat = np.outer(*[np.float32([0.3, 0.7, 0])] * 2)
    squares = np.stack([np.eye(3, dtype="f"), flat - np.diag(np.float32([1e-3, 0, 0])), flat])
    costs = np.float32([[0, 0, 0], [0, 0, 0], [0.7, -0.3, 0]])
    results = jax.vmap(solve)(squares, costs, np.float32([[1, 1.0001], [1, 1], [1, 1]]))
    for place, name in enumerate(["infeasible", "nonconvex", "unbounded"]):
        assert (results == getattr(jc.RESULTS, name))[place]


def test_a_warm_start_keeps_every_digit_of_its_cuts():
    def solve(warm):
        def f(x, _):
            return jnp.abs(x - jnp.array([0.1, 0.2])).sum() + x @ x

        return jc.minimise(f, jnp.ones(2), solver=jc.ProximalACCPM(polish=False), warm_start=warm)

    first = solve(None)
    assert first.stats.steps > 5 and solve(first).stats.steps <= 2


def test_a_callback_limits_the_tolerance():
    def f(x, _):
        assert x.dtype == np.float32
        return np.abs(x - 0.3).sum() + 1, np.sign(x - 0.3)

    sol = jc.minimise(jc.oracle(f, host=True), jnp.zeros(2))
    np.testing.assert_allclose(sol.x, 0.3, atol=3e-4)

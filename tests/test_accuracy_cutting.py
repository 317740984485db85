"""The cutting planes' answers and derivatives, on problems that are awkward in scale or in form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.datasets import load_diabetes
from sklearn.linear_model import Lasso

import jaxcuts as jc
from problems import planted
from problems.published import load

from .marks import slow

CUTS = {"solver": jc.ProximalACCPM(), "throw": False}
#: Verdicts and values are settled before the polish, which doubles the compilation.
ROUGH = {"solver": jc.ProximalACCPM(polish=False), "throw": False}
both_dtypes = pytest.mark.parametrize("dtype", ["float32", slow("float64")])


def jacobians(solve, data, *more):
    """For a batch, the Jacobian of x in the first argument, and the solution."""

    def with_solution(*data):
        sol = solve(*data)
        return sol.x, sol

    return jax.jit(jax.vmap(jax.jacfwd(with_solution, has_aux=True)))(data, *more)


def distance(x, point):
    return jnp.sum((x - point) ** 2)


@pytest.mark.parametrize("options", [CUTS, slow(ROUGH)], ids=["polished", "rough"])
def test_only_a_bound_that_holds_stops_the_derivative_in_float32(options):
    def project(point, upper):
        return jc.minimise(distance, np.zeros(3, np.float32), point, upper=upper, **options)

    rng = np.random.default_rng(0)
    points = rng.normal(size=(200, 3)) * 10 ** rng.uniform(0, 3, (200, 1))
    uppers = points + np.abs(points).max(1, keepdims=True) * rng.choice([-0.1, 0.1, 1], (200, 3))
    points[0], uppers[0] = 1000, 1100
    found, sol = jacobians(project, np.float32(points), np.float32(uppers))
    assert np.all(sol.success)
    np.testing.assert_allclose(found[0], np.eye(3), atol=1e-3)
    if options is CUTS:
        np.testing.assert_allclose(found, (points < uppers)[:, None] * np.eye(3), atol=1e-3)
        assert np.mean(np.asarray(sol.derivative_trusted)) > 0.9
    else:
        assert not np.any(sol.derivative_trusted)


def test_opposite_rows_act_as_an_equality_in_float32():
    def project(point, total):
        return jc.minimise(
            distance,
            np.zeros(3, np.float32),
            point,
            lower=0.0,
            inequality=lambda x, _: jnp.stack([x.sum() - total, total - x.sum()]),
            **CUTS,
        )

    # With a total of zero the feasible set is one point.
    found, sol = jacobians(project, np.float32([[0.7, 0.2, -0.1]] * 2), np.float32([1, 0]))
    np.testing.assert_allclose(sol.x, [[0.75, 0.25, 0], [0, 0, 0]], atol=1e-5)
    np.testing.assert_allclose(found[0], [[0.5, -0.5, 0], [-0.5, 0.5, 0], [0, 0, 0]], atol=1e-4)
    np.testing.assert_allclose(found[1], 0, atol=1e-4)
    assert sol.derivative_trusted[0]


def test_a_start_on_the_optimal_kink_keeps_the_kink():
    """x follows the kink while the pull is weaker than it, and has no derivative at par."""

    def shrink(kink, pull):
        def cost(x, _):
            return jnp.maximum(x - kink, kink - x).sum() + pull * jnp.sum((x - 1) ** 2) / 2

        return jc.minimise(cost, np.zeros(3), history=True, **CUTS)

    found, sol = jacobians(shrink, np.zeros((4, 3)), np.array([0, 0.5, 2, 1]))
    np.testing.assert_allclose(found[:3], [np.eye(3), np.eye(3), np.zeros((3, 3))], atol=1e-8)
    assert sol.derivative_trusted.tolist() == [True, True, True, False]
    np.testing.assert_array_equal(sol.history.x[np.arange(4), sol.stats.steps - 1], sol.x)


def test_the_gradient_of_a_held_out_loss_through_a_lasso_in_float32():
    table, targets = load_diabetes(return_X_y=True)
    table, targets = table / table.std(axis=0), targets - targets.mean()
    A, b, weights = table[:300], targets[:300], np.geomspace(0.05, 30, 25)

    def on_the_support(weight):
        w = Lasso(weight, fit_intercept=False, tol=1e-14, max_iter=10**6).fit(A, b).coef_
        columns = A[:, w != 0]
        motion = -weight * np.linalg.solve(columns.T @ columns / 300, np.sign(w[w != 0]))
        return 2 * np.mean((table[300:] @ w - targets[300:]) * (table[300:, w != 0] @ motion))

    def lasso(w, weight):
        return 0.5 * jnp.mean((np.float32(A) @ w - np.float32(b)) ** 2) + weight * jnp.abs(w).sum()

    def held_out(logarithm):
        sol = jc.minimise(lasso, np.zeros(10, np.float32), jnp.exp(logarithm), **CUTS)
        error = np.float32(table[300:]) @ sol.x - np.float32(targets[300:])
        return jnp.mean(error**2), sol.derivative_trusted

    found, trusted = jax.jit(jax.vmap(jax.grad(held_out, has_aux=True)))(
        np.float32(np.log(weights))
    )
    np.testing.assert_allclose(found, [on_the_support(weight) for weight in weights], rtol=0.01)
    assert np.mean(np.asarray(trusted, float)) > 0.8


def test_a_trusted_derivative_is_right_in_float32():
    family = planted.Kinked()
    # The last have an objective that is mostly a constant, or a tie that rounding hides.
    seeds = [*range(40), 42, 79, 90, 123, 302, 319, 355, 394, 479]
    problems = [family.make(planted.Traits.awkward(seed), "float32") for seed in seeds]
    changes, expected = zip(*map(family.motion, problems, seeds), strict=True)
    stacked = [jax.tree.map(lambda *rows: np.float32(rows), *each) for each in (problems, changes)]
    found, sols = jax.device_get(
        jax.jit(jax.vmap(lambda *inputs: family.differentiate(*inputs, **CUTS)))(*stacked)
    )
    for index, data in enumerate(problems):
        sol = jax.tree.map(lambda leaf, index=index: leaf[index, ...], sols)
        assert family.faults(data, sol, 1e-4) == []
        assert family.derivative_faults(data, sol, found[index], expected[index]) == []
    assert np.mean(sols.derivative_trusted) > 1 / 3


def test_a_start_at_a_repeated_eigenvalue_has_a_finite_derivative():
    def spread(shift):
        def largest(x, _):
            matrix = jnp.array([[x[0] - shift, x[1]], [x[1], shift - x[0]]])
            return jnp.linalg.eigvalsh(matrix)[-1]

        return jc.minimise(largest, np.zeros(2), **ROUGH)

    found, sol = jacobians(spread, np.zeros(1))
    assert np.all(sol.success) and np.all(np.isfinite(found))


@both_dtypes
def test_a_distant_constraint_is_not_infeasible(dtype):
    def nearest(total):
        keywords = {"lower": 0.0, "inequality": lambda x, total: total - x.sum()}
        return jc.minimax(lambda x, _: x @ x, np.zeros(2, dtype), total, **keywords, **ROUGH)

    totals = np.array([1e4, 1e6, 1e9], dtype)
    sol = jax.vmap(nearest)(totals)
    assert np.all(sol.success)
    np.testing.assert_allclose(sol.objective, totals**2 / 2, rtol=2e-4)


def test_rows_of_zeros_with_rounded_limits_are_met():
    data = load("mpc/lipmwalk")

    def solve(data):
        return jc.minimise(
            lambda x, data: x @ data["P"] @ x / 2 + data["q"] @ x,
            np.zeros(16),
            data,
            inequality=lambda x, data: data["G"] @ x - data["h"],
            **ROUGH,
        )

    sol = jax.vmap(solve)(data)
    assert np.all(sol.success)
    np.testing.assert_allclose(sol.objective, data["optimum"], rtol=1e-5, atol=1e-5)


def test_a_distant_minimum_is_not_unbounded_in_float32():
    def median(points):
        fit = lambda x, points: jnp.sqrt(1 + (x - points) ** 2).sum()  # noqa: E731
        return jc.minimax(fit, np.float32(0), points, **ROUGH)

    units = np.float32([1e6, 1e11])
    sol = jax.vmap(median)(np.outer(units, np.float32([1.2, 1.5, 2.1])))
    assert np.all(sol.success)
    np.testing.assert_allclose(sol.x, 1.5 * units, rtol=2e-4)


@both_dtypes
def test_cancellation_in_a_small_function_is_not_nonconvexity(dtype):
    def gentle(x, _):
        return jnp.logaddexp((x - 1) / 1e6, (1 - x) / 1e6) - float(np.log(2))

    sol = jax.vmap(lambda x0: jc.minimise(gentle, x0, **ROUGH))(
        np.array([0, -3, 10, 1e3, 1e5], dtype)
    )
    assert np.all(sol.success | (sol.result == jc.RESULTS.stalled))
    # The function is (x − 1)² / 2e12, which the rounding of float64 hides within 0.02 of 1.
    # Only from the last start does it fall far enough for that rounding to be within tolerance.
    np.testing.assert_allclose(sol.x, 1, atol=0.03)
    assert sol.success[-1]


def test_a_variable_of_large_unit_is_not_overlooked_in_float32():
    def quartic(x, unit):
        return jnp.sum((x / unit - np.float32([3, -2.1, 1.5])) ** 4) + 1000

    units = np.float32(10 ** np.random.default_rng(0).uniform(-4, 4, (200, 3)))
    units[0] = 1e-4, 1, 1e4
    sol = jax.vmap(lambda unit: jc.minimise(quartic, np.zeros(3, np.float32), unit, **ROUGH))(units)
    assert sol.success[0] and np.mean(np.asarray(sol.success)) > 0.9
    np.testing.assert_allclose(sol.objective[sol.success], 1000, atol=0.11)


@both_dtypes
def test_the_default_tolerance_follows_the_data(dtype):
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(40, 10)), 2 * rng.normal(size=40)
    w = Lasso(0.1, fit_intercept=False, tol=1e-14).fit(A, b).coef_
    optimum = 0.5 * np.mean((A @ w - b) ** 2) + 0.1 * np.abs(w).sum()

    def lasso(x, scale):
        residual = A.astype(dtype) @ x - scale * b.astype(dtype)
        return 0.5 * jnp.mean(residual**2) + 0.1 * scale * jnp.abs(x).sum()

    scales = np.array([1, 1e-4, 1e-8], dtype)
    sol = jax.vmap(lambda scale: jc.minimise(lasso, np.zeros(10, dtype), scale, **ROUGH))(scales)
    assert np.all(sol.success)
    rtol = 3e-4 if dtype == "float32" else 3e-6
    np.testing.assert_allclose(sol.objective / scales**2, optimum, rtol=rtol)

"""Plain functions with kinks, under the default solver."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq
from sklearn import datasets, linear_model

import jaxcuts as jc
from problems.layers import LAYERS, assert_matches_differences
from problems.published import NONSMOOTH, published

from .marks import slow_except

CENTRES = np.array([3.0, 0.4, -2.0, -0.1])


def shrink(x, data):
    centres, weight = data
    return 0.5 * jnp.sum((x - centres) ** 2) + weight * jnp.abs(x).sum()


def summary(sol):
    return jnp.concatenate([jnp.stack([sol.objective, sol.stats.steps.astype(float)]), sol.x])


@pytest.mark.parametrize("name", slow_except(["lasso", "svm", "cvar", "qp", "portfolio"], "svm"))
def test_a_layer_matches_clarabel_and_differences(name):
    layer = LAYERS[name]
    data = layer.draw(np.random.default_rng(0))
    value, steps, *x = assert_matches_differences(lambda d: summary(layer.solve(d)), data)
    optimum, point = layer.reference(data)
    np.testing.assert_allclose(value, optimum, rtol=1e-9)
    np.testing.assert_allclose(x, point, atol=1e-6)
    assert steps <= 25


@pytest.mark.parametrize("name", slow_except(NONSMOOTH, "TR48"))
def test_a_published_problem_as_one_function(name):
    problem = published(name)
    sol = jc.minimise(problem.fn, problem.x0)
    assert jc.explain(jc.minimise, problem.fn, problem.x0).solver == "PrimalDualCuts"
    np.testing.assert_allclose(sol.objective, problem.optimum, rtol=1e-7, atol=1e-7)


def test_zeros_are_exact_and_a_change_of_support_is_flagged():
    weights = np.array([0.0, 0.2, 0.4, 1.0, 5.0, -1.0])
    sol = jax.vmap(lambda w: jc.minimise(shrink, np.zeros(4), (CENTRES, w), throw=False))(weights)
    expected = np.sign(CENTRES) * np.maximum(np.abs(CENTRES) - weights[:5, None], 0)
    np.testing.assert_allclose(sol.x[:5], expected, atol=1e-8)
    assert np.array_equal(sol.x[np.array([1, 3, 4])] == 0, expected[[1, 3, 4]] == 0)
    assert np.array_equal(sol.derivative_trusted, [True, True, False, True, True, False])
    assert np.array_equal(sol.result == jc.RESULTS.nonconvex, weights < 0)


def two_kinks(x, weights):
    return jnp.sum(weights[0] * jnp.abs(x) + weights[1] * jax.nn.relu(x) + (x - 1) ** 2)


def test_a_negative_weight_that_another_kink_outweighs_is_no_verdict():
    sol = jc.minimise(two_kinks, np.zeros(2), np.array([2.0, -1.0]), throw=False)
    assert sol.result != jc.RESULTS.nonconvex and sol.lower_bound <= 1.5 + 1e-8
    assert not sol.success or np.allclose(sol.x, 0.5, atol=1e-3)
    # The sign alone is what may stall it: positive weights with the same optimum are solved.
    plain = jc.minimise(two_kinks, np.zeros(2), np.array([0.5, 0.5]))
    np.testing.assert_allclose([*plain.x, plain.objective], [0.5, 0.5, 1.5], atol=1e-8)


@pytest.mark.parametrize("start", [(3.0, 1.7), (0.0, 0.0)])
def test_the_cutting_planes_solve_a_kink_that_another_outweighs(start):
    """At 0, autodiff gives the kinks a slope of 2, which is outside [-2, 1]."""
    solver = jc.ProximalACCPM(polish=False)
    sol = jc.minimise(two_kinks, np.array(start), np.array([2.0, -1.0]), solver=solver)
    np.testing.assert_allclose(sol.objective, 1.5, atol=3e-6)


def test_derivatives_of_higher_order():
    """With x₀ > 0 = x₁, the slope 2 a x₀ − 3 + 1 vanishes at x₀ = 1 / a."""

    def found(a):
        sol = jc.minimise(lambda x, a: a * x @ x - 3 * x[0] + jnp.abs(x).sum(), np.zeros(2), a)
        return sol.x.sum() + sol.objective * a**2

    def second(function):
        return jax.jit(jax.grad(jax.grad(function)))(2.0)

    np.testing.assert_allclose(second(found), second(lambda a: 1 / a - a), rtol=1e-8)


def test_the_gradient_of_a_held_out_loss_along_the_lasso_path():
    features, target = datasets.load_diabetes(return_X_y=True)
    features, target = features / features.std(0), target - target.mean()
    (a, rest), (b, held) = np.split(features, [300]), np.split(target, [300])
    penalties, expected = np.geomspace(0.05, 30, 25), []
    for penalty in penalties:
        fit = linear_model.Lasso(penalty, fit_intercept=False, tol=1e-13, max_iter=10**6).fit(a, b)
        on = fit.coef_ != 0
        move = -penalty * np.linalg.solve(a[:, on].T @ a[:, on] / 300, np.sign(fit.coef_[on]))
        expected.append(2 * np.mean((rest @ fit.coef_ - held) * (rest[:, on] @ move)))
    a, rest, b, held = map(np.float32, (a, rest, b, held))

    def loss(log_penalty):
        def lasso(w, penalty):
            return 0.5 * jnp.mean((a @ w - b) ** 2) + penalty * jnp.abs(w).sum()

        sol = jc.minimise(lasso, np.zeros(10, np.float32), jnp.exp(log_penalty))
        return jnp.mean((rest @ sol.x - held) ** 2)

    slopes = jax.jit(jax.vmap(jax.grad(loss)))(np.float32(np.log(penalties)))
    assert round(expected[8], 2) == -10.98
    np.testing.assert_allclose(slopes, expected, rtol=1e-2)


def test_smoothing_a_kink():
    """At the centre, the level of w |x| has the slope w² x / (μ + √(μ² + w² x²))."""

    def solve(data):
        sol = jc.minimise(shrink, np.zeros(4), data[:2], smoothing=data[2])
        return jnp.append(sol.x, sol.objective)

    x = assert_matches_differences(solve, (CENTRES, np.array(0.7), np.array(0.1)), 1e-4, 1e-3)[:4]

    pulled = jax.grad(lambda centres: solve((centres, 0.7, 0.1))[0])(CENTRES)

    def slope(x, centre):
        return x - centre + 0.49 * x / (0.1 + np.hypot(0.1, 0.7 * x))

    np.testing.assert_allclose(x, [brentq(slope, -9, 9, (c,)) for c in CENTRES], atol=1e-6)
    curvature = (slope(x[0] + 1e-5, 0) - slope(x[0] - 1e-5, 0)) / 2e-5
    np.testing.assert_allclose(pulled, [1 / curvature, 0, 0, 0], atol=1e-5)


def test_a_second_derivative_of_a_batch_of_smoothed_centres():
    solve = jax.vmap(lambda c: jc.minimise(shrink, np.zeros(4), (c, 0.7), smoothing=0.1).x)

    def slopes(centres):
        return jax.jvp(solve, (centres,), (jnp.ones_like(centres),))[1]

    assert_matches_differences(slopes, np.stack([CENTRES, 1 - CENTRES]), 1e-4, 1e-3)


def test_smoothing_nested_kinks_under_constraints():
    def solve(data):
        return jc.minimax(
            lambda x, d: jnp.stack([jnp.linalg.norm(x - d[0]), 2 * jnp.abs(x).sum()]),
            np.zeros(4),
            data,
            lower=data[1] - 3,
            inequality=lambda x, d: jnp.abs(x - 0.3).sum() - 2 * d[1],
            equality=lambda x, d: x[0] + d[1] * x[1] - 0.2,
            smoothing=0.05,
        ).x

    assert_matches_differences(solve, (CENTRES, np.array(0.7)), 1e-4, 1e-3)


def test_smoothing_kinks_in_a_constraint_and_under_a_curve():
    def solve(data):
        return jc.minimise(
            lambda x, d: jnp.sum((x - d[0]) ** 2) + jnp.exp(d[1] * jnp.abs(x).sum()),
            np.zeros(4),
            data,
            inequality=lambda x, d: jnp.abs(x - 0.3).sum() - d[1],
            smoothing=0.05,
        ).x

    assert_matches_differences(solve, (CENTRES, np.array(0.7)), 1e-4, 1e-3)


def test_a_warm_start_keeps_the_kinks_duals():
    layer = LAYERS["svm"]
    data = layer.draw(np.random.default_rng(0))
    cold = layer.solve(data, history=True)
    assert np.array_equal(cold.history.x[cold.stats.steps - 1], cold.x) and cold.weights is None
    assert layer.solve(data, warm_start=cold).stats.steps <= 2
    moved = data[0] + 0.001 * np.random.default_rng(1).normal(size=data[0].shape), data[1]
    warm = layer.solve(moved, warm_start=cold)
    assert warm.stats.steps < cold.stats.steps
    np.testing.assert_allclose(warm.objective, layer.reference(moved)[0], rtol=1e-8)


def test_kinks_in_a_constraint_end_with_evidence():
    def solve(radius, cap):
        def rows(x, _):
            return jnp.stack([jnp.abs(x[:2] - 1).sum() - radius, x[2] - cap])

        return jc.minimise(
            lambda x, _: jnp.abs(x[0]) - x[2], np.zeros(3), inequality=rows, throw=False
        )

    sol = jax.vmap(solve)(np.array([0.5, 0.5, -0.5]), np.array([2, np.inf, 2]))
    np.testing.assert_allclose([sol.objective[0], *sol.multipliers.inequality[0]], [-1.5, 1, 1])
    assert np.array_equal(sol.result == jc.RESULTS.unbounded, [False, True, False])
    assert np.array_equal(sol.result == jc.RESULTS.infeasible, [False, False, True])


def rounded(x, args):
    return jnp.sum(x**2) + jnp.floor(x[0])


def test_explain_names_the_solver_the_kinks_and_the_line():
    lifted = jc.explain(jc.minimise, shrink, np.zeros(4), (CENTRES, 1.0), lower=0)
    assert lifted.solver == "PrimalDualCuts" and "4 × abs" in str(lifted)
    fallen = jc.explain(jc.minimise, rounded, np.zeros(2))
    assert fallen.solver == "ProximalACCPM" and "jnp.floor(x[0])" in str(fallen)
    chosen = jc.explain(jc.minimise, shrink, np.zeros(4), (CENTRES, 1.0), solver=jc.ProximalACCPM())
    assert chosen.solver == "ProximalACCPM" and not chosen.kinks
    with pytest.raises(TypeError, match="entry point"):
        jc.explain(shrink, np.zeros(4))


@pytest.mark.parametrize("wish", [{"solver": jc.PrimalDualCuts()}, {"smoothing": 0.1}])
def test_what_needs_a_lift_is_refused_with_the_line(wish):
    with pytest.raises(ValueError, match="floor"):
        jc.minimise(rounded, np.zeros(2), **wish)

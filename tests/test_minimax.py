"""The two smooth solvers reach answers that others published or that other solvers give."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog
from sklearn import datasets

import jaxcuts as jc
from problems.published import MAX_OF_SMOOTH, load, published
from problems.workloads import WORKLOADS, ball, chebyshev

from .marks import slow, slow_except

SOLVERS = [jc.PrimalDualCuts(), jc.TranslationalCuts()]
both_solvers = pytest.mark.parametrize("solver", SOLVERS, ids=lambda s: type(s).__name__)
default_first = pytest.mark.parametrize(
    "solver", [SOLVERS[0], slow(SOLVERS[1])], ids=lambda s: type(s).__name__
)


@both_solvers
@pytest.mark.parametrize("name", slow_except(MAX_OF_SMOOTH, "MAXQUAD"))
def test_published_optimum_from_near_and_far(name, solver):
    problem = published(name)
    # Further out, the exponential in these two overflows.
    furthest = 100 if name in ("CB2", "CB3") else 1e4
    distances = np.array([0, 1, 10, 10, 30, furthest])[:, None]
    starts = problem.x0 + distances * np.random.default_rng(0).normal(size=(6, problem.x0.size))
    if name == "CB2":
        starts[1] = -30, 10
    sol = jax.vmap(lambda x0: jc.minimax(problem.pieces, x0, solver=solver))(starts)
    scale = max(1, abs(problem.optimum))
    np.testing.assert_allclose(sol.objective, problem.optimum, rtol=0, atol=1e-7 * scale)
    # The published optima have ten digits.
    assert np.all(sol.lower_bound <= problem.optimum + 1e-10 * scale)
    np.testing.assert_allclose(sol.weights.sum(1), 1)


def linear_programme(data, **options):
    return jc.minimax(
        lambda x, data: data["c"] @ x,
        np.zeros(len(data["c"])),
        data,
        lower=data["lb"],
        upper=data["ub"],
        inequality=lambda x, data: data["A_ub"] @ x - data["b_ub"],
        equality=lambda x, data: data["A_eq"] @ x - data["b_eq"],
        **options,
    )


@pytest.mark.parametrize(
    "name", slow_except(["adlittle", "afiro", "blend", "israel", "kb2", "sc50a"], "blend")
)
def test_netlib(name):
    data = load(f"netlib/{name}")
    sol = linear_programme(data)
    np.testing.assert_allclose(sol.objective, data["optimum"], rtol=1e-7)
    assert sol.lower_bound <= data["optimum"] + 1e-10 * abs(data["optimum"])
    assert np.all(data["A_ub"] @ sol.x <= data["b_ub"] + 1e-7)
    np.testing.assert_allclose(data["A_eq"] @ sol.x, data["b_eq"], atol=1e-7)


def test_chebyshev_regression_on_unscaled_diabetes_matches_highs():
    features, target = datasets.load_diabetes(return_X_y=True, scaled=False)
    matrix = np.c_[features, np.ones(len(target))]
    rows = np.c_[np.r_[matrix, -matrix], -np.ones(2 * len(target))]
    answer = linprog(np.eye(12)[-1], rows, np.r_[target, -target], bounds=(None, None))
    sol = jc.minimax(chebyshev, np.zeros(11), (matrix, target))
    np.testing.assert_allclose(sol.objective, answer.fun, rtol=1e-7)


def test_worst_group_logistic_regression_on_breast_cancer_matches_clarabel():
    features, labels = datasets.load_breast_cancer(return_X_y=True)
    groups = 2 * labels + (features[:, 0] > np.median(features[:, 0]))
    features = (features - features.mean(0)) / features.std(0)
    margins = (2.0 * labels - 1)[:, None] * np.c_[features, np.ones(len(labels))]
    means = (groups == np.arange(4)[:, None]) / np.bincount(groups)[:, None]
    x = cp.Variable(31)
    worst = cp.max(means @ cp.logistic(-margins @ x)) + 0.005 * cp.sum_squares(x)
    expected = cp.Problem(cp.Minimize(worst)).solve(cp.CLARABEL)

    def losses(x, data):
        return data[0] @ jax.nn.softplus(-data[1] @ x) + 0.005 * x @ x

    sol = jc.minimax(losses, np.zeros(31), (means, margins))
    np.testing.assert_allclose(sol.objective, expected, rtol=1e-6)


def test_enclosing_ball_of_digits_matches_clarabel():
    points = datasets.load_digits().data
    x, height = cp.Variable(64), cp.Variable()
    constraints = [np.sum(points**2, 1) - 2 * points @ x <= height]
    expected = cp.Problem(cp.Minimize(height + cp.sum_squares(x)), constraints).solve(cp.CLARABEL)
    sol = jc.minimax(ball, np.zeros(64), points)
    np.testing.assert_allclose(sol.objective, expected, rtol=1e-6)
    np.testing.assert_allclose(sol.x, x.value, atol=1e-3)


@pytest.mark.parametrize("name", slow_except(WORKLOADS, "chebyshev"))
def test_every_instance_of_a_workload_is_solved_in_few_steps(name):
    workload = WORKLOADS[name]
    data = workload.sample(np.random.default_rng(0), 1024)

    def solve(dtype):
        start = jnp.zeros(workload.size, dtype)
        one = jax.vmap(lambda data: jc.minimax(workload.pieces, start, data, throw=False))
        return jax.jit(one)(jax.tree.map(lambda array: array.astype(dtype), data))

    double, single = solve(np.float64), solve(np.float32)
    assert np.all(double.success) and np.mean(double.stats.steps) <= 14
    # A chunk's answers must land on its own instances.
    values = np.max(jax.vmap(workload.pieces)(double.x, data), axis=1)
    np.testing.assert_allclose(double.objective, values, atol=1e-12)
    assert single.x.dtype == np.float32 and np.all(np.isfinite(single.x))
    assert np.mean(single.success) >= 0.99
    error = np.asarray(single.objective, float) - values
    assert np.all(error[single.success] <= 1e-4 * (1 + np.abs(values[single.success])))


@default_first
def test_constraints_and_multipliers_match_clarabel_from_an_infeasible_start(solver):
    rng = np.random.default_rng(1)
    points, row = rng.normal(size=(6, 5)) + 1, rng.normal(size=5)
    lower = np.array([-np.inf, -1, 0.9, -np.inf, 0.25])
    upper = np.array([0.1, np.inf, 2, np.inf, 0.25])
    x, level = cp.Variable(5), cp.Variable()
    constraints = {
        "weights": cp.hstack([cp.sum_squares(x - point) for point in points]) <= level,
        "inequality": cp.hstack([cp.sum_squares(x) - 1.5, cp.exp(x[1]) - 50]) <= 0,
        "equality": row @ x - 0.3 == 0,
        "lower": np.maximum(lower, -1e3)[:4] - x[:4] <= 0,
        "upper": x[:4] - np.minimum(upper, 1e3)[:4] <= 0,
        "fixed": x[4] - 0.25 == 0,
    }
    tight = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}
    expected = cp.Problem(cp.Minimize(level), list(constraints.values())).solve(
        cp.CLARABEL, **tight
    )
    sol = jc.minimax(
        ball,
        np.full(5, -7.0),
        points,
        solver=solver,
        lower=lower,
        upper=upper,
        inequality=lambda x, _: jnp.stack([x @ x - 1.5, jnp.exp(x[1]) - 50]),
        equality=lambda x, _: row @ x - 0.3,
    )
    np.testing.assert_allclose(sol.objective, expected, rtol=1e-7)
    np.testing.assert_allclose(sol.x, x.value, atol=1e-4)
    found = sol.multipliers
    ours = [sol.weights, found.inequality, found.equality, found.lower[:4], found.upper[:4]]
    ours.append(found.upper[4] - found.lower[4])
    for dual, constraint in zip(ours, constraints.values(), strict=True):
        np.testing.assert_allclose(dual, constraint.dual_value, atol=1e-3)


@default_first
def test_bounds_guard_a_logarithm(solver):
    """The distribution of most entropy under a linear cost is a softmax."""
    cost, seen = np.array([0.0, 1.0, 5.0, 12.0]), []

    def free_energy(x, cost):
        jax.debug.callback(seen.append, jax.lax.stop_gradient(x).min())
        return x @ (cost + jnp.log(x))

    start, simplex = np.array([-1.0, 0, 3, 0]), lambda x, _: x.sum() - 1
    sol = jc.minimax(free_energy, start, cost, solver=solver, lower=0.0, equality=simplex)
    np.testing.assert_allclose(sol.x, jax.nn.softmax(-cost), atol=1e-6)
    assert min(seen) > 0

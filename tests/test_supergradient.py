"""ScaledSupergradient with its defaults, and with each kind of inner solver."""

import functools

import cvxpy as cp
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxcuts as jc
from problems.workloads import WORKLOADS, ball

from .marks import slow
from .refusals import refused

RNG = np.random.default_rng(0)
POINTS = RNG.normal(size=(30, 4))
GAME = RNG.normal(size=(12, 15))


def instance(data, index):
    return jax.tree.map(lambda leaf: leaf[index], data)


def optimum_of(name, data, size, lower=None):
    """Clarabel's optimum of a workload."""
    x = cp.Variable(size)
    if name == "ball":
        pieces = [cp.sum_squares(x) + cp.max(np.sum(data**2, axis=1) - 2 * data @ x)]
    elif name == "worst_group":
        pieces = [cp.mean(cp.logistic(-rows @ x)) + 0.005 * cp.sum_squares(x) for rows in data]
    else:
        pieces = [0.5 * cp.quad_form(x, cp.psd_wrap(q)) + c @ x for q, c in zip(*data, strict=True)]
    bounds = [] if lower is None else [x >= lower]
    problem = cp.Problem(cp.Minimize(cp.max(cp.hstack(pieces))), bounds)
    return problem.solve(solver=cp.CLARABEL, max_step_fraction=0.9)


def equilibrium_of(payoff):
    """HiGHS's value of a game, and the strategies of the columns and of the rows."""
    x, value = cp.Variable(payoff.shape[1], nonneg=True), cp.Variable()
    rows = payoff @ x <= value
    cp.Problem(cp.Minimize(value), [rows, cp.sum(x) == 1]).solve(solver=cp.HIGHS)
    return value.value, x.value, rows.dual_value


def assert_certified(sol, optimum, rtol=1e-3):
    assert sol.success
    slack = 100 * jnp.finfo(sol.objective.dtype).eps.item() + 1e-7
    assert float(sol.lower_bound) - slack <= optimum <= float(sol.objective) + slack
    assert float(sol.gap) <= rtol * (1 + abs(float(sol.objective)))


@pytest.mark.parametrize(
    ("name", "dtype"),
    [slow("ball", "float64"), slow("worst_group", "float32"), ("quadratics", "float64")],
)
def test_the_workloads_are_certified_under_jit_and_vmap(name, dtype):
    workload = WORKLOADS[name]
    data = workload.sample(np.random.default_rng(1), 3)

    def solve(data):
        start = jnp.zeros(workload.size, dtype)
        return jc.minimax(workload.pieces, start, data, solver=jc.ScaledSupergradient())

    sols = jax.jit(jax.vmap(solve))(jax.tree.map(lambda leaf: leaf.astype(dtype), data))
    assert sols.x.dtype == dtype
    for index in range(3):
        optimum = optimum_of(name, instance(data, index), workload.size)
        assert_certified(instance(sols, index), optimum)


def payoffs(x, payoff):
    return payoff @ x


def best_response(weights, payoff):
    return jax.nn.one_hot(jnp.argmin(weights @ payoff), payoff.shape[1], dtype=weights.dtype)


def play(payoff, inner=best_response, rtol=1e-3, **keywords):
    solver = jc.ScaledSupergradient(inner, rtol=rtol)
    return jc.minimax(payoffs, jnp.zeros(payoff.shape[1]), payoff, solver=solver, **keywords)


def test_pure_best_responses_recover_both_mixed_strategies():
    value, columns, rows = equilibrium_of(GAME)
    assert np.sum(columns > 1e-6) > 3
    sol = play(GAME, rtol=1e-7, throw=False)
    assert_certified(sol, value, 1e-7)
    np.testing.assert_allclose(sol.x, columns, atol=1e-4)
    np.testing.assert_allclose(sol.weights, rows, atol=1e-4)


def test_a_start_outside_the_oracles_set_is_never_returned():
    # The start, zero, has a lower value than any strategy.
    sol = play(GAME + 5, throw=False)
    assert_certified(sol, equilibrium_of(GAME)[0] + 5)
    assert sol.x.sum() == pytest.approx(1)


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_the_scale_of_a_game_does_not_matter(scale):
    sol = play(GAME * scale, throw=False)
    assert sol.success
    assert sol.objective / scale == pytest.approx(equilibrium_of(GAME)[0], abs=3e-3)


def test_a_game_stated_with_constraints_needs_no_oracle():
    sol = play(GAME, None, 1e-5, lower=0, equality=lambda x, _: x.sum() - 1)
    value, columns, _ = equilibrium_of(GAME)
    assert_certified(sol, value, 1e-5)
    np.testing.assert_allclose(sol.x, columns, atol=2e-3)
    assert sol.multipliers.equality == pytest.approx(-value, abs=1e-3)


def test_a_warm_start_does_not_trust_points_of_the_oracles_old_set():
    def solve(budget, warm_start=None):
        solver = jc.ScaledSupergradient(scaled_response)
        data = (GAME + 5, budget)
        return jc.minimax(scaled_payoffs, jnp.zeros(15), data, solver=solver, warm_start=warm_start)

    first = solve(1.0)
    assert solve(1.0, first).stats.steps <= 2
    assert_certified(solve(2.0, first), 2 * (equilibrium_of(GAME)[0] + 5))


def scaled_payoffs(x, data):
    return data[0] @ x


def scaled_response(weights, data):
    return data[1] * best_response(weights, data[0])


def test_the_derivative_of_the_value_sees_the_set_that_only_the_oracle_knows():
    def value(data):
        solver = jc.ScaledSupergradient(scaled_response, rtol=1e-7)
        return jc.minimax(
            scaled_payoffs, jnp.zeros(15), data, solver=solver, differentiate="objective"
        ).objective

    by_payoff, by_budget = jax.jit(jax.grad(value))((GAME, 2.0))
    optimum, columns, rows = equilibrium_of(GAME)
    np.testing.assert_allclose(by_payoff, 2 * np.outer(rows, columns), atol=1e-4)
    assert by_budget == pytest.approx(optimum, abs=1e-5)


def test_an_oracle_that_does_not_minimise_is_found_out():
    def worst_response(weights, payoff):
        return best_response(weights, -payoff)

    def sometimes_wrong(weights, payoff):
        uniform = jnp.ptp(weights) < 1e-9
        return jnp.where(uniform, best_response(weights, payoff), worst_response(weights, payoff))

    sol = play(GAME, sometimes_wrong, throw=False)
    assert sol.result == jc.RESULTS.inner_failed
    assert sol.lower_bound == -np.inf


def padded_ball(x, data):
    points, padding, scale, curvature = data
    return scale * (curvature * x @ x - 2 * points @ x + jnp.sum(points**2, axis=1)) + padding


@functools.partial(jax.jit, static_argnames="max_steps")
def enclose(points, padding, scale, curvature, rtol, warm, max_steps=500):
    return jc.minimax(
        padded_ball,
        jnp.zeros(4),
        (points, padding, scale, curvature),
        solver=jc.ScaledSupergradient(rtol=rtol),
        warm_start=warm,
        max_steps=max_steps,
        throw=False,
    )


def attempt(**changes):
    """One compiled program serves every change of the data."""
    given = {"points": POINTS, "padding": np.zeros(30), "scale": 1.0, "curvature": 1.0}
    return enclose(**{**given, "rtol": 1e-3, "warm": None, **changes})


@pytest.fixture(scope="module")
def radius():
    return optimum_of("ball", POINTS, 4)


@pytest.mark.parametrize("scale", [1e-9, 1.0, 1e9])
def test_the_scale_of_the_function_does_not_matter(radius, scale):
    sol = attempt(scale=scale)
    assert sol.success
    assert sol.lower_bound / scale - 1e-7 <= radius <= sol.objective / scale + 1e-7
    assert sol.objective / scale == pytest.approx(radius, rel=3e-3)


def test_the_scale_of_the_data_does_not_matter(radius):
    """The function is then far smaller than its change over a unit step."""
    sol = attempt(points=POINTS * 1e-6)
    assert sol.success and sol.objective / 1e-12 == pytest.approx(radius, rel=3e-3)


def test_a_distant_optimum_and_a_tight_tolerance(radius):
    assert_certified(attempt(points=POINTS + 1e4), radius)
    assert_certified(attempt(rtol=1e-8), radius, 1e-8)


def test_padded_pieces_are_ignored():
    sol = attempt(padding=np.where(np.arange(30) < 10, 0, -np.inf))
    assert_certified(sol, optimum_of("ball", POINTS[:10], 4))
    assert np.all(sol.weights[10:] == 0)


def test_failures_are_named(radius):
    assert attempt(points=POINTS * np.nan).result == jc.RESULTS.nonfinite
    assert not attempt(curvature=-1.0).success
    sol = attempt(rtol=0.0)
    assert sol.result == jc.RESULTS.stalled
    assert sol.objective == pytest.approx(radius, rel=1e-7)


def test_a_weighted_sum_with_no_minimum_asks_for_bounds():
    sol = attempt(curvature=0.0)
    assert sol.result == jc.RESULTS.inner_failed
    assert "add bounds" in jc.RESULTS[sol.result]
    assert np.all(np.isfinite(sol.x))


def test_warm_starts_save_steps(radius):
    cold = attempt()
    assert attempt(warm=cold).stats.steps <= 2
    moved = POINTS * (1 + 0.01 * np.random.default_rng(2).normal(size=POINTS.shape))
    warm = attempt(points=moved, warm=cold)
    assert_certified(warm, optimum_of("ball", moved, 4))
    assert warm.stats.steps < attempt(points=moved).stats.steps


def test_a_run_that_was_cut_short_resumes(radius):
    partial = attempt(max_steps=6)
    assert partial.result == jc.RESULTS.max_steps
    rest = attempt(warm=partial)
    assert_certified(rest, radius)
    assert rest.objective <= partial.objective
    assert rest.stats.steps < attempt().stats.steps


def test_the_value_is_differentiated_through_constraints():
    # The distance from (2, ±1) to the disc of radius r is least at (r, 0): (2 - r)² + 1.
    def value(r):
        return jc.minimax(
            ball,
            jnp.array([5.0, 5.0]),
            jnp.array([[2.0, 1.0], [2.0, -1.0], [1.0, 0.0]]),
            solver=jc.ScaledSupergradient(rtol=1e-7),
            inequality=lambda x, _: x @ x - r**2,
            differentiate="objective",
        ).objective

    np.testing.assert_allclose(jax.value_and_grad(value)(0.5), [3.25, -3.0], rtol=1e-3)


@pytest.mark.parametrize(
    ("inner", "dtype"),
    [(optax.adam(1e-2), "float32"), slow(optax.lbfgs(), "float64")],
    ids=["adam", "lbfgs"],
)
def test_an_optax_optimiser_fits_a_model_within_bounds(inner, dtype):
    rows = WORKLOADS["worst_group"].sample(np.random.default_rng(3), 1)[0]
    model = eqx.nn.Linear(20, "scalar", use_bias=False, dtype=dtype, key=jax.random.key(0))

    def losses(model, rows):
        return WORKLOADS["worst_group"].pieces(model.weight[0], rows)

    solver = jc.ScaledSupergradient(inner)
    sol = jc.minimax(losses, model, rows.astype(dtype), solver=solver, lower=0.05)
    assert_certified(sol, optimum_of("worst_group", rows, 20, lower=0.05))
    assert isinstance(sol.x, eqx.nn.Linear)
    assert sol.x.weight.min() >= 0.05
    assert sol.multipliers.lower.weight.max() > 0


def test_an_inner_solver_that_crawls_is_not_taken_for_converged():
    # The second variable is a million times flatter than the first, so the optimiser ignores it.
    def pieces(x, _):
        return (1e3 * x[0] - jnp.array([1.0, -1.0])) ** 2 + (1e-3 * x[1] - 1) ** 2

    solver = jc.ScaledSupergradient(optax.sgd(4e-7), inner_steps=64)
    sol = jc.minimax(pieces, jnp.ones(2), solver=solver, max_steps=40, throw=False)
    assert not sol.success
    assert sol.lower_bound <= 1


def test_newtons_method_needs_no_hessian_for_many_variables():
    # The ball around the corners of a simplex is centred at their mean.
    corners = np.zeros((5, 100_000))
    corners[np.arange(5), np.arange(5)] = 1
    corners[4] *= 0.1
    with jax.debug_nans(True), jax.checking_leaks():
        sol = jc.minimax(ball, jnp.ones(100_000), corners, solver=jc.ScaledSupergradient())
    assert_certified(sol, 0.75)


@pytest.mark.parametrize("inner", [optax.adam(0.1), lambda weights, points: weights @ points])
def test_it_lowers_for_accelerators(inner):
    def solve(points):
        solver = jc.ScaledSupergradient(inner)
        return jc.minimax(ball, points[0], points, solver=solver, throw=False).x

    exported = jax.export.export(jax.jit(solve), platforms=["cuda", "tpu"])(POINTS.astype("f4"))
    assert "callback" not in exported.mlir_module()


def test_mistakes_are_named():
    with pytest.raises(TypeError, match="Optax optimiser"):
        jc.ScaledSupergradient("newton")
    for option in ("step_size", "barrier", "store_size", "inner_steps"):
        with pytest.raises(ValueError, match=option):
            jc.ScaledSupergradient(**{option: 0})
    with pytest.raises(ValueError, match="shaped like `x0`"):
        play(GAME, lambda weights, payoff: weights)
    with pytest.raises(ValueError, match="no `inequality` or `equality`"):
        play(GAME, optax.adam(0.1), equality=lambda x, _: x.sum() - 1)
    with pytest.raises(ValueError, match="at most 5000 variables"):
        play(np.ones((2, 5001)), None, equality=lambda x, _: x.sum() - 1)
    with refused('differentiate="objective"'):
        jax.eval_shape(jax.grad(lambda payoff: play(payoff).objective), GAME)

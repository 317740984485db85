"""Monotone variational inequalities."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import fsolve, linprog

import jaxcuts as jc

# The market of Murphy, Sherali and Soyster (1982), and the game of Krawczyk and Uryasev (2000).
COSTS = np.array([10.0, 8, 6, 4, 2])
OUTPUTS = [36.932511, 41.818142, 43.706579, 42.659240, 39.178953]
BASIN = 0.01 + np.diag([0.03, 0.11, 0.03])
POLLUTION = np.array([[3.25, 1.25, 4.125], [2.2915, 1.5625, 2.8125]])
PROFITS = np.array([2.90, 2.88, 2.85])
EMISSIONS = [21.144796, 16.027853, 2.725963]


def cournot(output, costs):
    total = jnp.sum(output)
    powers = 1 / jnp.array([1.2, 1.1, 1, 0.9, 0.8], output.dtype)
    return costs + (output / 5) ** powers - (5000 / total) ** (1 / 1.1) * (1 - output / total / 1.1)


def market(costs, **options):
    return jc.equilibrium(cournot, np.full(5, 10, costs.dtype), costs, lower=0, **options)


def river(profits, cap):
    return jc.equilibrium(
        lambda x, profits: BASIN @ x - profits,
        np.zeros(3),
        profits,
        lower=0,
        inequality=lambda x, args: POLLUTION @ x - cap,
    )


def test_cournot_market():
    with jax.debug_nans(), jax.checking_leaks():
        sol = market(COSTS)
    np.testing.assert_allclose(sol.x, OUTPUTS, atol=1e-4)
    assert sol.weights is None and sol.lower_bound == 0 and sol.gap == sol.objective


def test_river_basin_game_and_its_derivatives():
    def answer(profits, cap):
        sol = river(profits, cap)
        found = jnp.append(sol.x, sol.multipliers.inequality[0])
        return (found, sol.objective), sol

    (jacobians, of_gap), sol = jax.jacrev(answer, (0, 1), has_aux=True)(PROFITS, 100.0)
    np.testing.assert_allclose(sol.x, EMISSIONS, atol=1e-4)
    np.testing.assert_allclose(sol.multipliers.inequality, [0.57436, 0], atol=1e-4)
    np.testing.assert_allclose(sol.multipliers.lower, 0, atol=1e-4)
    # With the first cap active, the conditions are linear in the profits and the cap.
    conditions = np.block([[BASIN, POLLUTION[:1].T], [POLLUTION[:1], np.zeros((1, 1))]])
    np.testing.assert_allclose(np.column_stack(jacobians), np.linalg.inv(conditions), atol=1e-6)
    assert not np.any(of_gap[0]) and of_gap[1] == 0


def test_second_derivative_of_the_market():
    operator, change = jax.jit(cournot), np.array([1.0, 0, -2, 0, 0])
    low, middle, high = (
        fsolve(operator, OUTPUTS, (COSTS + step * change,), xtol=1e-10)[0]
        for step in (-0.02, 0, 0.02)
    )

    def slope(step):
        return jax.jvp(lambda step: market(COSTS + step * change).x[0], (step,), (1.0,))[1]

    first, second = jax.jvp(slope, (0.0,), (1.0,))
    assert first == pytest.approx((high - low) / 0.04, rel=1e-4)
    assert second == pytest.approx((high - 2 * middle + low) / 0.02**2, rel=1e-3)


def game(payoff):
    """The rows minimise and the columns maximise."""
    return jc.equilibrium(
        lambda mix, a: {"row": a @ mix["column"], "column": -mix["row"] @ a},
        {"row": np.zeros(5, payoff.dtype), "column": np.zeros(7, payoff.dtype)},
        payoff,
        lower=0,
        equality=lambda mix, a: [jnp.sum(mix["row"]) - 1, jnp.sum(mix["column"]) - 1],
    )


def best_row_mix(payoff):
    above = np.column_stack([payoff.T, -np.ones(7)])
    bounds = [(0, None)] * 5 + [(None, None)]
    return linprog(np.eye(6)[5], above, np.zeros(7), [1 - np.eye(6)[5]], [1], bounds).x


def test_matrix_games_in_a_float32_batch():
    dtype, tolerance = np.float32, 1e-4
    payoffs = np.random.default_rng(0).normal(size=(6, 5, 7)).astype(dtype)
    sol = jax.device_get(jax.jit(jax.vmap(game))(payoffs))
    for payoff, row, column, gap in zip(
        payoffs, sol.x["row"], sol.x["column"], sol.objective, strict=True
    ):
        # The gap function of a game is what the two players could gain by changing.
        gain = np.max(row @ payoff) - np.min(payoff @ column)
        assert gain <= gap + 10 * np.finfo(dtype).eps and gap <= 1.001 * tolerance
        assert row @ payoff @ column == pytest.approx(best_row_mix(payoff)[5], abs=2 * tolerance)


def test_derivative_of_a_game():
    payoff, change = np.random.default_rng(1).normal(size=(2, 5, 7))
    found = jax.jvp(lambda payoff: game(payoff).x["row"], (payoff,), (change,))[1]
    expected = (best_row_mix(payoff + 1e-5 * change) - best_row_mix(payoff - 1e-5 * change)) / 2e-5
    assert np.any(expected)
    np.testing.assert_allclose(found, expected[:5], atol=1e-3)


def affine(x, args):
    return args["matrix"] @ x - args["target"]


def disc(x, args):
    return x @ x - args["square"]


def turn(matrix=((0, 1), (-1, 0)), target=(2, 1), square=np.inf):
    args = {"matrix": matrix, "target": target, "square": square}
    args = {name: jnp.asarray(value, float) for name, value in args.items()}
    return jc.equilibrium(affine, [0, 0], args, inequality=disc, throw=False)


@pytest.mark.parametrize("scale, distance", [(1, 1), (1e-9, 1), (1e3, 1), (1, 1e3), (1, 0)])
def test_a_rotation_has_its_zero_found_with_no_bounds(scale, distance):
    sol = turn(scale * np.array([[0, 1], [-1, 0]]), scale * distance * np.array([2, 1]))
    assert sol.success
    np.testing.assert_allclose(sol.x, [-distance, 2 * distance], atol=1e-6)


def test_derivative_of_a_rotation_with_and_without_a_curved_constraint():
    def exact(target, square):
        # (matrix + 2·multiplier)·x = target, and that matrix is a multiple of a rotation.
        pull = np.sqrt(max(target @ target / square - 1, 0))
        return np.linalg.solve([[pull, 1], [-1, pull]], target)

    target = np.array([2.0, 1.0])
    jacobian = jax.jit(jax.jacfwd(lambda target, square: turn(target=target, square=square).x))
    for square in (100.0, 1.0):
        # Along a curved constraint the gap is the square of the error.
        np.testing.assert_allclose(turn(square=square).x, exact(target, square), atol=1e-3)
        steps = 1e-6 * np.eye(2)
        columns = [(exact(target + s, square) - exact(target - s, square)) / 2e-6 for s in steps]
        np.testing.assert_allclose(jacobian(target, square), np.transpose(columns), atol=1e-3)


@pytest.mark.parametrize(
    "problem, result",
    [
        ({"matrix": -np.eye(2)}, "nonconvex"),
        ({"square": -1}, "infeasible"),
        ({"matrix": np.zeros((2, 2))}, "unbounded"),
        ({"target": (np.nan, 0)}, "nonfinite"),
    ],
)
def test_failures_are_named(problem, result):
    sol = turn(**problem)
    assert sol.result == getattr(jc.RESULTS, result) and np.all(np.isfinite(sol.x))


def test_rounding_far_along_a_null_direction_is_not_taken_for_a_loss_of_monotonicity():
    # Each matrix is semidefinite of rank 1, and each target is outside its range.
    columns, targets = np.random.default_rng(0).normal(size=(2, 16, 2))
    sol = jax.vmap(turn)(columns[:, :, None] * columns[:, None, :], targets)
    assert not np.any(sol.success | (sol.result == jc.RESULTS.nonconvex))


def test_an_operator_with_jumps():
    target = np.array([3.0, -0.4, 1.5])
    sol = jc.equilibrium(lambda x, args: x - target + jnp.sign(x), np.ones(3))
    np.testing.assert_allclose(sol.x, [2, 0, 0.5], atol=1e-4)


def test_a_solve_that_ran_out_of_steps_resumes_with_nothing_lost():
    part = market(COSTS, max_steps=20, throw=False, history=True)
    assert part.result == jc.RESULTS.max_steps and np.all(np.diff(part.history.objective) <= 0)
    rest = market(COSTS, warm_start=part)
    np.testing.assert_allclose(rest.x, OUTPUTS, atol=1e-4)
    assert rest.stats.steps == market(COSTS).stats.steps - 20 + 1


def test_it_lowers_for_accelerators():
    solve = jax.jit(lambda costs: market(costs, throw=False).x)
    exported = jax.export.export(solve, platforms=["cuda", "tpu"])(COSTS.astype(np.float32))
    assert exported.platforms == ("cuda", "tpu") and "callback" not in exported.mlir_module()


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="one number for each variable.*`minimise`"):
        jc.equilibrium(lambda x, args: x @ x, np.ones(3))
    with pytest.raises(TypeError, match="`operator` is called as"):
        jc.equilibrium(lambda x: x, np.ones(3))
    with pytest.raises(ValueError, match="does not fit `equilibrium`"):
        jc.equilibrium(lambda x, args: x, np.ones(3), solver=jc.ProximalACCPM())
    with pytest.raises(ValueError, match="at most 500 variables"):
        jc.equilibrium(lambda x, args: x, np.ones(501))

"""The results of Sturm and Zhang, on runs of the method as they published it."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize

import jaxcuts as jc
from problems.workloads import ball

POINTS = np.random.default_rng(0).normal(size=(12, 3))
PIECES = len(POINTS)
STEPS = 3000
BARRIERS = [0.1, 0.01]


def pieces_at(weights):
    """f(x) at the minimiser of the weighted sum, which is the weighted mean of the points."""
    return np.sum((POINTS - weights @ POINTS) ** 2, axis=1)


def dual(weights, barrier=0.0):
    return weights @ pieces_at(weights) + (barrier * np.log(weights).sum() if barrier else 0)


def dual_maximiser(barrier):
    answer = scipy.optimize.minimize(
        lambda y: -dual(y, barrier),
        np.full(PIECES, 1 / PIECES),
        method="SLSQP",
        bounds=[(1e-12, 1)] * PIECES,
        constraints={"type": "eq", "fun": lambda y: y.sum() - 1},
        options={"ftol": 1e-12, "maxiter": 500},
    )
    assert answer.success
    return answer.x


def dual_maximum(barrier):
    return dual(dual_maximiser(barrier), barrier)


def root_schedule(step):
    return 0.5 / (1.0 + step.astype(float)) ** 0.75


def run(step_size, barriers, steps):
    """For each barrier, the solution and every y that the oracle was asked about."""
    asked = []

    def oracle(weights, points):
        jax.debug.callback(lambda y: asked.append(np.array(y)), weights)
        return weights @ points

    runs = {}
    for barrier in barriers:
        solver = jc.ScaledSupergradient(oracle, step_size=step_size, barrier=barrier, rtol=0)
        sol = jc.minimax(ball, jnp.zeros(3), POINTS, solver=solver, max_steps=steps, throw=False)
        jax.block_until_ready(sol)
        jax.effects_barrier()
        runs[barrier] = sol, np.array(asked)
        asked.clear()
    return runs


@pytest.fixture(scope="module")
def runs():
    return run(root_schedule, [*BARRIERS, 0.0], STEPS)


def test_the_iterates_are_the_papers():
    schedule = optax.linear_schedule(0.9, 0.1, 20)
    for barrier, (_, asked) in run(schedule, [0.05, 0.0], 30).items():
        y = np.full(PIECES, 1 / PIECES)
        assert len(asked) == 30
        for step, seen in enumerate(asked):
            np.testing.assert_allclose(seen, y, rtol=1e-6)
            projection = np.eye(PIECES) - np.outer(y, y) / (y @ y)
            direction = projection @ (y * (pieces_at(y) + barrier / y))
            length = min(float(schedule(jnp.asarray(step, jnp.int32))), 0.5)
            y = y + length * y * direction / np.linalg.norm(direction)


@pytest.mark.parametrize("barrier", BARRIERS)
def test_theorem_1_the_barrier_function_reaches_its_maximum(runs, barrier):
    reached = max(dual(y, barrier) for y in runs[barrier][1])
    assert reached == pytest.approx(dual_maximum(barrier), abs=1e-4)


@pytest.mark.parametrize("barrier", BARRIERS)
def test_lemma_1_its_maximiser_loses_at_most_the_barrier_for_each_piece(runs, barrier):
    sol, asked = runs[barrier]
    centre = max(asked, key=lambda y: dual(y, barrier))
    optimum = dual_maximum(0.0)
    assert optimum - PIECES * barrier <= dual(centre) <= optimum
    assert dual(centre) - 1e-12 <= sol.lower_bound <= optimum <= sol.objective + 1e-9


@pytest.mark.parametrize("barrier", BARRIERS)
def test_the_weights_stay_above_the_floor_of_equation_4(runs, barrier):
    asked = runs[barrier][1]
    # On the hull of the points, which is the feasible set, a piece is largest at one of them.
    largest = np.max(np.sum((POINTS[:, None] - POINTS[None]) ** 2, axis=2))
    assert len(asked) == STEPS
    assert asked.min() >= 0.5 * barrier / (largest + PIECES * barrier)
    assert np.all(asked[1:] >= 0.5 * asked[:-1])
    np.testing.assert_allclose(asked.sum(axis=1), 1, atol=1e-12)


@pytest.mark.parametrize("barrier", BARRIERS)
def test_lemmas_2_and_3_on_the_distance_to_the_maximiser(runs, barrier):
    asked, best = runs[barrier][1][:40], dual_maximiser(barrier)
    lengths = 0.5 / (1 + np.arange(len(asked) - 1)) ** 0.75
    directions = (asked[1:] / asked[:-1] - 1) / lengths[:, None]
    delta = np.sum(directions * (best - asked[:-1]) / asked[:-1], axis=1)
    rho = np.linalg.norm(1 - asked / best[None], axis=1)
    before = rho[:-1] ** 2
    fall = 2 * lengths * (delta - before - (1 + rho[:-1]) ** 2 * lengths / 2)
    assert np.all(rho[1:] ** 2 <= before - fall)

    # (9) and (11), with the supergradient inequality in place of a ball inside the level set.
    largest = np.max(np.sum((POINTS[:, None] - POINTS[None]) ** 2, axis=2))
    shortfall = np.array([dual(best, barrier) - dual(y, barrier) for y in asked[:-1]])
    assert np.all(delta >= shortfall / (largest + PIECES**0.5 * barrier))


def test_without_a_barrier_idle_weights_keep_falling_and_the_bound_still_holds(runs):
    (sol, asked), optimum = runs[0.0], dual_maximum(0.0)
    assert np.all(np.diff(asked[10:].min(axis=1)) < 0) and asked.min() > 0
    assert runs[min(BARRIERS)][0].lower_bound < sol.lower_bound <= optimum <= sol.objective + 1e-9

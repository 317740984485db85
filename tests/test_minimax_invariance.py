"""The same problem in other units has the same answer, and a warm start finds it sooner."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcuts as jc
from problems.workloads import WORKLOADS, ball

from .marks import slow

SOLVERS = [jc.PrimalDualCuts(), jc.TranslationalCuts()]
default_first = pytest.mark.parametrize(
    "solver", [SOLVERS[0], slow(SOLVERS[1])], ids=lambda s: type(s).__name__
)
POINTS = np.random.default_rng(0).normal(size=(12, 3))
PLAIN = {
    "points": np.r_[POINTS, POINTS[:4] * 0.1],
    "padding": np.zeros(16),
    "scale": 1.0,
    "offset": 0.0,
    "shift": 0.0,
    "units": np.ones(3),
}
CHANGES = {
    "tiny": {"scale": 1e-9},
    "huge": {"scale": 1e9},
    "offset": {"offset": 1e6},
    "zero at the start": {"offset": -np.sum(POINTS**2, 1).max()},
    "shifted": {"shift": 1e4},
    "small units": {"units": np.array([1e6, 1, 1])},
    "large units": {"units": np.array([1e-6, 1, 1])},
    "permuted and repeated": {"points": np.r_[POINTS[::-1], POINTS[:4]]},
    "padded": {"padding": np.r_[np.zeros(12), np.full(4, -np.inf)]},
}


@pytest.fixture(scope="module")
def optimum():
    x = cp.Variable(3)
    radius = cp.max(cp.hstack([cp.norm(x - point) for point in POINTS]))
    return cp.Problem(cp.Minimize(radius)).solve(cp.CLARABEL) ** 2


def disguised(x, data):
    values = ball((x - data["shift"]) * data["units"], data["points"])
    return data["scale"] * values + data["offset"] + data["padding"]


@default_first
@pytest.mark.parametrize("dtype", [np.float64, slow(np.float32)])
@pytest.mark.parametrize("change", CHANGES)
def test_a_change_of_units(change, dtype, solver, optimum):
    data = jax.tree.map(lambda value: np.asarray(value, dtype), PLAIN | CHANGES[change])
    sol = jc.minimax(disguised, np.zeros(3, dtype), data, solver=solver, throw=False)
    # In float32 a number near 10⁴ has three decimals.
    if dtype == np.float32 and change == "shifted" and sol.result == jc.RESULTS.stalled:
        return np.testing.assert_allclose(sol.objective, optimum, rtol=1e-2)
    assert sol.success
    expected = float(data["scale"]) * optimum + float(data["offset"])
    rtol = 3e-8 if dtype == np.float64 else 2e-4
    np.testing.assert_allclose(sol.objective, expected, rtol, rtol * optimum * data["scale"])


def inside_a_disc(x, points):
    return (x - 1) @ (x - 1) - 2.5


def solve(points, solver, **options):
    constraints = {"lower": [-1.0, 0.4, -np.inf], "inequality": inside_a_disc}
    return jc.minimax(ball, np.zeros(3), points, solver=solver, **constraints, **options)


@default_first
def test_a_warm_start_with_constraints(solver):
    cold = solve(POINTS, solver)
    again = solve(POINTS, solver, warm_start=cold)
    assert again.stats.steps <= 2
    np.testing.assert_allclose(again.objective, cold.objective, rtol=2e-8)
    moved = POINTS * (1 + 0.01 * np.random.default_rng(1).normal(size=POINTS.shape))
    warm, fresh = solve(moved, solver, warm_start=cold), solve(moved, solver)
    assert warm.stats.steps < fresh.stats.steps
    np.testing.assert_allclose(warm.objective, fresh.objective, rtol=2e-8)


@pytest.mark.parametrize("name", ["chebyshev", slow("quadratics")])
def test_warm_starts_on_a_workload(name):
    workload, rng = WORKLOADS[name], np.random.default_rng(0)
    data = workload.sample(rng, 24)
    moved = jax.tree.map(lambda a: a * (1 + 0.01 * rng.normal(size=a.shape)), data)
    if name == "quadratics":
        moved = data[0], moved[1]
    start = jnp.zeros(workload.size)
    batch = jax.jit(jax.vmap(lambda d, old: jc.minimax(workload.pieces, start, d, warm_start=old)))
    first = batch(data, None)
    assert np.all(batch(data, first).stats.steps <= 2)
    assert np.mean(batch(moved, first).stats.steps) < 0.8 * np.mean(batch(moved, None).stats.steps)


@default_first
def test_a_run_resumes_with_nothing_lost(solver, optimum):
    options = {"solver": solver, "max_steps": 1, "throw": False}
    sol, steps = jc.minimax(ball, np.full(3, 5.0), POINTS, **options), 1
    while sol.result == jc.RESULTS.max_steps and steps < 200:
        earlier, sol = sol, jc.minimax(ball, np.full(3, 5.0), POINTS, warm_start=sol, **options)
        assert sol.objective <= earlier.objective * (1 + 2e-8)
        steps += 1
    assert sol.success and steps < (15 if isinstance(solver, jc.PrimalDualCuts) else 100)
    np.testing.assert_allclose(sol.objective, optimum, rtol=1e-7)

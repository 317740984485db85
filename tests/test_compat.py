"""The interfaces for Optimistix, Optax and SciPy."""

import os
import pathlib
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix as optx
import pytest
import scipy.optimize
import scipy.sparse

import jaxcuts as jc
from problems.workloads import ball

from .marks import slow

DATA = np.array([3.0, -1.0, 0.5, 7.0, 2.0])


def deviation(y, data):
    return jnp.sum(jnp.abs(y["centre"] - data)), y["centre"] ** 2


def median(data, upper, **keywords):
    keywords = {"adjoint": jc.compat.KinkAdjoint(), "options": {"upper": upper}, **keywords}
    solver = jc.compat.Minimiser()
    return optx.minimise(deviation, solver, {"centre": 0.0}, data, has_aux=True, **keywords)


def test_optimistix_differentiates_a_median_which_lies_on_a_kink():
    def centre(data, upper):
        sol = median(data, upper, throw=False)
        return sol.value["centre"], sol

    batched = jax.jit(jax.vmap(jax.grad(centre, (0, 1), has_aux=True)))
    data = np.stack([DATA, DATA, DATA * np.nan])
    (by_data, by_upper), sols = batched(data, np.array([10.0, 1.0, 10.0]))
    np.testing.assert_allclose(sols.value["centre"][:2], [2, 1], atol=1e-4)
    np.testing.assert_allclose(sols.aux[:2], [4, 1], atol=1e-3)
    np.testing.assert_allclose(by_data, [[0, 0, 0, 0, 1], np.zeros(5), np.zeros(5)], atol=1e-6)
    np.testing.assert_allclose(by_upper, [0, 1, 0], atol=1e-6)
    assert (sols.result == optx.RESULTS.successful).tolist() == [True, True, False]
    assert (sols.result == optx.RESULTS.nonfinite).tolist() == [False, False, True]
    assert np.all(sols.stats["num_steps"] == sols.state.stats.steps)


def test_optimistix_passes_on_its_step_limit_and_constraints():
    options = {"inequality": lambda y, data: y["centre"] - data[1]}
    sol = median(DATA, None, options=options, max_steps=1, throw=False)
    assert sol.result == optx.RESULTS.nonlinear_max_steps_reached
    assert sol.stats["num_steps"] == 1
    assert sol.state.infeasibility == pytest.approx(1)


def test_optimistix_does_not_call_an_uncertified_point_successful():
    def bowl(y, _):
        return jnp.sum(jnp.arange(1.0, 31) ** 2 * (y - 100) ** 2)

    solver, adjoint = jc.compat.Minimiser(jc.RadialSubgradient()), jc.compat.KinkAdjoint()
    sol = optx.minimise(bowl, solver, jnp.zeros(30), adjoint=adjoint, throw=False)
    assert sol.state.result == jc.RESULTS.uncertified
    assert sol.result == optx.RESULTS.nonlinear_max_steps_reached


def test_optimistix_keeps_a_sums_terms_and_takes_a_wrapper_and_differentiate():
    """One cut for each term finds each kink in a few calls, where one cut in all needs 30."""
    terms = jc.Sum(lambda y, target: (jnp.abs(y - target)[1:], jnp.abs(y - target)[0]))
    solver = optx.BestSoFarMinimiser(jc.compat.Minimiser(jc.ProximalACCPM(polish=False)))

    def total(target):
        options, adjoint = {"differentiate": "objective"}, jc.compat.KinkAdjoint()
        sol = optx.minimise(terms, solver, jnp.zeros(30), target, options=options, adjoint=adjoint)
        return sol.value.sum(), sol

    target = np.cos(np.arange(30))
    slope, sol = jax.grad(total, has_aux=True)(target)
    np.testing.assert_allclose(sol.value, target, atol=1e-5)
    np.testing.assert_array_equal(slope, 0)
    assert sol.stats["num_steps"] < 20


def test_optimistix_mistakes_are_named():
    with pytest.raises(ValueError, match="KinkAdjoint"):
        median(DATA, None, adjoint=optx.ImplicitAdjoint())
    with pytest.raises(ValueError, match="uper"):
        median(DATA, None, options={"uper": 1.0})
    with pytest.raises(TypeError, match="Minimiser"):
        bfgs, adjoint = optx.BFGS(1e-3, 1e-3), jc.compat.KinkAdjoint()
        optx.minimise(lambda y, _: y**2, bfgs, 1.0, adjoint=adjoint)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_reweighting_trains_the_worst_group(dtype):
    # The ball has the first two points as a diameter. The mean of all five is far from its centre.
    points = jnp.array([[-1, 0], [1, 0], [0.5, 0.5], [0.6, 0.4], [0.4, 0.6]], dtype)
    reweight = jc.compat.worst_group(optax.linear_schedule(0.05, 0.001, 2000))

    def loss(x, state):
        losses = ball(x, points)
        weights, state = reweight.update(losses, state)
        return weights @ losses, state

    def train(carry, _):
        slope, state = jax.grad(loss, has_aux=True)(*carry)
        return (carry[0] - 0.25 * slope, state), None

    start = (points[2], reweight.init(points[:, 0]))
    (x, state), _ = jax.lax.scan(train, start, length=2000)
    assert ball(x, points).max() == pytest.approx(1, abs=0.02)
    np.testing.assert_allclose(state.weights, [0.5, 0.5, 0, 0, 0], atol=0.02)
    assert state.weights.dtype == dtype


def test_reweighting_takes_a_tree_and_a_missing_group():
    reweight = jc.compat.worst_group(0.1, barrier=1e-12)
    losses = {"a": 1.0, "b": 3.0, "c": np.nan}
    weights, state = reweight.update(losses, reweight.init(losses))
    expected = (1 + 0.1 * np.array([-1, 1, 0]) / 2**0.5) / 3
    np.testing.assert_allclose(list(weights.values()), expected)
    with pytest.raises(ValueError, match="`init` saw"):
        reweight.update(jnp.ones(3), state)


def test_the_ascent_composes_with_optax():
    ascent = optax.MultiSteps(jc.compat.worst_group_ascent(0.1, barrier=1e-12), 2)
    weights = jnp.full(3, 1 / 3)
    # The mean of these is (1, 3, 2), so one step follows both.
    with jax.numpy_dtype_promotion("standard"):
        state = ascent.init(weights)
        for losses in ([0.0, 5, 2], [2.0, 1, 2]):
            updates, state = ascent.update(jnp.array(losses), state, weights)
            weights = optax.apply_updates(weights, updates)
    np.testing.assert_allclose(weights, (1 + 0.1 * np.array([-1, 1, 0]) / 2**0.5) / 3)
    assert not isinstance(jc.compat.worst_group(), optax.GradientTransformation)


NODES = np.cos(np.linspace(0, np.pi, 31))


def residuals(coefficients, nodes):
    return np.vander(nodes, 3) @ coefficients - nodes**3


@pytest.mark.parametrize("jac", [None, slow(lambda coefficients, nodes: np.vander(nodes, 3))])
def test_fminimax_finds_chebyshevs_approximation_in_double_precision(jac):
    # The best quadratic to x³ on [-1, 1] is 3x/4, with error 1/4.
    with jax.enable_x64(False):
        fit = jc.compat.fminimax(residuals, [0, 0, 0], (NODES,), jac=jac, absolute=True, tol=1e-9)
    assert isinstance(fit, scipy.optimize.OptimizeResult)
    assert fit.success and fit.status == 0 and fit.x.dtype == np.float64
    assert fit.lower_bound - 1e-12 <= 0.25 == pytest.approx(fit.fun, abs=2e-9)
    np.testing.assert_allclose(fit.x, [0, 0.75, 0], atol=1e-6)
    assert np.abs(fit.fvec).max() == pytest.approx(fit.fun)
    if jac is None:
        np.testing.assert_allclose(fit.weights[::10], np.array([1, 2, 2, 1]) / 6, atol=1e-4)


def test_fminimax_reads_scipys_constraints_as_slsqp_does():
    def pieces(x):
        return [x[0] - 3, (x[1] - 2) ** 2 + x[2] ** 2, (x[3] + 4) ** 2 / 4]

    bounds = [(None, 2), (0, None), (None, None), (-1, 5)]
    constraints = [
        scipy.optimize.LinearConstraint([[1, 1, 0, 0], [0, 1, -1, 0]], [-np.inf, 1], [1.2, 1]),
        scipy.optimize.NonlinearConstraint(lambda x: x[0] ** 2 + x[3] ** 2, -np.inf, 1),
        {"type": "ineq", "fun": lambda x, low: x[2] - low, "args": (-0.1,)},
    ]
    fit = jc.compat.fminimax(pieces, np.ones(4), absolute=1, bounds=bounds, constraints=constraints)

    def slacks(z):
        x, (first, *others) = z[:4], pieces(z[:4])
        sides = [1.2 - x[0] - x[1], 1 - x[0] ** 2 - x[3] ** 2, x[2] + 0.1]
        return np.concatenate([z[4] - np.array([first, -first, *others]), sides])

    reference = scipy.optimize.minimize(
        lambda z: z[4],
        np.ones(5),
        bounds=[*bounds, (None, None)],
        constraints=[
            {"type": "ineq", "fun": slacks},
            {"type": "eq", "fun": lambda z: z[1] - z[2] - 1},
        ],
        tol=1e-12,
    )
    assert fit.success and fit.maxcv < 1e-7
    assert fit.fun == pytest.approx(reference.fun, abs=1e-6)


def test_fminimax_takes_scipys_spellings():
    def pieces(x):
        return (x.at[0].add(-1) ** 2).sum() * jnp.ones(2)

    def both(x):
        return [x[0] - 2, -x[0]], scipy.sparse.csr_array([[1.0], [-1.0]])

    assert jc.compat.fminimax(both, [0.0], jac=True).x == pytest.approx([1], abs=1e-5)
    fit = jc.compat.fminimax(pieces, [0.0], jac=False, constraints=None)
    np.testing.assert_allclose([*fit.x, *fit.fvec], [1, 0, 0], atol=1e-5)


def test_fminimax_refuses_the_absolute_value_of_a_curved_black_box():
    def pieces(x):
        return [x[0] ** 2 - 1, 0.3 * (x[0] + 1)]

    with pytest.raises(ValueError, match="affine"):
        jc.compat.fminimax(pieces, [2.0], jac=lambda x: [[2 * x[0]], [0.3]], absolute=True)


WITHOUT_X64 = """
import numpy as np, jaxcuts as jc

target = np.cos(np.arange(80))
fit = jc.compat.fminimax(lambda x: x - target, 0 * target, jac=lambda x: np.eye(80), absolute=True)
assert fit.success and np.abs(fit.x - target).max() < 1e-6, fit
"""


def test_fminimax_calls_the_host_in_double_precision_from_another_thread():
    """A program this large runs on a thread of XLA's, which has the process's own setting."""
    root, environment = pathlib.Path(__file__).parents[1], os.environ | {"JAX_ENABLE_X64": "0"}
    subprocess.run([sys.executable, "-c", WITHOUT_X64], cwd=root, env=environment, check=True)


def test_fminimax_mistakes_are_named():
    with pytest.raises(TypeError, match="pass `jac`"):
        jc.compat.fminimax(np.exp, [1.0])
    with pytest.raises(ValueError, match="affine"):
        jc.compat.fminimax(lambda x: x**2 - 1, [1.0], absolute=True)
    with pytest.raises(ValueError, match="`absolute` must be"):
        jc.compat.fminimax(lambda x: x, [1.0], absolute=2)
    with pytest.raises(ValueError, match="not both"):
        jc.compat.fminimax(lambda x: x, [1.0], tol=1e-3, solver=jc.PrimalDualCuts())

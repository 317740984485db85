"""`convex=False`: published minima, saddles, constraints that bend, and derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcuts as jc
from problems.layers import assert_matches_differences
from problems.nonconvex import NONCONVEX, Epigraph

from .marks import slow_except


def local(fn, start, args=None, **options):
    return jc.minimise(fn, start, args, convex=False, throw=False, **options)


@pytest.mark.parametrize("name", slow_except(NONCONVEX, "HS71"))
def test_published_values_and_random_starts(name):
    problem = NONCONVEX[name]
    moves = np.random.default_rng(0).normal(size=(100, len(problem.start)))
    starts = np.array(problem.start) + np.r_[0 * moves[:1], moves]
    sol = jax.jit(jax.vmap(lambda start: problem.solve(start, throw=False)))(starts)
    assert sol.success[0] and np.all(sol.lower_bound == -np.inf)
    np.testing.assert_allclose(sol.objective[0], problem.value, rtol=1e-7, atol=1e-12)
    np.testing.assert_allclose(sol.weights.sum(axis=1), 1, atol=1e-12)
    assert all(map(Epigraph(problem).is_local_minimum, sol.x[sol.success]))
    # A fraction can also fall towards 0 / 0, where it has a pole and no minimum.
    for x in sol.x[~sol.success]:
        assert np.max(np.abs(jax.jacobian(problem.pieces)(x, None))) > 1e6


def landscape(x, weights):
    a, b = x
    saddle, summit = a**2 - b**2 + b**4, (x @ x - 1) ** 2
    ridge = jnp.minimum((a - 1) ** 2, (a + 1) ** 2) + b**2
    return weights @ jnp.stack([saddle, summit, ridge, a * b])


def test_a_start_on_a_saddle_a_maximum_or_a_concave_kink_leaves_it():
    sol = jax.vmap(lambda weights: local(landscape, jnp.zeros(2), weights))(np.eye(4))
    np.testing.assert_array_equal(sol.success, [True, True, True, False])
    np.testing.assert_allclose(sol.objective[:3], [-0.25, 0, 0], atol=1e-9)
    # The second has a circle of minima, and the last has none.
    np.testing.assert_array_equal(sol.derivative_trusted, [True, False, True, False])
    assert (sol.result == jc.RESULTS.unbounded)[3]


def nearest_on_a_sphere(data):
    target, square = data
    sphere = {"equality": lambda x, _: x @ x - square}
    return local(lambda x, _: -x @ target, jnp.zeros(3, target.dtype), **sphere)


def test_a_sphere_with_its_multiplier_and_its_derivatives_or_with_no_points():
    def answer(data):
        sol = nearest_on_a_sphere(data)
        return jnp.append(sol.x, jnp.stack([sol.objective, sol.multipliers.equality])), sol

    def by_hand(data):
        length, radius = jnp.linalg.norm(data[0]), jnp.sqrt(data[1])
        rest = jnp.stack([-length * radius, length / (2 * radius)])
        return jnp.append(data[0] * radius / length, rest)

    data, slopes = (np.array([1.0, -2, 0.5]), 4.0), jax.jit(jax.jacrev(answer, has_aux=True))
    found, sol = slopes(data)
    assert sol.success and sol.derivative_trusted
    np.testing.assert_allclose(sol.x, by_hand(data)[:3], atol=1e-12)
    for ours, expected in zip(found, jax.jacfwd(by_hand)(data), strict=True):
        np.testing.assert_allclose(ours, expected, atol=1e-9)

    found, sol = slopes((data[0], -1.0))
    assert sol.result == jc.RESULTS.locally_infeasible and np.all(found[0] == 0)
    np.testing.assert_allclose(sol.infeasibility, 1, atol=1e-6)


def test_a_sphere_in_float32():
    target = np.float32([1, -2, 2])
    found = jax.jacfwd(lambda t: nearest_on_a_sphere((t, 9.0)).x)(target)
    np.testing.assert_allclose(found, np.eye(3) - np.outer(target, target) / 9, atol=1e-4)


def test_second_derivatives_where_the_hessian_is_indefinite_off_the_active_set():
    """With y held at its bound, x = c − 2y, and the Hessian [[1, 2], [2, −5]] does not matter."""

    def first(data):
        def fn(z, c):
            return z @ np.array([[1.0, 2], [2, -5]]) @ z / 2 - c**2 * z[0]

        return local(fn, jnp.array([0, 0.9]), data[0], upper=jnp.stack([np.inf, data[1] ** 3])).x[0]

    np.testing.assert_allclose(jax.hessian(first)(np.ones(2)), np.diag([2, -12]), atol=1e-8)


def unicycle(centre, steps=50):
    def dynamics(plan, _):
        states, (speed, turn) = plan["states"], plan["inputs"].T
        before = jnp.concatenate([jnp.zeros((1, 3)), states[:-1]])
        rates = speed * jnp.cos(before[:, 2]), speed * jnp.sin(before[:, 2]), turn
        return states - before - 0.1 * jnp.stack(rates, axis=1)

    def cost(plan, _):
        return 0.1 * jnp.sum(plan["inputs"] ** 2) + 10 * jnp.sum((plan["states"][-1] - goal) ** 2)

    def outside(plan, centre):
        return 0.8 - jnp.linalg.norm(plan["states"][:, :2] - centre[None], axis=1)

    goal, start = np.array([4.0, 0, 0]), {"states": np.zeros((steps, 3))}
    start["inputs"] = np.zeros((steps, 2))
    return (cost, start, centre), {"equality": dynamics, "inequality": outside, "convex": False}


def test_a_unicycle_steers_round_a_disc_on_the_banded_solver():
    def path(centre):
        arguments, options = unicycle(centre)
        return jc.minimise(*arguments, **options).x["states"][:, :2]

    centre = np.array([2.0, 0.1])
    arguments, options = unicycle(centre)
    assert "as a band" in jc.explain(jc.minimise, *arguments, **options).sparsity
    points = assert_matches_differences(path, centre)
    np.testing.assert_allclose(np.linalg.norm(points - centre[None], axis=1).min(), 0.8, atol=1e-9)
    np.testing.assert_allclose(points[-1], [4, 0], atol=0.2)


def test_kinks_of_other_kinds_on_curved_residuals():
    def fn(x, _):
        bent = jnp.stack([10 * (x[1] - x[0] ** 2), 1 - x[0], x[2] - x[0] * x[1]])
        return jnp.linalg.norm(bent) + jax.lax.top_k(jnp.abs(bent), 2)[0].sum()

    sol = local(fn, np.array([-1.2, 1, 0]), inequality=lambda x, _: jnp.abs(x**3).sum() - 4)
    assert sol.success
    np.testing.assert_allclose(sol.x, 1, atol=1e-8)


def waves(x):
    return jnp.concatenate([jnp.sin(x), jnp.cos(x)])


def test_the_first_example_of_fminimax_from_any_start():
    starts = np.linspace(0, 6, 13)[:, None]
    sol = jax.vmap(lambda x: jc.minimax(lambda x, _: waves(x), x, convex=False))(starts)
    np.testing.assert_allclose(np.abs(sol.objective), 0.5**0.5, atol=1e-12)


@pytest.mark.parametrize("jac", slow_except([False, True], True))
def test_fminimax_takes_curved_equalities_and_absolute_values(jac):
    """On the unit circle, the larger of |x² − 2| and |y| is least at (±1, 0)."""

    def pieces(z):
        values = [z[0] ** 2 - 2, z[1]]
        return (values, [[2 * z[0], 0], [0, 1]]) if jac else values

    circle = {"type": "eq", "fun": lambda z: z @ z - 1}
    fit = jc.compat.fminimax(
        pieces, [0.5, 0.5], jac=jac, absolute=True, constraints=circle, convex=False
    )
    assert fit.success and fit.lower_bound == -np.inf
    np.testing.assert_allclose([*fit.x, fit.fun], [1, 0, 1], atol=1e-7)


def test_mistakes_are_named():
    def fn(x, _):
        return jnp.sin(x).sum()

    assert "convex=False" in jc.RESULTS[jc.RESULTS.nonconvex]
    with pytest.raises(ValueError, match="convex=False"):
        jc.minimise(fn, jnp.ones(2), equality=lambda x, _: x @ x - 1)
    with pytest.raises(ValueError, match="ProximalACCPM needs a convex problem"):
        local(fn, jnp.ones(2), solver=jc.ProximalACCPM())
    with pytest.raises(ValueError, match="`smoothing` needs a convex problem"):
        local(fn, jnp.ones(2), smoothing=0.1)
    with pytest.raises(ValueError, match="second derivatives"):
        local(jc.oracle(lambda x, _: (x @ x, 2 * x)), jnp.ones(2))
    with pytest.raises(TypeError, match="True or False"):
        jc.minimise(fn, jnp.ones(2), convex="no")

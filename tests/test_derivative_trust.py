"""A derivative is right and trusted, or generalised and flagged, or it raises."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import xlogy
from scipy.optimize import brentq
from scipy.special import expit, softmax

import jaxcuts as jc

from .marks import slow_except


def with_jacobian(solve):
    def x_of(data):
        sol = solve(data)
        return sol.x, sol

    return jax.jit(jax.jacrev(x_of, has_aux=True))


def projection(penalty, total=1, upper=None):
    def solve(z):
        return jc.minimise(
            lambda p, z: penalty(p) - p @ z,
            jnp.full_like(z, total / z.size),
            z,
            lower=0,
            upper=upper,
            equality=lambda p, z: p.sum() - total,
        )

    return solve


def root(excess, z):
    return brentq(excess, z.min() - 50, z.max() + 50, xtol=1e-14)


def entmax_weights(z):
    tau = root(lambda t: np.sum(np.maximum(z / 2 - t, 0) ** 2) - 1, z)
    return np.maximum(z / 2 - tau, 0)


def top_k_weights(z):
    p = expit(z - root(lambda t: expit(z - t).sum() - 5, z))
    return p * (1 - p)


#: Each layer has the Jacobian diag(s) − s sᵀ / Σ s, for these weights s and logits of this scale.
LAYERS = {
    "softmax": (projection(lambda p: xlogy(p, p).sum()), softmax, 10),
    "entmax": (projection(lambda p: jnp.sum(p**1.5 - p) / 0.75), entmax_weights, 1),
    "top k": (
        projection(lambda p: jnp.sum(xlogy(p, p) + xlogy(1 - p, 1 - p)), 5, 1),
        top_k_weights,
        10,
    ),
}


@pytest.mark.parametrize("name", slow_except(LAYERS, "softmax", "entmax"))
def test_a_float32_projection_has_its_closed_form_jacobian(name, without_x64):
    solve, weights, scale = LAYERS[name]
    logits = scale * np.random.default_rng(0).normal(size=(200, 30)).astype("f")
    found, sol = jax.vmap(with_jacobian(solve))(logits)
    expected = [np.diag(s) - np.outer(s, s) / s.sum() for s in map(weights, logits.astype(float))]
    np.testing.assert_allclose(found, expected, atol=2e-3)
    assert np.mean(sol.derivative_trusted) >= 0.99


def test_a_vertex_of_too_many_rows_is_trusted_only_while_they_stay():
    rows, limits = np.array([[1.0, 0], [0, 1], [1, 1]]), np.array([0.5, 0.5, 1])
    _, sol = with_jacobian(lambda h: jc.qp(np.eye(2), -np.ones(2), rows, h))(limits)
    assert not sol.derivative_trusted
    found, sol = with_jacobian(lambda q: jc.qp(np.eye(2), q, rows, limits))(-np.ones(2))
    np.testing.assert_allclose(found, 0, atol=1e-9)
    assert sol.derivative_trusted


def test_a_count_of_zero_has_its_one_sided_derivative():
    def solve(count):  # x = (5, 4, count) / (9 + count)
        return jc.minimise(
            lambda x, c: -xlogy(jnp.array([5, 4, c]), x).sum(),
            np.ones(3) / 3,
            count,
            lower=0,
            equality=lambda x, _: x.sum() - 1,
        )

    found, sol = with_jacobian(solve)(0.0)
    np.testing.assert_allclose(found, np.array([-5, -4, 9]) / 81, atol=1e-4)
    assert not sol.derivative_trusted


def test_a_ball_of_radius_zero_is_not_trusted():
    def solve(radius):
        return jc.minimise(
            lambda x, _: jnp.sum((x - np.array([3.0, 4])) ** 2),
            np.ones(2),
            radius,
            inequality=lambda x, r: jnp.linalg.norm(x) - r,
        )

    jacobian = with_jacobian(solve)
    found, sol = jacobian(0.0)
    assert np.all(np.isfinite(found)) and not sol.derivative_trusted
    found, sol = jacobian(1e-3)
    np.testing.assert_allclose(found, [0.6, 0.8], atol=1e-6)
    assert sol.derivative_trusted


def test_the_float32_prox_of_a_3_norm_stays_at_zero(without_x64):
    """It is zero wherever the dual norm of the centre is below 1."""
    x, centre = cp.Variable(4), cp.Parameter(4)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - centre) / 2 + cp.norm(x, 3)))
    layer = jc.compat.from_cvxpy(problem, parameters=[centre], variables=[x])
    centres = np.random.default_rng(1).uniform(-0.3, 0.3, (200, 4)).astype("f")
    found = jax.jit(jax.vmap(jax.jacrev(lambda c: layer(c)[0])))(centres)
    np.testing.assert_allclose(found, 0, atol=1e-4)


def test_many_smoothed_centres_have_their_closed_form_derivative():
    """At the centre, |x| has the slope x / (μ + √(μ² + x²))."""

    def solve(c):
        return jc.minimise(lambda x, c: (x - c) ** 2 / 2 + jnp.abs(x), 0.0, c, smoothing=0.1).x

    def slope(x):
        return x + x / (0.1 + np.hypot(0.1, x))

    centres = np.random.default_rng(0).normal(size=2000) * 2
    x, found = jax.jit(jax.vmap(jax.value_and_grad(solve)))(centres)
    x = np.asarray(x)
    np.testing.assert_allclose(found, 2e-6 / (slope(x + 1e-6) - slope(x - 1e-6)), rtol=1e-3)


class TestWhatCannotBeVerified:
    """The prox of a norm is 0 inside the unit ball, and from there no cut shows a branch of it."""

    inside, outside = np.array([0.2, -0.1, 0.3]), np.array([2.0, -1, 2])

    @staticmethod
    def solve(centre, **options):
        def prox(x, centre):
            return jnp.sum((x - centre) ** 2) / 2 + jnp.linalg.norm(x)

        return jc.minimise(prox, np.zeros(3), centre, solver=jc.ProximalACCPM(), **options)

    def test_it_raises_only_where_x_is_differentiated(self):
        @jax.jit
        @jax.grad
        def slope(centre, weight):
            sol = self.solve(centre)
            return sol.objective + weight * sol.x[0]

        with pytest.raises(Exception, match="could not be verified"):
            jax.block_until_ready(slope(self.inside, 1.0))
        np.testing.assert_allclose(slope(self.inside, 0.0), self.inside, atol=1e-4)
        # Outside, x = centre · (1 − 1 / ‖centre‖).
        of_x = np.eye(3)[0] * 2 / 3 + 2 * self.outside / 27
        np.testing.assert_allclose(slope(self.outside, 1.0), self.outside / 3 + of_x, atol=1e-6)

    def test_without_throw_it_is_finite_and_flagged(self):
        centres = np.random.default_rng(0).uniform(-0.5, 0.5, (50, 3))
        found, sol = jax.vmap(with_jacobian(lambda c: self.solve(c, throw=False)))(centres)
        assert np.all(np.isfinite(found))
        np.testing.assert_allclose(found[sol.derivative_trusted], 0, atol=1e-4)
        np.testing.assert_allclose(sol.x, 0, atol=1e-4)

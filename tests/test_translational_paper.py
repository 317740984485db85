"""The results of Burke, Goldstein, Tseng and Ye, on real runs."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcuts as jc

# Three pieces meet at the origin with positive weights: a sharp, nondegenerate minimum of 0.
SLOPES = np.array([[2.0, 0.5], [-1.0, 1.5], [-0.5, -2.0], [0.3, 0.2], [-0.4, 0.1]])
OFFSETS = np.array([0, 0, 0, -1.0, -2.0])
START, FIRST_LEVEL, COUNT = np.array([1.0, -2.0]), 12.0, 5
# Every point below the first level has ½‖x‖² < 12.
DIAMETER = 2 * 24**0.5
alphas = pytest.mark.parametrize("alpha", [0.1, 0.5, 0.8])


def pieces(x, args=None):
    return SLOPES @ x + OFFSETS + 0.5 * x @ x


def solve(alpha, **options):
    solver = jc.TranslationalCuts(alpha=alpha, diameter=DIAMETER, level=FIRST_LEVEL, **options)
    return jc.minimax(pieces, START, solver=solver, history=True)


@functools.cache
def centres(alpha):
    """Each centre with its level, which follows from the rule for a cut."""
    sol = solve(alpha)
    points, levels = np.asarray(sol.history.x[: sol.stats.steps]), [FIRST_LEVEL]
    for x in points[:-1]:
        levels.append((1 - alpha) * pieces(x).max() + alpha * levels[-1])
    return list(zip(points, levels, strict=True))


def potential(x, level):
    return np.log(level - pieces(x)).sum()


@alphas
def test_centres_pass_test_1(alpha):
    for x, level in centres(alpha):
        slack = level - pieces(x)
        # Later the test is below rounding noise, and the Newton decrement takes over.
        if slack.min() > 1e-3:
            slope = np.linalg.norm((1 / slack) @ (SLOPES + x))
            assert slope <= min(slack.min(), 1) * (1 - alpha) / (4 * DIAMETER)


@alphas
def test_lemma_2_1_each_cut_lowers_the_potential(alpha):
    potentials = [potential(*centre) for centre in centres(alpha)]
    assert len(potentials) > 10 and np.all(np.diff(potentials) <= -(1 - alpha) / 2)


@alphas
def test_theorem_2_2_bounds_the_cuts(alpha):
    x, level = centres(alpha)[0]
    for epsilon in (1e-2, 1e-4, 1e-7):
        bound = 2 / (1 - alpha) * (potential(x, level) + COUNT * np.log(1 / epsilon)) + 1.5
        reached = [pieces(x).max() <= epsilon for x, _ in centres(alpha)]
        assert reached.index(True) <= bound


@alphas
def test_lemma_3_1_a_centre_is_deep_inside(alpha):
    for x, level in centres(alpha):
        assert level <= COUNT * (level - pieces(x).max())


def test_theorem_3_5_newton_steps_for_a_cut_stay_flat():
    stats = [solve(0.1, rtol=0.0, atol=10.0**-digits).stats for digits in (2, 5, 8, 11)]
    per_cut = np.diff([s.newton_steps for s in stats]) / np.diff([s.steps for s in stats])
    assert per_cut.max() <= per_cut[0] + 2 and per_cut.max() < 15


def test_diagnostics_match_a_closed_form():
    """For the pieces ±x, φ = ln(R - x) + ln(R + x)."""
    x, level, alpha, diameter, epsilon = 0.5, 2.0, 0.2, 4.0, 1e-3
    solver = jc.TranslationalCuts(alpha=alpha, diameter=diameter)
    found = jax.jit(
        lambda x: solver.diagnostics(lambda x, _: jnp.stack([x, -x]), x, level, epsilon=epsilon)
    )(x)
    near, far = level - x, level + x
    slope, curvature, third = 1 / near - 1 / far, near**-2 + far**-2, 2 * (near**-3 - far**-3)
    threshold = curvature**2 / (4 * third)
    expected = {
        "potential": np.log(near * far),
        "gradient_norm": slope,
        "least_eigenvalue": curvature,
        "greatest_eigenvalue": curvature,
        "third_derivative": third,
        "threshold": threshold,
        "damped_steps": (slope - threshold) / (4 * threshold / 8),
        "quadratic_steps": np.log2(np.log2(curvature**2 / third * 4 * diameter / (1 - alpha))),
        "cut_bound": 2 / (1 - alpha) * (np.log(near * far) + 2 * np.log(1 / epsilon)) + 1.5,
    }
    for name, value in expected.items():
        np.testing.assert_allclose(getattr(found, name), value, err_msg=name)

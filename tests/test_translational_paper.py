"""The results of Burke, Goldstein, Tseng and Ye, on real runs."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxcuts as jc
from jaxcuts._solvers.translational import centring, third

# Three pieces meet at the origin with positive weights: a sharp, nondegenerate minimum of 0.
SLOPES = np.array([[2.0, 0.5], [-1.0, 1.5], [-0.5, -2.0], [0.3, 0.2], [-0.4, 0.1]])
OFFSETS = np.array([0, 0, 0, -1.0, -2.0])
START, FIRST_LEVEL, COUNT = np.array([1.0, -2.0]), 12.0, 5
# Every point below the first level has ½‖x‖² < 12.
DIAMETER = 2 * 24**0.5
# Each piece adds the identity over its slack to −∇²φ, and no slack exceeds 12 + 2.2.
CURVATURE = COUNT / 14.2
LIPSCHITZ = np.linalg.norm(SLOPES, axis=1).max() + DIAMETER / 2
alphas = pytest.mark.parametrize("alpha", [0.1, 0.5, 0.8])


def pieces(x, args=None):
    return SLOPES @ x + OFFSETS + 0.5 * x @ x


def solver_of(alpha, **options):
    constants = {"diameter": DIAMETER, "curvature": CURVATURE, "lipschitz": LIPSCHITZ}
    return jc.TranslationalCuts(alpha=alpha, level=FIRST_LEVEL, **constants | options)


def solve(alpha, **options):
    options = {"rtol": 0.0, "atol": 1e-8} | options
    return jc.minimax(pieces, START, solver=solver_of(alpha, **options), history=True)


@functools.cache
def centres(alpha, curvature=CURVATURE):
    """Each centre with its level, which follows from the rule for a cut."""
    sol = solve(alpha, curvature=curvature)
    points, levels = np.asarray(sol.history.x[: sol.stats.steps]), [FIRST_LEVEL]
    for x in points[:-1]:
        levels.append((1 - alpha) * pieces(x).max() + alpha * levels[-1])
    return list(zip(points, levels, strict=True))


def gradient(x, level):
    return -(1 / (level - pieces(x))) @ (SLOPES + x)


@jax.jit
def diagnostics(alpha, x, level, epsilon=1e-8):
    return solver_of(alpha).diagnostics(pieces, x, level, epsilon=epsilon)


def potential(x, level):
    return np.log(level - pieces(x)).sum()


def slopes_of_test_1(run):
    """The least g(θ)/θ with which each centre passes. Later ones are down to rounding noise."""
    rooms = np.array([level - pieces(x).max() for x, level in run])
    norms = np.array([np.linalg.norm(gradient(*centre)) for centre in run])
    return (norms / np.minimum(rooms, 1))[rooms > 1e-3]


@alphas
def test_centres_pass_test_1(alpha):
    assert slopes_of_test_1(centres(alpha)).max() <= (1 - alpha) / (4 * DIAMETER)


def test_condition_10_tightens_test_1():
    smaller = CURVATURE / 1000
    limit = smaller / (2 * LIPSCHITZ)
    assert slopes_of_test_1(centres(0.5, smaller)).max() <= limit
    assert slopes_of_test_1(centres(0.5)).max() > limit


@alphas
def test_lemma_2_1_each_cut_lowers_the_potential(alpha):
    potentials = [potential(*centre) for centre in centres(alpha)]
    assert len(potentials) > 10 and np.all(np.diff(potentials) <= -(1 - alpha) / 2)


@alphas
def test_theorem_2_2_bounds_the_cuts(alpha):
    x, level = centres(alpha)[0]
    for epsilon in (1e-2, 1e-4, 1e-7):
        bound = 2 / (1 - alpha) * (potential(x, level) + COUNT * np.log(1 / epsilon)) + 1.5
        assert diagnostics(alpha, x, level, epsilon).cut_bound == pytest.approx(bound)
        reached = [pieces(x).max() <= epsilon for x, _ in centres(alpha)]
        assert reached.index(True) <= bound


@alphas
def test_the_bound_is_never_later_than_stopping_test_4(alpha):
    bounds = np.asarray(solve(alpha).history.lower_bound)
    for (x, level), bound in zip(centres(alpha), bounds, strict=False):
        # The least ε that passes (4). The optimum, 0, is then at least the level less ε.
        epsilon = np.exp((potential(x, level) + (1 - alpha) / 4) / COUNT)
        assert level - epsilon <= bound <= 0


@alphas
def test_lemma_3_1_a_centre_is_deep_inside(alpha):
    for x, level in centres(alpha):
        assert level <= COUNT * (level - pieces(x).max())


@alphas
def test_lemmas_3_2_and_3_3_an_inexact_centre_is_a_good_start(alpha):
    run = centres(alpha)
    for (x, level), (_, lower) in zip(run, run[1:], strict=False):
        assert level <= 2 * COUNT * (level - pieces(x).max())
        # The paper has √n for the second n, which its proof does not give.
        assert np.linalg.norm(gradient(x, lower)) <= 2 * COUNT**2 * LIPSCHITZ / (alpha * lower)


GLOBAL_ALPHA = 0.1


@pytest.fixture(scope="module")
def global_run():
    """For each level of the global method, every Newton iterate up to its centre."""
    seen, equations = {}, centring.Equations.at

    def note(x, level):
        # The level is read back from a slack, and so has its rounding.
        seen.setdefault(f"{float(level):.5e}", (float(level), []))[1].append(np.array(x))

    def spy(model, point, *rest):
        jax.debug.callback(note, point.x, point.pieces[0] + point.variables[0].slack[0, 0])
        return equations(model, point, *rest)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(centring.Equations, "at", spy)
        sol = jax.block_until_ready(solve(GLOBAL_ALPHA, newton="global"))
        jax.effects_barrier()
    assert sol.success and len(seen) == sol.stats.steps
    return [(level, np.array(points)) for level, points in seen.values()]


def phases(level, points):
    """The steps before ‖∇φ‖ < β and after it, and the estimates (5) and (6) of each.

    The extremes of μ, λ and L are taken over the iterates, which makes both estimates smaller.
    """
    found = [jax.device_get(diagnostics(GLOBAL_ALPHA, x, level)) for x in points]
    least = min(each.least_eigenvalue for each in found)
    greatest = max(each.greatest_eigenvalue for each in found)
    bound = max(each.third_derivative for each in found)
    norms, threshold = np.array([each.gradient_norm for each in found]), least**2 / (4 * bound)
    allowed = min(level - pieces(points[-1]).max(), 1) * (1 - GLOBAL_ALPHA) / (4 * DIAMETER)
    damped = np.argmax(norms < threshold)
    estimate_5 = max(norms[0] - threshold, 0) / (4 * threshold / 8)
    estimate_6 = np.log2(np.log2(least * greatest / (bound * allowed)))
    return damped, len(points) - 1 - damped, estimate_5, estimate_6, found


def test_the_global_method_takes_goldsteins_step_and_never_backtracks(global_run):
    (_, before), (level, points) = global_run[4:6]
    np.testing.assert_array_equal(points[0], before[-1])
    lengths = []
    for x, following in zip(points, points[1:], strict=False):
        hessian, tensor = differences(lambda x: gradient(x, level), x, 1e-4 * level)
        least, slope = np.linalg.eigvalsh(-hessian)[0], gradient(x, level)
        lengths.append(min(1, least**2 / (np.linalg.norm(tensor) * np.linalg.norm(slope))))
        np.testing.assert_allclose(
            following - x, -lengths[-1] * np.linalg.solve(hessian, slope), rtol=1e-3
        )
    assert lengths[0] < 0.5 and lengths[-1] == 1


def test_the_damped_and_quadratic_phases_meet_estimates_5_and_6(global_run):
    longest = 0
    for level, points in global_run[1:]:
        if level > 1e-3:
            damped, quadratic, estimate_5, estimate_6, found = phases(level, points)
            longest = max(longest, damped)
            assert damped <= np.ceil(estimate_5) and quadratic <= np.ceil(estimate_6)
            # The diagnostics give the same from one point each: the first, and the centre.
            assert damped <= np.ceil(found[0].damped_steps) <= np.ceil(estimate_5)
            assert found[-1].quadratic_steps == pytest.approx(estimate_6, abs=0.3)
    assert longest > 5


def test_lemma_3_4_no_iterate_nears_the_edge_as_the_level_falls(global_run):
    """In the limit a centre's slacks are R / 3λ_i, and the iterate after a cut is the worst."""
    weights = np.linalg.solve(np.vstack([SLOPES[:3].T, np.ones(3)]), [0, 0, 1])
    least, greatest = 1 / (3 * weights.max()), 1 / (3 * weights.min())
    left, cut = GLOBAL_ALPHA * least, (1 - GLOBAL_ALPHA) * least
    first, second = [], []
    for level, points in global_run:
        slacks = np.array([level - pieces(x) for x in points])
        first.append(np.min(slacks) / level)
        second.append(np.min(slacks.min(axis=1) / slacks[:, :3].max(axis=1)))
    assert global_run[-1][0] < 1e-6
    np.testing.assert_allclose(first[-4:], left / (1 - cut), rtol=1e-3)  # C₁ of (13)
    np.testing.assert_allclose(second[-4:], left / (greatest - cut), rtol=1e-3)  # C₂ of (14)
    assert min(first[1:]) > first[-1] / 2 and min(second[1:]) > second[-1] / 2


def test_theorem_3_5_newton_steps_for_a_cut_stay_flat(global_run):
    levels, steps = np.array([(level, len(points) - 1) for level, points in global_run]).T
    late = levels < 0.1
    slope_limit = (1 - GLOBAL_ALPHA) / (4 * DIAMETER)
    excess = steps[late] - np.log2(np.log2(1 / (slope_limit * levels[late] ** 2)))
    assert late.sum() >= 10 and excess.max() <= excess[:5].max() + 1


def differences(slope, x, step):
    """The Hessian and the third derivative of a function, by central differences of its slope."""

    def derivative(function):
        axes = step * np.eye(len(x))
        return lambda x: np.array([function(x + s) - function(x - s) for s in axes]) / (2 * step)

    return derivative(slope)(x), derivative(derivative(slope))(x)


def test_the_constants_match_differences():
    def curved(x, args=None, library=jnp):
        return library.exp(SLOPES @ x) + (x @ x) ** 2

    def slope(x):
        rows = np.exp(SLOPES @ x)[:, None] * SLOPES + 4 * (x @ x) * x
        return -(1 / (level - curved(x, library=np))) @ rows

    x, level = np.array([0.4, -0.3]), 3.0
    found = jax.jit(lambda x: jc.TranslationalCuts().diagnostics(curved, x, level))(x)
    hessian, tensor = differences(slope, x, 1e-4)
    least, greatest = np.linalg.eigvalsh(-hessian)
    expected = {
        "potential": np.log(level - curved(x, library=np)).sum(),
        "gradient_norm": np.linalg.norm(slope(x)),
        "least_eigenvalue": least,
        "greatest_eigenvalue": greatest,
        "third_derivative": np.linalg.norm(tensor),
        "threshold": least**2 / (4 * np.linalg.norm(tensor)),
    }
    for name, value in expected.items():
        np.testing.assert_allclose(getattr(found, name), value, rtol=1e-5, err_msg=name)


def test_halleys_correction_converges_cubically_and_the_path_is_right_to_second_order():
    level, room = 1.0, 0.3

    def centre_at(level):
        return scipy.optimize.fsolve(gradient, np.zeros(2), (level,), xtol=1e-13)

    def phi(x, level):
        return jnp.sum(jnp.log(level - pieces(x)))

    @jax.jit
    def advanced(x, fall):
        solve = functools.partial(jnp.linalg.solve, -jax.hessian(phi)(x, level))
        step = solve(slope := jax.grad(phi)(x, level))
        halley = x + step + third.correction(phi, solve, x, level, step, slope @ step)
        return halley, x + third.Path.at(phi, solve, x, level, room, True).step(fall)

    exact, errors = centre_at(level), []
    for size in (0.02, 0.01):
        halley, ahead = advanced(exact + size, 0.0)[0], advanced(exact, size)[1]
        errors.append(np.linalg.norm([halley - exact, ahead - centre_at(level - size)], axis=1))
    np.testing.assert_allclose(np.log2(errors[0] / errors[1]), 3, atol=0.2)


def test_the_third_derivative_saves_newton_steps():
    plain, halley = (solve(0.1, newton=newton).stats for newton in ("plain", "halley"))
    assert halley.steps == plain.steps and int(halley.newton_steps) < 0.8 * int(plain.newton_steps)


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="`curvature` and `lipschitz` together"):
        jc.TranslationalCuts(curvature=1.0)
    with pytest.raises(ValueError, match="`newton` must be one of"):
        jc.TranslationalCuts(newton="exact")
    with pytest.raises(ValueError, match="takes no `equality`"):
        solver = jc.TranslationalCuts(newton="global")
        jc.minimax(pieces, START, solver=solver, equality=lambda x, _: x.sum())

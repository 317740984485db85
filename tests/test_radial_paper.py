"""Renegar's results, on real runs. Most use min ‖x‖ with A x = b, whose geometry is known."""

import cvxpy
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

import jaxcuts as jc
from jaxcuts import cones

from .marks import slow

STEPS = 4000
RNG = np.random.default_rng(0)
A, B = RNG.normal(size=(2, 6)), RNG.normal(size=2)
NEAREST = np.linalg.pinv(A) @ B
OFFSET = scipy.linalg.null_space(A) @ (5 * RNG.normal(size=4))
INTERIOR = NEAREST + OFFSET
OPTIMUM, CEILING = np.linalg.norm(NEAREST), 2.2 * np.linalg.norm(INTERIOR)
# The sublevel sets are balls about NEAREST.
RATIO = 2 * np.linalg.norm(OFFSET) / (np.sqrt(CEILING**2 - OPTIMUM**2) - np.linalg.norm(OFFSET))
# The same problem with x[0] as the level.
COST, LIFTED, CENTRE = np.eye(7)[0], np.hstack([np.zeros((2, 1)), A]), np.append(CEILING, INTERIOR)


PLAIN, UNEVEN = np.ones(6), np.logspace(-3, 3, 6)


def norm(x, args):
    polyhedral, units = args
    return jnp.where(polyhedral, jnp.max(jnp.abs(x / units)), jnp.linalg.norm(x / units))


def equalities(x, args):
    return A @ (x / args[1]) - B


def general(polyhedral=False, units=PLAIN, **options):
    options = {"ceiling": CEILING, "scaling": PLAIN} | options
    solver = jc.RadialSubgradient(rtol=0, atol=0, **options)
    keywords = {"equality": equalities, "solver": solver, "max_steps": STEPS, "history": True}
    return jc.minimise(norm, INTERIOR * units, (np.array(polyhedral), units), **keywords)


def conic(**options):
    solver = jc.RadialSubgradient(rtol=0, atol=0, **{"scaling": np.ones(7)} | options)
    keywords = {"interior": CENTRE, "solver": solver, "max_steps": STEPS, "history": True}
    return jc.conic(COST, LIFTED, B, cones.SecondOrder(), **keywords)


def errors(solution, optimum=OPTIMUM):
    """The relative error of the best of the iterates 0 to k."""
    best = np.fmin.accumulate(np.asarray(solution.history.objective))
    return (best - optimum) / (CEILING - optimum)


@pytest.mark.parametrize("options", [{"accuracy": 0.02}, slow({"optimal_value": OPTIMUM})])
def test_a_gives_the_iterates_of_2_and_b_those_of_1(options):
    points, lifted = general(**options).history.x[:12], conic(**options).history.x[:12]
    assert len(np.unique(points[np.isfinite(points[:, 0])], axis=0)) >= 8
    np.testing.assert_allclose(points, lifted[:, 1:], atol=1e-9)


def test_the_first_step_is_the_published_one():
    value = np.linalg.norm(INTERIOR)
    slope = OFFSET / value / (CEILING - value)
    direction = -0.02 / 2 * slope / (slope @ slope)
    alpha = scipy.optimize.brentq(
        lambda a: np.linalg.norm(INTERIOR + a * direction) - CEILING - a * (value - CEILING), 0, 2
    )
    second = general(accuracy=0.02).history.x[1]
    np.testing.assert_allclose(second, INTERIOR + alpha * direction, atol=1e-9)


@pytest.mark.parametrize("accuracy", [0.3, 0.2, 0.1])
def test_theorem_1_1(accuracy):
    steps = 8 * RATIO**2 * (accuracy**-2 + np.log1p(RATIO) / np.log(4 / 3) / accuracy)
    run = errors(general(accuracy=accuracy))
    assert run[0] > accuracy >= run[int(np.ceil(steps))]


@pytest.mark.parametrize("accuracy", [0.3, 0.2, 0.1])
def test_theorem_1_2(accuracy):
    odds = (1 - accuracy) / accuracy
    steps = 4 * RATIO**2 * (4 / 3 * odds**2 + 4 * odds + np.log2(odds * RATIO) + 1)
    run = errors(general(optimal_value=OPTIMUM))
    assert run[0] > accuracy >= run[int(np.ceil(steps))]


# The constants of sections 3 and 4. The first ray lowers only x[0], down to ‖INTERIOR‖.
FIRST = np.linalg.norm(INTERIOR)
FIRST_ERROR = (FIRST - OPTIMUM) / (CEILING - OPTIMUM)
LIPSCHITZ = 1 / (np.sqrt(CEILING**2 - OPTIMUM**2) - np.linalg.norm(OFFSET))  # M, at most 1 / r_e
DISTANCE = np.sqrt(FIRST**2 - OPTIMUM**2) + FIRST_ERROR * np.linalg.norm(OFFSET)  # Dist


@pytest.mark.parametrize("accuracy", [0.2, 0.1, 0.05])
def test_theorem_4_5(accuracy):
    odds = (1 - accuracy) / accuracy
    # The statement lacks the 1/ε that (4.3) has in its first logarithm.
    halvings = np.log2(FIRST_ERROR / accuracy) + np.log2((1 - accuracy) / (1 - FIRST_ERROR)) + 1
    steps = (2 * LIPSCHITZ * DISTANCE) ** 2 * (4 / 3 * odds**2 + 4 * odds + halvings)
    run = errors(conic(optimal_value=OPTIMUM))
    assert run[0] == pytest.approx(FIRST_ERROR)
    assert run[0] > accuracy >= run[int(np.ceil(steps))]


def test_proposition_4_1():
    """Each step of Algorithm 1 takes at least (λ_min / M)² off the squared distance to x*."""
    solution = conic(optimal_value=OPTIMUM)
    run, points = errors(solution)[:8], np.asarray(solution.history.x[:8])
    assert np.all(np.diff(run) < 0)  # So these best points are the iterates, radially projected.
    least = -run / (1 - run)  # Lemma 4.3
    iterates = CENTRE + (1 - least)[:, None] * (points - CENTRE)
    for iterate, value in zip(iterates, least, strict=True):
        assert cones.SecondOrder().lambda_min(iterate, CENTRE) == pytest.approx(value)
    squares = np.sum((iterates - np.append(OPTIMUM, NEAREST)) ** 2, axis=1)
    assert np.all(-np.diff(squares) >= (least[:-1] / LIPSCHITZ) ** 2)
    assert np.all(least >= -LIPSCHITZ * np.sqrt(squares[0] / np.arange(1, 9)))


@pytest.mark.parametrize("accuracy", [0.3, 0.15, 0.07])
def test_theorem_5_1(accuracy):
    restarts = np.log(1 / (1 - FIRST_ERROR)) / np.log(4 / 3)
    steps = 8 * (LIPSCHITZ * DISTANCE) ** 2 * (accuracy**-2 + restarts / accuracy)
    run = errors(conic(accuracy=accuracy))
    assert run[0] == pytest.approx(FIRST_ERROR)
    assert run[0] > accuracy >= run[int(np.ceil(steps))]


def test_an_inner_product_undoes_the_units_of_the_variables():
    plain = general(accuracy=0.02).history.x[:50]
    scaled = general(accuracy=0.02, units=UNEVEN, scaling=UNEVEN).history.x[:50]
    np.testing.assert_allclose(scaled / UNEVEN[None], plain, atol=1e-8)
    assert errors(general(accuracy=0.02, units=UNEVEN))[-1] > 0.02


def test_the_default_inner_product_is_plain_unless_the_units_are_uneven():
    plain = general(accuracy=0.02).history.x[:50]
    np.testing.assert_allclose(general(accuracy=0.02, scaling=None).history.x[:50], plain)
    assert errors(general(accuracy=0.02, units=UNEVEN, scaling=None))[-1] <= 0.02


def test_the_default_inner_product_of_a_cone_is_that_of_its_barrier():
    """Its iterates are then those of the same linear programme with ones as its interior point."""
    costs, rows = np.arange(1.0, 7), np.vstack([A, PLAIN])

    def run(units):
        options = {"interior": units, "max_steps": 50, "history": True}
        data = costs / units, rows / units, rows @ PLAIN, cones.Nonnegative()
        return jc.conic(*data, solver=jc.RadialSubgradient(), **options).history.x / units[None]

    plain = run(PLAIN)
    assert plain[-1] @ costs < plain[0] @ costs < PLAIN @ costs
    np.testing.assert_allclose(run(UNEVEN), plain, atol=1e-8)


def test_b_converges_linearly_on_a_polyhedral_problem():
    x = cvxpy.Variable(6)
    optimum = cvxpy.Problem(cvxpy.Minimize(cvxpy.norm_inf(x)), [A @ x == B]).solve("HIGHS")
    run = errors(general(polyhedral=True, optimal_value=optimum), optimum)
    assert run[-1] < 1e-5
    # Each further digit costs about the same, where the general bound has a hundred times more.
    costs = np.diff([np.argmax(run < 10.0**-digits) for digits in (2, 3, 4, 5)])
    assert costs[-1] <= 1.5 * costs[-2] + 3


def greatest_least_eigenvalue(level):
    x, least = cvxpy.Variable(7), cvxpy.Variable()
    edge = x - least * CENTRE
    constraints = [LIFTED @ x == B, x[0] == level, cvxpy.norm(edge[1:]) <= edge[0]]
    return cvxpy.Problem(cvxpy.Maximize(least), constraints).solve("CLARABEL")


def least_eigenvalue_at(level, point):
    """Of the point at this level whose radial projection is `point`."""
    x = CENTRE + (CEILING - level) / (CEILING - point[0]) * (point - CENTRE)
    return float(cones.SecondOrder().lambda_min(x, CENTRE))


@pytest.mark.parametrize("level", [-1.0, OPTIMUM, CEILING - 0.5])
def test_lemma_2_4(level):
    solution = conic(optimal_value=OPTIMUM)
    lemma = float((level - solution.objective) / (CEILING - solution.objective))
    assert greatest_least_eigenvalue(level) == pytest.approx(lemma, abs=1e-6)
    assert least_eigenvalue_at(level, np.asarray(solution.x)) == pytest.approx(lemma, abs=1e-9)


@pytest.mark.parametrize("accuracy", [0.3, 0.1, 0.03])
def test_proposition_2_5(accuracy):
    solution, level = conic(accuracy=0.02), 1.0
    best = greatest_least_eigenvalue(level)
    points = np.asarray(solution.history.x[:400:4])
    shortfalls = np.array([best - least_eigenvalue_at(level, point) for point in points])
    near = shortfalls <= accuracy / (1 - accuracy) * (CEILING - level) / (CEILING - OPTIMUM)
    assert near.any() and not near.all()
    np.testing.assert_array_equal(near, errors(solution)[:400:4] <= accuracy)


def test_every_reported_point_is_feasible():
    points = np.asarray(conic(accuracy=0.02).history.x)
    points = points[np.isfinite(points[:, 0])]
    assert np.abs(points @ LIFTED.T - B).max() < 1e-14
    assert np.all(points[:, 0] >= np.linalg.norm(points[:, 1:], axis=1) - 1e-14)


def test_a_wrong_optimal_value_proves_nothing():
    solution = general(optimal_value=OPTIMUM + 0.5)
    assert solution.result == jc.RESULTS.uncertified
    assert solution.lower_bound <= OPTIMUM + 1e-12


def test_the_function_that_is_not_lipschitz():
    def fn(x, _):
        return jnp.where(x[0] > 0, x[0] ** 2 + x[1] ** 2 / x[0], jnp.inf)

    solution = jc.minimise(fn, np.array([1.0, 2.0]), solver=jc.RadialSubgradient())
    assert solution.x[0] > 0
    assert solution.objective == pytest.approx(float(fn(solution.x, None)))
    assert solution.lower_bound <= 0 <= solution.objective < 1e-3


@pytest.mark.parametrize(
    "options",
    [
        {"accuracy": 1},
        {"optimal_value": np.nan},
        {"accuracy": 0.1, "optimal_value": 0},
        {"scaling": [1, 0]},
    ],
)
def test_a_bad_option_is_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        jc.RadialSubgradient(**options)

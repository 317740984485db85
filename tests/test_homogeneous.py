"""HomogeneousACCPM behind `minimise`, `minimax`, `find_point` and `decompose`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

import jaxcuts as jc
from problems.published import published

from .marks import slow

SOLVER = jc.HomogeneousACCPM()


@pytest.mark.parametrize(
    "names",
    [["CB2"], slow(["MAXQUAD"]), slow(["MAXQ", "MAXL"]), slow(["Goffin", "MXHILB", "L1HILB"])],
    ids=" ".join,
)
def test_published_problems(names):
    """Those of one size share a compiled program."""
    problems = [published(name) for name in names]

    def fn(x, index):
        return jax.lax.switch(index, [problem.fn for problem in problems], x)

    for index, problem in enumerate(problems):
        check_published(problem, jc.minimise(fn, problem.x0, np.array(index), solver=SOLVER))


def test_tr48_as_a_sum():
    problem = published("TR48")
    check_published(problem, jc.minimise(jc.Sum(problem.terms), problem.x0, solver=SOLVER))


def check_published(problem, sol):
    scale = 1 + abs(problem.optimum)
    assert problem.fn(sol.x) - problem.optimum <= 1e-6 * scale
    assert sol.lower_bound <= problem.optimum + 1e-10 * scale
    assert abs(jax.jit(SOLVER.proximity)(sol, sol.x)) < 1e-4


def test_several_cuts_survive_the_flat_cone_of_goffin():
    problem = published("Goffin")
    for deep in (False, True):
        sol = jc.minimax(problem.pieces, problem.x0, solver=jc.HomogeneousACCPM(deep=deep))
        assert sol.objective <= 1e-6
        np.testing.assert_allclose(sol.weights, 1 / 50, atol=1e-6)
    # One cut a call cannot meet all 50 pieces in fewer calls than this.
    assert sol.stats.oracle_calls < 50


def test_float32_survives_a_function_that_overflows():
    def fn(x, args):
        return jnp.exp(400 * jnp.abs(x[0] - 0.05)) + jnp.abs(x[1])

    sol = jc.minimise(fn, np.float32([0.06, 3]), solver=SOLVER)
    assert sol.x.dtype == np.float32 and sol.objective == pytest.approx(1, abs=2e-4)


def cost(x, lp):
    return lp["c"] @ x


def rows(x, lp):
    return lp["G"] @ x - lp["h"]


def ties(x, lp):
    return lp["A"] @ x - lp["b"]


def solve_lp(lp, **options):
    bounds = {"lower": lp["lower"], "upper": lp["upper"]}
    options |= {"inequality": rows, "equality": ties, "throw": False}
    return jc.minimise(cost, np.zeros(4), lp, solver=SOLVER, **bounds, **options)


def program(**changes):
    lp = {
        "c": [1, -2, 0.5, -1],
        "G": [[1, 1, 0, 1], [0, 1, -1, -1]],
        "h": [4, 1],
        "A": [[1, 0, 1, 1], [2, 0, 2, 2]],
        "b": [3, 6],
        "lower": [0, 0, 0, -np.inf],
        "upper": [np.inf, 5, 2, np.inf],
    }
    return {name: np.array(value, float) for name, value in (lp | changes).items()}


def highs(lp):
    bounds = list(zip(lp["lower"], lp["upper"], strict=True))
    return linprog(lp["c"], lp["G"], lp["h"], lp["A"], lp["b"], bounds)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"G": [[1, 1, 0, 1], [-1, -1, 0, -1]], "h": [4, -4]},
        {"A": [[1, 0, 1, 0], [0, 0, 0, 0]], "b": [0, 0]},
        {"A": [[1, 0, 0, 0], [0, 0, 1, 1]], "b": [0, 1]},
        {"lower": [0, 1, 2, -np.inf], "upper": [np.inf, 1, 2, np.inf]},
        {"lower": [1, 1, 1, 1], "upper": [1, 1, 1, 1]},
        {"c": [0, 0, 0, 0]},
        {"c": [1, 0, 1, 1]},
        {"h": [4e5, 1], "b": [3e5, 6e5]},
        {"upper": [1e30, 5, 2, 1e30]},
    ],
    ids="plain slab corner on-bound pinned all-pinned zero level far huge-bound".split(),
)
def test_linear_programs_match_highs(changes):
    lp = program(**changes)
    sol, expected = solve_lp(lp), highs(lp).fun
    assert sol.success and sol.infeasibility <= 1e-6
    assert sol.objective == pytest.approx(expected, rel=3e-6, abs=3e-6)
    assert sol.lower_bound <= expected + 1e-9 * (1 + abs(expected))


def test_multipliers_match_highs():
    lp = program()
    found, expected = solve_lp(lp).multipliers, highs(lp)
    np.testing.assert_allclose(found.inequality, -expected.ineqlin.marginals, atol=1e-4)
    np.testing.assert_allclose(found.lower, expected.lower.marginals, atol=1e-4)
    np.testing.assert_allclose(found.upper, -expected.upper.marginals, atol=1e-4)
    np.testing.assert_allclose(
        found.equality @ lp["A"], -expected.eqlin.marginals @ lp["A"], atol=1e-4
    )


@pytest.mark.parametrize(
    "changes, result",
    [
        ({"b": [3, 7]}, "infeasible"),
        ({"b": [-1, -2], "lower": [0, 0, 0, 0]}, "infeasible"),
        ({"G": [[1, 1, 0, 1], [-1, -1, 0, -1]], "h": [4, -5]}, "infeasible"),
        ({"G": [[0, 0, 0, 0], [0, 1, -1, -1]], "h": [-1, 1]}, "infeasible"),
        ({"h": [-4, 1]}, "infeasible"),
        ({"c": [-1, 0, 0, 0], "G": np.zeros((2, 4))}, "unbounded"),
        ({"c": [np.nan, 0, 0, 0], "h": [40, 10]}, "nonfinite"),
    ],
)
def test_failures_are_named(changes, result):
    sol = solve_lp(program(**changes))
    assert sol.result == getattr(jc.RESULTS, result)
    assert np.all(np.isfinite(sol.x))


def test_warm_starts():
    lp = program()
    cold = solve_lp(lp)
    again = solve_lp(lp, warm_start=cold)
    assert again.success and again.stats.steps == 1
    moved = program(h=[4.04, 0.99], c=[1.01, -2, 0.495, -1.01])
    warm = solve_lp(moved, warm_start=cold)
    assert warm.success and warm.objective == pytest.approx(highs(moved).fun, rel=3e-6)
    assert warm.stats.steps < solve_lp(moved).stats.steps


def test_a_host_oracle_that_changed_unseen_is_not_resumed():
    target = np.array([1.0, 2.0])
    fn = jc.oracle(lambda x, args: (np.abs(x - target).sum() + 1, np.sign(x - target)), host=True)
    first = jc.minimise(fn, np.zeros(2), solver=SOLVER)
    target += 0.5
    second = jc.minimise(fn, np.zeros(2), solver=SOLVER, warm_start=first)
    np.testing.assert_allclose(second.x, [1.5, 2.5], atol=1e-5)


FIT = np.random.default_rng(0).normal(size=(24, 5))


def deviations(x, data):
    return jnp.abs(data[:, 1:] @ x - data[:, 0])


def least_deviations(data):
    """The fit with entries that sum to 1, and its cost."""
    matrix, targets, identity = data[:, 1:], data[:, 0], np.eye(len(data))
    above = np.block([[matrix, -identity], [-matrix, -identity]])
    costs = np.r_[np.zeros(4), np.ones(len(data))]
    found = linprog(costs, above, np.r_[targets, -targets], [1 - costs], [1], (None, None))
    return np.append(found.x[:4], found.fun)


def fit(data, cuts=None):
    options = {"solver": jc.HomogeneousACCPM(cuts=cuts), "equality": lambda x, _: x.sum() - 1}
    sol = jc.minimise(jc.Sum(deviations), np.zeros(4), data, **options)
    return jnp.append(sol.x, sol.objective), sol.stats.oracle_calls


WIDE = np.random.default_rng(0).normal(size=(60, 11))


def worst_seven(x, data):
    """The cuts of the seven largest deviations, in no order, with one place left empty."""
    residuals = data[:, 1:] @ x - data[:, 0]
    worst = jnp.sort(jax.lax.top_k(jnp.abs(residuals), 7)[1])
    slopes = jnp.sign(residuals[worst])[:, None] * data[worst, 1:]
    return jnp.append(jnp.abs(residuals[worst]), -jnp.inf), jnp.pad(slopes, ((0, 1), (0, 0)))


def least_worst(data):
    """The Chebyshev fit, and its error."""
    matrix, targets, ones = data[:, 1:], data[:, 0], np.ones((len(data), 1))
    above = np.block([[matrix, -ones], [-matrix, -ones]])
    return linprog(np.eye(11)[10], above, np.r_[targets, -targets], bounds=(None, None)).x


def chebyshev(data, cuts=None):
    solver = jc.HomogeneousACCPM(cuts=cuts)
    sol = jc.minimise(jc.oracle(worst_seven, cuts=8), np.zeros(10), data, solver=solver)
    return jnp.append(sol.x, sol.objective), sol.stats.oracle_calls


@pytest.mark.parametrize(
    ("solve", "exact", "data"),
    [(fit, least_deviations, FIT), slow(chebyshev, least_worst, WIDE)],
    ids=["sum", "oracle"],
)
class TestSeveralCuts:
    def test_they_give_the_answer_and_its_derivative(self, solve, exact, data):
        change = np.cos(7 * data)
        found, motion, _ = jax.jvp(solve, (data,), (change,), has_aux=True)
        np.testing.assert_allclose(found, exact(data), atol=1e-4)
        ahead, behind = (exact(data + step * change) for step in (1e-6, -1e-6))
        np.testing.assert_allclose(motion, (ahead - behind) / 2e-6, atol=1e-4)

    def test_they_save_calls(self, solve, exact, data):
        (found, calls), (_, fewer) = solve(data, cuts=1), solve(data)
        assert found[-1] == pytest.approx(exact(data)[-1], rel=1e-5) and fewer < calls


@pytest.mark.parametrize("solver", [SOLVER, slow(None)], ids=["homogeneous", "default"])
def test_a_host_oracle_gives_several_cuts_on_a_constraint(solver):
    def violated(x, args):
        residuals = FIT[:, 1:] @ x - 1
        worst = np.argsort(residuals)[-3:]
        return list(residuals[worst]), list(FIT[worst, 1:])

    options = {"inequality": jc.oracle(violated, host=True, cuts=3), "solver": solver}
    sol = jc.minimise(lambda x, _: x.sum(), np.full(4, 9.0), **options)
    expected = linprog(np.ones(4), FIT[:, 1:], np.ones(len(FIT)), bounds=(None, None))
    assert sol.objective == pytest.approx(expected.fun, rel=1e-5)
    assert sol.multipliers.inequality == pytest.approx(-expected.ineqlin.marginals.sum(), rel=1e-3)


def test_a_cut_that_is_not_below_the_function_is_named():
    def wrong(x, args):
        return jnp.stack([x @ x, x @ x - 0.01]), jnp.stack([2 * x, -2 * x + 1])

    sol = jc.minimise(jc.oracle(wrong, cuts=2), np.ones(2), solver=SOLVER, throw=False)
    assert sol.result == jc.RESULTS.nonconvex


UNITS = np.array([1e-6, 1.0, 1e6])


def corner(x, target):
    return jnp.sum(jnp.abs(x["a"] / UNITS - target)) + jnp.abs(x["b"])


@pytest.mark.parametrize("shape", [slow("box"), "ellipsoid"])
def test_the_first_set_gives_the_start_and_the_scales_but_is_no_constraint(shape):
    if shape == "box":
        given = {"a": UNITS, "b": -1}, {"a": 3 * UNITS, "b": 3}
    else:
        given = {"a": 2 * UNITS, "b": 1}, np.append(UNITS, 2)[:, None] * (np.tri(4) + np.eye(4))
    solver, x0 = jc.HomogeneousACCPM(**{shape: given}), {"a": np.zeros(3), "b": 0.0}
    for target, most_calls in ((np.array([1.5, 2.5, 2.2]), 60), (np.array([-40, 2.5, 90.0]), 120)):
        sol = jc.minimise(corner, x0, target, solver=solver, history=True, max_steps=most_calls)
        np.testing.assert_allclose(sol.history.x["a"][0], 2 * UNITS)
        np.testing.assert_allclose(sol.x["a"] / UNITS, target, atol=1e-5)


def discs(x, centres):
    return jnp.sum((x[None] - centres) ** 2, axis=1) - 1


def test_find_point_in_a_batch_of_thin_distant_and_empty_sets():
    halves = np.array([0.5, 0.999, 0.5, 1.5])[:, None, None] * np.array([[1.0, 0], [-1, 0]])
    centres = halves + np.array([3, 3, 1e4, 3])[:, None, None]
    sol = jax.vmap(lambda c: jc.find_point(discs, np.zeros(2), c, solver=SOLVER, throw=False))(
        centres
    )
    np.testing.assert_array_equal(sol.success, [True, True, True, False])
    assert np.all(jax.vmap(discs)(sol.x, centres)[:3] <= 1e-6)
    assert (sol.result == jc.RESULTS.infeasible)[3] and 0 < sol.lower_bound[3] <= 1.25


def test_a_concave_function_is_named():
    def fn(x, args):
        return -jnp.sum(x**2)

    sol = jc.minimise(fn, np.array([0.1, 0.2]), lower=-1, upper=1, solver=SOLVER, throw=False)
    assert sol.result == jc.RESULTS.nonconvex


def test_the_derivative_of_a_median_is_that_of_the_middle_point():
    def median(points):
        return jc.minimise(lambda x, p: jnp.sum(jnp.abs(x - p)), 0.0, points, solver=SOLVER).x

    gradient = jax.grad(median)(np.array([4.0, -1.0, 2.5, 9.0, 0.3]))
    np.testing.assert_allclose(gradient, [0, 0, 1, 0, 0], atol=1e-5)


def test_decompose_fills_a_fractional_knapsack():
    def block(price, item):
        value, weight = item
        take = (value > price * weight).astype(value.dtype)
        return take, -value * take, weight * take

    sol = jc.decompose(block, (np.array([6.0, 10, 12]), np.array([1.0, 2, 3])), 5.0, solver=SOLVER)
    np.testing.assert_allclose(sol.x, [1, 1, 2 / 3], atol=1e-5)
    assert sol.multipliers.coupling == pytest.approx(4, abs=1e-3)


def test_mistakes_are_named():
    for option in ({"centring": 0.4}, {"accuracy": 1}, {"cuts": 0}, {"max_cuts": 2.5}):
        with pytest.raises(ValueError, match=next(iter(option))):
            jc.HomogeneousACCPM(**option)
    for options, words in (
        ({"box": (0, [1, 0])}, "below its upper"),
        ({"box": (0, np.inf)}, "must be finite"),
        ({"box": 1.0}, "is a pair"),
        ({"ellipsoid": (0, np.ones((2, 2)) * [1, -1])}, "with an inverse"),
        ({"ellipsoid": (0, 1), "box": (0, 1)}, "not both"),
        ({"box": (0, np.ones(3))}, "shaped like x"),
        ({"max_proximity": 0}, "max_proximity"),
    ):
        with pytest.raises((TypeError, ValueError), match=words):
            jc.minimise(lambda x, args: x @ x, np.ones(2), solver=jc.HomogeneousACCPM(**options))
    with pytest.raises(ValueError, match="positive integer"):
        jc.oracle(worst_seven, cuts=0)
    with pytest.raises(ValueError, match="a vector of 3, one for each cut"):
        jc.minimise(jc.oracle(worst_seven, cuts=3), np.zeros(4), FIT, solver=SOLVER)
    with pytest.raises(ValueError, match="at most 500 variables.*ProximalACCPM"):
        jc.minimise(lambda x, args: x @ x, np.ones(501), solver=SOLVER)
    with pytest.raises(ValueError, match="`max_cuts` must be at least 23"):
        jc.minimise(lambda x, args: x @ x, np.ones(10), solver=jc.HomogeneousACCPM(max_cuts=10))

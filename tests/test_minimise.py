"""`minimise` and `find_point`, against outside answers."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

import jaxcuts as jc
from problems.held_karp import one_tree
from problems.published import (
    BASELINE,
    NONSMOOTH,
    calls_to_reach,
    chained_cb3,
    chained_lq,
    load,
    published,
)

from .marks import slow, slow_except
from .refusals import refused

FROM_FILES = ("Shor", "TR48")
#: Each of these groups shares one compiled program.
PLANAR = ("CB2", "CB3", "DEM", "QL", "LQ", "Mifflin1")
WIDE = ("Goffin", "MXHILB", "L1HILB", "chained CB3")
CUTS = jc.ProximalACCPM()
any_solver = pytest.mark.parametrize("solver", [None, CUTS], ids=["default", "cuts"])


def assert_certified(sol, optimum, tolerance=1e-6):
    allowed = tolerance * (1 + abs(optimum))
    assert sol.success, sol
    assert abs(sol.objective - optimum) <= allowed
    assert sol.lower_bound <= optimum + allowed / 100
    assert sol.gap <= allowed * 1.001


@functools.cache
def any_of(names):
    """One function for all the problems of a size, so that they compile once."""
    functions = [published(name).fn for name in names]
    return lambda x, which: jax.lax.switch(which, functions, x)


@functools.cache
def solved(name):
    problem, names = published(name), (name,)
    if name not in FROM_FILES:
        others = (other for other in NONSMOOTH if other not in FROM_FILES)
        names = tuple(other for other in others if published(other).x0.size == problem.x0.size)
    which = np.array(names.index(name))
    return jc.minimise(any_of(names), problem.x0, which, solver=CUTS, history=True)


@pytest.mark.parametrize("name", slow_except(NONSMOOTH, *PLANAR, "Goffin"))
def test_certifies_published_problem(name):
    sol, optimum = solved(name), published(name).optimum
    assert_certified(sol, optimum)
    assert np.nanmax(sol.history.lower_bound) <= optimum + 1e-8 * (1 + abs(optimum))


@pytest.mark.parametrize(
    "names",
    [[name for name in BASELINE if name in PLANAR + WIDE], slow(BASELINE)],
    ids=["some", "all"],
)
def test_oracle_calls_are_near_those_of_a_bundle_method(names):
    calls = [calls_to_reach(solved(name), published(name).optimum) for name in names]
    assert np.exp(np.mean(np.log(np.divide(calls, [BASELINE[name] for name in names])))) <= 1.15


def test_maxquad_with_thirty_cuts():
    problem = published("MAXQUAD")
    sol = jc.minimise(problem.fn, problem.x0, solver=jc.ProximalACCPM(max_cuts=30))
    assert_certified(sol, problem.optimum)


def test_aggregates_keep_the_weights_of_pieces_and_constraints():
    """The nearest point to four others in the worst case, with 3 variables and 9 cuts."""
    points = np.array([[2.0, 0, 0], [-1, 0, 0], [0, 0.5, 0], [0, 0, 0.5]])

    def solve(points):
        return jc.minimax(
            lambda x, points: jnp.sum((points - x[None]) ** 2, axis=1),
            np.ones(3),
            points,
            inequality=lambda x, _: jnp.stack([x[0] - 9, 5 * (1 - x[1])]),
            solver=jc.ProximalACCPM(max_cuts=9),
        )

    sol = solve(points)
    assert_certified(sol, 1.5**2 + 1)
    np.testing.assert_allclose(sol.weights, [0.5, 0.5, 0, 0], atol=2e-3)
    np.testing.assert_allclose(sol.multipliers.inequality, [0, 2 / 5], atol=2e-3)
    with pytest.raises(ValueError, match="Raise `max_cuts`"):
        jax.eval_shape(jax.grad(lambda points: solve(points).objective), points)


def test_curvature_saves_calls():
    problem = published("MAXQUAD")
    solver = jc.ProximalACCPM(curvature=True)
    sol = jc.minimise(problem.fn, problem.x0, solver=solver, history=True)
    assert_certified(sol, problem.optimum)
    assert calls_to_reach(sol, problem.optimum) <= BASELINE["MAXQUAD"] / 2


def test_a_sum_needs_far_fewer_calls():
    problem = chained_cb3(50)
    sol = jc.minimise(jc.Sum(problem.terms), problem.x0, solver=CUTS)
    assert_certified(sol, problem.optimum)
    assert 3 * sol.stats.oracle_calls <= solved("chained CB3").stats.oracle_calls


def test_a_thousand_variables_with_forty_cuts():
    problem = chained_lq(1000)
    solver = jc.ProximalACCPM(max_cuts=40)
    sol = jc.minimise(problem.fn, problem.x0, solver=solver, max_steps=400, throw=False)
    assert sol.lower_bound <= problem.optimum <= sol.objective
    assert sol.objective - problem.optimum <= 1e-4 * abs(problem.optimum)


@pytest.mark.parametrize("name", ["att48", slow("eil51"), slow("kroA100")])
def test_held_karp_bound(name):
    data = load(f"tsp/{name}")
    distances = data["dist"].astype(float)
    sol = jc.minimise(jc.oracle(one_tree, host=True), np.zeros(len(distances)), distances)
    assert_certified(sol, -float(data["held_karp"]))


SIZE = 8


def deviations(x, data):
    return jnp.sum(jnp.abs(data["A"] @ x - data["b"]))


def rows(x, data):
    return data["G"] @ x - data["h"]


def balance(x, data):
    return data["E"] @ x - data["d"]


def fit(data, solver):
    return jc.minimise(
        deviations,
        data["x0"],
        data,
        lower=data["lower"],
        upper=data["upper"],
        inequality=rows,
        equality=balance,
        solver=solver,
        throw=False,
    )


def highs(data):
    identity = np.eye(len(data["b"]))

    def padded(matrix):
        return np.c_[matrix, np.zeros((len(matrix), len(identity)))]

    return linprog(
        np.r_[np.zeros(SIZE), np.ones(len(identity))],
        np.r_[np.c_[data["A"], -identity], np.c_[-data["A"], -identity], padded(data["G"])],
        np.r_[data["b"], -data["b"], data["h"]],
        padded(data["E"]),
        data["d"],
        [*zip(data["lower"], data["upper"], strict=True), *[(None, None)] * len(identity)],
    )


def constrained(seed, change="nothing"):
    rng = np.random.default_rng(seed)
    inner, G, E = rng.normal(size=SIZE), rng.normal(size=(12, SIZE)), rng.normal(size=(3, SIZE))
    h, d, lower = G @ inner + rng.random(12), E @ inner, inner - rng.random(SIZE)
    upper, x0 = np.full(SIZE, np.inf), np.zeros(SIZE)
    A, b = rng.normal(size=(30, SIZE)), 3 * rng.normal(size=30)
    match change:
        case "far start":
            x0 += 1e4
        case "repeated equality":
            E[0], d[0] = E[1], d[1]
        case "bounds with no interior":
            E[0], d[0], lower[:2] = np.arange(SIZE) < 2, inner[:2].sum(), inner[:2]
        case "pinned":
            lower[:2] = upper[:2] = inner[:2]
        case "opposite inequalities":
            G[0], h[0], h[1] = -G[1], -G[1] @ inner, G[1] @ inner
        case "level objective":
            A *= 0
        case "units":
            unit = np.logspace(-3, 3, SIZE)
            A, G, E, lower = A * unit, G * unit, E * unit, lower / unit
        case "equalities conflict":
            E[0] = E[1]
        case "equalities miss the bounds":
            E, d = np.abs(E), np.abs(E) @ lower - 1
        case "inequalities conflict":
            G[0], h[0], lower = -G[1], -h[1] - 0.1, -upper
    return dict(A=A, b=b, G=G, h=h, E=E, d=d, lower=lower, upper=upper, x0=x0)


@pytest.mark.parametrize(
    "change",
    [
        "nothing",
        "far start",
        "repeated equality",
        "bounds with no interior",
        "pinned",
        "opposite inequalities",
        "level objective",
        "units",
    ],
)
@any_solver
def test_constraints_against_highs(change, solver):
    for seed in range(10):
        data = constrained(seed, change)
        sol = fit(data, solver)
        assert_certified(sol, highs(data).fun)
        assert np.all((data["lower"] <= sol.x) & (sol.x <= data["upper"]))
        assert rows(sol.x, data).max() <= 1e-6
        assert np.abs(balance(sol.x, data)).max() <= 1e-9


@any_solver
def test_multipliers_against_highs(solver):
    data = constrained(0)
    found, expected = fit(data, solver).multipliers, highs(data)
    np.testing.assert_allclose(found.inequality, -expected.ineqlin.marginals[-12:], atol=1e-3)
    np.testing.assert_allclose(found.equality, -expected.eqlin.marginals, atol=1e-3)
    np.testing.assert_allclose(found.lower, expected.lower.marginals[:SIZE], atol=1e-3)


@pytest.mark.parametrize(
    "change", ["equalities conflict", "equalities miss the bounds", "inequalities conflict"]
)
@any_solver
def test_an_empty_set_is_infeasible(change, solver):
    for seed in range(5):
        sol = fit(constrained(seed, change), solver)
        assert sol.result == jc.RESULTS.infeasible
        assert np.all(np.isfinite(sol.x))


@any_solver
def test_a_healthy_solve_makes_no_nan(solver):
    with jax.debug_nans(True):
        assert fit(constrained(0), solver).success


@any_solver
def test_find_point(solver):
    def balls(x, centres):
        return jnp.linalg.norm(centres - x[None], axis=1) - 1

    centres = np.array([[0.0, 0], [1.9, 0], [1, 1.1]])
    # The start is on the kink of a norm, where autodiff gives NaN.
    sol = jc.find_point(balls, np.zeros(2), centres, solver=solver, throw=False)
    assert sol.success
    assert balls(sol.x, centres).max() <= 1e-6

    centres[1, 0] = 3
    sol = jc.find_point(balls, np.zeros(2), centres, solver=solver, throw=False)
    assert sol.result == jc.RESULTS.infeasible
    assert 0 < sol.lower_bound <= 0.5

    with refused("has no derivative"):
        jax.eval_shape(jax.grad(lambda c: jc.find_point(balls, np.zeros(2), c).x[0]), centres)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jc.minimise(lambda x, _: x**2, np.ones(3)), "jaxcuts.Sum.*minimax"),
        (lambda: jc.minimise(jc.Sum(lambda x, _: x[:0]), np.ones(3)), "no numbers"),
        (lambda: jc.ProximalACCPM(max_cuts=2), "at least 6"),
        (lambda: jc.minimise(lambda x, _: x @ x, np.ones(10**6), solver=CUTS), "SmoothedRadial"),
        (
            lambda: jc.minimise(
                lambda x, _: x @ x, np.ones(2000), solver=jc.ProximalACCPM(curvature=True)
            ),
            "Leave `curvature` out",
        ),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()

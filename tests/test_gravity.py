"""`CentreOfGravity`, against published optima, planted ones, and the inequalities of the paper."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.spatial import ConvexHull, HalfspaceIntersection

import jaxcuts as jc
from jaxcuts._core.problem import Problem
from jaxcuts._numerics.polytope import Polytope
from jaxcuts._solvers.cutting import Record
from jaxcuts._solvers.gravity.region import Region, Rules, recentred
from jaxcuts._solvers.gravity.space import Space
from problems.published import NONSMOOTH, published

from .marks import slow

SOLVER = jc.CentreOfGravity()
PLANAR = {name: published(name) for name in NONSMOOTH[:6]}
FUNCTIONS = {
    **{name: problem.fn for name, problem in PLANAR.items()},
    "segment": lambda x: jnp.abs(x[0] - 2 * x[1]) + jnp.maximum(jnp.abs(x[0] - 30) - 5, 0) + 1,
    "line": lambda x: (x[0] - 3 * x[1] - 1) ** 2 + 1,
    "norm": lambda x: jnp.linalg.norm(x) + 1,
    "overflow": lambda x: jnp.cosh(900 * x[0] - 1) + jnp.abs(x[1]),
    "barrier": lambda x: 10 * x[0] - jnp.log(10 * x[0]) + jnp.abs(x[1]),
    "unbounded": lambda x: jnp.abs(x[0] - x[1]) - x[0] / 2,
    "nonconvex": lambda x: jnp.sqrt(jnp.abs(x[0] - 0.3) + jnp.abs(x[1] + 0.1) + 0.01),
    "nonfinite": lambda x: jnp.log(-1 - x @ x),
}


def planar(x, index):
    return jax.lax.switch(index, list(FUNCTIONS.values()), x)


def solve_planar(name, x0, solver=SOLVER):
    index = np.int32(list(FUNCTIONS).index(name))
    return jc.minimise(planar, np.asarray(x0, float), index, solver=solver, throw=False)


def assert_certified(sol, optimum, rtol=1e-6, unit=1.0):
    allowed = rtol * (unit + abs(optimum))
    assert sol.success and sol.gap <= allowed
    assert abs(float(sol.objective) - optimum) <= allowed
    assert float(sol.lower_bound) <= optimum + allowed / 100


@pytest.mark.parametrize(
    "solver",
    [
        SOLVER,
        slow(jc.CentreOfGravity(centre="helly", cuts="central")),
        slow(jc.CentreOfGravity(centre="vertices", max_faces=6)),
    ],
    ids=["centroid", "helly", "vertices"],
)
@pytest.mark.parametrize("name", PLANAR)
def test_published_problems_in_the_plane(name, solver):
    assert_certified(solve_planar(name, PLANAR[name].x0, solver), PLANAR[name].optimum)


@pytest.mark.parametrize("name", ["Rosen-Suzuki", slow("Shor")])
def test_published_problems_with_sampled_centroids(name):
    problem = published(name)
    sol = jc.minimax(problem.pieces, problem.x0, solver=jc.CentreOfGravity(key=jax.random.key(1)))
    assert_certified(sol, problem.optimum)
    slopes = jax.jit(jax.jacobian(problem.pieces))(sol.x, None)
    np.testing.assert_allclose(sol.weights.sum(), 1)
    assert np.abs(sol.weights @ slopes).max() < 1e-2 * np.abs(slopes).max()


@pytest.mark.parametrize(
    ("name", "x0"),
    [
        ("segment", [0, 1]),
        ("line", [5, 5]),
        ("norm", [0, 0]),
        ("overflow", [0, 1]),
        ("barrier", [1, 1]),
    ],
)
def test_awkward_functions(name, x0):
    sol = solve_planar(name, x0)
    assert_certified(sol, 1.0)
    assert np.abs(sol.x).max() < 100


@pytest.mark.parametrize("name", ["unbounded", "nonconvex", "nonfinite"])
def test_failures_are_named(name):
    sol = solve_planar(name, [1, 1])
    assert sol.result == getattr(jc.RESULTS, name) and np.all(np.isfinite(sol.x))


class Recorder:
    """A host oracle for the largest of some norms, which remembers where it was asked."""

    def __init__(self, size, blind):
        self.size, self.blind = size, blind
        self.oracle = jc.oracle(self.answer, host=True)

    def reset(self, seed):
        rng = np.random.default_rng(seed)
        self.maps = rng.normal(size=(4, self.size, self.size))
        self.centres, self.calls = rng.uniform(-0.7, 0.7, (4, self.size)), []
        self.lipschitz = np.linalg.norm(self.maps, 2, axis=(1, 2)).max()

    def exact(self, x):
        images = np.einsum("kij,kj->ki", self.maps, x - self.centres)
        k = np.argmax(np.linalg.norm(images, axis=1))
        return np.linalg.norm(images[k]), images[k] @ self.maps[k] / np.linalg.norm(images[k])

    def answer(self, x, args):
        value, slope = self.exact(x)
        self.calls.append((x.copy(), slope))
        return (0.0, slope * (1 + len(self.calls) % 5) ** 3) if self.blind else (value, slope)

    def optimum(self):
        cvxpy = pytest.importorskip("cvxpy")
        x = cvxpy.Variable(self.size)
        norms = [cvxpy.norm(a @ (x - c)) for a, c in zip(self.maps, self.centres, strict=True)]
        problem = cvxpy.Problem(cvxpy.Minimize(cvxpy.maximum(*norms)), [cvxpy.abs(x) <= 1])
        return problem.solve(solver="CLARABEL")

    def volumes(self):
        """Of the cube [-1, 1]ⁿ after each central cut, by SciPy, until it is very thin."""
        sides = np.vstack([np.eye(self.size), -np.eye(self.size)])
        rows, volumes = np.column_stack([sides, -np.ones(len(sides))]), []
        for x, slope in self.calls:
            rows = np.vstack([rows, np.append(slope, -slope @ x) / np.linalg.norm(slope)])
            lifted = np.column_stack([rows[:, :-1], np.ones(len(rows))])
            ball = linprog(-np.eye(self.size + 1)[-1], lifted, -rows[:, -1], bounds=(None, None)).x
            if ball[-1] < 1e-5:
                break
            volumes.append(ConvexHull(HalfspaceIntersection(rows, ball[:-1]).intersections).volume)
        return np.array(volumes)


@pytest.mark.parametrize(("size", "share"), [slow(1, 1 / 2), (2, 5 / 9), slow(3, 1 - (3 / 4) ** 3)])
def test_each_cut_and_the_call_count_obey_the_paper(size, share):
    """The oracle gives only a direction: its values are zero and its lengths arbitrary."""
    recorder, epsilon = Recorder(size, blind=True), 1e-6
    for seed in range(4):
        recorder.reset(seed)
        c = recorder.lipschitz
        solver = jc.CentreOfGravity(cuts="direction", lipschitz=c, rtol=0, atol=2 * epsilon)
        sol = jc.minimise(recorder.oracle, np.zeros(size), lower=-1, upper=1, solver=solver)
        assert sol.success and len(recorder.calls) == sol.stats.oracle_calls
        assert recorder.exact(np.asarray(sol.x))[0] - recorder.optimum() <= sol.gap + 1e-8
        if size == 1:
            moves = np.abs(np.diff([x[0] for x, _ in recorder.calls]))
            np.testing.assert_allclose(moves, share ** np.arange(1, len(moves) + 1))
            # The paper does not count a call at its answer.
            assert len(recorder.calls) - 1 <= np.ceil(np.log2(c * 2 / (2 * epsilon)))
            continue
        volumes = recorder.volumes()
        assert len(volumes) > 12 and np.all(volumes[1:] <= share * volumes[:-1] * (1 + 1e-7))
        if size == 2:
            assert len(recorder.calls) <= 1 + np.log(4 * c**2 / epsilon**2) / np.log(1.8)


def test_directions_alone_end_as_uncertified_and_need_no_bounds():
    def direction(x, args):
        return 0.0, jnp.sign(x - 25.0)

    sol = jc.minimise(jc.oracle(direction), 0.0, solver=jc.CentreOfGravity(cuts="direction"))
    assert sol.result == jc.RESULTS.uncertified and sol.lower_bound == -np.inf
    np.testing.assert_allclose(sol.x, 25, rtol=1e-6)


def test_a_simplex_replaces_too_many_faces():
    angles = 2 * np.pi * np.arange(8) / 8
    normals = np.column_stack([np.cos(angles), np.sin(angles)])
    problem, x = Problem("minimise", jnp.sin), jnp.zeros(2)

    @jax.jit
    def enclosed(offsets):
        space = Space.around(problem, Record.blank(SOLVER, problem, x), x - 9, x + 9)
        rules = Rules(lambda polytope, shape: shape.centroid, x, 7)
        rows = Polytope(jnp.asarray(normals), offsets, jnp.ones(8, bool))
        return recentred(problem, Region.whole(problem, space, 8), rows, rules, jnp.array(True))

    hexagon = enclosed(np.array([1.0, 1, 1, 3, 1, 1, 1, 3]))
    assert not hexagon.hull.valid.any() and not hexagon.retired.any()
    region = enclosed(np.ones(8))
    assert region.hull.valid.all() and region.retired.all()
    rows = np.column_stack([region.hull.normals, -np.asarray(region.hull.offsets)])
    octagon = HalfspaceIntersection(np.column_stack([normals, -np.ones(8)]), np.zeros(2))
    assert np.all(octagon.intersections @ rows[:, :2].T + rows[:, 2] <= 1e-12)
    triangle = HalfspaceIntersection(rows, np.zeros(2)).intersections
    np.testing.assert_allclose(region.centre, triangle.mean(0), atol=1e-12)


def planted(seed, traits, dtype=np.float64):
    """Quadratic pieces and constraints in 3 variables, made to be optimal at `centre`."""
    rng, has = np.random.default_rng(seed), set(traits.split()).__contains__
    roots, slopes = rng.normal(size=(8, 3, 3)) * (seed % 2) / 2, rng.normal(size=(8, 3))
    active = 2 if seed % 2 else 4
    heights = np.where(np.arange(8) < 6, -rng.uniform(size=8), -np.inf)
    heights[:active], force = 0, np.zeros(3)
    lower, upper, normals = np.full(3, -np.inf), np.full(3, np.inf), np.zeros((2, 3))
    if has("inequality"):
        heights[6], force = 0, force + slopes[6]
    if has("opposite"):
        roots[6:], slopes[7], heights[7] = 0, -slopes[6], 0
    if has("disjoint"):
        slopes[7], heights[6:] = -slopes[6], 0.1
    if has("bounded"):
        lower[0], upper[1:], force = 0, [0.5, 1e20], force - [1, 0, 0]
    if has("pinned"):
        lower[1] = upper[1] = 0
    if has("equality"):
        normals = np.outer([1, 2], rng.normal(size=3))
        force += normals[0]
    slopes[:active] -= rng.dirichlet(np.ones(active)) @ slopes[:active] + force
    units = np.array([1e-3, 1, 1e3]) if has("units") else np.ones(3)
    centre = 3 * units * rng.normal(size=3) + 1e4 * (has("far") or has("shifted"))
    factor = 1e9 if has("steep") else 1e-9 if has("shallow") else 1.0
    data = {
        "rows": (roots, slopes, heights),
        "normals": normals,
        "clash": np.array([0, has("inconsistent")]),
        "centre": centre,
        "units": units,
        "factor": factor,
        "optimum": 1e6 if has("raised") else factor,
        "lower": centre + units * lower,
        "upper": centre + units * upper,
        "x0": centre if has("solved") else np.full(3, 1e4 * has("shifted")),
    }
    return jax.tree.map(lambda leaf: np.asarray(leaf, dtype), data)


def rows(x, data):
    roots, slopes, heights = data["rows"]
    z = (x - data["centre"]) / data["units"]
    return jnp.sum((roots @ z) ** 2, axis=1) + slopes @ z + heights


def objective(x, data):
    return data["factor"] * jnp.max(rows(x, data)[:6]) + data["optimum"]


def inequality(x, data):
    return rows(x, data)[6:]


def equality(x, data):
    return data["normals"] @ ((x - data["centre"]) / data["units"]) + data["clash"]


def solve(data, **options):
    constraints = {"inequality": inequality, "equality": equality}
    constraints |= {"lower": data["lower"], "upper": data["upper"]}
    return jc.minimise(
        objective, data["x0"], data, solver=SOLVER, throw=False, **constraints, **options
    )


EVERYWHERE = ["", "inequality", "inequality opposite", "bounded", "pinned", "equality", "solved"]
EVERYWHERE += ["bounded equality inequality", "units bounded inequality", "steep", "shallow"]
QUICK = ["inequality opposite", "bounded equality inequality"]


@pytest.mark.parametrize(
    ("traits", "dtype"),
    [(traits, np.float64) for traits in QUICK]
    + [slow(traits, np.float64) for traits in EVERYWHERE if traits not in QUICK]
    + [slow(traits, np.float32) for traits in EVERYWHERE]
    + [slow(traits, np.float64) for traits in ("raised", "shifted", "far", "far inequality")],
)
def test_planted_optima(traits, dtype):
    rtol = 1e-6 if dtype == np.float64 else 1e-4
    for seed in range(6):
        data = planted(seed, traits, dtype)
        sol = solve(data)
        # The default `atol` follows the size of the function at the start, which is about 100.
        assert_certified(sol, float(data["optimum"]), rtol, min(1, 300 * float(data["factor"])))
        assert sol.x.dtype == dtype and sol.infeasibility <= rtol
        assert np.all((data["lower"] <= sol.x) & (sol.x <= data["upper"]))


@pytest.mark.parametrize("traits", ["disjoint", "far disjoint", "equality inconsistent"])
def test_empty_feasible_sets(traits):
    for seed in range(6):
        assert solve(planted(seed, traits)).result == jc.RESULTS.infeasible


def test_warm_starts_and_resuming():
    for seed in range(4):
        data = planted(seed, "inequality bounded")
        cold = solve(data)
        again = solve(data, warm_start=cold)
        assert again.success and again.stats.steps == again.stats.oracle_calls == 1

        roots, slopes, heights = data["rows"]
        changed = {**data, "rows": (1.01 * roots, slopes, heights), "optimum": data["optimum"] + 0}
        changed["centre"] = data["centre"] + 0.01 * np.array([0, -1, 1])
        warm = solve(changed, warm_start=cold)
        assert_certified(warm, 1.0)
        assert warm.stats.steps < solve(changed).stats.steps

        stopped = solve(data, max_steps=15)
        resumed = solve(data, warm_start=stopped)
        assert stopped.result == jc.RESULTS.max_steps and resumed.success
        assert 15 + resumed.stats.steps <= cold.stats.steps + 4


def test_find_point_in_a_batch():
    def discs(x, gap):
        return jnp.stack([jnp.linalg.norm(x - 7) - 1, jnp.linalg.norm(x - 7 - 2**0.5 - gap) - 1])

    def find(gap):
        return jc.find_point(discs, jnp.zeros(2), gap, solver=SOLVER, throw=False)

    sol = jax.vmap(find)(jnp.array([-1e-3, 1e-2]))
    assert sol.success[0] and discs(sol.x[0], -1e-3).max() <= 1e-6
    assert (sol.result == jc.RESULTS.infeasible)[1]


def test_derivatives_of_the_chebyshev_line():
    """The best line through three points is parallel to the outer two, and midway."""
    times = np.array([0.0, 1, 4])

    def solved(heights):
        def error(x, args):
            return jnp.max(jnp.abs(x[0] + x[1] * times - heights))

        sol = jc.minimise(error, jnp.zeros(2), solver=SOLVER)
        return jnp.append(sol.x, sol.objective)

    expected = [[5 / 8, 1 / 2, -1 / 8], [-1 / 4, 0, 1 / 4], [-3 / 8, 1 / 2, -1 / 8]]
    with jax.debug_nans():
        found = jax.jit(jax.jacrev(solved))(np.array([0.0, 3, 1]))
    np.testing.assert_allclose(found, expected, atol=1e-7)


@pytest.mark.parametrize("size", [3, slow(4)])
def test_it_lowers_for_accelerators_without_callbacks_or_leaks(size):
    run = jax.jit(lambda x: jc.minimise(lambda x, _: x @ x, x, solver=SOLVER, throw=False).x)
    with jax.checking_leaks():
        exported = jax.export.export(run, platforms=["cuda", "tpu"])(np.ones(size))
    assert not re.search(r"custom_call @\w*callback", exported.mlir_module())


@pytest.mark.parametrize(
    ("options", "size", "message"),
    [
        ({}, 65, "Use ProximalACCPM"),
        ({"centre": "helly"}, 3, "is for 2 variables"),
        ({"centre": "middle"}, 2, "`centre` must be one of"),
        ({"cuts": False}, 2, "`cuts` must be one of"),
        ({"max_faces": 10}, 3, "at least 11"),
        ({"walkers": 1}, 4, "`walkers` must be an integer"),
        ({"lipschitz": 1.0}, 2, "used only with"),
    ],
)
def test_mistakes_are_named(options, size, message):
    with pytest.raises(ValueError, match=message):
        jc.minimise(lambda x, _: x @ x, np.ones(size), solver=jc.CentreOfGravity(**options))

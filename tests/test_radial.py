"""The radial solvers on problems made of functions."""

import functools

import cvxpy
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcuts as jc
from jaxcuts import cones
from problems.published import published

from .marks import slow
from .refusals import refused

SIZE = 6


def pieces(x, data):
    z = (x - data["shift"]) / data["units"]
    return data["scale"] * (data["G"] @ z + data["h"] + z @ z) + data["offset"]


def largest_piece(x, data):
    return jnp.max(pieces(x, data))


def inequality(x, data):
    z = (x - data["shift"]) / data["units"]
    return jnp.append(data["C"] @ z - data["d"], jnp.sum((z - data["centre"]) ** 2) - 2)


def equality(x, data):
    return data["E"] @ ((x - data["shift"]) / data["units"]) - data["e"]


@functools.cache
def problem(kind="plain", seed=0):
    """Data with every sort of constraint, a fixed variable and a repeated equality; the optimum."""
    rng = np.random.default_rng(seed)
    centre, C, E = rng.normal(size=SIZE), rng.normal(size=(3, SIZE)), rng.normal(size=(3, SIZE))
    G, h, d = 3 * rng.normal(size=(8, SIZE)), rng.normal(size=8), C @ centre + 0.3
    E[2] = E[0] + 0.3 * E[1]
    lower = centre - np.array([0, 0.2, 0.2, np.inf, np.inf, 1])
    upper = centre + np.array([0, np.inf, 0.2, 0.2, np.inf, 1])
    if kind in ("no_interior", "infeasible"):
        C[1], d[0], d[1] = -C[0], C[0] @ centre, -C[0] @ centre - (kind == "infeasible")
    if kind == "changed":
        G = G * (1 + 0.01 * rng.normal(size=G.shape))
    z = cvxpy.Variable(SIZE)
    box = [z >= np.maximum(lower, -100), z <= np.minimum(upper, 100)]
    rest = [C @ z <= d, cvxpy.norm(z - centre) <= 2**0.5, E @ z == E @ centre]
    objective = cvxpy.Minimize(cvxpy.max(G @ z + h) + cvxpy.sum_squares(z))
    optimum = cvxpy.Problem(objective, box + rest).solve("CLARABEL")
    scale, offset = {"large": 1e9, "small": 1e-9}.get(kind, 1.0), 1e6 * (kind == "offset")
    shift, units = 1e4 * (kind == "shift"), np.logspace(-3, 3, SIZE) ** (kind == "units")
    if kind == "tiny":  # The function is far smaller than its change over a unit step.
        scale, units = 1e-6, 1e-6 * units
    data = {"C": C, "d": d, "centre": centre, "E": E}
    data["G"], data["h"] = np.vstack([G, G[0]]), np.append(h, np.nan if kind == "nan" else -np.inf)
    data |= {"e": E @ centre, "scale": scale, "offset": offset, "shift": shift, "units": units}
    data |= {"lower": lower * units + shift, "upper": upper * units + shift}
    return jax.tree.map(np.asarray, data), scale * optimum + offset


def solve(data, entry=jc.minimax, solver=None, **options):
    return entry(
        pieces if entry is jc.minimax else largest_piece,
        jnp.zeros(SIZE, data["h"].dtype),
        data,
        lower=data["lower"],
        upper=data["upper"],
        inequality=inequality,
        equality=equality,
        solver=solver or jc.SmoothedRadial(),
        **{"throw": False, "history": True, "max_steps": 3000, **options},
    )


def assert_always_feasible(solution, data, rounding):
    points = np.asarray(solution.history.x[: int(solution.stats.steps)], float)
    assert np.all((points >= data["lower"] - rounding) & (points <= data["upper"] + rounding))
    assert jax.vmap(inequality, (0, None))(points, data).max() <= rounding
    assert np.abs(jax.vmap(equality, (0, None))(points, data)).max() <= rounding


@pytest.mark.parametrize("kind", ["plain", "large", "small", "tiny", "offset", "shift", "units"])
def test_every_constraint_at_any_scale(kind):
    data, optimum = problem(kind)
    solution = solve(data)
    assert solution.success or (kind == "shift" and solution.result == jc.RESULTS.uncertified)
    assert solution.objective == pytest.approx(optimum, rel=1e-5, abs=0)
    assert solution.lower_bound <= optimum + 1e-8 * abs(optimum)
    assert solution.weights.sum() == pytest.approx(1)
    assert_always_feasible(solution, data, 1e-10 if kind == "shift" else 1e-13)


@pytest.mark.parametrize("kind", ["shift", "units"])
def test_the_solve_goes_on_after_rounding_drifts_it_off_the_equalities(kind):
    for seed in range(20):
        data, optimum = problem(kind, seed)
        assert solve(data).objective == pytest.approx(optimum, rel=1e-5, abs=1e-5), seed


@pytest.mark.parametrize(
    ("kind", "result"),
    [
        ("no_interior", jc.RESULTS.no_interior),
        ("infeasible", jc.RESULTS.infeasible),
        ("nan", jc.RESULTS.nonfinite),
    ],
)
def test_failures_are_told_apart(kind, result):
    solution = solve(problem(kind)[0])
    assert solution.result == result
    assert np.all(np.isfinite(solution.x))


def test_warm_starts():
    first = solve(problem()[0])
    again = solve(problem()[0], warm_start=first)
    assert again.success and again.stats.steps <= 2
    data, optimum = problem("changed")
    warm = solve(data, warm_start=first)
    assert warm.success and warm.objective == pytest.approx(optimum, rel=1e-5)
    assert warm.stats.steps < solve(data).stats.steps


@pytest.mark.parametrize(
    ("solver", "error"),
    [(jc.SmoothedRadial, 3e-3), slow(jc.RadialSubgradient, 2e-2)],
)
def test_a_batch_with_kinks_in_float32(solver, error):
    problems = [problem("plain", 0), problem("plain", 1), problem("infeasible")]
    batch = jax.tree.map(lambda *rows: np.stack(rows).astype(np.float32), *(p[0] for p in problems))
    solve_one = functools.partial(solve, entry=jc.minimise, solver=solver(), max_steps=None)
    solutions = jax.jit(jax.vmap(solve_one))(batch)
    solutions = jax.device_get(solutions)
    assert solutions.x.dtype == np.float32
    for index, (data, optimum) in enumerate(problems[:2]):
        solution = jax.tree.map(lambda leaf, index=index: leaf[index, ...], solutions)
        assert solution.objective == pytest.approx(optimum, rel=error, abs=error)
        assert solution.lower_bound <= optimum + 1e-5
        assert_always_feasible(solution, data, 2e-5)
    assert jax.tree.map(lambda leaf: leaf[2, ...], solutions.result) == jc.RESULTS.infeasible


def test_a_published_problem_with_no_nan_on_the_way():
    known = published("MAXQUAD")
    with jax.debug_nans(), jax.checking_leaks():
        solution = jc.minimise(known.fn, known.x0, solver=jc.SmoothedRadial())
    assert solution.objective == pytest.approx(known.optimum, rel=1e-4)
    assert solution.lower_bound <= known.optimum


def test_a_resumed_run_goes_on_as_if_it_had_not_stopped():
    known = published("CB2")

    def run(**options):
        solver = jc.RadialSubgradient(rtol=0, atol=0)
        return jc.minimise(known.fn, known.x0, solver=solver, **options)

    stopped, whole = run(max_steps=20), run(max_steps=40, history=True)
    assert stopped.result == jc.RESULTS.uncertified
    resumed = run(max_steps=20, warm_start=stopped)
    assert resumed.objective < stopped.objective
    assert resumed.objective == pytest.approx(float(whole.history.objective[39]), rel=1e-10)


def awkward(x, weights):
    terms = [jnp.linalg.norm(x) - 2 * jnp.log(x[0] + 1), x[1], -(x @ x), jnp.abs(x[0] - 1)]
    return weights @ jnp.stack([*terms, jnp.abs(x[1] - 1e6)])


@pytest.mark.parametrize(
    ("weights", "expected"),
    [
        ([1, 0, 0, 0, 0], 1 - 2 * np.log(2)),  # The gradient is NaN at the start.
        ([0, 0, 0, 0, 0], 0.0),
        ([0, 0, 0, 1, 1e-6], 0.0),  # A slope too small to notice hides a fall of 1.
        ([0, 1, 0, 1, 0], jc.RESULTS.unbounded),
        ([0, 0, 1, 0, 0], jc.RESULTS.nonconvex),
    ],
)
def test_awkward_functions(weights, expected):
    options = {"lower": [-1, -np.inf], "solver": jc.SmoothedRadial(), "throw": False}
    solution = jc.minimise(awkward, [0, 0], np.array(weights, float), **options)
    if isinstance(expected, float):
        assert solution.objective == pytest.approx(expected, abs=1e-5)
    else:
        assert solution.result == expected


@pytest.mark.parametrize(
    ("solver", "error"), [(jc.SmoothedRadial, 1e-4), slow(jc.RadialSubgradient, 2e-2)]
)
def test_derivative_of_the_objective_at_a_kink(solver, error):
    def fn(x, targets):
        return jnp.abs(x - targets) + x**2 / 2

    def least(targets, differentiate="objective"):
        options = {"solver": solver(), "differentiate": differentiate}
        return jc.minimise(jc.Sum(fn), np.zeros(3), targets, **options).objective

    targets = np.array([0.3, -0.6, 2.0])
    np.testing.assert_allclose(jax.grad(least)(targets), [0.3, -0.6, 1], atol=error)
    with refused('differentiate="objective"'):
        jax.eval_shape(jax.grad(lambda targets: least(targets, "all")), targets)


def test_derivative_of_x_for_smooth_pieces():
    def distances(x, points):
        return jnp.sum((points - x[None, :]) ** 2, axis=1)

    def centre(points, floor):
        lower = jnp.stack([-jnp.inf, floor])
        return jc.minimax(distances, np.zeros(2), points, lower=lower, solver=jc.SmoothedRadial()).x

    def exact(points, floor):
        a, b = points[:2]
        return jnp.stack([((b @ b - a @ a) / 2 - (b - a)[1] * floor) / (b - a)[0], floor])

    inputs = (np.array([[-1.0, 0.1], [2.0, -0.3], [0.2, 0.4]]), 0.5)
    got, wanted = (jax.jit(jax.jacfwd(f, (0, 1)))(*inputs) for f in (centre, exact))
    for ours, theirs in zip(got, wanted, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-3)


@pytest.mark.parametrize("solver", [jc.SmoothedRadial(), jc.RadialSubgradient()])
def test_both_lower_for_accelerators_with_no_host_call(solver):
    def both(c):
        options = {"solver": solver, "throw": False}
        first = jc.conic(c, jnp.trace, 1.0, cones.PSD(), **options)
        return first.x + jc.minimise(lambda x, c: jnp.abs(x - c).sum(), c, c + 1, **options).x

    exported = jax.export.export(jax.jit(both), platforms=("cuda", "tpu"))(np.eye(2, dtype="f"))
    assert "callback" not in exported.mlir_module()

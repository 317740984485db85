"""Each kind of bad or awkward problem ends with its own result. A family compiles once."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxcuts as jc

from .marks import slow

SOLVERS = [jc.PrimalDualCuts(), jc.TranslationalCuts()]
both_solvers = pytest.mark.parametrize("solver", SOLVERS, ids=lambda s: type(s).__name__)
default_first = pytest.mark.parametrize(
    "solver", [SOLVERS[0], slow(SOLVERS[1])], ids=lambda s: type(s).__name__
)
both_starts = pytest.mark.parametrize("start", [(0.0, 0.0), (10.0, 5.0)], ids=["origin", "far"])
NONE = -np.inf

# Two pieces of (a, b), and the optimum or the names of the failures that fit.
PIECES = {
    "falling planes": (lambda a, b: (a + b, a - b), "unbounded"),
    "falling valley": (lambda a, b: ((a - b) ** 2 + a + b, NONE), "unbounded"),
    "concave": (lambda a, b: (-(a**2) - b**2, a - 5), "nonconvex"),
    "saddle": (lambda a, b: (a**2 - b**2, NONE), "nonconvex"),
    "outside the domain": (lambda a, b: (jnp.log(a - 20), a), "nonfinite"),
    "kink": (lambda a, b: (abs(a - 1) + abs(b - 1), NONE), "stalled max_steps"),
    "hyperbola": (lambda a, b: (jnp.sqrt(1 + a**2 + b**2), NONE), 1.0),
    "norms": (lambda a, b: (jnp.sqrt(a**2 + b**2), jnp.hypot(a - 1, b - 1)), 0.5**0.5),
    "squared norm": (lambda a, b: (jnp.sqrt(a**2 + b**2) ** 2, NONE), 0.0),
    "never attained": (lambda a, b: (jnp.exp(a), -1.0), 0.0),
    "no curvature at the start": (lambda a, b: (a**4 + a + b**4, NONE), -0.75 * 0.25 ** (1 / 3)),
    "far optimum": (lambda a, b: (1e-20 * a**2 - a, NONE), -2.5e19),
    "gentle slope": (lambda a, b: ((1e-9 * a - 1) ** 2 + b**2, -1.0), 0.0),
    "receding piece": (lambda a, b: ((a - 1) ** 2 + 1, -b), 1.0),
}
# Two inequalities under which a + b² is minimised.
INEQUALITIES = {
    "opposed planes": (lambda a, b: (a + 1, 1 - a), "infeasible"),
    "barely opposed": (lambda a, b: (a + 1e-5, -a), "infeasible"),
    "empty disc": (lambda a, b: (a**2 + b**2 + 1, NONE), "infeasible"),
    "two discs": (lambda a, b: (a**2 + b**2 - 1, (a - 3) ** 2 + b**2 - 1), "infeasible"),
    "open side": (lambda a, b: (a + 1, b - 1), "unbounded"),
    "far plane": (lambda a, b: (1 - 1e-9 * a, NONE), 1e9),
    "one point": (lambda a, b: (a**2 + b**2 - 1, 1 - a), 1.0),
    "no interior": (lambda a, b: (a - 1, 1 - a), 1.0),
    "huge limit": (lambda a, b: (-a, a - 1e12), 0.0),
}


def family(cases):
    branches = [lambda x, rows=rows: jnp.array(rows(*x), x.dtype) for rows, _ in cases.values()]
    return lambda x, index: lax.switch(index, branches, x)


pieces, inequalities = family(PIECES), family(INEQUALITIES)


def valley(x, index):
    return x[0] + x[1] ** 2


def check(sol, expected):
    assert np.all(np.isfinite(sol.x))
    if isinstance(expected, str):
        assert any(sol.result == getattr(jc.RESULTS, name) for name in expected.split())
    else:
        assert sol.success
        np.testing.assert_allclose(sol.objective, expected, rtol=1e-7, atol=1e-7)
        assert sol.lower_bound <= expected + 1e-12 * (1 + abs(expected))


@both_solvers
@both_starts
@pytest.mark.parametrize("name", PIECES)
def test_pieces(name, start, solver):
    index = jnp.asarray(list(PIECES).index(name))
    check(jc.minimax(pieces, np.array(start), index, solver=solver, throw=False), PIECES[name][1])


@both_solvers
@both_starts
@pytest.mark.parametrize("name", INEQUALITIES)
def test_inequalities(name, start, solver):
    index = jnp.asarray(list(INEQUALITIES).index(name))
    options = {"solver": solver, "inequality": inequalities, "throw": False}
    check(jc.minimax(valley, np.array(start), index, **options), INEQUALITIES[name][1])


def cost(x, data):
    return data["cost"] @ x


def balance(x, data):
    return data["rows"] @ x - data["sums"]


@pytest.mark.parametrize(
    ("costs", "rows", "sums", "upper", "expected"),
    [
        ([1, 2], [[1, 1], [2, 2]], [1, 2], np.inf, 1.0),
        ([1, 2], [[1, 1], [0, 0]], [1, 0], 0.75, 1.25),
        ([-1, 0], [[1, -1], [0, 0]], [0, 0], 1e20, -1e20),
        ([1, 2], [[1, 1], [2, 2]], [1, 3], np.inf, "infeasible"),
        ([1, 2], [[1, 1], [0, 0]], [-1, 0], np.inf, "infeasible"),
        ([1, 2], [[1, 1], [0, 0]], [1, 0], 0.25, "infeasible"),
        ([1, 2], [[1, 1], [0, 0]], [1, 0], -1.0, "infeasible"),
        ([-1, 0], [[1, -1], [0, 0]], [0, 0], np.inf, "unbounded"),
        ([np.nan, 0], [[1, 1], [0, 0]], [1, 0], np.inf, "nonfinite"),
    ],
)
def test_linear_programmes(costs, rows, sums, upper, expected):
    data = {"cost": costs, "rows": rows, "sums": sums}
    data = {name: np.array(value, float) for name, value in data.items()}
    options = {"lower": 0.0, "upper": upper, "equality": balance, "throw": False}
    check(jc.minimax(cost, np.zeros(2), data, **options), expected)


def test_a_failure_raises_with_advice():
    for name, advice in [("falling planes", "Add bounds"), ("kink", "`minimise`")]:
        with pytest.raises(RuntimeError, match=advice):
            jc.minimax(pieces, np.zeros(2), jnp.asarray(list(PIECES).index(name)))


def test_a_tolerance_out_of_reach_points_to_float64():
    points = np.random.default_rng(0).normal(size=(9, 2)).astype(np.float32)
    with pytest.raises(RuntimeError, match="x64"):
        jc.minimax(
            lambda x, points: jnp.sum((points - x[None]) ** 2, 1),
            points[0],
            points,
            solver=jc.PrimalDualCuts(rtol=1e-10),
            compute_dtype=jnp.float32,
        )


@default_first
def test_a_long_shallow_valley_is_followed_to_its_end(solver):
    """Its floor falls by a few hundred float32 epsilons a unit, until a wall 5,000 away."""

    def walls(x, data):
        angle, fall, level = data
        cos, sin = jnp.cos(angle), jnp.sin(angle)
        across, along = cos * x[0] + sin * x[1], cos * x[1] - sin * x[0]
        sides = jnp.stack([across, -2 * across]) - fall * along
        return level + jnp.append(sides, fall * (along - 1e4))

    falls = 2e-5 * 2 ** np.arange(5)
    grid = np.float32(list(itertools.product(np.linspace(0.1, 1.4, 12), falls, [2, 20, 1e3, 1e4])))
    start = np.ones(2, np.float32)
    sol = jax.vmap(lambda data: jc.minimax(walls, start, data, solver=solver, throw=False))(grid)
    least = grid[:, 2] - 5e3 * grid[:, 1]
    # The tolerance, and the rounding of the pieces so far out.
    near = sol.objective - least <= 1e-4 * grid[:, 2] + 2e-3
    assert np.all(near | ~sol.success) and np.mean(sol.success) > 0.95


def test_x_stays_near_where_the_minimisers_stretch_to_infinity():
    """Eight half-spaces in ten variables always meet, so the least violation is zero."""

    def violations(x, data):
        return jnp.append(data[:, 1:] @ x + 3 * data[:, 0], 0)

    data = np.random.default_rng(0).normal(size=(500, 8, 11)).astype(np.float32)
    sol = jax.vmap(lambda data: jc.minimax(violations, np.zeros(10, np.float32), data))(data)
    assert np.max(sol.objective) <= 1e-4 and np.quantile(np.max(np.abs(sol.x), 1), 0.9) < 1e3

"""`decompose`, against published linear programs, planted optima and closed forms."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcuts as jc
from problems.allocations import assign, consume, consumers, consumers_answer, planted, produce
from problems.published import load

from .marks import slow
from .refusals import refused


def assignment(name):
    """The jobs, padded with free ones so that two problems share each shape."""
    data = load(f"gap/{name}")
    spare = ((0, 20 * len(data["cost"]) - data["cost"].shape[1]), (0, 0))
    jobs = tuple(np.pad(data[key].T.astype(float), spare) for key in ("cost", "weight"))
    return jobs, data["capacity"].astype(float), data


@pytest.mark.parametrize(
    ("name", "solver"),
    [
        ("c05100", "ProximalACCPM"),
        ("d05100", "ProximalACCPM"),
        slow("d10200", "ProximalACCPM"),
        slow("e10100", "ProximalACCPM"),
        slow("c05100", "CentreOfGravity"),
        slow("d05100", "CentreOfGravity"),
        slow("c05100", "HomogeneousACCPM"),
        slow("d05100", "HomogeneousACCPM"),
    ],
)
def test_assignment_problems_give_the_lp_value_and_prices(name, solver):
    (cost, weight), capacity, data = assignment(name)
    sol = jc.decompose(assign, (cost, weight), capacity, solver=getattr(jc, solver)())
    x = np.asarray(sol.x)
    np.testing.assert_allclose(
        [sol.objective, sol.lower_bound], data["lp_value"], atol=1e-6, rtol=0
    )
    # e10100 has a segment of optimal prices, and HiGHS reports its lower end.
    np.testing.assert_allclose(sol.multipliers.coupling, data["lp_capacity_multipliers"], atol=1e-6)
    np.testing.assert_allclose(np.sum(x * cost), data["lp_value"], atol=1e-6, rtol=0)
    np.testing.assert_allclose(x.sum(1), 1, atol=1e-12)
    assert x.min() >= 0 and np.all(np.sum(x * weight, axis=0) <= capacity + 1e-9)
    assert sol.stats.steps == sol.stats.oracle_calls


def solve(case, **options):
    return jc.decompose(produce, case.data, case.limit, equal=case.equal, throw=False, **options)


SOLVABLE = [
    "linear",
    "quadratic",
    "mixed",
    "logarithmic",
    "linear equal",
    "quadratic equal repeated",
    "quadratic slack",
    "quadratic slack unlimited",
    "linear rays",
    "mixed rays equal",
    "linear equal costless",
    "quadratic dear",
    "mixed cheap",
    "mixed units",
]


@pytest.mark.parametrize("dtype", [slow(np.float64), np.float32])
@pytest.mark.parametrize("traits", SOLVABLE)
def test_planted_optima(traits, dtype):
    rtol = 1e-6 if dtype == np.float64 else 1e-4
    for seed in range(5):
        case = planted(seed, traits, dtype)
        sol = solve(case)
        allowed = rtol * (abs(case.optimum) + min(1, 30 * case.unit))
        assert sol.success and sol.x.dtype == sol.multipliers.coupling.dtype == dtype
        assert abs(float(sol.objective) - case.optimum) <= allowed
        assert 0 <= sol.gap and float(sol.lower_bound) <= case.optimum + allowed / 10
        excess = np.asarray(sol.x) @ case.data[3] - case.limit
        excess = np.where(case.equal, np.abs(excess), excess)
        assert np.all(excess <= rtol * (1 + np.abs(np.nan_to_num(case.limit, posinf=0))))
        prices = np.asarray(sol.multipliers.coupling)
        assert np.all(prices[~case.equal] >= 0) and np.all(prices[np.isinf(case.limit)] == 0)
        if traits in ("linear", "logarithmic", "linear equal", "linear rays"):
            np.testing.assert_allclose(prices, case.prices, atol=300 * rtol**1.25)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(
    ("traits", "result"),
    [
        ("linear short", "infeasible"),
        ("quadratic short", "infeasible"),
        ("mixed rays short", "infeasible"),
        ("quadratic contradictory", "infeasible"),
        ("linear rays windfall", "unbounded"),
        ("linear rays arbitrage", "unbounded"),
        ("quadratic broken", "nonfinite"),
        ("quadratic equal perverse", "nonconvex"),
    ],
)
def test_failures_are_named(traits, result, dtype):
    for seed in range(3):
        sol = solve(planted(seed, traits, dtype))
        assert sol.result == getattr(jc.RESULTS, result)
        assert np.all(np.isfinite(sol.x)) and np.all(np.isfinite(sol.multipliers.coupling))


def saturating(price, data):
    """The least of worth · exp(−x) + (price − subsidy) · x. At the subsidy it is not attained."""
    worth, subsidy, sign = data
    net = sign * price - subsidy
    amount = jnp.where(net > 0, jnp.log(worth / jnp.where(net > 0, net, 1)), 1)
    cost = jnp.where(net > 0, worth * jnp.exp(-amount), 0) - subsidy * amount
    return amount, cost, sign * amount, net <= 0


@pytest.mark.parametrize(
    "solver",
    [
        "ProximalACCPM",
        slow("HomogeneousACCPM"),
        slow("CentreOfGravity"),
    ],
)
def test_blocks_whose_least_cost_is_not_attained(solver):
    worth = np.array([1.0, 4.0])

    def solve(subsidy, signs, limit):
        data = worth, np.full(2, subsidy), np.array(signs, float)
        options = {"equal": True, "prices": subsidy, "solver": getattr(jc, solver)()}
        return jc.decompose(saturating, data, limit, throw=False, **options)

    # The last limit puts the best price within rounding of the subsidy.
    for subsidy, limit in ((0.0, 3.0), (2.0, 3.0), (0.0, 30.0), (2.0, 200.0)):
        sol, net = solve(subsidy, [1, 1], limit), 2 * np.exp(-limit / 2)
        assert sol.success and sol.x.sum() == pytest.approx(limit)
        assert sol.objective == pytest.approx(2 * net - subsidy * limit, rel=1e-6)
        assert sol.multipliers.coupling == pytest.approx(subsidy + net, rel=1e-4)
    # At every price one block or the other has no minimum, yet the cost is bounded below.
    assert solve(0.0, [1, -1], 1.0).result in (jc.RESULTS.stalled, jc.RESULTS.max_steps)


def test_warm_starts_and_resuming():
    for traits in ("linear", "mixed rays", "logarithmic"):
        case = planted(0, traits)
        cold = solve(case)
        again = solve(case, warm_start=cold)
        assert again.success and again.stats.steps <= 2

        changed = case._replace(limit=1.01 * case.limit)
        warm, fresh = solve(changed, warm_start=cold), solve(changed)
        assert warm.success and warm.stats.steps < fresh.stats.steps
        np.testing.assert_allclose(warm.objective, fresh.objective, rtol=2e-6)

        stopped = solve(case, max_steps=8)
        resumed = solve(case, warm_start=stopped)
        assert stopped.result == jc.RESULTS.max_steps and stopped.lower_bound <= case.optimum
        assert resumed.success and resumed.stats.steps < cold.stats.steps


def test_derivatives_of_smooth_blocks_match_the_closed_form():
    """In a batch whose second instance fails, and must not spoil the gradient of shared data."""
    data, limit = consumers(20)
    limits = np.stack([limit, np.full(3, np.nan)])

    def summary(x, cost, prices):
        return jnp.stack([cost, jnp.sin(x).sum(), prices[0] - 2 * prices[2]])

    def solved(data, limit):
        sol = jc.decompose(consume, data, limit, throw=False)
        return summary(sol.x, sol.objective, sol.multipliers.coupling)

    def both(data, limits):
        return jax.vmap(solved, (None, 0))(data, limits)[0]

    found = jax.jit(jax.jacrev(both, (0, 1)))(data, limits)
    exact = jax.jit(jax.jacrev(lambda d, b: summary(*consumers_answer(d, b[0])), (0, 1)))
    for ours, theirs in zip(*map(jax.tree.leaves, (found, exact(data, limits))), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-4)
        np.testing.assert_allclose(ours[0], theirs[0], atol=1e-7)


def test_derivatives_of_linear_blocks_with_rays_match_the_vertex():
    case = planted(1, "linear rays")
    kind, cost, curvature, draw, most = case.data
    basic, rest = np.arange(4), np.arange(4, len(cost))

    def solved(cost, draw, limit):
        sol = jc.decompose(produce, (kind, cost, curvature, draw, most), limit)
        return sol.objective, sol.x[basic], sol.multipliers.coupling

    def vertex(cost, draw, limit):
        x = jnp.linalg.solve(draw[basic].T, limit - case.x[rest] @ draw[rest])
        total = cost[basic] @ x + cost[rest] @ case.x[rest]
        return total, x, -jnp.linalg.solve(draw[basic], cost[basic])

    point = (cost, draw, case.limit)
    motion = jax.tree.map(lambda leaf: np.cos(7 * leaf), point)
    found, exact = (jax.jit(functools.partial(jax.jvp, f))(point, motion) for f in (solved, vertex))
    for ours, theirs in zip(*map(jax.tree.leaves, (found, exact)), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-8)


def test_a_block_may_call_minimax():
    """Each site is pulled by two targets, and the sites' coordinates must sum to the limit."""
    targets = np.random.default_rng(0).normal(size=(6, 2, 2))

    def site(prices, targets):
        def pieces(x, args):
            return jnp.sum((x[None] - targets) ** 2, axis=1) + prices @ x

        x = jc.minimax(pieces, jnp.zeros(2)).x
        return x, jnp.max(pieces(x, None)) - prices @ x, x

    cvxpy = pytest.importorskip("cvxpy")
    x = cvxpy.Variable((6, 2))
    distances = [cvxpy.sum(cvxpy.square(x - targets[:, k]), axis=1) for k in range(2)]
    coupling = cvxpy.sum(x, axis=0) == np.array([5.0, -4.0])
    total = cvxpy.Minimize(cvxpy.sum(cvxpy.maximum(*distances)))
    expected = cvxpy.Problem(total, [coupling]).solve(solver="CLARABEL")
    sol = jc.decompose(site, targets, [5.0, -4.0], equal=True)
    np.testing.assert_allclose(sol.objective, expected, rtol=1e-6)
    np.testing.assert_allclose(sol.multipliers.coupling, coupling.dual_value, atol=1e-3)


def test_host_blocks_with_trees_and_history():
    """Water-filling: spend each budget in proportion to the weights."""

    def on_host(price, weight):
        return np.asarray(weight) / np.asarray(price)

    def spend(prices, weight):
        shape = jax.ShapeDtypeStruct((), prices["time"].dtype)
        amounts = {
            name: jax.pure_callback(on_host, shape, price, weight, vmap_method="sequential")
            for name, price in prices.items()
        }
        return amounts, -weight * jnp.log(amounts["time"] * amounts["money"]), amounts

    def cost(limit, differentiate):
        sol = jc.decompose(spend, [1.0, 3.0], limit, history=True, differentiate=differentiate)
        return sol.objective, sol

    limit = {"time": 2.0, "money": 8.0}
    slope, sol = jax.grad(cost, has_aux=True)(limit, "objective")
    np.testing.assert_allclose([slope["time"], slope["money"]], [-2, -0.5], rtol=1e-6)
    np.testing.assert_allclose(sol.x["money"], [2, 6], rtol=1e-6)
    last = int(sol.stats.steps) - 1
    assert sol.history.x["time"][last] == sol.multipliers.coupling["time"]
    assert np.isnan(sol.history.lower_bound[last + 1])
    with refused('differentiate="objective"'):
        jax.grad(cost, has_aux=True)(limit, "all")


DATA, LIMIT = consumers(5)


@pytest.mark.parametrize(
    ("error", "message", "change"),
    [
        (ValueError, "one leading entry", {"args": (*DATA[:2], DATA[2][:4])}),
        (ValueError, "close over shared", {"args": (*DATA, 1.0)}),
        (ValueError, "one leading entry", {"args": None}),
        (ValueError, "shaped like `limit`", {"block": lambda p, a: (0.0, 0.0, p[:2])}),
        (ValueError, "cost must be a single", {"block": lambda p, a: (0.0, p, p)}),
        (TypeError, r"\(decision, cost, usage\)", {"block": lambda p, a: (0.0, p)}),
        (TypeError, "pure_callback", {"block": lambda p, a: (np.argmin(np.asarray(p)), 0.0, p)}),
        (ValueError, "`equal` does not broadcast", {"equal": [True, False]}),
        (ValueError, "`prices` does not broadcast", {"prices": np.ones(4)}),
        (TypeError, "`limit` must be numbers", {"limit": None}),
        (TypeError, "`warm_start` must be", {"warm_start": LIMIT}),
        (ValueError, "at most 500", {"block": lambda p, a: (0.0, 0.0, p), "limit": np.ones(501)}),
    ],
)
def test_mistakes_are_named(error, message, change):
    with pytest.raises(error, match=message):
        jc.decompose(**{"block": consume, "args": DATA, "limit": LIMIT, **change})

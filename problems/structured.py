"""Large problems with sparse or low-rank structure, written as a user would.

Each gives the solve as a function of its data, those data, and the same problem in CVXPY.
"""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import xlogy
from scipy import sparse
from scipy.sparse import csgraph
from scipy.spatial import Delaunay

import jaxcuts as jc

from .layers import INPUTS, STATES
from .qp import programme


def planar_edges(rng, nodes):
    """The two ends of each edge in the Delaunay graph of random points, and its length."""
    points = rng.random((nodes, 2))
    corners = Delaunay(points).simplices
    ends = np.sort(np.stack([corners, np.roll(corners, 1, axis=1)], axis=2).reshape(-1, 2), axis=1)
    tails, heads = np.unique(ends, axis=0).T
    return tails, heads, np.linalg.norm(points[tails] - points[heads], axis=1)


def incidence(tails, heads, nodes):
    unit = sparse.eye_array(nodes, format="csr")
    return unit[tails] - unit[heads]


def outflow(flows, tails, heads, nodes):
    return jax.ops.segment_sum(flows, tails, nodes) - jax.ops.segment_sum(flows, heads, nodes)


def shortest_path(rng, nodes):
    first, second, lengths = planar_edges(rng, nodes)
    tails, heads, supply = np.r_[first, second], np.r_[second, first], np.zeros(nodes)
    costs, supply[:2] = np.tile(lengths, 2) * rng.uniform(1, 2, len(tails)), (1, -1)

    def solve(costs, **options):
        balance = lambda flows, _: outflow(flows, tails, heads, nodes) - supply  # noqa: E731
        start = jnp.zeros_like(costs)
        return jc.minimise(jnp.dot, start, costs, lower=0, equality=balance, **options)

    x = cp.Variable(len(costs), nonneg=True)
    rows = [incidence(tails, heads, nodes).T @ x == supply]
    return solve, costs, cp.Problem(cp.Minimize(costs @ x), rows)


def power_flow(rng, buses):
    """A spanning tree and further lines, for a mean degree of 3. A fifth of the buses generate."""
    tails, heads, lengths = planar_edges(rng, buses)
    tree = csgraph.minimum_spanning_tree(sparse.csr_array((lengths, (tails, heads)), (buses,) * 2))
    lines = np.argsort(rng.random(len(tails)) - (tree[tails, heads] > 0))[: 3 * buses // 2]
    tails, heads, count = tails[lines], heads[lines], buses // 5
    plants, prices = rng.permutation(buses)[:count], rng.uniform(1, 3, count)
    susceptance, demand = rng.uniform(5, 20, len(lines)), rng.uniform(0.5, 1.5, buses)
    # The limits leave room for equal outputs, so the problem is feasible.
    across = sparse.diags_array(susceptance) @ (signs := incidence(tails, heads, buses))
    even = np.bincount(plants, minlength=buses) * demand.sum() / count - demand
    angles = sparse.linalg.spsolve((signs.T @ across).tocsc()[1:, 1:], even[1:])
    limits = 1.2 * np.abs(across[:, 1:] @ angles) + 1

    def flows(x):
        return susceptance * (x[1][tails] - x[1][heads])

    def balance(x, demand):
        made = jnp.zeros_like(demand).at[plants].add(x[0])
        return made - demand - outflow(flows(x), tails, heads, buses), x[1][0]

    def solve(demand, **options):
        return jc.minimise(
            lambda x, _: prices @ x[0] + 0.1 * x[0] @ x[0],
            (jnp.zeros(count), jnp.zeros(buses)),
            demand,
            lower=(0, None),
            upper=(12, None),
            inequality=lambda x, _: jnp.abs(flows(x)) - limits,
            equality=balance,
            **options,
        )

    output, angle = cp.Variable(count, nonneg=True), cp.Variable(buses)
    flow, made = across @ angle, sparse.eye_array(buses, format="csc")[:, plants] @ output
    rows = [made - demand == signs.T @ flow, angle[0] == 0, output <= 12]
    cost = cp.Minimize(prices @ output + 0.1 * cp.sum_squares(output))
    return solve, demand, cp.Problem(cost, [*rows, flow <= limits, flow >= -limits])


def graph_variation(rng, nodes):
    (tails, heads, _), signal = planar_edges(rng, nodes), 5 * rng.normal(size=nodes)

    def variation(x, y):
        return jnp.sum((x - y) ** 2) / 2 + jnp.abs(x[tails] - x[heads]).sum()

    def solve(signal, **options):
        return jc.minimise(variation, jnp.zeros_like(signal), signal, **options)

    x = cp.Variable(nodes)
    cost = cp.sum_squares(x - signal) / 2 + cp.norm1(incidence(tails, heads, nodes) @ x)
    return solve, signal, cp.Problem(cp.Minimize(cost))


def transport(rng, side, temperature=0):
    costs, (supply, demand) = rng.random((side, side)), rng.dirichlet([5] * side, 2)

    def total(plan, costs):
        linear = jnp.sum(costs * plan)
        return linear + temperature * xlogy(plan, plan).sum() if temperature else linear

    def marginals(plan, _):
        return plan.sum(1) - supply, plan.sum(0) - demand

    def solve(costs, **options):
        start = jnp.outer(supply, demand)
        return jc.minimise(total, start, costs, lower=0, equality=marginals, **options)

    x = cp.Variable(costs.shape, nonneg=True)
    cost = cp.sum(cp.multiply(costs, x)) - (temperature and temperature * cp.sum(cp.entr(x)))
    rows = [cp.sum(x, 1) == supply, cp.sum(x, 0) == demand]
    return solve, costs, cp.Problem(cp.Minimize(cost), rows)


def entropic_transport(rng, side):
    return transport(rng, side, temperature=0.05)


def factor_model(rng, assets):
    loadings = rng.normal(size=(assets, assets // 60)) / 5
    own, returns = rng.uniform(0.5, 1.5, assets), rng.normal(size=assets) / 10

    def risk(x, data):
        return jnp.sum((x @ data[0]) ** 2) + own @ x**2 - data[1] @ x

    def solve(data, **options):
        budget = lambda x, _: x.sum() - 1  # noqa: E731
        return jc.minimise(risk, jnp.zeros(assets), data, lower=0, equality=budget, **options)

    x = cp.Variable(assets, nonneg=True)
    cost = cp.sum_squares(x @ loadings) + own @ cp.square(x) - returns @ x
    return solve, (loadings, returns), cp.Problem(cp.Minimize(cost), [cp.sum(x) == 1])


def wide_lasso(rng, shape):
    matrix = rng.normal(size=shape)
    target = matrix[:, :10].sum(1) + rng.normal(size=len(matrix))

    def lasso(x, data):
        return jnp.sum((data[0] @ x - data[1]) ** 2) / 2 + 20 * jnp.abs(x).sum()

    def solve(data, **options):
        return jc.minimise(lasso, jnp.zeros(shape[1]), data, **options)

    x = cp.Variable(shape[1])
    cost = cp.sum_squares(matrix @ x - target) / 2 + 20 * cp.norm1(x)
    return solve, (matrix, target), cp.Problem(cp.Minimize(cost))


def total_variation(x, y):
    jumps = sum(jnp.abs(jnp.diff(x, axis=axis)).sum() for axis in range(x.ndim))
    return 0.5 * jnp.sum((x - y) ** 2) + jumps


def smoothed(y, **options):
    return jc.minimise(total_variation, jnp.zeros_like(y), y, **options)


def denoise(rng, points):
    y = np.repeat(rng.normal(size=points // 20), 20) + 0.3 * rng.normal(size=points)
    x = cp.Variable(points)
    return smoothed, y, cp.Problem(cp.Minimize(cp.sum_squares(x - y) / 2 + cp.tv(x)))


def image(rng, side):
    y = np.kron(3 * rng.normal(size=(side // 8,) * 2), np.ones((8, 8)))
    y += rng.normal(size=y.shape)
    x = cp.Variable(y.shape)
    jumps = sum(cp.sum(cp.abs(cp.diff(x, axis=axis))) for axis in (0, 1))
    return smoothed, y, cp.Problem(cp.Minimize(cp.sum_squares(x - y) / 2 + jumps))


def control(rng, horizon):
    def cost(plan, _):
        return jnp.sum(plan[0] ** 2) + 0.1 * jnp.sum(plan[1] ** 2)

    def dynamics(plan, plant):
        (states, inputs), (free, forced, first) = plan, plant
        return states - jnp.concatenate([first[None], states[:-1]]) @ free.T - inputs @ forced.T

    def solve(plant, **options):
        start = jnp.zeros((horizon, STATES)), jnp.zeros((horizon, INPUTS))
        limits = {"lower": (-6.0, -0.5), "upper": (6.0, 0.5)}
        return jc.minimise(cost, start, plant, equality=dynamics, **limits, **options)

    free = 0.98 * np.linalg.qr(rng.normal(size=(STATES, STATES)))[0]
    forced, first = rng.normal(size=(STATES, INPUTS)) / 2, rng.normal(size=STATES)
    states, inputs = cp.Variable((horizon, STATES)), cp.Variable((horizon, INPUTS))
    moves = states == cp.vstack([first[None], states[:-1]]) @ free.T + inputs @ forced.T
    objective = cp.Minimize(cp.sum_squares(states) + 0.1 * cp.sum_squares(inputs))
    limits = [states <= 6, states >= -6, inputs <= 0.5, inputs >= -0.5]
    return solve, (free, forced, first), cp.Problem(objective, [moves, *limits])


def public(_, name):
    """A file of `qp.programme`, as a function of its linear cost."""
    (square, cost, *rows), bounds, _ = programme(f"sparse/{name}")

    def solve(cost, **options):
        return jc.qp(square, cost, *rows, **bounds, **options)

    x, (low, high) = cp.Variable(len(cost)), (bounds["lower"], bounds["upper"])
    limits = [x[low > -np.inf] >= low[low > -np.inf], x[high < np.inf] <= high[high < np.inf]]
    objective = cp.Minimize(cp.quad_form(x, cp.psd_wrap(square)) / 2 + cost @ x)
    sides = [rows[0] @ x <= rows[1], rows[2] @ x == rows[3]]
    return solve, cost, cp.Problem(objective, [each for each in sides + limits if each.size])

"""Problems for `decompose`, for the tests and the benchmark."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np


def assign(prices, job):
    """A job of a generalised assignment problem goes to the agent that is cheapest at `prices`."""
    cost, weight = job
    choice = jax.nn.one_hot(jnp.argmin(cost + prices * weight), cost.size, dtype=cost.dtype)
    return choice, cost @ choice, weight * choice


def consume(prices, consumer):
    """An amount x with cost ½·stiffness·(x − wish)², which uses `draw * x` of the resources."""
    stiffness, wish, draw = consumer
    x = wish - prices @ draw / stiffness
    return x, stiffness * (x - wish) ** 2 / 2, draw * x


def consumers(count, rows=3, seed=0):
    """Data for `consume`, and limits that bind at prices of about 1."""
    rng = np.random.default_rng(seed)
    stiffness, wish = rng.uniform(0.5, 2, count), rng.uniform(2, 4, count)
    draw = rng.uniform(size=(count, rows))
    return (stiffness, wish, draw), (wish - draw @ rng.uniform(0.5, 1.5, rows) / stiffness) @ draw


def consumers_answer(data, limit):
    """The amounts, cost and prices in closed form, if every limit binds."""
    stiffness, wish, draw = data
    prices = jnp.linalg.solve(draw.T @ (draw / stiffness[:, None]), wish @ draw - limit)
    x = wish - draw @ prices / stiffness
    return x, jnp.sum(stiffness * (x - wish) ** 2) / 2, prices


LINEAR, QUADRATIC, LOGARITHMIC, PERVERSE = range(4)


def produce(prices, plant):
    """An amount x in [0, most] at a cost of c·x, plus ½·q·x² or −q·ln x according to its kind."""
    kind, cost, curvature, draw, most = plant
    margin, logarithmic = cost + prices @ draw, kind == LOGARITHMIC
    ray = (kind == LINEAR) & (margin < 0) & jnp.isinf(most)
    amounts = [
        jnp.where(margin < 0, jnp.where(ray, 1, most), 0),
        jnp.clip(-margin / curvature, 0, most),
        curvature / jnp.where(logarithmic, margin, 1),
        jnp.clip(margin / curvature, 0, most),  # The wrong sign: this one does not minimise.
    ]
    x = jnp.stack(amounts)[kind]
    bend = jnp.where(logarithmic, -jnp.log(jnp.where(logarithmic, x, 1)), x**2 / 2)
    return x, cost * x + jnp.where(kind == LINEAR, 0, curvature * bend), draw * x, ray


class Planted(NamedTuple):
    """Data for `produce`, and its answer. `unit` is the scale of the costs."""

    data: tuple
    limit: np.ndarray
    equal: np.ndarray
    x: np.ndarray
    prices: np.ndarray
    optimum: float
    unit: float


def planted(seed, traits, dtype=np.float64, count=30, rows=4):
    """Costs and limits made to fit chosen prices, and then changed as the words in `traits` say."""
    rng, has = np.random.default_rng(seed), set(traits.split()).__contains__
    draw, prices = rng.uniform(size=(count, rows)), rng.uniform(0.1, 1.1, rows)
    equal, slack = (np.arange(rows) < 2) & has("equal"), (np.arange(rows) == 3) & has("slack")
    prices = np.where(slack | has("costless"), 0, prices)
    prices[0] *= -1 if has("equal") else 1
    if has("repeated"):
        draw[:, 1] = 2 * draw[:, 0]
    kind = rng.integers(2, size=count) if has("mixed") else np.full(count, has("quadratic") * 1)
    curvature, margin = rng.uniform(0.5, 1.5, count), rng.normal(size=count) * (not has("costless"))
    # The first plants work at part of their capacity, which fixes the prices.
    x = np.where(kind == LINEAR, margin < 0, np.clip(-margin / curvature, 0, 1))
    x[:rows] = rng.uniform(0.1, 0.9, rows)
    margin[:rows] = -(kind * curvature * x)[:rows]
    most = np.where(has("rays") & ((margin > 0) | (np.arange(count) < 2)), np.inf, 1)
    cost = margin - draw @ prices
    optimum = cost @ x + (kind * curvature) @ x**2 / 2
    if has("logarithmic"):
        kind, cost, x = kind + LOGARITHMIC, 0 * cost, curvature / (draw @ prices)
        optimum = -curvature @ np.log(x)
    limit = x @ draw + slack

    if has("unlimited"):
        limit[3] = np.inf
    if has("short"):
        limit[0] = -(10 ** rng.uniform(-3, 0))
    if has("contradictory"):
        draw[:, 1], limit[1] = -draw[:, 0], -limit[0] - 0.05
    if has("windfall"):
        draw[0], cost[0] = 0, -1
    if has("arbitrage"):
        draw[1], cost[1] = -draw[0], -cost[0] - 0.1
    if has("broken"):
        cost[5] = np.nan
    if has("perverse"):
        kind[:] = PERVERSE
    unit = 1e9 if has("dear") else 1e-9 if has("cheap") else 1.0
    units = 10 ** rng.uniform(-3, 3, rows) if has("units") else 1.0
    numbers = [a.astype(dtype) for a in (unit * cost, unit * curvature, units * draw, most)]
    data, limit = (kind.astype(np.int32), *numbers), (units * limit).astype(dtype)
    return Planted(data, limit, equal, x, prices * unit / units, unit * optimum, unit)

"""Problems for `decompose`, for the tests and the benchmark."""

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

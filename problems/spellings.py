"""Two more ways to write each workload."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.numpy.linalg import norm

from .layers import HORIZON, INPUTS, STATES


def _margins(x, data):
    return data[1] * (data[0] @ x[:-1] + x[-1])


def _excess(x, data):
    return -data[0] @ x[:-1] - x[-1]


def _stage_costs(x, _):
    states, inputs = jnp.split(x, [HORIZON * STATES])
    cost = jax.vmap(lambda state, push: state @ state + 0.1 * push @ push)
    return cost(states.reshape(HORIZON, STATES), inputs.reshape(HORIZON, INPUTS)).sum()


_COSTS = np.repeat([1, 0.1], [HORIZON * STATES, HORIZON * INPUTS])
SPELLINGS = {
    "lasso": (
        lambda x, d: norm(d[0] @ x - d[1]) ** 2 / 2 + 5 * norm(x, 1),
        lambda x, d: (
            jnp.sum((d[1] - jnp.dot(d[0], x)) ** 2.0) / 2 + jnp.maximum(5 * x, -5 * x).sum()
        ),
    ),
    "svm": (
        lambda x, d: jnp.maximum(0, 1 - _margins(x, d)).mean() + 0.05 * norm(x[:-1]) ** 2,
        lambda x, d: jnp.clip(1 - _margins(x, d), min=0).sum() / 100 + jnp.sum(x[:-1] ** 2) / 20,
    ),
    "cvar": (
        lambda x, d: x[-1] + 10 * jnp.maximum(_excess(x, d), 0).mean(),
        lambda x, d: x[-1] + jnp.where(_excess(x, d) > 0, _excess(x, d), 0).sum() / 20,
    ),
    "portfolio": (
        lambda x, d: jnp.sqrt(jnp.sum((d[0] @ x) ** 2)) - x @ d[1] + 0.02 * norm(x - d[2], 1),
        lambda x, d: jnp.sum((d[0] @ x) ** 2.0) ** 0.5 + jnp.sum(abs(d[2] - x) / 50 - d[1] * x),
    ),
    "qp": (
        lambda x, d: jnp.einsum("i,ij,j", x, d[0], x) / 2 + jnp.dot(d[1], x),
        lambda x, d: jnp.sum(x * (d[0] @ x / 2 + d[1])),
    ),
    "denoise": (
        lambda x, d: norm(x - d[0]) ** 2 / 2 + norm(x[1:] - x[:-1], 1),
        lambda x, d: (x - d[0]) @ (x - d[0]) / 2 + jnp.abs((jnp.roll(x, 1) - x)[1:]).sum(),
    ),
    "control": (lambda x, _: jnp.sum(_COSTS * x * x), _stage_costs),
    "chebyshev": (
        lambda x, d: jnp.stack([d[0] @ x - d[1], d[1] - d[0] @ x]),
        lambda x, d: jnp.abs(d[0] @ x - d[1]),
    ),
    "ball": (
        lambda x, points: jnp.sum((points - x[None]) ** 2.0, axis=1),
        lambda x, points: norm(points - x[None], axis=1) ** 2,
    ),
    "worst_group": (
        lambda x, rows: jnp.logaddexp(0, -rows @ x).mean(axis=1) + 0.005 * x @ x,
        lambda x, rows: jax.vmap(lambda r: -jax.nn.log_sigmoid(r @ x).mean())(rows) + x @ x / 200,
    ),
    "quadratics": (
        lambda x, d: jnp.einsum("i,kij,j->k", x, d[0], x) / 2 + d[1] @ x,
        lambda x, d: jax.vmap(lambda square, slope: x @ square @ x / 2 + slope @ x)(*d),
    ),
}

"""Four families of random minimax problems. All start at zero."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np


class Workload(NamedTuple):
    """`sample(rng, count)` gives float64 NumPy data for `pieces`, one leading entry an instance."""

    size: int
    pieces: Callable
    sample: Callable


def chebyshev(x, data):
    matrix, target = data
    residual = matrix @ x - target
    return jnp.concatenate([residual, -residual])


def ball(x, points):
    return jnp.sum((points - x[None, :]) ** 2, axis=1)


def worst_group(x, rows):
    return jnp.mean(jax.nn.softplus(-rows @ x), axis=1) + 0.005 * jnp.sum(x**2)


def quadratics(x, data):
    curvatures, slopes = data
    return 0.5 * (curvatures @ x) @ x + slopes @ x


def _chebyshev_data(rng, count):
    return rng.normal(size=(count, 100, 10)), rng.normal(size=(count, 100))


def _group_data(rng, count):
    return rng.normal(size=(count, 8, 50, 20)) + 0.4 * rng.normal(size=(count, 8, 1, 20)) + 0.2


def _quadratic_data(rng, count):
    factors = rng.normal(size=(count, 10, 20, 20))
    return factors @ np.swapaxes(factors, -1, -2) / 20, rng.normal(size=(count, 10, 20))


WORKLOADS = {
    "chebyshev": Workload(10, chebyshev, _chebyshev_data),
    "ball": Workload(10, ball, lambda rng, count: rng.normal(size=(count, 100, 10))),
    "worst_group": Workload(20, worst_group, _group_data),
    "quadratics": Workload(20, quadratics, _quadratic_data),
}

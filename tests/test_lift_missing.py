"""A `where` whose comparison meets a NaN in the data is lifted as the function that it is."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.numpy import where

import jaxcuts as jc

from .lifting import POSITIVE, A, B, check, grid

GAPS = np.where([1, 0, 0, 1, 0, 0], np.nan, B)
OTHER_GAPS = np.where([1, 1, 0, 0, 0, 0], np.nan, POSITIVE)


def hinge(r):
    return where(r > 0, r, 0)


def dead_zone(r):
    return where(r > 1, r - 1, where(r < -1, -r - 1, 0))


def huber(r, d):
    return where(abs(r) > d, d * (abs(r) - d / 2), r**2 / 2)


def huber_by_clip(r, d):
    clipped = where(abs(r) > d, d, abs(r))
    return clipped * (abs(r) - clipped / 2)


def safe_norm(squares):
    return where(squares > 0, jnp.sqrt(where(squares > 0, squares, 1)), 0)


def larger_neighbour(r):
    return where(r[1:] > r[:-1], r[1:], r[:-1])[::3]


#: A function of x and of a limit, and its kinks.
CASES = {
    "floor": (lambda x, b: where(x < b, b, x), "pair 6x2"),
    "ceiling": (lambda x, b: -where(x >= b, b, x), "pair 6x2"),
    "hinge": (lambda x, b: hinge(A @ x - b), "pair 6x2"),
    "labels": (lambda x, b: hinge(1 - b * (A @ x)), "pair 6x2"),
    "squared hinge": (lambda x, b: hinge(x - b) ** 2, ""),
    "one side": (lambda x, b: where(x < b, (b - x) ** 2, 0), ""),
    "reshaped": (lambda x, b: hinge(grid(x - b).sum(0)), "pair 3x2"),
    "neighbours": (lambda x, b: larger_neighbour((x - b)[::-1]), "pair 5x2"),
    "inner kink": (lambda x, b: hinge(abs(x - b) - 0.5), "pair 6x2, pair 6x2"),
    "dead zone": (lambda x, b: dead_zone(x - b), "pair 6x2, pair 6x2"),
    "two gaps": (lambda x, b: hinge(where(x < b, b, x) - OTHER_GAPS), "pair 6x2, pair 6x2"),
    "huber": (lambda x, b: huber(x, jnp.abs(b)), "pair 6x2"),
    "huber by a clip": (lambda x, b: huber_by_clip(x, abs(b)), "pair 6x2"),
    "safe norm": (lambda x, b: safe_norm((grid(x - b) ** 2).sum(0)), "norm 3x2"),
}


@pytest.mark.parametrize("traced", [False, True])
@pytest.mark.parametrize("name", CASES)
def test_the_sweep_has_the_values_of_the_function(name, traced):
    function, kinks = CASES[name]
    check(lambda x, w: function(x, w if traced else GAPS), kinks, weight=GAPS)


def test_a_limit_that_is_nan_is_no_limit():
    def cost(x, limit):
        return jnp.sum(where(x < limit, limit, x) + (x + 1) ** 2) + dead_zone(x - limit)[0]

    sol = jc.minimise(cost, jnp.zeros(2), np.array([np.nan, 0.0]))
    np.testing.assert_allclose(sol.x, [-1.5, -1], atol=1e-7)

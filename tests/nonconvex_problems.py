"""Nonconvex problems with published values, for the tests and the benchmarks.

They are from Lukšan and Vlček, "Test problems for nonsmooth unconstrained and linearly constrained
optimization", and from Hock and Schittkowski, "Test examples for nonlinear programming codes".
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxcuts as jc


class Nonconvex(NamedTuple):
    """The largest of `smooth(x)`, or of its absolute values."""

    smooth: Callable
    start: tuple
    value: float
    absolute: bool = False
    constraints: dict = {}

    def pieces(self, x, _=None):
        return jnp.abs(self.smooth(x)) if self.absolute else self.smooth(x)

    def solve(self, start, **options):
        return jc.minimax(self.pieces, start, convex=False, **self.constraints, **options)


def evd52(x):
    a, b, c = x
    sphere, cubic = a**2 + b**2, 2 * a**3 + 6 * b**2 + 2 * (5 * c - a + 1) ** 2
    planes = [a + b + c - 1, a + b - c + 1]
    return jnp.stack([sphere + c**2 - 1, sphere + (c - 2) ** 2, *planes, cubic, a**2 - 9 * c])


def spiral(x):
    r = jnp.linalg.norm(x)
    return (x - r * jnp.stack([jnp.cos(r), jnp.sin(r)])) ** 2 + 0.005 * r**2


def oet6(x):
    t = np.linspace(-0.5, 0.5, 21, dtype=x.dtype)
    return x[0] * jnp.exp(x[2] * t) + x[1] * jnp.exp(x[3] * t) - 1 / (1 + t)


def rational(x):
    t = np.linspace(-1, 1, 21, dtype=x.dtype)
    return (x[0] + x[1] * t) / (1 + x[2] * t + x[3] * t**2 + x[4] * t**3) - np.exp(t)


def hs71(x):
    return (x[0] * x[3] * x[:3].sum() + x[2])[None]


_HS71 = {
    "inequality": lambda x, _: 25 - x[0] * x[1] * x[2] * x[3],
    "equality": lambda x, _: x @ x - 40,
    "lower": 1.0,
    "upper": 5.0,
}
NONCONVEX = {
    "EVD52": Nonconvex(evd52, (1, 1, 1), 3.5997193),
    "SPIRAL": Nonconvex(spiral, (1.41831, -4.79462), 0),
    "OET6": Nonconvex(oet6, (1, 1, -3, -1), 2.0160753e-3, absolute=True),
    "EXP": Nonconvex(rational, (0.5, 0, 0, 0, 0), 1.2237125e-4, absolute=True),
    "HS71": Nonconvex(hs71, (1, 5, 5, 1), 17.0140173, constraints=_HS71),
}

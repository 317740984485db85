"""Nonconvex problems with published values.

They are from Lukšan and Vlček, "Test problems for nonsmooth unconstrained and linearly constrained
optimization", and from Hock and Schittkowski, "Test examples for nonlinear programming codes".
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import null_space
from scipy.optimize import nnls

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


class Epigraph:
    """A problem as smooth rows of (x, level): the pieces below the level, and the constraints."""

    def __init__(self, problem):
        given, none = problem.constraints, lambda x, _: x[:0]

        def inequalities(z):
            x, values = z[:-1], problem.smooth(z[:-1])
            rows = [values - z[-1], *([-values - z[-1]] if problem.absolute else [])]
            rows += [jnp.atleast_1d(given.get("inequality", none)(x, None))]
            rows += [given["lower"] - x] if "lower" in given else []
            return jnp.concatenate(rows + ([x - given["upper"]] if "upper" in given else []))

        def equalities(z):
            return jnp.atleast_1d(given.get("equality", none)(z[:-1], None))

        def lagrangian(z, duals):
            return duals @ jnp.concatenate([inequalities(z), equalities(z)])

        self.problem, self.curvature = problem, jax.jit(jax.hessian(lagrangian))
        self.rows = [(jax.jit(f), jax.jit(jax.jacfwd(f))) for f in (inequalities, equalities)]

    def lifted(self, x):
        return np.append(x, np.max(self.problem.pieces(x)))

    def is_local_minimum(self, x, tolerance=1e-5):
        """The conditions of first and second order, with multipliers found by least squares."""
        z = self.lifted(np.asarray(x))
        (below, slopes), (equal, normals) = ([np.asarray(f(z)) for f in fs] for fs in self.rows)
        if not np.isfinite(below.sum() + slopes.sum()) or below.max() > tolerance:
            return False
        active, cost = below > -tolerance / 10 * (1 + abs(z[-1])), np.eye(len(z))[-1]
        rows = np.r_[slopes[active], normals]
        found, left = nnls(np.r_[rows, -normals].T, -cost, maxiter=10_000)
        duals, count = np.zeros(len(below)), active.sum()
        duals[active] = found[:count]
        duals = np.r_[duals, found[count : len(rows)] - found[len(rows) :]]
        basis = null_space(np.r_[slopes[duals[: len(below)] > tolerance], normals])
        hessian = np.asarray(self.curvature(z, duals))
        least = np.linalg.eigvalsh(basis.T @ hessian @ basis).min(initial=0)
        level = left < 10 * tolerance and np.abs(equal).max(initial=0) < tolerance
        return bool(level and least > -100 * tolerance * (1 + np.abs(hessian).max()))

"""Published test problems with their optima.

The nonsmooth problems are from Lukšan and Vlček, "Test problems for nonsmooth unconstrained and
linearly constrained optimization" (report V-798, 2000), and the chained ones from Haarala,
Miettinen and Mäkelä (2004). Every function keeps the dtype of its x.
"""

import pathlib
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pytest

DATA = pathlib.Path(__file__).resolve().parents[2] / "shared" / "data"


def load(name):
    """The arrays of a public data file such as "netlib/afiro". Without it the test is skipped."""
    path = DATA / f"{name}.npz"
    if not path.exists():
        pytest.skip(f"the public data file {name}.npz is not in ../shared/data")
    with np.load(path) as file:
        return dict(file)


class Published(NamedTuple):
    """A problem: the sum of its `terms`, or else the largest of its smooth `pieces`."""

    x0: np.ndarray
    optimum: float
    pieces: Callable | None = None
    terms: Callable | None = None

    def fn(self, x, args=None):
        """The problem as one plain function."""
        return jnp.sum(self.terms(x, args)) if self.terms else jnp.max(self.pieces(x, args))


def _like(x, *arrays):
    return [jnp.asarray(array, x.dtype) for array in arrays]


def _small(x0, optimum, pieces):
    return Published(np.array(x0, float), optimum, lambda x, args: jnp.stack(pieces(*x)))


def _cb3(a, b):
    return [a**4 + b**2, (2 - a) ** 2 + (2 - b) ** 2, 2 * jnp.exp(b - a)]


def _penalised(base, weight, *constraints):
    return [base] + [base + weight * constraint for constraint in constraints]


def _rosen_suzuki(a, b, c, d):
    return _penalised(
        a**2 + b**2 + 2 * c**2 + d**2 - 5 * a - 5 * b - 21 * c + 7 * d,
        10,
        a**2 + b**2 + c**2 + d**2 + a - b + c - d - 8,
        a**2 + 2 * b**2 + c**2 + 2 * d**2 - a - d - 10,
        a**2 + b**2 + c**2 + 2 * a - b - d - 5,
    )


def _maxquad():
    k, i, j = np.ogrid[1:6, 1:11, 1:11]
    upper = np.where(i < j, np.exp(i / j) * np.cos(i * j) * np.sin(k), 0)
    matrices = upper + upper.transpose(0, 2, 1)
    diagonal = i / 10 * np.abs(np.sin(k)) + np.abs(matrices).sum(axis=2, keepdims=True)
    matrices = matrices + diagonal * np.eye(10)
    vectors = (np.exp(i / k) * np.sin(i * k))[:, :, 0]

    def pieces(x, args):
        a, b = _like(x, matrices, vectors)
        return (a @ x) @ x - b @ x

    return Published(np.ones(10), -0.8414083346, pieces)


def _hilbert(x):
    return _like(x, 1 / (np.arange(50)[:, None] + np.arange(50) + 1))[0] @ x


def _both_signs(values):
    return jnp.concatenate([values, -values])


def _shor():
    data = load("nonsmooth/shor")

    def pieces(x, args):
        a, b = _like(x, data["a"], data["b"])
        return b * jnp.sum((x[None, :] - a) ** 2, axis=1)

    return Published(data["x0"].astype(float), 22.600162096, pieces)


def _tr48():
    data = load("nonsmooth/tr48")

    def terms(x, args):
        a, d, s = _like(x, data["A"], data["d"], data["s"])
        return d * jnp.max(x[:, None] - a, axis=0) - s @ x / 48

    return Published(np.zeros(48), -638565.0, terms=terms)


def chained_lq(size):
    def terms(x, args):
        a, b = x[:-1], x[1:]
        return -a - b + jnp.maximum(0, a**2 + b**2 - 1)

    return Published(np.full(size, -0.5), -(size - 1) * 2**0.5, terms=terms)


def chained_cb3(size):
    def terms(x, args):
        return jnp.max(jnp.stack(_cb3(x[:-1], x[1:])), axis=0)

    return Published(np.full(size, 2.0), 2.0 * (size - 1), terms=terms)


_STAIRS = np.arange(1.0, 21) * np.repeat([1, -1], 10)
_MAKERS = {
    "CB2": lambda: _small([1, -0.1], 1.9522244939, lambda a, b: [a**2 + b**4, *_cb3(a, b)[1:]]),
    "CB3": lambda: _small([2, 2], 2.0, _cb3),
    "DEM": lambda: _small([1, 1], -3.0, lambda a, b: [5 * a + b, b - 5 * a, a**2 + b**2 + 4 * b]),
    "QL": lambda: _small(
        [-1, 5], 7.2, lambda a, b: _penalised(a**2 + b**2, 10, 4 - 4 * a - b, 6 - a - 2 * b)
    ),
    "LQ": lambda: _small(
        [-0.5, -0.5], -(2**0.5), lambda a, b: _penalised(-a - b, 1, a**2 + b**2 - 1)
    ),
    "Mifflin1": lambda: _small([0.8, 0.6], -1.0, lambda a, b: _penalised(-a, 20, a**2 + b**2 - 1)),
    "Rosen-Suzuki": lambda: _small([0, 0, 0, 0], -44.0, _rosen_suzuki),
    "MAXQUAD": _maxquad,
    "MAXQ": lambda: Published(_STAIRS, 0.0, lambda x, args: x**2),
    "MAXL": lambda: Published(_STAIRS, 0.0, lambda x, args: _both_signs(x)),
    "Goffin": lambda: Published(np.arange(1, 51) - 25.5, 0.0, lambda x, args: 50 * x - x.sum()),
    "MXHILB": lambda: Published(np.ones(50), 0.0, lambda x, args: _both_signs(_hilbert(x))),
    "Shor": _shor,
    "L1HILB": lambda: Published(np.ones(50), 0.0, terms=lambda x, args: jnp.abs(_hilbert(x))),
    "TR48": _tr48,
    "chained LQ": lambda: chained_lq(50),
    "chained CB3": lambda: chained_cb3(50),
}
#: The names of all the problems, and of those that are a max of smooth pieces.
NONSMOOTH = list(_MAKERS)
MAX_OF_SMOOTH = NONSMOOTH[:13]


def published(name):
    """The problem of this name."""
    return _MAKERS[name]()


#: Calls of a proximal bundle method with Kiwiel's weight update that keeps all of its cuts.
BASELINE = {
    "CB2": 14,
    "MAXQUAD": 44,
    "MAXQ": 136,
    "MAXL": 44,
    "Goffin": 52,
    "MXHILB": 13,
    "L1HILB": 16,
    "TR48": 169,
}


def calls_to_reach(sol, optimum, tolerance=1e-6):
    """The first call after which the best value is that close to the optimum, or `None`."""
    close = np.asarray(sol.history.objective) - optimum <= tolerance * (1 + abs(optimum))
    return int(np.argmax(close)) + 1 if close.any() else None

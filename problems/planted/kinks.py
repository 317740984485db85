"""Functions with kinks as people write them, on the feasible sets of `pieces`.

With w and d as there, the objective is

    value + scale · (tilt·w + slope·d + ½‖root @ d‖² + kinks(w, d) − kinks(0, 0)).

Each kink takes an affine function of w or d. Where its height is zero the optimum lies on it, and a
subgradient is chosen strictly inside the range. `slope` and `tilt` cancel these subgradients.
"""

import abc
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import hadamard

import jaxcuts as jc

from .pieces import Minimax, displacement

ROWS, LARGEST, WIDTH = 6, 2, 4
ROTATION = hadamard(WIDTH) / 2


def _slopes(rng, *shape):
    return rng.integers(-8, 9, shape) / 4


def _heights(rng, count, zero):
    """Powers of two of either sign, each of which is zero with probability `zero`."""
    sizes = np.exp2(rng.integers(-6, 3, count)) * rng.choice([-1, 1], count)
    return np.where(rng.random(count) < zero, 0, sizes)


def _two_slopes(rng, heights, low, high):
    """A subgradient of max(low · r, high · r) at each height."""
    inner = low + (high - low) * rng.integers(1, 8, len(heights)) / 8
    return np.where(heights == 0, inner, np.where(heights > 0, high, low))


def _library(array):
    return np if isinstance(array, np.ndarray) else jnp


@dataclass(frozen=True)
class _Written(Minimax):
    @abc.abstractmethod
    def kinks(self, w, d, data):
        """The nonsmooth part, in NumPy or JAX."""

    @abc.abstractmethod
    def plant_kinks(self, rng, mix):
        """Its data, its subgradient in w and in d, and rows in w that span the subdifferential."""

    def plant(self, traits):
        data, rng = super().plant(traits), np.random.default_rng([4, traits.seed])
        data = {name: array for name, array in data.items() if not name.startswith("piece")}
        kinks, in_w, in_d, face = self.plant_kinks(rng, data["mix"])
        root = rng.normal(size=(self.size, self.size)) / self.size**0.5
        root[rng.integers(1, 2 * self.size) :] = 0
        zero = np.zeros(self.size)
        return (data | kinks) | {
            "root": root * (traits.shape != "linear"),
            "tilt": data["tilt"] - in_w,
            "slope": -in_d - data["row multiplier"] @ data["row slope"],
            "base": -self.kinks(zero, zero, kinks),
            "face": face,
        }

    def objective(self, x, data):
        w = displacement(x, data)
        d = data["mix"] @ w
        smooth = data["tilt"] @ w + data["slope"] @ d + 0.5 * ((data["root"] @ d) ** 2).sum()
        return data["value"] + data["scale"] * (smooth + self.kinks(w, d, data) + data["base"])

    def solve(self, data, **options):
        return jc.minimise(self.objective, data["x0"], data, **self.constraints(data), **options)

    def faces(self, data):
        return data["face"], data["root"] @ data["mix"]


@dataclass(frozen=True)
class Kinked(_Written):
    """A weighted 1-norm, hinges, a quantile loss, a maximum, and the sum of the largest rows."""

    def kinks(self, w, d, data):
        xp = _library(w)

        def rows(kind):
            return data[f"{kind} slope"] @ d + data[f"{kind} height"]

        hinges = np.maximum(rows("hinge"), 0) if xp is np else jax.nn.relu(rows("hinge"))
        quantile = xp.where(rows("quantile") > 0, 0.25 * rows("quantile"), -0.75 * rows("quantile"))
        largest = xp.sort(rows("sorted"))[-LARGEST:]
        lasso = data["weight"] * xp.abs(w + data["lasso height"]).sum()
        return lasso + hinges.sum() + quantile.sum() + rows("max").max() + largest.sum()

    def plant_kinks(self, rng, mix):
        size = self.size
        data = {"weight": np.exp2(rng.integers(-3, 2)), "lasso height": _heights(rng, size, 0.25)}
        in_w = data["weight"] * _two_slopes(rng, data["lasso height"], -1, 1)
        in_d, face = np.zeros(size), [np.diag(data["lasso height"] == 0)]
        for kind, slopes in (("hinge", (0, 1)), ("quantile", (-0.75, 0.25))):
            slope, height = _slopes(rng, ROWS, size), _heights(rng, ROWS, 0.1)
            data |= {f"{kind} slope": slope, f"{kind} height": height}
            in_d += _two_slopes(rng, height, *slopes) @ slope
            face.append((height == 0)[:, None] * slope @ mix)
        for kind, above in (("max", 0), ("sorted", LARGEST - 1)):
            # `above` rows are higher than zero, and one or two share the last place at zero.
            slope, height = _slopes(rng, ROWS, size), -np.abs(_heights(rng, ROWS, 0))
            tied = rng.random() < 0.4
            share = rng.integers(1, 8) / 8 if tied else 1
            height[:above] *= -1
            height[above : above + 1 + tied] = 0
            data |= {f"{kind} slope": slope, f"{kind} height": height}
            in_d += slope[:above].sum(axis=0) + [share, 1 - share] @ slope[above : above + 2]
            face.append(tied * np.diff(slope[above : above + 2], axis=0) @ mix)
        return data, in_w, in_d, np.concatenate(face)


@dataclass(frozen=True)
class Norms(_Written):
    """Euclidean norms, which may be zero, and a largest eigenvalue, which may be repeated."""

    size: int = 8

    def kinks(self, w, d, data):
        xp = _library(w)
        norms = xp.linalg.norm(data["norm slope"] @ d + data["norm height"], axis=1)
        matrix = data["matrix slope"] @ d + data["matrix"]
        values = xp.linalg.eigvalsh(matrix.astype(np.float64) if xp is np else matrix)
        return norms.sum() + values[-1]

    def plant_kinks(self, rng, mix):
        slope, lengths = _slopes(rng, 2, WIDTH, self.size), np.abs(_heights(rng, 2, 0.3))
        units = rng.choice([-0.5, 0.5], (2, WIDTH))
        duals = np.where(lengths[:, None] > 0, units, rng.integers(-1, 2, (2, WIDTH)) / 4)
        face = [(length == 0) * rows @ mix for length, rows in zip(lengths, slope, strict=True)]

        turns = _slopes(rng, WIDTH, WIDTH, self.size)
        turns += turns.transpose(1, 0, 2)
        tied, values = rng.random() < 0.5, -np.abs(_heights(rng, WIDTH, 0))
        share = rng.integers(1, 8) / 8 if tied else 1
        values[: 1 + tied] = 0
        face.append(tied * np.stack([turns[0, 0] - turns[1, 1], turns[0, 1]]) @ mix)
        data = {
            "norm slope": slope,
            "norm height": lengths[:, None] * units,
            "matrix slope": np.einsum("ia,abk,bj->ijk", ROTATION, turns, ROTATION),
            "matrix": ROTATION * values @ ROTATION,
        }
        in_d = np.einsum("gi,gik->k", duals, slope) + share * turns[0, 0]
        return data, 0, in_d + (1 - share) * turns[1, 1], np.concatenate(face)

"""Quadratics with affine constraints: as matrices for `qp`, and as a chain for the banded solver.

In w = x / unit, the optimum, the data and the multipliers are small integers and powers of two.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

import jaxcuts as jc

from .family import Family, Truth, power_of_two, rounding, spread, widen


def _slack_or_multiplier(rng, count, active):
    """Some rows have a slack, and the others a multiplier, which may be zero too."""
    tight = rng.random(count) < active
    multipliers = rng.integers(1, 5, count) * (rng.random(count) > 0.3 / count)
    return np.where(tight, 0, np.exp2(rng.integers(-4, 4, count))), tight * multipliers


@dataclass(frozen=True)
class Programme(Family):
    """Dense matrices. P may be singular or zero, and rows may be opposite, empty or repeated."""

    size: int = 8

    def _matrices(self, rng, traits):
        size = self.size
        root = rng.integers(-2, 3, (size + 2, size)) * (traits.shape != "linear")
        root = root[: rng.integers(1, size) if traits.shape == "mixed" else None]
        root = root * power_of_two(spread(rng, traits.condition**0.125, len(root)))[:, None]
        rows, normals = (rng.integers(-3, 4, (count, size)) for count in (size, size // 4))
        normals[-1] = normals[0] if rng.random() < 0.2 else normals[-1]
        return root.T @ root, rows, normals

    def plant(self, traits):
        rng, size = np.random.default_rng([7, traits.seed]), self.size
        square, rows, normals = self._matrices(rng, traits)
        optimum = np.repeat(rng.integers(-8, 9, size), rng.integers(1, 6, size))[:size] / 2
        slack, multipliers = _slack_or_multiplier(rng, len(rows), 0.25)
        if traits.rows != "plain":
            rows[-1], slack[-2:] = -rows[-2] * (traits.rows == "opposite"), 0
        (below, down), (above, up) = (_slack_or_multiplier(rng, size, 0.1) for _ in range(2))
        below, above = (
            np.where((a > 0) & (rng.random(size) < 0.5), np.inf, a) for a in (below, above)
        )
        force = multipliers @ rows + rng.integers(-2, 3, len(normals)) @ normals + up - down
        unit = power_of_two(spread(rng, traits.units, size) * traits.units**0.5) * traits.reach
        scale, jumps = power_of_two(traits.scale), np.diff(optimum)
        inner = rng.integers(-7, 8, size - 1) / 8
        pulls = self.roughness * np.where(jumps == 0, inner, np.sign(jumps))
        cost = -square @ optimum - force + np.diff(np.r_[0, pulls, 0])
        start = {"far": 100 * rng.normal(size=size), "optimum": optimum}.get(traits.start, 0)
        return {
            "P": scale * square / np.outer(unit, unit),
            "q": scale * cost / unit,
            "G": rows / unit,
            "h": rows @ optimum + slack,
            "A": normals / unit,
            "b": normals @ optimum,
            "lower": (optimum - below) * unit,
            "upper": (optimum + above) * unit,
            "weight": scale * self.roughness,
            "optimum": optimum * unit,
            "unit": unit,
            "x0": start * unit * (self.roughness > 0),
        }

    #: The weight of the total variation.
    roughness = 0

    def solve(self, data, **options):
        matrices = (data[name] for name in "PqGhAb")
        return jc.qp(*matrices, lower=data["lower"], upper=data["upper"], **options)

    def motion(self, data, seed):
        """The whole problem is shifted, by as many units in every variable."""
        move, data = 1.0 + seed % 3, jax.tree.map(np.float64, data)
        move *= data["unit"]
        change = {"q": -data["P"] @ move, "h": data["G"] @ move, "b": data["A"] @ move}
        return change | {"lower": move, "upper": move}, move

    def truth(self, data, solution, rtol):
        noise, data, x = rounding(data["q"].dtype), widen(data), widen(solution.x)

        def objective(x, data):
            jumps = np.abs(np.diff(x / data["unit"])).sum()
            return x @ data["P"] @ x / 2 + data["q"] @ x + data["weight"] * jumps

        sizes, far = jax.tree.map(np.abs, data), np.maximum(np.abs(x), np.abs(data["optimum"]))
        errors = np.r_[data["G"] @ x - data["h"], np.abs(data["A"] @ x - data["b"])]
        allowed = rtol + 2 * noise * (np.r_[sizes["G"], sizes["A"]] @ np.abs(x))
        distance = np.abs(x - data["optimum"]).max()
        share = solution.radius / distance if distance > solution.radius else 1
        return Truth(
            objective=objective(x, data),
            optimum=objective(data["optimum"], data),
            within_radius=objective(x + share * (data["optimum"] - x), data),
            violation=np.max(errors - allowed),
            outside=np.any((x < data["lower"]) | (x > data["upper"])),
            noise=noise * objective(far, sizes),
            # A function that is zero everywhere has no size of its own.
            size=objective(far + sizes["x0"] + 1, sizes) or 1,
        )


@dataclass(frozen=True)
class Auxiliary(Programme):
    """As many further variables with no cost, which equalities define and slack rows read.

    Each is a sum of the programme's variables and of the one before it.
    """

    def plant(self, traits):
        data, rng, size = super().plant(traits), np.random.default_rng([11, traits.seed]), self.size
        sums = rng.integers(-2, 3, (size, size)) * (rng.random((size, size)) < 0.4)
        chain = np.eye(size) - np.diag(rng.integers(-1, 2, size - 1), -1)
        unit = power_of_two(spread(rng, traits.units, size) * traits.units**0.5) * traits.reach
        values = np.rint(2 * np.linalg.solve(chain, sums @ (data["optimum"] / data["unit"]))) / 2
        room, sides = np.exp2(rng.integers(-3, 7, (3, size))), rng.choice([-1, 1], size)
        room[1:][rng.random((2, size)) < 0.7] = np.inf
        zeros, widened = (
            np.zeros((size, size)),
            {k: np.pad(data[k], ((0, 0), (0, size))) for k in "GA"},
        )
        further = {
            "q": zeros[0],
            "h": sides * values + room[0],
            "b": zeros[0],
            "lower": (values - room[1]) * unit,
            "upper": (values + room[2]) * unit,
            "optimum": values * unit,
            "unit": unit,
            "x0": zeros[0],
        }
        return (
            data
            | {name: np.r_[data[name], more] for name, more in further.items()}
            | {
                "P": np.pad(data["P"], (0, size)),
                "G": np.r_[widened["G"], np.c_[zeros, np.diag(sides / unit)]],
                "A": np.r_[widened["A"], np.c_[-sums / data["unit"], chain / unit]],
            }
        )


def _along_diagonals(matrix, x, stride=1):
    """`matrix @ x`, where row i reads the three entries from i · stride."""
    rows = np.arange(len(matrix))[:, None]
    columns = stride * rows + np.arange(3)[None]
    return jnp.sum(matrix[rows, columns] * x[columns], axis=1)


@dataclass(frozen=True)
class Chain(Programme):
    """A diagonal P and the total variation, with constraints on three neighbours at a time."""

    size: int = 200
    roughness = 1

    def _matrices(self, rng, traits):
        size = self.size

        def banded(count, stride):
            offsets = np.arange(size)[None] - stride * np.arange(count)[:, None]
            return rng.integers(-3, 4, (count, size)) * ((offsets >= 0) & (offsets < 3))

        weights = power_of_two(spread(rng, traits.condition**0.25, size))
        weights *= {"linear": 0, "mixed": rng.random(size) < 0.5}.get(traits.shape, 1)
        return np.diag(weights), banded(size - 2, 1), banded(size // 10, 10)

    def plant(self, traits):
        # An opposite row would leave its band.
        return super().plant(traits._replace(rows=traits.rows.replace("opposite", "plain")))

    def solve(self, data, **options):
        def objective(x, data):
            jumps = jnp.abs(jnp.diff(x / data["unit"])).sum()
            return jnp.diagonal(data["P"]) @ x**2 / 2 + data["q"] @ x + data["weight"] * jumps

        return jc.minimise(
            objective,
            data["x0"],
            data,
            inequality=lambda x, data: _along_diagonals(data["G"], x) - data["h"],
            equality=lambda x, data: _along_diagonals(data["A"], x, 10) - data["b"],
            lower=data["lower"],
            upper=data["upper"],
            **options,
        )

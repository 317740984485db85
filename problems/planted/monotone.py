"""Monotone operators that are no gradients, on the feasible sets of `pieces`."""

from dataclasses import dataclass

import numpy as np

import jaxcuts as jc

from .family import Truth, moved_by_rounding, rounding, widen
from .pieces import Minimax, displacement, from_start, magnitudes


def operator(x, data):
    d = data["mix"] @ displacement(x, data)
    inner = data["matrix"] @ d + data["bend"] * d / (1 + d @ d) ** 0.5 + data["push"]
    return data["scale"] * (inner @ data["mix"] + data["tilt"]) / data["unit"]


@dataclass(frozen=True)
class Equilibrium(Minimax):
    """A skew matrix, which is all there is if the shape is linear, plus a convex gradient."""

    def plant(self, traits):
        data = super().plant(traits)
        skew = np.random.default_rng([3, traits.seed]).integers(-4, 5, (self.size, self.size)) / 4
        root = np.round(4 * data["piece root"][0]) / 4
        return data | {
            "matrix": skew - skew.T + root.T @ root,
            "bend": data["piece bend"][0],
            "push": -data["row multiplier"] @ data["row slope"],
        }

    def solve(self, data, **options):
        return jc.equilibrium(operator, data["x0"], data, **self.constraints(data), **options)

    def truth(self, data, solution, rtol):
        """The gap function is estimated from below, at feasible points around the solution."""
        eps = rounding(solution.x.dtype)
        data, x = widen((data, solution.x))
        towards = data["optimum"] - x
        downhill = -operator(x, data) * data["unit"] ** 2
        downhill /= np.linalg.norm(downhill / data["unit"]) or 1
        moves = [towards, downhill, *np.diag(data["unit"]), *-np.diag(data["unit"])]
        gap = 0.0
        for move in (length * move for move in moves for length in (1, 0.5, 1e-3)):
            y = x + move
            inside = np.all(y >= data["lower"]) and np.all(y <= data["upper"])
            if inside and self.violation(data, y, 0, 1e-18) <= 0:
                noise = operator(*magnitudes(data, np.abs(y - data["optimum"])))
                noise = noise @ (eps * abs(move) + moved_by_rounding(solution.x))
                if np.linalg.norm(move) <= solution.radius:
                    gap = max(gap, -operator(y, data) @ move - noise)
        start = magnitudes(data, from_start(data) + 10 * (1 + abs(data["x0"])))
        return Truth(
            objective=max(gap, solution.objective),
            optimum=0.0,
            within_radius=0.0,
            violation=self.violation(data, x, rtol, eps),
            outside=np.any(x < data["lower"]) or np.any(x > data["upper"]),
            noise=0.0,
            size=np.linalg.norm(operator(*start)),
        )

"""Conic programs over an orthant, a second-order cone and a semidefinite cone together."""

from dataclasses import dataclass

import numpy as np

import jaxcuts as jc

from .family import Family, Truth, power_of_two, rounding, spread, widen

ORTHANT, ROWS = 5, 4
#: Points on the boundary of the second-order cone. With the head negated, each is normal to itself.
RAYS = np.array([[5, 3, 4], [5, -4, 3], [1, 0, -1], [13, 5, -12]]) / 4


def _split(flat):
    return flat[:ORTHANT], flat[ORTHANT : ORTHANT + 3], flat[ORTHANT + 3 :].reshape(2, 2)


def _join(*parts):
    return np.concatenate([np.ravel(part) for part in parts])


@dataclass(frozen=True)
class Conic(Family):
    """The condition number comes from the units of the orthant's variables and of the rows."""

    def plant(self, traits):
        rng = np.random.default_rng(traits.seed)
        positive = rng.random(ORTHANT) < 0.5
        ray, (a, b) = rng.permutation(RAYS)[0], rng.integers(1, 4, 2) * rng.choice([-1, 1], 2) / 2
        amounts = rng.integers(1, 9, (2, ORTHANT)) / 4
        optimum = _join(positive * amounts[0], ray, np.outer([a, b], [a, b]))
        slack = _join(~positive * amounts[1], ray * [1, -1, -1], np.outer([b, -a], [b, -a]))
        interior = _join(np.ones(ORTHANT), [2, 0, 0], np.eye(2))

        # The rows are normal to the step from the optimum to the interior point.
        step = interior - optimum
        rows = rng.integers(-3, 4, (ROWS, len(step))).astype(float)
        rows[:, -2] = rows[:, -3]
        pivot = np.argmax(np.abs(step[:ORTHANT]))
        rows[:, pivot], level = 0, rows @ step - rows[:, pivot] * step[pivot]
        rows *= step[pivot]
        rows[:, pivot] = -level
        cost = power_of_two(traits.scale) * (slack + rng.integers(-2, 3, ROWS) @ rows)
        rows *= power_of_two(spread(rng, traits.units, ROWS))[:, None]
        unit = np.ones(len(step))
        unit[:ORTHANT] = power_of_two(spread(rng, traits.condition**0.5, ORTHANT))
        return {
            "optimum": optimum * unit,
            "interior": interior * unit,
            "cost": cost / unit,
            "matrix": rows / unit,
            "target": rows @ optimum,
        }

    def solve(self, data, **options):
        cone = jc.cones.Nonnegative(), jc.cones.SecondOrder(), jc.cones.PSD()
        cost, interior = _split(data["cost"]), _split(data["interior"])
        return jc.conic(cost, data["matrix"], data["target"], cone, interior=interior, **options)

    def truth(self, data, solution, rtol):
        eps = rounding(solution.x[0].dtype)
        data, x = widen((data, _join(*solution.x)))
        orthant, ray, matrix = _split(x)
        reach = np.abs(x) + data["interior"]
        residual = np.abs(data["matrix"] @ x - data["target"])
        depth = min(ray[0] - np.linalg.norm(ray[1:]), np.linalg.eigvalsh(matrix.astype(float))[0])
        optimum = data["cost"] @ data["optimum"]
        near = np.linalg.norm(x - data["optimum"]) <= solution.radius
        return Truth(
            objective=data["cost"] @ x,
            optimum=optimum,
            within_radius=optimum if near else np.inf,
            violation=np.max(residual - (rtol + eps) * (np.abs(data["matrix"]) @ reach)),
            outside=np.any(orthant < 0) or depth < -eps * reach[ORTHANT:].sum(),
            noise=eps * (np.abs(data["cost"]) @ reach),
            size=np.abs(data["cost"]) @ (reach + 1),
        )

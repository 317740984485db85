"""Programmes with no feasible point or no least value, by a clear margin."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

import jaxcuts as jc

from .family import HONEST, power_of_two, result_name
from .matrices import Programme


class _NoAnswer(Programme):
    """Any verdict but the expected one is a fault, and so is a success."""

    def motion(self, data, seed):
        return None

    def faults(self, data, solution, rtol):
        name = result_name(solution.result)
        if not np.all(np.isfinite(solution.x)):
            return [f"NaN: x is not finite after {name}"]
        if name in ("success", "uncertified"):
            return [f"false success: the problem is {self.expected}"]
        return [] if name in (self.expected, *HONEST) else [f"false verdict: {name}"]


@dataclass(frozen=True)
class Infeasible(_NoAnswer):
    """The first row contradicts a sum of others. Half have no bounds, and some a falling ray."""

    expected = "infeasible"

    def plant(self, traits):
        data, rng = super().plant(traits), np.random.default_rng([8, traits.seed])
        if rng.random() < 0.5:
            data["lower"], data["upper"] = np.full((2, self.size), [[-np.inf], [np.inf]])
        shares = rng.integers(1, 4, self.size - 1) * (rng.random(self.size - 1) < rng.random())
        signed = rng.integers(-1, 2, len(data["b"]))
        down = np.isfinite(data["lower"]) * (rng.random(self.size) < 0.3) / data["unit"]
        data["G"][0] = -(shares @ data["G"][1:] + signed @ data["A"] - down)
        limit = (
            shares @ data["h"][1:] + signed @ data["b"] - down[down > 0] @ data["lower"][down > 0]
        )
        data["h"][0] = -limit - np.exp2(rng.integers(-3, 4))
        return data


@dataclass(frozen=True)
class InfeasibleCone(Infeasible):
    """The programme is feasible but for a ball, which lies beyond its first row."""

    def plant(self, traits):
        data, rng = Programme.plant(self, traits), np.random.default_rng([9, traits.seed])
        normal = data["G"][0] * data["unit"]
        normal[0] = normal[0] or 1
        data["G"][0], radius = normal / data["unit"], np.exp2(rng.integers(-2, 3))
        beyond = data["h"][0] / np.linalg.norm(normal) + radius + np.exp2(rng.integers(-3, 4))
        return data | {"centre": beyond * normal / np.linalg.norm(normal), "radius": radius}

    def solve(self, data, **options):
        def rows(x, _):
            ball = jnp.linalg.norm(x / data["unit"] - data["centre"]) - data["radius"]
            return data["G"] @ x - data["h"], ball

        return jc.minimise(
            lambda x, _: x @ (data["P"] @ x / 2 + data["q"]),
            data["x0"],
            inequality=rows,
            equality=lambda x, _: data["A"] @ x - data["b"],
            **options,
        )


@dataclass(frozen=True)
class Unbounded(_NoAnswer):
    """The cost falls along a ray, which the equalities and P ignore and no row or bound stops."""

    expected = "unbounded"

    def plant(self, traits):
        data, rng = super().plant(traits), np.random.default_rng([10, traits.seed])
        ray, first = rng.integers(-1, 2, self.size) * data["unit"], np.eye(self.size)[0]
        ray[0], first = data["unit"][0], first / data["unit"]
        across, point = np.eye(self.size) - np.outer(ray, first), data["optimum"]
        slack = data["h"] - data["G"] @ point
        data["G"] -= np.outer(np.where(data["G"] @ ray > 0, data["G"] @ ray, 0), first)
        data["A"], data["P"] = data["A"] @ across, across.T @ data["P"] @ across
        fall = power_of_two(np.abs(data["q"] * data["unit"]).max() or 1) * np.exp2(-rng.integers(4))
        return data | {
            "q": data["q"] @ across - fall * first,
            "h": data["G"] @ point + slack,
            "b": data["A"] @ point,
            "lower": np.where(ray < 0, -np.inf, data["lower"]),
            "upper": np.where(ray > 0, np.inf, data["upper"]),
        }

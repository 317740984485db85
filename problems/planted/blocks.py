"""Blocks of variables in the unit box, with separable costs, tied by a few coupling rows."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

import jaxcuts as jc

from .family import Family, Truth, power_of_two, rounding, spread, widen

BLOCKS, WIDTH = 4, 3
EQUAL = np.array([False, False, True])


def _cost(decision, linear, quadratic):
    return (decision * (linear + quadratic * decision / 2)).sum()


def _block(prices, args):
    linear, quadratic, usage, fixed = args
    reduced = linear + prices @ usage
    inner = jnp.clip(-reduced / jnp.where(quadratic > 0, quadratic, 1), 0, 1)
    decision = jnp.where(quadratic > 0, inner, (reduced < 0).astype(inner.dtype))
    return decision, fixed + _cost(decision, linear, quadratic), usage @ decision


@dataclass(frozen=True)
class Decompose(Family):
    """The condition number is that of the prices: it comes from the units of the coupling rows."""

    def plant(self, traits):
        rng, shape, rows = np.random.default_rng(traits.seed), (BLOCKS, WIDTH), len(EQUAL)
        optimum = np.clip(rng.integers(-2, 11, shape) / 8, 0, 1)
        usage = rng.integers(-4, 9, (BLOCKS, rows, WIDTH)) / 4
        slack = ~EQUAL * (rng.random(rows) < 0.3) * rng.integers(1, 5, rows) / 4
        prices = np.where(EQUAL, rng.integers(-8, 9, rows), rng.integers(0, 9, rows) * (slack == 0))
        curved = rng.random(shape) < {"linear": 0, "quadratic": 1}.get(traits.shape, 0.5)
        quadratic = curved * rng.integers(1, 9, shape) / 2
        reduced = (1.0 * (optimum == 0) - (optimum == 1)) * rng.integers(0, 4, shape)
        scale = power_of_two(traits.scale)
        unit = power_of_two(spread(rng, traits.condition**0.5, rows) * traits.condition**0.25)
        return {
            "optimum": optimum,
            "linear": scale * (reduced - prices @ usage / 4 - quadratic * optimum),
            "quadratic": scale * quadratic,
            "fixed": np.full(BLOCKS, scale * traits.offset / BLOCKS),
            "usage": unit[:, None] * usage,
            "limit": unit * (np.einsum("brw,bw->r", usage, optimum) + slack),
        }

    def solve(self, data, **options):
        args = data["linear"], data["quadratic"], data["usage"], data["fixed"]
        return jc.decompose(_block, args, data["limit"], equal=EQUAL, **options)

    def truth(self, data, solution, rtol):
        eps = rounding(solution.x.dtype)
        data, x = widen((data, solution.x))

        def cost(decision):
            return data["fixed"].sum() + _cost(decision, data["linear"], data["quadratic"])

        over = np.einsum("brw,bw->r", data["usage"], x) - data["limit"]
        usable = np.abs(data["usage"]).sum(axis=(0, 2))
        size = np.abs(data["fixed"]).sum() + _cost(1, np.abs(data["linear"]), data["quadratic"])
        # The mean of the blocks' costs is above the cost of their mean, by at most the gap.
        return Truth(
            objective=cost(x),
            optimum=cost(data["optimum"]),
            within_radius=cost(data["optimum"]),
            violation=np.max(np.where(EQUAL, np.abs(over), over) - (rtol + eps) * usable),
            outside=np.any(np.abs(x - 0.5) > 0.5 + eps),
            noise=eps * size,
            size=size + np.linalg.norm(usable),
        )

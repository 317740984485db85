"""Where the search takes place: on the equalities, within a trial box that grows."""

from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._core.problem import Problem
from ..._core.report import Vector
from ..._numerics.box import pinned, sides
from ..._numerics.equalities import Elimination, eliminate
from ..._numerics.polytope import Polytope
from ..cutting import Cuts, Record

#: A bound more than this many trial lengths away would only make the first polytope larger.
_NEAR_BOUND = 1e3
#: A side moves out by this many widths of the box.
_GROWTH = 2.0


class Space(eqx.Module):
    """The points `anchor + basis @ d`, whose free variables lie between `low` and `high`.

    A variable that is pinned, or solved for, keeps an entry of d that moves nothing. It ranges
    over [-1, 1], which makes every polytope a prism and leaves its centroid's place unchanged.

    Attributes:
        anchor: on the equalities, and kept near the polytope so that small ones stay sharp.
    """

    anchor: Vector
    low: Vector
    high: Vector
    free: Bool[Array, " n"]
    elimination: Elimination | None

    @classmethod
    def around(cls, problem: Problem, record: Record, low: Vector, high: Vector) -> "Space":
        """The space whose trial box is the given one, cut back to the bounds."""
        x = record.origin
        fixed = pinned(x, problem.lower, problem.upper)
        elimination = (
            None if problem.equality is None else eliminate(record.normals, fixed, record.data_eps)
        )
        lower, upper = sides(x, problem.lower, problem.upper)
        free = ~fixed if elimination is None else elimination.free
        space = cls(x, jnp.maximum(low, lower), jnp.minimum(high, upper), free, elimination)
        return space.anchored(problem, record.beside_origin(problem, fixed))

    def anchored(self, problem: Problem, x: Vector) -> "Space":
        """The same space, anchored where the free variables are those of `x`."""
        if self.elimination is not None and problem.equality is not None:
            for _ in range(2):
                x -= self.elimination.solve @ problem.equality(x)
        return replace(self, anchor=x)

    def point(self, d: Vector) -> Vector:
        d = jnp.where(self.free, d, 0)
        return self.anchor + (d if self.elimination is None else self.elimination.basis @ d)

    def along(self, slopes: Float[Array, "rows n"]) -> Float[Array, "rows n"]:
        """Slopes in x as slopes in d."""
        if self.elimination is None:
            return jnp.where(self.free[None], slopes, 0)
        basis = self.elimination.basis
        along, terms = slopes @ basis, jnp.abs(slopes) @ jnp.abs(basis)
        return jnp.where(jnp.abs(along) > 2 * jnp.finfo(along.dtype).eps * terms, along, 0)

    @property
    def box(self) -> tuple[Vector, Vector]:
        """The least and the greatest d."""
        return (
            jnp.where(self.free, self.low - self.anchor, -1),
            jnp.where(self.free, self.high - self.anchor, 1),
        )

    def walls(self, problem: Problem) -> Polytope:
        """The upper and then the lower bounds of the variables that were solved for, if any."""
        x = self.anchor
        lower, upper = sides(x, problem.lower, problem.upper)
        normals, offsets, _ = Polytope.box(lower - x, upper - x)
        solved = ~self.free & ~pinned(x, problem.lower, problem.upper)
        valid = jnp.tile(solved, 2) & jnp.isfinite(offsets)
        grain = 4 * jnp.finfo(x.dtype).eps * jnp.tile(jnp.abs(x), 2)
        walls = Polytope(self.along(normals), jnp.where(valid, offsets + grain, 0), valid)
        if self.elimination is None or (problem.lower is None and problem.upper is None):
            return Polytope(*(rows[:0] for rows in walls))
        return walls

    def multipliers(
        self, problem: Problem, record: Record, cuts: Cuts, weights: Float[Array, " rows"]
    ) -> tuple[Float[Array, " cuts"], Float[Array, " equalities"] | None]:
        """The weights of the cuts and the equalities, from those of the cuts and the walls."""
        weights, walls = weights[: cuts.size], weights[cuts.size :].reshape(-1, self.anchor.size)
        if self.elimination is None:
            return weights, None
        force = weights @ cuts.slope + (walls[0] - walls[1] if walls.size else 0)
        clash = ~record.best.feasible & ~record.meets_equalities(problem, self.anchor)
        equality = self.elimination.multipliers(force, record.residual(problem, self.anchor), clash)
        return jnp.where(clash, 0, weights), equality

    def movable(self, problem: Problem) -> Bool[Array, "2 n"]:
        """The upper and the lower sides of the box that are only on trial."""
        lower, upper = sides(self.anchor, problem.lower, problem.upper)
        room = self.high - self.low < float(jnp.finfo(lower.dtype).max) ** 0.45
        return jnp.stack([self.high < upper, self.low > lower]) & (self.free & room)[None]

    def approached(self, x: Vector) -> Bool[Array, "2 n"]:
        """The sides that `x` is near."""
        return jnp.stack([self.high - x, x - self.low]) < 0.3 * (self.high - self.low)[None]

    def grown(self, problem: Problem, chosen: Bool[Array, "2 n"]) -> "Space":
        """The space with the chosen upper and lower sides moved out, as far as the bounds allow."""
        lower, upper = sides(self.anchor, problem.lower, problem.upper)
        up, down = jnp.where(chosen, _GROWTH * (self.high - self.low)[None], 0)
        return replace(
            self, low=jnp.maximum(self.low - down, lower), high=jnp.minimum(self.high + up, upper)
        )


def first_box(problem: Problem, x: Vector) -> tuple[Vector, Vector]:
    """The paper's M₀: the bounds, with a trial side for each that is absent or remote."""
    lower, upper = sides(x, problem.lower, problem.upper)
    length = 2 * jnp.maximum(1, jnp.abs(x))
    return (
        jnp.where(x - lower <= _NEAR_BOUND * length, lower, x - length),
        jnp.where(upper - x <= _NEAR_BOUND * length, upper, x + length),
    )

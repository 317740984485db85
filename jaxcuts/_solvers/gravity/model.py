"""The stored cuts in two roles: as faces of the polytope, and as a bound on the optimum."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._core.problem import Problem
from ..._core.report import Scalar, Vector
from ..._numerics.cut_store import norm
from ..._numerics.polytope import Polytope
from ..._numerics.simplex import Program, lowest_vertex, no_basis
from ..cutting import Cuts, Record, Sizes
from .region import Region
from .space import Space

#: The share of their tolerance by which inequalities are relaxed, so that opposite ones leave room.
_RELAXATION = 1e-3


class Bound(NamedTuple):
    """The best weights on the cuts and walls.

    Attributes:
        gap: how much the cuts leave to gain within the box.
        pressure: the weights of the box's upper and lower sides.
    """

    weights: Float[Array, " rows"]
    basis: Int[Array, " n+1"]
    gap: Scalar
    pressure: Float[Array, "2 n"]

    @classmethod
    def blank(cls, region: Region) -> "Bound":
        x = region.centre
        gap = jnp.full((), jnp.inf, x.dtype)
        return cls(region.weights, no_basis(x.size), gap, jnp.zeros((2, x.size), x.dtype))


class Model(NamedTuple):
    """One row for each cut and then each wall, in the coordinates d of `space`.

    Attributes:
        program: the least that the cuts allow of the objective, less its best value.
        allowance: for a constraint's cut, the violation that is tolerated; else zero.
        stored: which rows of the store hold a cut.
    """

    space: Space
    polytope: Polytope
    program: Program
    allowance: Float[Array, " cuts"]
    stored: Bool[Array, " cuts"]

    @classmethod
    def of(
        cls,
        problem: Problem,
        record: Record,
        cuts: Cuts,
        admissible: Bool[Array, " cuts"],
        space: Space,
        depth: str,
    ) -> "Model":
        """`admissible` marks the cuts from feasible points, and `depth` is the option `cuts`."""
        x, best = space.anchor, record.best
        sizes = Sizes.of(problem, x)
        of_objective = cuts.source < sizes.pieces
        heights = cuts.heights(x) - cuts.rounding(x)
        highest = jnp.max(jnp.where(of_objective & cuts.valid, heights, -jnp.inf))
        level = jnp.where(best.feasible, best.objective, highest)
        allowance = jnp.zeros_like(heights)
        if sizes.inequalities:
            allowance = record.row_tolerance[jnp.maximum(cuts.source - sizes.pieces, 0)]
            allowance = jnp.where(of_objective, 0, allowance)
            # A best point that is feasible only within the tolerance must stay in the polytope.
            tolerated = jnp.where(best.feasible, cuts.heights(best.x), 0)
            level = jnp.where(
                of_objective, level, jnp.clip(tolerated, _RELAXATION * allowance, allowance)
            )
        deep = jnp.where(cuts.valid, level - heights, 0)

        if depth == "deep":
            offsets, facing = deep, best.feasible
        else:
            central = jnp.sum(cuts.slope * (cuts.point - x[None]), axis=1)
            offsets, facing = jnp.where(of_objective & admissible, central, deep), admissible
        slopes, walls = space.along(cuts.slope), space.walls(problem)
        faces = Polytope(slopes, offsets, cuts.valid & (facing | ~of_objective))
        rows, lifted = Polytope(slopes, deep, cuts.valid), of_objective
        if depth == "direction":
            # Only the latest direction bounds the function at the latest point. The others say
            # where a minimiser can be.
            distance = jnp.where(
                of_objective & faces.valid, norm(cuts.point - best.x[None]), jnp.inf
            )
            rows = faces
            lifted = (jnp.arange(cuts.size) == jnp.argmin(distance)) & jnp.isfinite(distance)
        normals, offsets, valid = Polytope.join(rows, walls)
        lift = jnp.pad(lifted.astype(x.dtype), (0, walls.valid.size))
        program = Program(normals, lift, offsets, valid, *space.box)
        return cls(space, Polytope.join(faces, walls), program, allowance, cuts.valid)

    def bound(self, basis: Int[Array, " n+1"], running: Bool[Array, ""]) -> Bound:
        vertex = lowest_vertex(self.program, basis, running)
        eps = jnp.finfo(vertex.height.dtype).eps
        noise = 4 * eps * (vertex.weights @ jnp.abs(self.program.normals))
        pressure = jnp.stack([vertex.pressure, -vertex.pressure])
        return Bound(
            weights=vertex.weights,
            basis=vertex.basis,
            gap=jnp.where(vertex.empty, jnp.inf, jnp.maximum(-vertex.height, 0)),
            pressure=jnp.where(pressure > noise[None], pressure, 0),
        )

    def grain(self, tolerance: Scalar) -> Vector:
        """For each entry of d, a distance over which no cut changes by enough to matter.

        This is the paper's ε / c, with the stored slopes standing in for c.
        """
        normals = self.polytope.normals[: self.stored.size]
        allowed = jnp.where(self.allowance > 0, _RELAXATION * self.allowance, tolerance)
        steep = normals != 0
        lengths = allowed[:, None] / jnp.where(steep, jnp.abs(normals), 1)
        lengths = jnp.min(jnp.where(steep, lengths, jnp.inf), axis=0)
        return jnp.where(jnp.isinf(lengths), 0, lengths) / (8 * normals.shape[1])

    def worth(self, region: Region, weights: Float[Array, " rows"]) -> Float[Array, " cuts"]:
        """Highest for the cuts with weight, then for faces, then for those nearest the centre."""
        cuts = self.stored.size
        slack = self.polytope.slack(region.centre - self.space.anchor)[:cuts]
        reach = norm(self.polytope.normals[:cuts] @ region.axes)
        total = reach + jnp.maximum(slack, 0)
        nearness = reach / jnp.where(total > 0, total, 1)
        worth = (
            nearness
            + region.faces.astype(slack.dtype)
            + jnp.where(weights[:cuts] > 0, 2, 0).astype(slack.dtype)
        )
        return jnp.where(self.stored, worth, -jnp.inf)

"""The localisation set: a problem's cuts and bounds, as the rows of a centred cone.

The paper keeps one embedding. Here it is renewed, with all its cuts, when K binds or precision
calls for it.
"""

from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from ..._core.problem import Problem
from ..._core.report import Scalar, Vector
from ..._numerics.control import select
from ..._numerics.cut_store import Cuts
from ..cutting import Sizes
from . import rows
from .centre import ByRow, Centre, Cone
from .embedding import ByTerm, Embedding
from .reentry import Reentry, optimal_step, reenter

#: A cut more than this many radii away is left out of the cone until it comes nearer.
_FAR = 100.0
#: A cut within this share of the width of Dikin's ellipsoid is central: its piece is tied.
_TIED = 0.01
#: A new cut is stored only if Dikin's ellipsoid reaches this share of the way to it.
_SHALLOWEST = 1.0
_GROWTH = 4.0
_MOST_BLUR = 0.05


class Region(eqx.Module):
    """The cone, and what its rows stand for.

    Attributes:
        steepness: how fast each row rises along its direction, for a unit radius.
    """

    embedding: Embedding
    cuts: Cuts
    steepness: ByRow
    centre: Centre

    @classmethod
    def first(cls, problem: Problem, embedding: Embedding, store: Cuts, boxed: bool) -> "Region":
        """K, before any cut."""
        terms = embedding.heights.size
        slopes = rows.slopes(problem, store, terms)
        rises = jnp.zeros((len(slopes), terms), slopes.dtype)
        directions, steepness = embedding.directions(slopes, rises)
        centre = Centre.first(len(slopes), directions.shape[1], slopes.dtype, boxed)
        centre = replace(centre, cone=replace(centre.cone, directions=directions))
        return cls(embedding, store, steepness, centre)

    @property
    def radius(self) -> Scalar:
        return self.embedding.radius

    @property
    def terms(self) -> int:
        """How many terms of a `Sum` give their own cuts."""
        return self.embedding.heights.size

    @property
    def levels(self) -> ByTerm:
        """The s that the cone's point stands for."""
        return self.embedding.levels(self.cone.position)

    @property
    def is_ceiling(self) -> Bool[Array, " rows"]:
        return rows.is_ceiling(len(self.steepness), self.terms)

    @property
    def cone(self) -> Cone:
        return self.centre.cone

    def with_cone(self, cone: Cone) -> "Region":
        return replace(self, centre=replace(self.centre, cone=cone))

    def locate(self, problem: Problem) -> Vector:
        """The x that the cone's point stands for."""
        return self.embedding.point(problem, self.cone.position)

    def position_of(self, x: Vector) -> Vector:
        """That of `x`, with each term as high as its cuts show it to be there."""
        return self.embedding.position(x, rows.term_heights(self.cuts, x, self.levels))

    def with_terms(self, values: ByTerm, slopes: Float[Array, "terms size"]) -> "Region":
        """The region after an answer, which places s and its ceiling if it is the first to."""
        embedding, ceiling = self.embedding.with_terms(values, slopes), self.is_ceiling
        upward, steepness = embedding.directions(0 * slopes[:1], jnp.ones_like(values)[None])
        directions = jnp.where(ceiling[:, None], upward, self.cone.directions)
        return replace(
            self.with_cone(replace(self.cone, directions=directions)),
            embedding=embedding,
            steepness=jnp.where(ceiling, steepness, self.steepness),
        )

    def distances(self, room: ByRow, steepness: ByRow) -> ByRow:
        """Slacks in their functions' units, as distances in K. A level row has ±inf."""
        level = steepness == 0
        distance = room / jnp.where(level, 1, steepness) / self.radius
        return jnp.where(level, jnp.where(room > 0, jnp.inf, -jnp.inf), distance)

    def of_objective(self, problem: Problem) -> Bool[Array, " rows"]:
        """Which rows say that the objective is below its level."""
        if self.terms:
            return self.is_ceiling
        stored = self.cuts.source < Sizes.of(problem, self.embedding.origin).pieces
        return jnp.pad(stored, (0, len(self.steepness) - len(stored)))

    def weighted_slack(
        self, problem: Problem, weights: ByRow, x: Vector
    ) -> tuple[Scalar, Scalar, Scalar]:
        """Σ weight × slack at the centre `x`, the weight on the objective, and the sum's rounding.

        The first over the second is about the gap, but for the slope that K takes up.
        """
        slack = (weights * self.steepness) @ self.cone.distance * self.radius
        slopes = jnp.abs(rows.slopes(problem, self.cuts, self.terms))
        rounding = jnp.finfo(x.dtype).eps * (weights @ slopes @ jnp.abs(x))
        rounding += weights[: self.cuts.size] @ self.cuts.rounding(x)
        return slack, jnp.sum(jnp.where(self.of_objective(problem), weights, 0)), rounding

    def enter(
        self, new: Cuts, room: Float[Array, " cuts"], centring: ArrayLike, accuracy: ArrayLike
    ) -> tuple["Region", ByRow, Reentry, ByRow]:
        """Store new cuts, which have `room` at the centre, and step to the inside of them.

        Those that do not pass beyond the centre enter as the paper's central cuts. When the store
        is full they replace the cuts that lie farthest outside Dikin's ellipsoid.

        Returns:
            The region; for each row the distance at which it is to enter the cone if it is not
            yet part of it; the re-entering direction; and its weights, by row.
        """
        cone, size = self.cone, self.cuts.size
        rises = rows.cut_rises(new, self.terms)
        directions, steepness = self.embedding.directions(new.slope, rises)
        distance = self.distances(room, steepness)
        widths = self.centre.widths(jnp.concatenate([directions, cone.directions]))
        new_widths, widths = widths[: new.size], widths[new.size :]
        central = new.valid & (distance <= _TIED * new_widths)

        worth = jnp.where(cone.used, widths / cone.distance, 0)[:size]
        worth = jnp.where(self.cuts.valid, worth, -1)
        claim = jnp.where(central, jnp.inf, new_widths / jnp.where(central, 1, distance))
        claim = jnp.where(new.valid, claim, -2)
        slots = jnp.argsort(worth)[jnp.argsort(jnp.argsort(-claim))]
        admitted = claim > jnp.maximum(worth[slots], _SHALLOWEST)
        places = jnp.where(admitted, slots, len(widths))

        def put(old: Array, values: ArrayLike) -> Array:
            return old.at[places].set(values, mode="drop")

        central &= steepness > 0
        normals = cone.normals_at(directions, 0)
        reentry = reenter(self.centre.factor, normals, central, accuracy)
        step = optimal_step(jnp.sum(central).astype(room.dtype), centring) * reentry.direction
        cone = cone.moved(step)
        gain = -(normals @ step) / cone.height
        entry = jnp.where(central & (gain > 0), gain, new_widths / 2)
        cone = replace(
            cone, directions=put(cone.directions, directions), used=put(cone.used, False)
        )
        region = replace(
            self.with_cone(cone),
            cuts=self.cuts.write(slots, new.only(admitted)),
            steepness=put(self.steepness, steepness),
        )
        return region, put(widths / 2, entry), reentry, put(jnp.zeros_like(widths), reentry.weights)

    def renewed(
        self, anchor: Vector, grow: Bool[Array, ""], limit: Scalar, blur: Scalar
    ) -> "Region":
        """The same cuts with K around `anchor`, if there is cause.

        K grows, up to `limit`, when asked or when it binds. It shrinks when the set is so flat that
        its length costs the slacks their digits, which `blur` measures.
        """
        cone, shift = self.cone, self.position_of(anchor)
        reach = cone.length(cone.position)
        grow |= cone.at_edge()
        # Slacks are differences of numbers as large as the position.
        thinnest = jnp.min(jnp.where(cone.used, cone.distance, 1))
        imprecise = thinnest < float(jnp.finfo(reach.dtype).eps) ** (1 / 3) * reach
        offset = cone.position - shift
        shrink = blur > _MOST_BLUR
        grows = grow & (self.embedding.extent < limit) & (_GROWTH * blur < _MOST_BLUR)
        factor = jnp.where(shrink, _MOST_BLUR / jnp.maximum(2 * blur, _MOST_BLUR), 1)
        factor = jnp.where(grows, _GROWTH, factor)
        factor = jnp.maximum(factor, cone.length(offset) / jnp.maximum(reach, 1 / 2))
        point = jnp.append(offset / factor, jnp.ones_like(factor))
        point *= jnp.linalg.norm(cone.point) / jnp.linalg.norm(point)
        slack = jnp.where(cone.used, cone.distance / factor * point[-1], 1)
        embedding, point, slack = select(
            grow | shrink | imprecise,
            (self.embedding.moved(shift, factor), point, slack),
            (self.embedding, cone.point, cone.slack),
        )
        return replace(self.with_cone(replace(cone, point=point, slack=slack)), embedding=embedding)

    def placed(self, distance: ByRow, entry: ByRow) -> tuple[Cone, ByRow]:
        """The cone of the rows whose true `distance` matters, and how much deeper each could be.

        No row is nearer than it was, or than `entry` if it is new, so the point stays inside.
        """
        cone = self.cone
        used = (distance < _FAR) & (self.steepness > 0)
        held = jnp.maximum(distance, jnp.where(cone.used, cone.distance, entry))
        held = jnp.where(used, held, 1)
        cone = replace(cone, used=used, slack=jnp.where(used, held * cone.height, 1))
        return cone, jnp.where(used, held - jnp.maximum(distance, -_FAR), 0)

"""A problem's variables, bounds and cuts, embedded in the cone.

The position u of the cone stands for x = origin + radius · basis @ u, which meets the equalities.
A cut `height(x) <= level` is a row of the cone, and so is each finite bound. The paper keeps one
embedding; here it is renewed, with all its cuts, when the ball binds or precision calls for it.
"""

from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from ..._core.problem import Problem
from ..._core.report import Scalar, Vector
from ..._numerics.box import pinned
from ..._numerics.control import select
from ..._numerics.cut_store import Cuts, norm
from ..._numerics.equalities import Elimination, eliminate
from ..cutting import Record, Sizes
from .centre import ByRow, Centre, Cone
from .reentry import Reentry, optimal_step, reenter

#: A cut more than this many radii away is left out of the cone until it comes nearer.
_FAR = 100.0
#: A cut within this share of the width of Dikin's ellipsoid is central: its piece is tied.
_TIED = 0.01
#: A new cut is stored only if Dikin's ellipsoid reaches this share of the way to it.
_SHALLOWEST = 1.0
_GROWTH = 4.0
_MOST_BLUR = 0.05


def bound_slopes(problem: Problem, x: Vector) -> Float[Array, "bounds size"]:
    """The gradients of the rows `lower - x` and `x - upper`, for the sides that the problem has."""
    identity = jnp.eye(x.size, dtype=x.dtype)
    sides = ((problem.lower, -identity), (problem.upper, identity))
    return jnp.concatenate([identity[:0], *(rows for bound, rows in sides if bound is not None)])


def bound_room(problem: Problem, record: Record, x: Vector) -> Float[Array, " bounds"]:
    """The slack of those rows, and inf for a variable that has no room."""
    movable = ~pinned(x, problem.lower, problem.upper)
    below = [] if problem.lower is None else [jnp.where(movable, x - problem.lower, jnp.inf)]
    above = [] if problem.upper is None else [jnp.where(movable, problem.upper - x, jnp.inf)]
    room = jnp.concatenate([x[:0], *below, *above])
    if problem.equality is None:
        return room
    # Equalities may leave no point strictly inside the bounds. One that x has not passed
    # therefore stands back, by so little that clipping x keeps the equalities, and takes a small
    # share of the tolerance, as an inequality does.
    leverage = 16 * x.size * jnp.abs(record.normals) / record.equality_tolerance[:, None]
    leverage = jnp.tile(jnp.max(leverage, axis=0), len(room) // x.size)
    return room + 1 / jnp.where((room <= 0) & (leverage > 0), leverage, jnp.inf)


class Region(eqx.Module):
    """The localisation set. The rows of its cone are the stored cuts, and then the bounds.

    Attributes:
        elimination: of the equalities and the pinned variables.
        steepness: how fast each row rises along its direction, for a unit radius.
    """

    origin: Vector
    radius: Scalar
    elimination: Elimination
    cuts: Cuts
    steepness: ByRow
    centre: Centre

    @classmethod
    def ball(cls, problem: Problem, record: Record, radius: Scalar, store: Cuts) -> "Region":
        """The ball around the point that meets the equalities beside the start."""
        x = record.origin
        fixed = pinned(x, problem.lower, problem.upper)
        if problem.equality is None:
            basis = jnp.diag((~fixed).astype(x.dtype))
            elimination = Elimination(record.normals, record.normals.T, basis, ~fixed)
        else:
            elimination = eliminate(record.normals, fixed)
        slopes = jnp.concatenate([store.slope, bound_slopes(problem, x)])
        directions, steepness = _directions(elimination, slopes)
        centre = Centre.of_ball(len(slopes), x.size, x.dtype)
        centre = replace(centre, cone=replace(centre.cone, directions=directions))
        region = cls(
            record.beside_origin(problem, fixed), radius, elimination, store, steepness, centre
        )
        return replace(region, origin=region.locate(problem))

    @property
    def cone(self) -> Cone:
        return self.centre.cone

    def with_cone(self, cone: Cone) -> "Region":
        return replace(self, centre=replace(self.centre, cone=cone))

    def locate(self, problem: Problem) -> Vector:
        """The x that the cone's point stands for."""
        x = self.origin + self.radius * (self.elimination.basis @ self.cone.position)
        return x if problem.equality is None else x - self.elimination.solve @ problem.equality(x)

    def distances(self, room: ByRow, steepness: ByRow) -> ByRow:
        """Slacks in their functions' units, as distances in the ball. A level row has ±inf."""
        level = steepness == 0
        distance = room / jnp.where(level, 1, steepness) / self.radius
        return jnp.where(level, jnp.where(room > 0, jnp.inf, -jnp.inf), distance)

    def of_objective(self, problem: Problem) -> Bool[Array, " rows"]:
        """Which rows are cuts on the objective."""
        stored = self.cuts.source < Sizes.of(problem, self.origin).pieces
        return jnp.pad(stored, (0, len(self.steepness) - len(stored)))

    def weighted_slack(
        self, problem: Problem, weights: ByRow, x: Vector
    ) -> tuple[Scalar, Scalar, Scalar]:
        """Σ weight × slack at the centre `x`, the weight on the objective, and the sum's rounding.

        The first over the second is about the gap, but for the slope that the ball takes up.
        """
        slack = (weights * self.steepness) @ self.cone.distance * self.radius
        slopes = jnp.abs(jnp.concatenate([self.cuts.slope, bound_slopes(problem, x)]))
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
        directions, steepness = _directions(self.elimination, new.slope)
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
        rows = jnp.where(admitted, slots, len(widths))

        def put(old: Array, values: ArrayLike) -> Array:
            return old.at[rows].set(values, mode="drop")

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

    def shift(self, x: Vector) -> Vector:
        """The position of `x`, or of the point that shares its free variables."""
        return jnp.where(self.elimination.free, x - self.origin, 0) / self.radius

    def renewed(
        self, anchor: Vector, grow: Bool[Array, ""], limit: Scalar, blur: Scalar
    ) -> "Region":
        """The same cuts in a ball around `anchor`, if there is cause.

        The ball grows, up to `limit`, when asked or when it binds. It shrinks when the set is so
        flat that its length costs the slacks their digits, which `blur` measures.
        """
        cone, shift = self.cone, self.shift(anchor)
        reach = norm(cone.position)
        grow |= cone.at_edge()
        # Slacks are differences of numbers as large as the position.
        thinnest = jnp.min(jnp.where(cone.used, cone.distance, 1))
        imprecise = thinnest < float(jnp.finfo(reach.dtype).eps) ** (1 / 3) * reach
        offset = cone.position - shift
        shrink = blur > _MOST_BLUR
        grows = grow & (self.radius < limit) & (_GROWTH * blur < _MOST_BLUR)
        factor = jnp.where(shrink, _MOST_BLUR / jnp.maximum(2 * blur, _MOST_BLUR), 1)
        factor = jnp.where(grows, _GROWTH, factor)
        factor = jnp.maximum(factor, norm(offset) / jnp.maximum(reach, 1 / 2))
        point = jnp.append(offset / factor, jnp.ones_like(factor))
        point *= jnp.linalg.norm(cone.point) / jnp.linalg.norm(point)
        slack = jnp.where(cone.used, cone.distance / factor * point[-1], 1)
        origin = self.origin + self.radius * (self.elimination.basis @ shift)
        origin, radius, point, slack = select(
            grow | shrink | imprecise,
            (origin, self.radius * factor, point, slack),
            (self.origin, self.radius, cone.point, cone.slack),
        )
        cone = replace(cone, point=point, slack=slack)
        return replace(self.with_cone(cone), origin=origin, radius=radius)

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


def _directions(elimination: Elimination, slopes: Array) -> tuple[Array, Array]:
    """The slopes in the coordinates of the ball, as unit vectors and lengths."""
    reduced = slopes @ elimination.basis
    steepness = norm(reduced)
    return reduced / jnp.where(steepness > 0, steepness, 1)[:, None], steepness

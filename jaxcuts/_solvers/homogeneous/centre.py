"""Analytic centres of a cone cut by half-spaces, as in Péton and Vial.

A `point` (their x) is (y, t), and stands for the `position` y/t. Their cone K is ‖y‖ ≤ t. Over a
ball it has the barrier F = −ln(t² − ‖y‖²), with ν = 2, and over a box F = −Σ ln(t² − y_i²), with
ν = 2n. A cut is ⟨normal, point⟩ ≤ 0, and the potential is F_k = ½‖point‖² + F − Σ ln slack.
`centring` is their η.
"""

from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve, solve_triangular
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..._core.report import Scalar, Vector
from ..._numerics.factor import outside_range

Square = Float[Array, "size size"]
ByRow = Float[Array, " rows"]

# A centre is at the edge of K once it has less than this part of its fair share of the room.
_EDGE = 0.2
_MAX_NEWTON_STEPS = 60
# A step within Dikin's ellipsoid takes more of a slack than this only through rounding.
_MOST_LOSS = 0.995
# A cut moves inwards only from a point with a Newton decrement below this, and by at most this
# multiple of its slack; no slack then loses more than this share.
_PUSH_DECREMENT = 1.0
_PUSH_SLACKS = 4.0
_PUSH_SHARE = 0.6


class Cone(eqx.Module):
    """A localisation set, with a point strictly inside it.

    A cut is held as its direction and its slack at the point, from which its normal follows.
    Rounding can then move a cut a little, but cannot put the point outside it.

    Attributes:
        directions: the part of each cut's normal that multiplies y, of length 1.
        used: which rows are part of the set.
        slack: −⟨normal, point⟩, and 1 in the unused rows.
        boxed: whether K is the cone over a box, and not over a ball.
    """

    directions: Float[Array, "rows size-1"]
    used: Bool[Array, " rows"]
    point: Vector
    slack: ByRow
    boxed: bool = eqx.field(static=True, default=False)

    @property
    def barrier_parameter(self) -> int:
        """ν."""
        return 2 * (len(self.point) - 1) if self.boxed else 2

    def length(self, y: Vector) -> Scalar:
        """‖y‖ in the norm that makes K."""
        return jnp.linalg.norm(y, jnp.inf if self.boxed else 2)

    @property
    def height(self) -> Scalar:
        return self.point[-1]

    @property
    def position(self) -> Vector:
        return self.point[:-1] / self.height

    @property
    def distance(self) -> ByRow:
        """How far the position lies inside each cut."""
        return self.slack / self.height

    def at_edge(self) -> Bool[Array, ""]:
        """Whether a centre here shows that all of the set is near the surface of K.

        At a centre each of k barriers has at least 1/k of the largest slack that the set allows it.
        """
        barriers = jnp.sum(self.used.astype(self.slack.dtype)) + self.barrier_parameter
        return (1 - self.length(self.position)) * barriers < _EDGE

    def loss(self, change: Vector, extra: ArrayLike = 0.0) -> Scalar:
        """The largest share of a slack, or of the room in K, that a step takes."""
        cuts = jnp.where(self.used, (self.normals() @ change + extra) / self.slack, 0)
        y, t = self.point[:-1], self.height
        room = t - self.length(y)
        left = t + change[-1] - self.length(y + change[:-1])
        return jnp.maximum(jnp.max(cuts), 1 - left / room)

    def normals_at(self, directions: Float[Array, "cuts _"], distance: ArrayLike) -> Array:
        """The normals of cuts that pass at `distance` from the position."""
        last = -(distance + directions @ self.position)
        return jnp.concatenate([directions, last[:, None]], axis=1)

    def normals(self) -> Float[Array, "rows size"]:
        return self.normals_at(self.directions, self.distance)

    def scaled_normals(self) -> Float[Array, "rows size"]:
        """Each normal divided by its slack, and 0 in the unused rows."""
        return self.normals() * jnp.where(self.used, 1 / self.slack, 0)[:, None]

    def moved(self, change: Vector) -> "Cone":
        """The same set, seen from `point + change`, or from short of it if that is outside."""
        change *= _MOST_LOSS / jnp.maximum(self.loss(change), _MOST_LOSS)
        slack = jnp.where(self.used, self.slack - self.normals() @ change, 1)
        return replace(self, point=self.point + change, slack=slack)


class Centre(eqx.Module):
    """An approximate analytic centre.

    Attributes:
        cone: the set, with the centre as its point.
        factor: upper-triangular R, with RᵀR the Hessian of the potential there.
        decrement: the Newton decrement there, which (2.2) bounds by η.
        newton_steps: the steps taken to get there.
    """

    cone: Cone
    factor: Square
    decrement: Scalar
    newton_steps: Int[Array, ""]

    @classmethod
    def first(cls, rows: int, variables: int, dtype: DTypeLike, boxed: bool) -> "Centre":
        """The exact centre of K, with room for `rows` cuts."""
        directions, zeros = jnp.zeros((rows, variables), dtype), jnp.zeros(variables + 1, dtype)
        cone = Cone(directions, jnp.zeros(rows, bool), zeros, jnp.ones(rows, dtype), boxed)
        nu = cone.barrier_parameter
        cone = replace(cone, point=zeros.at[-1].set(nu**0.5))
        factor = jnp.diag(jnp.sqrt((zeros + 1 + 2 / nu).at[-1].set(2)))
        return cls(cone, factor, jnp.zeros((), dtype), jnp.int32(0))

    def widths(self, directions: Float[Array, "cuts _"]) -> Float[Array, " cuts"]:
        """How far the position ranges along each direction over Dikin's ellipsoid."""
        whitened = solve_triangular(self.factor, self.cone.normals_at(directions, 0).T, trans="T")
        return jnp.linalg.norm(whitened, axis=0) / self.cone.height

    def weights(self) -> ByRow:
        """The cuts' dual weights: the paper's λ = 1/slack, after one Newton step.

        That step removes what an inexact centre leaves in Σ λ·normal. Taken as a projection, it
        leaves only rounding there, however flat the cone.
        """
        cone, residual = self.cone, outside_range(*_least_squares(self.cone))
        return jnp.where(cone.used, jnp.maximum(residual[: len(cone.used)], 0), 0) / cone.slack

    def blur(self) -> Scalar:
        """The largest share of a slack that rounding can take over Dikin's ellipsoid."""
        cone = self.cone
        extent = self.widths(jnp.eye(len(cone.position), dtype=cone.point.dtype))
        noise = jnp.finfo(extent.dtype).eps * jnp.linalg.norm(
            cone.directions * extent[None], axis=1
        )
        return jnp.max(jnp.where(cone.used, noise / cone.distance, 0))


Carry = tuple[Centre, Vector, ByRow, Array]


def proximity(cone: Cone, point: Vector) -> Scalar:
    """μ_k(`point`): its weighted mean distance inside the cuts of a centred cone."""
    scaled = cone.scaled_normals()
    return -jnp.sum(scaled @ point) / jnp.sum(jnp.linalg.norm(scaled, axis=1))


def largest_proximity(cone: Cone, counted: Bool[Array, " rows"]) -> Scalar:
    """A bound on μ_k(u, 1), as the mean over the `counted` cuts, for each u that meets the others.

    If all the cuts count, it is the largest μ_k(u, 1) over the positions u in K.
    """
    scaled = cone.scaled_normals()
    pull = jnp.sum(scaled, axis=0)
    total = jnp.sum(jnp.where(counted, jnp.linalg.norm(scaled, axis=1), 0))
    highest = jnp.linalg.norm(pull[:-1], 1 if cone.boxed else 2) - pull[-1]
    return jnp.where(total > 0, highest / jnp.where(total > 0, total, 1), jnp.inf)


def recentre(
    cone: Cone,
    centring: ArrayLike,
    depth: ByRow,
    pushes: ArrayLike,
    hard: Bool[Array, " rows"],
    running: ArrayLike = True,
) -> Centre:
    """Scheme (4.1), while moving each cut inwards by up to its `depth` of distance.

    Without depths this is the published scheme. Otherwise up to `pushes` of its steps also follow
    the centre as the cuts move, and more while a `hard` cut has yet to pass the position. Every
    point stays strictly inside the set, so deep cuts that leave it empty do no harm.
    """

    def can_push(cone: Cone, depth: ByRow, pushed: Array) -> Bool[Array, ""]:
        wanted = (depth > cone.distance / 4) & (pushed < pushes)
        needed = hard & (depth > cone.distance / 2)
        return jnp.any(cone.used & (wanted | needed)) & ~cone.at_edge()

    def unfinished(carry: Carry) -> Bool[Array, ""]:
        centre, _, depth, pushed = carry
        more = (centre.decrement > centring) | can_push(centre.cone, depth, pushed)
        return jnp.logical_and(running, more) & (centre.newton_steps < _MAX_NEWTON_STEPS)

    def newton_step(carry: Carry) -> Carry:
        centre, newton, depth, pushed = carry
        # The first pass only factorises, so that the loop holds the one QR.
        length = jnp.where(centre.decrement < 1 / 3, 1, 1 / (1 + centre.decrement))
        cone = centre.cone.moved(length * newton)
        push = can_push(cone, depth, pushed) & (centre.decrement < _PUSH_DECREMENT)
        push &= centre.newton_steps < _MAX_NEWTON_STEPS - 8
        cone, moved = _push(cone, centre, jnp.where(push, depth, 0))
        factor, newton, decrement = _newton(cone)
        centre = Centre(cone, factor, decrement, centre.newton_steps + 1)
        return centre, newton, depth - moved, pushed + push.astype(pushed.dtype)

    dtype = cone.point.dtype
    factor = jnp.eye(len(cone.point), dtype=dtype)
    start = Centre(cone, factor, jnp.array(jnp.inf, dtype), jnp.int32(-1))
    carry = start, jnp.zeros_like(cone.point), depth, jnp.int32(0)
    return lax.while_loop(unfinished, newton_step, carry)[0]


def _push(cone: Cone, centre: Centre, depth: ByRow) -> tuple[Cone, ByRow]:
    """Move the cuts inwards, and the point along the tangent of the path of centres."""
    depth = jnp.where(cone.used, jnp.clip(depth, 0, _PUSH_SLACKS * cone.distance), 0)
    old = centre.cone
    force = cone.normals_at(cone.directions, 0).T @ (depth / old.distance / old.slack)
    change = -cho_solve((centre.factor, False), force)
    worst = cone.loss(change, depth * (cone.height + jnp.abs(change[-1])))
    length = _PUSH_SHARE / jnp.maximum(worst, _PUSH_SHARE)
    cone = cone.moved(length * change)
    return replace(cone, slack=cone.slack - length * depth * cone.height), length * depth


def _newton(cone: Cone) -> tuple[Square, Vector, Scalar]:
    """The Hessian's factor, Newton's direction and its decrement."""
    # Forming the Hessian would square the condition number of a flat cone.
    triangle = jnp.linalg.qr(jnp.column_stack(_least_squares(cone)), mode="r")
    factor, half = triangle[:-1, :-1], triangle[:-1, -1]
    return factor, -solve_triangular(factor, half), jnp.linalg.norm(half)


def _least_squares(cone: Cone) -> tuple[Array, Array]:
    """A and b, with AᵀA the Hessian of the potential and Aᵀb its gradient. The cuts come first."""
    matrix, target = (_of_box if cone.boxed else _of_ball)(cone.point)
    return (
        jnp.concatenate([cone.scaled_normals(), matrix]),
        jnp.concatenate([cone.used.astype(target.dtype), target]),
    )


def _of_box(point: Vector) -> tuple[Array, Array]:
    """The part of A and b for ½‖point‖² + F, in which each face of the box is like a cut."""
    identity = jnp.eye(len(point), dtype=point.dtype)
    faces = jnp.concatenate([identity[:-1], -identity[:-1]]).at[:, -1].set(-1)
    slack = -(faces @ point)
    return jnp.concatenate([faces / slack[:, None], identity]), jnp.append(
        jnp.ones_like(slack), point
    )


def _of_ball(point: Vector) -> tuple[Array, Array]:
    """The part of A and b for ½‖point‖² + F.

    The Hessian of F has the eigenvalue 2/(t ± ‖y‖)² along (y/‖y‖, ±1), and 2/(t² − ‖y‖²) in every
    other direction. The point and the gradient of F lie in the plane of those two axes.
    """
    y, t = point[:-1], point[-1]
    length = jnp.linalg.norm(y)
    # At y = 0 the three eigenvalues agree, and no axis is needed.
    outward = y / jnp.where(length > 0, length, 1)
    across = jnp.sqrt(1 + 2 / ((t - length) * (t + length)))
    root = across * jnp.eye(len(point), dtype=t.dtype)
    target = jnp.zeros_like(point)
    for sign in (-1, 1):
        axis, extent = jnp.append(outward, jnp.full_like(t, sign)), t + sign * length
        along = jnp.sqrt(1 + 2 / extent**2)
        root += (along - across) / 2 * jnp.outer(axis, axis)
        target += sign * (extent / 2 - 1 / extent) / along * axis
    return root, target

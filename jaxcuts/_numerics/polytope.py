"""Bounded polytopes in fixed-size buffers: their volumes, centroids and corners.

A polytope is held as half-spaces alone, so moving, adding or dropping one needs no bookkeeping.
Measurements are accurate when it is round and holds the origin, which `rounded` arranges.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, ArrayLike, Bool, Float

from .cut_store import norm

_CENTRING_STEPS = 40


class Polytope(NamedTuple):
    """The points with `normals @ x <= offsets` in every valid row. Rows may repeat or be idle."""

    normals: Float[Array, "rows n"]
    offsets: Float[Array, " rows"]
    valid: Bool[Array, " rows"]

    @staticmethod
    def box(low: Float[Array, " n"], high: Float[Array, " n"]) -> "Polytope":
        """The upper sides, and then the lower ones."""
        identity = jnp.eye(low.size, dtype=low.dtype)
        normals = jnp.concatenate([identity, -identity])
        return Polytope(normals, jnp.concatenate([high, -low]), jnp.ones(2 * low.size, bool))

    @staticmethod
    def join(*parts: "Polytope") -> "Polytope":
        """The intersection, with the rows of the parts in order."""
        return jax.tree.map(lambda *rows: jnp.concatenate(rows), *parts)

    def slack(self, x: Float[Array, " n"]) -> Float[Array, " rows"]:
        return self.offsets - self.normals @ x


class Shape(NamedTuple):
    """The measurements of a polytope.

    Attributes:
        moment: the integral of x over it.
        faces: the measure of the face that each row makes. It is zero for an idle row or a repeat.
        corners: the two ends of each edge of each face, so every vertex appears several times.
        real: which of those exist.
    """

    volume: Float[Array, ""]
    moment: Float[Array, " n"]
    faces: Float[Array, " rows"]
    corners: Float[Array, "corners n"]
    real: Bool[Array, " corners"]

    @property
    def centroid(self) -> Float[Array, " n"]:
        return self.moment / jnp.where(self.volume > 0, self.volume, jnp.inf)


def _settled(values: Array) -> Array:
    """The values rounded by one bit, so that every later use of them reads the same numbers.

    A compiler may fuse the product that made a value into a subtraction from it, and leave that
    product unrounded. A number minus itself is then not zero. It cannot fuse across a rounding.
    """
    precision = jnp.finfo(values.dtype)
    return lax.reduce_precision(values, precision.nexp, precision.nmant - 1)


def _tidy(polytope: Polytope) -> tuple[Polytope, Bool[Array, ""]]:
    """Unit normals and no row that lacks one; and whether such a row cannot be met."""
    normals, offsets, valid = polytope
    length = jnp.sqrt(jnp.sum(normals**2, axis=1))
    pointed = valid & (length > float(jnp.finfo(offsets.dtype).eps) ** 2 * jnp.abs(offsets))
    length = jnp.where(pointed, length, jnp.inf)
    unit, distance = normals / length[:, None], jnp.where(pointed, offsets, 0) / length
    tidy = Polytope(_settled(unit), _settled(distance), pointed)
    return tidy, jnp.any(valid & ~pointed & (offsets < 0))


def _without_repeats(polytope: Polytope) -> Polytope:
    normals, offsets, valid = polytope
    grain = 8 * float(jnp.finfo(offsets.dtype).eps)
    same = jnp.all(jnp.abs(normals[:, None] - normals[None]) <= grain, axis=2)
    same &= jnp.abs(offsets[:, None] - offsets[None]) <= grain * jnp.abs(offsets[None])
    repeat = jnp.any(jnp.tril(same & valid[None], -1), axis=1)
    return Polytope(normals, offsets, valid & ~repeat)


def _is_flat(polytope: Polytope) -> Bool[Array, ""]:
    """Whether two opposite rows leave only rounding between them. Their cones would not cancel."""
    normals, offsets, valid = polytope
    grain = 32 * float(jnp.finfo(offsets.dtype).eps)
    opposite = jnp.all(jnp.abs(normals[:, None] + normals[None]) <= grain, axis=2)
    closed = offsets[:, None] + offsets[None] <= grain * jnp.abs(offsets[None])
    return jnp.any(opposite & closed & valid[:, None] & valid[None])


def _tangents(normal: Float[Array, " n"]) -> Float[Array, "n n-1"]:
    """An orthonormal basis of the plane, from the reflection of the first axis onto its normal."""
    mirror = normal.at[0].add(jnp.where(normal[0] < 0, -1, 1).astype(normal.dtype))
    identity = jnp.eye(normal.size, dtype=normal.dtype)
    return (identity - 2 * jnp.outer(mirror, mirror) / (mirror @ mirror))[:, 1:]


def _segment(polytope: Polytope, empty: Bool[Array, ""]) -> Shape:
    normals, offsets, valid = polytope
    upward, downward = valid & (normals[:, 0] > 0), valid & (normals[:, 0] < 0)
    high = jnp.min(jnp.where(upward, offsets, jnp.inf))
    low = -jnp.min(jnp.where(downward, offsets, jnp.inf))
    real = ~empty & (low < high) & jnp.isfinite(high - low)
    low, high = jnp.where(real, low, 0), jnp.where(real, high, 0)
    ends = real & ((upward & (offsets == high)) | (downward & (offsets == -low)))
    return Shape(
        volume=high - low,
        moment=((high - low) * (high + low) / 2)[None],
        faces=ends.astype(offsets.dtype),
        corners=jnp.stack([low, high])[:, None],
        real=jnp.stack([real, real]),
    )


def measure(polytope: Polytope) -> Shape:
    """The exact measurements, as a sum of cones over the faces, each measured in the same way.

    The work grows as rows ** n, so this is for up to three dimensions.
    """
    polytope, empty = _tidy(polytope)
    size = polytope.normals.shape[1]
    if size == 1:
        return _segment(polytope, empty)
    normals, offsets, valid = _without_repeats(polytope)
    empty |= _is_flat(polytope)

    def face(normal: Array, offset: Array, exists: Array) -> Shape:
        # The rows are settled, so subtracting this one from one nearly parallel to it is exact. It
        # cancels itself, and two faces agree on where they meet, however small their angle.
        parallel = jnp.round(normals @ normal)
        others = normals - parallel[:, None] * normal[None]
        foot, tangents = offset * normal, _tangents(normal)
        room = (offsets - parallel * offset) - others @ foot
        flat = measure(Polytope(others @ tangents, room, valid & exists & ~empty))
        return flat._replace(
            moment=flat.volume * foot + tangents @ flat.moment,
            corners=foot[None] + flat.corners @ tangents.T,
        )

    faces = jax.vmap(face)(normals, offsets, valid)
    return Shape(
        volume=offsets @ faces.volume / size,
        moment=offsets @ faces.moment / (size + 1),
        faces=faces.volume,
        corners=faces.corners.reshape(-1, size),
        real=faces.real.reshape(-1),
    )


class Frame(NamedTuple):
    """Coordinates z in which a polytope is round: x = origin + axes @ z.

    Attributes:
        polytope: in those coordinates. It holds the unit ball, and lies within about `rows` of it.
        log_scale: the logarithm of the volume in x of a unit volume in z.
    """

    origin: Float[Array, " n"]
    axes: Float[Array, "n n"]
    polytope: Polytope
    log_scale: Float[Array, ""]


def rounded(polytope: Polytope, inner: Float[Array, " n"], running: ArrayLike = True) -> Frame:
    """The frame of Dikin's ellipsoid, near the analytic centre.

    `polytope.offsets` must here be the positive slacks at the point `inner`.
    """
    normals, slack, valid = polytope
    size, dtype = inner.size, inner.dtype
    identity = jnp.eye(size, dtype=dtype)
    rows = jnp.where(valid[:, None], normals / jnp.where(valid, slack, 1)[:, None], 0)
    fractions = jnp.asarray([0.9, 0.7, 0.5, 0.3, 0.1, 0.03], dtype)

    def newton(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        origin, axes, rows, log_scale, _, count = carry
        triangle = jnp.linalg.qr(rows, mode="r")
        change = solve_triangular(triangle, identity)
        axes, rows = axes @ change, rows @ change
        direction = -jnp.sum(rows, axis=0)
        decrement = norm(direction)
        # Newton's own step only doubles a tiny slack, so longer ones are tried as well.
        rates = rows @ direction
        lengths = fractions / jnp.maximum(jnp.max(rates), float(jnp.finfo(dtype).eps))
        lengths = jnp.append(lengths, 1 / (1 + decrement))
        gains = jnp.sum(jnp.log1p(-lengths[:, None] * rates[None]), axis=1)
        step = direction * lengths[jnp.argmax(gains)]
        going = (decrement > 0.5) & (count < _CENTRING_STEPS) & running
        step = jnp.where(going, step, 0)
        log_scale -= jnp.sum(jnp.log(jnp.abs(jnp.diag(triangle))))
        rows = rows / (1 - rows @ step)[:, None]
        return origin + axes @ step, axes, rows, log_scale, going, count + 1

    start = (inner, identity, rows, jnp.zeros((), dtype), jnp.array(True), jnp.int32(0))
    origin, axes, rows, log_scale, _, _ = lax.while_loop(lambda carry: carry[4], newton, start)
    return Frame(origin, axes, Polytope(rows, jnp.ones_like(slack), valid), log_scale)


def section(frame: Frame, grain: Float[Array, " n"]) -> tuple[Frame, Bool[Array, " n"]]:
    """Drop each direction in which the polytope is thinner than the box of half-widths `grain`.

    Returns:
        The frame of the section through the origin, and which of its axes were dropped. Those are
        zero, and 2n rows are appended that make the polytope a prism along them.
    """
    scaled = frame.axes / grain[:, None]
    # LAPACK's SVD need not return if an entry is infinite.
    _, widths, turn = jnp.linalg.svd(jnp.where(jnp.isfinite(scaled), scaled, 0))
    flat = widths < 1
    turn = jnp.where(flat[None], 0, turn.T)
    normals, offsets, valid = frame.polytope
    ends = Polytope.box(-jnp.ones_like(grain), jnp.ones_like(grain))
    prism = Polytope.join(
        Polytope(normals @ turn, offsets, valid), ends._replace(valid=jnp.tile(flat, 2))
    )
    return frame._replace(axes=frame.axes @ turn, polytope=prism), flat

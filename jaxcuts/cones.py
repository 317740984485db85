"""The cones that `conic` accepts.

Each cone but `Free` is the set of points whose eigenvalues are all nonnegative, for its
own notion of an eigenvalue. A point is the sum of its eigenvalues times an orthonormal
frame, so one formula for the least eigenvalue and its gradient serves them all, and no
decomposition is ever differentiated. A `Membership` cone has no frame, and only a least
eigenvalue.
"""

import abc
import functools
import math
from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

__all__ = ["PSD", "AbstractCone", "Free", "Membership", "Nonnegative", "SecondOrder"]

_ROOT_HALF = math.sqrt(0.5)
#: An interior point has this share of its size as room, which float32 can still see.
_MARGIN = 1e-6
#: The bracket of a bisection widens by this factor until it holds the boundary.
_WIDENING = 16.0
_NOT_SELF_SCALED = (
    "A `Membership` cone has no frames or symmetries, which this solver needs. Use SmoothedRadial."
)


class AbstractCone(eqx.Module):
    """A closed convex cone, described by the eigenvalues of its points."""

    #: Whether the cone has the frames and the symmetries that `compose` and `transform` promise.
    self_scaled: ClassVar[bool] = True

    def check(self, shape: tuple[int, ...]) -> None:
        """Raises `ValueError` if a block of this shape cannot lie in the cone."""

    @abc.abstractmethod
    def identity(self, like: Float[Array, "..."]) -> Float[Array, "..."]:
        """The point whose eigenvalues are all 1."""

    @abc.abstractmethod
    def decompose(self, x: Float[Array, "..."]) -> tuple[Float[Array, "..."], Array]:
        """The eigenvalues of `x` and their frame."""

    @abc.abstractmethod
    def compose(self, values: Float[Array, "..."], frame: Array) -> Float[Array, "..."]:
        """The point with these eigenvalues in this frame."""

    def transform(self, root: Float[Array, "..."], x: Float[Array, "..."]) -> Float[Array, "..."]:
        """Applies the cone's self-adjoint symmetry that takes the identity to `root`²."""
        return root * root * x

    def symmetrise(self, x: Float[Array, "..."]) -> Float[Array, "..."]:
        """The nearest point of the space that the cone spans."""
        return x

    def lambda_min(self, x: ArrayLike, interior: ArrayLike | None = None) -> Float[Array, ""]:
        """The greatest λ for which `x - λ * interior` lies in the cone.

        It is nonnegative exactly when `x` is in the cone. `interior` is a point strictly
        inside the cone, by default its identity.
        """
        point = self._read(x)
        if interior is not None:
            values, frame = self.decompose(jnp.asarray(interior, point.dtype))
            point = self.transform(self.compose(values**-0.5, frame), point)
        return jnp.min(self.decompose(point)[0], initial=jnp.inf)

    def _read(self, x: ArrayLike) -> Float[Array, "..."]:
        point = jnp.asarray(x)
        self.check(point.shape)
        return point if jnp.issubdtype(point.dtype, jnp.floating) else point.astype(float)


class Free(AbstractCone):
    """No restriction on the block, which has no eigenvalues."""

    def identity(self, like: Float[Array, "..."]) -> Float[Array, "..."]:
        return jnp.zeros_like(like)

    def decompose(self, x: Float[Array, "..."]) -> tuple[Float[Array, "0"], Array]:
        return jnp.zeros(0, x.dtype), x

    def compose(self, values: Float[Array, "0"], frame: Array) -> Float[Array, "..."]:
        return jnp.zeros_like(frame)


class Nonnegative(AbstractCone):
    """Every entry is at least 0. The entries are the eigenvalues."""

    def identity(self, like: Float[Array, "..."]) -> Float[Array, "..."]:
        return jnp.ones_like(like)

    def decompose(self, x: Float[Array, "..."]) -> tuple[Float[Array, "..."], Array]:
        return x, jnp.zeros(0, x.dtype)

    def compose(self, values: Float[Array, "..."], frame: Array) -> Float[Array, "..."]:
        return values


class SecondOrder(AbstractCone):
    """`x[0] >= norm(x[1:])`. Leading axes hold a stack of such cones.

    The eigenvalues are `(x[0] ± norm(x[1:])) / √2`, which makes the frame orthonormal.
    """

    def check(self, shape: tuple[int, ...]) -> None:
        if len(shape) < 1 or shape[-1] < 2:
            raise ValueError(
                "A `SecondOrder` block needs at least two entries on its last axis, but "
                f"has shape {shape}. For a single entry use `Nonnegative`."
            )

    def identity(self, like: Float[Array, "*stack n"]) -> Float[Array, "*stack n"]:
        return jnp.zeros_like(like).at[..., 0].set(1 / _ROOT_HALF)

    def decompose(self, x: Float[Array, "*stack n"]) -> tuple[Float[Array, "*stack 2"], Array]:
        head, tail = x[..., :1], x[..., 1:]
        length = jnp.linalg.norm(tail, axis=-1, keepdims=True)
        any_axis = jnp.zeros_like(tail).at[..., 0].set(1)
        axis = jnp.where(length > 0, tail / jnp.where(length > 0, length, 1), any_axis)
        return _ROOT_HALF * jnp.concatenate([head - length, head + length], -1), axis

    def compose(self, values: Float[Array, "*stack 2"], frame: Array) -> Float[Array, "*stack n"]:
        low, high = values[..., :1], values[..., 1:]
        return _ROOT_HALF * jnp.concatenate([high + low, (high - low) * frame], -1)

    def transform(
        self, root: Float[Array, "*stack n"], x: Float[Array, "*stack n"]
    ) -> Float[Array, "*stack n"]:
        determinant = jnp.prod(self.decompose(root)[0], axis=-1, keepdims=True)
        along = jnp.sum(root * x, axis=-1, keepdims=True)
        return along * root + determinant * x.at[..., 0].multiply(-1)


class PSD(AbstractCone):
    """A full symmetric positive semidefinite matrix. Leading axes hold a stack of them."""

    def check(self, shape: tuple[int, ...]) -> None:
        if len(shape) < 2 or shape[-1] != shape[-2]:
            raise ValueError(f"A `PSD` block must be a full square matrix, but has shape {shape}.")

    def identity(self, like: Float[Array, "*stack n n"]) -> Float[Array, "*stack n n"]:
        return jnp.broadcast_to(jnp.eye(like.shape[-1], dtype=like.dtype), like.shape)

    def decompose(self, x: Float[Array, "*stack n n"]) -> tuple[Float[Array, "*stack n"], Array]:
        values, vectors = jnp.linalg.eigh(x)
        return values, vectors

    def compose(self, values: Float[Array, "*stack n"], frame: Array) -> Float[Array, "*stack n n"]:
        return _symmetric((frame * values[..., None, :]) @ frame.mT)

    def transform(
        self, root: Float[Array, "*stack n n"], x: Float[Array, "*stack n n"]
    ) -> Float[Array, "*stack n n"]:
        return _symmetric(root @ x @ root)

    def symmetrise(self, x: Float[Array, "*stack n n"]) -> Float[Array, "*stack n n"]:
        return _symmetric(x)


class Membership(AbstractCone):
    """Any closed convex cone with an interior, given only by a test of membership.

    Leading axes hold a stack of such cones. It needs a radial solver, and with no dual cone to
    prove a bound, a solve ends as `uncertified`. The point is in the cone all the same.

    Args:
        contains: a JAX function from one point to a boolean. It may not close over traced values.
        interior: a point strictly inside the cone, and far from its boundary if possible. It gives
            the shape of the cone's points, and acts as its identity.
    """

    contains: Callable[[Array], ArrayLike] = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)
    entries: tuple[float, ...] = eqx.field(static=True)

    self_scaled: ClassVar[bool] = False

    def __init__(self, contains: Callable[[Array], ArrayLike], interior: ArrayLike) -> None:
        point = np.asarray(interior, float)
        self.contains, self.shape = contains, point.shape
        self.entries = tuple(point.ravel().tolist())
        # A point is strictly inside if it stays inside when any one entry moves a little.
        moves = _MARGIN * np.abs(point).max(initial=0) * np.eye(point.size)
        nearby = point + np.concatenate([moves, -moves]).reshape(-1, *point.shape)
        with jax.ensure_compile_time_eval():
            *answers, opposite = (np.asarray(contains(jnp.asarray(x))) for x in (*nearby, -point))
        if opposite.dtype != bool or opposite.size != 1:
            raise TypeError(f"`contains` must return one boolean, but returned {opposite!r}.")
        if not all(answers) or opposite:
            raise ValueError(
                "`interior` must be strictly inside the cone, and its negative outside, but "
                f"`contains` says otherwise of {point}. For all of space use `Free`."
            )

    def check(self, shape: tuple[int, ...]) -> None:
        if len(shape) < len(self.shape) or shape[len(shape) - len(self.shape) :] != self.shape:
            raise ValueError(
                f"The shape of a `Membership` block must end in that of its `interior`, "
                f"{self.shape}, but is {shape}."
            )

    def identity(self, like: Float[Array, "..."]) -> Float[Array, "..."]:
        interior = jnp.asarray(self.entries, like.dtype).reshape(self.shape)
        return jnp.broadcast_to(interior, like.shape)

    def _least(self, x: Float[Array, "..."], interior: Float[Array, "..."]) -> Float[Array, " k"]:
        def least(x: Array, interior: Array) -> Array:
            return _least_eigenvalue(self.contains, x, interior)

        return jax.vmap(least)(x.reshape(-1, *self.shape), interior.reshape(-1, *self.shape))

    def decompose(self, x: Float[Array, "..."]) -> tuple[Float[Array, " k"], Array]:
        """The least eigenvalue of each cone in the stack, and `x` in place of a frame."""
        return self._least(x, self.identity(x)), x

    def compose(self, values: Float[Array, "..."], frame: Array) -> Float[Array, "..."]:
        raise ValueError(_NOT_SELF_SCALED)

    def transform(self, root: Float[Array, "..."], x: Float[Array, "..."]) -> Float[Array, "..."]:
        raise ValueError(_NOT_SELF_SCALED)

    def lambda_min(self, x: ArrayLike, interior: ArrayLike | None = None) -> Float[Array, ""]:
        point = self._read(x)
        inside = self.identity(point) if interior is None else jnp.asarray(interior, point.dtype)
        return jnp.min(self._least(point, jnp.broadcast_to(inside, point.shape)), initial=jnp.inf)


def _size(x: Array) -> Float[Array, ""]:
    largest = jnp.max(jnp.abs(x))
    return jnp.where(largest > 0, largest, 1)


def _bisected(
    contains: Callable[[Array], ArrayLike], x: Array, interior: Array
) -> Float[Array, ""]:
    """The end of the last bracket that is in the cone, or NaN if no bracket holds the boundary."""
    info, unit = jnp.finfo(x.dtype), _size(x) / _size(interior)

    def holds(value: Array) -> Bool[Array, ""]:
        return jnp.asarray(contains(x - value * interior)).reshape(())

    def too_narrow(reach: Array) -> Bool[Array, ""]:
        return ~(holds(-reach) & ~holds(reach)) & (reach * info.eps < unit)

    def halve(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        inside = holds(middle := (low + high) / 2)
        return jnp.where(inside, middle, low), jnp.where(inside, high, middle)

    def too_wide(bracket: tuple[Array, Array]) -> Bool[Array, ""]:
        low, high = bracket
        return high - low > info.eps * jnp.maximum(unit, 2 * jnp.abs(low)) + info.tiny

    reach = lax.while_loop(too_narrow, lambda reach: _WIDENING * reach, 2 * unit)
    low, _ = lax.while_loop(too_wide, halve, (-reach, reach))
    return jnp.where(reach * info.eps < unit, low, jnp.nan)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _least_eigenvalue(
    contains: Callable[[Array], ArrayLike], x: Array, interior: Array
) -> Float[Array, ""]:
    """The greatest λ for which x − λ·interior is in the cone.

    It is concave and Lipschitz (Renegar, Proposition 2.1), so differences give its slope, though
    only roughly near a kink.
    """
    return _bisected(contains, x, interior)


@_least_eigenvalue.defjvp
def _(
    contains: Callable[[Array], ArrayLike], primals: tuple, tangents: tuple
) -> tuple[Array, Array]:
    x, interior = primals
    # This step balances the rounding of a central difference against its error.
    step = float(jnp.finfo(x.dtype).eps) ** (1 / 3) * _size(x)
    units = jnp.eye(x.size, dtype=x.dtype).reshape(x.size, *x.shape)
    points = x[None] + step * jnp.concatenate([0 * units[:1], units, -units])
    values = jax.vmap(lambda point: _bisected(contains, point, interior))(points)
    value, (ahead, behind) = values[0], values[1:].reshape(2, *x.shape)
    slope = (ahead - behind) / (2 * step)
    return value, jnp.sum(slope * (tangents[0] - value * tangents[1]))


def _symmetric(matrix: Float[Array, "*stack n n"]) -> Float[Array, "*stack n n"]:
    return (matrix + matrix.mT) / 2

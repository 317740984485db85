"""The cones that `conic` accepts.

Each cone but `Free` is the set of points whose eigenvalues are all nonnegative, for its
own notion of an eigenvalue. A point is the sum of its eigenvalues times an orthonormal
frame, so one formula for the least eigenvalue and its gradient serves them all, and no
decomposition is ever differentiated.
"""

import abc
import math

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

__all__ = ["PSD", "AbstractCone", "Free", "Nonnegative", "SecondOrder"]

_ROOT_HALF = math.sqrt(0.5)


class AbstractCone(eqx.Module):
    """A closed convex cone, described by the eigenvalues of its points."""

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
        point = jnp.asarray(x)
        point = point if jnp.issubdtype(point.dtype, jnp.floating) else point.astype(float)
        self.check(point.shape)
        if interior is not None:
            values, frame = self.decompose(jnp.asarray(interior, point.dtype))
            point = self.transform(self.compose(values**-0.5, frame), point)
        return jnp.min(self.decompose(point)[0], initial=jnp.inf)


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


def _symmetric(matrix: Float[Array, "*stack n n"]) -> Float[Array, "*stack n n"]:
    return (matrix + matrix.mT) / 2

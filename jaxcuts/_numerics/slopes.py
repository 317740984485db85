"""The gradients of some rows, stored in the form that their structure allows."""

import abc
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .factor import diagonal_of

Vector = Float[Array, " size"]
Rows = Float[Array, "*rows"]


class Slopes(eqx.Module):
    """A Jacobian J, from the variables to an array of rows."""

    @abc.abstractmethod
    def along(self, step: Vector) -> Rows:
        """J step."""

    @abc.abstractmethod
    def combined(self, weights: Rows) -> Vector:
        """Jᵀ weights."""

    @abc.abstractmethod
    def scaled(self, factors: Rows) -> "Slopes":
        """Each row times its factor."""

    @abc.abstractmethod
    def mapped(self, linear: Callable[[Rows], Array]) -> "Slopes":
        """The Jacobian of `linear(rows)`."""

    @abc.abstractmethod
    def entrywise(self, function: Callable[[Array], Array]) -> "Slopes":
        """A function that keeps zero, applied to each entry."""

    @abc.abstractmethod
    def squares(self) -> Vector:
        """The diagonal of JᵀJ."""

    @abc.abstractmethod
    def diagonal(self) -> Vector:
        """The diagonal of a square J, such as a Hessian."""

    @abc.abstractmethod
    def dense(self) -> Float[Array, "size count"]:
        """Jᵀ in full."""

    @abc.abstractmethod
    def zeros(self) -> Rows:
        """A zero for each row."""

    def in_basis(self, basis: Float[Array, "size size"]) -> Float[Array, "size count"]:
        """(J basis)ᵀ."""
        return basis.T @ self.dense()

    def magnitudes(self, step: Vector) -> Rows:
        """|J| |step|: the size of the terms that make up `along(step)`."""
        return self.entrywise(jnp.abs).along(jnp.abs(step))

    def row_squares(self, weights: Vector) -> Rows:
        """Each row's squared length, with these weights on the variables."""
        return self.entrywise(jnp.square).along(weights)


class DenseSlopes(Slopes):
    """Each row's gradient is a column of `matrix`."""

    matrix: Float[Array, "size count"]
    shape: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, jacobian: Float[Array, "*rows size"]) -> "DenseSlopes":
        return cls(jacobian.reshape(-1, jacobian.shape[-1]).T, jacobian.shape[:-1])

    def along(self, step: Vector) -> Rows:
        return (step @ self.matrix).reshape(self.shape)

    def combined(self, weights: Rows) -> Vector:
        return self.matrix @ weights.ravel()

    def scaled(self, factors: Rows) -> "DenseSlopes":
        factors = jnp.broadcast_to(factors, self.shape).reshape(1, -1)
        return DenseSlopes(self.matrix * factors, self.shape)

    def mapped(self, linear: Callable[[Rows], Array]) -> "DenseSlopes":
        stack = jax.vmap(linear)(self.matrix.reshape(-1, *self.shape))
        return DenseSlopes(stack.reshape(len(stack), -1), stack.shape[1:])

    def entrywise(self, function: Callable[[Array], Array]) -> "DenseSlopes":
        return DenseSlopes(function(self.matrix), self.shape)

    def squares(self) -> Vector:
        return self.matrix**2 @ jnp.ones(self.matrix.shape[1], self.matrix.dtype)

    def diagonal(self) -> Vector:
        return diagonal_of(self.matrix)

    def dense(self) -> Float[Array, "size count"]:
        return self.matrix

    def zeros(self) -> Rows:
        return jnp.zeros(self.shape, self.matrix.dtype)


class DiagonalSlopes(Slopes):
    """Row i reads variable i alone."""

    entries: Vector

    def along(self, step: Vector) -> Rows:
        return self.entries * step

    def combined(self, weights: Rows) -> Vector:
        return self.entries * weights

    def scaled(self, factors: Rows) -> "DiagonalSlopes":
        return DiagonalSlopes(self.entries * factors)

    def mapped(self, linear: Callable[[Rows], Array]) -> DenseSlopes:
        return DenseSlopes(self.dense(), self.entries.shape).mapped(linear)

    def entrywise(self, function: Callable[[Array], Array]) -> "DiagonalSlopes":
        return DiagonalSlopes(function(self.entries))

    def squares(self) -> Vector:
        return self.entries**2

    def diagonal(self) -> Vector:
        return self.entries

    def dense(self) -> Float[Array, "size count"]:
        return jnp.diag(self.entries)

    def in_basis(self, basis: Float[Array, "size size"]) -> Float[Array, "size count"]:
        return basis.T * self.entries[None, :]

    def zeros(self) -> Rows:
        return jnp.zeros_like(self.entries)

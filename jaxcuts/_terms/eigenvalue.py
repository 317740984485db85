"""The largest eigenvalue of each symmetric matrix, or the sum of the k largest.

These are the maximum and the sum of the largest over the semidefinite cone. The spectral and the
nuclear norm of M are those of the matrix [[0, M], [Mᵀ, 0]].
"""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from .._numerics.root import known_root
from .._numerics.slopes import Rows, Slopes
from .cone import Basis, Complementarity, Orthant
from .epigraph import Epigraph
from .largest import Largest, LargestFace, sides
from .semidefinite import (
    Congruence,
    Matrices,
    SemidefiniteCone,
    Values,
    composed,
    diagonal,
    eigen,
    identity,
    seen_in,
    symmetric,
    times,
    transposed,
)
from .term import Face, Groups, Mask, Variables, inner, spread, total


def _read(arguments: Array) -> Matrices:
    return symmetric(jnp.moveaxis(arguments, 0, -1))


def _cone(arguments: Array) -> SemidefiniteCone:
    return SemidefiniteCone(_read(arguments).shape, jnp.zeros((), arguments.dtype))


def _first(count: Array | int, like: Array) -> Mask:
    """True for the first `count` eigenvalues of each group."""
    return lax.broadcasted_iota(jnp.int32, like.shape, 0) < count


def _number(mask: Mask) -> Array:
    return jnp.sum(mask, axis=0, keepdims=True, dtype=jnp.int32)


def _indicator(vectors: Matrices, variables: Variables, predictor: Variables) -> Values:
    """That of each eigenvector of the argument, which near a centre the others share."""
    old, new = (
        Variables(*(diagonal(seen_in(vectors, each)) for each in pair[:2]))
        for pair in (variables, predictor)
    )
    return Orthant(jnp.ones_like(old.slack)).indicator(old, new)


def _subgradient(arguments: Matrices, count: int) -> tuple[Matrices, Mask]:
    values, vectors = eigen(arguments)
    top = _first(count, values)
    return composed(vectors, top.astype(values.dtype)), jnp.stack([top, ~top])


class Eigenvalue(Epigraph):
    """The largest. Its active set is that of `Largest`, over the eigenvalues in order."""

    polyhedral: ClassVar[bool] = False
    semidefinite: SemidefiniteCone

    @classmethod
    def of(cls, arguments: Array) -> "Eigenvalue":
        return cls(_cone(arguments))

    @property
    def cone(self) -> SemidefiniteCone:
        return self.semidefinite

    def masked(self, arguments: PyTree) -> PyTree:
        return _read(arguments)

    def no_rows(self) -> Mask:
        return jnp.zeros((2, *self.cone.shape[1:]), bool)

    def indicator(self, arguments: PyTree, variables: Variables, predictor: Variables) -> Array:
        found = _indicator(eigen(arguments)[1], variables, predictor)
        return jnp.stack([jnp.where(_first(1, found), 1, found), jnp.ones_like(found)])

    def subgradient(self, arguments: PyTree) -> tuple[Array, Mask]:
        return _subgradient(arguments, 1)

    def face(self, arguments: PyTree, dual: Array, active: Mask) -> Face:
        return _SpectralFace.of(arguments, dual, active.at[1].set(True), 1)


class Eigenvalues(Largest):
    """The sum of the `count` largest."""

    polyhedral: ClassVar[bool] = False

    @classmethod
    def of(cls, arguments: Array, count: int) -> "Eigenvalues":
        return cls(_cone(arguments), count)

    def masked(self, arguments: PyTree) -> PyTree:
        return _read(arguments)

    def spectrum(self, point: Array) -> Array:
        return eigen(point)[0]

    def positive_part(self, point: Array) -> Array:
        values, vectors = eigen(point)
        return composed(vectors, jnp.maximum(values, 0))

    def shared(self, first: Complementarity, second: Complementarity) -> tuple[Basis, Array, Array]:
        assert isinstance(first.basis, Congruence) and isinstance(second.basis, Congruence)
        basis, stiffness = first.basis.shared_with(second.basis)
        return basis, first.stiffness, stiffness

    def no_rows(self) -> Mask:
        return jnp.zeros((2, *self.cone.unit.shape[1:]), bool)

    def indicator(self, arguments: PyTree, variables: Variables, predictor: Variables) -> Array:
        vectors, pairs = eigen(arguments)[1], zip(sides(variables), sides(predictor), strict=True)
        return jnp.stack([_indicator(vectors, *pair) for pair in pairs])

    def subgradient(self, arguments: PyTree) -> tuple[Array, Mask]:
        dual, active = _subgradient(arguments, self.count)
        return jnp.stack([dual, self.cone.unit - dual]), active

    def face(self, arguments: PyTree, dual: Array, active: Mask) -> Face:
        return _SpectralFace.of(arguments, dual[0], active, self.count)


def _riccati(data: tuple[Matrices, Mask, Matrices], rotation: Matrices) -> Matrices:
    matrices, within, _ = data
    image = matrices + times(matrices, rotation)
    return jnp.where(within, rotation, image - times(rotation, jnp.where(within, image, 0)))


def _sylvester(
    data: tuple[Matrices, Mask, Matrices], _: Matrices, linear: Any, target: Matrices
) -> Matrices:
    """Where the matrices are diagonal, the derivative of `_riccati` is entrywise."""

    def divide(_: Any, target: Matrices) -> Matrices:
        return target / data[2]

    return lax.custom_linear_solve(linear, target, divide, divide)


class _SpectralFace(Face):
    """The eigenvalues fall into three blocks: above the threshold, tied with it, and below it.

    Single eigenvalues within a block are not smooth, but the block as a matrix is. The face holds
    the tied block at a multiple of the identity.

    Attributes:
        order: the face of the eigenvalues as numbers.
        vectors: the eigenvectors, as `values` are the eigenvalues, where the face was made.
        weights: the dual in that basis.
    """

    order: LargestFace
    values: Values
    vectors: Matrices
    weights: Matrices

    @classmethod
    def of(cls, arguments: Matrices, dual: Matrices, active: Mask, count: int) -> "_SpectralFace":
        values, vectors = eigen(arguments)
        dual = seen_in(vectors, dual)
        counted = _first(jnp.maximum(_number(active[0]), count), values)
        above = _first(jnp.minimum(_number(~active[1]), count), values)
        blocks = jnp.stack([counted, ~above])
        order = LargestFace.of(jnp.ones_like(values), count, diagonal(dual), blocks)
        held, unit = order.held[:, None] & order.held[None, :], identity(dual)
        weights = jnp.where(held, dual * (1 - unit), 0) + unit * order.dual[0][None]
        dual = _as_dual(seen_in(transposed(vectors), weights), count)
        return cls(order.active, dual, held, order, values, vectors, weights)

    def _blocks(self, arguments: Matrices) -> Matrices:
        """D, which is block diagonal and similar to the arguments M in the basis.

        M (I + X) = (I + X) D is a Riccati equation for X, which is zero within the blocks.
        """
        kinds = self.active[0].astype(jnp.int32) - self.active[1].astype(jnp.int32)
        within, matrices = kinds[:, None] == kinds[None, :], seen_in(self.vectors, arguments)
        gaps = self.values[:, None] - self.values[None, :]
        gaps = jnp.where(within | (gaps == 0), 1, gaps)

        data, zero = (matrices, within, gaps), jnp.zeros_like(matrices)
        rotation = known_root(data, zero, residual=_riccati, solve=_sylvester)
        return symmetric(jnp.where(within, matrices + times(matrices, rotation), 0))

    def _centred(self, block: Matrices) -> Matrices:
        unit = jnp.where(self.held, identity(block), 0)
        mean = inner(unit, block) / jnp.maximum(total(unit), 1)
        return jnp.where(self.held, block, 0) - unit * spread(mean, block)

    def level(self, arguments: PyTree) -> Groups:
        return inner(self.weights, self._blocks(arguments))

    def ties(self, arguments: PyTree) -> Rows:
        return self._centred(self._blocks(arguments))

    def tie_slopes(self, rows: Slopes) -> None:
        return None

    def moved(self, arguments: PyTree, multipliers: Rows) -> Array:
        weights = self.weights + self._centred(symmetric(multipliers))
        return _as_dual(seen_in(transposed(self.vectors), weights), self.order.count)

    def margins(self, arguments: PyTree, dual: Array) -> Array:
        weights = seen_in(self.vectors, dual if self.order.count == 1 else dual[0])
        # With the other blocks set beyond its range, the tied one's eigenvalues keep their places.
        beyond = (1 + total(jnp.abs(weights)))[None] * (2 * self.order.dual[0] - 1)
        apart = identity(weights) * jnp.where(self.order.held, 0, beyond)[None]
        tied = eigen(jnp.where(self.held, weights, 0) + apart)[0]
        shares = jnp.where(self.order.held, tied, self.order.dual[0])
        values = diagonal(seen_in(self.vectors, arguments))
        margins = self.order.margins(values, jnp.stack([shares, 1 - shares]))
        # With weights that sum to 1, none can pass 1 before another passes 0.
        return margins.at[1].set(jnp.inf) if self.order.count == 1 else margins


def _as_dual(weights: Matrices, count: int) -> Array:
    return weights if count == 1 else jnp.stack([weights, identity(weights) - weights])

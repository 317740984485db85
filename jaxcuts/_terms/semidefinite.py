"""The cone of positive semidefinite matrices. An array has the shape (rows, columns, groups)."""

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._numerics.control import at_least
from .cone import Basis, Complementarity, Cone
from .term import Groups, Scalar, Variables

Matrices = Float[Array, "order order groups"]
Values = Float[Array, "order groups"]


def transposed(matrices: Matrices) -> Matrices:
    return jnp.swapaxes(matrices, 0, 1)


def symmetric(matrices: Matrices) -> Matrices:
    return (matrices + transposed(matrices)) / 2


def times(left: Matrices, right: Matrices) -> Matrices:
    if left.shape[-1] == 1:
        return (left[..., 0] @ right[..., 0])[..., None]
    return jnp.einsum("ijg,jkg->ikg", left, right)


def seen_in(basis: Matrices, matrices: Matrices) -> Matrices:
    """basisᵀ · matrices · basis."""
    return times(times(transposed(basis), matrices), basis)


def identity(like: Matrices) -> Matrices:
    return jnp.broadcast_to(jnp.eye(len(like), dtype=like.dtype)[..., None], like.shape)


def diagonal(matrices: Matrices) -> Values:
    return jnp.sum(identity(matrices) * matrices, axis=1)


def composed(vectors: Matrices, values: Values) -> Matrices:
    """The matrices with these eigenvectors and eigenvalues."""
    return times(vectors * values[None], transposed(vectors))


def eigen(matrices: Matrices) -> tuple[Values, Matrices]:
    """The eigenvalues, largest first, and the eigenvectors as columns."""
    values, vectors = jnp.linalg.eigh(jnp.moveaxis(-matrices, -1, 0))
    return -values.T, jnp.moveaxis(vectors, 0, -1)


def _svd(matrices: Matrices) -> tuple[Matrices, Values, Matrices]:
    left, values, right = jnp.linalg.svd(jnp.moveaxis(matrices, -1, 0))
    return jnp.moveaxis(left, 0, -1), values.T, right.T


def _positive(matrices: Matrices) -> tuple[Values, Matrices]:
    """As `eigen`, for matrices that are positive definite but for rounding."""
    values, vectors = eigen(matrices)
    return at_least(values, jnp.finfo(values.dtype).eps * values[:1]), vectors


class Congruence(Basis):
    """The slack becomes R⁻¹ S R⁻ᵀ and the dual Rᵀ Z R. `backward` is R⁻ᵀ."""

    forward: Matrices
    backward: Matrices

    def primal(self, slack: Array) -> Array:
        return seen_in(self.backward, slack)

    def dual(self, dual: Array) -> Array:
        return seen_in(self.forward, dual)

    def from_primal(self, slack: Array) -> Array:
        return symmetric(seen_in(transposed(self.forward), slack))

    def from_dual(self, dual: Array) -> Array:
        return symmetric(seen_in(transposed(self.backward), dual))

    def shared_with(self, other: "Congruence") -> tuple["Congruence", Matrices]:
        """A rotation of this basis in which the other's scaling is entrywise, and its entries."""
        _, values, right = _svd(times(transposed(other.backward), self.forward))
        basis = Congruence(times(self.forward, right), times(self.backward, right))
        return basis, (values[:, None] * values[None, :]) ** 2


class _SemidefiniteScaling(Complementarity):
    """In the basis, both the slack and the dual are the diagonal matrix of `values`."""

    variables: Variables
    values: Values

    def _paired(self, variables: Variables) -> Matrices:
        return symmetric(times(self.basis.primal(variables.slack), self.basis.dual(variables.dual)))

    def pull(self, target: Groups | None, predictor: Variables | None) -> Array:
        residual = -self._paired(self.variables)
        if target is not None:
            residual += identity(residual) * target[None, None]
        if predictor is not None:
            residual -= self._paired(predictor)
        return self.basis.from_dual(2 * residual / (self.values[:, None] + self.values[None, :]))


class SemidefiniteCone(Cone):
    """Symmetric matrices with no negative eigenvalue."""

    shape: tuple[int, ...] = eqx.field(static=True)
    zero: Scalar

    @property
    def unit(self) -> Array:
        return identity(jnp.broadcast_to(self.zero, self.shape))

    def largest(self, point: Array) -> Groups:
        return eigen(point)[0][0]

    def inverse(self, slack: Array) -> Array:
        values, vectors = _positive(slack)
        return composed(vectors, 1 / values)

    def log(self, slack: Array) -> Groups:
        return jnp.sum(jnp.log(_positive(slack)[0]), axis=0)

    def slack(self, level: Groups, point: Array, least: Array) -> Array:
        return self.unit * level[None, None] - point

    def off_centre(self, variables: Variables, target: Groups) -> Array:
        return symmetric(times(variables.dual, variables.slack)) - self.unit * target[None, None]

    def rate(self, point: Array, change: Array) -> Scalar:
        values, vectors = _positive(point)
        return jnp.max(self.largest(-seen_in(vectors * lax.rsqrt(values)[None], change)))

    def linearised(self, variables: Variables, compliance: Array | None) -> Complementarity:
        # A derivative passes through the residual alone, which is zero at a centre.
        spectra = map(_positive, lax.stop_gradient((variables.slack, variables.dual)))
        slack, dual = (vectors * jnp.sqrt(values)[None] for values, vectors in spectra)
        left, values, right = _svd(times(transposed(dual), slack))
        scale = lax.rsqrt(values)[None]
        basis = Congruence(times(slack, right) * scale, times(dual, left) * scale)
        return _SemidefiniteScaling(basis, jnp.ones_like(slack), variables, values)

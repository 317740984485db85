"""The cones in which slacks and duals lie, and the simplest of them."""

import abc

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from .._numerics.control import at_least
from .term import Groups, Mask, Scalar, Variables, spread, total


class Basis(eqx.Module):
    """Coordinates in which a slack and its dual are scaled alike. These are the plain ones."""

    def primal(self, slack: Array) -> Array:
        """A slack in these coordinates."""
        return slack

    def dual(self, dual: Array) -> Array:
        """A dual in these coordinates, so that the inner product is kept."""
        return dual

    def from_primal(self, slack: Array) -> Array:
        return slack

    def from_dual(self, dual: Array) -> Array:
        return dual


class Complementarity(eqx.Module):
    """Linearised: change of dual = pull − W (change of slack), with W diagonal in `basis`."""

    basis: Basis
    stiffness: Array

    def __call__(self, slack: Array) -> Array:
        """W slack."""
        return self.basis.from_dual(self.stiffness * self.basis.primal(slack))

    def root(self, slack: Array) -> Array:
        """A vector whose squared norm is slack · W slack."""
        return jnp.sqrt(self.stiffness) * self.basis.primal(slack)

    @abc.abstractmethod
    def pull(self, target: Groups | None, predictor: Variables | None) -> Array:
        """As `Scaling.pull`."""


class Cone(eqx.Module):
    """A self-dual cone for each group."""

    @property
    @abc.abstractmethod
    def unit(self) -> Array:
        """E, the point whose eigenvalues are all 1."""

    @property
    def degree(self) -> Groups:
        return total(self.unit)

    @abc.abstractmethod
    def largest(self, point: Array) -> Groups:
        """The least t for which t E − point is in the cone."""

    @abc.abstractmethod
    def inverse(self, slack: Array) -> Array:
        """The dual whose product with the slack is E."""

    @abc.abstractmethod
    def slack(self, level: Groups, point: Array, least: Array) -> Array:
        """level · E − point, which is above `least` but for rounding, and is kept inside."""

    @abc.abstractmethod
    def log(self, slack: Array) -> Groups:
        """The function whose gradient is `inverse`."""

    def filled(self, slack: Array) -> Array:
        """The slack, with 1 for any entry that is absent."""
        return slack

    def off_centre(self, variables: Variables, target: Groups) -> Array:
        """dual × slack − target · E."""
        return variables.dual * variables.slack - spread(target, self.unit) * self.unit

    @abc.abstractmethod
    def rate(self, point: Array, change: Array) -> Scalar:
        """One over the step at which some group reaches the boundary, or at most zero."""

    @abc.abstractmethod
    def linearised(self, variables: Variables, compliance: Array | None) -> Complementarity:
        """The Nesterov-Todd scaling. `compliance` acts as further slack."""


class _Entrywise(Complementarity):
    variables: Variables
    inverse: Array

    def pull(self, target: Groups | None, predictor: Variables | None) -> Array:
        residual = -self.variables.dual * self.variables.slack
        if target is not None:
            residual += spread(target, residual)
        if predictor is not None:
            residual -= predictor.dual * predictor.slack
        return residual * self.inverse


class Orthant(Cone):
    """Entries that are not negative. One that is absent has the slack 1 and the dual 0.

    Attributes:
        present: 1 for each entry that is there, and 0 for the others.
    """

    present: Array

    @property
    def unit(self) -> Array:
        return self.present

    @property
    def mask(self) -> Mask:
        return self.present > 0

    def largest(self, point: Array) -> Groups:
        point = jnp.where(self.mask, point, -jnp.inf)
        return jnp.maximum(*point) if len(point) == 2 else jnp.max(point, axis=0)

    def inverse(self, slack: Array) -> Array:
        return self.present / slack

    def log(self, slack: Array) -> Groups:
        return total(jnp.log(self.filled(slack)))

    def slack(self, level: Groups, point: Array, least: Array) -> Array:
        return self.filled(at_least(spread(level, point) - point, least))

    def filled(self, slack: Array) -> Array:
        return jnp.where(self.mask, slack, 1)

    def rate(self, point: Array, change: Array) -> Scalar:
        return jnp.max(jnp.where(self.mask, -change * (1 / point), 0))

    def linearised(self, variables: Variables, compliance: Array | None) -> Complementarity:
        slack = variables.slack if compliance is None else variables.slack + compliance
        # Dividing is slow, and the rest of the step uses the same reciprocal.
        inverse = self.present * (1 / slack)
        return _Entrywise(Basis(), variables.dual * inverse, variables, inverse)

    def indicator(self, variables: Variables, predictor: Variables) -> Array:
        """The share of its dual that the predictor keeps, less that of its slack."""
        kept = predictor.dual * (1 / variables.dual) - predictor.slack * (1 / variables.slack)
        return jnp.where(self.mask, kept, -1)

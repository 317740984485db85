"""Affine rows that must be zero. They have multipliers of either sign, and no slack."""

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._numerics.slopes import Rows
from .cone import Orthant
from .inequality import Inequality, InequalityFace
from .term import Face, Groups, Mask, Scalar, Variables


class Equality(Inequality):
    """Its cone is empty, so it has no barrier. In Newton's equations its rows are ties."""

    @classmethod
    def of(cls, arguments: Array) -> "Equality":
        return cls(Orthant(jnp.zeros_like(arguments)))

    def masked(self, arguments: PyTree) -> PyTree:
        return arguments

    def start(self, arguments: PyTree, margin: Groups) -> tuple[Groups, Variables]:
        return arguments, Variables(self.even_dual(), self.even_dual())

    def rates(self, variables: Variables, change: Variables) -> tuple[Scalar, Scalar]:
        zero = jnp.zeros((), variables.dual.dtype)
        return zero, zero

    def settle(self, arguments: PyTree, planned: Variables) -> tuple[Groups, Variables]:
        return arguments, planned

    def indicator(self, arguments: PyTree, variables: Variables, predictor: Variables) -> Array:
        return jnp.ones_like(arguments)

    def face(self, arguments: PyTree, dual: Array, active: Mask) -> Face:
        held = jnp.ones_like(active)
        return _EqualityFace(held, dual, held, self)


class _EqualityFace(InequalityFace):
    def margins(self, arguments: PyTree, dual: Array) -> Rows:
        return jnp.full_like(dual, jnp.inf)

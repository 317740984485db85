"""The largest of several branches, in each group."""

import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, PyTree

from .._numerics.slopes import Rows, Slopes
from .cone import Orthant
from .epigraph import Epigraph
from .term import Face, Groups, Mask, Variables, inner, spread, total


def first_largest(values: Array) -> Mask:
    """True for one largest entry of each group."""
    if len(values) == 2:
        return jnp.stack([values[0] >= values[1], ~(values[0] >= values[1])])
    places = lax.broadcasted_iota(jnp.int32, values.shape, 0)
    return places == lax.argmax(values, 0, jnp.int32)[None]


class Maximum(Epigraph):
    """Its arguments have the shape (branches, groups). A branch that is -inf is absent.

    Attributes:
        present: 1 for each branch that is there. An empty group keeps its first, which reads 0.
    """

    finite: Mask
    present: Array

    @classmethod
    def of(cls, arguments: Array) -> "Maximum":
        return cls(*cls._masks(~jnp.isneginf(arguments), arguments.dtype))

    @staticmethod
    def _masks(finite: Mask, dtype: DTypeLike) -> tuple[Mask, Array]:
        first = lax.broadcasted_iota(jnp.int32, finite.shape, 0) == 0
        return finite, (finite | first & ~jnp.any(finite, axis=0, keepdims=True)).astype(dtype)

    @property
    def cone(self) -> Orthant:
        return Orthant(self.present)

    def masked(self, arguments: PyTree) -> PyTree:
        return jnp.where(self.finite, arguments, 0)

    def passed_on(self, level: Groups) -> Groups:
        return jnp.where(jnp.any(self.finite, axis=0), level, -jnp.inf)

    def indicator(self, arguments: PyTree, variables: Variables, predictor: Variables) -> Array:
        return self.cone.indicator(variables, predictor)

    def subgradient(self, arguments: PyTree) -> tuple[Array, Mask]:
        active = first_largest(jnp.where(self.cone.mask, self.point(arguments), -jnp.inf))
        return active.astype(self.present.dtype), active

    def _on_face(self, dual: Array, active: Mask) -> tuple[Mask, Array, Mask]:
        """The active branches, of which there is at least one, their weights, and the heaviest."""
        heaviest = first_largest(jnp.where(active, 1 + dual, dual))
        active = (active & self.cone.mask) | heaviest
        dual = jnp.where(active, jnp.maximum(dual, jnp.finfo(dual.dtype).tiny), 0)
        return active, self.normalised(dual, None), heaviest

    def face(self, arguments: PyTree, dual: Array, active: Mask) -> Face:
        active, dual, heaviest = self._on_face(dual, active)
        return MaximumFace(active, dual, active & ~heaviest, self, heaviest.astype(dual.dtype))


class MaximumFace(Face):
    """Each active branch is tied to the heaviest, where `reference` is 1."""

    term: Maximum
    reference: Array

    def level(self, arguments: PyTree) -> Groups:
        return self.term.pairing(self.dual, arguments)

    def _above(self, arguments: PyTree) -> Array:
        point = self.term.point(arguments)
        return point - spread(inner(self.reference, point), point)

    def ties(self, arguments: PyTree) -> Rows:
        return self._above(arguments)

    def tie_slopes(self, rows: Slopes) -> Slopes:
        return rows.mapped(self._above)

    def moved(self, arguments: PyTree, multipliers: Rows) -> Array:
        return self.dual + multipliers - self.reference * spread(total(multipliers), self.dual)

    def margins(self, arguments: PyTree, dual: Array) -> Array:
        slack = jnp.where(self.term.cone.mask, -self._above(arguments), jnp.inf)
        return jnp.where(self.active, dual, slack)

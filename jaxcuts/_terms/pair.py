"""The larger of two values: abs, relu, and each side of a clip.

It is a maximum whose Newton's equations need the gradient of a − b alone.
"""

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._numerics.slopes import Rows, Slopes
from .epigraph import EpigraphScaling
from .maximum import Maximum, MaximumFace
from .term import Face, Groups, Mask, Scaling, Variables


class Pair(Maximum):
    """Its arguments are a tuple (a, b)."""

    @classmethod
    def of(cls, arguments: PyTree) -> "Pair":
        point = jnp.stack(arguments[:2])
        return cls(*cls._masks(~jnp.isneginf(point), point.dtype))

    def masked(self, arguments: PyTree) -> PyTree:
        sides = (jnp.where(self.finite[side], arguments[side], 0) for side in (0, 1))
        return *sides, *arguments[2:]

    def point(self, arguments: PyTree) -> Array:
        return jnp.stack(arguments[:2])

    def rows(self, arguments: PyTree) -> Rows:
        return arguments[0] - arguments[1]

    def from_rows(self, rows: Rows) -> Array:
        return jnp.stack([rows, jnp.zeros_like(rows)])

    def to_rows(self, dual: Array) -> Rows:
        return dual[0]

    def pairing(self, dual: Array, arguments: PyTree) -> Groups:
        return dual[0] * arguments[0] + dual[1] * arguments[1]

    def scaling(self, arguments: PyTree, variables: Variables, inner: PyTree | None) -> Scaling:
        compliance = None if inner is None else self.point(inner)
        return PairScaling.of(self, self.cone.linearised(variables, compliance))

    def face(self, arguments: PyTree, dual: Array, active: Mask) -> Face:
        active, dual, heaviest = self._on_face(dual, active)
        return _PairFace(active, dual, active[0] & active[1], self, heaviest.astype(dual.dtype))


class PairScaling(EpigraphScaling):
    """The two branches are springs in series."""

    @property
    def stiffness(self) -> Groups:
        """w₀ w₁ / (w₀ + w₁)."""
        return self.mean[0] * self.weights.stiffness[1]

    def _centred(self, rise: Rows) -> Array:
        return jnp.stack([self.mean[1] * rise, -self.mean[0] * rise])

    def _deviation(self, pull: Array | None, rise: Rows) -> Array:
        response = self.response(pull, rise)
        return jnp.stack([response, -response])

    def at_rest(self, pull: PyTree, zeros: Rows) -> Rows:
        return self.mean[1] * pull[0] - self.mean[0] * pull[1]

    def root(self, slopes: Slopes, weight: Groups) -> Slopes:
        return slopes.scaled(jnp.sqrt(weight * self.stiffness))

    def response(self, pull: Array | None, rise: Rows) -> Rows:
        return self.stiffness * rise + (0 if pull is None else self.at_rest(pull, rise))


class _PairFace(MaximumFace):
    def ties(self, arguments: PyTree) -> Rows:
        return self.term.rows(arguments)

    def tie_slopes(self, rows: Slopes) -> Slopes:
        return rows

    def moved(self, arguments: PyTree, multipliers: Rows) -> Array:
        return self.dual + jnp.stack([multipliers, -multipliers])

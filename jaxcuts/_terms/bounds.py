"""Bounds on the variables: inequalities that every iterate meets, and whose rows are x itself."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._numerics.box import pinned
from .._numerics.slopes import Rows, Vector
from .cone import Orthant
from .inequality import Inequality, InequalityFace
from .maximum import first_largest
from .term import Face, Groups, Mask, Variables, total


class Bounds(Inequality):
    """Its argument is x, and each variable is a group. A pinned variable has no bound here.

    Attributes:
        signs: for each side, −1 if it is the lower and 1 if it is the upper.
        limits: where each side is, or 0 where it is absent.
    """

    signs: tuple[int, ...] = eqx.field(static=True)
    limits: Array

    @classmethod
    def of(cls, x: Vector, lower: Vector | None, upper: Vector | None) -> "Bounds":  # pyright: ignore[reportIncompatibleMethodOverride]
        sides = {sign: side for sign, side in ((-1, lower), (1, upper)) if side is not None}
        present = jnp.stack([~jnp.isposinf(sign * side) for sign, side in sides.items()])
        present &= ~pinned(x, lower, upper)[None]
        limits = jnp.where(present, jnp.stack(list(sides.values())), 0)
        return cls(Orthant(present.astype(x.dtype)), tuple(sides), limits)

    def masked(self, arguments: PyTree) -> PyTree:
        return arguments

    def point(self, arguments: PyTree) -> Array:
        rows = [
            sign * (arguments - side) for sign, side in zip(self.signs, self.limits, strict=True)
        ]
        return jnp.where(self.cone.mask, jnp.stack(rows), -1)

    def from_rows(self, rows: Rows) -> Array:
        return jnp.stack([sign * rows for sign in self.signs])

    def to_rows(self, dual: Array, power: int = 1) -> Rows:
        return total(jnp.stack([sign**power * dual[k] for k, sign in enumerate(self.signs)]))

    def start(self, arguments: PyTree, margin: Groups) -> tuple[Groups, Variables]:
        slack = -self.point(arguments)
        return arguments, Variables(slack, self.cone.inverse(slack))

    def settle(self, arguments: PyTree, planned: Variables) -> tuple[Groups, Variables]:
        return arguments, planned._replace(slack=-self.point(arguments))

    def face(self, arguments: PyTree, dual: Array, active: Mask) -> Face:
        active &= self.cone.mask
        if len(self.signs) == 2:
            active &= first_largest(jnp.where(active, dual, -1))
        dual = jnp.where(active, jnp.maximum(dual, 0), 0)
        return _BoundsFace(active, dual, jnp.any(active, axis=0), self)


class _BoundsFace(InequalityFace):
    """A variable is tied to its one active side."""

    term: Bounds  # pyright: ignore[reportIncompatibleVariableOverride]

    def ties(self, arguments: PyTree) -> Rows:
        return arguments - total(jnp.where(self.active, self.term.limits, 0))

    def moved(self, arguments: PyTree, multipliers: Rows) -> Array:
        return self.dual + jnp.where(self.active, self.term.from_rows(multipliers), 0)

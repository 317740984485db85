"""Rows that must be at most zero. An iterate may break them: its slack then exceeds −row."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._numerics.slopes import Rows, Slopes
from .cone import Complementarity, Orthant
from .term import KEPT, Face, Groups, Mask, Scalar, Scaling, Term, Variables, total


class Inequality(Term):
    """Each row is a group. One that is -inf is absent, and reads −1.

    Attributes:
        relief: by how much each row is relaxed, if any is.
    """

    cone: Orthant
    relief: Array | None = eqx.field(default=None, kw_only=True)

    @classmethod
    def of(cls, arguments: Array) -> "Inequality":
        return cls(Orthant((~jnp.isneginf(arguments)).astype(arguments.dtype)))

    @property
    def degree(self) -> Groups:
        return self.cone.degree

    def masked(self, arguments: PyTree) -> PyTree:
        rows = arguments if self.relief is None else arguments - self.relief
        return jnp.where(self.cone.mask, rows, -1)

    def point(self, arguments: PyTree) -> Array:
        """The rows, shaped like the slack."""
        return arguments

    def from_rows(self, rows: Rows) -> Array:
        """The change of `point` for this change of `rows`."""
        return rows

    def to_rows(self, dual: Array, power: int = 1) -> Rows:
        """The transpose of `from_rows`, with its entries raised to this power."""
        return dual

    def value(self, arguments: PyTree) -> Groups:
        return arguments

    def pairing(self, dual: Array, arguments: PyTree) -> Groups:
        return total(dual * self.point(arguments))

    def even_dual(self) -> Array:
        return jnp.zeros_like(self.cone.unit)

    def off_centre(self, variables: Variables, target: Groups) -> Array:
        return self.cone.off_centre(variables, target)

    def log_slack(self, slack: Array) -> Groups:
        return self.cone.log(slack)

    def start(self, arguments: PyTree, margin: Groups) -> tuple[Groups, Variables]:
        slack = jnp.maximum(jnp.abs(arguments), margin)
        slack = jnp.where(self.cone.mask & (slack > 0), slack, 1)
        return arguments, Variables(slack, self.cone.inverse(slack))

    def scaling(self, arguments: PyTree, variables: Variables, inner: PyTree | None) -> Scaling:
        weights = self.cone.linearised(variables, None if inner is None else self.point(inner))
        return InequalityScaling(self.even_dual(), jnp.zeros_like(self.degree), self, weights)

    def rates(self, variables: Variables, change: Variables) -> tuple[Scalar, Scalar]:
        rate = self.cone.rate
        return rate(variables.slack, change.slack), rate(variables.dual, change.dual)

    def settle(self, arguments: PyTree, planned: Variables) -> tuple[Groups, Variables]:
        """A row that holds with room to spare gets that room as its slack."""
        met = -arguments >= KEPT * planned.slack
        return arguments, planned._replace(slack=jnp.where(met, -arguments, planned.slack))

    def indicator(self, arguments: PyTree, variables: Variables, predictor: Variables) -> Array:
        return self.cone.indicator(variables, predictor)

    def face(self, arguments: PyTree, dual: Array, active: Mask) -> Face:
        active &= self.cone.mask
        return InequalityFace(active, jnp.where(active, jnp.maximum(dual, 0), 0), active, self)


class InequalityScaling(Scaling):
    """With a `delta`, each row may miss its linear model by that times the change of its dual."""

    term: Inequality
    weights: Complementarity
    delta: Array | None = None

    def regularised(self, delta: Array) -> "InequalityScaling":
        """The scaling of the proximal method of multipliers."""
        weights: Any = self.weights
        share = 1 / (1 + delta * weights.stiffness)
        weights = replace(
            weights, stiffness=share * weights.stiffness, inverse=share * weights.inverse
        )
        return replace(self, weights=weights, delta=delta)

    def root(self, slopes: Slopes, weight: Groups) -> Slopes:
        return slopes.scaled(jnp.sqrt(self.term.to_rows(self.weights.stiffness, 2)))

    def pull(self, target: Groups | None, predictor: Variables | None) -> Array:
        return self.weights.pull(target, predictor)

    def offset(self, pull: Array) -> Groups:
        return jnp.zeros_like(self.term.degree)

    def _change(self, pull: Array | None, rise: Rows) -> Array:
        change = self.weights(self.term.from_rows(rise))
        return change if pull is None else change + pull

    def response(self, pull: Array | None, rise: Rows) -> Rows:
        return self.term.to_rows(self._change(pull, rise))

    def recover(
        self, pull: PyTree, rise: Rows, offset: Groups, growth: Groups | None, extra: PyTree
    ) -> Variables:
        slack = -self.term.from_rows(rise if extra is None else rise + self.term.rows(extra))
        dual = self._change(pull, rise)
        slack = slack if self.delta is None else slack + self.delta * dual
        return Variables(self.term.cone.present * slack, dual)


class InequalityFace(Face):
    """The active rows are ties."""

    term: Inequality

    def level(self, arguments: PyTree) -> Groups:
        return self.term.pairing(self.dual, arguments)

    def ties(self, arguments: PyTree) -> Rows:
        return arguments

    def moved(self, arguments: PyTree, multipliers: Rows) -> Array:
        return self.dual + multipliers

    def margins(self, arguments: PyTree, dual: Array) -> Array:
        slack = jnp.where(self.term.cone.mask, -self.term.point(arguments), jnp.inf)
        return jnp.where(self.active, dual, slack)

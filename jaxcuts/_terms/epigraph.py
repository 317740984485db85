"""A kink that is the least level t with t E − B in a cone, for a point B made of its arguments.

Its dual lies in the same cone, with E · dual = 1. That equation eliminates t: with W the scaling,
the level follows the mean W E / (E · W E) of B, and only what B does beside that mean is resisted.
"""

import abc

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._numerics.control import at_least
from .._numerics.slopes import Rows, Slopes
from .cone import Complementarity, Cone
from .term import KEPT, Groups, Scalar, Scaling, Term, Variables, inner, spread


class Epigraph(Term):
    """The largest eigenvalue of B, in the sense of some cone."""

    @property
    @abc.abstractmethod
    def cone(self) -> Cone: ...

    def point(self, arguments: PyTree) -> Array:
        """B."""
        return arguments

    def from_rows(self, rows: Rows) -> Array:
        """A change of B that has these rows. It matters only up to a multiple of E."""
        return rows

    @property
    def degree(self) -> Groups:
        return self.cone.degree

    def value(self, arguments: PyTree) -> Groups:
        return self.cone.largest(self.point(arguments))

    def pairing(self, dual: Array, arguments: PyTree) -> Groups:
        return inner(dual, self.point(arguments))

    def even_dual(self) -> Array:
        return self.normalised(self.cone.unit, None)

    def off_centre(self, variables: Variables, target: Groups) -> Array:
        return self.cone.off_centre(variables, target)

    def log_slack(self, slack: Array) -> Groups:
        return self.cone.log(slack)

    def start(self, arguments: PyTree, margin: Groups) -> tuple[Groups, Variables]:
        cone, point = self.cone, self.point(arguments)
        level = cone.largest(point) + margin
        slack = cone.slack(level, point, KEPT * spread(margin, point) * cone.unit)
        return level, Variables(slack, self.normalised(cone.inverse(slack), None))

    def scaling(self, arguments: PyTree, variables: Variables, inner: PyTree | None) -> Scaling:
        compliance = None if inner is None else self.point(inner)
        return EpigraphScaling.of(self, self.cone.linearised(variables, compliance))

    def rates(self, variables: Variables, change: Variables) -> tuple[Scalar, Scalar]:
        rate = self.cone.rate
        return rate(variables.slack, change.slack), rate(variables.dual, change.dual)

    def settle(self, arguments: PyTree, planned: Variables) -> tuple[Groups, Variables]:
        point, least = self.point(arguments), KEPT * planned.slack
        level = inner(planned.dual, point + planned.slack)
        level = at_least(level, self.cone.largest(point + least))
        return level, planned._replace(slack=self.cone.slack(level, point, least))

    def normalised(self, dual: Array, growth: Groups | None) -> Array:
        return dual * spread(1 / inner(self.cone.unit, dual), dual)


class EpigraphScaling(Scaling):
    """See the top of this file."""

    term: Epigraph
    weights: Complementarity

    @classmethod
    def of(cls, term: Epigraph, weights: Complementarity) -> "EpigraphScaling":
        along = weights(term.cone.unit)
        compliance = 1 / inner(term.cone.unit, along)
        return cls(along * spread(compliance, along), compliance, term, weights)

    def _centred(self, rise: Rows) -> Array:
        point = self.term.from_rows(rise)
        return point - self.term.cone.unit * spread(inner(self.mean, point), point)

    def _deviation(self, pull: Array | None, rise: Rows) -> Array:
        change = self.weights(self._centred(rise))
        return self._balanced(change if pull is None else change + pull)

    def at_rest(self, pull: PyTree, zeros: Rows) -> Rows:
        return self.term.to_rows(self._balanced(pull))

    def _balanced(self, change: Array) -> Array:
        return change - self.mean * spread(inner(self.term.cone.unit, change), change)

    def root(self, slopes: Slopes, weight: Groups) -> Slopes:
        def scaled(rise: Rows) -> Array:
            root = self.weights.root(self._centred(rise))
            return root * spread(jnp.sqrt(weight), root)

        return slopes.mapped(scaled)

    def pull(self, target: Groups | None, predictor: Variables | None) -> Array:
        return self.weights.pull(target, predictor)

    def offset(self, pull: Array) -> Groups:
        unit = self.term.cone.unit
        return inner(unit, pull) * (1 / inner(unit, self.weights(unit)))

    def response(self, pull: Array | None, rise: Rows) -> Rows:
        return self.term.to_rows(self._deviation(pull, rise))

    def recover(
        self, pull: PyTree, rise: Rows, offset: Groups, growth: Groups | None, extra: PyTree
    ) -> Variables:
        dual = self._deviation(pull, rise)
        slack = self.term.cone.unit * spread(offset, dual) - self._centred(rise)
        if growth is not None:
            dual += self.mean * spread(growth, dual)
        return Variables(slack if extra is None else slack - self.term.point(extra), dual)

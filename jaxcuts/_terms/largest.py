"""The sum of the k largest branches: the least of k τ + Σ max(B − τ, 0) over a threshold τ.

The slacks are S₀ = τ E + P − B and the excess P itself, stacked. Their duals sum to E, and the
first sums to k. The formulas hold for any cone in which the two scalings share a basis.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._numerics.control import at_least
from .._numerics.slopes import Rows, Slopes
from .cone import Basis, Complementarity, Cone, Orthant
from .maximum import first_largest
from .term import KEPT, Face, Groups, Mask, Scalar, Scaling, Term, Variables, inner, spread, total


def sides(variables: Variables) -> list[Variables]:
    """The variables of S₀, and those of P."""
    return [Variables(variables.slack[side], variables.dual[side]) for side in (0, 1)]


class Largest(Term):
    """Its arguments have the shape (branches, groups). A branch that is -inf is absent."""

    cone: Cone
    count: int = eqx.field(static=True)

    @classmethod
    def of(cls, arguments: Array, count: int) -> "Largest":
        return cls(Orthant((~jnp.isneginf(arguments)).astype(arguments.dtype)), count)

    @property
    def degree(self) -> Groups:
        return 2 * self.cone.degree

    def masked(self, arguments: PyTree) -> PyTree:
        return jnp.where(self.cone.unit > 0, arguments, 0)

    def spectrum(self, point: Array) -> Array:
        """The branches, largest first."""
        return -jnp.sort(jnp.where(self.cone.unit > 0, -point, jnp.inf), axis=0)

    def positive_part(self, point: Array) -> Array:
        """The nearest point of the cone."""
        return jnp.maximum(point, 0) * self.cone.unit

    def shared(self, first: Complementarity, second: Complementarity) -> tuple[Basis, Array, Array]:
        """A basis in which both scalings are diagonal, and their diagonals."""
        return Basis(), first.stiffness, jnp.where(self.cone.unit > 0, second.stiffness, 1)

    def to_rows(self, dual: Array) -> Rows:
        return dual[0]

    def value(self, arguments: PyTree) -> Groups:
        return total(self.spectrum(arguments)[: self.count])

    def pairing(self, dual: Array, arguments: PyTree) -> Groups:
        return inner(dual[0], arguments)

    def even_dual(self) -> Array:
        unit = self.cone.unit
        share = spread(self.count / self.cone.degree, unit)
        return jnp.stack([share * unit, (1 - share) * unit])

    def off_centre(self, variables: Variables, target: Groups) -> Array:
        return jnp.stack([self.cone.off_centre(side, target) for side in sides(variables)])

    def log_slack(self, slack: Array) -> Groups:
        return self.cone.log(slack[0]) + self.cone.log(slack[1])

    def start(self, arguments: PyTree, margin: Groups) -> tuple[Groups, Variables]:
        unit = self.cone.unit
        share = spread(self.count / self.cone.degree, unit)
        threshold = self.spectrum(arguments)[self.count - 1]
        # The duals are even, and the two slacks share the margin so that their products are too.
        room = unit * spread(margin / self.count, unit)
        above = arguments - unit * spread(threshold, unit)
        slack = jnp.stack(
            [
                self.positive_part(-above) + (1 - share) * room,
                self.positive_part(above) + share * room,
            ]
        )
        planned = Variables(slack, self.even_dual())
        return self.settle(arguments, planned)

    def scaling(self, arguments: PyTree, variables: Variables, inner: PyTree | None) -> Scaling:
        first, second = sides(variables)
        return _LargestScaling.of(
            self, (self.cone.linearised(first, inner), self.cone.linearised(second, None))
        )

    def rates(self, variables: Variables, change: Variables) -> tuple[Scalar, Scalar]:
        rate = jax.vmap(self.cone.rate)
        slack, dual = rate(variables.slack, change.slack), rate(variables.dual, change.dual)
        return jnp.max(slack), jnp.max(dual)

    def settle(self, arguments: PyTree, planned: Variables) -> tuple[Groups, Variables]:
        cone, (least, excess) = self.cone, (KEPT * planned.slack[0], planned.slack[1])
        summed, rest = inner(cone.unit, excess), arguments - excess
        threshold = inner(planned.dual[0], rest + planned.slack[0]) / self.count
        threshold = at_least(threshold, cone.largest(rest + least))
        slack = jnp.stack([cone.slack(threshold, rest, least), cone.filled(excess)])
        return self.count * threshold + summed, planned._replace(slack=slack)

    def indicator(self, arguments: PyTree, variables: Variables, predictor: Variables) -> Array:
        assert isinstance(self.cone, Orthant)
        return jnp.stack(list(map(self.cone.indicator, sides(variables), sides(predictor))))

    def subgradient(self, arguments: PyTree) -> tuple[Array, Mask]:
        order = jnp.argsort(jnp.where(self.cone.unit > 0, -arguments, jnp.inf), axis=0)
        top = jnp.argsort(order, axis=0) < self.count
        active = jnp.stack([top, ~top & (self.cone.unit > 0)])
        return active.astype(arguments.dtype), active

    def face(self, arguments: PyTree, dual: Array, active: Mask) -> Face:
        return LargestFace.of(self.cone.unit, self.count, dual[0], active)


class _LargestScaling(Scaling):
    """In the shared basis, with A = w₀ / (w₀ + w₁), D = A w₁, and z = dτ E − rise,

        d dual₀ = (1 − A) pull₀ − A pull₁ + ρ A E − D z,      E · d dual₀ = ρ k,
        dP = (pull₀ + pull₁ − ρ E) / (w₀ + w₁) − A z,         dS₀ = dP + z.

    Attributes:
        unit: E as a slack, and `dual_unit` as a dual, in that basis.
    """

    count: int = eqx.field(static=True)
    weights: tuple[Complementarity, Complementarity]
    basis: Basis
    shares: Array
    series: Array
    inverse: Array
    unit: Array
    dual_unit: Array

    @classmethod
    def of(cls, term: Largest, weights: tuple[Complementarity, Complementarity]) -> Scaling:
        basis, first, second = term.shared(*weights)
        inverse, unit = 1 / (first + second), term.cone.unit
        zero, one = jnp.zeros_like(unit), jnp.ones_like(term.degree)
        rest = (term.count, weights, basis, jnp.stack([first * inverse, second * inverse]))
        rest += (first * inverse * second, inverse, basis.primal(unit), basis.dual(unit))
        level, change = cls(zero, one, *rest)._solve(None, zero, one)
        return cls(change.dual, -level, *rest)

    def _solve(
        self, pull: Array | None, rise: Rows, growth: Groups | None
    ) -> tuple[Groups, Variables]:
        """The change of level, and of the variables. `pull` is in the shared basis."""
        unit, share, rise = self.unit, self.shares, self.basis.primal(rise)
        growth = jnp.zeros_like(self.compliance) if growth is None else growth
        first, second = (0.0, 0.0) if pull is None else pull
        grown = spread(growth, unit) * self.dual_unit
        known = share[1] * first - share[0] * second
        held = inner(unit, known + share[0] * grown + self.series * rise) - self.count * growth
        stiffness = inner(unit, self.series * unit)
        threshold = held / stiffness
        gap = unit * spread(threshold, unit) - rise
        common, passed = self.inverse * (first + second - grown), known - self.series * gap
        # A stiff branch magnifies the threshold's rounding, and the duals would lose their sum.
        excess = inner(unit, share[0] * grown + passed) - self.count * growth
        passed -= self.series * unit * spread(excess / stiffness, unit)
        slack = [common + share[1] * gap, common - share[0] * gap]
        dual = [share[0] * grown + passed, share[1] * grown - passed]
        change = Variables(
            jnp.stack(list(map(self.basis.from_primal, slack))),
            jnp.stack(list(map(self.basis.from_dual, dual))),
        )
        return self.count * threshold + inner(self.dual_unit, slack[1]), change

    def root(self, slopes: Slopes, weight: Groups) -> Slopes:
        along = self.series * self.unit
        along = along / spread(inner(self.unit, along), along)

        def scaled(rise: Rows) -> Array:
            rise = self.basis.primal(rise)
            centred = rise - self.unit * spread(inner(along, rise), rise)
            return jnp.sqrt(self.series * spread(weight, rise)) * centred

        return slopes.mapped(scaled)

    def pull(self, target: Groups | None, predictor: Variables | None) -> Array:
        guesses = [None, None] if predictor is None else sides(predictor)
        pairs = zip(self.weights, guesses, strict=True)
        return jnp.stack([self.basis.dual(each.pull(target, guess)) for each, guess in pairs])

    def offset(self, pull: Array) -> Groups:
        return self._solve(pull, jnp.zeros_like(self.unit), None)[0]

    def response(self, pull: Array | None, rise: Rows) -> Rows:
        return self._solve(pull, rise, None)[1].dual[0]

    def recover(
        self, pull: PyTree, rise: Rows, offset: Groups, growth: Groups | None, extra: PyTree
    ) -> Variables:
        change = self._solve(pull, rise, growth)[1]
        return change if extra is None else change._replace(slack=change.slack.at[0].add(-extra))


class LargestFace(Face):
    """A branch is above the threshold with the dual 1, below it with 0, or tied with it.

    Attributes:
        held: the tied branches.
    """

    present: Array
    count: int = eqx.field(static=True)

    @classmethod
    def of(cls, present: Array, count: int, dual: Array, active: Mask) -> "LargestFace":
        there = present > 0
        counted = there & jnp.where(active[0] | active[1], active[0], dual > 1 / 2)
        above = counted & ~active[1]

        def number(mask: Mask) -> Array:
            return spread(total(mask.astype(dual.dtype)), dual)

        # Tied branches that must all have the dual 0, or all 1, are not tied.
        counted = jnp.where(number(above) == count, above, counted)
        above = jnp.where(number(counted) == count, counted, above)
        # A guess with too many or too few has its weights made up by the most doubtful branch.
        doubtful = first_largest(
            jnp.where(there & (above == (number(above) > count)), dual * (1 - dual), -1)
        )
        tied = counted & ~above
        tied |= doubtful & (number(tied) == 0) & (number(above) != count)
        counted, above = counted | tied, above & ~tied
        dual = jnp.where(above, 1, jnp.where(tied, dual, 0))
        missing = (count - spread(total(dual), dual)) / jnp.maximum(number(tied), 1)
        dual += jnp.where(tied, missing, 0)
        active = jnp.stack([counted, there & ~above])
        return cls(active, jnp.stack([dual, present - dual]), tied, present, count)

    def level(self, arguments: PyTree) -> Groups:
        return inner(self.dual[0], arguments)

    def tied_mean(self, values: Array) -> Array:
        """The mean of the tied entries, or zero if there are none."""
        shares = self.held.astype(values.dtype)
        return spread(inner(shares, values) / jnp.maximum(total(shares), 1), values)

    def ties(self, arguments: PyTree) -> Rows:
        return arguments - self.tied_mean(arguments)

    def tie_slopes(self, rows: Slopes) -> Slopes:
        return rows.mapped(self.ties)

    def moved(self, arguments: PyTree, multipliers: Rows) -> Array:
        change = jnp.where(self.held, self.ties(multipliers), 0)
        return self.dual + jnp.stack([change, -change])

    def margins(self, arguments: PyTree, dual: Array) -> Array:
        counted, there = self.active[0], self.present > 0
        lowest = jnp.min(jnp.where(counted, arguments, jnp.inf), axis=0, keepdims=True)
        highest = jnp.max(jnp.where(there & ~counted, arguments, -jnp.inf), axis=0, keepdims=True)
        any_tied = jnp.any(self.held, axis=0, keepdims=True)
        above = arguments - jnp.where(any_tied, self.tied_mean(arguments), (lowest + highest) / 2)
        margins = jnp.where(self.active, dual, jnp.stack([-above, above]))
        return jnp.where(there[None], margins, jnp.inf)

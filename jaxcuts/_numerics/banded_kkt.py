"""Newton's equations in time and memory that are linear in the length of a chain.

A basis of the equalities' null space would fill the band. They are stiff springs instead, so that
M = K + AᵀWA is factorised, and conjugate gradients on their multipliers remove what the springs
give. Where rounding has spoilt the factors, they precondition conjugate gradients on K itself.
"""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .band import BandFactor, factorise_band
from .bordered import Bordered, Root, SparseSum
from .control import only_if
from .factor import SHIFT_GROWTH, data_shift
from .kkt import FLAT_PIVOT, NOISE_UNITS, SOUND_PIVOT, DenseKKT, Doubt, Factor, KKTSolver, no_doubt
from .projection import Projection, self_adjoint
from .slopes import DiagonalSlopes, Rows, Slopes, Vector
from .sparse import SparseSlopes

Scalar = Float[Array, ""]

#: The springs' give, relative to that of the variables, is the precision to this power.
_GIVE_POWER = 0.55
#: The least damping is about this many units in the last place of a variable's natural stiffness.
_ROUNDING_UNITS = 100
#: A factorisation that fails is shifted by this many units in the last place of its diagonal, and
#: then by more each time. Beyond the root of the precision, H is indefinite.
_FIRST_SHIFT = 4
#: The equalities are met once their residual is, beside the step, as small as that give, or is this
#: many units in the last place of the first residual.
_MET_UNITS = 4
#: Conjugate gradients on K stop at this power of the precision.
_ACCURACY_POWER = 1 / 3
_MOST_ITERATIONS = 25
_CANCELLING_PASSES = 3


def _ratio(top: Scalar, bottom: Scalar) -> Scalar:
    return jnp.where(bottom > 0, top / jnp.where(bottom > 0, bottom, 1), 0)


class _Search(NamedTuple):
    """The state of conjugate gradients. `energy` is residual · preconditioned residual."""

    step: Vector
    force: Vector
    direction: Array
    energy: Scalar
    enough: Scalar
    passes: Int[Array, ""]

    @classmethod
    def start(cls, force: Vector, direction: Array) -> "_Search":
        zero = jnp.zeros((), force.dtype)
        return cls(jnp.zeros_like(force), force, direction, zero, zero, jnp.zeros((), jnp.int32))

    def goes_on(self) -> Bool[Array, ""]:
        return (self.passes == 0) | (self.energy > self.enough) & (self.passes < _MOST_ITERATIONS)


class BandedFactor(Factor):
    """The factors of M, and the parts of K = H + Σ RᵀR + diag(diagonal).

    Attributes:
        springs: A and W, if there are equalities.
    """

    matrix: Bordered
    springs: Root | None
    hessian: SparseSlopes | None
    roots: Sequence[Root]
    diagonal: Vector
    iterates: bool = eqx.field(static=True)

    def _times(self, step: Vector) -> Vector:
        total = sum((root.times(step) for root in self.roots), self.diagonal * step)
        if self.hessian is None:
            return total
        return total + jnp.where(self.convex, self.hessian.along(step), 0)

    def _allowed(self, force: Vector) -> tuple[Vector, Vector]:
        """The solution by the factors, and the force less what the equalities bear."""
        if (springs := self.springs) is None:
            return self.matrix.solve(force), force
        rows, eps = springs.slopes, float(jnp.finfo(force.dtype).eps)
        stiffness = springs.diagonal()

        def advance(old: _Search) -> _Search:
            # The first pass applies the force itself, so that one solve is compiled.
            first, pull = old.passes == 0, rows.combined(old.direction)
            move = self.matrix.solve(jnp.where(first, force, -pull))
            length = jnp.where(first, 1, _ratio(old.energy, -pull @ move))
            step = old.step + length * move
            tension = springs.weighted(stretch := rows.along(step))
            energy = stretch @ tension
            direction = tension + _ratio(energy, old.energy) * old.direction
            enough = jnp.where(first, (_MET_UNITS * eps) ** 2 * energy, old.enough)
            met = energy <= eps ** (2 * _GIVE_POWER) * (stiffness @ step**2)
            left, energy = old.force - length * pull, jnp.where(met, 0, energy)
            return _Search(step, left, direction, energy, enough, old.passes + 1)

        found = lax.while_loop(_Search.goes_on, advance, _Search.start(force, rows.zeros()))
        return found.step, found.force

    def _iterated(self, force: Vector) -> Vector:
        accuracy = float(jnp.finfo(force.dtype).eps) ** _ACCURACY_POWER

        def advance(carry: tuple[_Search, Vector]) -> tuple[_Search, Vector]:
            old = carry[0]
            correction, force = self._allowed(old.force)

            def search(new: _Search) -> _Search:
                energy = force @ correction
                direction = correction + _ratio(energy, old.energy) * old.direction
                response = self._times(direction)
                length = _ratio(energy, direction @ response)
                enough = jnp.where(old.passes == 0, accuracy**2 * energy, old.enough)
                step, left = old.step + length * direction, force - length * response
                energy = jnp.where(length > 0, energy, 0)
                return _Search(step, left, direction, energy, enough, new.passes)

            new = only_if(self.ill_conditioned, search, old._replace(passes=old.passes + 1))
            # A plain correction comes last, since it leaves no force along the stiff axes.
            return new, old.step + correction

        first = _Search.start(force, jnp.zeros_like(force)), force
        return lax.while_loop(lambda carry: carry[0].goes_on(), advance, first)[1]

    def solve(self, force: Vector) -> Vector:
        return self_adjoint(
            self._iterated if self.iterates else lambda f: self._allowed(f)[0], force
        )

    def shifted(self) -> "BandedFactor":
        return replace(self, iterates=False)


class _Attempt(NamedTuple):
    """A factorisation of the band with its diagonal raised by the share `shift`."""

    band: BandFactor
    shift: Scalar
    curved: Bool[Array, ""]
    passes: Int[Array, ""]


def _springs(equalities: SparseSlopes, metric: Vector) -> Root:
    """Springs far stiffer than the variables of their rows, whose stiffness is `metric`."""
    eps, mean = float(jnp.finfo(metric.dtype).eps), jnp.mean(metric)
    # A state that costs nothing is as stiff as the inputs that drive it.
    metric = jnp.where(metric > eps**0.5 * mean, metric, jnp.where(mean > 0, mean, 1))
    squares = equalities.row_squares(jnp.ones_like(metric))
    stiffness = _ratio(_ratio(equalities.row_squares(metric), squares), squares)
    return Root(equalities, eps**-_GIVE_POWER * stiffness)


def _definite(
    total: SparseSum,
    diagonal: Vector,
    sizes: Vector,
    above: Vector,
    running: Bool[Array, ""],
    data_eps: float,
) -> tuple[Bordered, _Attempt]:
    """The factors with the least shift that they need, or else with `above` in place of H."""
    eps, into = float(jnp.finfo(sizes.dtype).eps), total.ordering.into
    least = into(eps * sizes if total.inner is None else jnp.where(total.inner, eps * sizes, 0))
    worthwhile = running & jnp.isfinite(jnp.sum(sizes))

    def shifted(shift: Scalar, curved: Array) -> Vector:
        return diagonal + shift * sizes + jnp.where(curved, data_shift(shift, data_eps), 1) * above

    def attempt(old: _Attempt) -> _Attempt:
        shift = jnp.where(
            old.passes == 0,
            old.shift,
            jnp.maximum(SHIFT_GROWTH * old.shift, _FIRST_SHIFT * eps),
        )
        indefinite = old.curved & (old.shift > eps**0.5) & (total.hessian is not None)
        shift, curved = jnp.where(indefinite, _FIRST_SHIFT * eps, shift), old.curved & ~indefinite
        band = factorise_band(total.band(shifted(shift, curved), curved))
        return _Attempt(band, shift, curved, old.passes + 1)

    def failed(old: _Attempt) -> Bool[Array, ""]:
        again = worthwhile & ~jnp.all(old.band.pivots > least) & (old.shift < 1)
        return (old.passes == 0) | again

    like = jax.eval_shape(lambda: factorise_band(total.band(diagonal)))
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), like)
    # The border's pivots are not watched, so it is always kept above its rounding.
    shift = jnp.asarray(_FIRST_SHIFT * eps * total.has_border, sizes.dtype)
    first = _Attempt(blank, shift, jnp.asarray(True), jnp.zeros((), jnp.int32))
    last = lax.while_loop(failed, attempt, first)
    return total.with_border(last.band, shifted(last.shift, last.curved), last.curved), last


class BandedKKT(KKTSolver):
    """A band with a dense border. Each factorisation is ordered for its own patterns."""

    projection: Projection | None

    @classmethod
    def of(
        cls,
        equalities: SparseSlopes | None,
        pinned: Bool[Array, " size"] | None,
        data_eps: float = 0.0,
    ) -> "BandedKKT":
        free = None if pinned is None else ~pinned
        return cls(
            free,
            equalities,
            None if equalities is None else Projection.of(equalities, free),
            data_eps=data_eps,
        )

    def _dense(self) -> DenseKKT:
        """What serves a matrix in which no pattern was found."""
        dense = DenseKKT.of(
            self.equalities, None if self.free is None else ~self.free, self.data_eps
        )
        return replace(dense, indefinite=self.indefinite)

    def _springs(self, metric: Vector) -> list[Root]:
        rows: Any = self.equalities
        return [] if rows is None else [_springs(rows, metric)]

    def borne(self, stiffness: Vector) -> Vector:
        give = float(jnp.finfo(stiffness.dtype).eps) ** _GIVE_POWER
        springs = self._springs(stiffness)
        return sum((give * each.diagonal() for each in springs), jnp.zeros_like(stiffness))

    def repair(self, residual: Rows) -> Vector:
        assert self.projection is not None
        return self.projection.repair(residual)

    def multipliers(self, slope: Vector) -> Rows:
        assert self.projection is not None
        return self.projection.multipliers(slope)

    def cancelling(self, slope: Vector, among: Array, wanted: Bool[Array, ""]) -> Rows:
        rows: Any = self.equalities
        among = among if self.free is None else among & self.free
        return only_if(
            wanted,
            lambda _: Projection.of(rows, among, _CANCELLING_PASSES).multipliers(slope),
            rows.zeros(),
        )

    def conflict(self, errors: Rows) -> Rows:
        assert self.projection is not None
        # Least squares spreads a conflict evenly over the rows, at unit length.
        return errors + jnp.mean(self.projection.scale * errors) / self.projection.scale

    def is_inconsistent(self, residual: Rows, allowed: Rows) -> Bool[Array, ""]:
        assert self.projection is not None
        return self.projection.is_inconsistent(residual, allowed)

    def is_convex(self, hessian: Slopes, shift: Vector) -> Bool[Array, ""]:
        if not isinstance(hessian, SparseSlopes):
            return self._dense().is_convex(hessian, shift)
        springs = self._springs(hessian.magnitudes(jnp.ones_like(shift)))
        for each in springs:
            shift += _ROUNDING_UNITS * jnp.finfo(shift.dtype).eps * each.diagonal()
        total = SparseSum(len(shift), hessian, springs, self.free)
        indefinite = total.factorised(jnp.where(shift > 0, shift, 1)).is_indefinite()
        return ~indefinite | ~jnp.all(jnp.isfinite(shift))

    def factor(
        self,
        hessian: Slopes | None,
        roots: Sequence[Slopes],
        damping: Vector,
        rounding: Vector,
        running: Bool[Array, ""],
        doubt: Doubt = no_doubt,
    ) -> Factor:
        known = all(isinstance(root, SparseSlopes | DiagonalSlopes) for root in roots)
        if not (known and isinstance(hessian, SparseSlopes | None)):
            return self._dense().factor(hessian, roots, damping, rounding, running, doubt)
        size, eps = len(damping), float(jnp.finfo(damping.dtype).eps)
        diagonal = sum((r.squares() for r in roots if isinstance(r, DiagonalSlopes)), damping)
        own = [Root(root) for root in roots if isinstance(root, SparseSlopes)]
        ones = jnp.ones_like(damping)
        above = jnp.zeros_like(ones) if hessian is None else hessian.magnitudes(ones)
        springs = self._springs(above + rounding / (_ROUNDING_UNITS * eps))
        total = SparseSum(size, hessian, own + springs, self.free)

        whole = sizes = total.sizes(diagonal)
        if total.has_border:
            whole = functools.reduce(jnp.add, map(Root.diagonal, own + springs), diagonal + above)
            sizes = sizes if total.inner is None else jnp.where(total.inner, sizes, whole)
            sizes = jnp.where(sizes > 0, sizes, whole)
        # A variable that nothing depends on gets any positive pivot, and so a step of zero.
        diagonal, sizes = jnp.where(whole > 0, diagonal, 1), jnp.where(whole > 0, sizes, 1)
        if self.indefinite:
            noise = NOISE_UNITS * (total.ordering.bandwidth + 1) ** 0.5 * eps * sizes
            matrix, yes = total.factorised(diagonal + noise), jnp.asarray(True)
            convex = ~matrix.is_indefinite() & jnp.all(jnp.isfinite(matrix.band.pivots))
            return BandedFactor(yes, yes, convex, matrix, None, hessian, own, diagonal, False)
        matrix, last = _definite(total, diagonal, sizes, above, running, self.data_eps)

        pivots = total.ordering.back(last.band.pivots)
        pivots = pivots if total.inner is None else jnp.where(total.inner, pivots, jnp.inf)
        unsound = (last.shift > 0) | jnp.any(pivots <= SOUND_PIVOT * size**0.5 * eps * sizes)
        # With a border, the band alone may be indefinite where K is not.
        convex = last.curved | total.has_border
        factor = BandedFactor(
            ill_conditioned=unsound,
            flat=(last.shift > 0) | jnp.any(pivots < FLAT_PIVOT * (damping + eps * sizes)),
            convex=convex,
            matrix=matrix,
            springs=springs[0] if springs else None,
            hessian=hessian,
            roots=own,
            diagonal=diagonal + jnp.where(convex, 0, above),
            iterates=True,
        )
        return replace(factor, ill_conditioned=running & (unsound | doubt(factor.shifted().solve)))

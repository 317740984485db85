"""Newton's equations under further equalities, the ties, by the method of multipliers.

    H u + Cᵀ v = −slope,    C u = −residual

Each tie becomes a stiff spring, so that any `KKTSolver` can factorise H + CᵀWC, and refinement
removes what the springs give. Repeated ties share their force, and a flat direction gets no step.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .control import fori_loop, only_if
from .kkt import Factor, KKTSolver
from .slopes import Rows, Slopes, Vector

Scalar = Float[Array, ""]

#: The springs' give and the damping, relative to the metric, are the precision to this power.
_GIVE_POWER = 2 / 3
#: An indefinite H has no root to stack under the springs, so their sum must keep more digits.
_INDEFINITE_GIVE_POWER = 1 / 2
#: A system is regular if its solutions have at most this relative error.
_WORST_ERROR = 0.005
#: A system is ill-conditioned if the springs' rounding is about this share of some stiffness.
_WEAK = 1e-2
#: Past the usual number, refinement goes on only while each correction is this share of the last.
#: The first pass can leave an error along a weak direction that is far larger than the solution.
_LEAST_REFINEMENTS, _USUAL_REFINEMENTS, _CONTRACTION = 2, 8, 0.5
#: Ties are unmet if they miss by this many times the rounding of x, and the error of the step.
_ROUNDING_UNITS, _ERROR_UNITS = 1, 8


class Tied(NamedTuple):
    """u and v, the force that is left in the springs, and the length of the last correction."""

    step: Vector
    multipliers: list[Rows]
    forces: list[Rows]
    error: Scalar


def _pattern(like: Array) -> Array:
    """Fixed numbers of either sign, which favour no direction."""
    # Not those that nudge x off a maximum, or they would be at right angles to a sphere of minima.
    return jnp.asarray(np.sin(np.arange(like.size) + 0.9).reshape(like.shape), like.dtype)


def _weakest(solve: Callable[[Vector], Vector], metric: Vector) -> Vector:
    """A step of inverse iteration, which leans towards the direction of least stiffness."""
    return solve(jnp.sqrt(metric) * _pattern(metric))


@dataclass(frozen=True)
class TiedSystem:
    """The factorised equations.

    Attributes:
        metric: for each variable, a stiffness that is natural to it.
        probe: the metric in which weak directions are sought. It also weighs the variables that
            cost nothing, and that the equalities join to others.
        stiffness: W, for each block of ties.
    """

    hessian: Slopes | None
    ties: Sequence[Slopes]
    metric: Vector
    probe: Vector
    damping: Vector
    stiffness: Sequence[Rows]
    factor: Factor
    give: float

    @classmethod
    def of(
        cls,
        kkt: KKTSolver,
        hessian: Slopes | None,
        ties: Sequence[Slopes],
        steep: Vector,
        value: Scalar,
        extent: Scalar,
        running: Bool[Array, ""],
    ) -> "TiedSystem":
        """Factorise, for a function of size `value` whose terms have slopes of size `steep`.

        `extent` is the size of x.
        """
        power = _INDEFINITE_GIVE_POWER if kkt.indefinite else _GIVE_POWER
        give = float(jnp.finfo(steep.dtype).eps) ** power
        sloped = steep**2 / jnp.where(value > 0, value, 1)
        curvature = jnp.zeros_like(steep) if hessian is None else jnp.abs(hessian.diagonal())
        largest = jnp.max(curvature + sloped)
        sloped = jnp.where(curvature + sloped > 0, sloped, jnp.where(largest > 0, largest, 1))
        # A variable that costs nothing has only the barrier's last trace as its slope. Springs of
        # that size would not hold it against the others that its ties join it to.
        softest = jnp.min(jnp.where(curvature > 0, curvature, jnp.max(curvature)))
        sloped = jnp.maximum(sloped, jnp.maximum(value / extent**2, softest) - curvature)
        metric, stiffness = curvature + sloped, []
        for block in ties:
            # The rows of a group share a scale, so that one of mere rounding stays negligible.
            squares = block.row_squares(1 / metric)
            squares = jnp.max(squares, axis=tuple(range(squares.ndim - 1)), keepdims=True)
            stiffness.append(jnp.where(squares > 0, 1 / (give * squares), 0))
        roots = [block.scaled(jnp.sqrt(each)) for block, each in zip(ties, stiffness, strict=True)]
        damping = give * sloped + len(steep) * jnp.finfo(steep.dtype).eps * curvature
        probe = metric + kkt.borne(metric)

        def is_weak(solve: Callable[[Vector], Vector]) -> Bool[Array, ""]:
            # Beside the metric, the springs' rounding is ε / give.
            rounding = float(jnp.finfo(steep.dtype).eps) / give
            return ~(rounding * jnp.sqrt(probe @ _weakest(solve, probe) ** 2) < _WEAK)

        factor = kkt.factor(hessian, roots, damping, damping, running, is_weak)
        return cls(hessian, ties, metric, probe, damping, stiffness, factor, give)

    def length(self, step: Vector) -> Scalar:
        """A norm that does not depend on the variables' units."""
        return jnp.sqrt(self.metric @ step**2)

    def natural_force(self, block: int, slope: Vector) -> Rows:
        """For each tie of a block, the multiplier at which it would bear a slope of this size."""
        return jnp.sqrt(self.give * self.stiffness[block] * jnp.sum(slope**2 / self.metric))

    def _stretch(self, forces: Sequence[Rows]) -> Scalar:
        """The length of a step that would stretch the springs to these forces."""
        pairs = zip(self.stiffness, forces, strict=True)
        energy = sum(jnp.sum(force**2 / jnp.where(each > 0, each, 1)) for each, force in pairs)
        return jnp.sqrt(self.give * jnp.asarray(energy, self.metric.dtype))

    def solve(
        self, slope: Vector, residuals: Sequence[Rows], repair: Vector | None, size: Scalar
    ) -> Tied:
        """The solution, refined until the correction is small beside a step of length `size`.

        `repair` is any step that meets the equalities of the `KKTSolver`.
        """

        def pulled(forces: Sequence[Rows], step: Vector) -> list[Rows]:
            # Taken from the whole step, the forces would get new rounding error at every pass.
            together = zip(forces, self.stiffness, self.ties, strict=True)
            return [force + weight * block.along(step) for force, weight, block in together]

        def refine(carry: tuple[Tied, Array, Array]) -> tuple[Tied, Array, Array]:
            old, count, _ = carry
            force = slope if self.hessian is None else slope + self.hessian.along(old.step)
            for block, held, spring in zip(self.ties, old.multipliers, old.forces, strict=True):
                force += block.combined(held + spring)
            correction = self.factor.solve(-force)
            forces = pulled(old.forces, correction)
            multipliers = list(map(jnp.add, old.multipliers, forces))
            new = Tied(old.step + correction, multipliers, forces, self.length(correction))
            return new, count + 1, old.error

        def go_on(carry: tuple[Tied, Array, Array]) -> Bool[Array, ""]:
            found, count, before = carry
            hopeful = (count < _USUAL_REFINEMENTS) | (found.error < _CONTRACTION * before)
            return (count < _LEAST_REFINEMENTS) | hopeful & (found.error > self.give * size)

        forces = list(map(jnp.multiply, self.stiffness, residuals))
        step, forces = (
            (jnp.zeros_like(slope), forces) if repair is None else (repair, pulled(forces, repair))
        )
        first = Tied(step, [block.zeros() for block in self.ties], forces, jnp.zeros_like(size))
        return lax.while_loop(go_on, refine, (first, jnp.zeros((), jnp.int32), first.error))[0]

    def is_inconsistent(self, found: Tied, size: Scalar) -> Bool[Array, ""]:
        """Whether the ties contradict each other: the step has settled, and they are unmet."""
        rounding = _ROUNDING_UNITS * jnp.finfo(size.dtype).eps * size
        return self._stretch(found.forces) > jnp.maximum(rounding, _ERROR_UNITS * found.error)

    def _without_flat(self, step: Vector) -> Vector:
        return step - self.factor.solve(self.damping * step)

    def least_norm(self, force: Vector, rises: Sequence[Rows]) -> tuple[Vector, list[Rows]]:
        """u and v with H u + Cᵀ v = force and C u = rises, or their nearest consistent forms."""
        flat = self.is_flat()

        def balanced(force: Vector) -> Vector:
            # Each pass leaves the rounding error of the factor, which is about the cube root of ε.
            return fori_loop(0, 3, lambda _, f: f - self.damping * self.factor.solve(f), force)

        force = only_if(flat, balanced, force)
        size = jnp.sqrt(jnp.sum(force**2 / self.metric))
        size += self._stretch(list(map(jnp.multiply, self.stiffness, rises)))

        def attempt(carry: tuple) -> tuple:
            found = self.solve(-force, [-rise for rise in carry[0]], None, size)
            # Ties that contradict each other are asked again, for what they did meet.
            met = [block.along(found.step) for block in self.ties]
            again = self.is_inconsistent(found, size) & ~carry[4]
            return met, found.step, found.multipliers, again, again

        first = (
            list(rises),
            jnp.zeros_like(force),
            list(rises),
            jnp.asarray(True),
            jnp.asarray(False),
        )
        _, step, multipliers, _, _ = lax.while_loop(lambda carry: carry[3], attempt, first)
        return only_if(flat, self._without_flat, step), multipliers

    def is_singular(self) -> Bool[Array, ""]:
        """Whether it fails to find a known step again, for a flat direction or for rounding."""

        def length(step: Vector) -> Scalar:
            return jnp.sqrt(self.probe @ step**2)

        def trial(_: Array) -> Bool[Array, ""]:
            known = _weakest(self.factor.solve, self.probe)
            slope = jnp.zeros_like(known) if self.hessian is None else -self.hessian.along(known)
            size = self.length(known)
            found = self.solve(slope, [-block.along(known) for block in self.ties], None, size)
            # The entries of the equations are rounded too, which no refinement can see.
            blurred = self.factor.solve(jnp.finfo(known.dtype).eps * self.metric * known)
            return ~(length(found.step - known) + length(blurred) <= _WORST_ERROR * length(known))

        return only_if(self.factor.ill_conditioned, trial, jnp.asarray(False))

    def blur(self, errors: Sequence[Rows]) -> Scalar:
        """How far such errors in the residuals move u, if a weak direction magnifies them."""

        def moved(_: Scalar) -> Scalar:
            force = jnp.zeros_like(self.metric)
            for block, weight, error in zip(self.ties, self.stiffness, errors, strict=True):
                force += block.combined(weight * error * _pattern(block.zeros()))
            return self.length(self.factor.solve(force))

        return only_if(self.factor.ill_conditioned, moved, jnp.zeros((), self.metric.dtype))

    def is_flat(self) -> Bool[Array, ""]:
        """Whether in some direction the damping is most of the stiffness."""

        def power_method(_: Array) -> Bool[Array, ""]:
            once = _weakest(self.factor.solve, self.metric)
            return self.length(self.factor.solve(self.damping * once)) > self.length(once) / 2

        return only_if(self.factor.ill_conditioned, power_method, jnp.asarray(False))

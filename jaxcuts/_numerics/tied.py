"""Newton's equations under further equalities, the ties, by the method of multipliers.

    H u + Cᵀ v = −slope,    C u = −residual

Each tie becomes a stiff spring, so that any `KKTSolver` can factorise H + CᵀWC, and refinement
removes what the springs give. Repeated ties share their force, and a flat direction gets no step.
"""

from collections.abc import Sequence
from dataclasses import dataclass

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
_MOST_REFINEMENTS = 8


def _give(like: Array) -> float:
    return float(jnp.finfo(like.dtype).eps) ** _GIVE_POWER


@dataclass(frozen=True)
class TiedSystem:
    """The factorised equations.

    Attributes:
        metric: for each variable, a stiffness that is natural to it.
        stiffness: W, for each block of ties.
    """

    hessian: Slopes | None
    ties: Sequence[Slopes]
    metric: Vector
    damping: Vector
    stiffness: Sequence[Rows]
    factor: Factor

    @classmethod
    def of(
        cls,
        kkt: KKTSolver,
        hessian: Slopes | None,
        ties: Sequence[Slopes],
        steep: Vector,
        value: Scalar,
        running: Bool[Array, ""],
    ) -> "TiedSystem":
        """Factorise, for a function of size `value` whose terms have slopes of size `steep`."""
        give, sloped = _give(steep), steep**2 / jnp.where(value > 0, value, 1)
        curvature = jnp.zeros_like(steep) if hessian is None else jnp.abs(hessian.diagonal())
        largest = jnp.max(curvature + sloped)
        sloped = jnp.where(curvature + sloped > 0, sloped, jnp.where(largest > 0, largest, 1))
        metric, stiffness = curvature + sloped, []
        for block in ties:
            # The rows of a group share a scale, so that one of mere rounding stays negligible.
            squares = block.row_squares(1 / metric)
            squares = jnp.max(squares, axis=tuple(range(squares.ndim - 1)), keepdims=True)
            stiffness.append(jnp.where(squares > 0, 1 / (give * squares), 0))
        roots = [block.scaled(jnp.sqrt(each)) for block, each in zip(ties, stiffness, strict=True)]
        damping = give * sloped + len(steep) * jnp.finfo(steep.dtype).eps * curvature
        factor = kkt.factor(hessian, roots, damping, damping, running)
        return cls(hessian, ties, metric, damping, stiffness, factor)

    def length(self, step: Vector) -> Scalar:
        """A norm that does not depend on the variables' units."""
        return jnp.sqrt(self.metric @ step**2)

    def solve(
        self, slope: Vector, residuals: Sequence[Rows], repair: Vector | None, size: Scalar
    ) -> tuple[Vector, list[Rows], Scalar]:
        """u, v, and the length of the last correction, which is refined until small beside `size`.

        `repair` is any step that meets the equalities of the `KKTSolver`.
        """

        def springs(step: Vector) -> list[Rows]:
            together = zip(self.ties, self.stiffness, residuals, strict=True)
            return [weight * (residual + block.along(step)) for block, weight, residual in together]

        def refine(carry: tuple) -> tuple:
            step, multipliers, forces, _, count = carry
            force = slope if self.hessian is None else slope + self.hessian.along(step)
            for block, held, spring in zip(self.ties, multipliers, forces, strict=True):
                force += block.combined(held + spring)
            correction = self.factor.solve(-force)
            forces = springs(step + correction)
            multipliers = list(map(jnp.add, multipliers, forces))
            return step + correction, multipliers, forces, self.length(correction), count + 1

        def go_on(carry: tuple) -> Bool[Array, ""]:
            return (carry[3] > _give(slope) * size) & (carry[4] < _MOST_REFINEMENTS)

        step, zeros = (
            jnp.zeros_like(slope) if repair is None else repair,
            [b.zeros() for b in self.ties],
        )
        first = step, zeros, springs(step), jnp.full_like(size, jnp.inf), jnp.zeros((), jnp.int32)
        step, multipliers, _, error, _ = lax.while_loop(go_on, refine, first)
        return step, multipliers, error

    def _without_flat(self, step: Vector) -> Vector:
        return step - self.factor.solve(self.damping * step)

    def least_norm(self, force: Vector, rises: Sequence[Rows]) -> tuple[Vector, list[Rows]]:
        """u and v with H u + Cᵀ v = force and C u = rises, or their nearest consistent forms."""
        flat, give = self.is_flat(), _give(force)

        def balanced(force: Vector) -> Vector:
            # Each pass leaves the rounding error of the factor, which is about the cube root of ε.
            return fori_loop(0, 3, lambda _, f: f - self.damping * self.factor.solve(f), force)

        force = only_if(flat, balanced, force)
        size = jnp.sqrt(jnp.sum(force**2 / self.metric))
        size += jnp.sqrt(
            give * sum(jnp.sum(w * r**2) for w, r in zip(self.stiffness, rises, strict=True))
        )

        def attempt(carry: tuple) -> tuple:
            wanted, _, _, count, _ = carry
            step, multipliers, _ = self.solve(-force, [-rise for rise in wanted], None, size)
            # Ties that contradict each other have stretched their springs, and are asked for less.
            met = [block.along(step) for block in self.ties]
            stretch = sum(
                jnp.sum(w * (a - b) ** 2)
                for w, a, b in zip(self.stiffness, met, wanted, strict=True)
            )
            return met, step, multipliers, count + 1, stretch > give * size**2

        first = (
            list(rises),
            jnp.zeros_like(force),
            list(rises),
            jnp.zeros((), jnp.int32),
            jnp.asarray(True),
        )
        _, step, multipliers, _, _ = lax.while_loop(lambda c: c[4] & (c[3] < 2), attempt, first)
        return only_if(flat, self._without_flat, step), multipliers

    def is_flat(self) -> Bool[Array, ""]:
        """Whether in some direction the damping is most of the stiffness."""

        def power_method(_: Array) -> Bool[Array, ""]:
            pattern = np.sin(np.arange(1, len(self.metric) + 1)).astype(self.metric.dtype)
            once = self.factor.solve(self.damping * pattern * lax.rsqrt(self.metric))
            return self.length(self.factor.solve(self.damping * once)) > self.length(once) / 2

        return only_if(self.factor.flat, power_method, jnp.asarray(False))

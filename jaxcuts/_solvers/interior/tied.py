"""The KKT system of a face, in which the active rows are ties."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from ..._core.report import Scalar, Vector
from ..._linalg.kkt import KKT, Side, Unknowns
from ..._numerics.control import only_if
from ..._numerics.null_space import noise
from ..._numerics.slopes import Rows, Slopes
from . import settings
from .model import Model
from .proximal import regularised, ties_of
from .scale import Sizes


@dataclass(frozen=True)
class Tied:
    """The factorised equations.

    Attributes:
        shifted: whether the Hessian had to be changed, for it was not definite on the face.
    """

    model: Model
    sizes: Sizes
    kkt: KKT
    shifted: Bool[Array, ""]

    @classmethod
    def of(
        cls,
        model: Model,
        sizes: Sizes,
        hessian: Slopes | None,
        slopes: Sequence[Slopes],
        running: Bool[Array, ""],
        singular: Bool[Array, ""] | bool = False,
    ) -> "Tied":
        """If they are known to be `singular`, a little of the metric is added to the Hessian."""
        ties = [ties_of(model, sizes, each) for each in slopes]
        # The factors need some stiffness in a flat direction. The equations themselves have none.
        eps = float(jnp.finfo(sizes.value.dtype).eps)
        floor = eps**settings.MOST_DIGITS * sizes.metric
        diagonal = floor + jnp.where(singular, eps**settings.HALF_DIGITS * sizes.metric, 0)
        kkt, shift, _ = regularised(model, sizes, hessian, [], ties, diagonal, running)
        solver = replace(kkt.solver, shift=kkt.solver.shift + floor)
        kkt = replace(kkt, diagonal=kkt.diagonal - floor, solver=solver)
        return cls(model, sizes, kkt, shift > 0)

    def length(self, step: Vector) -> Scalar:
        """A norm that does not depend on the variables' units."""
        return jnp.sqrt(self.sizes.metric @ step**2)

    def rounding(self, length: Scalar) -> Side:
        """The rounding error of each row, for a step of this length.

        The equalities may also contradict each other by the rounding of their data.
        """
        side = self.kkt.natural(settings.NOISE * jnp.finfo(length.dtype).eps * length)
        if (k := self.model.equality) is not None:
            rounded = settings.CANCELLATION * self.model.problem.data_eps * length
            side.rises[k] += rounded * self.kkt.unit.rises[k]
        return side

    def solve(self, side: Side, length: Scalar, wanted: Bool[Array, ""]) -> tuple[Unknowns, Side]:
        """The solution, to the rounding of a step of this length, and its residual."""
        return self.kkt.solve(side, self.rounding(length), settings.MOST_PASSES, wanted)

    def is_singular(
        self, errors: Sequence[Rows], length: Scalar, wanted: Bool[Array, ""]
    ) -> Bool[Array, ""]:
        """Whether a step of this length is lost, to a flat direction or to `errors` in the ties.

        The step is taken along the weakest direction, and is then solved for from its own forces.
        """
        metric, solver = self.sizes.metric, self.kkt.solver
        force = jnp.sqrt(metric) * noise(metric.shape, metric.dtype)
        known = solver.solve(force)
        weak = wanted & ~(solver.shift @ known**2 < settings.NEGLIGIBLE**2 * (force @ known))

        def is_lost(_: Array) -> Bool[Array, ""]:
            step, rises = known * (length / self.length(known)), []
            for (slopes, stiffness), error in zip(self.kkt.ties, errors, strict=True):
                error = jnp.where(stiffness > 0, error, 0) * noise(stiffness.shape, step.dtype)
                rises.append(slopes.along(step) + error)
            force = 0 * step if self.kkt.hessian is None else self.kkt.hessian.along(step)
            tolerance = self.kkt.natural(settings.CANCELLATION * jnp.finfo(step.dtype).eps * length)
            found = self.kkt.solve(Side(force, rises), tolerance, settings.MOST_PASSES, weak)[0]
            return ~(self.length(found.step - step) <= settings.NEGLIGIBLE * length)

        return self.shifted | only_if(weak, is_lost, jnp.asarray(False))

    def can_follow(self, rises: list[Rows], wanted: Bool[Array, ""]) -> Bool[Array, ""]:
        """Whether some step keeps every tie when they rise so. Dependent ones may rise apart."""
        side = Side(jnp.zeros_like(self.sizes.metric), rises)
        share = jnp.finfo(side.force.dtype).eps ** settings.NONCONVEX_DIGITS
        tolerance = self.kkt.natural(share * self.kkt.length(side))
        return self.kkt.solve(side, tolerance, settings.MOST_PASSES, wanted)[1].within(tolerance)

    def least_squares(self, side: Side, singular: Array) -> tuple[Unknowns, Bool[Array, ""]]:
        """The solution for the nearest side that has one, and whether it meets those equations.

        If `singular`, there must be damping.
        """
        eps = jnp.finfo(side.force.dtype).eps
        length = self.kkt.length(side)
        tolerance = self.kkt.natural(settings.CANCELLATION * eps * length)
        unmet = self.kkt.natural(eps**settings.MOST_DIGITS * length)

        def attempt(carry: tuple) -> tuple:
            side, *_, count = carry
            found, left = self.kkt.solve(side, tolerance, settings.MOST_PASSES, jnp.asarray(True))
            count = jnp.where(singular | ~left.within(unmet), count + 1, settings.PROJECTIONS)
            flat = jnp.where(singular, left.force + self.kkt.diagonal * found.step, 0)
            met = left.within(self.kkt.natural(eps**settings.THIRD_DIGITS * length))
            return jax.tree.map(jnp.subtract, side, left._replace(force=flat)), found, met, count

        first = side, Unknowns(side.force, side.rises, []), singular, jnp.zeros((), jnp.int32)
        return lax.while_loop(lambda carry: carry[3] < settings.PROJECTIONS, attempt, first)[1:3]

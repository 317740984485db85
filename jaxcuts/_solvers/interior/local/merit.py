"""A step towards the centre for one barrier weight μ, which must lower the barrier function."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from ...._core.report import Scalar, Vector
from ..model import Model, Point, Swept, has_weight, summed
from ..newton import System
from ..search import Line, Search, Step
from ..step import bend, lengths, moved_duals
from .inertia import metric

#: A step goes this share of the way to the boundary, and is no longer than this in the metric.
_BOUNDARY_SHARE, _LONGEST = 0.99, 2.0
#: It must achieve this share of the fall that its slope promises.
_ARMIJO = 1e-4
_CUT, _MOST_TRIALS = 0.5, 30


class Arc(Line):
    """A line that bends, so that the rows which are nearly active follow their linear model.

    Without that correction, the merit would reject good steps along a curved valley. `allowed` is
    step · K step, the square of Newton's decrement.

    Attributes:
        reach: the length at which the correction is as long as the step. Its model ends there.
    """

    curve: Vector = eqx.field(kw_only=True)
    reach: Scalar = eqx.field(kw_only=True)

    def offset(self, length: Scalar) -> Vector:
        return length * (self.x + jnp.fmin(length, self.reach) * self.curve)


class Plan(NamedTuple):
    """The arc, its squared length in the metric, and whether no slack or dual would change sign."""

    arc: Arc
    square: Scalar
    whole: Bool[Array, ""]


def plan(system: System, barrier: Scalar, force: Vector, noise: Scalar) -> Plan:
    """Newton's step for dual × slack = `barrier`, with a further `force` on x."""
    model, point = system.linear.model, system.linear.point
    pulls, diagonal = system.pulls(barrier, None), metric(point.x)
    direction = system.solve(pulls, [None] * len(model.terms), -force)
    step, curve = direction.step, jnp.zeros_like(point.x)
    square = diagonal @ step**2
    if not all(model.structure.straight):
        curve = system.solve(pulls, bend(system, direction)[0], -force).step - step
        curve = jnp.where(jnp.all(jnp.isfinite(curve)), curve, 0)
    primal, dual = lengths(model, point, direction, _BOUNDARY_SHARE, equal=False)
    longest = jnp.minimum(primal, _LONGEST * lax.rsqrt(square))
    reach = jnp.sqrt(square / (diagonal @ curve**2))
    stiff = summed([root.along(step) ** 2 for root in system.roots], step)
    decrement = jnp.maximum(step @ system.resistance(step) + stiff, 0)
    changes = moved_duals(system, direction, dual)
    arc = Arc(step, changes, longest, decrement, noise, curve=curve, reach=reach)
    return Plan(arc, square, (primal == 1) & (dual == 1))


def merit(model: Model, point: Point, swept: Swept, barrier: Scalar, weighed: Point) -> Scalar:
    """The function of the levels, less μ Σ log(slack) over the groups that `weighed` counts."""
    together = zip(model.terms, point.variables, model.weights(weighed), strict=True)
    logs = [jnp.where(has_weight(a), term.log_slack(each.slack), 0) for term, each, a in together]
    return swept.pieces[0] - barrier * summed(logs, point.x)


class Merit(Search):
    """Shorter and shorter steps, until for the barrier function Φ

        Φ(new) ≤ Φ(start) − 10⁻⁴ · length · decrement² + noise.

    If no length passes, x stays where it is and only the duals move.
    """

    barrier: Scalar

    def __call__(self, model: Model, start: Point, line: Line, running: Bool[Array, ""]) -> Step:
        limit = merit(model, start, model.direct(start.x, start.levels), self.barrier, start)

        def go_on(carry: tuple[Step, Array]) -> Bool[Array, ""]:
            return running & ~carry[1] & (carry[0].trials <= _MOST_TRIALS)

        def shorten(carry: tuple[Step, Array]) -> tuple[Step, Array]:
            last = carry[0]
            length = jnp.where(last.trials == 0, line.longest, _CUT * last.length)
            length = jnp.where(last.trials == _MOST_TRIALS, 0, length)
            point, swept = line.point(model, start, length)
            value = merit(model, point, swept, self.barrier, start)
            passed = value <= limit - _ARMIJO * length * line.allowed + line.noise
            passed &= jnp.isfinite(value + jnp.sum(point.slope))
            return Step(point, length, last.trials + 1), passed

        stay = Step(start, jnp.zeros_like(line.longest), jnp.zeros((), jnp.int32))
        return lax.while_loop(go_on, shorten, (stay, jnp.asarray(False)))[0]

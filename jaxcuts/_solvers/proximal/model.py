"""The model that the cuts make of the objective, plus an exact penalty on the inequalities."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._core.problem import Problem
from ..._core.report import Scalar, Vector
from ..._numerics.box import pinned
from ..._numerics.cut_store import Cuts, norm, positive
from ..._numerics.equalities import Flat
from ..cutting import Answer, Record, sure_heights
from ..cutting.centre import Model
from .steering import Steering
from .store import Plan


class Anchor(eqx.Module):
    """A point that the oracle has seen. That of least merit is the stability centre.

    Attributes:
        violation: that of the worst inequality, in units of x.
        off_equalities: whether the point is off the equalities.
    """

    x: Vector
    terms: Float[Array, " terms"]
    violation: Scalar
    off_equalities: Bool[Array, ""]

    @classmethod
    def of(cls, problem: Problem, record: Record, answer: Answer) -> "Anchor":
        violation = jnp.max(answer.inequality / record.row_scale, initial=0)
        return cls(
            x=answer.x,
            terms=jnp.where(jnp.isfinite(answer.terms), answer.terms, jnp.inf),
            violation=jnp.where(jnp.isnan(violation), jnp.inf, violation),
            off_equalities=~record.meets_equalities(problem, answer.x),
        )

    def merit(self, penalty: Scalar) -> Scalar:
        """The objective plus the penalty."""
        return jnp.sum(self.terms) + penalty * self.violation


def weighting(plan: Plan, cuts: Cuts, record: Record, penalty: Scalar) -> Float[Array, " cuts"]:
    """What multiplies each cut in the merit."""
    factor = penalty / plan.unit(cuts.source, record.row_scale)
    return jnp.where(cuts.source < plan.sizes.pieces, 1, factor)


def room(problem: Problem, record: Record, x: Vector) -> tuple[Array, Array]:
    """The distance from `x` to each side of the bounds, and the direction that increases it."""
    eps = float(jnp.finfo(x.dtype).eps)
    given = [(b, sign) for b, sign in ((problem.lower, 1), (problem.upper, -1)) if b is not None]
    side = jnp.asarray([sign for _, sign in given], x.dtype).reshape(-1, 1)
    distance = jnp.asarray([sign * (x - b) for b, sign in given], x.dtype).reshape(-1, x.size)
    if problem.equality is not None:
        # Equalities can leave the bounds no interior, so these yield a part of the tolerance.
        sizes = jnp.abs(record.normals)
        allowed = eps**0.25 * record.equality_tolerance + record.equality_rounding(x)
        allowed /= positive(jnp.sum(jnp.sign(sizes), axis=1))
        shift = jnp.min(jnp.where(sizes > 0, allowed[:, None] / positive(sizes), jnp.inf), axis=0)
        distance += jnp.where(jnp.isfinite(shift), shift, 0)[None]
    absent = pinned(x, problem.lower, problem.upper)[None] | (distance > record.radius / eps**2)
    return jnp.where(absent, jnp.inf, distance), side


def build(
    problem: Problem,
    plan: Plan,
    record: Record,
    cuts: Cuts,
    flat: Flat,
    anchor: Anchor,
    steering: Steering,
    resolution: Scalar,
) -> Model:
    """The model. With inequalities, its last row is the zero in their penalty."""
    x, factor = anchor.x, weighting(plan, cuts, record, steering.penalty)
    slope, source, valid = factor[:, None] * cuts.slope, cuts.source, cuts.valid
    # These are the heights of `certify`, so that the weights favour the cuts that it trusts.
    heights, levels = factor * sure_heights(cuts, x, plan.sizes), anchor.terms
    if plan.rows:
        slope, heights = jnp.pad(slope, ((0, 1), (0, 0))), jnp.pad(heights, (0, 1))
        source = jnp.pad(source, (0, 1), constant_values=plan.sizes.pieces)
        valid = jnp.pad(valid, (0, 1), constant_values=True)
        levels = jnp.append(levels, steering.penalty * anchor.violation)
    groups = plan.groups(source)
    highest = groups.highest(heights, valid)
    levels = jnp.where(jnp.isfinite(levels), jnp.maximum(levels, highest), highest)
    proximity = steering.proximity
    residual = flat.mix @ record.residual(problem, x)
    if residual.size:
        # The way back to the equalities may lead uphill, so the model's fall cannot set the scale.
        # The step is taken whatever it finds, so it goes little further than it must.
        away = positive(norm(steering.metric * (residual @ flat.normals)))
        proximity = jnp.where(
            anchor.off_equalities, jnp.maximum(proximity, norm(steering.steepest) / away), proximity
        )
        resolution += jnp.where(anchor.off_equalities, proximity * away * away, 0)
    distance, side = room(problem, record, x)
    return Model(
        slope=slope,
        error=jnp.where(valid, groups.spread(levels) - heights, 0),
        groups=groups,
        valid=valid,
        proximity=jnp.maximum(proximity * steering.metric**2, jnp.finfo(x.dtype).tiny ** 0.9),
        bend=slope[:0],
        room=distance,
        side=side,
        free=~pinned(x, problem.lower, problem.upper),
        normals=flat.normals,
        residual=residual,
        bound_weight=steering.bound_weight,
        resolution=resolution,
    )

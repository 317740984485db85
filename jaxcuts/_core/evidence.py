"""The evidence that ends a solve as `nonconvex`, `unbounded` or `stalled`.

Each solver measures what it can see, and these rules judge it.
"""

from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Bool

from .report import Report, Scalar

#: The rounding error of a value, in units in the last place of the terms that make it up.
_ROUNDING_UNITS = 256
#: Cancellation inside a function may leave its values only this share of their digits.
_SOUND_DIGITS = 0.33
#: x has run away once it has grown by the precision to the minus this power.
_RUNAWAY_POWER = 1.5
#: To count as progress, the gap and the infeasibility must fall to these shares of their marks.
_GAP_SHARE, _INFEASIBILITY_SHARE = 0.9, 0.99
#: The share for the gap of a method that converges sublinearly.
SLOW_GAP_SHARE = 0.99


class Contradiction(NamedTuple):
    """How badly a value contradicts convexity.

    Attributes:
        slight: the bound is spoilt, but cancellation inside the function may be the cause. This
            alone ends a solve as `stalled`.
        clear: the function is not convex.
    """

    slight: Bool[Array, "..."]
    clear: Bool[Array, "..."]


def contradiction(
    excess: Array,
    terms: ArrayLike,
    tolerance: ArrayLike,
    scale: ArrayLike,
    fall: Array | None = None,
    data_eps: float = 0.0,
) -> Contradiction:
    """Judge the `excess` of a minorant over the function, entry by entry. With ε the precision,

        slight:  excess > tolerance + 256 ε (terms + scale)
        clear:   excess > tolerance + 256 ε terms + ε^⅓ scale,
                 and either  excess > 256 ε  or  fall > 256 ε terms

    A small function may be a difference such as log(cosh x) or exp(x) − 1, whose values carry the
    rounding of numbers near 1. Its slopes do not, so an excess that small needs their word too.

    Args:
        excess: the minorant less the function, at one point.
        terms: the size of the terms that make up the two.
        tolerance: an excess that does no harm.
        scale: the function's size over the problem as a whole.
        fall: if it is known, −(g(x) − g(y)) · (x − y) for the slopes g at the two points.
        data_eps: as in `Problem`. If it is coarser, it takes the place of ε in ε^⅓.
    """
    eps = float(jnp.finfo(excess.dtype).eps)
    unit = _ROUNDING_UNITS * eps
    beyond = excess - tolerance - unit * terms
    sure = excess > unit if fall is None else (excess > unit) | (fall > unit * terms)
    sound = max(eps, data_eps) ** _SOUND_DIGITS
    return Contradiction(beyond > unit * scale, sure & (beyond > sound * scale))


def runaway_limit(scale: Array) -> Array:
    """scale / ε^1.5: a change so large that no choice of units explains it."""
    return scale / float(jnp.finfo(scale.dtype).eps) ** _RUNAWAY_POWER


def runs_away(change: Array, scale: Array) -> Bool[Array, ""]:
    """Whether a feasible descent has moved x, or the objective, by more than `runaway_limit`.

    `scale` is the size of that quantity at the start.
    """
    return change > runaway_limit(scale)


class Progress(eqx.Module):
    """The marks that a solve must beat, and how long it has failed to.

    A step makes progress if

        gap < 0.9 · mark,  or  objective < mark − resolution at a feasible point,
        or  infeasibility < 0.99 · mark at an infeasible one.

    Attributes:
        gap: the mark for the gap, or for `Report.residual` where there is one.
        idle: the cost of the steps since the last progress.
    """

    gap: Scalar
    objective: Scalar
    infeasibility: Scalar
    idle: Scalar

    @classmethod
    def start(cls, dtype: DTypeLike) -> "Progress":
        unknown = jnp.full((), jnp.inf, dtype)
        return cls(gap=unknown, objective=unknown, infeasibility=unknown, idle=jnp.zeros((), dtype))

    def after(
        self,
        report: Report,
        resolution: ArrayLike,
        *,
        cost: ArrayLike = 1.0,
        gained: ArrayLike = False,
    ) -> "Progress":
        """The progress after a step that gave `report`.

        Args:
            report: where the solver stands.
            resolution: the least fall of the objective that matters.
            cost: what the step adds to `idle` if it made no progress.
            gained: whether it made progress of a kind that only the solver can see.
        """
        lower = report.feasible & (report.objective < self.objective - resolution)
        nearer = ~report.feasible & (
            report.infeasibility < _INFEASIBILITY_SHARE * self.infeasibility
        )
        return replace(
            self.after_gap(report.error, cost=cost, gained=lower | nearer | gained),
            objective=jnp.where(lower, report.objective, self.objective),
            infeasibility=jnp.where(nearer, report.infeasibility, self.infeasibility),
        )

    def after_gap(
        self,
        gap: Scalar,
        *,
        cost: ArrayLike = 1.0,
        gained: ArrayLike = False,
        share: float = _GAP_SHARE,
    ) -> "Progress":
        """As `after`, for a solver that watches the gap alone. It must fall to `share`."""
        closer = gap < share * self.gap
        idle = jnp.where(closer | gained, 0, self.idle + jnp.asarray(cost, self.idle.dtype))
        return replace(self, gap=jnp.where(closer, gap, self.gap), idle=idle)

    def stalled(self, patience: ArrayLike) -> Bool[Array, ""]:
        """Whether steps that cost `patience` in all have passed with no progress."""
        return self.idle >= patience

"""Tells a solve that precision has ended from one that is merely slow."""

from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._core.report import Report, Scalar
from ..._numerics.control import select
from ..._numerics.cut_store import norm

#: The steps allowed without progress: this many for each variable, or this many that were futile.
_SLOW_STEPS = 10
_FUTILE_STEPS = 20


class Watch(eqx.Module):
    """The best that a solve has reached.

    Attributes:
        surest: the report with the least gap.
        mark: the gap, objective, infeasibility and largest radius when they last made progress.
        patience: the share of the allowance of steps that is left.
    """

    surest: Report
    mark: tuple[Scalar, Scalar, Scalar, Scalar]
    patience: Scalar

    @classmethod
    def start(cls, report: Report) -> "Watch":
        one = jnp.ones_like(report.objective)
        return cls(report, (jnp.inf * one, jnp.inf * one, jnp.inf * one, 0 * one), one)

    @property
    def stalled(self) -> Bool[Array, ""]:
        return self.patience <= 0

    def after(
        self, report: Report, radius: Scalar, tolerance: Scalar, futile: Bool[Array, ""]
    ) -> "Watch":
        """The watch after a step. It is `futile` if its slacks or Newton steps were rounding."""
        gap, objective, infeasibility, largest = self.mark
        now = (report.gap, report.objective, report.infeasibility, radius)
        gains = (
            report.gap < 0.9 * gap,
            report.feasible & (report.objective < objective - tolerance / 10),
            ~report.feasible & (report.infeasibility < 0.99 * infeasibility),
            ~futile & (radius > largest),
        )
        mark = tuple(map(jnp.where, gains, now, self.mark))
        cost = jnp.where(futile, 1 / _FUTILE_STEPS, 1 / (_SLOW_STEPS * (report.x.size + 5)))
        patience = jnp.where(jnp.any(jnp.stack(gains)), 1, self.patience - cost)
        surest = select(report.gap <= self.surest.gap, report, self.surest)
        return Watch(surest, mark, patience)  # pyright: ignore[reportArgumentType]

    def with_best_bound(self, report: Report) -> Report:
        """`report` with the surest certificate: rounding spoils the last ones before a stall."""
        surest = self.surest
        radius = surest.radius - norm(report.x - surest.x)
        merged = replace(
            report,
            lower_bound=jnp.minimum(surest.lower_bound, report.objective),
            radius=radius,
            stationarity=surest.stationarity,
            duals=surest.duals,
            evidence=surest.evidence,
        )
        better = (surest.lower_bound > report.lower_bound) & (radius >= surest.radius / 2)
        return select(better & self.stalled, merged, report)

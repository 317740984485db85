"""Tells a solve that precision has ended from one that is merely slow."""

from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._core.evidence import Progress
from ..._core.minorant import inherited_radius
from ..._core.report import Report, Scalar
from ..._numerics.control import select
from ..._numerics.cut_store import norm

#: The steps allowed without progress: so many for each variable and so many more.
_STEPS_A_VARIABLE, _FURTHER_STEPS = 10, 50
#: This many futile steps use up that allowance.
_FUTILE_STEPS = 20
#: The least fall of the objective that counts as progress, as a share of the tolerance.
_RESOLUTION = 0.1


class Watch(eqx.Module):
    """The best that a solve has reached.

    Attributes:
        surest: the report with the least gap.
        largest: the largest radius of the first set. A larger one is progress.
    """

    surest: Report
    progress: Progress
    largest: Scalar

    @classmethod
    def start(cls, report: Report) -> "Watch":
        return cls(report, Progress.start(report.x.dtype), jnp.zeros_like(report.objective))

    @property
    def _patience(self) -> int:
        return _STEPS_A_VARIABLE * self.surest.x.size + _FURTHER_STEPS

    @property
    def stalled(self) -> Bool[Array, ""]:
        return self.progress.stalled(self._patience)

    def rested(self) -> "Watch":
        """The same marks, with the whole allowance of steps."""
        return replace(self, progress=replace(self.progress, idle=0 * self.progress.idle))

    def after(
        self, report: Report, radius: Scalar, tolerance: Scalar, futile: Bool[Array, ""]
    ) -> "Watch":
        """The watch after a step. It is `futile` if its slacks or Newton steps were rounding."""
        grew = ~futile & (radius > self.largest)
        cost = jnp.where(futile, self._patience / _FUTILE_STEPS, 1)
        return Watch(
            surest=select(report.gap <= self.surest.gap, report, self.surest),
            progress=self.progress.after(report, _RESOLUTION * tolerance, cost=cost, gained=grew),
            largest=jnp.where(grew, radius, self.largest),
        )

    def with_best_bound(self, report: Report) -> Report:
        """`report` with the surest certificate: rounding spoils the last ones before a stall."""
        surest = self.surest
        radius, enough = inherited_radius(surest.radius, norm(report.x - surest.x), surest.radius)
        merged = replace(
            report,
            lower_bound=jnp.minimum(surest.lower_bound, report.objective),
            radius=radius,
            stationarity=surest.stationarity,
            duals=surest.duals,
            evidence=surest.evidence,
        )
        better = (surest.lower_bound > report.lower_bound) & enough
        return select(better & self.stalled, merged, report)

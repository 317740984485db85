"""What the default solver carries from step to step."""

from typing import NamedTuple

import equinox as eqx
from jaxtyping import Array, Bool, Int

from ..._core.evidence import Progress
from ..._core.report import Report, Scalar
from ..._terms.term import Mask
from .certificate import Scales
from .model import Model, Point


class Iterate(NamedTuple):
    """What the finish starts from. `active` is a predictor's guess of each term's active rows."""

    point: Point
    active: tuple[Mask, ...]
    scales: Scales


class State(eqx.Module):
    """The iterate and its report. Before the first step, that report is of the user's own point.

    Attributes:
        origin: the extent of the start.
        trust: the step is damped so that it is not much longer than this.
        length: the share of the last direction that was taken.
        best: the iterate that last lowered the gap. Rounding can wreck those after it.
        floor: the `acceptable_floor` of an iterate that none since has refuted, or inf.
        drift: the size of the Lagrangian's terms when the multipliers last drifted further.
        feasible: whether some iterate has met the constraints, with no excuse for its distance.
        ray: whether some step has been a ray of an exact model. The problem then has no optimum.
        shifts: how often a constant Hessian has had to be shifted further. Each time costs a step.
        broken: how many steps in a row have had no finite derivative.
    """

    model: Model
    origin: Scalar
    point: Point
    active: tuple[Mask, ...]
    scales: Scales
    trust: Scalar
    length: Scalar
    best: Iterate
    floor: Scalar
    drift: Scalar
    feasible: Bool[Array, ""]
    ray: Bool[Array, ""]
    shifts: Int[Array, ""]
    broken: Int[Array, ""]
    progress: Progress
    report: Report

    @property
    def iterate(self) -> Iterate:
        return Iterate(self.point, self.active, self.scales)

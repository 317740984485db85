"""What the epigraph's geometry keeps between stages and between solves."""

import equinox as eqx
from jaxtyping import Array, Bool

from ..._core.report import Scalar, Vector
from ..._numerics.null_space import NullSpace
from .bundle import Bundle
from .geometry import Proof, Rows
from .ray import Rays


class Centre(eqx.Module):
    """A point inside the bounds, and a level above its objective: the paper's ē and f̂.

    Attributes:
        height: of the level above the objective, which is also the depth that a stage aims for.
        allowance: by how much each row may still exceed zero, in the search for an interior point.
        aim: the share of the allowance and of the residual that the search aims to remove.
        pressure: the weight that each row had in the last stage.
    """

    x: Vector
    height: Scalar
    allowance: Rows
    aim: Scalar
    pressure: Rows


class Record(eqx.Module):
    """What the solve has learnt.

    Attributes:
        size: the objective's value and its change over a unit step, at the start.
        span: the magnitude of the objective at the start, or at the warm start's own start.
        first: the start, with `level` the objective at the first feasible centre.
        steepest: the largest slope seen along each variable.
        squares: the sum of the stage's squared slopes, and `lengths` the metric made of the last's.
    """

    proof: Proof
    size: Scalar
    span: Scalar
    kept: Bool[Array, " rows"]
    bundle: Bundle
    first: Vector
    level: Scalar
    steepest: Vector
    squares: Vector
    probes: Scalar
    lengths: Vector


class Memory(eqx.Module):
    x: Vector
    height: Scalar
    pressure: Rows
    first: Vector
    size: Scalar
    span: Scalar
    steepest: Vector
    lengths: Vector
    points: Array
    multipliers: Array


class Frame(eqx.Module):
    """A direction is `metric * (anchor + a null vector)`. Below `lowest` a descent has run away."""

    centre: Centre
    rays: Rays
    metric: Vector
    space: NullSpace
    rounding: Rows
    anchor: Vector
    lowest: Scalar

"""What the cone's geometry keeps between stages and between solves."""

import equinox as eqx
from jaxtyping import Array, Bool

from ..._core.report import Scalar, Vector
from ..._numerics.null_space import NullSpace
from .geometry import Count, Proof, Rows


class Record(eqx.Module):
    """What the solve has learnt.

    Attributes:
        first: the first centre on the central path, which the second feasible stage has.
        extent: the eigenvalue beyond which the barrier stops pushing, or a ray of optimal points
            would draw the centres out for ever.
        pull, mass: sums over the published method's steps, whose ratio is a dual estimate.
    """

    proof: Proof
    size: Scalar
    kept: Bool[Array, " rows"]
    first: Vector
    stages: Count
    extent: Scalar
    pull: Rows
    mass: Scalar
    steps: Count


class Memory(eqx.Module):
    centre: Vector
    first: Vector


class Frame(eqx.Module):
    """Directions are `anchor` plus a null vector orthogonal to `normal`, in scaled coordinates."""

    centre: Vector
    root: Vector
    space: NullSpace
    rounding: Rows
    anchor: Vector
    normal: Vector
    depth: Scalar
    damping: Vector


class View(eqx.Module):
    """A direction z moves x by `transform(root, metric * z)`. `cost` is the slope in z."""

    centre: Vector
    root: Vector
    metric: Vector
    inverse_root: Vector
    space: NullSpace
    rounding: Rows
    cost: Vector
    cost_multipliers: Rows

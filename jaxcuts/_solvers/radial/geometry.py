"""What the radial solvers ask of a problem, be it conic or made of functions."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..._core.minorant import Minorant, certified_radius
from ..._core.problem import Problem, at_least_as_good
from ..._core.report import Duals, Report, Scalar, Start, Vector
from ..._numerics.control import select

Flag = Bool[Array, ""]
Count = Int[Array, ""]
Rows = Float[Array, " rows"]

#: Variables are badly scaled if their lengths differ by more than this factor.
UNEVEN = 16.0


def epsilon(like: Array) -> float:
    """The machine precision of an array."""
    return float(jnp.finfo(like.dtype).eps)


def largest(values: Array) -> Scalar:
    """The largest magnitude, and zero if there are no entries."""
    return jnp.max(jnp.abs(values), initial=0)


def blank(function: Any) -> Any:
    """Zeros shaped like the result of `function()`, which is not run."""
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(function))


class Point(eqx.Module):
    """A candidate answer. Its objective is infinite unless it is feasible to rounding."""

    x: Vector
    objective: Scalar
    infeasibility: Scalar

    @classmethod
    def of(cls, x: Vector, objective: Scalar, infeasibility: Scalar, feasible: Flag) -> "Point":
        usable = feasible & jnp.isfinite(objective) & jnp.all(jnp.isfinite(x))
        return cls(x, jnp.where(usable, objective, jnp.inf), infeasibility)

    @property
    def feasible(self) -> Flag:
        return jnp.isfinite(self.objective)

    def or_better(self, other: "Point") -> "Point":
        return select(at_least_as_good(self, other), self, other)


class Proof(Minorant):
    """A minorant of the objective.

    Attributes:
        reach: how far its bound lets each variable move where no side of the box stops it.
        duals: the weights and multipliers that it was made of.
    """

    reach: Vector
    duals: Duals


class Probe(eqx.Module):
    """One evaluation of the smoothed gauge.

    Attributes:
        value, gradient: the gauge, infinite if it could not be evaluated, and its projected slope.
        centre: where the next stage starts, if this probe is the best of its stage.
        progress: in the search for an interior point, the share of the infeasibility that this
            centre removes. At 1 the search is over.
        centred: whether the stage has nothing more to gain.
        endless: whether the ray is feasible for ever.
        cut: what the geometry's `learn` takes.
        falls: whether the objective surely falls along an endless ray. If not, it may be level.
    """

    value: Scalar
    gradient: Vector
    point: Point
    centre: PyTree
    progress: Scalar
    centred: Flag
    endless: Flag
    calls: Count
    cut: PyTree = None
    falls: Flag | bool = True


class Hit(eqx.Module):
    """Where a ray meets the boundary: the exact gauge and a projected subgradient of it."""

    gauge: Scalar
    gradient: Vector
    point: Point
    endless: Flag
    calls: Count
    cut: PyTree
    falls: Flag | bool = True


class Stage(eqx.Module):
    """A centre, with what stays fixed while the gauge is minimised from it.

    Attributes:
        searching: whether the centre is infeasible, so that the stage lowers its infeasibility.
        touching: whether the centre meets the constraints to rounding.
        broken: whether precision, or a function's value, leaves no stage to run.
        holding: whether the gauge is as sharp as the tolerance needs.
        softness: μ, how far the gauge is smoothed.
        first: the first point to probe.
        point: the centre as a candidate answer.
    """

    searching: Flag
    touching: Flag
    broken: Flag
    holding: Flag
    softness: Scalar
    first: Vector
    point: Point
    calls: Count
    frame: PyTree


class Outlook(NamedTuple):
    """What the published methods see from their centre.

    Attributes:
        downhill: the direction that falls by 1 from the centre's `level`, which is f̂ or c·e.
    """

    view: PyTree
    downhill: Vector
    level: Scalar
    calls: Count | int


class Geometry(abc.ABC):
    """A problem as a convex set seen from a centre. It lives for one trace and holds no state.

    A centre, a frame, a view, a cut and a record are PyTrees that only the geometry reads.
    """

    #: The bounds over which a proof's slope may gain.
    lower: Vector | None = None
    upper: Vector | None = None
    #: The share of the first infeasibility, as a power of the precision, at which the search ends.
    search_depth: float
    #: The steps that L-BFGS remembers by default, and the probes over which progress is judged.
    memory: int
    window: int

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def residual(self, x: Vector) -> Rows:
        """Of the equalities."""
        equality = self.problem.equality
        return jnp.zeros(0, x.dtype) if equality is None else equality(x)

    def linear(self, step: Vector) -> Rows:
        """The change in the equalities along `step`."""
        return jax.jvp(self.residual, (self.within_bounds(jnp.zeros_like(step)),), (step,))[1]

    def within_bounds(self, x: Vector) -> Vector:
        """A point near `x` at which the user's functions may be called."""
        return x

    def bound(self, proof: Proof, x: Vector) -> tuple[Scalar, Scalar]:
        """The least value of `proof` near `x`, and the radius of "near"."""
        reach = certified_radius(largest(x - proof.point), proof.reach)
        bound = proof.bound(x, self.lower, self.upper, reach)
        return jnp.where(jnp.isfinite(bound.value), bound.value, -jnp.inf), bound.radius

    def size(self, record: PyTree, best: Point, rtol: Scalar) -> Scalar:
        """`Report.size`."""
        return record.size

    def published(self, report: Report, proof: Proof, tolerance: Scalar) -> Report:
        """The report in the terms of the user's problem."""
        return report

    def stronger(self, old: Proof, new: Proof, x: Vector) -> Proof:
        return select(self.bound(new, x)[0] > self.bound(old, x)[0], new, old)

    @abc.abstractmethod
    def begin(self, start: Start, memory: PyTree) -> tuple[PyTree, Point, PyTree]:
        """The first centre, the start as a candidate, and the record, with `.proof` and `.size`."""

    @abc.abstractmethod
    def remember(self, centre: PyTree, record: PyTree, solved: Flag) -> PyTree:
        """The `memory` for a later `begin`."""

    @abc.abstractmethod
    def open(
        self, centre: PyTree, record: PyTree, best: Point, tolerance: Scalar, searching: Flag
    ) -> tuple[Stage, PyTree]:
        """The stage at a centre, and the record after what that shows."""

    @abc.abstractmethod
    def probe(self, stage: Stage, shift: Vector) -> Probe:
        """The smoothed gauge at a point of the stage's level set."""

    def learn(self, record: PyTree, cut: PyTree, usable: Flag, best: Point, now: Flag) -> PyTree:
        """The record after a probe's cut. With `now`, the proof is brought up to date."""
        return record

    @abc.abstractmethod
    def view(self, centre: PyTree, record: PyTree, ceiling: Any, lengths: Vector | None) -> Outlook:
        """For the published methods. Without `lengths`, the geometry chooses the inner product."""

    @abc.abstractmethod
    def cast(self, view: PyTree, direction: Vector, depth: Scalar) -> Hit:
        """Follow the ray that moves by `direction` while the level falls by `depth`.

        Directions and subgradients are in coordinates that make the inner product the plain one.
        """

    @abc.abstractmethod
    def learn_hit(self, record: PyTree, hit: Hit, length: Scalar, best: Point, now: Flag) -> PyTree:
        """The record after a step of `length` times the hit's subgradient."""

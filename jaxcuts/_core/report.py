"""The certificate in which every solver says where it stands."""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from .results import RESULTS

Scalar = Float[Array, ""]
Vector = Float[Array, " size"]


class Duals(eqx.Module):
    """One flat array for each kind of row, and `None` for a kind that the problem lacks."""

    weights: Array | None = None
    inequality: Array | None = None
    equality: Array | None = None
    lower: Array | None = None
    upper: Array | None = None


class Start(eqx.Module):
    """Where a solve begins.

    Attributes:
        x: the user's point, moved strictly inside the bounds.
        duals: those of the warm start, if there is one. A kind that it lacks is `None`.
        memory: the warm start's `Report.memory`. It may come from another solver or other data.
    """

    x: Vector
    duals: Duals | None = None
    memory: PyTree = None


class AbstractInverse(eqx.Module):
    """A solver for the linearised optimality conditions.

    Attributes:
        usable: whether it is accurate, and belongs to the reported point.
    """

    usable: Bool[Array, ""]

    @abc.abstractmethod
    def __call__(self, target: Vector) -> Vector:
        """The solution, where each vector has the variables and then the rows."""


class AbstractImplicit(eqx.Module):
    """As `Report.evidence`, the answer as an implicit function of the problem.

    It takes the place of `solver.local_problem` in the derivative.
    """

    @abc.abstractmethod
    def state(self, problem: Any) -> PyTree:
        """The unknowns at the answer. Their values are known, and they have derivatives."""

    @abc.abstractmethod
    def answer(self, problem: Any, state: PyTree) -> tuple[Vector, Duals]:
        """x and the duals. Only their derivatives are used."""

    @abc.abstractmethod
    def lagrangian(self, problem: Any, state: PyTree) -> Scalar:
        """At a fixed state, its derivative in the problem is that of the optimal value."""


class Report(eqx.Module):
    """A point and its certificate. The fields that `Solution` also has mean the same here.

    Attributes:
        size: the size of the function, on which the default `atol` rests.
        feasible: whether `x` meets the constraints within the tolerance.
        duals: the weights and multipliers of the rows of `solver.local_problem`.
        active: booleans like `duals`, true for the rows that hold with equality at the optimum.
            The derivative of `x` needs them, so `solver.finish` is soon enough to set them.
        unsure: whether some of `active` is a guess. A success then gets one more step.
        trusted: whether `active` was verified and `x` has a derivative. `None` stands for every
            success. `solver.finish` is soon enough to set it.
        doubted: whether a check of `active` has failed, so that differentiating `x` may raise.
        residual: what must fall within the tolerance for success, if that is not the gap.
        global_bound: a bound that holds however far from `x`, or -inf. If it is `None`,
            `lower_bound` counts as one once the radius is infinite or the gap has closed.
        result: `max_steps` while the solver wishes to go on, or else the failure that it met.
            Only the loop declares success.
        evidence: whatever `solver.local_problem` needs, such as the cuts' query points.
        memory: whatever lets a warm start resume. It is handed on through the `Solution`.
    """

    x: Vector
    objective: Scalar
    lower_bound: Scalar
    radius: Scalar
    size: Scalar
    feasible: Bool[Array, ""]
    infeasibility: Scalar
    stationarity: Scalar
    duals: Duals
    result: RESULTS
    oracle_calls: Int[Array, ""]
    newton_steps: Int[Array, ""]
    active: Duals | None = None
    unsure: Bool[Array, ""] | None = None
    residual: Scalar | None = None
    evidence: PyTree = None
    memory: PyTree = None
    trusted: Bool[Array, ""] | None = None
    doubted: Bool[Array, ""] | None = None
    global_bound: Scalar | None = None

    @classmethod
    def at(cls, x: Vector, objective: ArrayLike, **known: PyTree) -> "Report":
        """A report of a feasible point that claims nothing beyond the fields in `known`."""
        scalars = {
            "objective": objective,
            "lower_bound": -jnp.inf,
            "radius": jnp.inf,
            "size": 1.0,
            "infeasibility": 0.0,
            "stationarity": jnp.inf,
        }
        fields: dict[str, PyTree] = {"duals": Duals(), "result": RESULTS.max_steps, **known}
        for name, default in scalars.items():
            fields[name] = jnp.asarray(known.get(name, default), x.dtype)
        for name in ("oracle_calls", "newton_steps"):
            fields[name] = jnp.asarray(known.get(name, 0), jnp.int32)
        fields["feasible"] = jnp.asarray(known.get("feasible", True))
        return cls(x=x, **fields)

    @property
    def error(self) -> Scalar:
        """What must fall within the tolerance."""
        return self.gap if self.residual is None else self.residual

    @property
    def gap(self) -> Scalar:
        return jnp.where(jnp.isneginf(self.lower_bound), jnp.inf, self.objective - self.lower_bound)

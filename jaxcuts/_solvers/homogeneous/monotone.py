"""Monotone variational inequalities, put in the terms of the cutting-plane solvers.

The operator's value F_j at a feasible point x_j gives the cut F_j·(x − x_j) ≤ 0: that of an
objective which is always zero and has the slope F_j. For weights w that sum to 1, the mean
x̄ = Σ w_j x_j has, by monotonicity, at every feasible y

    F(y)·(x̄ − y) ≤ −Σ w_j F_j·(y − x_j),

so the lower bound on that objective, negated, bounds the gap function at x̄.
"""

from dataclasses import replace
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._core.evidence import contradiction
from ..._core.problem import Function, Problem
from ..._core.report import Duals, Report, Scalar, Vector
from ..._core.results import RESULTS, first_result
from ..._core.solver import AbstractSolver
from ..._numerics.box import inside
from ..._numerics.control import motion
from ..._numerics.cut_store import Cuts, norm
from ..cutting import Answer, Record


class Pairing(eqx.Module):
    """The `fn` of an equilibrium problem: zero everywhere, with the operator as its gradient."""

    operator: Function

    def __call__(self, x: Vector) -> Float[Array, " 1"]:
        slope = self.operator(jax.lax.stop_gradient(x))
        # The value is zero even where the slope is not finite.
        return motion(jnp.sum(slope * motion(x), keepdims=True))


class VariationalInequality(Problem):
    """A variational inequality. `fn` is a `Pairing`."""

    is_operator: ClassVar[bool] = True


class Balance(Problem):
    """The conditions that an equilibrium meets, to be differentiated. `fn` is the operator."""

    def lagrangian(self, x: Vector, duals: Duals) -> Scalar:
        # The gap function is zero at the solution, whatever the data.
        return jnp.zeros((), x.dtype)

    def gradient(self, x: Vector, duals: Duals) -> Vector:
        return self.fn(x) + jax.grad(super().lagrangian)(x, duals)


def _secant(new: Cuts, stored: Cuts) -> tuple[Array, Vector, Vector]:
    """The number of stored operator values, and how far x and the value are from the first."""
    earlier = stored.valid & (stored.source == 0)
    first = stored.take(jnp.argmax(earlier))
    move, change = new.point[0] - first.point, new.slope[0] - first.slope
    return jnp.sum(earlier), jnp.abs(move), jnp.abs(change)


def note(
    solver: AbstractSolver,
    problem: Problem,
    record: Record,
    answer: Answer,
    stored: Cuts,
    steep: Vector,
) -> tuple[Record, Bool[Array, ""]]:
    """The record after `answer`, and whether the operator's cut holds: x must be feasible.

    With `steep` from `steepening`, F(x) · v has the rounding error ε (steep · |x|) (steep · |v|),
    however much cancels inside F. What that could explain is no evidence for a verdict.
    """
    new = answer.cuts
    noted = record.note(solver, problem, answer, stored.only(stored.source > 0))
    usable = new.valid[0] & record.assess(problem, answer).feasible
    # The operator's size near the start counts its rate of change, from the first two values.
    earlier, move, change = _secant(new, stored)
    second = usable & (earlier == 1) & (norm(move) > 0)
    rate = norm(change) / jnp.where(second, norm(move), jnp.inf)
    size = jnp.maximum(noted.size, jnp.where(second, rate, 0))
    slightly, clearly = _not_monotone(solver, noted, new.take(slice(1)), stored, steep)
    way = jnp.abs(noted.best.x - noted.origin)
    blurred = jnp.finfo(way.dtype).eps * (steep @ way) ** 2 > size * norm(way)
    result = first_result(
        ((noted.result == RESULTS.unbounded) & blurred, RESULTS.stalled),
        (noted.result != RESULTS.max_steps, noted.result),
        (usable & clearly, RESULTS.nonconvex),
        (usable & slightly, RESULTS.stalled),
    )
    return replace(noted, size=size, result=result), usable


def _not_monotone(
    solver: AbstractSolver, record: Record, new: Cuts, old: Cuts, steep: Vector
) -> tuple[Bool[Array, ""], Bool[Array, ""]]:
    """Whether (F − F_j)·(x − x_j) is slightly, and clearly, negative for some stored cut."""
    change = new.point - old.point
    fall = -jnp.sum((new.slope - old.slope) * change, axis=1)
    fall = jnp.where(old.valid & (old.source == 0), fall, 0)
    slopes = jnp.abs(new.slope) + jnp.abs(old.slope)
    points = jnp.abs(new.point) + jnp.abs(old.point)
    terms = jnp.sum(slopes * points, axis=1) + (points @ steep) * (jnp.abs(change) @ steep)
    # The terms of a skew operator cancel inside it, unseen, and leave the two at a right angle.
    skew = float(jnp.finfo(change.dtype).eps) ** 0.5 * norm(new.slope - old.slope) * norm(change)
    tolerance, scale = record.tolerance(solver) + skew, record.size * norm(change)
    found = contradiction(fall, terms, tolerance, scale, fall, record.data_eps)
    return jnp.any(found.slight), jnp.any(found.clear)


def steepening(known: Vector, new: Cuts, stored: Cuts) -> Vector:
    """For each variable, about the root of the operator's rate of change, in that variable's unit.

    It is taken from the first two values, before the points line up along a weak direction.
    """
    earlier, move, change = _secant(new, stored)
    work = change @ move
    second = new.valid[0] & (earlier > 0) & jnp.all(known == 0) & (work > 0)
    return jnp.where(second, change / jnp.sqrt(jnp.where(second, work, 1)), known)


def averaged(problem: Problem, record: Record, cuts: Cuts, weights: Array) -> Record:
    """The record with x̄ as its best point. A mean of feasible points is feasible."""
    weights = jnp.where(cuts.valid & (cuts.source == 0), weights, 0)
    total = jnp.sum(weights)
    best = record.best
    x = best.x + (weights / jnp.where(total > 0, total, 1)) @ (cuts.point - best.x[None])
    return replace(record, best=replace(best, x=inside(x, problem.lower, problem.upper)))


def gap_report(report: Report, cuts: Cuts, steep: Vector, on_equalities: Bool[Array, ""]) -> Report:
    """The report of the bound on the gap function, from that of the zero objective.

    The mean of far points may be off the equalities by their rounding, and then has no bound.
    """
    assert report.duals.weights is not None
    slopes = report.duals.weights @ jnp.abs(cuts.slope)
    # The bound is for x̄ before it was rounded.
    rounded = slopes @ jnp.abs(report.x)
    # Far along a weak direction the operator is a small difference of large terms.
    far = jnp.where(cuts.valid, jnp.abs(cuts.point - report.x[None]) @ steep, 0)
    rounded += 64 * report.duals.weights @ far**2
    gap = report.gap + jnp.finfo(slopes.dtype).eps / 2 * rounded
    gap = jnp.where(on_equalities, gap, jnp.inf)
    return replace(
        report, objective=gap, lower_bound=jnp.zeros_like(gap), feasible=jnp.isfinite(gap)
    )

"""The bound that a point's duals prove.

With feasible duals, the Lagrangian L is convex and lies below the objective on the feasible set.
So for every feasible y within the radius of x,

    f(y) ≥ L(y) ≥ L(x) + ∇L(x) · (y − x) ≥ f(x) − shortfall − Σ |∇L(x)_i| · room_i,

where shortfall ≥ f(x) − L(x), and room_i is the distance downhill to a bound, or else the radius.
The radius is the size of x, or ten times the distance at which the optimum is expected if that is
more. No step can shrink a slope that is all rounding error. If only such slopes spoil the bound,
the radius shrinks to a thousand times that distance.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._core.minorant import Minorant, certified_radius, inherited_radius
from ..._core.report import Duals, Report, Scalar, Vector
from ..._core.size import function_size, rounded_share
from ..._core.solver import AbstractSolver
from ..._numerics.box import downhill_room, pinned
from ..._numerics.slopes import Rows, Slopes
from ..._terms.term import spread
from .model import Model, Point, extent, has_weight
from .newton import System

Constraints = Float[Array, " constraints"]

#: The rounding error of a constraint and of the slope, in units in the last place of their terms.
_ROW_UNITS, _SLOPE_UNITS = 4, 100
#: The rounding of x sets a size for a function with no value or slope, with this many units.
_SIZE_UNITS = 30
#: The smaller radius, in units of the distance at which the optimum is expected.
_NEAR_RADII = 1000
#: Slopes that together cost this share of the tolerance do no harm.
_HARMLESS_SHARE = 0.1
#: The expected distance falls by at most this factor a step.
_REACH_DECAY = 0.1


class Scales(eqx.Module):
    """The scales that the Newton systems have revealed.

    Attributes:
        start: the objective at the start.
        unit_step: its size over a unit step from there, or zero until that is measured.
        size: the size of the function, on which the default `atol` rests.
        magnitude: the size of the terms that make up the Lagrangian.
        value: likewise without its constant, and large even where x is near zero.
        steep: for each variable, that of the terms that make up its slope, without curvature.
        terms: likewise, with what curvature adds.
        reach: how far away the local model expects the optimum.
        sensitivity: for each inequality and equality, its gradient's size times that of x.
        allowance: for each of them, the violation that is tolerated, rounding aside.
    """

    start: Scalar
    unit_step: Scalar
    size: Scalar
    magnitude: Scalar
    value: Scalar
    steep: Vector
    terms: Vector
    reach: Scalar
    sensitivity: Constraints
    allowance: Constraints

    @property
    def rounding(self) -> Constraints:
        """The rounding error of each constraint."""
        return _ROW_UNITS * jnp.finfo(self.terms.dtype).eps * self.sensitivity

    def next_reach(self, found: Scalar, jammed: Bool[Array, ""]) -> Scalar:
        """What a step has `found`, unless that is much less than before or the step was `jammed`.

        In a narrow valley, the function's rounding can cut several steps in a row short.
        """
        least = self.reach * jnp.where(jammed, 1, _REACH_DECAY)
        return jnp.maximum(found, jnp.where(least < jnp.inf, least, 0))


def data_rounding(model: Model, scales: Scales) -> Constraints:
    """By how much the constraints may contradict each other, for the rounding of their data."""
    rounding, equalities = scales.rounding, model.kkt.equalities
    if (ratio := model.problem.precision(rounding.dtype) / jnp.finfo(rounding.dtype).eps) == 1:
        return rounding
    if equalities is not None:
        count = equalities.zeros().size
        rounding = rounding.at[-count:].set(model.kkt.conflict(rounding[-count:]))
    return float(ratio) * rounding


def constraint_slopes(model: Model, slopes: tuple[Slopes, ...]) -> list[Slopes]:
    """Those of the inequalities and of the equalities, given those of each term."""
    both = None if model.inequality is None else slopes[model.inequality], model.kkt.equalities
    return [each for each in both if each is not None]


def magnitudes(constraints: list[Slopes], x: Vector) -> Constraints:
    """The size of the terms that make up each constraint's change along x."""
    return jnp.concatenate([x[:0], *(slopes.magnitudes(x) for slopes in constraints)])


def violations(model: Model, x: Vector, rows: Rows | None) -> Constraints:
    """The value of each inequality, and then the absolute value of each equality."""
    equality = model.problem.equality
    parts = rows, None if equality is None else jnp.abs(equality(x))
    return jnp.concatenate([x[:0], *(part for part in parts if part is not None)])


def measure(solver: AbstractSolver, scales: Scales, system: System) -> Scales:
    """The scales at the point of a system."""
    model, point = system.linear.model, system.linear.point
    return measured(solver, scales, model, point, system.slopes, system.hessian, system.steep)


def measured(
    solver: AbstractSolver,
    scales: Scales,
    model: Model,
    point: Point,
    slopes: Sequence[Slopes],
    hessian: Slopes | None,
    steep: Vector,
) -> Scales:
    """The scales at a point, from what a `System` has there."""
    lengths, terms, value = jnp.abs(point.x), steep, jnp.abs(point.objective)
    data_share = rounded_share(model.problem.data_eps, solver.default_rtol[0])
    # Measured over a unit step at most, the size does not grow when x is shifted.
    unit_step = jnp.maximum(value, jnp.sum(terms))
    if hessian is not None:
        curved = jnp.sqrt(jnp.abs(hessian.diagonal()))
        terms += curved * jnp.sum(curved * lengths)
        share = max(_SIZE_UNITS * float(jnp.finfo(value.dtype).eps), data_share)
        rounding = share * jnp.sum((curved * lengths) ** 2)
        unit_step = jnp.maximum(unit_step, jnp.minimum(rounding, jnp.sum(curved**2) / 2))
    unit_step = jnp.where(unit_step > 0, unit_step, model.complementarity(point))
    unit_step = jnp.where(scales.unit_step > 0, scales.unit_step, unit_step)
    magnitude = value + jnp.sum(terms * lengths)
    rtol = solver.relative_tolerance(value.dtype)
    return replace(
        scales,
        unit_step=unit_step,
        size=function_size(
            start=scales.start,
            best=point.objective,
            terms=magnitude,
            unit_step=unit_step,
            rtol=rtol,
            least_share=data_share,
        ),
        magnitude=magnitude,
        value=jnp.maximum(jnp.sum(terms * lengths), jnp.sum(steep)),
        steep=steep,
        terms=terms,
        sensitivity=magnitudes(constraint_slopes(model, tuple(slopes)), point.x),
    )


def carried(scales: Scales, system: System, new: Vector) -> Scales:
    """The scales of a system, fit to judge `new`: a far point's rounding excuses nothing here."""
    old, constraints = (
        system.linear.point.x,
        constraint_slopes(system.linear.model, tuple(system.slopes)),
    )
    sensitivity = magnitudes(constraints, jnp.minimum(jnp.abs(old), jnp.abs(new)))
    near = jnp.max(jnp.abs(new - old)) <= extent(new)
    return replace(scales, sensitivity=jnp.where(near, sensitivity, 0))


def balance(model: Model, slope: Vector, on_bounds: Vector | float) -> tuple[Vector, Rows | None]:
    """`slope` with the equalities' share added, and their multipliers."""
    if model.kkt.equalities is None:
        return slope, None
    multipliers = model.kkt.multipliers(slope + on_bounds)
    return slope + model.kkt.equalities.combined(multipliers), multipliers


class Residual(NamedTuple):
    """The slope without the bounds' share, the equalities' multipliers, and the dual residual."""

    slope: Vector
    multipliers: Rows | None
    left: Vector

    @classmethod
    def at(cls, model: Model, point: Point) -> "Residual":
        on_bounds, free = model.on_bounds(point.duals), model.kkt.free
        slope, multipliers = balance(model, point.slope, on_bounds)
        left = slope + on_bounds
        return cls(slope, multipliers, left if free is None else jnp.where(free, left, 0))


def leftover(model: Model, point: Point) -> Vector:
    """The dual residual: the slope of the whole Lagrangian."""
    return Residual.at(model, point).left


def by_kind(model: Model, arrays: tuple[Array, ...], single: Array) -> Duals:
    """The outer terms' arrays as the problem's rows have them. `single` serves one piece."""
    problem = model.problem
    weights = single[None] if model.top is None else arrays[model.top][:, 0]
    sides = [name for name in ("lower", "upper") if getattr(problem, name) is not None]
    bounds = {} if model.bounds is None else dict(zip(sides, arrays[model.bounds], strict=True))
    return Duals(
        weights=weights if problem.goal is None else weights[:-1],
        inequality=None if model.inequality is None else arrays[model.inequality],
        **bounds,
    )


def shortfall(model: Model, point: Point, multipliers: Rows | None) -> Scalar:
    """f(x) − L(x), with a charge for each violated constraint, which would buy a low objective."""
    objective, problem = point.objective, model.problem
    short = objective - point.value
    if model.inequality is not None and point.rows is not None:
        short += 2 * point.duals[model.inequality] @ jnp.maximum(point.rows, 0)
    short = jnp.abs(short) + jnp.finfo(short.dtype).eps * jnp.abs(objective)
    if multipliers is not None and problem.equality is not None:
        short += jnp.abs(multipliers @ problem.equality(point.x))
    return short


def _standing(
    model: Model, point: Point, scales: Scales, known: Residual | None = None
) -> tuple[Report, Vector, Vector]:
    """A report with no bound, the slope without the bounds' share, and the dual residual."""
    problem, x, on_bounds = model.problem, point.x, model.on_bounds(point.duals)
    slope, multipliers, _ = known or Residual.at(model, point)
    duals = replace(by_kind(model, point.duals, jnp.ones_like(point.value)), equality=multipliers)
    left = slope + on_bounds
    if duals.lower is not None and duals.upper is not None:
        fixed = pinned(x, problem.lower, problem.upper)
        lower = jnp.where(fixed, jnp.maximum(slope, 0), duals.lower)
        upper = jnp.where(fixed, jnp.maximum(-slope, 0), duals.upper)
        duals, left = replace(duals, lower=lower, upper=upper), jnp.where(fixed, 0, left)
    violation = violations(model, x, point.rows)
    report = Report.at(
        x,
        point.objective,
        size=scales.size,
        feasible=jnp.all(violation <= scales.allowance + data_rounding(model, scales)),
        infeasibility=jnp.max(violation, initial=0),
        duals=duals,
        residual=None if problem.smoothing is None else jnp.full_like(point.value, jnp.inf),
    )
    return report, slope, left


def standing(model: Model, point: Point, scales: Scales) -> Report:
    """The report before any Newton step. No radius is safe then, so there is no bound."""
    return _standing(model, point, scales)[0]


def certify(
    solver: AbstractSolver,
    model: Model,
    point: Point,
    scales: Scales,
    earlier: Report | None,
    known: Residual | None = None,
) -> Report:
    """The report of a point, with the bound at the top of this file."""
    problem, x, eps = model.problem, point.x, float(jnp.finfo(point.x.dtype).eps)
    report, slope, left = _standing(model, point, scales, known)
    multipliers, terms = report.duals.equality, scales.terms
    if multipliers is not None and model.kkt.equalities is not None:
        terms += model.kkt.equalities.entrywise(jnp.abs).combined(jnp.abs(multipliers))
    short, tolerance = (
        shortfall(model, point, multipliers),
        solver.tolerance(report.objective, scales.size),
    )
    minorant, box = Minorant(x, report.objective - short, slope), (problem.lower, problem.upper)

    wide = certified_radius(scales.reach, extent(x))
    near = jnp.maximum(eps**0.5 * jnp.max(jnp.abs(x)), _NEAR_RADII * scales.reach)
    room = downhill_room(slope, x, *box)
    harmless = jnp.abs(left) * jnp.minimum(room, wide) <= _HARMLESS_SHARE * tolerance / x.size
    only_rounding = jnp.all(harmless | (jnp.abs(left) <= _SLOPE_UNITS * eps * terms))
    full, close = minorant.bound(x, *box, wide), minorant.bound(x, *box, near, farthest=1)
    shrunk = only_rounding & (short + full.gain > tolerance) & (short + close.gain <= tolerance)
    gain = jnp.where(shrunk, close.gain, full.gain)
    bound, radius = jnp.where(shrunk, close.value, full.value), jnp.where(shrunk, near, full.radius)
    if earlier is not None:
        # Rounding spoils the slope of the last steps, and the bound of an earlier one still holds.
        around, enough = inherited_radius(earlier.radius, jnp.max(jnp.abs(x - earlier.x)), wide)
        kept = jnp.minimum(earlier.lower_bound, minorant.value)
        keep = enough & (kept > bound)
        bound, radius = jnp.where(keep, kept, bound), jnp.where(keep, around, radius)
    # A level of negative weight would rather be infinite, so the Lagrangian bounds nothing.
    void = has_negative_weight(point) | (False if problem.goal is None else bound <= problem.goal)

    residual = None
    if problem.smoothing is not None:
        distance = jnp.sum(jnp.abs(left)) * jnp.where(only_rounding, jnp.minimum(near, wide), wide)
        off_centre = tolerance * _off_centre(solver, model, point, scales)
        residual = jnp.where(problem.smoothing > 0, distance + off_centre, short + gain)
        residual = jnp.where(void, jnp.inf, residual)
    return replace(
        report,
        lower_bound=jnp.where(void, -jnp.inf, bound),
        radius=radius,
        stationarity=jnp.max(jnp.where(jnp.isnan(left), jnp.inf, jnp.abs(left))),
        residual=residual,
    )


def has_negative_weight(point: Point) -> Bool[Array, ""]:
    """Whether some kink enters with the sign of a concave one."""
    return jnp.any(jnp.array([False, *(jnp.any(weight < 0) for weight in point.weights)]))


def _off_centre(solver: AbstractSolver, model: Model, point: Point, scales: Scales) -> Scalar:
    """How far each dual × slack is from `smoothing`, in units of what is tolerated."""
    smoothing, dtype = model.problem.smoothing, point.x.dtype
    assert smoothing is not None
    noise = (
        _ROW_UNITS
        * jnp.finfo(dtype).eps
        * (jnp.abs(point.objective) + scales.terms @ jnp.abs(point.x))
    )
    worst = jnp.zeros((), dtype)
    for k, (term, weight) in enumerate(zip(model.terms, model.weights(point), strict=True)):
        variables, counts = point.variables[k], has_weight(weight)
        if k == model.inequality and point.excess is not None:
            variables = variables._replace(slack=variables.slack - point.excess)
        error = term.off_centre(variables, smoothing / jnp.where(counts, weight, 1))
        worst = jnp.maximum(
            worst, jnp.max(spread(jnp.where(counts, weight, 0), error) * jnp.abs(error))
        )
    relative = jnp.maximum(worst - noise, 0) / jnp.where(smoothing > 0, smoothing, 1)
    return relative / solver.relative_tolerance(dtype) ** 0.75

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

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._core.minorant import Minorant, certified_radius, inherited_radius
from ..._core.report import Duals, Report, Scalar, Vector
from ..._core.size import function_size, rounded_share
from ..._core.solver import AbstractSolver
from ..._numerics.box import downhill_room, extent, pinned
from ..._numerics.slopes import Rows, Slopes
from ..._terms.term import spread
from . import settings
from .model import Model, Point, has_weight
from .newton import System
from .scale import Sizes

Constraints = Float[Array, " constraints"]


class Scales(eqx.Module):
    """The scales that the Newton systems have revealed.

    Attributes:
        start: the objective at the start.
        unit_step: its size over a unit step from there, or zero until that is measured.
        size: the size of the function, on which the default `atol` rests.
        magnitude: the size of the terms that make up the Lagrangian.
        units: those of the variables, from the equilibration.
        hidden: the fall that the rounding of the slope may hide, where curvature is weak.
        reach: how far away the local model expects the optimum.
        sensitivity: for each inequality and equality, its gradient's size times that of x.
        allowance: for each of them, the violation that is tolerated, rounding aside.
    """

    start: Scalar
    unit_step: Scalar
    size: Scalar
    magnitude: Scalar
    units: Vector
    sizes: Sizes
    hidden: Scalar
    reach: Scalar
    sensitivity: Constraints
    allowance: Constraints

    @property
    def rounding(self) -> Constraints:
        """The rounding error of each constraint."""
        return settings.ROUNDING * jnp.finfo(self.size.dtype).eps * self.sensitivity

    def next_reach(self, found: Scalar, jammed: Bool[Array, ""]) -> Scalar:
        """What a step has `found`, unless that is much less than before or the step was `jammed`.

        In a narrow valley, the function's rounding can cut several steps in a row short.
        """
        least = self.reach * jnp.where(jammed, 1, settings.SMALL)
        return jnp.maximum(found, jnp.where(least < jnp.inf, least, 0))


def data_rounding(model: Model, scales: Scales) -> Constraints:
    """By how much the constraints may contradict each other, for the rounding of their data."""
    dtype = scales.size.dtype
    return float(model.problem.precision(dtype) / jnp.finfo(dtype).eps) * scales.rounding


def constraint_slopes(model: Model, slopes: Sequence[Slopes]) -> list[Slopes]:
    """Those of the inequalities and of the equalities, given those of each term."""
    return [slopes[k] for k in model.constraints]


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
    errors = jnp.finfo(point.x.dtype).eps / settings.ROUNDING * system.sizes.terms
    scales = replace(scales, hidden=jnp.sum(errors * (errors / system.kkt.solver.pivots)))
    return measured(solver, scales, model, point, system.hessian, system.sizes)


def measured(
    solver: AbstractSolver,
    scales: Scales,
    model: Model,
    point: Point,
    hessian: Slopes | None,
    sizes: Sizes,
) -> Scales:
    """The scales at a point, from what a `System` has there."""
    lengths, terms, value = jnp.abs(point.x), sizes.terms, jnp.abs(point.objective)
    data_share = rounded_share(model.problem.data_eps, solver.default_rtol[0])
    # Measured over a unit step at most, the size does not grow when x is shifted.
    unit_step = jnp.maximum(value, jnp.sum(sizes.steep))
    if hessian is not None:
        curved = jnp.sqrt(jnp.abs(hessian.diagonal()))
        share = max(settings.CANCELLATION * float(jnp.finfo(value.dtype).eps), data_share)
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
        sizes=sizes,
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


def leftover(model: Model, point: Point) -> Vector:
    """The dual residual: the slope of the whole Lagrangian."""
    left = point.slope + model.on_bounds(point.duals)
    return left if model.free is None else jnp.where(model.free, left, 0)


def by_kind(model: Model, arrays: tuple[Array, ...], single: Array) -> Duals:
    """The outer terms' arrays as the problem's rows have them. `single` serves one piece."""
    problem = model.problem
    weights = single[None] if model.top is None else arrays[model.top][:, 0]
    sides = [name for name in ("lower", "upper") if getattr(problem, name) is not None]
    bounds = {} if model.bounds is None else dict(zip(sides, arrays[model.bounds], strict=True))
    return Duals(
        weights=weights if problem.goal is None else weights[:-1],
        inequality=None if model.inequality is None else arrays[model.inequality],
        equality=None if model.equality is None else arrays[model.equality],
        **bounds,
    )


def shortfall(model: Model, point: Point) -> Scalar:
    """f(x) − L(x), with a charge for each violated constraint, which would buy a low objective."""
    objective, problem = point.objective, model.problem
    short = objective - point.value
    if model.inequality is not None and point.rows is not None:
        short += 2 * point.duals[model.inequality] @ jnp.maximum(point.rows, 0)
    missed = 0
    if model.equality is not None and problem.equality is not None:
        missed = point.duals[model.equality] @ problem.equality(point.x)
    rounding = jnp.finfo(short.dtype).eps * jnp.abs(objective)
    return jnp.abs(short + missed) + jnp.abs(missed) + rounding


def standing(model: Model, point: Point, scales: Scales) -> Report:
    """The report with no bound. Before any Newton step, no radius is safe."""
    problem, x, slope = model.problem, point.x, point.slope
    duals = by_kind(model, point.duals, jnp.ones_like(point.value))
    if duals.lower is not None and duals.upper is not None:
        fixed = pinned(x, problem.lower, problem.upper)
        lower = jnp.where(fixed, jnp.maximum(slope, 0), duals.lower)
        upper = jnp.where(fixed, jnp.maximum(-slope, 0), duals.upper)
        duals = replace(duals, lower=lower, upper=upper)
    violation = violations(model, x, point.rows)
    return Report.at(
        x,
        point.objective,
        size=scales.size,
        feasible=jnp.all(violation <= scales.allowance + data_rounding(model, scales)),
        infeasibility=jnp.max(violation, initial=0),
        duals=duals,
        residual=None if problem.smoothing is None else jnp.full_like(point.value, jnp.inf),
    )


def certify(
    solver: AbstractSolver,
    model: Model,
    point: Point,
    scales: Scales,
    earlier: Report | None,
) -> Report:
    """The report of a point, with the bound at the top of this file."""
    problem, x, eps = model.problem, point.x, float(jnp.finfo(point.x.dtype).eps)
    report, slope, left = standing(model, point, scales), point.slope, leftover(model, point)
    short, terms = shortfall(model, point) + jnp.abs(scales.hidden), scales.sizes.terms
    tolerance = solver.tolerance(report.objective, scales.size)
    minorant, box = Minorant(x, report.objective - short, slope), (problem.lower, problem.upper)

    wide = certified_radius(scales.reach, extent(x))
    near = jnp.maximum(eps**settings.HALF_DIGITS * jnp.max(jnp.abs(x)), settings.FAR * scales.reach)
    room = downhill_room(slope, x, *box)
    harmless = jnp.abs(left) * jnp.minimum(room, wide) <= settings.SMALL * tolerance / x.size
    only_rounding = jnp.all(harmless | (jnp.abs(left) <= settings.NOISE * eps * terms))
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
        settings.ROUNDING
        * jnp.finfo(dtype).eps
        * (jnp.abs(point.objective) + scales.sizes.terms @ jnp.abs(point.x))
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
    return relative / solver.relative_tolerance(dtype) ** settings.MOST_DIGITS

"""The bound that a point's duals prove."""

from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._core.problem import Problem
from ..._core.report import Report, Scalar, Vector
from ..._core.solver import AbstractSolver
from ..._numerics.box import downhill_room, pinned, slope_gain
from ..._numerics.factor import diagonal_of
from .newton import System
from .rows import Point, Rows, extent


class Gauge(eqx.Module):
    """The scales that the last Newton system revealed.

    Attributes:
        size: the size of the function near the start.
        reach: how far away the local model expects the optimum.
        slope: for each variable, the size of the terms that make up the Lagrangian's slope.
        sensitivity: for each inequality and equality, its gradient's size times that of x.
        allowance: for each of them, the violation that is tolerated, rounding aside.
    """

    size: Scalar
    reach: Scalar
    slope: Vector
    sensitivity: Float[Array, " constraints"]
    allowance: Float[Array, " constraints"]

    @property
    def rounding(self) -> Float[Array, " constraints"]:
        """The rounding error of each constraint."""
        return 4 * jnp.finfo(self.slope.dtype).eps * self.sensitivity

    def next_reach(self, found: Scalar, jammed: Bool[Array, ""]) -> Scalar:
        """At least a tenth of this reach, or all of it if the step was `jammed`.

        In a narrow valley, the function's rounding can cut several steps in a row short.
        """
        least = self.reach * jnp.where(jammed, 1, 0.1)
        return jnp.maximum(found, jnp.where(least < jnp.inf, least, 0))


def constraint_slopes(rows: Rows, slopes: Array) -> Float[Array, "size constraints"]:
    """The absolute gradients of the inequalities and then the equalities."""
    parts = [slopes[:, rows.pieces :]]
    if rows.equalities is not None:
        parts.append(rows.equalities.matrix.T)
    return jnp.abs(jnp.concatenate(parts, axis=1))


def violations(problem: Problem, rows: Rows, point: Point) -> Float[Array, " constraints"]:
    """The value of each inequality, and then the absolute value of each equality."""
    values = point.values[rows.pieces : rows.smooth]
    if problem.equality is None:
        return values
    return jnp.concatenate([values, jnp.abs(problem.equality(point.x))])


def measure(gauge: Gauge, system: System, point: Point, slopes: Array) -> tuple[Gauge, Scalar]:
    """The gauge at a point, and the size of the terms that make up the weighted rows there."""
    size_of_x, terms = jnp.abs(point.x), system.steep
    value = jnp.abs(system.rows.largest_piece(point.values))
    # The size is measured over a unit step at most, so that shifting x does not loosen `atol`.
    size = jnp.maximum(value, jnp.sum(terms))
    if system.hessian is not None:
        curved = jnp.sqrt(jnp.abs(diagonal_of(system.hessian)))
        terms = terms + curved * jnp.sum(curved * size_of_x)
        # At a start with no value or slope, the rounding of x still sets a scale.
        rounding = 30 * jnp.finfo(size.dtype).eps * jnp.sum((curved * size_of_x) ** 2)
        size = jnp.maximum(size, jnp.minimum(rounding, jnp.sum(curved**2) / 2))
    magnitude = value + jnp.sum(terms * size_of_x)
    size = jnp.where(gauge.size > 0, gauge.size, jnp.where(size == 0, point.total, size))
    sensitivity = size_of_x @ constraint_slopes(system.rows, slopes)
    return replace(gauge, size=size, slope=terms, sensitivity=sensitivity), magnitude


def carried(gauge: Gauge, rows: Rows, slopes: Array, old: Vector, new: Vector) -> Gauge:
    """The gauge of `old`, fit to judge `new`: a far point's rounding excuses no violation here."""
    sensitivity = jnp.minimum(jnp.abs(old), jnp.abs(new)) @ constraint_slopes(rows, slopes)
    near = jnp.max(jnp.abs(new - old)) <= extent(new)
    return replace(gauge, sensitivity=jnp.where(near, sensitivity, 0))


def balance(
    problem: Problem, rows: Rows, point: Point, slope: Vector
) -> tuple[Vector, Float[Array, " equalities"] | None]:
    """`slope` with the equalities' share added, and their multipliers."""
    if rows.equalities is None:
        return slope, None
    multipliers = -(slope + rows.on_bounds(problem, point.duals, -1)) @ rows.equalities.solve
    return slope + multipliers @ rows.equalities.matrix, multipliers


def leftover(problem: Problem, rows: Rows, point: Point, slope: Vector) -> Vector:
    """The slope of the whole Lagrangian, given that of the smooth rows."""
    left = balance(problem, rows, point, slope)[0] + rows.on_bounds(problem, point.duals, -1)
    return left if rows.free is None else jnp.where(rows.free, left, 0)


def certify(
    solver: AbstractSolver,
    problem: Problem,
    rows: Rows,
    point: Point,
    slope: Vector,
    gauge: Gauge,
    active: Bool[Array, " rows"] | None = None,
    earlier: Report | None = None,
) -> Report:
    """The report of a point, where `slope` is the gradient of its smooth rows under its duals.

    `active` is `None` before the first Newton step. No radius is safe then, so there is no bound.
    """
    x, eps = point.x, float(jnp.finfo(slope.dtype).eps)
    objective = rows.largest_piece(point.values)
    stacked = jnp.where(rows.present, point.duals, 0)
    slope, multipliers = balance(problem, rows, point, slope)
    duals = replace(rows.split(problem, stacked), equality=multipliers)
    left = slope + rows.on_bounds(problem, stacked, -1)
    if duals.lower is not None and duals.upper is not None:
        fixed = pinned(x, problem.lower, problem.upper)
        lower = jnp.where(fixed, jnp.maximum(slope, 0), duals.lower)
        upper = jnp.where(fixed, jnp.maximum(-slope, 0), duals.upper)
        duals, left = replace(duals, lower=lower, upper=upper), jnp.where(fixed, 0, left)

    violation = violations(problem, rows, point)
    report = Report.at(
        x,
        objective,
        size=gauge.size,
        feasible=jnp.all(violation <= gauge.allowance + gauge.rounding),
        infeasibility=jnp.max(violation, initial=0),
        duals=duals,
        active=rows.split(problem, rows.present & (False if active is None else active)),
        residual=None if problem.smoothing is None else jnp.full_like(objective, jnp.inf),
    )
    if active is None:
        return report

    # A violated constraint is charged, not credited, so it cannot buy a low objective.
    shortfall = jnp.abs(point.values - rows.piece * objective) * stacked
    shortfall, terms = jnp.sum(shortfall[: rows.smooth]) + eps * jnp.abs(objective), gauge.slope
    if multipliers is not None and rows.equalities is not None:
        shortfall += jnp.abs(multipliers) @ violation[-len(multipliers) :]
        terms += jnp.abs(multipliers) @ jnp.abs(rows.equalities.matrix)

    tolerance = solver.tolerance(objective, gauge.size)
    wide = jnp.maximum(extent(x), 10 * gauge.reach)
    gain, radius = slope_gain(slope, x, problem.lower, problem.upper, wide)
    # No step can shrink a slope that is all rounding error. If that alone spoils the bound, a
    # smaller radius is certified, which is still far beyond the reach of the local model.
    near = jnp.maximum(eps**0.5 * extent(x), 1000 * gauge.reach)
    room = downhill_room(slope, x, problem.lower, problem.upper)
    near_gain = jnp.sum(jnp.abs(slope) * jnp.minimum(room, near))
    harmless = jnp.abs(left) * jnp.minimum(room, wide) <= 0.1 * tolerance / x.size
    settled = jnp.all(harmless | (jnp.abs(left) <= 100 * eps * terms))
    use_near = settled & (shortfall + gain > tolerance) & (shortfall + near_gain <= tolerance)
    gain, radius = jnp.where(use_near, near_gain, gain), jnp.where(use_near, near, radius)
    bound = objective - shortfall - gain
    if earlier is not None:
        # Rounding spoils the slope of the last steps, and the bound of an earlier one still holds.
        around = earlier.radius - jnp.max(jnp.abs(x - earlier.x))
        kept = jnp.minimum(earlier.lower_bound, objective - shortfall)
        keep = (around >= wide / 2) & (kept > bound)
        bound, radius = jnp.where(keep, kept, bound), jnp.where(keep, around, radius)

    residual = None
    if problem.smoothing is not None:
        distance = jnp.sum(jnp.abs(left)) * jnp.where(settled, jnp.minimum(near, wide), wide)
        centring = _centring(problem, rows, point, gauge, tolerance, solver)
        residual = jnp.where(problem.smoothing > 0, distance + centring, shortfall + gain)
    return replace(
        report,
        lower_bound=jnp.where(jnp.isnan(bound), -jnp.inf, bound),
        radius=radius,
        stationarity=jnp.max(jnp.where(jnp.isnan(left), jnp.inf, jnp.abs(left))),
        residual=residual,
    )


def _centring(
    problem: Problem,
    rows: Rows,
    point: Point,
    gauge: Gauge,
    tolerance: Scalar,
    solver: AbstractSolver,
) -> Scalar:
    """How far each dual × slack is from `smoothing`, scaled so that `tolerance` is enough."""
    assert problem.smoothing is not None
    eps = jnp.finfo(tolerance.dtype).eps
    slack = jnp.where(rows.piece > 0, point.slack, -point.values)
    noise = 4 * eps * (point.duals * jnp.abs(point.values) + gauge.slope @ jnp.abs(point.x))
    error = jnp.where(rows.present, jnp.abs(point.duals * slack - problem.smoothing) - noise, 0)
    relative = jnp.max(error) / jnp.where(problem.smoothing > 0, problem.smoothing, 1)
    return tolerance * jnp.maximum(relative, 0) / solver.relative_tolerance(tolerance.dtype) ** 0.75

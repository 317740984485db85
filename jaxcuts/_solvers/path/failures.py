"""Evidence that a problem has no answer."""

import equinox as eqx
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Int

from ..._core.problem import Problem
from ..._core.report import Report, Scalar, Vector
from ..._core.results import RESULTS
from ..._numerics.box import slope_gain
from ..._numerics.control import only_if
from .certificate import Gauge, balance, violations
from .newton import System
from .rows import Point, Rows, Slopes, Stacked, extent

#: The solve has stalled after this many steps that improve nothing.
PATIENCE = 20


class Progress(eqx.Module):
    """The best values so far, and how many steps in a row have shown each sign of failure.

    Attributes:
        idle: steps that improved none of the values.
        stuck: steps that did not improve the residual.
        blind: steps that had no finite derivative.
        separated: steps whose multipliers showed the constraints to contradict each other.
    """

    objective: Scalar
    residual: Scalar
    infeasibility: Scalar
    idle: Int[Array, ""]
    stuck: Int[Array, ""]
    blind: Int[Array, ""]
    separated: Int[Array, ""]

    @classmethod
    def none(cls, dtype: DTypeLike) -> "Progress":
        inf, zero = jnp.asarray(jnp.inf, dtype), jnp.zeros((), jnp.int32)
        return cls(inf, inf, inf, zero, zero, zero, zero)

    def after(self, report: Report, blind: Array, separated: Array) -> "Progress":
        residual = report.gap if report.residual is None else report.residual
        objective = jnp.where(report.feasible, report.objective, jnp.inf)
        noise = 100 * jnp.finfo(objective.dtype).eps * jnp.abs(objective)
        lower, closer = objective < self.objective - noise, residual < 0.9 * self.residual
        nearer = ~report.feasible & (report.infeasibility < 0.99 * self.infeasibility)
        return Progress(
            jnp.where(lower, objective, self.objective),
            jnp.where(closer, residual, self.residual),
            jnp.where(nearer, report.infeasibility, self.infeasibility),
            jnp.where(lower | closer | nearer, 0, self.idle + 1),
            jnp.where(closer, 0, self.stuck + 1),
            jnp.where(blind, self.blind + 1, 0),
            jnp.where(separated, self.separated + 1, 0),
        )

    def verdicts(self) -> list[tuple[Bool[Array, ""], RESULTS]]:
        """Cases for `first_result`."""
        return [
            (self.separated >= 3, RESULTS.infeasible),
            (self.blind >= 3, RESULTS.nonfinite),
            (self.idle >= PATIENCE, RESULTS.stalled),
        ]


def inconsistent(problem: Problem, rows: Rows, x: Vector, gauge: Gauge) -> Bool[Array, ""]:
    """Whether no x meets the equalities."""
    if rows.equalities is None or problem.equality is None:
        return jnp.asarray(False)
    matrix, solve = rows.equalities.matrix, rows.equalities.solve
    residual = problem.equality(x)
    left = residual - matrix @ (solve @ residual)
    allowed = (gauge.allowance + gauge.rounding)[-len(residual) :]
    allowed += 100 * jnp.finfo(x.dtype).eps * jnp.abs(residual)
    return jnp.any(jnp.abs(left) > allowed + jnp.abs(matrix) @ (jnp.abs(solve) @ allowed))


def separated(
    problem: Problem, rows: Rows, point: Point, slopes: Slopes, gauge: Gauge
) -> Bool[Array, ""]:
    """Whether the multipliers sum the constraints to one that no point for far around can meet."""
    if len(gauge.allowance) == 0:
        return jnp.asarray(False)
    x = point.x
    duals = jnp.where(rows.present, point.duals, 0)[rows.pieces : rows.smooth]
    slope, multipliers = balance(problem, rows, point, slopes[:, rows.pieces :] @ duals)
    value = duals @ point.values[rows.pieces : rows.smooth]
    if multipliers is not None and problem.equality is not None:
        value += multipliers @ problem.equality(x)
        duals = jnp.concatenate([duals, jnp.abs(multipliers)])
    far = jnp.finfo(x.dtype).eps ** (-1 / 3) * jnp.maximum(extent(x), gauge.reach)
    gain, _ = slope_gain(slope, x, problem.lower, problem.upper, far)
    violated = jnp.any(violations(problem, rows, point) > gauge.allowance + gauge.rounding)
    return violated & (value - gain > duals @ (0.1 * gauge.allowance + gauge.rounding))


def below_tangent(
    system: System, before: Point, x: Vector, values: Stacked, change: Stacked, magnitude: Scalar
) -> Bool[Array, ""]:
    """Whether a row at `x` is clearly below its linear model, which predicted `change`."""
    rows, eps = system.rows, float(jnp.finfo(values.dtype).eps)
    # Along a valley a long step changes little, yet its rounding is that of its terms.
    magnitude += system.steep @ jnp.abs(x - before.x)
    terms = jnp.abs(before.values) + jnp.abs(change) + before.slack
    deficit = before.values + change - values - eps**0.4 * terms
    # A bound is affine, and its dual may be large enough to make much of the rounding of x.
    return jnp.max((before.duals * deficit)[: rows.smooth]) > eps**0.4 * magnitude


def runs_away(
    system: System, slopes: Slopes, x: Vector, step: Vector, travelled: Scalar
) -> Bool[Array, ""]:
    """Whether x, which is feasible and has grown by the factor `travelled`, will never stop.

    Either every piece falls along `step`, with no curvature or constraint in the way, or the
    pieces still fall, as a logarithm does, at a distance that no scaling could explain.
    """
    rows, hessian, eps = system.rows, system.hessian, float(jnp.finfo(step.dtype).eps)

    def test(_: Array) -> Bool[Array, ""]:
        # What x moved across the ray is small beside what it moved along it.
        blur = jnp.maximum(100 * eps, 100 / travelled)
        ray = step / jnp.max(jnp.abs(step))
        ray = jnp.where(jnp.abs(ray) > blur, ray, 0)
        terms = ray[:, None] * slopes
        change = rows.with_bounds(system.problem, jnp.sum(terms, 0), ray)
        noise = blur * rows.pad(jnp.sum(jnp.abs(terms), 0))
        falls = jnp.all((rows.piece == 0) | (change < -noise))
        endless = jnp.all(change <= noise)
        if rows.equalities is not None:
            matrix = rows.equalities.matrix
            endless &= jnp.all(jnp.abs(matrix @ ray) <= blur * jnp.abs(matrix) @ jnp.abs(ray))
        if hessian is not None:
            terms = ray[:, None] * hessian * ray[None, :]
            endless &= jnp.sum(terms - jnp.maximum(100 * eps, blur**2) * jnp.abs(terms)) <= 0
        return falls & (endless | (travelled > min(1e30, eps**-2)))

    # Short steps far from the start are closing in on a distant optimum.
    striding = jnp.max(jnp.abs(step)) > extent(x) / 100
    return only_if(striding & (travelled > max(1e6, eps**-0.6)), test, jnp.asarray(False))

"""Evidence that a problem has no answer."""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._core.problem import Problem
from ..._core.report import Scalar, Vector
from ..._numerics.box import slope_gain
from .certificate import Gauge, balance, extent, violations
from .rows import Point, Rows, Slopes, Stacked

#: The most entries allowed in the Newton matrix and the Jacobian together: 2 GB in float64.
MOST_ENTRIES = 250_000_000
MOST_VARIABLES = 10_000


def check_size(name: str, variables: int, rows: int) -> None:
    """Refuse a problem whose dense derivatives would not fit in memory."""
    if variables > MOST_VARIABLES or variables * (variables + rows) > MOST_ENTRIES:
        raise ValueError(
            f"{name} is a dense solver, and {variables:,} variables with {rows:,} rows are past "
            f"its memory limit of {MOST_VARIABLES:,} variables and {MOST_ENTRIES:,} entries in its "
            "matrices. Use ScaledSupergradient with an Optax inner solver, or SmoothedRadial."
        )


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
    before: Point, values: Stacked, change: Stacked, magnitude: Scalar
) -> Bool[Array, ""]:
    """Whether a row ended clearly below its linear model, which predicted `change`."""
    eps = float(jnp.finfo(values.dtype).eps)
    terms = jnp.abs(before.values) + jnp.abs(change) + before.slack
    deficit = before.values + change - values - eps**0.4 * terms
    return jnp.max(before.duals * deficit) > eps**0.4 * magnitude


def runs_away(
    problem: Problem, rows: Rows, slopes: Slopes, hessian: Array | None, step: Vector
) -> Bool[Array, ""]:
    """Whether every piece falls along `step`, with no curvature or constraint to stop it."""
    eps = float(jnp.finfo(step.dtype).eps)
    step = step / jnp.max(jnp.abs(step))
    step = jnp.where(jnp.abs(step) > eps, step, 0)
    change = rows.with_bounds(problem, step @ slopes, step)
    noise = 100 * eps * rows.pad(jnp.abs(step) @ jnp.abs(slopes))
    open_ray = jnp.all(jnp.where(rows.piece > 0, change < -noise, change <= noise))
    if hessian is None:
        return open_ray
    noise = 100 * eps * jnp.abs(step) @ jnp.abs(hessian) @ jnp.abs(step)
    return open_ray & (step @ hessian @ step <= noise)

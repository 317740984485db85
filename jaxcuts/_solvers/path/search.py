"""How far the primal-dual iteration moves along its direction."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from ..._core.problem import Problem
from ..._core.report import Scalar, Vector
from ..._numerics.box import inside
from ..._numerics.control import select, while_loop
from .rows import Point, Rows, Stacked

#: The least share of its predicted slack that a row keeps when curvature eats into it.
KEPT = 0.3
MOST_TRIALS = 40


class Line(eqx.Module):
    """The change in each part of a point over a full step, as the linear model has it.

    Attributes:
        progress: the fall in the objective and the gap that the model expects of a full step.
        noise: the rounding error of the weighted rows.
    """

    x: Vector
    values: Stacked
    slack: Stacked
    duals: Stacked
    progress: Scalar
    noise: Scalar


class Trial(eqx.Module):
    """A point on the line. `strain` is the model's error there over the error allowed."""

    point: Point
    length: Scalar
    strain: Scalar
    count: Int[Array, ""]


def _try(
    problem: Problem, rows: Rows, start: Point, line: Line, length: Scalar, dual_length: Scalar
) -> tuple[Point, Scalar]:
    x = inside(start.x + length * line.x, problem.lower, problem.upper)
    values = rows.values(problem, x)
    planned = start.slack + length * line.slack
    duals = start.duals + dual_length * line.duals
    duals = duals / jnp.sum(rows.piece * duals)
    # The level rises with the pieces' common curvature, and further if a piece would cross it.
    top = rows.largest_piece(values)
    common = (rows.piece * duals) @ (values - top + planned)
    level = jnp.maximum(common, rows.largest_piece(values - top + KEPT * planned))
    slack = jnp.where(rows.piece > 0, jnp.maximum(top - values + level, KEPT * planned), -values)
    if problem.inequality is not None:
        met = False if rows.affine else -values >= KEPT * planned
        slack = jnp.where(rows.inequality & ~jnp.asarray(met), planned, slack)

    weights = jnp.where(rows.inequality, jnp.maximum(start.duals, duals), start.duals)
    error = weights @ (values - start.values - length * line.values) + (level - common)
    allowed = line.progress
    if problem.inequality is not None:
        allowed += (
            0.5 * jnp.where(rows.inequality, weights, 0) @ jnp.abs(start.values + start.slack)
        )
    strain = error / (length * allowed + line.noise)
    return Point(x, values, slack, duals), jnp.where(jnp.isfinite(error), strain, jnp.inf)


def search(
    problem: Problem,
    rows: Rows,
    start: Point,
    line: Line,
    lengths: tuple[Scalar, Scalar],
    running: Bool[Array, ""],
    knobs,
) -> Trial:
    """Backtrack until what the linear model missed is less than the progress that it promised.

    With one piece this is Armijo's rule. If no length passes, the trial stays at `start`.
    """
    longest, dual_longest = lengths

    def rejected(trial: Trial) -> Bool[Array, ""]:
        return ~(trial.strain <= 1)

    def shorten(trial: Trial) -> Trial:
        cut = jnp.clip(0.7 / jnp.where(jnp.isnan(trial.strain), jnp.inf, trial.strain), 0.1, 0.7)
        length = jnp.where(trial.count == 0, longest, cut * trial.length)
        dual_length = dual_longest * (length / longest) ** knobs[6]
        point, strain = _try(problem, rows, start, line, length, dual_length)
        return Trial(point, length, strain, trial.count + 1)

    trial = Trial(start, longest, jnp.full_like(longest, jnp.inf), jnp.zeros((), jnp.int32))
    if rows.affine:
        trial = shorten(trial)
        failed = ~jnp.isfinite(jnp.sum(trial.point.values))
    else:
        trial = while_loop(
            lambda trial: running & rejected(trial) & (trial.count < MOST_TRIALS), shorten, trial
        )
        failed = rejected(trial)
    length = jnp.where(failed, 0, trial.length)
    return Trial(select(failed, start, trial.point), length, trial.strain, trial.count)

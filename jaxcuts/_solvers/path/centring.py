"""Goldstein's global Newton method for the centre of a level set.

The potential is φ(x) = Σ ln slack_i(x), over the pieces, the inequalities and the bounds. Its
Newton system is the primal-dual one with the level held, and each dual in proportion to 1 / slack.
"""

from collections.abc import Callable
from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from ..._core.problem import Problem
from ..._core.report import Scalar, Vector
from ..._core.results import RESULTS, first_result
from ..._numerics.box import inside
from ..._numerics.control import select
from . import failures
from .certificate import Gauge, leftover, measure
from .newton import System, factorise
from .rows import Point, Rows, Stacked, beside, extent

MOST_NEWTON_STEPS = 200
MOST_TRIALS = 40


class LevelSet(eqx.Module):
    """The set to centre, and how exactly.

    Attributes:
        level: the paper's R.
        tether: the weight of ½‖x - start‖² against φ, which gives an unbounded set a centre.
        decrement: a Newton decrement that is small enough.
        slope_limit: the paper's g(θ)/θ, if test (1) is to be used.
        origin: the extent of the solve's start.
    """

    level: Scalar
    tether: Scalar
    decrement: float = eqx.field(static=True)
    slope_limit: Scalar | None
    origin: Scalar


class Centre(eqx.Module):
    """A point on its way to the centre. Its duals are those that the last Newton step predicts."""

    point: Point
    gauge: Gauge
    decrement: Scalar
    steps: Int[Array, ""]
    calls: Int[Array, ""]
    done: Bool[Array, ""]
    result: RESULTS


def point_at(rows: Rows, x: Vector, values: Stacked, level: Scalar) -> Point:
    """The point with the duals of a centre."""
    slack = rows.piece * level - values
    return Point(x, values, slack, 1 / (slack * jnp.sum(rows.piece / slack)))


def _third_derivative(function: Callable[[Vector], Scalar], x: Vector, step: Vector) -> Scalar:
    def along(inner: Callable[[Vector], Scalar]) -> Callable[[Vector], Scalar]:
        return lambda x: jax.jvp(inner, (x,), (step,))[1]

    return along(along(along(function)))(x)


def _backtrack(
    problem: Problem,
    rows: Rows,
    point: Point,
    step: Vector,
    longest: Scalar,
    passes: Callable[[Scalar, Stacked], Bool[Array, ""]],
    running: Bool[Array, ""],
) -> tuple[Scalar, Vector, Stacked, Int[Array, ""]]:
    """The first length that `passes`, or zero, with its x, its values and the number of trials."""

    def shorten(trial: tuple) -> tuple:
        length, _, _, count, _ = trial
        length = jnp.where(count == 0, longest, length * jnp.where(count < 4, 0.5, 0.1))
        x = inside(point.x + length * step, problem.lower, problem.upper)
        values = rows.values(problem, x)
        return length, x, values, count + 1, passes(length, values)

    stay = jnp.zeros_like(longest), point.x, point.values
    *found, count, passed = lax.while_loop(
        lambda trial: running & ~trial[4] & (trial[3] < MOST_TRIALS),
        shorten,
        (*stay, jnp.zeros((), jnp.int32), jnp.asarray(False)),
    )
    return *select(passed, tuple(found), stay), count  # pyright: ignore[reportReturnType]


def _held_back(system: System, stiff: Vector, away: Vector) -> Scalar:
    """How much longer the step would be without a tether of this stiffness, stretched to `away`.

    Moving the anchor to x again and again gives a geometric series, whose ratio is the tether's
    share of the curvature.
    """
    first = system.invert(stiff * away)
    one, two = jnp.max(jnp.abs(first)), jnp.max(jnp.abs(system.invert(stiff * first)))
    return one / jnp.fmax(1 - two / one, 1e-3)


def centre(
    problem: Problem, rows: Rows, start: Point, gauge: Gauge, goal: LevelSet, running: Array
) -> Centre:
    """Take Newton steps from `start`, which is inside the level set, to an inexact centre."""
    level, eps = goal.level, float(jnp.finfo(start.x.dtype).eps)

    def potential(x: Vector) -> Scalar:
        return jnp.sum(jnp.log(rows.piece * level - rows.values(problem, x)))

    def go_on(old: Centre) -> Bool[Array, ""]:
        return running & ~old.done & (old.steps < MOST_NEWTON_STEPS)

    def newton_step(old: Centre) -> Centre:
        point = point_at(rows, old.point.x, old.point.values, level)
        x, barrier, away = point.x, point.total / len(point.slack), point.x - start.x
        slopes, hessian = rows.derivatives(problem, x, point.duals)
        stiff = jnp.full_like(x, barrier * goal.tether)
        system = factorise(problem, rows, point, slopes, hessian, stiff, go_on(old), stiff * away)
        direction = system.refine(system.solve(point.duals, None))
        gauge, magnitude = measure(old.gauge, system, point, slopes)
        slope = leftover(problem, rows, point, slopes @ point.duals[: rows.smooth]) / barrier
        squared = jnp.abs((slope + goal.tether * away) @ direction.step)
        noise = 8 * eps * (magnitude + jnp.abs(level)) / barrier
        centred = jnp.asarray(False)
        if goal.slope_limit is not None:
            room = jnp.minimum(level - rows.largest_piece(point.values), 1)
            centred = jnp.linalg.norm(slope) <= room * goal.slope_limit

        # The paper's step μ²/(L‖∇φ‖), with both constants taken along the Newton direction.
        third = jnp.abs(_third_derivative(potential, x, direction.step))
        blind = ~jnp.isfinite(squared)
        longest = jnp.where(third > squared, jnp.maximum(squared / third, 1e-3), 1)
        step = jnp.where(blind, beside(x), direction.step)

        def passes(length: Scalar, values: Stacked) -> Bool[Array, ""]:
            ratio = (rows.piece * level - values) / point.slack
            rise = jnp.sum(jnp.log(jnp.where(ratio > 0, ratio, 1)))
            rise -= goal.tether * length * step @ (away + 0.5 * length * step)
            return jnp.all(ratio > 0.05) & (blind | (rise >= 0.1 * length * squared - noise))

        length, moved, values, calls = _backtrack(
            problem, rows, point, step, longest, passes, go_on(old) & ~centred
        )
        nonconvex = ~system.convex
        if not rows.affine:
            change, size = length * direction.rise, magnitude + gauge.size
            nonconvex |= failures.below_tangent(system, point, moved, values, change, size)
        travelled = jnp.where(go_on(old), extent(moved) / goal.origin, 0)
        endless = failures.runs_away(system, slopes, start.x, moved - start.x, travelled)
        result = first_result(
            (nonconvex, RESULTS.nonconvex),
            (blind & (old.steps > 1), RESULTS.nonfinite),
            (endless, RESULTS.unbounded),
        )
        duals = jnp.where(jnp.all(direction.duals > 0), direction.duals, point.duals)
        point = Point(moved, values, rows.piece * level - values, duals / (rows.piece @ duals))
        distance = jnp.max(jnp.abs(moved - start.x)) + jnp.max(jnp.abs(step))
        # Down a long valley even a free Newton step gains only about a slack, hence the margin.
        reach = distance + 1000 * _held_back(system, stiff, away)
        # Where its slope is near rounding, the least damping holds the step back too.
        reach += 10 * _held_back(system, system.damping, away + step)
        reach = first.gauge.next_reach(reach, jammed=(length == 0) & ~centred)
        # `noise` is only a ceiling on the rounding, so the steps go on while they still converge.
        decrement = jnp.sqrt(squared)
        floored = (decrement <= noise / 8) & (decrement > 0.95 * old.decrement)
        done = (length == 0) | (decrement <= goal.decrement) | floored
        return Centre(
            point,
            select(blind, old.gauge, replace(gauge, reach=reach)),
            decrement,
            old.steps + (~centred).astype(jnp.int32),
            old.calls + calls,
            done | (result != RESULTS.max_steps),
            result,
        )

    zero = jnp.zeros((), jnp.int32)
    unknown = jnp.full_like(level, jnp.inf)
    first = Centre(start, gauge, unknown, zero, zero, jnp.asarray(False), RESULTS.max_steps)
    return lax.while_loop(go_on, newton_step, first)

"""The first iterate, cold or from an earlier solution."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from ..._core.problem import Problem
from ..._core.report import Duals, Scalar, Start, Vector
from ..._core.solver import AbstractSolver
from ..._numerics.box import inside
from ..._numerics.control import select
from .certificate import Gauge, balance, constraint_slopes, leftover, violations
from .rows import Point, Rows, Stacked, extent, stack


class Memory(eqx.Module):
    """The last iterate, from which an `unfinished` solve goes on, and the function's size."""

    point: Point
    size: Scalar
    unfinished: Bool[Array, ""]


def _finite(array: Array) -> Array:
    return jnp.where(jnp.isfinite(array), array, 0)


def first_gauge(solver: AbstractSolver, problem: Problem, rows: Rows, point: Point) -> Gauge:
    """What is known before any Newton system: the scale of each constraint."""
    x = point.x
    slopes = jnp.zeros((x.size, 0), x.dtype)
    if problem.inequality is not None:
        slopes = _finite(rows.slopes_at(problem, x))
    slopes = constraint_slopes(rows, slopes)
    sizes = jnp.maximum(1, jnp.abs(x)) @ slopes + jnp.abs(violations(problem, rows, point))
    return Gauge(
        size=jnp.zeros((), x.dtype),
        reach=jnp.asarray(jnp.inf, x.dtype),
        slope=jnp.zeros_like(x),
        sensitivity=jnp.abs(x) @ slopes,
        allowance=solver.feasibility_tolerance(jnp.where(sizes > 0, sizes, 1)),
    )


def _slack(
    problem: Problem, rows: Rows, x: Vector, values: Stacked, margin: Scalar, length: Scalar
) -> Stacked:
    """Slacks that put the level `margin` above the pieces, and give each inequality room."""
    slack = jnp.where(rows.piece > 0, rows.largest_piece(values) - values + margin, -values)
    if problem.inequality is None:
        return slack
    slopes = _finite(rows.slopes_at(problem, x))
    room = rows.pad(jnp.linalg.norm(slopes, axis=0) * length)
    room = jnp.maximum(jnp.abs(values), room)
    return jnp.where(rows.inequality, jnp.where(room > 0, room, 1), slack)


def cold_point(problem: Problem, rows: Rows, x: Vector, length: Scalar) -> tuple[Point, Vector]:
    """A point at which every dual × slack is the same, and large beside the gap over `length`.

    The slope that comes with it is that of the mean piece.
    """
    values = rows.values(problem, x)
    top = rows.largest_piece(values)
    uniform = rows.piece / jnp.sum(rows.piece)
    spread = uniform @ (top - values)
    slope = _finite(rows.slope_at(problem, x, uniform))
    steepest = jnp.max(jnp.abs(slope))
    norm = steepest * jnp.linalg.norm(slope / jnp.where(steepest > 0, steepest, 1))
    margin = jnp.maximum(spread, norm * length)
    margin = jnp.maximum(margin, jnp.finfo(x.dtype).eps ** 0.5 * jnp.abs(top))
    slack = _slack(problem, rows, x, values, jnp.where(margin > 0, margin, 1), length)
    return Point(x, values, slack, 1 / (slack * jnp.sum(rows.piece / slack))), slope


def roomy_point(problem: Problem, rows: Rows, cold: Point) -> Point:
    """A start for a linear programme, as far inside its bounds as its constraints are distant.

    From a start that is small beside the answer, every step would be cut short.
    """
    assert rows.slopes is not None
    norms = jnp.linalg.norm(constraint_slopes(rows, rows.slopes), axis=0)
    distances = jnp.abs(violations(problem, rows, cold)) / jnp.where(norms > 0, norms, jnp.inf)
    # A geometric mean ignores the odd huge limit that stands for none.
    far = distances > extent(cold.x)
    logs = jnp.where(far, jnp.log(jnp.where(far, distances, 1)), 0)
    typical = jnp.exp(jnp.sum(logs) / jnp.maximum(jnp.sum(far.astype(logs.dtype)), 1))
    length = jnp.clip(typical, extent(cold.x), extent(cold.x) * jnp.finfo(logs.dtype).eps ** -0.5)
    x = inside(cold.x, problem.lower, problem.upper, length)
    return cold_point(problem, rows, x, length)[0]


def warm_point(
    solver: AbstractSolver, problem: Problem, rows: Rows, start: Start, cold: Point
) -> Point:
    """The earlier point and duals, moved inward as far as their gap on this problem warrants."""
    assert start.duals is not None
    x, values = cold.x, cold.values
    blank = rows.split(problem, jnp.zeros_like(values))
    earlier = replace(start.duals, equality=None)
    duals = stack(
        jax.tree.map(
            lambda zero, given: zero if given is None or zero is None else given,
            blank,
            earlier,
            is_leaf=lambda node: node is None,
        )
    )
    duals = jnp.where(rows.present, jnp.maximum(_finite(duals), 0), 0)
    mass = jnp.sum(rows.piece * duals)
    duals = duals / jnp.where(mass > 0, mass, 1)
    point = replace(cold, duals=duals)

    top = rows.largest_piece(values)
    slope = rows.slope_at(problem, x, duals)
    left, multipliers = (
        leftover(problem, rows, point, slope),
        balance(problem, rows, point, slope)[1],
    )
    left = _finite(left)
    gap = duals @ jnp.abs(values - rows.piece * top) + 0.1 * jnp.linalg.norm(left) * extent(x)
    if problem.equality is not None and multipliers is not None:
        gap += jnp.abs(multipliers) @ jnp.abs(problem.equality(x))
    # A constraint that had no weight and is now violated costs what it would in a cold start.
    gap += jnp.where(rows.inequality, cold.duals, 0) @ jnp.maximum(values, 0)
    cold_barrier = jnp.mean(cold.duals * cold.slack)
    gap = jnp.maximum(gap, 0.01 * solver.tolerance(top, cold_barrier))
    gap = jnp.maximum(gap, jnp.finfo(x.dtype).eps ** 1.5 * cold_barrier)
    barrier = gap / len(values)

    room = jnp.minimum(gap * jnp.where(rows.piece > 0, 1, 1 / (x.size * duals)), cold.slack)
    if len(values) > rows.smooth:
        wanted = rows.split(problem, jnp.where(duals > 0, gap / (x.size * duals), 0))
        margin = jnp.max(
            jnp.stack(jax.tree.leaves(Duals(lower=wanted.lower, upper=wanted.upper))), 0
        )
        margin = jnp.minimum(margin, 0.01 * extent(x) * jnp.sqrt(gap / cold_barrier))
        x = inside(x, problem.lower, problem.upper, margin)
        values = rows.values(problem, x)
    slack = jnp.where(rows.piece > 0, rows.largest_piece(values) - values + gap, -values)
    slack = jnp.where(rows.inequality, jnp.maximum(jnp.abs(values), room), slack)
    duals = jnp.maximum(duals, barrier / slack)
    warm = Point(x, values, slack, duals / jnp.sum(rows.piece * duals))
    usable = (mass > 0) & (gap < cold_barrier * len(values)) & jnp.all(jnp.isfinite(warm.duals))
    return select(usable, warm, cold)


def recall(problem: Problem, rows: Rows, memory: PyTree, warm: Point) -> tuple[Point, Scalar]:
    """The point to begin at and the size, from `memory` if it is of this very problem.

    Otherwise they are `warm` and zero, which leaves the size to be measured.
    """
    if not isinstance(memory, Memory) or not _same_shapes(memory.point, warm):
        return warm, jnp.zeros((), warm.x.dtype)
    last = memory.point
    x = inside(last.x, problem.lower, problem.upper)
    values = rows.values(problem, x)
    unchanged = jnp.all(jnp.abs(values - last.values) <= 1e-3 * last.slack)
    point = select(memory.unfinished & unchanged, replace(last, x=x, values=values), warm)
    return point, jnp.where(unchanged, memory.size, 0)


def _same_shapes(one: Point, other: Point) -> bool:
    pairs = zip(jax.tree.leaves(one), jax.tree.leaves(other), strict=True)
    return all(a.shape == b.shape and a.dtype == b.dtype for a, b in pairs)

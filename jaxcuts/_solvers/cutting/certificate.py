"""A lower bound, multipliers and a proof of infeasibility from weights on cuts."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..._core.problem import Problem
from ..._core.report import Duals, Report, Scalar, Vector
from ..._core.results import RESULTS, first_result
from ..._core.solver import AbstractSolver
from ..._numerics.box import FAINTEST_SLOPE, downhill_room, sides
from ..._numerics.cut_store import Cuts, norm
from .query import Sizes
from .record import Record

#: A bound more than this many radii away is no better than none.
_USEFUL_BOUND = 1e3


class Evidence(eqx.Module):
    """The cuts behind a report, from which its derivative is built.

    Attributes:
        slack: how far each cut lies below the objective, or below zero, at the reported point.
        steepness: the length of each cut's slope.
        reach: a change of the objective that is typical of the whole problem.
        merged: if some cuts are aggregates, the weight of each row of `fn` and of `inequality`.
    """

    point: Float[Array, "cuts size"]
    source: Int[Array, " cuts"]
    slack: Float[Array, " cuts"]
    steepness: Float[Array, " cuts"]
    reach: Scalar
    merged: Float[Array, " sources"] | None


def sure_heights(cuts: Cuts, x: Vector, sizes: Sizes) -> Float[Array, " cuts"]:
    """The cuts at `x`, less their rounding."""
    # Nothing limits a constraint's weight, so the rounding of its far cuts gets a wide margin.
    return cuts.heights(x) - cuts.rounding(x) * jnp.where(cuts.source < sizes.pieces, 1.0, 8.0)


def _gain(
    problem: Problem, record: Record, slope: Vector, terms: Vector, steepest: Vector, value: Scalar
) -> tuple[Scalar, Scalar, Scalar]:
    """The most that `slope` can gain from the best point, how much of that no bound stops, and the
    radius within which it holds.

    The slope is a sum of `terms` in magnitude, and is not known beyond their rounding. A variable
    whose own slopes never exceed `steepest` gets room to change the function by `value`, however
    far that is, so that the bound does not depend on the variable's unit.
    """
    x, radius = record.best.x, record.radius
    eps = float(jnp.finfo(x.dtype).eps)
    # The floor follows each variable's own slopes, since another's may be in a far smaller unit.
    floor = jnp.clip(steepest, eps**0.5 * jnp.max(terms), jnp.max(terms))
    noise = 4 * eps * jnp.maximum(terms, eps**0.25 * floor)
    left = jnp.maximum(jnp.abs(slope) - noise, 0)
    steepest = jnp.maximum(steepest, FAINTEST_SLOPE * jnp.max(steepest))
    reach = jnp.maximum(radius, value / jnp.where(steepest > 0, steepest, jnp.inf))
    room = downhill_room(slope, x, problem.lower, problem.upper)
    bounded = room <= _USEFUL_BOUND * reach
    loose = norm(jnp.where(bounded, 0, left * reach))
    return (
        left @ jnp.where(bounded, room, 0) + loose,
        loose,
        jnp.where(jnp.all(bounded), jnp.inf, radius),
    )


def certify(
    solver: AbstractSolver,
    problem: Problem,
    record: Record,
    cuts: Cuts,
    weights: Float[Array, " cuts"],
    *,
    equality: Float[Array, " equalities"] | None = None,
    pressure: Vector | None = None,
    split: bool = False,
    stalled: ArrayLike = False,
    newton_steps: ArrayLike = 0,
) -> Report:
    """The report on `record.best`. Its bound is valid whatever the weights, and tight if they are.

    Args:
        solver: gives the tolerances.
        problem: the problem.
        record: the record after the latest answer.
        cuts: the store.
        weights: non-negative, for the cuts as stored and up to one common factor. If only
            constraints have weight there is no bound, but they may prove `infeasible`.
        equality: the multipliers of the equalities, with the same factor. By default they are
            fitted by least squares.
        pressure: for that fit, the multipliers of the upper bounds less those of the lower ones,
            with the same factor.
        split: whether the cuts are of a `Sum`'s separate terms.
        stalled: whether the solver can do no more.
        newton_steps: the count so far.
    """
    best, x = record.best, record.best.x
    sizes = Sizes.of(problem, x)
    terms = sizes.terms if split else 1
    weights = jnp.where(cuts.valid & jnp.isfinite(weights), jnp.maximum(weights, 0), 0)
    of_objective = cuts.source < sizes.pieces
    term = jnp.clip(cuts.source, 0, terms - 1)
    mass = jax.ops.segment_sum(jnp.where(of_objective, weights, 0), term, terms)
    covered = jnp.all(mass > 0)
    mass = jnp.where(mass > 0, mass, 1)
    factor = jnp.mean(mass)
    weights = weights / jnp.where(of_objective, mass[term], factor)
    pieces, rows = jnp.where(of_objective, weights, 0), jnp.where(of_objective, 0, weights)

    if equality is not None:
        equality = equality / factor
    elif sizes.equalities:
        force = weights @ cuts.slope + (0 if pressure is None else pressure / factor)
        low, high = sides(x, problem.lower, problem.upper)
        unit = norm(record.normals) + (norm(record.normals) == 0).astype(x.dtype)
        movable = jnp.where((low < high)[None], record.normals / unit[:, None], 0)
        equality = -jnp.linalg.lstsq(movable.T, force)[0] / unit
    else:
        equality = jnp.zeros(0, x.dtype)

    heights = sure_heights(cuts, x, sizes)
    magnitudes = jnp.abs(cuts.slope)

    def steepest(mask: Bool[Array, " cuts"]) -> Vector:
        return jnp.max(jnp.where(mask[:, None], magnitudes, 0), axis=0)

    row_height = rows @ heights + equality @ record.residual(problem, x)
    row_slope = rows @ cuts.slope + equality @ record.normals
    row_terms = rows @ magnitudes + jnp.abs(equality) @ jnp.abs(record.normals)

    # Constraints add nothing to the bound on a level objective, and their weights never reach zero.
    level = ~jnp.any(steepest(of_objective) > 0)
    used = jnp.where(level, 0, 1).astype(x.dtype)
    known = covered & jnp.isfinite(best.objective)
    objective = jnp.where(known, best.objective, 0)
    slope = pieces @ cuts.slope + used * row_slope
    # A skew operator's far cuts are as tight as its near ones, and their rounding is no excuse.
    own = jnp.abs(pieces @ cuts.slope) if problem.is_operator else pieces @ magnitudes
    gain, loose, radius = _gain(
        problem,
        record,
        slope,
        own + row_terms,
        jnp.maximum(steepest(of_objective), row_terms),
        jnp.abs(objective) + jnp.minimum(1, record.size),
    )
    bound = pieces @ heights + used * row_height - gain
    highest = objective - jnp.finfo(x.dtype).eps * jnp.abs(objective)
    bound = jnp.where(known & jnp.isfinite(bound), jnp.minimum(bound, highest), -jnp.inf)

    # Emptiness is a claim about all of space, so the slope left over must be next to nothing, and
    # even its rounding is charged, over the distances that the solve has met.
    blur = 4 * jnp.finfo(x.dtype).eps * jnp.maximum(jnp.abs(x), jnp.abs(x - record.origin))
    slight = float(jnp.finfo(x.dtype).eps) ** 0.6
    empty = jnp.array(False)
    if sizes.inequalities or sizes.equalities:
        allowed = jnp.abs(equality) @ record.equality_allowance(problem, x)
        if sizes.inequalities:
            allowed += rows @ record.row_tolerance[jnp.maximum(cuts.source - sizes.pieces, 0)]
        escape, leak, _ = _gain(problem, record, row_slope, row_terms, row_terms, row_height)
        empty = ~best.feasible & (row_height - escape > allowed + row_terms @ blur)
        empty &= leak <= slight * (row_height - escape)
    global_bound = bound - (pieces @ magnitudes + row_terms) @ blur
    global_bound = jnp.where(loose <= slight * bound, global_bound, -jnp.inf)

    low, high = sides(x, problem.lower, problem.upper)
    down = jnp.where(jnp.isfinite(low), jnp.maximum(slope, 0), 0)
    up = jnp.where(jnp.isfinite(high), jnp.maximum(-slope, 0), 0)
    tops = jax.ops.segment_max(jnp.where(of_objective & cuts.valid, heights, -jnp.inf), term, terms)
    report = Report.at(
        x,
        best.objective,
        lower_bound=bound,
        global_bound=global_bound,
        radius=radius,
        size=record.size,
        feasible=best.feasible,
        infeasibility=best.infeasibility,
        stationarity=jnp.max(jnp.abs(slope - down + up)),
        duals=Duals(
            weights=pieces,
            inequality=None if problem.inequality is None else used * rows,
            equality=None if problem.equality is None else used * equality,
            lower=None if problem.lower is None else down,
            upper=None if problem.upper is None else up,
        ),
        result=first_result(
            (record.result != RESULTS.max_steps, record.result),
            (empty, RESULTS.infeasible),
        ),
        oracle_calls=record.calls,
        newton_steps=newton_steps,
        evidence=Evidence(
            point=jnp.where(cuts.valid[:, None], cuts.point, x[None]),
            source=cuts.source,
            slack=jnp.where(of_objective & cuts.valid, tops[term], 0) - heights,
            steepness=norm(cuts.slope),
            reach=jnp.minimum(norm(pieces @ magnitudes) * record.length, jnp.finfo(x.dtype).max),
            merged=None,
        ),
    )
    solved = problem.is_solved(report, record.tolerance(solver))
    ends = jnp.asarray(stalled) & ~solved & (report.result == RESULTS.max_steps)
    return replace(report, result=RESULTS.where(ends, RESULTS.stalled, report.result))

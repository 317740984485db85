"""A lower bound, multipliers and a proof of infeasibility from weights on cuts.

Every cut lies below its row. With weights w ≥ 0 that sum to 1 on each term's cuts, λ ≥ 0 on those
of the inequalities, and any ν on the equalities h, every feasible y therefore has

    f(y) ≥ Σ w_j cut_j(y) + Σ λ_j cut_j(y) + ν · h(y),     0 ≥ Σ λ_j cut_j(y) + ν · h(y).

The right-hand sides are affine. The least value of the first is the bound. If that of the second
is positive, no y is feasible.
"""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..._core.minorant import Bound, Minorant, radius_by_variable
from ..._core.problem import Problem
from ..._core.report import Duals, Report, Scalar, Vector
from ..._core.results import RESULTS, first_result
from ..._core.solver import AbstractSolver
from ..._numerics.box import sides
from ..._numerics.cut_store import Cuts, norm, positive
from .query import Sizes
from .record import Record

#: A bound more than this many radii away is no better than none.
_USEFUL_BOUND = 1e3
#: The rounding of a weighted sum, in units in the last place of its terms.
_SUM_UNITS = 4
#: Nothing limits a constraint's weight, so the rounding of its cuts counts this many times over.
_CONSTRAINT_MARGIN = 8.0
#: A bound holds in all of space if the radius costs it no more than this power of the precision.
_GLOBAL_POWER = 0.6


class Evidence(eqx.Module):
    """The cuts behind a report, from which its derivative is built.

    Attributes:
        slack: how far each cut lies below the objective, or below zero, at the reported point.
        steepness: the length of each cut's slope.
        reach: a change of the objective that is typical of the whole problem.
        steepest: the length of the objective's steepest slope nearby.
        scale: a typical slope for each variable, if `polish` has found one, and else 1.
        pull: for each variable, the sum of |multiplier × slope| over the constraints.
        error: by how much the cuts may miss the branches that meet at the minimum.
        polished: whether the cuts are those of `polish`, with one for each branch.
        split: whether the cuts are of a `Sum`'s separate terms.
        merged: if some cuts are aggregates, the weight of each row of `fn` and of `inequality`.
    """

    point: Float[Array, "cuts size"]
    source: Int[Array, " cuts"]
    valid: Bool[Array, " cuts"]
    slack: Float[Array, " cuts"]
    steepness: Float[Array, " cuts"]
    reach: Scalar
    steepest: Scalar
    scale: Vector
    pull: Vector
    error: Scalar
    polished: Bool[Array, ""]
    split: bool = eqx.field(static=True)
    merged: Float[Array, " sources"] | None


def sure_heights(cuts: Cuts, x: Vector, sizes: Sizes) -> Float[Array, " cuts"]:
    """The cuts at `x`, less their rounding."""
    margin = jnp.where(cuts.source < sizes.pieces, 1.0, _CONSTRAINT_MARGIN)
    return cuts.heights(x) - margin * cuts.rounding(x)


def _least(
    problem: Problem,
    record: Record,
    minorant: Minorant,
    terms: Vector,
    steepest: Vector,
    change: Scalar,
) -> Bound:
    """The least value of `minorant` near its point.

    Its slope is a sum of `terms` in magnitude, and is not known beyond their rounding. Each
    variable gets room to alter the function by `change` at its own `steepest` slope.
    """
    eps = float(jnp.finfo(terms.dtype).eps)
    # The floor follows each variable's own slopes, since another's may be in a far smaller unit.
    floor = jnp.clip(steepest, eps**0.5 * jnp.max(terms), jnp.max(terms))
    return minorant.bound(
        minorant.point,
        problem.lower,
        problem.upper,
        radius_by_variable(record.radius, change, steepest),
        farthest=_USEFUL_BOUND,
        noise=_SUM_UNITS * eps * jnp.maximum(terms, eps**0.25 * floor),
        euclidean=True,
    )


def certify(
    solver: AbstractSolver,
    problem: Problem,
    record: Record,
    cuts: Cuts,
    weights: Float[Array, " cuts"],
    *,
    equality: Float[Array, " equalities"] | None = None,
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

    low, high = sides(x, problem.lower, problem.upper)
    if equality is not None:
        equality = equality / factor
    elif sizes.equalities:
        equality = record.flat(low < high).multipliers(weights @ cuts.slope)
    else:
        equality = jnp.zeros(0, x.dtype)

    heights = sure_heights(cuts, x, sizes)
    magnitudes = jnp.abs(cuts.slope)
    tops = jax.ops.segment_max(jnp.where(of_objective & cuts.valid, heights, -jnp.inf), term, terms)
    slack = jnp.where(of_objective & cuts.valid, tops[term], 0) - heights

    row_height = rows @ heights + equality @ record.residual(problem, x)
    row_slope = rows @ cuts.slope + equality @ record.normals
    row_terms = rows @ magnitudes + jnp.abs(equality) @ jnp.abs(record.normals)

    # Constraints add nothing to the bound on a level objective, and their weights never reach zero.
    level = ~jnp.any(of_objective[:, None] & (magnitudes > 0))
    used = jnp.where(level, 0, 1).astype(x.dtype)
    known = covered & jnp.isfinite(best.objective)
    objective = jnp.where(known, best.objective, 0)
    slope = pieces @ cuts.slope + used * row_slope
    # A skew operator's far cuts are as tight as its near ones, and their rounding is no excuse.
    own = jnp.abs(pieces @ cuts.slope) if problem.is_operator else pieces @ magnitudes
    change = jnp.abs(objective) + jnp.minimum(1, record.size)
    # A cut shows that the function has risen by `change` only once it has made up its own slack.
    # So a steep cut from far away says little about a variable's unit here.
    share = jnp.where(
        of_objective, positive(change) / (positive(change) + jnp.maximum(slack, 0)), 0
    )
    steepest = jnp.max(share[:, None] * magnitudes, axis=0)
    # Rows that cancel each other can get any weight. Once that dwarfs the objective, their rounding
    # must neither hide its slope nor raise the bound.
    eps = float(jnp.finfo(x.dtype).eps)
    excused = jnp.minimum(1, norm(pieces @ magnitudes) / positive(eps**0.5 * norm(row_terms)))
    lift = jnp.where(excused < 1, jnp.minimum(row_height, 0), row_height)
    near = _least(
        problem,
        record,
        Minorant(x, pieces @ heights + used * lift, slope),
        own + excused * row_terms,
        jnp.maximum(steepest, row_terms),
        change,
    )
    highest = objective - eps * jnp.abs(objective)
    bound = jnp.where(known & jnp.isfinite(near.value), jnp.minimum(near.value, highest), -jnp.inf)

    # Emptiness is a claim about all of space, so the slope left over must be next to nothing, and
    # even its rounding is charged, over the distances that the solve has met.
    rounding = _SUM_UNITS * eps * jnp.maximum(jnp.abs(x), jnp.abs(x - record.origin))
    slight = eps**_GLOBAL_POWER
    empty = jnp.array(False)
    if sizes.inequalities or sizes.equalities:
        allowed = jnp.abs(equality) @ record.equality_allowance(problem, x)
        if sizes.inequalities:
            allowed += rows @ record.row_tolerance[jnp.maximum(cuts.source - sizes.pieces, 0)]
        combination = Minorant(x, row_height, row_slope)
        violation = _least(problem, record, combination, row_terms, row_terms, row_height)
        empty = ~best.feasible & (violation.value > allowed + row_terms @ rounding)
        empty &= violation.unboxed <= slight * violation.value
    global_bound = bound - (pieces @ magnitudes + row_terms) @ rounding
    global_bound = jnp.where(near.unboxed <= slight * bound, global_bound, -jnp.inf)

    down = jnp.where(jnp.isfinite(low), jnp.maximum(slope, 0), 0)
    up = jnp.where(jnp.isfinite(high), jnp.maximum(-slope, 0), 0)
    report = Report.at(
        x,
        best.objective,
        lower_bound=bound,
        global_bound=global_bound,
        radius=near.radius,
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
            valid=cuts.valid,
            slack=slack,
            steepness=norm(cuts.slope),
            reach=jnp.minimum(norm(pieces @ magnitudes) * record.length, jnp.finfo(x.dtype).max),
            steepest=norm(steepest),
            scale=jnp.ones_like(x),
            pull=used * row_terms,
            error=record.tolerance(solver),
            polished=jnp.array(False),
            split=split,
            merged=None,
        ),
    )
    solved = problem.is_solved(report, record.tolerance(solver))
    ends = jnp.asarray(stalled) & ~solved & (report.result == RESULTS.max_steps)
    return replace(report, result=RESULTS.where(ends, RESULTS.stalled, report.result))

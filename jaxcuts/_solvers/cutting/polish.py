"""After a success, find the branches that meet at the minimum, and move x to it.

Cuts that prove a small gap leave x uncertain by the root of that gap, and do not say which kinks
and constraints are active. Each round here asks the oracle once, and solves the quadratic program
of the branches, as a bundle-Newton method does. The rounds pass through four stages:

    MOVE        take the step, until it gains no more than rounding
    CONFIRM     y must solve the program as it stands
    PROBE ×2    ask to either side of y, along the active rows. A kink that no cut has crossed
                shows there as one more active direction, and the stages go back to CONFIRM.

No cut is taken at y itself. It lies on kinks, where rounding decides which branch autodiff sees,
and may decide otherwise when the cut is differentiated.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._core.problem import Problem
from ..._core.report import Duals, Report, Scalar, Vector
from ..._core.results import RESULTS, is_any
from ..._core.solver import AbstractSolver
from ..._numerics.box import inside, pinned
from ..._numerics.control import select
from ..._numerics.cut_store import norm, positive
from ..._numerics.equalities import Flat
from .branches import can_expand, expand, weighted_hessian
from .certificate import Evidence
from .local_model import Scales, build
from .query import Sizes, query
from .record import Best, Record

_MOVE, _CONFIRM, _PROBE, _PROBE_BACK, _DONE = range(5)
#: The most cuts × variables. A round costs about as many evaluations of the function.
_MOST_ENTRIES = 2**14
#: The moves allowed, beyond one for each variable.
_MOVES = 10
#: A cut is taken off the kinks, by the objective's rounding times the precision to this power.
_OFFSET_POWER = -1 / 6
#: A probe goes this many times further.
_PROBE_LENGTH = 8
#: A lighter cut than this share of its group's weight adds nothing to the Hessian.
_LEAST_WEIGHT = 1e-4


class _Round(NamedTuple):
    """Where the polish stands.

    Attributes:
        weights: those of the cuts, as multipliers of the user's rows.
        shares: the same, as shares of their groups in the program.
        firm: for each row of the program, whether it is active.
        offset: the step from `y` to the next query.
        probe: the further step of a probe.
        freedom: the number of directions in which no row is active.
        trusted: whether `y` is the only solution, and strictly complementary.
        doubted: whether rounding hides if it is the only one.
    """

    y: Vector
    points: Float[Array, "cuts size"]
    sources: Int[Array, " cuts"]
    valid: Bool[Array, " cuts"]
    weights: Float[Array, " cuts"]
    shares: Float[Array, " cuts"]
    equality: Float[Array, " equalities"]
    slope: Vector
    standing: Best
    firm: Bool[Array, " program"]
    offset: Vector
    probe: Vector
    freedom: Scalar
    rounding: Scalar
    steepness: Vector
    trusted: Bool[Array, ""]
    doubted: Bool[Array, ""]
    stage: Int[Array, ""]
    moves: Int[Array, ""]
    rounds: Int[Array, ""]


def can_polish(problem: Problem, report: Report) -> bool:
    """Whether the problem has a minimum that the cuts' branches can find at a modest cost."""
    evidence: Evidence = report.evidence
    if problem.is_operator or problem.is_cut or problem.goal is not None:
        return False
    small = evidence.merged is None and evidence.point.size <= _MOST_ENTRIES
    return small and can_expand(problem, report.x)


def _directions(index: Array | int, like: Vector) -> Float[Array, "2 size"]:
    """Two vectors with entries of about 1, in no special direction, for each index."""
    places = 1 + jnp.arange(2 * like.size, dtype=like.dtype).reshape(2, -1)
    waves = jnp.sin(places**2 * (1 + jnp.asarray(index, like.dtype)) + places)
    return waves + jnp.sign(waves) / 2


def _next_round(
    problem: Problem,
    record: Record,
    flat: Flat,
    scales: Scales,
    starts: Array,
    split: bool,
    old: _Round,
) -> _Round:
    y, count, running = old.y, old.valid.size, old.stage < _DONE
    probing = old.stage >= _PROBE
    beside = y + old.offset + jnp.where(old.stage == _PROBE, old.probe, 0)
    beside -= jnp.where(old.stage == _PROBE_BACK, old.probe, 0)
    point = inside(beside, problem.lower, problem.upper)
    answer = query(problem, point, running, split=split, row_scale=record.row_scale)
    terms = problem.fn(y) if split else problem.objective(y)[None]
    inequality = answer.inequality if problem.inequality is None else problem.inequality(y)
    standing = record.assess(problem, replace(answer, x=y, terms=terms, inequality=inequality))
    actual = jnp.concatenate([terms, inequality])

    heavy = jnp.where(running & (old.shares > _LEAST_WEIGHT), old.weights, 0)
    hessian = weighted_hessian(problem, old.points, old.sources, heavy)
    new = answer.cuts
    slots = lax.top_k(-jnp.where(old.valid, old.shares, -1), new.size)[1]
    slots = jnp.where(new.valid, slots, count)
    points = old.points.at[slots].set(new.point, mode="drop")
    sources = old.sources.at[slots].set(new.source, mode="drop")
    fresh = jnp.zeros(count, bool).at[slots].set(True, mode="drop")
    found = expand(problem, points, sources, y)
    # The start may lie on kinks too. Its cut holds, but stands for no one branch.
    at_start = jnp.any(jnp.all(points[None] == starts[:, None], axis=2), axis=0)
    found = found._replace(
        tangents=found.tangents.only(old.valid | fresh),
        value=jnp.where(at_start, -jnp.inf, found.value),
    )

    moving = old.stage == _MOVE
    local = build(problem, found, actual, hessian, y, flat, scales, fresh & probing, ~moving)
    centre, firm, strict = local.solve(running)
    model = local.model
    quiet = centre.converged & (jnp.abs(model.change(centre.step)) <= local.rounding)
    quiet &= local.touches & ~jnp.any(firm & ~local.exact)
    projection, determined, drowned = local.tangent_space(firm, y)
    freedom = jnp.round(jnp.trace(projection))
    discovered = probing & (freedom != old.freedom)
    stage = jnp.where(quiet, jnp.where(discovered, _CONFIRM, old.stage + 1), _MOVE)

    across, along = _directions(old.rounds + 1, y)
    length = float(jnp.finfo(y.dtype).eps) ** _OFFSET_POWER * local.rounding / local.steepness
    probe = _PROBE_LENGTH * length * (projection @ along)
    shares = model.normalise(jnp.where(firm | ~quiet, centre.weights, 0))
    equality = centre.multipliers @ flat.mix
    step = jnp.where(moving & jnp.all(jnp.isfinite(centre.step)), centre.step, 0)
    return _Round(
        y=inside(y + step, problem.lower, problem.upper),
        points=points,
        sources=sources,
        valid=model.valid[:count],
        weights=(shares * local.factor)[:count],
        shares=shares[:count],
        equality=equality,
        slope=shares[:count] @ model.slope[:count] + equality @ record.normals,
        standing=standing,
        firm=firm,
        offset=length * across,
        probe=jnp.where(probing, old.probe, probe),
        freedom=freedom,
        rounding=local.rounding,
        steepness=local.steepness,
        trusted=determined & firm[-1] & strict,
        doubted=drowned,
        stage=stage.astype(jnp.int32),
        moves=old.moves + moving.astype(jnp.int32),
        rounds=old.rounds + 1,
    )


def _first_round(problem: Problem, record: Record, report: Report, running: Array) -> _Round:
    evidence: Evidence = report.evidence
    x, duals, sizes = report.x, report.duals, Sizes.of(problem, report.x)
    assert duals.weights is not None
    weights = duals.weights if duals.inequality is None else duals.weights + duals.inequality
    bounds = sum(x.size for bound in (problem.lower, problem.upper) if bound is not None)
    eps = float(jnp.finfo(x.dtype).eps)
    return _Round(
        y=x,
        points=evidence.point,
        sources=evidence.source,
        valid=evidence.valid,
        weights=weights,
        shares=jnp.where(evidence.source < sizes.pieces, weights, jnp.sign(weights)),
        equality=jnp.zeros(sizes.equalities, x.dtype),
        slope=jnp.zeros_like(x),
        standing=record.best,
        firm=jnp.zeros(weights.size + bounds + 1, bool),
        offset=eps ** (1 + 2 * _OFFSET_POWER) * jnp.where(x == 0, 1, x) * _directions(0, x)[0],
        probe=jnp.zeros_like(x),
        freedom=jnp.zeros((), x.dtype),
        rounding=jnp.zeros((), x.dtype),
        steepness=jnp.ones_like(x),
        trusted=jnp.array(False),
        doubted=jnp.array(False),
        stage=jnp.where(running, _MOVE, _DONE).astype(jnp.int32),
        moves=jnp.int32(0),
        rounds=jnp.int32(0),
    )


def _reported(problem: Problem, report: Report, last: _Round, standing: Best) -> Report:
    """`report` at the polished point. The bound is that of the cuts, over a smaller radius."""
    size, count = last.y.size, last.valid.size
    of_objective = last.sources < Sizes.of(problem, last.y).pieces
    fixed, firm = pinned(last.y, problem.lower, problem.upper), last.firm[:count]
    at_lower, at_upper = last.firm[count:][:size], last.firm[:-1][-size:]

    def rows(weights: Array, inequality: Array, equality: Array, *bounds: Array) -> Duals:
        given = (problem.inequality, problem.equality, problem.lower, problem.upper)
        parts = zip(given, (inequality, equality, *bounds), strict=True)
        return Duals(weights, *(None if kind is None else part for kind, part in parts))

    def pressing(side: Vector | None, held: Array, slope: Vector) -> Vector:
        return slope if side is None else jnp.where(held | fixed, jnp.maximum(slope, 0), 0)

    duals = rows(
        jnp.where(of_objective, last.weights, 0),
        jnp.where(of_objective, 0, last.weights),
        last.equality,
        pressing(problem.lower, at_lower, last.slope),
        pressing(problem.upper, at_upper, -last.slope),
    )
    every = jnp.ones(last.equality.shape, bool)
    return replace(
        report,
        x=standing.x,
        objective=standing.objective,
        lower_bound=jnp.minimum(report.lower_bound, standing.objective),
        radius=report.radius - norm(standing.x - report.x),
        feasible=standing.feasible,
        infeasibility=standing.infeasibility,
        duals=duals,
        active=rows(firm & of_objective, firm & ~of_objective, every, at_lower, at_upper),
        evidence=replace(
            report.evidence,
            point=last.points,
            source=last.sources,
            error=last.rounding,
            scale=last.steepness,
            polished=jnp.array(True),
        ),
        trusted=last.trusted,
        doubted=last.doubted,
    )


def polish(solver: AbstractSolver, problem: Problem, record: Record, report: Report) -> Report:
    """The polished report, or `report` itself unless the polished one is a success too."""
    evidence: Evidence = report.evidence
    x = report.x
    assert report.duals.weights is not None
    running = is_any(report.result, RESULTS.success, RESULTS.stalled)
    running &= problem.is_solved(report, solver.tolerance(report.objective, report.size))
    running &= jnp.any(report.duals.weights > 0)
    # A function that is zero and least at the start has shown no size, only perhaps a slope.
    sized = (record.start != 0) | (report.objective != 0)
    nominal = float(jnp.finfo(x.dtype).eps) ** 0.5 * positive(record.unit_step)
    scales = Scales(jnp.where(sized & (evidence.error > 0), evidence.error, nominal), evidence.pull)
    flat = record.flat(~pinned(x, problem.lower, problem.upper))
    # After a warm start, the record's origin is that of the earlier solve, and the start is x.
    starts = jnp.stack([record.origin, x])
    most_moves = _MOVES + x.size

    def go_on(state: _Round) -> Bool[Array, ""]:
        return (
            (state.stage < _DONE)
            & (state.moves <= most_moves)
            & (state.rounds < _DONE * most_moves)
        )

    last = lax.while_loop(
        go_on,
        lambda state: _next_round(problem, record, flat, scales, starts, evidence.split, state),
        _first_round(problem, record, report, running),
    )
    # A move of mere rounding could only spoil an x that is exact.
    stays = last.steepness @ jnp.abs(last.y - x) <= last.rounding
    given = Best(x, report.objective, report.infeasibility, report.feasible, last.standing.terms)
    new = _reported(problem, report, last, select(stays, given, last.standing))
    solved = problem.is_solved(new, solver.tolerance(new.objective, new.size))
    return select(running & (last.stage == _DONE) & solved & (new.radius > 0), new, report)

"""A step's direction: Mehrotra's predictor and corrector, which choose how far to lower μ."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._core.report import Scalar, Vector
from ..._numerics.box import beside, extent
from ..._numerics.control import select
from ..._numerics.slopes import Rows
from ..._terms.term import Mask, Variables, inner, spread
from . import settings
from .certificate import Scales, leftover
from .model import Levels, Model, Point, summed
from .newton import Direction, System, plus
from .search import Line, Step
from .state import State


class Plan(NamedTuple):
    """The line to search, and for each term the rows that the predictor takes to be active.

    Attributes:
        broken: whether `direction` is not finite. The line then leads just aside.
    """

    line: Line
    active: tuple[Mask, ...]
    direction: Direction
    broken: Bool[Array, ""]


def lengths(
    model: Model,
    point: Point,
    direction: Direction,
    share: Scalar | float = 1.0,
    equal: bool = True,
) -> tuple[Scalar, Scalar]:
    """The primal and the dual step, at most 1, that go `share` of the way to the boundary.

    They are the same where that suits the model, unless they need not be `equal`.
    """
    primal = dual = jnp.asarray(share, point.x.dtype)
    for term, old, change in zip(model.terms, point.variables, direction.changes, strict=True):
        rates = term.rates(old, change)
        primal, dual = jnp.maximum(primal, rates[0]), jnp.maximum(dual, rates[1])
    if equal and (model.hessian is not None or not model.polyhedral):
        # Unequal steps leave a dual residual of the Hessian times their difference. On a curved or
        # degenerate face x converges too slowly for that to vanish.
        primal = dual = jnp.maximum(primal, dual)
    return share / primal, share / dual


def _real(residual: Rows, rounding: Rows) -> Rows:
    """A residual within one unit in the last place is left alone."""
    return jnp.where(settings.ROUNDING * jnp.abs(residual) > rounding, residual, 0)


def residuals(model: Model, point: Point, scales: Scales) -> list[Rows | None]:
    """The rise that removes each inequality's excess and each equality's residual."""
    known: list[Rows | None] = [None] * len(model.terms)
    if model.inequality is not None and point.excess is not None:
        known[model.inequality] = _real(point.excess, scales.rounding[: len(point.excess)])
    if model.equality is not None and model.problem.equality is not None:
        residual = model.problem.equality(point.x)
        known[model.equality] = _real(residual, scales.rounding[-len(residual) :])
    return known


def bend(system: System, predictor: Direction) -> tuple[list[Rows | None], Scalar, Scalar]:
    """Half the second derivative along the predictor.

    Returns:
        That of each term's rows, that of the objective, and what it does to dual · slack.
    """
    linear, model, point = system.linear, system.linear.model, system.linear.point
    along = predictor.step, predictor.shifts

    def values(x: Vector, levels: Levels) -> tuple[tuple[Rows, ...], Scalar]:
        swept = linear.sweep(x, levels)
        single = model.top is None
        return model.rows(swept), swept.pieces[0] if single else model.paired(
            swept, point.duals, model.top
        )

    def rates(x: Vector, levels: Levels) -> tuple[tuple[Rows, ...], Scalar]:
        return jax.jvp(values, (x, levels), along)[1]

    rows, common = jax.tree.map(lambda b: b / 2, jax.jvp(rates, (point.x, point.levels), along)[1])
    bends: list[Rows | None] = [None] * len(rows)
    uneven = []
    for k, (scaling, weight) in enumerate(zip(linear.scalings, linear.weights, strict=True)):
        if model.slopes[k] is None and k != model.equality:
            bends[k] = rows[k]
            slack = scaling.recover(None, rows[k], jnp.zeros_like(weight), None, None).slack
            uneven.append(spread(weight, slack) * jnp.abs(point.variables[k].dual * slack))
    return bends, common, summed(uneven, common)


def indicated(system: System, predictor: Direction) -> tuple[Mask, ...]:
    """The rows whose slack the predictor shrinks faster than their dual."""
    model, point = system.linear.model, system.linear.point
    arguments = model.direct(point.x, point.levels).arguments
    together = zip(model.terms, arguments, point.variables, predictor.changes, strict=True)
    return tuple(term.indicator(*rest) > 0 for term, *rest in together)


def _moved(point: Point, direction: Direction, primal: Scalar, dual: Scalar) -> Sequence[Variables]:
    return [
        Variables(old.slack + primal * change.slack, old.dual + dual * change.dual)
        for old, change in zip(point.variables, direction.changes, strict=True)
    ]


def _least_gap(state: State, tolerance: Scalar, gap: Scalar) -> Scalar:
    """How low to aim the sum of dual × slack, which is now `gap`.

    Where the minimisers stretch to infinity, the barrier pushes x along them, and leaves a slope
    in proportion to itself. It must then fall until that slope too is harmless.
    """
    certified, least = state.report.gap, jnp.finfo(gap.dtype).eps ** settings.HALF_DIGITS
    wanted = (gap < settings.SMALL * tolerance) & (certified < jnp.inf)
    lower = jnp.where(wanted, jnp.maximum(settings.SMALL * gap / certified, least), 1)
    # Constraints that leave no interior stay violated by the slack that the barrier holds open.
    violated = state.report.infeasibility > jnp.max(state.scales.rounding, initial=0)
    highest = jnp.where(violated, settings.SMALL * gap, jnp.inf)
    return jnp.minimum(tolerance * jnp.fmin(settings.LAST_GAP, lower), highest)


def predict_and_correct(
    state: State, system: System, scales: Scales, tolerance: Scalar, running: Bool[Array, ""]
) -> Plan:
    """The direction of a step.

    After one that was cut short it is a plain Newton step towards a nearby centre, as in the
    published method. Affine constraints that are violated need Mehrotra's, to make their
    multipliers drift.
    """
    model, point = system.linear.model, system.linear.point
    smoothing, gap, degree = (
        model.problem.smoothing,
        model.complementarity(point),
        model.degree(point),
    )
    known, cautious = residuals(model, point, scales), state.length < settings.SMALL
    cautious &= not (model.structure.quadratic and model.polyhedral) or state.report.feasible

    # Once there is a ray, only a feasible point is sought, so the cost is changed to a bounded one.
    held = jnp.where(state.ray, -leftover(model, point), 0) if model.constraints else None
    predictor = system.solve(system.pulls(smoothing, None), known, held)
    primal, dual = lengths(model, point, predictor)
    reached = model.complementarity(point, _moved(point, predictor, primal, dual))
    left = jnp.clip(reached / jnp.where(gap > 0, gap, 1), 0, 1)
    centring = jnp.maximum(left**3, jnp.where(cautious, settings.CAUTIOUS_CENTRING, 0))
    target = jnp.maximum(centring * gap, _least_gap(state, tolerance, gap))
    # A predictor that is cut short misleads, so its second-order terms are scaled down.
    shortest = jnp.minimum(primal, dual)
    second_order = jnp.where(cautious, 0, jnp.where(shortest < settings.SMALL, shortest, 1))
    if not model.structure.quadratic:
        bends, common, uneven = bend(system, predictor)
        bends = jax.tree.map(lambda each: jnp.where(uneven < gap, second_order * each, 0), bends)
        known = plus(known, bends)
        common += (system.damping - system.rounding) @ predictor.step**2
        target = jnp.maximum(target, jnp.minimum(settings.CURVATURE_SHARE * common, gap))
    barrier = target / degree
    if smoothing is not None:
        near = settings.SMALL * gap < degree * smoothing
        barrier = jnp.where(near, smoothing, jnp.maximum(barrier, smoothing))

    products = [change._replace(dual=second_order * change.dual) for change in predictor.changes]
    eps = jnp.finfo(gap.dtype).eps
    accuracy = jnp.fmin(settings.NEGLIGIBLE * gap / scales.magnitude, eps**settings.THIRD_DIGITS)
    corrector = system.solve(system.pulls(barrier, products), known, held, accuracy, running)
    short = jnp.clip(left, settings.CLOSEST, settings.NEGLIGIBLE)
    share = 1 - (short if model.polyhedral else settings.NEGLIGIBLE)
    line = _line(system, corrector, share, gap, settings.CANCELLATION * eps * scales.magnitude)
    broken = ~jnp.isfinite(jnp.max(jnp.abs(line.x)) + line.longest + line.allowed)
    broken |= jnp.logical_not(system.sound)
    line = select(broken, _aside(point, line), line)
    return Plan(line, indicated(system, predictor), corrector, broken)


def _aside(point: Point, line: Line) -> Line:
    """A line that needs no derivative, to a point just beside this one."""
    still, one = jax.tree.map(jnp.zeros_like, line), jnp.ones_like(line.longest)
    changes = tuple(a._replace(dual=b) for a, b in zip(still.changes, point.duals, strict=True))
    return Line(beside(point.x), changes, one, one, one * jnp.inf, still.yielded)


def _line(
    system: System, direction: Direction, share: Scalar | float, gap: Scalar, noise: Scalar
) -> Line:
    model, point, step = system.linear.model, system.linear.point, direction.step
    primal, dual = lengths(model, point, direction, share)
    together = zip(system.linear.weights, point.variables, direction.changes, strict=True)
    falls = [-a * inner(old.dual + change.dual, change.slack) for a, old, change in together]
    allowed = settings.SMALL * gap
    if not model.structure.quadratic:
        curved = jnp.abs(step @ system.resistance(step))
        fall = curved + summed(falls, step)
        allowed += settings.CURVATURE_ERROR * jnp.clip(fall, 0, curved)
        # The corrector may raise the objective, but by no more than the gap that it had.
        primal = jnp.minimum(primal, jnp.where(-fall > gap, gap / -fall, 1))
    yielded = None
    if (k := model.inequality) is not None:
        yielded = system.linear.scalings[k].delta * direction.changes[k].dual  # pyright: ignore
    return Line(step, moved_duals(system, direction, dual), primal, allowed, noise, yielded)


def moved_duals(system: System, direction: Direction, length: Scalar) -> tuple[Variables, ...]:
    """Each term's change, but with the duals themselves after a dual step of this length."""
    model, point, changes = system.linear.model, system.linear.point, []
    for k, (old, change) in enumerate(zip(point.variables, direction.changes, strict=True)):
        growth = direction.growth[k] if k < model.kinks else None
        grown = None if growth is None else length * growth
        dual = model.terms[k].normalised(old.dual + length * change.dual, grown)
        changes.append(change._replace(dual=dual))
    return tuple(changes)


def reach(state: State, system: System, plan: Plan, new: Point) -> Scalar:
    """How far off the optimum may be, after a step of this plan.

    That is much further than the step if the trust radius held it back, or if x slides down a
    valley in which the least damping is about all the stiffness that there is.
    """
    model, old, solver, line = system.linear.model, state.point, system.kkt.solver, plan.line
    before, after = (jnp.max(jnp.abs(leftover(model, point))) for point in (old, new))
    flat = jnp.any(settings.NEGLIGIBLE * solver.pivots < system.damping + solver.shift)
    outward = extent(new.x) > (1 + settings.SMALL) * jnp.maximum(extent(old.x), state.origin)
    sliding, distance = flat & outward & (after > settings.SMALL * before), jnp.max(jnp.abs(line.x))
    stride = jnp.where(sliding, jnp.minimum(distance / extent(old.x), 1) ** 2, 0)
    damped = jnp.minimum(distance / state.trust, 1)
    found = distance * (1 + settings.FAR * (damped + stride))
    jammed = (damped > settings.NEGLIGIBLE) | ~plan.direction.resolved
    return state.scales.next_reach(found, jammed)


def next_trust(state: State, line: Line, step: Step) -> Scalar:
    """The trust radius after a step. A model that is exact has none."""
    eps, size = float(jnp.finfo(line.x.dtype).eps), extent(step.point.x)
    if state.model.structure.quadratic:
        return size / eps
    taken, cut = step.length * jnp.max(jnp.abs(line.x)), step.length < settings.SMALL * line.longest
    # The constraints may have moved x much further than the radius.
    grown = jnp.fmax(state.trust, taken) / settings.SMALL
    return jnp.clip(jnp.where(cut, settings.TRUST_AFTER_CUT * taken, grown), eps * size, size / eps)

"""Mehrotra's predictor and corrector, which choose how far to lower the barrier."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._core.report import Scalar, Vector
from ..._numerics.slopes import Rows
from ..._terms.term import Mask, Variables, inner, spread
from .certificate import Scales
from .model import Levels, Model, Point, summed
from .newton import Direction, System, plus
from .search import Line

#: A step stops short of the boundary by the predicted fall of the gap, kept within these shares.
_BOUNDARY_SHARES = 1e-4, 1e-2
#: A predictor that is cut below this length misleads, so its second-order terms are scaled down.
_SHORT_STEP = 0.1
#: The share of the gap that a cautious step aims at.
_CAUTIOUS_CENTRING = 0.3
#: The gap is not aimed below this share of what curvature and damping add along the predictor.
#: Were the barrier to outrun the descent, the iterate would jam.
_CURVATURE_SHARE = 0.2
#: Within this factor of the smoothed centre's gap, a step aims straight at that centre.
_NEAR_CENTRE = 10
#: A step may miss its linear model by this share of the gap, and this share of its curvature.
#: A quadratic misses by a half.
_GAP_ERROR, _CURVATURE_ERROR = 0.1, 0.75
#: A residual below this share of its rounding error is left alone.
_NOISE_SHARE = 0.25


class Plan(NamedTuple):
    """The line to search, and for each term the rows that the predictor takes to be active."""

    line: Line
    active: tuple[Mask, ...]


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
    return jnp.where(jnp.abs(residual) > _NOISE_SHARE * rounding, residual, 0)


def residuals(
    model: Model, point: Point, scales: Scales
) -> tuple[list[Rows | None], Vector | None]:
    """The rise that removes each inequality's excess, and a step that meets the equalities."""
    known: list[Rows | None] = [None] * len(model.terms)
    rounding, repair = scales.rounding, None
    if model.inequality is not None and point.excess is not None:
        known[model.inequality] = _real(point.excess, rounding[: len(point.excess)])
    if model.problem.equality is not None:
        residual = model.problem.equality(point.x)
        repair = model.kkt.repair(_real(residual, rounding[-len(residual) :]))
    return known, repair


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
        if model.slopes[k] is None:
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


def predict_and_correct(
    system: System, scales: Scales, least_gap: Scalar, noise: Scalar, cautious: Bool[Array, ""]
) -> Plan:
    """The direction of a step.

    The sum of dual × slack is not aimed below `least_gap`. A `cautious` step is a plain Newton
    step towards a nearby centre, as in the published method.
    """
    model, point = system.linear.model, system.linear.point
    smoothing, gap, degree = (
        model.problem.smoothing,
        model.complementarity(point),
        model.degree(point),
    )
    known, repair = residuals(model, point, scales)

    predictor = system.solve(system.pulls(smoothing, None), known, repair)
    primal, dual = lengths(model, point, predictor)
    reached = model.complementarity(point, _moved(point, predictor, primal, dual))
    left = jnp.clip(reached / jnp.where(gap > 0, gap, 1), 0, 1)
    centring = jnp.maximum(left**3, jnp.where(cautious, _CAUTIOUS_CENTRING, 0))
    target = jnp.maximum(centring * gap, least_gap)
    shortest = jnp.minimum(primal, dual)
    second_order = jnp.where(cautious, 0, jnp.where(shortest < _SHORT_STEP, shortest, 1))
    if not model.structure.quadratic:
        bends, common, uneven = bend(system, predictor)
        bends = jax.tree.map(lambda each: jnp.where(uneven < gap, second_order * each, 0), bends)
        known = plus(known, bends)
        common += (system.damping - system.rounding) @ predictor.step**2
        target = jnp.maximum(target, jnp.minimum(_CURVATURE_SHARE * common, gap))
    barrier = target / degree
    if smoothing is not None:
        near = gap < _NEAR_CENTRE * degree * smoothing
        barrier = jnp.where(near, smoothing, jnp.maximum(barrier, smoothing))

    products = [change._replace(dual=second_order * change.dual) for change in predictor.changes]
    corrector = system.refine(system.solve(system.pulls(barrier, products), known, repair))
    share = 1 - (jnp.clip(left, *_BOUNDARY_SHARES) if model.polyhedral else _BOUNDARY_SHARES[1])
    return Plan(_line(system, corrector, share, gap, noise), indicated(system, predictor))


def _line(
    system: System, direction: Direction, share: Scalar | float, gap: Scalar, noise: Scalar
) -> Line:
    model, point, step = system.linear.model, system.linear.point, direction.step
    primal, dual = lengths(model, point, direction, share)
    together = zip(system.linear.weights, point.variables, direction.changes, strict=True)
    falls = [-a * inner(old.dual + change.dual, change.slack) for a, old, change in together]
    allowed = _GAP_ERROR * gap
    if not model.structure.quadratic:
        curved = jnp.abs(step @ system.resistance(step))
        fall = curved + summed(falls, step)
        allowed += _CURVATURE_ERROR * jnp.clip(fall, 0, curved)
        # The corrector may raise the objective, but by no more than the gap that it had.
        primal = jnp.minimum(primal, jnp.where(-fall > gap, gap / -fall, 1))
    return Line(step, moved_duals(system, direction, dual), primal, allowed, noise)


def moved_duals(system: System, direction: Direction, length: Scalar) -> tuple[Variables, ...]:
    """Each term's change, but with the duals themselves after a dual step of this length."""
    model, point, changes = system.linear.model, system.linear.point, []
    for k, (old, change) in enumerate(zip(point.variables, direction.changes, strict=True)):
        growth = direction.growth[k] if k < model.kinks else None
        grown = None if growth is None else length * growth
        dual = model.terms[k].normalised(old.dual + length * change.dual, grown)
        changes.append(change._replace(dual=dual))
    return tuple(changes)

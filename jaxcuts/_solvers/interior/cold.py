"""A first iterate that is well inside, and at the scale of the problem."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, PyTree

from ..._core.report import Scalar, Vector
from ..._core.solver import AbstractSolver
from ..._linalg.kkt import Side
from ..._linalg.solvers import solver_for
from ..._numerics.box import downhill_room, extent, inside, sides
from ..._numerics.control import finite, geometric_mean
from ..._numerics.null_space import reciprocal
from ..._numerics.slopes import Rows, Slopes
from ..._terms.inequality import Inequality
from ..._terms.term import Groups, Variables, inner, spread, total
from . import settings
from .certificate import (
    Scales,
    constraint_slopes,
    magnitudes,
    violations,
)
from .model import Levels, Model, Point, has_weight, kinks_of
from .proximal import pinning, system_of, ties_of
from .scale import Sizes


class Survey(NamedTuple):
    """A point with exact levels and no slack, and how steep each term's rows are there."""

    point: Point
    slopes: tuple[Slopes, ...]
    units: Vector

    def norms(self, k: int) -> Rows:
        """The length of the gradient of each of a term's rows, in the variables' `units`."""
        return finite(jnp.sqrt(self.slopes[k].row_squares(self.units**2)))


def finite_norm(vector: Vector) -> Scalar:
    largest = jnp.max(jnp.abs(finite(vector)))
    return largest * jnp.linalg.norm(finite(vector) / jnp.where(largest > 0, largest, 1))


def exact_point(model: Model, x: Vector, duals: Sequence[Array | None]) -> Point:
    """The point whose levels are the kinks' values. A dual that is `None` is an even one."""

    def place(k: int, arguments: PyTree) -> tuple[Groups, Variables]:
        term, dual = model.terms[k], duals[k]
        dual = term.even_dual() if dual is None else dual
        return term.value(arguments), Variables(jnp.zeros_like(dual), dual)

    return model.point(x, place)[0]


def first_scales(solver: AbstractSolver, model: Model, survey: Survey) -> Scales:
    """What is known before any Newton system: the scale of each constraint."""
    x, zero = survey.point.x, jnp.zeros_like(survey.point.value)
    constraints = [each.entrywise(finite) for each in constraint_slopes(model, survey.slopes)]
    changes = magnitudes(constraints, jnp.maximum(1, jnp.abs(x)))
    # A row with no slope has no scale of its own: its value may be the rounding of a zero.
    sizes = jnp.where(
        changes > 0, changes + finite(jnp.abs(violations(model, x, survey.point.rows))), 1
    )
    return Scales(
        start=survey.point.objective,
        unit_step=zero,
        size=zero,
        magnitude=zero,
        units=survey.units,
        sizes=Sizes(jnp.zeros_like(x), jnp.zeros_like(x), zero + 1, jnp.ones_like(x)),
        hidden=zero,
        reach=zero + jnp.inf,
        sensitivity=magnitudes(constraints, x),
        allowance=solver.feasibility_tolerance(sizes),
    )


def without_empty_rows(model: Model, survey: Survey, scales: Scales) -> Model:
    """The model without the inequalities that have no slope and that hold within the tolerance.

    Such a row is at its least, so it leaves no interior. If it may be curved it is only relaxed.
    """
    k, rows = model.inequality, survey.point.rows
    if k is None or rows is None:
        return model
    allowance = scales.allowance[: len(rows)]
    empty = (survey.norms(k) == 0) & (rows <= allowance)
    if model.slopes[k] is None:
        relief = jnp.where(empty, jnp.maximum(rows + allowance / settings.FAR, 0), 0)
        term = replace(model.terms[k], relief=relief)
    else:
        term = Inequality.of(jnp.where(empty, -jnp.inf, rows))
    return replace(model, terms=(*model.terms[:k], term, *model.terms[k + 1 :]))


def is_contradictory(model: Model, survey: Survey, scales: Scales) -> Bool[Array, ""]:
    """Whether an affine row that reads no variable is violated. No multiplier of it would drift."""
    x, rows = survey.point.x, survey.point.rows
    empty = [(survey.norms(k) == 0) & (model.slopes[k] is not None) for k in model.constraints]
    return jnp.any(
        jnp.concatenate([x[:0] > 0, *empty]) & (violations(model, x, rows) > scales.allowance)
    )


def first_solve(model: Model, x: Vector, units: Vector) -> tuple[Vector, Bool[Array, ""]]:
    """The cheapest step onto the equalities, and false if a constant Hessian is not convex on them.

    Curvature that the rounding of the data explains is allowed for.
    """
    hessian, k, zero = model.hessian, model.equality, jnp.zeros_like(x)
    if hessian is None and k is None:
        return zero, jnp.asarray(True)
    damping, curvature = units**-2, zero
    if hessian is not None:
        curvature, largest = jnp.abs(hessian.diagonal()), jnp.max(units * hessian.magnitudes(units))
        damping *= jnp.where(largest > 0, largest, 1)
    sizes = Sizes(zero, zero, jnp.ones((), x.dtype), curvature + damping)
    if hessian is not None:
        damping *= settings.NOISE * model.problem.precision(x.dtype)
        damping += float(jnp.finfo(x.dtype).eps) ** settings.NONCONVEX_DIGITS * curvature
    ties, rises = [], []
    if k is not None and model.problem.equality is not None:
        slopes = model.slopes[k] or model.jacobian(model.problem.equality, x)
        ties, rises = [ties_of(model, sizes, slopes)], [-model.problem.equality(x)]
    roots, damping = [each.root() for each in ties], damping + pinning(model, x)
    solver = solver_for([hessian, *roots]).factor(hessian, roots, damping, settings.NOISE)
    convex = solver.is_definite(exactly=True) | ~jnp.isfinite(jnp.sum(solver.shift))
    step = (
        system_of(model, sizes, hessian, damping, [], ties, solver).proximal(Side(zero, rises)).step
        if ties
        else zero
    )
    return finite(step), convex | (hessian is None)


def _distance(model: Model, survey: Survey, step: Vector) -> Scalar:
    """How far x may have to move, in its units, if a `step` leads onto the equalities.

    That is as far as the constraints demand, or a part of the way to where the objective leads.
    From a start that is small beside the answer, every step would be cut short.
    """
    problem, point, units, k = model.problem, survey.point, survey.units, model.inequality
    x, (low, high) = point.x, sides(point.x, problem.lower, problem.upper)
    demands = [jnp.maximum(low - x - step, x + step - high) / units]
    demands += [jnp.sqrt(jnp.mean((step / units) ** 2))[None]]
    leads = []
    if k is not None and point.rows is not None:
        inverse = reciprocal(survey.norms(k))
        demands.append(finite(point.rows + survey.slopes[k].along(step)) * inverse)
        # A linear objective runs on until it meets a constraint. Another may stop at any time.
        leads += [-finite(point.rows) * inverse] if model.structure.affine else []
    if model.structure.quadratic and not model.lifted and model.top is None:
        room = downhill_room(point.slope, x, problem.lower, problem.upper)
        if model.hessian is not None:
            room = jnp.fmin(room, jnp.abs(point.slope / model.hessian.diagonal()))
        leads.append(finite(room) / units)
    distance = jnp.max(jnp.concatenate(demands))
    if leads:
        every = jnp.concatenate(leads)
        far = every > extent(x / units)
        distance = jnp.maximum(
            distance, jnp.where(jnp.any(far), settings.SMALL * geometric_mean(every, far), 0)
        )
    return jnp.minimum(
        distance, extent(x / units) * float(jnp.finfo(x.dtype).eps) ** -settings.HALF_DIGITS
    )


def _inner_degree(model: Model, first: int, last: int) -> Scalar | float:
    return sum((jnp.sum(term.degree) for term in model.terms[first:last]), 0.0)


def _weights(model: Model, point: Point, duals: Sequence[Array]) -> Levels:
    """The kinks' weights under other duals."""
    return jax.grad(lambda t: model.total(model.linked(point.x, t, duals), duals))(point.levels)


def _centred(
    model: Model,
    x: Vector,
    barrier: Scalar,
    margins: Sequence[Groups],
    earlier: Sequence[Array] | None,
    outer: Callable[[int, PyTree], tuple[Groups, Variables]],
) -> Point:
    """The point with these margins above the kinks. `outer` places the constraints."""

    def place(k: int, arguments: PyTree) -> tuple[Groups, Variables]:
        if k in (*model.constraints, model.bounds):
            return outer(k, arguments)
        term = model.terms[k]
        level, variables = term.start(arguments, margins[k])
        if earlier is None:
            return level, variables
        # Each dual gains about barrier / slack, and stays feasible.
        share = spread(
            margins[k] / (margins[k] + inner(variables.dual, variables.slack)), earlier[k]
        )
        dual = (1 - share) * earlier[k] + share * variables.dual
        return level, term.with_dual(variables, dual)

    return model.point(x, place)[0]


def _margins(
    model: Model, survey: Survey, weights: Levels, barrier: Scalar, length: Scalar
) -> list[Groups]:
    """For each kink and the maximum, the margin at which dual × slack is about `barrier`."""
    margins = []
    for k, weight in enumerate(weights):
        margin = barrier * model.terms[k].degree / jnp.where(has_weight(weight), weight, 0)
        natural = total(survey.norms(k)) * length
        natural = jnp.where(natural > 0, natural, 1)
        # A weight that grows with its level says little about the margin.
        usable = has_weight(weight) & ((margin < natural) | (not model.structure.curved))
        margins.append(jnp.where(usable, margin, natural))
    if model.top is not None:
        margins.append(barrier * model.terms[model.top].degree)
    return margins


def _tamed(model: Model, x: Vector, margins: list[Groups], duals: Sequence, gap: Scalar) -> list:
    """The margins, cut until a function such as exp makes no more of them than the gap."""

    def total_at(share: Scalar) -> Scalar:
        swept = model.sweep(x, lambda k, at: model.terms[k].value(at) + share * margins[k])
        return model.total(swept, duals)

    least = jnp.asarray(jnp.finfo(x.dtype).eps, x.dtype)
    limit = total_at(0 * least) + settings.MARGIN_CUT * gap
    share = lax.while_loop(
        lambda share: ~(total_at(share) <= limit) & (share > least) & jnp.isfinite(limit),
        lambda share: share / settings.MARGIN_CUT,
        jnp.ones_like(least),
    )
    return [share * each if k < model.kinks else each for k, each in enumerate(margins)]


def interior_point(
    model: Model,
    survey: Survey,
    x: Vector,
    barrier: Scalar,
    length: Scalar,
    earlier: Sequence[Array] | None = None,
) -> Point:
    """A point at which every dual × slack is about `barrier`, or more for an `earlier` dual."""
    point, k = survey.point, model.inequality
    duals, weights, room = list(point.duals), point.weights, None
    kinks = len(kinks_of(model.problem.fn))
    if k is not None and point.rows is not None:
        room = survey.norms(k) * length
        if earlier is not None:
            room = jnp.minimum(room, barrier / earlier[k])
        variables = model.terms[k].start(model.terms[k].masked(point.rows), room)[1]
        # The kinks within a row share its slack, and each needs the barrier.
        crowd = 1 + _inner_degree(model, kinks, model.kinks) / len(room)
        room, duals[k] = variables.slack, jnp.maximum(duals[k], crowd * barrier * variables.dual)
        if kinks < model.kinks:
            weights = _weights(model, point, duals)
    margins = _margins(model, survey, weights, barrier, length)
    if model.structure.curved:
        margins = _tamed(
            model, x, margins, duals, barrier * (1 + _inner_degree(model, 0, model.kinks))
        )

    def outer(j: int, arguments: PyTree) -> tuple[Groups, Variables]:
        level, variables = model.terms[j].start(arguments, room)  # pyright: ignore
        dual = duals[j] if j != model.bounds else jnp.maximum(duals[j], barrier * variables.dual)
        return level, variables._replace(dual=dual)

    return _centred(model, x, barrier, margins, earlier, outer)


def cold_point(model: Model, survey: Survey, step: Vector) -> tuple[Point, Scalar]:
    """A point whose barrier is large beside the gap that x has to cross, and that barrier."""
    point, problem, units = survey.point, model.problem, survey.units
    x, eps, distance = point.x, float(jnp.finfo(point.x.dtype).eps), _distance(model, survey, step)
    slope, length = finite(point.slope) * units, jnp.maximum(distance, extent(x / units))
    # Any number of kinks may lie in the way, so with them every variable counts in full.
    gap = (jnp.sum(jnp.abs(slope)) if model.lifted else finite_norm(slope)) * length
    if model.hessian is not None:
        gap += jnp.max(model.hessian.diagonal() * units**2) * (length - extent(x / units)) ** 2
    gap = jnp.fmax(
        jnp.fmax(gap, point.objective - point.value),
        eps**settings.HALF_DIGITS * jnp.abs(point.objective),
    )
    degree = _inner_degree(model, 0, len(kinks_of(problem.fn)))
    degree += 0 if model.top is None else jnp.sum(model.terms[model.top].degree)
    barrier = gap / jnp.maximum(degree, 1)
    # The slopes of kinks cancel at the start, so each kink's own steepness counts too.
    for k, weight in enumerate(point.weights):
        steepness = jnp.mean(weight * total(survey.norms(k)) / model.terms[k].degree)
        barrier = jnp.maximum(barrier, settings.SMALL * steepness * length)
    barrier = jnp.where(barrier > 0, barrier, 1 / jnp.maximum(degree, 1))
    if model.structure.quadratic:
        # As in Mehrotra's start, the bounds leave room for the move that the constraints demand.
        x = inside(x + step, problem.lower, problem.upper, distance * units)
    return interior_point(model, survey, x, barrier, length), barrier

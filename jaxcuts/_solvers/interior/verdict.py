"""Whether a solve makes progress, and the evidence that its problem has no answer."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from ..._core.evidence import contradiction, runs_away
from ..._core.loop import acceptable_floor, upholds
from ..._core.minorant import Minorant
from ..._core.report import Report, Scalar, Vector
from ..._core.results import RESULTS, first_result
from ..._core.solver import AbstractSolver
from ..._numerics.box import beside, extent, inside, sides
from ..._numerics.control import finite, only_if, select
from ..._numerics.null_space import reciprocal
from ..._terms.term import spread
from . import settings
from .certificate import Scales, by_kind, data_rounding, has_negative_weight, violations
from .model import Model, Point, kinks_of
from .newton import Direction, System
from .state import State
from .step import Plan


def separated(
    system: System, scales: Scales, direction: Direction, remaining: Scalar
) -> Bool[Array, ""]:
    """Farkas's test: whether the multipliers' drift sums the constraints to one that none meets.

    The sum is convex and must be at most 0. It is positive at x, and its tangent stays so over
    the bounds and a great distance: that over which the terms of its slope, did they not cancel,
    would change it by 1/√ε times its value, and at least ε^−⅓ times the size of x.

    The test waits while steps mend the violation, of which the one from here left `remaining`.
    """
    model, point = system.linear.model, system.linear.point
    problem, x, eps = model.problem, point.x, float(jnp.finfo(point.x.dtype).eps)
    if not model.constraints:
        return jnp.asarray(False)
    duals, first = list(point.duals), len(kinks_of(problem.fn))
    # The duals of a kink within a constraint belong to the multipliers, and not to their change.
    for k in model.constraints if first == model.kinks else ():
        change = direction.changes[k].dual
        duals[k] = change if k == model.equality else jnp.maximum(change, 0)

    def total(x: Vector, levels: PyTree) -> tuple[Scalar, PyTree]:
        swept = model.linked(x, levels, duals)
        return model.paired(swept, duals, *model.constraints), swept

    def test(_: Array) -> Bool[Array, ""]:
        differentiated = jax.value_and_grad(total, (0, 1), has_aux=True)
        (value, swept), (slope, weights) = differentiated(x, point.levels)
        value -= model.overshoot(swept, point.levels, duals, weights)
        forces = {k: duals[k] for k in model.constraints} | dict(list(enumerate(weights))[first:])
        terms = jnp.zeros_like(x)
        for k, force in forces.items():
            rows = system.slopes[k].zeros()
            terms += system.slopes[k].entrywise(jnp.abs).combined(rows + spread(abs(force), rows))
        if not model.structure.quadratic:
            along = beside(x) / jnp.max(jnp.abs(beside(x)))
            bend = jax.jvp(lambda x: differentiated(x, point.levels)[1][0], (x,), (along,))[1]
            terms += jnp.sqrt(jnp.abs(bend)) * jnp.sqrt(jnp.abs(value))
        far = value * reciprocal(eps**settings.HALF_DIGITS * jnp.max(terms * scales.units))
        size = extent(x / scales.units)
        far = scales.units * jnp.clip(far, eps**-settings.THIRD_DIGITS * size, size / eps)
        box = problem.lower, problem.upper
        least = Minorant(x, value, slope).bound(x, *box, far).value
        if first == model.kinks and any(model.slopes[k] is None for k in model.constraints):
            # Curved rows keep a slope until their multipliers are huge. A step down it leaves less.
            turn = jax.jvp(lambda x: differentiated(x, point.levels)[1][0], (x,), (slope,))[1]
            lower = inside(x - finite(slope @ slope / (slope @ turn)) * slope, *box)
            (value, _), (slope, _) = differentiated(lower, point.levels)
            least = jnp.fmax(least, Minorant(lower, value, slope).bound(lower, *box, far).value)
        sizes = jnp.abs(jnp.concatenate([duals[k] for k in model.constraints]))
        return least > sizes @ (settings.SMALL * scales.allowance + data_rounding(model, scales))

    violation = violations(model, x, point.rows)
    violated = jnp.any(violation > scales.allowance + data_rounding(model, scales))
    mending = remaining < settings.CONTRACTION * jnp.max(violation)
    return only_if(violated & ~mending & ~has_negative_weight(point), test, jnp.asarray(False))


class WrongSign(NamedTuple):
    """Whether a kink has a negative weight, and whether no other kink could make up for that."""

    found: Bool[Array, ""]
    nonconvex: Bool[Array, ""]

    @classmethod
    def at(cls, point: Point) -> "WrongSign":
        found = has_negative_weight(point)
        others = [jnp.any(weight > 0) & ~jnp.any(weight < 0) for weight in point.weights]
        return cls(found, found & ~jnp.any(jnp.array([False, *others])))


def _own_rows(pieces: Array, rows: Array | None) -> Array:
    return pieces if rows is None else jnp.concatenate([pieces, rows])


def contradicts_convexity(system: System, new: Point, scales: Scales) -> Bool[Array, ""]:
    """Whether the step to `new` shows that one of the user's own rows is not convex.

    Convexity puts the midpoint below the chord, and a smooth row above its tangent.
    """
    model, old = system.linear.model, system.linear.point
    problem, step = model.problem, new.x - old.x
    if model.structure.quadratic:
        return jnp.asarray(False)  # The Hessian was tested at the start.
    before, after = _own_rows(old.pieces, old.rows), _own_rows(new.pieces, new.rows)
    if model.lifted:
        middle, inequality = old.x + step / 2, problem.inequality
        there = _own_rows(problem.fn(middle), None if inequality is None else inequality(middle))
        excess = 2 * there - before - after
    else:
        top, k = model.top, model.inequality
        rows = None if k is None else system.slopes[k].along(step)
        if top is not None:
            pieces = system.slopes[top].along(step)[: len(old.pieces), 0]
        else:
            rises = (old.duals[j] @ system.slopes[j].along(step) for j in model.constraints)
            pieces = (old.slope @ step - sum(rises))[None]
        excess = before + _own_rows(pieces, rows) - after
    by_row = by_kind(model, old.duals, jnp.ones_like(old.value))
    duals = _own_rows(by_row.weights, by_row.inequality)  # pyright: ignore[reportArgumentType]
    # Along a valley a long step changes little, yet its rounding is that of its terms.
    scale = scales.magnitude + scales.unit_step + system.sizes.steep @ jnp.abs(step)
    terms = duals * (jnp.abs(before) + jnp.abs(after))
    found = jnp.any(
        contradiction(duals * excess, terms, 0.0, scale + terms, None, problem.data_eps).clear
    )
    # With curved branches, the Hessian under the duals need not be that of the user's function.
    own_hessian = all(model.structure.straight[: model.kinks]) and not model.structure.curved
    return found | (~system.convex & own_hessian)


def _recession(model: Model, point: Point, ray: Vector) -> tuple[Array, Array | None]:
    """The slopes of the pieces and of the inequalities, far out along the tangents of the rows."""
    _, linear = jax.linearize(model.direct, point.x, point.levels)
    rates = list(model.no_shifts())
    for k in range(model.kinks):
        rates[k] = model.terms[k].value(linear(ray, tuple(rates)).arguments[k])
    swept = linear(ray, tuple(rates))
    pieces = (
        swept.pieces
        if model.top is None
        else model.terms[model.top].value(swept.arguments[model.top])
    )
    return pieces[0], None if model.inequality is None else swept.arguments[model.inequality]


def is_unbounded(
    system: System, scales: Scales, step: Vector, travelled: Scalar
) -> Bool[Array, ""]:
    """Whether `step` is a ray of descent, along which x grows by the factor `travelled`.

    The objective must fall along it, with no constraint in the way. Either it has no curvature
    there, or it still falls, as a logarithm does, at a distance that no scaling could explain.
    """
    model, point, hessian = system.linear.model, system.linear.point, system.hessian
    problem, x, eps = model.problem, point.x, float(jnp.finfo(step.dtype).eps)
    far = max(settings.FAR**2, eps**-settings.RAY_DIGITS)

    def test(_: Array) -> Bool[Array, ""]:
        # What x moved across the ray is small beside what it moved along it.
        blur = max(settings.NOISE / far, settings.CANCELLATION * problem.data_eps)
        ray = step / jnp.max(jnp.abs(step))
        ray = jnp.where(jnp.abs(ray) > blur, ray, 0)
        rate, rows = _recession(model, point, ray)
        endless = rate < -blur * system.sizes.steep @ jnp.abs(ray)
        if rows is not None and model.inequality is not None:
            endless &= jnp.all(rows <= blur * system.slopes[model.inequality].magnitudes(ray))
        if model.equality is not None:
            equalities = system.slopes[model.equality]
            endless &= jnp.all(jnp.abs(equalities.along(ray)) <= blur * equalities.magnitudes(ray))
        low, high = sides(x, problem.lower, problem.upper)
        endless &= jnp.all((ray == 0) | jnp.isinf(jnp.where(ray > 0, high, low)))
        if hessian is None:
            return endless
        noise = max(settings.STRAIGHT * eps, blur**2) * (jnp.abs(ray) @ hessian.magnitudes(ray))
        straight = ray @ hessian.along(ray) <= noise
        if not model.structure.quadratic:
            # Far from its bend, a function's curvature is lost in rounding.
            probe = inside(x + settings.FAR * extent(x) * ray, problem.lower, problem.upper)
            straight &= jnp.max(problem.fn(probe)) < -settings.FAR * jnp.abs(scales.start)
        return endless & (
            straight | runs_away(travelled, jnp.full_like(travelled, eps**-settings.HALF_DIGITS))
        )

    # A short step is closing in on a distant optimum.
    striding = jnp.max(jnp.abs(step)) > settings.NEGLIGIBLE * extent(x)
    # Only a model that is exact can be followed further than x has gone.
    enough = settings.FAR if model.structure.quadratic else far
    return only_if(striding & (travelled > enough), test, jnp.asarray(False))


def watched_for_ray(
    state: State, system: System, plan: Plan, running: Bool[Array, ""]
) -> tuple[State, Plan]:
    """For an exact model, the state with any ray that the plan shows.

    x follows it only once it is feasible. Far out, rounding would hide that no point is.
    """
    line = plan.line
    travelled = jnp.where(running & ~state.ray, extent(state.point.x + line.x) / state.origin, 0)
    ray = is_unbounded(system, state.scales, line.x, travelled)
    line = replace(line, longest=jnp.where(ray & ~state.feasible, 0, line.longest))
    return replace(state, ray=state.ray | ray), plan._replace(line=line)


def resolution(report: Report) -> Scalar:
    """The least fall of the objective that counts as progress."""
    return settings.NOISE * jnp.finfo(report.x.dtype).eps * jnp.abs(report.objective)


def judged(
    solver: AbstractSolver, state: State, system: System, plan: Plan, running: Bool[Array, ""]
) -> State:
    """The state after a step, with its progress and any failure that it shows."""
    model, report, scales = system.linear.model, state.report, state.scales
    floor = acceptable_floor(model.problem, solver, report)
    floor = jnp.where(upholds(state.floor, report) & (floor == jnp.inf), state.floor, floor)
    # Past an acceptable point, a fall that the rounding of the data explains is no progress.
    least = jnp.where(floor < jnp.inf, model.problem.data_eps * scales.magnitude, 0)
    drifted = ~report.feasible & (settings.CONTRACTION * system.sizes.value > state.drift)
    progress = state.progress.after(report, jnp.maximum(resolution(report), least), gained=drifted)
    patience = jnp.where(floor < jnp.inf, settings.ACCEPTABLE_PATIENCE, settings.PATIENCE)
    # A step can also be lost to overflow in the equations, which is no fault of the function.
    curvature = 0 if system.hessian is None else system.hessian.diagonal()
    nonfinite = ~jnp.isfinite(jnp.sum(system.linear.point.slope + curvature))
    broken = jnp.where(plan.broken & nonfinite, state.broken + 1, 0)
    excuse = data_rounding(model, scales) * jnp.minimum(state.origin / extent(report.x), 1)
    violation = violations(model, report.x, state.point.rows)
    feasible = state.feasible | jnp.all(violation <= scales.allowance + scales.rounding + excuse)
    unbounded = state.ray & feasible
    if not model.structure.quadratic:
        # A step that overshoots a distant optimum also sets out along a falling ray.
        fell = (state.length == plan.line.longest) & (report.objective < state.progress.objective)
        travelled = jnp.where(running & report.feasible & fell, extent(report.x) / state.origin, 0)
        unbounded = is_unbounded(system, scales, plan.line.x, travelled)
    solved = model.problem.is_solved(report, solver.tolerance(report.objective, report.size))
    wrong_sign = WrongSign.at(state.point)
    nonconvex = ~plan.broken & contradicts_convexity(system, state.point, scales)
    result = first_result(
        (nonconvex | wrong_sign.nonconvex, RESULTS.nonconvex),
        (wrong_sign.found, RESULTS.stalled),
        # No failure is reported, and the loop declares success.
        (solved & ~state.ray, RESULTS.max_steps),
        (unbounded, RESULTS.unbounded),
        (separated(system, scales, plan.direction, report.infeasibility), RESULTS.infeasible),
        (broken >= settings.PERSISTENCE, RESULTS.nonfinite),
        (progress.stalled(patience), RESULTS.stalled),
    )
    worse = (progress.gap == state.progress.gap) & (progress.gap < jnp.inf)
    return replace(
        state,
        best=select(worse, state.best, state.iterate),
        floor=floor,
        drift=jnp.where(drifted, system.sizes.value, state.drift),
        feasible=feasible,
        broken=broken,
        progress=progress,
        report=replace(report, result=result),
    )

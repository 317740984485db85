"""Evidence that a problem has no answer."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from ..._core.evidence import contradiction, runs_away
from ..._core.minorant import Minorant
from ..._core.report import Scalar, Vector
from ..._numerics.box import downhill_room, inside, sides
from ..._numerics.control import only_if
from ..._numerics.slopes import Rows
from ..._terms.term import spread
from .certificate import Scales, balance, by_kind, data_rounding, has_negative_weight, violations
from .model import Model, Point, beside, extent, kinks_of
from .newton import System

#: Rounding, in units in the last place.
_UNITS = 100
#: Curvature along a ray counts as none within this many. More would pass for a distant optimum.
_STRAIGHT_UNITS = 2
#: A sum of constraints is no evidence until it is violated by this share of their allowance.
_VIOLATED_SHARE = 0.1
#: A step mends the violation if it leaves less than this share.
_MENDED_SHARE = 0.5
#: A row is left out of that sum if it bears less than this times √ε of it.
_NEGLIGIBLE = 0.1
#: A ray is tested once x has grown by this factor, or by ε^−0.6 if that is more.
_LEAST_TRAVEL = 1e6
#: A step shorter than this share of x is closing in on a distant optimum.
_LEAST_STRIDE = 0.01
#: This many times further out, the function must have fallen by this many times its first size.
_PROBE = 1000


def inconsistent(model: Model, x: Vector, scales: Scales) -> Bool[Array, ""]:
    """Whether no x meets the equalities."""
    if model.problem.equality is None:
        return jnp.asarray(False)
    residual = model.problem.equality(x)
    allowed = (scales.allowance + data_rounding(model, scales))[-len(residual) :]
    allowed += _UNITS * model.problem.precision(x.dtype) * jnp.abs(residual)
    return model.kkt.is_inconsistent(residual, allowed)


def _summed_inequalities(system: System, k: int) -> tuple[Rows, Minorant, Vector, Vector]:
    """The multipliers, the tangent of the sum under them, its slope's terms, and its curvature."""
    model, point = system.linear.model, system.linear.point
    x, slopes, eps = point.x, system.slopes, float(jnp.finfo(point.x.dtype).eps)
    assert point.excess is not None
    # A row that bears next to none of the sum would leave a slope that nothing cancels.
    borne = point.duals[k] * (slopes[k].magnitudes(jnp.ones_like(x)) + jnp.abs(point.excess))
    duals = jnp.where(borne > _NEGLIGIBLE * eps**0.5 * jnp.max(borne), point.duals[k], 0)

    def total(x: Vector, levels: PyTree) -> tuple[Scalar, PyTree]:
        swept = model.linked(x, levels, point.duals)
        return duals @ swept.arguments[k], swept

    differentiated = jax.value_and_grad(total, (0, 1), has_aux=True)
    (value, swept), (slope, weights) = differentiated(x, point.levels)
    value -= model.overshoot(swept, point.levels, point.duals, weights)
    terms = slopes[k].entrywise(jnp.abs).combined(duals)
    for j in range(len(kinks_of(model.problem.fn)), model.kinks):
        rows = slopes[j].zeros()
        terms += slopes[j].entrywise(jnp.abs).combined(rows + spread(jnp.abs(weights[j]), rows))
    curvature = jnp.zeros_like(x)
    if not model.structure.quadratic:
        along = beside(x) / jnp.max(jnp.abs(beside(x)))
        curvature = jax.jvp(lambda x: differentiated(x, point.levels)[1][0], (x,), (along,))[1]
    return duals, Minorant(x, value, slope), terms, curvature


def separated(system: System, scales: Scales, remaining: Scalar) -> Bool[Array, ""]:
    """Farkas's test: whether the multipliers sum the constraints to one that no point can meet.

    The sum is convex and must be at most 0. It is positive at x, and its tangent stays so over
    the bounds and a great distance: that over which the terms of its slope, did they not cancel,
    would change it by 1/√ε times its value.

    The test waits while steps mend the violation, of which the one from here left `remaining`.
    """
    model, point = system.linear.model, system.linear.point
    problem, x, eps = model.problem, point.x, float(jnp.finfo(point.x.dtype).eps)
    if len(scales.allowance) == 0:
        return jnp.asarray(False)

    def test(_: Array) -> Bool[Array, ""]:
        zero, equalities = jnp.zeros_like(x), model.kkt.equalities
        duals, tangent, terms, curvature = x[:0], Minorant(x, zero[0], zero), zero, zero
        if model.inequality is not None:
            duals, tangent, terms, curvature = _summed_inequalities(system, model.inequality)
        value, (slope, multipliers) = (
            tangent.value,
            balance(model, tangent.slope, model.on_bounds(point.duals)),
        )
        if multipliers is not None and problem.equality is not None and equalities is not None:
            # Least squares leaves some slope on every variable, and only a bound can bear it.
            residual, box = problem.equality(x), (problem.lower, problem.upper)
            near = Minorant(x, value + multipliers @ residual, slope).bound(x, *box, zero[0])
            unbounded = jnp.isinf(downhill_room(slope, x, *box))
            unbounded |= jnp.isinf(sides(x, *box)[0]) & jnp.isinf(sides(x, *box)[1])
            if (further := model.kkt.cancelling(slope, unbounded, near.value > 0)) is not None:
                slope, multipliers = slope + equalities.combined(further), multipliers + further
            value += multipliers @ residual
            duals = jnp.concatenate([duals, jnp.abs(multipliers)])
            terms += equalities.entrywise(jnp.abs).combined(jnp.abs(multipliers))
        terms += jnp.sqrt(jnp.abs(curvature)) * jnp.sqrt(jnp.abs(value))
        far = jnp.where(terms > 0, value / (eps**0.5 * terms), 0)
        far = jnp.maximum(far, eps ** (-1 / 3) * extent(x))
        least = Minorant(x, value, slope).bound(x, problem.lower, problem.upper, far).value
        return least > duals @ (_VIOLATED_SHARE * scales.allowance + data_rounding(model, scales))

    violation = violations(model, x, point.rows)
    violated = jnp.any(violation > scales.allowance + data_rounding(model, scales))
    mending = remaining < _MENDED_SHARE * jnp.max(violation)
    return only_if(violated & ~mending & ~has_negative_weight(point), test, jnp.asarray(False))


def is_indefinite(model: Model) -> Bool[Array, ""]:
    """Whether a constant Hessian has negative curvature that rounded data do not explain."""
    if (hessian := model.hessian) is None:
        return jnp.asarray(False)
    diagonal = jnp.abs(hessian.diagonal())
    eps, sizes = float(jnp.finfo(diagonal.dtype).eps), hessian.magnitudes(jnp.ones_like(diagonal))
    noise = _UNITS * model.problem.precision(diagonal.dtype) * jnp.max(sizes)
    return ~model.kkt.is_convex(hessian, eps**0.25 * diagonal + noise)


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
            pieces = (old.slope @ step - (0 if k is None else old.duals[k] @ rows))[None]  # pyright: ignore
        excess = before + _own_rows(pieces, rows) - after
    by_row = by_kind(model, old.duals, jnp.ones_like(old.value))
    duals = _own_rows(by_row.weights, by_row.inequality)  # pyright: ignore[reportArgumentType]
    # Along a valley a long step changes little, yet its rounding is that of its terms.
    scale = scales.magnitude + scales.unit_step + system.steep @ jnp.abs(step)
    terms = duals * (jnp.abs(before) + jnp.abs(after))
    found = jnp.any(
        contradiction(duals * excess, terms, 0.0, scale + terms, None, problem.data_eps).clear
    )
    # With curved branches, the Hessian under the duals need not be that of the user's function.
    own_hessian = all(model.structure.straight[: model.kinks]) and not model.structure.curved
    return found | (~system.factor.convex & own_hessian)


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
    """Whether x, which is feasible and has grown by the factor `travelled`, will never stop.

    The objective must fall along `step`, with no constraint in the way. Either it has no curvature
    there, or it still falls, as a logarithm does, at a distance that no scaling could explain.
    """
    model, point, hessian = system.linear.model, system.linear.point, system.hessian
    problem, x, eps = model.problem, point.x, float(jnp.finfo(step.dtype).eps)

    def test(_: Array) -> Bool[Array, ""]:
        # What x moved across the ray is small beside what it moved along it.
        blur = _UNITS * jnp.maximum(eps, 1 / travelled)
        ray = step / jnp.max(jnp.abs(step))
        ray = jnp.where(jnp.abs(ray) > blur, ray, 0)
        rate, rows = _recession(model, point, ray)
        endless = rate < -blur * system.steep @ jnp.abs(ray)
        if rows is not None and model.inequality is not None:
            endless &= jnp.all(rows <= blur * system.slopes[model.inequality].magnitudes(ray))
        if (equalities := model.kkt.equalities) is not None:
            endless &= jnp.all(jnp.abs(equalities.along(ray)) <= blur * equalities.magnitudes(ray))
        low, high = sides(x, problem.lower, problem.upper)
        endless &= jnp.all((ray == 0) | jnp.isinf(jnp.where(ray > 0, high, low)))
        if hessian is None:
            return endless
        noise = jnp.maximum(_STRAIGHT_UNITS * eps, blur**2) * (
            jnp.abs(ray) @ hessian.magnitudes(ray)
        )
        straight = ray @ hessian.along(ray) <= noise
        if not model.structure.quadratic:
            # Far from its bend, a function's curvature is lost in rounding.
            probe = inside(x + _PROBE * extent(x) * ray, problem.lower, problem.upper)
            straight &= jnp.max(problem.fn(probe)) < -_PROBE * jnp.abs(scales.start)
        return endless & (straight | runs_away(travelled, jnp.full_like(travelled, eps**-0.5)))

    striding = jnp.max(jnp.abs(step)) > _LEAST_STRIDE * extent(x)
    far = travelled > max(_LEAST_TRAVEL, eps**-0.6)
    if problem.precision(x.dtype) > eps and hessian is not None:
        # A Hessian that is singular to the rounding of its data is shifted, which slows x down.
        far |= (step @ hessian.along(step) <= _UNITS * eps * hessian.diagonal() @ step**2) & (
            travelled > _LEAST_TRAVEL
        )
    return only_if(striding & far, test, jnp.asarray(False))

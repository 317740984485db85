"""A barrier method on the penalty, with inertia correction and a merit function.

A point is a local minimum to second order if it is feasible, and with K the Newton matrix and d
Newton's step,

    Σ dual × slack + d · K d ≤ tolerance,    |slope of the Lagrangian| ≤ rtol · its terms,

where d changes the sign of no slack or dual, and K is positive definite with no more than the
tolerance over the square of x added. So the Hessian has no negative curvature along the rows that
are active. Nothing is claimed about any other point.
"""

from dataclasses import replace
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool

from ...._core.evidence import Progress, runs_away
from ...._core.problem import Problem
from ...._core.report import Report, Scalar, Start, Vector
from ...._core.results import RESULTS, first_result, is_any
from ...._numerics.box import beside, extent, inside
from ...._numerics.control import finite, only_if, select
from ...._terms.term import Mask, total
from ..answer import evidence_of, with_active
from ..base import AbstractPathSolver
from ..build import model_of
from ..certificate import Scales, has_negative_weight, leftover, measure, standing
from ..cold import Survey, exact_point, first_scales, interior_point
from ..faces import faces_at
from ..model import Model, Point
from ..newton import System
from ..polish import polish
from ..sharp import Sharp
from ..step import indicated
from .elastic import Elastic, Prices, ThroughPenalty, own_duals, violations
from .inertia import shifted, way_down
from .merit import Merit, Plan, plan

_PATIENCE = 20
#: The first gap as a share of the function's change over the size of x: cold, and warm.
_FIRST_GAP, _WARM_GAP = 0.01, 1e-5
#: Changes at the start are also probed over this share of the size of x, for its slope may be 0.
_PROBE = 0.1
#: At each centre μ falls by this factor, until the gap is this share of the tolerance.
_BARRIER_FALL, _LAST_GAP = 0.1, 0.2
#: The gap is kept above this share of each step's fall.
_FALL_SHARE = 1e-3
#: A change counts as none if it is within the tolerance, and within this times `rtol` of the usual.
#: The least shift is μ, kept between the second share of that and of the change here.
_FLAT, _LEAST_SHIFT = 100, 0.1
#: After a step that kept less than this share, the shift grows so as to shorten the next one.
_CUT_SHORT, _SHIFT_FALL = 0.25, 0.1
#: A price is raised by this factor if its row is violated and bears more than this share of it.
_PRICE_RISE, _SATURATED = 10.0, 0.75
#: It rises by at most the precision to the minus this power.
_HIGHEST_POWER = 0.75
#: A violation has got out of hand at this many times its row's change near the start.
_OUT_OF_HAND = 2.0
#: The rounding error of the merit, a constraint and the slope, in units in the last place.
_MERIT_UNITS, _ROW_UNITS, _SLOPE_UNITS = 16, 4, 100


class Constraints(eqx.Module):
    """For each constraint: its price, the first price, its size at the start, and its rounding."""

    prices: Prices
    first: Prices
    sizes: Prices
    rounding: Prices


class State(eqx.Module):
    """The iterate. The report is of the point before it, whose Newton step is known.

    Attributes:
        change: that of the objective over the size of x, at the start or where it was most.
        barrier: μ.
        shift: the first δ to try, or zero for the least.
        saddle: whether the last point was stationary, but had negative curvature.
    """

    model: Model
    origin: Scalar
    change: Scalar
    point: Point
    constraints: Constraints
    scales: Scales
    barrier: Scalar
    shift: Scalar
    saddle: Bool[Array, ""]
    active: tuple[Mask, ...]
    progress: Progress
    report: Report


def _changes(problem: Problem, model: Model, survey: Survey) -> tuple[Scalar, Prices]:
    """How much the objective and each constraint change over the size of x."""
    point, x = survey.point, survey.point.x
    pattern = beside(x) / jnp.max(jnp.abs(beside(x)))
    probe = inside(x + _PROBE * extent(x) * pattern, problem.lower, problem.upper)
    steepness = jnp.linalg.norm(finite(point.slope))
    for k, weight in enumerate(point.weights):
        steepness += jnp.sum(weight * total(survey.norms(k)) / model.terms[k].degree)
    probed = finite(jnp.abs(problem.objective(probe) - problem.objective(x)))
    change, here = jnp.maximum(steepness * extent(x), probed), violations(problem, x)
    sizes = finite(jnp.abs(violations(problem, probe) - here))
    if len(sizes):
        sizes += survey.norms(model.kinks - 1) * extent(x)
    # A row that does not change has no scale of its own: its value may be the rounding of a zero.
    return jnp.where(change > 0, change, 1), jnp.where(sizes > 0, sizes + here, 1)


def _is_stationary(system: System, scales: Scales) -> Bool[Array, ""]:
    """Whether each variable's slope cancels, or would within a small move by its own curvature."""
    model, point, hessian = system.linear.model, system.linear.point, system.hessian
    bent = 0 if hessian is None else jnp.abs(hessian.diagonal()) * jnp.maximum(1, jnp.abs(point.x))
    share = float(jnp.finfo(point.x.dtype).eps) ** (1 / 3)
    return jnp.all(jnp.abs(leftover(model, point)) <= share * (scales.sizes.steep + bent))


class LocalCuts(AbstractPathSolver[State]):
    """`PrimalDualCuts` with `convex=False`."""

    kinds: ClassVar[tuple[str, ...]] = ("minimax", "minimise")

    def check(self, problem: Problem, x: Vector) -> None:
        super().check(Elastic.of(problem, x), x)

    def _for_rounded_data(self, problem: Problem, dtype: DTypeLike) -> None:
        """With no bound to prove it, a looser tolerance would pass a point on a gentle slope."""

    def init(self, problem: Problem, start: Start) -> State:
        # Exactly on a symmetry or a concave kink, the derivatives may hide the way down.
        x = inside(start.x + beside(start.x), problem.lower, problem.upper)
        model = model_of(Elastic.of(problem, x), x)
        even: list[Array | None] = [None] * len(model.terms)
        free = exact_point(model, x, even)
        slopes = model.row_slopes(x, free.levels, free.duals)
        change, sizes = _changes(problem, model, Survey(free, slopes, jnp.ones_like(x)))
        prices = _PRICE_RISE * change / sizes
        model = model.on(Elastic.of(problem, x, prices))
        survey = Survey(exact_point(model, x, even), slopes, jnp.ones_like(x))
        share = _FIRST_GAP if start.duals is None else _WARM_GAP
        barrier = share * change / model.degree(survey.point)
        point = interior_point(model, survey, x, barrier, extent(x))
        size = jnp.maximum(jnp.abs(free.objective), change)
        scales = replace(first_scales(self, model, survey), start=free.objective, unit_step=size)
        constraints = Constraints(prices, prices, sizes, jnp.zeros_like(sizes))
        report = self._standing(problem, model, point, scales, constraints)
        result = first_result(
            (jnp.isneginf(report.objective), RESULTS.unbounded),
            (~jnp.isfinite(point.value + report.objective), RESULTS.nonfinite),
            (has_negative_weight(point), RESULTS.stalled),
        )
        return State(
            model=model.on(None),
            origin=extent(x),
            change=change,
            point=point,
            constraints=constraints,
            scales=scales,
            barrier=barrier,
            shift=jnp.zeros_like(barrier),
            saddle=jnp.asarray(False),
            active=tuple(term.no_rows() for term in model.terms),
            progress=Progress.start(x.dtype),
            report=replace(report, result=result, oracle_calls=report.oracle_calls + 1),
        )

    def _violated(self, constraints: Constraints, violation: Prices) -> Mask:
        allowed = self.feasibility_tolerance(constraints.sizes) + constraints.rounding
        return ~(violation <= allowed)

    def _standing(
        self, problem: Problem, model: Model, point: Point, scales: Scales, constraints: Constraints
    ) -> Report:
        """The report of the user's own problem, which claims nothing yet."""
        x, report = point.x, standing(model, point, scales)
        violation = violations(problem, x)
        return replace(
            report,
            objective=problem.objective(x),
            feasible=~jnp.any(self._violated(constraints, violation)),
            infeasibility=jnp.max(violation, initial=0),
            stationarity=jnp.max(jnp.abs(leftover(model, point))),
            duals=own_duals(problem, x, constraints.prices, point.duals, report.duals),
            residual=jnp.full_like(point.value, jnp.inf),
        )

    def _measured(self, state: State, system: System) -> tuple[Scales, Constraints]:
        scales, constraints = measure(self, state.scales, system), state.constraints
        model, x = system.linear.model, state.point.x
        # A start that is already a minimum of zero shows no fall by which to judge.
        least = jnp.sqrt(self.relative_tolerance(x.dtype)) * scales.unit_step
        if len(constraints.prices):
            terms = system.slopes[model.kinks - 1].magnitudes(x)
            constraints = replace(
                constraints, rounding=_ROW_UNITS * model.problem.precision(x.dtype) * terms
            )
        return replace(scales, size=jnp.maximum(scales.size, least)), constraints

    def step(self, problem: Problem, state: State, running: Bool[Array, ""]) -> State:
        old, barrier, before = state.point, state.barrier, state.report
        model = state.model.on(Elastic.of(problem, old.x, state.constraints.prices))
        # A constant that is added to the function must not hide a slope.
        flat = _FLAT * self.relative_tolerance(barrier.dtype) * state.change
        flat = jnp.minimum(flat, self.tolerance(before.objective, before.size))
        steepness = state.scales.sizes.steep @ jnp.maximum(1, jnp.abs(old.x))
        least = jnp.maximum(jnp.minimum(barrier, _LEAST_SHIFT * steepness), _LEAST_SHIFT * flat)
        system, shift = shifted(model, old, jnp.maximum(state.shift, least), running)
        scales, constraints = self._measured(state, system)
        escapes = running & state.saddle & (shift > least)
        force = only_if(escapes, lambda _: way_down(system, shift), jnp.zeros_like(old.x))
        noise = _MERIT_UNITS * jnp.finfo(old.x.dtype).eps * scales.magnitude
        planned = plan(system, barrier, force, noise)
        step = Merit(barrier)(model, old, planned.arc, running)

        report = self._standing(problem, model, old, scales, constraints)
        tolerance, decrement = self.tolerance(report.objective, report.size), planned.arc.allowed
        small, convex = decrement <= barrier + noise, shift <= least
        centred = small & convex & planned.whole & (planned.square < 1)
        report = replace(
            report,
            residual=self._residual(system, scales, planned, flat, convex),
            oracle_calls=before.oracle_calls + step.trials,
            newton_steps=before.newton_steps + 1,
        )
        # The next shift would have made this step as short as the search had to.
        kept = step.length / planned.arc.longest
        shorter = (1 / jnp.maximum(step.length, _SHIFT_FALL**2) - 1) * decrement / planned.square
        following = jnp.where(small, 0, _SHIFT_FALL * shift)
        following = jnp.where(kept < _CUT_SHORT, shift + shorter, following)
        none: list[Array | None] = [None] * len(model.terms)
        fall = step.length * decrement
        new = replace(
            state,
            point=step.point,
            constraints=constraints,
            scales=scales,
            change=jnp.maximum(state.change, scales.sizes.terms @ jnp.abs(old.x)),
            # A fall far beyond the gap shows that the barrier was too low for this problem's scale.
            barrier=jnp.maximum(barrier, finite(_FALL_SHARE * fall / model.degree(old))),
            shift=finite(following),
            saddle=small & ~convex & (state.shift <= least),
            active=indicated(system, system.solve(system.pulls(None, None), none)),
            report=report,
        )
        new, hopeless = self._steered(problem, new, state, centred, tolerance)
        gained = (new.barrier < barrier) | jnp.any(new.constraints.prices > constraints.prices)
        gained |= fall > noise
        progress = state.progress.after_gap(report.residual, gained=gained)  # pyright: ignore
        away = runs_away(scales.start - report.objective, scales.unit_step)
        far = runs_away(extent(old.x), state.origin)
        away |= far & (report.objective < before.objective)
        result = first_result(
            (problem.is_solved(report, tolerance), RESULTS.max_steps),
            (~jnp.isfinite(decrement), RESULTS.nonfinite),
            (away & report.feasible, RESULTS.unbounded),
            (hopeless & _is_stationary(system, scales), RESULTS.locally_infeasible),
            # On a level ray the barrier alone would carry x on until it overflows.
            (far & report.feasible, RESULTS.stalled),
            (has_negative_weight(step.point) | progress.stalled(_PATIENCE), RESULTS.stalled),
        )
        return replace(new, progress=progress, report=replace(report, result=result))

    def _residual(
        self, system: System, scales: Scales, planned: Plan, flat: Scalar, convex: Array
    ) -> Scalar:
        """The left side of the first inequality at the top, or inf if another condition fails."""
        model, point = system.linear.model, system.linear.point
        rounding = _SLOPE_UNITS * jnp.finfo(flat.dtype).eps
        allowed = jnp.maximum(self.relative_tolerance(flat.dtype), rounding) * scales.sizes.terms
        level = jnp.all(jnp.abs(leftover(model, point)) <= allowed + flat / extent(point.x))
        sound = level & convex & planned.whole & ~has_negative_weight(point)
        return jnp.where(sound, model.complementarity(point) + planned.arc.allowed, jnp.inf)

    def _steered(
        self, problem: Problem, state: State, last: State, centred: Array, tolerance: Scalar
    ) -> tuple[State, Bool[Array, ""]]:
        """The state with a new μ and new prices, and whether no price could mend a violation."""
        point, constraints, barrier = state.point, state.constraints, state.barrier
        prices, degree = constraints.prices, state.model.degree(point)
        eps = float(jnp.finfo(barrier.dtype).eps)
        floor = _LAST_GAP * tolerance / degree
        floor = jnp.where(state.report.feasible, jnp.minimum(floor, barrier), eps * floor)
        lowered = jnp.maximum(_BARRIER_FALL * barrier if state.model.terms else 0, floor)
        if len(prices) == 0:
            return replace(state, barrier=jnp.where(centred, lowered, barrier)), jnp.asarray(False)

        def raised(state: State) -> State:
            new = jnp.where(rises, _PRICE_RISE * prices, prices)
            model = state.model.on(Elastic.of(problem, point.x, new))
            kept = [*point.levels, *point.variables[model.kinks :]]
            again, _ = model.point(point.x, lambda k, _: (kept[k], point.variables[k]))
            return replace(state, point=again, constraints=replace(constraints, prices=new))

        violation, earlier = violations(problem, point.x), violations(problem, last.point.x)
        shares = point.duals[state.model.kinks - 1]
        share = jnp.where(violation > 0, jnp.max(shares, axis=0), 0)
        saturated = self._violated(constraints, violation) & (share > _SATURATED)
        wild = (violation > earlier) & (violation > _OUT_OF_HAND * constraints.sizes)
        # Beside such prices the objective is lost in rounding, and the violation alone is least.
        highest = prices > constraints.first * eps**-_HIGHEST_POWER
        hopeless, rises = (
            centred & jnp.any(saturated & highest),
            saturated & ~highest & (centred | wild),
        )
        # Held below the penalty's own rounding, μ would leave no centre to find.
        higher = jnp.maximum(
            barrier, _SLOPE_UNITS * eps * _PRICE_RISE * (prices @ violation) / degree
        )
        barrier = jnp.where(jnp.any(rises), higher, jnp.where(centred, lowered, barrier))
        return only_if(jnp.any(rises), raised, replace(state, barrier=barrier)), hopeless

    def report(self, problem: Problem, state: State) -> Report:
        return state.report

    def finish(self, problem: Problem, state: State, report: Report) -> Report:
        """Polish on the active set. A strict minimum there also ends a solve that had stalled."""
        point, scales, constraints = state.point, state.scales, state.constraints
        model = state.model.on(Elastic.of(problem, point.x, constraints.prices))
        stalled = report.result == RESULTS.stalled
        wanted = is_any(report.result, RESULTS.success, RESULTS.stalled)
        wanted &= ~has_negative_weight(point)
        found = polish(model, point, Sharp(), state.active, scales, wanted, stalled)
        faces = faces_at(model, point, (), found.x, found.duals, found.active)
        exact = exact_point(model, found.exact, [face.dual for face in faces.faces])
        new = replace(
            self._standing(problem, model, exact, scales, constraints),
            # That is the square of the last Newton step, in the units of the function.
            residual=found.length**2 * scales.size,
            oracle_calls=report.oracle_calls,
            newton_steps=report.newton_steps,
        )
        tolerance = self.tolerance(new.objective, new.size)
        accepted = found.verified & problem.is_solved(new, tolerance) & (found.regular | ~stalled)
        accepted &= exact.objective <= point.objective + tolerance
        accepted &= jnp.isfinite(exact.value + jnp.sum(exact.slope))
        best = replace(
            select(accepted, new, report),
            result=RESULTS.where(accepted & stalled, RESULTS.max_steps, report.result),
            trusted=accepted & found.regular,
            doubted=~accepted,
        )
        duals, chosen = select(accepted, (exact.duals, found.active), (point.duals, state.active))
        bounds = replace(best.duals, weights=None, inequality=None, equality=None)
        penalty = replace(best, duals=bounds)
        faces = faces_at(model, point, (), best.x, duals, chosen)
        evidence = evidence_of(
            model, faces, point, scales, with_active(model, faces, penalty), found.singular
        )
        return replace(best, evidence=ThroughPenalty(evidence, constraints.prices))

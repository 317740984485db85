"""The default solver: a predictor-corrector on the path of centres."""

from dataclasses import replace
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from ..._core.evidence import Progress
from ..._core.loop import acceptable_floor, upholds
from ..._core.problem import Problem
from ..._core.report import Report, Scalar, Start, Vector
from ..._core.results import RESULTS, first_result
from ..._numerics.control import select
from ..._terms.term import Mask
from . import failures
from .answer import finished
from .base import AbstractPathSolver
from .build import Modelled, model_of
from .certificate import Residual, Scales, carried, certify, leftover, measure
from .direction import predict_and_correct
from .exchange import Exchange
from .model import Model, Point, beside, extent
from .newton import System, factorise
from .programme import is_programme
from .search import Backtracking, FullStep, Line, Step
from .start import begin

#: The solve has stalled after this many steps that improve nothing, or fewer once acceptable.
PATIENCE, _ACCEPTABLE_PATIENCE = 20, 5
#: A derivative that is not finite must last this many steps to count.
_PERSISTENCE = 3
#: So must Farkas's test. The multipliers then grow so fast that rounding soon spoils them.
_SEPARATIONS = 2
#: The rounding error of the objective and of the Lagrangian, in units in the last place.
_OBJECTIVE_UNITS, _LAGRANGIAN_UNITS = 100, 16
#: The first trust radius in units of the size of x, and the factor by which it grows at each step.
FIRST_TRUST, _TRUST_GROWTH = 1000, 10
#: A step was cut short if it kept less than this share. The radius is then a few times its length.
_CUT_SHORT, _TRUST_AFTER_CUT = 0.1, 3
#: A step that something held back may understate the distance to the optimum by this factor.
_UNDERSTATEMENT = 1000
#: The damping has jammed a step that is longer than this share of the trust radius.
_JAMMED = 0.01
#: x slides if it grows by this factor on a flat model, and keeps this share of its slope.
_SLIDING_GROWTH, _SLIDING_SLOPE = 1.1, 0.1
#: Down a valley, the least damping holds back a step that is longer than this share of x.
_FREE_STRIDE = 1 / 30
#: The share of the tolerance below which the gap is not aimed, as a rule.
_USUAL_GAP = 0.02


class Streaks(eqx.Module):
    """How many steps in a row have had no finite derivative, and how many a Farkas proof."""

    nonfinite: Int[Array, ""]
    separated: Int[Array, ""]

    def after(self, nonfinite: Array, separated: Array) -> "Streaks":
        seen = Streaks(nonfinite, separated)
        return jax.tree.map(lambda count, again: jnp.where(again, count + 1, 0), self, seen)


class Iterate(NamedTuple):
    """What the finish starts from. `active` is a predictor's guess of each term's active rows."""

    point: Point
    active: tuple[Mask, ...]
    scales: Scales


class State(eqx.Module):
    """The iterate and its report. Before the first step, that report is of the user's own point.

    Attributes:
        origin: the extent of the start.
        left: the dual residual.
        trust: the step is damped so that it is not much longer than this.
        length: the share of the last direction that was taken.
        active: the last predictor's guess of each term's active rows.
        best: the iterate that last lowered the gap. Rounding can wreck those after it.
        floor: the `acceptable_floor` of an iterate that none since has refuted, or inf.
        cornered: whether steps have failed to mend a violation that is within the data's rounding.
            Such constraints may leave no point at all, so it is then left alone.
    """

    model: Model
    origin: Scalar
    point: Point
    left: Vector
    scales: Scales
    trust: Scalar
    length: Scalar
    active: tuple[Mask, ...]
    best: Iterate
    floor: Scalar
    cornered: Bool[Array, ""]
    progress: Progress
    streaks: Streaks
    report: Report


def _aside(point: Point) -> Line:
    """A line that needs no derivative, to a point just beside this one."""
    still = jax.tree.map(jnp.zeros_like, point.variables)
    changes = tuple(zero._replace(dual=dual) for zero, dual in zip(still, point.duals, strict=True))
    one = jnp.ones((), point.x.dtype)
    return Line(beside(point.x), changes, one, one, one * jnp.inf)


def _reach(state: State, system: System, distance: Scalar, new: Point, left: Vector) -> Scalar:
    """How far off the optimum may be, after a step whose full length was `distance`."""
    old, before, after = state.point, jnp.max(jnp.abs(state.left)), jnp.max(jnp.abs(left))
    outward = extent(new.x) > _SLIDING_GROWTH * jnp.maximum(extent(old.x), state.origin)
    sliding = system.factor.flat & outward & (after > _SLIDING_SLOPE * before)
    stride = jnp.minimum((distance / (_FREE_STRIDE * extent(old.x))) ** 2, _UNDERSTATEMENT)
    damped = jnp.minimum(distance / state.trust, 1)
    found = distance * (1 + _UNDERSTATEMENT * damped + jnp.where(sliding, stride, 0))
    return state.scales.next_reach(found, jammed=damped > _JAMMED)


def _least_gap(state: State, tolerance: Scalar, gap: Scalar) -> Scalar:
    """How low to aim the sum of dual × slack, which is now `gap`.

    Where the minimisers stretch to infinity, the barrier pushes x along them, and leaves a slope
    in proportion to itself. It must then fall until that slope too is harmless.
    """
    certified = state.report.gap
    lower = jnp.maximum(_CUT_SHORT * gap / certified, jnp.finfo(gap.dtype).eps ** 0.5)
    wanted = (gap < _CUT_SHORT * tolerance) & (certified < jnp.inf)
    share = jnp.fmin(_USUAL_GAP, jnp.where(wanted, lower, 1))
    return tolerance * share


def _next_trust(state: State, line: Line, step: Step, distance: Scalar) -> Scalar:
    eps, size = float(jnp.finfo(distance.dtype).eps), extent(step.point.x)
    cut = (step.length < _CUT_SHORT * line.longest) & jnp.isfinite(distance)
    # The constraints may have moved x much further than the radius.
    grown = _TRUST_GROWTH * jnp.fmax(state.trust, step.length * distance)
    trust = jnp.where(cut, _TRUST_AFTER_CUT * step.length * distance, grown)
    return jnp.clip(trust, eps * size, size / eps)


def _is_cornered(problem: Problem, state: State, report: Report, step: Step) -> Bool[Array, ""]:
    """Whether two steps were cut short, at a violation that only the data's rounding explains."""
    if problem.precision(step.length.dtype) == jnp.finfo(step.length.dtype).eps:
        return state.cornered
    real = report.infeasibility > jnp.max(state.scales.rounding, initial=0)
    short = jnp.maximum(state.length, step.length) < _CUT_SHORT
    return report.feasible & (state.cornered | (real & short & state.report.feasible))


def resolution(report: Report) -> Scalar:
    """The least fall of the objective that counts as progress."""
    return _OBJECTIVE_UNITS * jnp.finfo(report.x.dtype).eps * jnp.abs(report.objective)


class PrimalDualCuts(AbstractPathSolver[State]):
    """The default solver: a primal-dual interior-point method with Mehrotra's corrector.

    It follows the centres of Burke, Goldstein, Tseng and Ye, "Translational cuts for convex
    minimization", with x, the levels, the slacks and the duals as separate unknowns. Each kink
    that the trace shows gets a level of its own. Each step factorises one matrix with a row for
    each variable, and the last iterate is finished on its active set.
    """

    kinds: ClassVar[tuple[str, ...]] = ("minimax", "minimise", "find_point", "conic")

    def _first_try(self, problem: Problem, start: Start) -> tuple[Exchange | None, Start]:
        model = self.model(problem, start.x)
        start = Modelled(start.x, start.duals, start.memory, model=model.on(None))
        suits = is_programme(model, start.x)
        return Exchange(rtol=self.rtol, atol=self.atol) if suits else None, start

    def model(self, problem: Problem, x: Vector) -> Model:
        """The problem as terms."""
        return model_of(problem, x)

    def init(self, problem: Problem, start: Start) -> State:
        x, eps = start.x, float(jnp.finfo(start.x.dtype).eps)
        model = start.model.on(problem) if isinstance(start, Modelled) else self.model(problem, x)
        model, point, scales, report = begin(self, model, start)
        wrong_sign = failures.WrongSign.at(point)
        indefinite = failures.is_indefinite(model)
        result = first_result(
            (jnp.isneginf(report.objective), RESULTS.unbounded),
            (
                ~jnp.isfinite(point.value + report.objective + report.infeasibility),
                RESULTS.nonfinite,
            ),
            (failures.inconsistent(model, x, scales), RESULTS.infeasible),
            (indefinite | wrong_sign.nonconvex, RESULTS.nonconvex),
            (wrong_sign.found, RESULTS.stalled),
        )
        zero, active = jnp.zeros((), jnp.int32), tuple(term.no_rows() for term in model.terms)
        return State(
            model=model.on(None),
            origin=extent(x),
            point=point,
            left=leftover(model, point),
            scales=scales,
            trust=extent(point.x) * (1 / eps if model.structure.quadratic else FIRST_TRUST),
            length=jnp.ones((), x.dtype),
            active=active,
            best=Iterate(point, active, scales),
            floor=jnp.full((), jnp.inf, x.dtype),
            cornered=jnp.asarray(False),
            progress=Progress.start(x.dtype),
            streaks=Streaks(zero, zero),
            report=replace(report, result=result, oracle_calls=zero + 1),
        )

    def step(self, problem: Problem, state: State, running: Bool[Array, ""]) -> State:
        model, old = state.model.on(problem), state.point
        # Damping in proportion to the slope tames a flat model, and vanishes at the optimum.
        system = factorise(model, old, jnp.abs(state.left) / state.trust, running)
        scales = measure(self, state.scales, system)
        tolerance = self.tolerance(old.objective, scales.size)
        line, active = predict_and_correct(
            system,
            replace(scales, sensitivity=jnp.where(state.cornered, jnp.inf, scales.sensitivity)),
            least_gap=_least_gap(state, tolerance, model.complementarity(old)),
            noise=_LAGRANGIAN_UNITS * jnp.finfo(old.x.dtype).eps * scales.magnitude,
            cautious=state.length < _CUT_SHORT,
        )
        distance = jnp.max(jnp.abs(line.x))
        broken = ~jnp.isfinite(distance + line.longest + line.allowed)
        line = select(broken, _aside(old), line)
        search = FullStep() if model.structure.quadratic else Backtracking()
        step = search(model, old, line, running)

        residual = Residual.at(model, step.point)
        reach = _reach(state, system, distance, step.point, residual.left)
        scales = select(broken, state.scales, replace(scales, reach=reach))
        there = carried(scales, system, step.point.x)
        # The first step mostly centres, and may meet a loose tolerance before a valley shows.
        first = jnp.where(state.scales.reach < jnp.inf, 0, _UNDERSTATEMENT * distance)
        there = replace(there, reach=jnp.fmax(there.reach, first))
        report = replace(
            certify(self, model, step.point, there, state.report, residual),
            oracle_calls=state.report.oracle_calls + step.trials,
            newton_steps=state.report.newton_steps + 1,
        )
        new = replace(
            state,
            point=step.point,
            left=residual.left,
            scales=scales,
            trust=_next_trust(state, line, step, distance),
            length=step.length,
            active=active,
            cornered=_is_cornered(problem, state, report, step),
            report=report,
        )
        return self._judged(new, system, line, broken, running)

    def _judged(
        self, state: State, system: System, line: Line, broken: Array, running: Array
    ) -> State:
        """The state after a step along `line`, with its progress and any failure that it shows."""
        model, old = system.linear.model, system.linear.point
        report, scales = state.report, state.scales
        floor = acceptable_floor(model.problem, self, report)
        floor = jnp.where(upholds(state.floor, report) & (floor == jnp.inf), state.floor, floor)
        acceptable = floor < jnp.inf
        # Past an acceptable point, a fall that the rounding of the data explains is no progress.
        least = jnp.where(acceptable, model.problem.data_eps * scales.magnitude, 0)
        progress = state.progress.after(report, jnp.maximum(resolution(report), least))
        # A step can also be lost to overflow in the equations, which is no fault of the function.
        curvature = 0 if system.hessian is None else system.hessian.diagonal()
        streaks = state.streaks.after(
            nonfinite=broken & ~jnp.isfinite(jnp.sum(old.slope + curvature)),
            separated=failures.separated(system, scales, report.infeasibility),
        )
        # A step that overshoots a distant optimum also sets out along a falling ray.
        fell = (state.length == line.longest) & (report.objective < state.progress.objective)
        travelled = jnp.where(running & report.feasible & fell, extent(report.x) / state.origin, 0)
        solved = model.problem.is_solved(report, self.tolerance(report.objective, report.size))
        wrong_sign = failures.WrongSign.at(state.point)
        nonconvex = ~broken & failures.contradicts_convexity(system, state.point, scales)
        result = first_result(
            (nonconvex | wrong_sign.nonconvex, RESULTS.nonconvex),
            (wrong_sign.found, RESULTS.stalled),
            (solved, RESULTS.max_steps),  # No failure is reported, and the loop declares success.
            (failures.is_unbounded(system, scales, line.x, travelled), RESULTS.unbounded),
            (streaks.separated >= _SEPARATIONS, RESULTS.infeasible),
            (streaks.nonfinite >= _PERSISTENCE, RESULTS.nonfinite),
            (
                progress.stalled(jnp.where(acceptable, _ACCEPTABLE_PATIENCE, PATIENCE)),
                RESULTS.stalled,
            ),
        )
        report = replace(report, result=result)
        worse = (progress.gap == state.progress.gap) & (progress.gap < jnp.inf)
        best = select(worse, state.best, Iterate(state.point, state.active, scales))
        return replace(
            state,
            best=best,
            floor=floor,
            progress=progress,
            streaks=streaks,
            report=report,
        )

    def report(self, problem: Problem, state: State) -> Report:
        return state.report

    def finish(self, problem: Problem, state: State, report: Report) -> Report:
        if problem.goal is not None:
            return report
        last = Iterate(state.point, state.active, state.scales)
        start = select(report.result == RESULTS.stalled, state.best, last)
        return finished(self, state.model.on(problem), *start, report)


class Unpolished(PrimalDualCuts):
    """For an inner solve, whose answer is neither differentiated nor resumed."""

    def _first_try(self, problem: Problem, start: Start) -> tuple[None, Start]:
        return None, start

    def finish(self, problem: Problem, state: State, report: Report) -> Report:
        return report

"""The default minimax solver: a predictor-corrector on the path of centres."""

from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from ..._core.problem import Problem
from ..._core.report import Report, Scalar, Start, Vector
from ..._core.results import RESULTS, first_result
from ..._numerics.control import select
from ..._numerics.factor import diagonal_of
from . import failures
from .base import AbstractPathSolver
from .certificate import Gauge, carried, certify, leftover, measure
from .direction import predict_and_correct
from .exchange import Exchange, suits_exchange
from .failures import Progress
from .newton import factorise
from .rows import Point, Rows, beside, extent
from .search import Line, search
from .start import Memory, cold_point, first_gauge, recall, roomy_point, warm_point


class State(eqx.Module):
    """The iterate and its report.

    Attributes:
        restart: where the first step begins, if not at the user's point, which is reported first.
        origin: the extent of the start.
        slope: the gradient of the smooth rows, summed with the duals.
        trust: the step is damped so that it is not much longer than this.
        length: the share of the last direction that was taken.
        unsure: whether the last predictor left some row between active and not.
    """

    rows: Rows
    restart: Point | None
    origin: Scalar
    point: Point
    slope: Vector
    gauge: Gauge
    trust: Scalar
    length: Scalar
    unsure: Bool[Array, ""]
    progress: Progress
    report: Report

    def next_point(self) -> Point:
        """Where the next step begins."""
        if self.restart is None:
            return self.point
        return select(self.report.newton_steps == 0, self.restart, self.point)


def _aside(point: Point) -> Line:
    """A line that needs no derivative, to a point just beside this one."""
    still, one = jnp.zeros_like(point.slack), jnp.ones((), point.x.dtype)
    return Line(beside(point.x), still, still, point.duals, one, one, one * jnp.inf)


def _reach(state: State, distance: Scalar, sliding: Bool[Array, ""]) -> Scalar:
    """How far off the optimum may be. A step that the damping held back says little about it.

    `sliding` means that the step took x outward on a flat model, and left much of the slope. Down
    a valley whose slope is near rounding, the least damping allows a step only about as long as x.
    """
    held = jnp.minimum(distance / state.trust, 1)
    stride = jnp.minimum((30 * distance / extent(state.point.x)) ** 2, 1000)
    found = distance * (1 + 1000 * held + jnp.where(sliding, stride, 0))
    return state.gauge.next_reach(found, jammed=held > 0.01)


def _least_gap(tolerance: Scalar, total: Scalar, gap: Scalar, stuck: Int[Array, ""]) -> Scalar:
    """How low to aim the sum of dual × slack: a fiftieth of the tolerance, as a rule.

    Where the minimisers stretch to infinity, the barrier pushes x along them, and leaves a slope
    in proportion to itself. It must then fall until that slope too is harmless. A slope that does
    not follow is the slacks' rounding, which a higher barrier makes smaller.
    """
    lower = jnp.maximum(0.1 * total / gap, jnp.finfo(total.dtype).eps ** 0.5)
    wanted = (total < 0.1 * tolerance) & (gap < jnp.inf)
    share = jnp.fmin(0.02, jnp.where(wanted, lower, 1))
    return tolerance * jnp.where((stuck >= 3) & (total < tolerance), 0.5, share)


class PrimalDualCuts(AbstractPathSolver[State]):
    """The default for `minimax`: translational cuts whose depth a Mehrotra predictor chooses.

    It follows the centres of Burke, Goldstein, Tseng and Ye, "Translational cuts for convex
    minimization", with x, the level R, the slacks s and the weights λ as separate unknowns. Each
    step factorises one dense matrix with a row for each variable. The pieces must be smooth.
    If many of them share one constant Hessian, a quicker exchange of active pieces is tried first.
    """

    def _first_try(self, problem: Problem, start: Start) -> Exchange | None:
        suits = suits_exchange(problem, start.x)
        return Exchange(rtol=self.rtol, atol=self.atol) if suits else None

    def init(self, problem: Problem, start: Start) -> State:
        x = start.x
        rows = Rows.of(problem, x)
        (point, slope), restart = cold_point(problem, rows, x, extent(x)), None
        gauge = first_gauge(self, problem, rows, point)
        if start.duals is not None:
            restart = warm_point(self, problem, rows, start, point)
            restart, size = recall(problem, rows, start.memory, restart)
            point, gauge = replace(point, duals=restart.duals), replace(gauge, size=size)
            slope = rows.slope_at(problem, x, point.duals)
        elif rows.affine and len(gauge.allowance) > 0:
            restart = roomy_point(problem, rows, point)
        report = certify(self, problem, rows, point, slope, gauge)
        result = first_result(
            (~jnp.isfinite(jnp.sum(point.values) + report.infeasibility), RESULTS.nonfinite),
            (jnp.isneginf(report.objective), RESULTS.unbounded),
            (failures.inconsistent(problem, rows, x, gauge), RESULTS.infeasible),
        )
        return State(
            rows=rows,
            restart=restart,
            origin=extent(x),
            point=point,
            slope=slope,
            gauge=gauge,
            trust=extent(x) * (1 / jnp.finfo(x.dtype).eps if rows.affine else 1000),
            length=jnp.ones((), x.dtype),
            unsure=jnp.asarray(False),
            progress=Progress.none(x.dtype),
            report=replace(report, result=result, oracle_calls=report.oracle_calls + 1),
        )

    def step(self, problem: Problem, state: State, running: Bool[Array, ""]) -> State:
        rows, old = state.rows, state.next_point()
        eps = float(jnp.finfo(old.x.dtype).eps)
        slopes, hessian = rows.derivatives(problem, old.x, old.duals)
        # Damping in proportion to the slope tames a flat model, and vanishes at the optimum.
        left = jnp.abs(leftover(problem, rows, old, state.slope))
        system = factorise(problem, rows, old, slopes, hessian, left / state.trust, running)
        gauge, magnitude = measure(state.gauge, system, old, slopes)
        tolerance = self.tolerance(rows.largest_piece(old.values), gauge.size)
        least_gap = _least_gap(tolerance, old.total, state.report.gap, state.progress.stuck)
        line, active, unsure = predict_and_correct(
            system, old, gauge, least_gap, 16 * eps * magnitude, cautious=state.length < 0.1
        )
        distance = jnp.max(jnp.abs(line.x))
        blind = ~jnp.isfinite(distance + line.longest + line.progress)
        line = select(blind, _aside(old), line)
        point, slope, length, calls = search(problem, rows, old, line, running)

        after = jnp.abs(leftover(problem, rows, point, slope))
        outward = extent(point.x) > 1.1 * jnp.maximum(extent(old.x), state.origin)
        sliding = system.flat & outward & (jnp.max(after) > 0.1 * jnp.max(left))
        reach = _reach(state, distance, sliding)
        gauge = select(blind, state.gauge, replace(gauge, reach=reach))
        there = carried(gauge, rows, slopes, old.x, point.x)
        # The first step mostly centres, and may meet a loose tolerance before a valley shows.
        first = jnp.where(state.gauge.reach < jnp.inf, 0, 1000 * distance)
        there = replace(there, reach=jnp.fmax(there.reach, first))
        report = certify(self, problem, rows, point, slope, there, active, state.report)
        separated = failures.separated(problem, rows, old, slopes, gauge)
        # A step can also be lost to overflow in the equations, which is no fault of the function.
        derivative = jnp.sum(state.slope) + (
            0 if hessian is None else jnp.sum(diagonal_of(hessian))
        )
        progress = state.progress.after(report, blind & ~jnp.isfinite(derivative), separated)
        nonconvex = ~system.convex
        if not rows.affine:
            nonconvex |= ~blind & failures.below_tangent(
                system, old, point.x, point.values, length * line.values, magnitude + gauge.size
            )
        # A step that overshoots a distant optimum also sets out along a falling ray.
        fell = (length == line.longest) & (report.objective < state.progress.objective)
        travelled = jnp.where(running & report.feasible & fell, extent(point.x) / state.origin, 0)
        solved = problem.is_solved(report, self.tolerance(report.objective, gauge.size))
        result = first_result(
            (nonconvex, RESULTS.nonconvex),
            (solved, RESULTS.max_steps),  # No failure is reported, and the loop declares success.
            (failures.runs_away(system, slopes, old.x, line.x, travelled), RESULTS.unbounded),
            *progress.verdicts(),
        )
        held_back = (length < 0.1 * line.longest) & ~blind
        trust = jnp.where(held_back, 3 * length * distance, 10 * state.trust)
        return replace(
            state,
            point=point,
            slope=slope,
            gauge=gauge,
            trust=jnp.clip(trust, eps * extent(point.x), extent(point.x) / eps),
            length=length,
            unsure=unsure,
            progress=progress,
            report=replace(
                report,
                result=result,
                oracle_calls=state.report.oracle_calls + calls,
                newton_steps=state.report.newton_steps + 1,
            ),
        )

    def report(self, problem: Problem, state: State) -> Report:
        return replace(state.report, unsure=state.unsure)

    def finish(self, problem: Problem, state: State, report: Report) -> Report:
        unfinished = report.result == RESULTS.max_steps
        return replace(report, memory=Memory(state.point, state.gauge.size, unfinished))

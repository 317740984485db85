"""The default minimax solver: a predictor-corrector on the path of centres."""

from dataclasses import replace
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from ..._core.problem import Problem
from ..._core.report import Report, Scalar, Start, Vector
from ..._core.results import RESULTS, first_result
from ..._core.solver import AbstractSolver
from ..._numerics.control import only_if, select
from . import failures
from .certificate import Gauge, balance, certify, constraint_slopes, extent, slope_terms
from .newton import Direction, System, factorise
from .rows import Point, Rows, Stacked
from .search import Line, search
from .start import Memory, cold_point, first_gauge, warm_point

#: The solve has stalled after this many steps that improve nothing.
PATIENCE = 20
KNOBS = [0.03, 0.5, 1.0, 0.01, 1e-3, 0.0, 1.0, 0.0, 0.1, 3.0]


class Progress(eqx.Module):
    """The best values so far, and how many steps in a row have shown each sign of failure."""

    objective: Scalar
    residual: Scalar
    infeasibility: Scalar
    idle: Int[Array, ""]
    blind: Int[Array, ""]
    separated: Int[Array, ""]


class State(eqx.Module):
    """The iterate and its report.

    Attributes:
        restart: where the first step begins after a warm start, which reports its own point first.
        slope: the gradient of the smooth rows, summed with the duals.
        trust: the step is damped so that it is not much longer than this.
        length: the share of the last direction that was taken.
        origin: the extent of the start.
    """

    rows: Rows
    restart: Point | None
    origin: Scalar
    point: Point
    slope: Vector
    gauge: Gauge
    trust: Scalar
    length: Scalar
    progress: Progress
    report: Report


def _longest(value: Stacked, change: Stacked) -> Scalar:
    """The inverse of the longest step that keeps `value` positive."""
    return jnp.max(-change / value)


class PrimalDualCuts(AbstractSolver[State]):
    """The default for `minimax`: translational cuts whose depth a Mehrotra predictor chooses.

    It follows the centres of Burke, Goldstein, Tseng and Ye, "Translational cuts for convex
    minimization", with x, the level R, the slacks s and the weights λ as separate unknowns. Each
    step factorises one dense matrix with a row for each variable. The pieces must be smooth.
    """

    knobs: Array = eqx.field(default_factory=lambda: np.array(KNOBS), kw_only=True)

    kinds: ClassVar[tuple[str, ...]] = ("minimax",)
    default_rtol: ClassVar[tuple[float, float]] = (1e-4, 1e-8)
    smooths: ClassVar[bool] = True

    def check(self, problem: Problem, x: Vector) -> None:
        shapes = jax.eval_shape(lambda: replace(problem.rows(x), lower=None, upper=None))
        rows = sum(leaf.size for leaf in jax.tree.leaves(shapes))
        failures.check_size(type(self).__name__, x.size, rows)

    def default_max_steps(self, problem: Problem, x: Vector) -> int:
        return 1000

    def init(self, problem: Problem, start: Start) -> State:
        x = start.x
        rows = Rows.of(problem, x)
        point, restart = cold_point(problem, rows, x), None
        gauge = first_gauge(self, problem, rows, point)
        if start.duals is not None:
            restart = warm_point(self, problem, rows, start, point)
            point = replace(point, duals=restart.duals)
        slope = rows.slope_at(problem, x, point.duals)
        report = certify(self, problem, rows, point, slope, gauge, point.slack < 0)
        # Until a Newton step has measured the distance to the optimum, no radius is safe.
        inf = jnp.asarray(jnp.inf, x.dtype)
        report = replace(
            report,
            lower_bound=-inf,
            residual=None if report.residual is None else inf,
            result=first_result(
                (~jnp.isfinite(jnp.sum(point.values) + report.infeasibility), RESULTS.nonfinite),
                (jnp.isneginf(report.objective), RESULTS.unbounded),
                (failures.inconsistent(problem, rows, x, gauge), RESULTS.infeasible),
            ),
            oracle_calls=jnp.ones((), jnp.int32),
        )
        zero = jnp.zeros((), jnp.int32)
        trust = extent(x) * (1 / jnp.finfo(x.dtype).eps if rows.affine else 1000)
        progress = Progress(inf, inf, inf, zero, zero, zero)
        one = jnp.ones((), x.dtype)
        return State(rows, restart, extent(x), point, slope, gauge, trust, one, progress, report)

    def _direction(
        self, state: State, point: Point, system: System, damping: Vector, floor: Scalar
    ) -> tuple[Direction, Stacked, Bool[Array, " rows"], Scalar]:
        """The corrected direction, its change in the slacks, the active rows and the cut's depth."""
        problem, rows, stiffness = system.problem, system.rows, system.stiffness
        slack, duals = point.slack, point.duals
        knobs = self.knobs.astype(slack.dtype)
        count = len(slack)
        barrier = slack @ duals / count
        rounding = state.gauge.rounding

        pull, excess, repair = None, 0.0, None
        if problem.inequality is not None:
            noise = jnp.pad(
                rounding[: rows.smooth - rows.pieces], (rows.pieces, count - rows.smooth)
            )
            excess = point.values + slack
            excess = jnp.where(rows.inequality & (jnp.abs(excess) > noise / 4), excess, 0)
            pull = stiffness * excess
        if problem.equality is not None and rows.equalities is not None:
            residual = problem.equality(point.x)
            real = jnp.abs(residual) > rounding[-len(residual) :] / 4
            repair = -rows.equalities.solve @ jnp.where(real, residual, 0)
        if problem.smoothing is not None:
            pull = stiffness * excess + problem.smoothing / slack

        guess = system.solve(pull, repair)
        slack_change, dual_change = -excess - guess.rise, guess.duals - duals
        primal = 1 / jnp.maximum(_longest(slack, slack_change), 1)
        dual = 1 / jnp.maximum(_longest(duals, dual_change), 1)
        reached = (slack + primal * slack_change) @ (duals + dual * dual_change) / count
        depth = jnp.clip(reached / barrier, 0, 1)
        target = jnp.maximum(depth ** knobs[9] * barrier, floor / count)
        # The second-order terms describe a full predictor step, and mislead when it is far off.
        shortest = jnp.minimum(primal, dual)
        belief = jnp.where(shortest < knobs[8], shortest, 1)
        cautious = state.length < 0.1
        belief = jnp.where(cautious, 0, belief)
        target = jnp.where(cautious, jnp.maximum(target, 0.3 * barrier), target)
        if not rows.affine:
            bend = 0.5 * rows.bend(problem, point.x, guess.step)
            curved = 2 * duals @ bend
            # The barrier must not outrun the descent along curved pieces, or the iterate jams.
            target = jnp.maximum(target, knobs[0] * jnp.minimum(curved / count, 1e4 * barrier))
            uneven = duals @ jnp.abs(bend - rows.piece * ((rows.piece * duals) @ bend))
            bend = knobs[2] * belief * shortest ** knobs[7] * bend
            excess = excess + jnp.where(uneven < count * barrier, bend, 0)
        if problem.smoothing is not None:
            # A predictor that aims at the wanted centre is its own best guess of the barrier.
            target = jnp.where(problem.smoothing > 0, jnp.minimum(target, barrier), target)
            close = (problem.smoothing > 0) & (barrier < 10 * problem.smoothing)
            target = jnp.where(close, problem.smoothing, jnp.maximum(target, problem.smoothing))
        pull = stiffness * excess + (target - belief * slack_change * dual_change) / slack
        direction = system.refine(system.solve(pull, repair), damping)
        active = slack_change * duals < dual_change * slack
        return direction, -excess - direction.rise, active, depth

    def step(self, problem: Problem, state: State, running: Bool[Array, ""]) -> State:
        rows, point, slope, gauge = state.rows, state.point, state.slope, state.gauge
        first = state.report.newton_steps == 0
        if state.restart is not None:
            point = select(first, state.restart, point)
        x, eps = point.x, float(jnp.finfo(slope.dtype).eps)
        knobs = self.knobs.astype(x.dtype)
        slopes, hessian = rows.slopes_at(problem, x), rows.hessian_at(problem, x, point.duals)
        left = balance(problem, rows, point, slope)[0] + rows.on_bounds(problem, point.duals, -1)
        damping = jnp.abs(left) / state.trust
        stiffness = point.duals / point.slack
        system = factorise(problem, rows, slopes, hessian, stiffness, damping, running)

        objective, total = rows.largest_piece(point.values), point.slack @ point.duals
        steep, curved = slope_terms(system, x, total / len(stiffness))
        magnitude = jnp.abs(objective) + (steep + curved) @ jnp.abs(x)
        size = jnp.maximum(magnitude, jnp.sum(steep))
        size = jnp.where(gauge.size > 0, gauge.size, jnp.where(size == 0, total, size))
        size = jnp.where(jnp.isfinite(size), size, 0)
        floor = 0.02 * self.tolerance(objective, size)
        direction, slack_change, active, depth = self._direction(
            state, point, system, damping, floor
        )

        step, dual_change = direction.step, direction.duals - point.duals
        share = 1 - jnp.clip(depth, knobs[4], knobs[3])
        primal = share / jnp.maximum(_longest(point.slack, slack_change), share)
        dual = share / jnp.maximum(_longest(point.duals, dual_change), share)
        bent = damping @ step**2
        if hessian is not None:
            bent += step @ hessian @ step
            both = jnp.minimum(primal, dual)
            primal, dual = (
                jnp.where(knobs[5] > 0, primal, both),
                jnp.where(knobs[5] > 0, dual, both),
            )
        line = Line(
            step,
            direction.rise + rows.piece * direction.level,
            slack_change,
            dual_change,
            progress=0.75 * jnp.abs(bent) + knobs[1] * total,
            noise=16 * eps * magnitude,
        )
        distance = jnp.max(jnp.abs(step))
        # A norm has no derivative at zero, where users start: move just beside such a point.
        blind = ~jnp.isfinite(distance + primal + dual + line.progress)
        aside = eps**0.75 * extent(x) * jnp.sin(jnp.arange(1, x.size + 1, dtype=x.dtype))
        still = jax.tree.map(jnp.zeros_like, line)
        line = select(blind, replace(still, x=aside, noise=jnp.full_like(total, jnp.inf)), line)
        lengths = jnp.where(blind, 1, primal), jnp.where(blind, 1, dual)
        trial = search(problem, rows, point, line, lengths, running, knobs)

        # A step that the damping held back says little about the distance left.
        reach = distance * (1 + 1000 * jnp.minimum(distance / state.trust, 1))
        gauge = replace(
            gauge,
            size=size,
            reach=jnp.where(blind, gauge.reach, reach),
            slope=jnp.where(blind, gauge.slope, steep + curved),
            sensitivity=jnp.nan_to_num(jnp.abs(trial.point.x) @ constraint_slopes(rows, slopes)),
        )
        slope = rows.slope_at(problem, trial.point.x, trial.point.duals)
        active = active | (rows.piece * trial.point.duals > 0.5)
        report = certify(self, problem, rows, trial.point, slope, gauge, active)

        nonconvex = ~system.convex
        if hessian is not None:
            change = trial.length * line.values
            nonconvex |= ~blind & failures.below_tangent(
                point, trial.point.values, change, magnitude + size
            )
        travelled = extent(trial.point.x) / state.origin
        unbounded = only_if(
            running & report.feasible & (travelled > eps**-0.6),
            lambda _: (
                failures.runs_away(problem, rows, slopes, hessian, step)
                | ((travelled > min(1e30, eps**-2)) & (report.objective < objective))
            ),
            jnp.asarray(False),
        )
        separated = failures.separated(problem, rows, point, slopes, gauge)
        progress = _advance(state.progress, report, blind, separated)
        solved = problem.is_solved(report, self.tolerance(report.objective, size))
        report = replace(
            report,
            result=first_result(
                (nonconvex, RESULTS.nonconvex),
                (solved, RESULTS.max_steps),
                (unbounded, RESULTS.unbounded),
                (progress.separated >= 3, RESULTS.infeasible),
                ((progress.blind >= 3) & jnp.isinf(gauge.reach), RESULTS.nonfinite),
                (progress.idle >= PATIENCE, RESULTS.stalled),
            ),
            oracle_calls=state.report.oracle_calls + trial.count,
            newton_steps=state.report.newton_steps + 1,
        )
        held_back = (trial.length < 0.1 * primal) & ~blind
        trust = jnp.where(held_back, 3 * trial.length * distance, 10 * state.trust)
        trust = jnp.clip(trust, eps * extent(x), extent(trial.point.x) / eps)
        return replace(
            state,
            point=trial.point,
            slope=slope,
            gauge=gauge,
            trust=trust,
            length=trial.length,
            progress=progress,
            report=report,
        )

    def report(self, problem: Problem, state: State) -> Report:
        return state.report

    def finish(self, problem: Problem, state: State, report: Report) -> Report:
        return replace(report, memory=Memory(state.point, report.result == RESULTS.max_steps))


def _advance(
    old: Progress, report: Report, blind: Bool[Array, ""], separated: Bool[Array, ""]
) -> Progress:
    residual = report.gap if report.residual is None else report.residual
    objective = jnp.where(report.feasible, report.objective, jnp.inf)
    lower = objective < old.objective - 100 * jnp.finfo(objective.dtype).eps * jnp.abs(objective)
    closer = residual < 0.9 * old.residual
    nearer = ~report.feasible & (report.infeasibility < 0.99 * old.infeasibility)
    return Progress(
        jnp.where(lower, objective, old.objective),
        jnp.where(closer, residual, old.residual),
        jnp.where(nearer, report.infeasibility, old.infeasibility),
        jnp.where(lower | closer | nearer, 0, old.idle + 1),
        jnp.where(blind, old.blind + 1, 0),
        jnp.where(separated, old.separated + 1, 0),
    )

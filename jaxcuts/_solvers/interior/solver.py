"""The default solver: a predictor-corrector on the path of centres."""

from dataclasses import replace
from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._core.evidence import Progress
from ..._core.problem import Problem
from ..._core.report import Report, Start, Vector
from ..._core.results import RESULTS, first_result
from ..._numerics.box import extent
from ..._numerics.control import select
from . import settings
from .answer import finished
from .base import AbstractPathSolver
from .build import Modelled, model_of
from .certificate import carried, certify, leftover, measure
from .exchange import Exchange
from .model import Model
from .newton import Equations
from .programme import is_programme
from .search import Backtracking, FullStep
from .start import begin
from .state import Iterate, State
from .step import next_trust, predict_and_correct, reach
from .verdict import WrongSign, judged, watched_for_ray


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
        wrong_sign, values = WrongSign.at(point), point.value + report.objective
        result = first_result(
            (jnp.isneginf(report.objective), RESULTS.unbounded),
            (~jnp.isfinite(values + report.infeasibility), RESULTS.nonfinite),
            (report.result != RESULTS.max_steps, report.result),
            (wrong_sign.nonconvex, RESULTS.nonconvex),
            (wrong_sign.found, RESULTS.stalled),
        )
        zero, active = jnp.zeros((), jnp.int32), tuple(term.no_rows() for term in model.terms)
        size = extent(point.x)
        return State(
            model=model.on(None),
            origin=extent(x),
            point=point,
            active=active,
            scales=scales,
            trust=size * (1 / eps if model.structure.quadratic else settings.FAR),
            length=jnp.ones_like(size),
            best=Iterate(point, active, scales),
            floor=jnp.full_like(size, jnp.inf),
            drift=jnp.zeros_like(size),
            feasible=report.feasible,
            ray=jnp.asarray(False),
            shifts=zero,
            broken=zero,
            progress=Progress.start(x.dtype),
            report=replace(report, result=result, oracle_calls=zero + 1),
        )

    def step(self, problem: Problem, state: State, running: Bool[Array, ""]) -> State:
        model, old = state.model.on(problem), state.point
        exact = model.structure.quadratic
        jammed = (state.length < settings.SMALL) & ~state.report.feasible
        equations = Equations.at(model, old, state.scales.units, jammed)
        # Damping in proportion to the slope tames a flat model, and vanishes at the optimum.
        damping = jnp.abs(leftover(model, old)) / state.trust
        system = equations.factorised(damping, running, state.shifts if exact else None)
        scales = measure(self, state.scales, system)
        tolerance = self.tolerance(old.objective, scales.size)
        plan = predict_and_correct(state, system, scales, tolerance, running)
        if exact:
            state, plan = watched_for_ray(state, system, plan, running)
        search = FullStep() if exact else Backtracking()
        step = search(model, old, plan.line, running)

        scales = replace(scales, reach=reach(state, system, plan, step.point))
        scales = carried(select(plan.broken, state.scales, scales), system, step.point.x)
        # The first step mostly centres, and may meet a loose tolerance before a valley shows.
        first = settings.FAR * jnp.max(jnp.abs(plan.line.x))
        wary = jnp.fmax(scales.reach, jnp.where(state.scales.reach < jnp.inf, 0, first))
        report = replace(
            certify(self, model, step.point, replace(scales, reach=wary), state.report),
            oracle_calls=state.report.oracle_calls + step.trials,
            newton_steps=state.report.newton_steps + 1,
        )
        new = replace(
            state,
            point=step.point,
            active=plan.active,
            scales=scales,
            trust=next_trust(state, plan.line, step),
            length=step.length,
            shifts=jnp.where(system.sound, state.shifts, state.shifts + 1),
            report=report,
        )
        return judged(self, new, system, plan, running)

    def report(self, problem: Problem, state: State) -> Report:
        return state.report

    def finish(self, problem: Problem, state: State, report: Report) -> Report:
        if problem.goal is not None:
            return report
        start = select(report.result == RESULTS.stalled, state.best, state.iterate)
        return finished(self, state.model.on(problem), *start, report)


class Unpolished(PrimalDualCuts):
    """For an inner solve, whose answer is neither differentiated nor resumed."""

    def _first_try(self, problem: Problem, start: Start) -> tuple[None, Start]:
        return None, start

    def finish(self, problem: Problem, state: State, report: Report) -> Report:
        return report

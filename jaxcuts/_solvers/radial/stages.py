"""Minimise a smoothed gauge by L-BFGS, move the centre to the answer, and repeat.

The same stages find the first interior point: while the centre is infeasible, the level that
they lower is the share of its infeasibility that is left.
"""

from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import PyTree

from ..._core.evidence import Progress
from ..._core.report import Report, Scalar, Start
from ..._core.results import RESULTS, first_result
from ..._core.solver import AbstractSolver
from ..._numerics.control import only_if, select
from ..._numerics.lbfgs import LBFGS
from ..._numerics.null_space import MAX_FACTORED_ROWS, row_norms
from .geometry import Count, Flag, Geometry, Point, Stage, blank, epsilon

#: A stage ends when a window of probes gains less than this times its softness.
_SLOW = 0.1
_MOST_WINDOWS = 12
#: The solve ends after this many stages in a row that leave the point and the gap as they were.
_PATIENCE = 6
#: The least fall of the objective that counts as progress, as a share of the tolerance.
_RESOLUTION = 0.01
_SEARCH_STAGES = 100
#: The oracle calls that are made before the first step.
FIRST_CALLS = 2


class Search(eqx.Module):
    """The search for an interior point.

    Attributes:
        left: the share of the first infeasibility that is left.
        progress: the share that the stage's best probe removes, and `earlier` the last stage's.
        arrivals: how often it has ended at a point that the equalities then rejected.
    """

    left: Scalar
    progress: Scalar
    earlier: Scalar
    arrivals: Count
    stages: Count


class Stages(eqx.Module):
    """The state of the stages.

    Attributes:
        centre: that of the stage's best probe, whose gauge is `value`.
        due: whether the next probe opens a new stage there.
        mark: `value` at the start of the window.
        progress: counts the stages in a row that improved neither the point nor the gap.
        settled: whether any centre so far was feasible.
    """

    centre: PyTree
    stage: Stage
    descent: LBFGS
    best: Point
    record: PyTree
    search: Search
    due: Flag
    age: Count
    value: Scalar
    mark: Scalar
    progress: Progress
    settled: Flag
    calls: Count
    result: RESULTS


def begin(geometry: Geometry, start: Start, memory: int) -> Stages:
    """The state before the first probe."""
    centre, best, record = geometry.begin(start, start.memory)
    zero, count = jnp.zeros((), start.x.dtype), jnp.zeros((), jnp.int32)
    infinity = zero + jnp.inf
    return Stages(
        centre=centre,
        stage=blank(lambda: geometry.open(centre, record, best, zero, count > 0)[0]),
        descent=LBFGS.start(start.x, zero, memory),
        best=best,
        record=record,
        search=Search(zero + 1, zero, zero, count, count),
        due=count == 0,
        age=count,
        value=infinity,
        mark=infinity,
        progress=Progress.start(zero.dtype),
        settled=count > 0,
        calls=count + FIRST_CALLS,
        result=RESULTS.max_steps,
    )


def _judge_search(geometry: Geometry, state: Stages, stage: Stage) -> tuple[Search, RESULTS]:
    """The search after the stage that has just ended, and its failure if it has failed."""
    old, eps = state.search, epsilon(state.value)
    arrived = state.stage.searching & (old.progress >= 1)
    underway = state.stage.searching & ~arrived
    left = jnp.where(stage.searching, old.left * jnp.where(underway, 1 - old.progress, 1), 1)
    arrivals = jnp.where(stage.searching, old.arrivals + arrived.astype(jnp.int32), 0)
    stages = jnp.where(stage.searching, old.stages + 1, 0)
    # The centres close in on the least infeasibility, as they would on any other optimum.
    converged = underway & (old.progress <= jnp.minimum(old.earlier, eps**0.5)) & (stages > 2)
    ended = converged | (stage.searching & (stage.broken | (stages > _SEARCH_STAGES)))
    closed_up = (underway & stage.touching) | (left < eps**geometry.search_depth)
    x = state.best.x
    residual, terms = geometry.residual(x), row_norms(lambda signs: geometry.linear(x * signs), x)
    # A projection that is iterative, or that rounding spoils, also fails to arrive.
    clash = jnp.any(jnp.abs(residual) > eps**0.5 * terms) & (residual.size <= MAX_FACTORED_ROWS)
    # Near a set with no interior the scaled equalities become dependent, and arrivals are false.
    nearly = (ended & (left < eps**0.5)) | ((arrivals > 4) & (left < eps**0.33))
    result = first_result(
        (closed_up | nearly, RESULTS.no_interior),
        (converged | ((arrivals > 4) & clash), RESULTS.infeasible),
        (ended | (arrivals > 4), RESULTS.stalled),
    )
    return Search(left, jnp.zeros_like(left), old.progress, arrivals, stages), result


def _open(geometry: Geometry, state: Stages, solver: AbstractSolver) -> Stages:
    eps = epsilon(state.value)
    size = geometry.size(state.record, state.best, solver.relative_tolerance(state.value.dtype))
    allowed = solver.tolerance(jnp.where(state.best.feasible, state.best.objective, 0), size)
    searching = state.stage.searching & (state.search.progress < 1)
    stage, record = geometry.open(state.centre, state.record, state.best, allowed, searching)
    best = state.best.or_better(stage.point)
    search, failure = _judge_search(geometry, state, stage)

    bound = geometry.bound(record.proof, best.x)[0]
    standing = Report.at(best.x, best.objective, lower_bound=bound, feasible=best.feasible)
    magnitude = jnp.where(best.feasible, jnp.abs(best.objective), 0)
    # Early stages may only centre, and leave the best point as it was.
    counts = stage.holding | (standing.gap <= eps**0.5 * (record.size + magnitude))
    resolution = _RESOLUTION * allowed + 4 * eps * magnitude
    progress = state.progress.after(standing, resolution, cost=counts, gained=~best.feasible)
    failed = failure != RESULTS.max_steps
    settled = state.settled | (~stage.searching & stage.point.feasible)
    stuck = progress.stalled(_PATIENCE) | stage.broken | failed
    result = first_result(
        (best.feasible & settled & stuck, RESULTS.uncertified),
        (stage.broken & (state.search.left == 1) & (search.left == 1), RESULTS.nonfinite),
        (failed, failure),
        (stuck, RESULTS.stalled),
    )
    infinity = jnp.full_like(bound, jnp.inf)
    return replace(
        state,
        stage=stage,
        descent=state.descent.restart(stage.first, stage.softness),
        best=best,
        record=record,
        search=search,
        due=jnp.asarray(False),
        age=jnp.zeros_like(state.age),
        value=infinity,
        mark=infinity,
        progress=progress,
        settled=settled,
        calls=state.calls + stage.calls,
        result=result,
    )


def _probe(geometry: Geometry, state: Stages) -> Stages:
    stage = state.stage
    probe = geometry.probe(stage, state.descent.trial)
    sound = jnp.isfinite(probe.value) & jnp.all(jnp.isfinite(probe.gradient))
    value = jnp.where(sound, probe.value, jnp.inf)
    arrives = sound & stage.searching & (probe.progress >= 1)
    centred = sound & probe.centred
    better = (value < state.value) | arrives | centred
    best = state.best.or_better(probe.point)

    age, least = state.age + 1, jnp.minimum(value, state.value)
    window_ends = age % geometry.window == 0
    slow = window_ends & ~stage.holding & ~(least < state.mark - _SLOW * stage.softness)
    due = arrives | centred | slow | (age >= _MOST_WINDOWS * geometry.window) | ~jnp.isfinite(least)
    going = state.result == RESULTS.max_steps
    result = first_result(
        (~going, state.result),
        (probe.endless & sound, RESULTS.where(probe.falls, RESULTS.unbounded, RESULTS.uncertified)),
        (~jnp.isfinite(least) & state.settled & (state.calls > 200), RESULTS.uncertified),
        (~jnp.isfinite(least), RESULTS.nonfinite),
    )
    progress = jnp.where(better, probe.progress, state.search.progress)
    usable = sound & ~stage.searching
    return replace(
        state,
        centre=select(better & going, probe.centre, state.centre),
        descent=state.descent.advance(value, jnp.where(sound, probe.gradient, 0)),
        best=best,
        record=geometry.learn(state.record, probe.cut, usable, best, due),
        search=replace(state.search, progress=progress),
        due=due,
        age=age,
        value=least,
        mark=jnp.where(window_ends | (age == 1), least, state.mark),
        calls=state.calls + probe.calls,
        result=result,
    )


def advance(geometry: Geometry, state: Stages, solver: AbstractSolver, running: Flag) -> Stages:
    """One probe from a feasible centre, after as many as it takes to find one."""

    def body(carry: tuple[Stages, Flag]) -> tuple[Stages, Flag]:
        state, active = carry
        state = only_if(state.due & active, lambda s: _open(geometry, s, solver), state)
        state = _probe(geometry, state)
        return state, state.stage.searching & (state.result == RESULTS.max_steps)

    return lax.while_loop(lambda carry: carry[1], body, (state, running))[0]


def find_interior(geometry: Geometry, state: Stages, solver: AbstractSolver) -> Stages:
    """Run the stages only until the centre is feasible. One that is feasible stays as it is."""

    def body(carry: tuple[Stages, Flag]) -> tuple[Stages, Flag]:
        state, active = carry
        state = only_if(state.due & active, lambda s: _open(geometry, s, solver), state)
        searching = state.stage.searching & (state.result == RESULTS.max_steps)
        return only_if(searching & active, lambda s: _probe(geometry, s), state), searching

    return lax.while_loop(lambda carry: carry[1], body, (state, jnp.asarray(True)))[0]

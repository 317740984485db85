"""The analytic centre of the epigraph model, held near the best point by a proximal term."""

import numbers
from dataclasses import replace
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, UInt32

from ..._core.evidence import Progress
from ..._core.flatten import Shapes
from ..._core.problem import Problem
from ..._core.report import Report, Scalar, Start, Vector
from ..._core.results import RESULTS
from ..._numerics.box import inside, pinned
from ..._numerics.control import select
from ..._numerics.cut_store import Cuts, norm, positive
from ..._numerics.equalities import Flat
from ..._trace.host import calls_host
from ..cutting import AbstractCuttingPlanes, Answer, Record, certify, fingerprint, query
from ..cutting.centre import Centre, recentre
from .curvature import Curvature
from .model import Anchor, build, weighting
from .steering import Steering
from .store import Plan, Store

_MOST_ENTRIES = 2**27
#: A solve stalls after this many futile steps without progress, and two more for each variable.
_PATIENCE = 40
#: The share of the tolerance by which the merit must fall to count as progress.
_PROGRESS_SHARE = 0.1
#: The share to which a centre is resolved. Well inside the tolerance, its weights tell the active
#: cuts from those that are only near.
_CENTRE_SHARE = 1e-3
#: A warm start on other data takes a first step of at least this share of the scale of x.
_LEAST_WARM_STEP = 0.01


class Search(eqx.Module):
    """All that the oracle has taught the solver.

    Attributes:
        query: the next point to ask at.
        predicted: how much lower than at the anchor the model is there.
    """

    record: Record
    store: Store
    anchor: Anchor
    steering: Steering
    centre: Centre
    curvature: Curvature | None
    query: Vector
    predicted: Scalar


class Memory(eqx.Module):
    """What a warm start resumes from. Its cuts hold only for the problem with this `digest`.

    Attributes:
        unit_tolerance: the tolerance on a constraint of unit size.
    """

    search: Search
    digest: UInt32[Array, " 2"]
    unit_tolerance: Scalar


class State(eqx.Module):
    """The search and its certificate."""

    search: Search
    flat: Flat
    report: Report
    earlier: Memory | None
    progress: Progress


class ProximalACCPM(AbstractCuttingPlanes[State]):
    """Proximal analytic-centre cutting planes, for any convex function. It needs no box.

    Each step asks the oracle at the analytic centre of the set between the cuts and the best
    value, drawn towards the best point. The centre's weights give the lower bound.

    Attributes:
        max_cuts: the size of the store. Up to 300 variables the default is a little over two cuts
            a variable and four a term. Beyond, it is about 200. A store below the first figure
            keeps an aggregate of the cuts that it drops, and its answer has no derivative.
        curvature: whether to take the Hessian at each call too, by autodiff. On functions with
            curved pieces it saves most of the calls, but each call then costs more.
        polish: whether a success is followed by a few Newton steps on the smooth branches that the
            cuts came from. They find x to rounding, and verify the active set for its derivative.
    """

    max_cuts: int | None = eqx.field(default=None, static=True)
    curvature: bool = eqx.field(default=False, static=True)
    polish: bool = eqx.field(default=True, static=True, kw_only=True)

    def __check_init__(self) -> None:
        cuts = self.max_cuts
        if cuts is not None and not (isinstance(cuts, numbers.Integral) and cuts >= 6):
            raise ValueError(f"`max_cuts` must be a Python integer of at least 6, but is {cuts!r}.")

    def _plan(self, problem: Problem, x: Vector) -> Plan:
        return Plan.of(problem, x, self.max_cuts)

    def check(self, problem: Problem, x: Vector) -> None:
        plan = self._plan(problem, x)
        rows = plan.capacity + plan.sizes.equalities + plan.sizes.inequalities
        if rows * x.size > _MOST_ENTRIES:
            raise ValueError(
                f"ProximalACCPM would hold {rows} dense rows of {x.size} variables for its cuts "
                f"and constraints, and its limit is {_MOST_ENTRIES} numbers. Lower `max_cuts`, or "
                "use SmoothedRadial, or ScaledSupergradient for `minimax`."
            )
        if self.curvature and plan.capacity * x.size**2 > _MOST_ENTRIES:
            raise ValueError(
                f"With `curvature`, ProximalACCPM would hold {plan.capacity} Hessians of {x.size} "
                f"variables, and its limit is {_MOST_ENTRIES} numbers. Leave `curvature` out."
            )
        if self.curvature and calls_host(problem.rows, x):
            raise ValueError("A host oracle has no second derivatives. Leave `curvature` out.")

    def default_max_steps(self, problem: Problem, x: Vector) -> int:
        return min(1000 + 50 * x.size, 10_000)

    def init(self, problem: Problem, start: Start) -> State:
        x, plan = start.x, self._plan(problem, start.x)
        record = Record.blank(self, problem, x)
        flat = record.flat(~pinned(x, problem.lower, problem.upper))
        zero, no = jnp.zeros((), x.dtype), jnp.array(False)
        sides = (problem.lower is not None) + (problem.upper is not None)
        curved = self.curvature and not problem.is_cut
        search = Search(
            record=record,
            store=Store.of(plan, Cuts.empty(plan.capacity, x.size, x.dtype)),
            anchor=Anchor(x, jnp.full(plan.terms, jnp.inf, x.dtype), zero + jnp.inf, no),
            steering=Steering.first(jnp.zeros_like(x), record.length),
            centre=Centre.blank(x, plan.capacity + (plan.rows > 0), sides, len(flat.normals)),
            curvature=Curvature.blank(plan.capacity, x) if curved else None,
            query=x,
            predicted=zero,
        )
        shapes = jax.eval_shape(lambda: self._certify(problem, plan, search, flat))
        blank = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), (shapes.duals, shapes.evidence))
        report = Report.at(x, jnp.inf, feasible=False, infeasibility=jnp.inf)
        report = replace(report, duals=blank[0], evidence=blank[1], global_bound=-report.radius)
        earlier = start.memory
        if not (
            isinstance(earlier, Memory)
            and Shapes.of(earlier.search) == Shapes.of(search)
            and earlier.unit_tolerance.dtype == x.dtype
        ):
            earlier = None
        return State(search, flat, report, earlier, Progress.start(x.dtype))

    def record(self, state: State) -> Record:
        return state.search.record

    def propose(self, problem: Problem, state: State) -> Vector:
        return state.search.query

    def ask(self, problem: Problem, state: State, x: Vector, running: Bool[Array, ""]) -> Answer:
        plan, scale = self._plan(problem, x), state.search.record.row_scale
        return query(
            problem,
            x,
            running,
            pieces=plan.pieces,
            rows=plan.rows,
            split=plan.split,
            row_scale=scale,
        )

    def observe(
        self, problem: Problem, state: State, answer: Answer, running: Bool[Array, ""]
    ) -> State:
        plan = self._plan(problem, answer.x)
        first = state.search.record.calls == 0
        begun, resumed = self._begin(problem, plan, state, answer)
        search = select(first, begun, state.search)
        record = search.record.note(self, problem, answer, search.store.tangents(plan))
        search = replace(search, record=record)
        resolution = self._resolution(search)
        negligible = (search.predicted < resolution / _PROGRESS_SHARE) & ~first
        violation = search.anchor.violation
        learned, gained = self._learn(problem, plan, search, answer, first, negligible)
        # The call that confirms a warm start must not disturb the centre that it resumes.
        search = learned if resumed is None else select(first & resumed, search, learned)
        search = self._recentre(problem, plan, search, state.flat, violation, running)
        report = self._certify(problem, plan, search, state.flat)

        futile = negligible | ~search.centre.converged
        progress = state.progress.after_gap(report.gap, cost=futile, gained=gained > resolution)
        stalled = progress.stalled(_PATIENCE + 2 * answer.x.size)
        stalled &= report.result == RESULTS.max_steps
        stalled &= ~problem.is_solved(report, record.tolerance(self))
        report = replace(report, result=RESULTS.where(stalled, RESULTS.stalled, report.result))
        return replace(state, search=search, report=report, progress=progress)

    def report(self, problem: Problem, state: State) -> Report:
        return state.report

    def finish(self, problem: Problem, state: State, report: Report) -> Report:
        unit_tolerance = self.feasibility_tolerance(jnp.ones((), report.x.dtype))
        memory = Memory(state.search, fingerprint(problem, report.x), unit_tolerance)
        return replace(super().finish(problem, state, report), memory=memory)

    def _begin(
        self, problem: Problem, plan: Plan, state: State, answer: Answer
    ) -> tuple[Search, Bool[Array, ""] | None]:
        """The search to which the first answer is added, and whether it is a warm start's."""
        search, record = state.search, state.search.record
        slope = jnp.sum(answer.cuts.slope[: plan.terms], axis=0)
        violation = Anchor.of(problem, record, answer).violation
        if state.earlier is None:
            distance = jnp.maximum(record.length, jnp.where(violation < jnp.inf, violation, 0))
            return replace(search, steering=Steering.first(slope, distance)), None

        old = state.earlier.search
        before = old.record.best.objective
        change = jnp.abs(answer.objective - jnp.where(jnp.isfinite(before), before, 0))
        # How much the data moved the function says how far they may have moved its minimum.
        distance = jnp.maximum(change / positive(norm(slope)), violation)
        distance = jnp.clip(distance, _LEAST_WARM_STEP * record.length, record.length)
        steering = Steering.first(slope, jnp.where(distance > 0, distance, record.length))
        same = jnp.all(state.earlier.digest == fingerprint(problem, answer.x))
        same &= jnp.isfinite(before) & (change <= old.record.tolerance(self))
        same &= jnp.all(jnp.isfinite(old.query))
        tighter = self.feasibility_tolerance(jnp.ones_like(change)) / state.earlier.unit_tolerance
        resumed = replace(
            old.record,
            row_tolerance=tighter * old.record.row_tolerance,
            equality_tolerance=tighter * old.record.equality_tolerance,
            best=record.best,
            calls=record.calls,
            misses=record.misses,
        )
        centre = old.centre._replace(newton_steps=search.centre.newton_steps)
        earlier = replace(old, record=resumed, centre=centre)
        return select(same, earlier, replace(search, steering=steering)), same

    def _resolution(self, search: Search, part: float = _PROGRESS_SHARE) -> Scalar:
        """The least change of the merit that matters: a `part` of the tolerance, or rounding."""
        anchor, record = search.anchor, search.record
        info = jnp.finfo(anchor.x.dtype)
        size = jnp.sum(jnp.abs(anchor.terms)) + search.steering.penalty * anchor.violation
        size = jnp.where(jnp.isfinite(size), size, 0) + info.eps * jnp.minimum(
            1, positive(record.size)
        )
        return jnp.maximum(part * record.tolerance(self), info.eps * size + info.tiny**0.8)

    def _learn(
        self,
        problem: Problem,
        plan: Plan,
        search: Search,
        answer: Answer,
        first: Bool[Array, ""],
        negligible: Bool[Array, ""],
    ) -> tuple[Search, Scalar]:
        """Move the anchor, steer, and store the cuts. Also returns how much the merit fell."""
        record, old, steering, cuts = search.record, search.anchor, search.steering, answer.cuts
        eps = jnp.finfo(answer.x.dtype).eps
        new = Anchor.of(problem, record, answer)
        before, after = old.merit(steering.penalty), new.merit(steering.penalty)
        known = jnp.isfinite(before)
        before = jnp.where(known, before, 0)
        gained = jnp.where(known, before - after, 0)
        # A cut from a point where the function has all but overflowed would swamp the others.
        overflowing = -gained > (positive(record.unit_step) + jnp.abs(before)) / eps
        violated = cuts.valid & (cuts.source >= plan.sizes.pieces) & (cuts.value > 0)
        separated = jnp.any(violated) & ~jnp.isfinite(answer.objective)
        usable = (
            jnp.isfinite(after) & ~overflowing & jnp.all(cuts.valid[: plan.terms])
        ) | separated
        moves = jnp.where(known, gained > 0, jnp.isfinite(after) | (new.violation < old.violation))
        moves = usable & (moves | (old.off_equalities & jnp.isfinite(after) & ~first))
        anchor = select(moves, new, old)

        factor_of = partial(weighting, plan, record=record, penalty=steering.penalty)
        below = plan.groups(cuts.source).highest(factor_of(cuts) * cuts.heights(old.x), cuts.valid)
        error = before - jnp.sum(below[: plan.terms]) - jnp.sum(jnp.maximum(below[plan.terms :], 0))
        predicted = jnp.maximum(
            search.predicted, self._resolution(search) * _CENTRE_SHARE / _PROGRESS_SHARE
        )
        judged = known & ~first & ~old.off_equalities & ~separated
        step = answer.x - old.x
        steered = steering.after(
            step, predicted, jnp.where(judged & usable, gained, 0), error, negligible
        )
        steered = select(judged, steered, steering).seeing(jnp.sum(cuts.slope[: plan.terms], 0))
        steering = select(usable, steered, steering.retreating(predicted, step))

        centre = search.centre
        store, weights, slots = search.store.admit(
            plan, cuts.only(usable), centre, anchor.x, record.row_scale
        )
        centre = centre._replace(
            step=jnp.where(moves, 0, centre.step),
            weights=centre.weights.at[: plan.capacity].set(weights),
        )
        search = replace(search, store=store, anchor=anchor, steering=steering, centre=centre)
        if (curvature := search.curvature) is None:
            return search, gained
        # When the Hessians are given up, the proximal term takes their place.
        typical = jnp.mean(curvature.typical(factor_of(store.cuts) * weights) / steering.metric**2)
        later = curvature.after(problem, answer.x, cuts, slots, moves, negligible)
        ends = (curvature.patience > 0) & (later.patience == 0)
        proximity = jnp.maximum(steering.proximity, jnp.where(ends, typical / 3, 0))
        steering = replace(steering, proximity=proximity)
        return replace(search, steering=steering, curvature=later), gained

    def _recentre(
        self,
        problem: Problem,
        plan: Plan,
        search: Search,
        flat: Flat,
        violation: Scalar,
        running: Bool[Array, ""],
    ) -> Search:
        """Find the centre, which is the next point to ask at."""
        record, anchor, steering = search.record, search.anchor, search.steering
        cuts, eps = search.store.cuts, jnp.finfo(anchor.x.dtype).eps
        weights = search.centre.weights[: plan.capacity]
        slope = norm(jnp.where(cuts.source < plan.sizes.pieces, weights, 0) @ jnp.abs(cuts.slope))
        # With less weight, rounding in the slopes would carry x away along a level direction.
        least = eps * slope / record.radius
        steering = replace(steering, proximity=jnp.maximum(steering.proximity, least))
        if plan.rows:
            steering = self._fit_penalty(plan, search, steering, slope, violation)
        search = replace(search, steering=steering)
        resolution = self._resolution(search, _CENTRE_SHARE)
        model = build(problem, plan, record, cuts, flat, anchor, steering, resolution)
        if search.curvature is not None:
            factor = weighting(plan, cuts, record, steering.penalty)
            # A group's first cut has had no weight yet.
            weights = model.normalise(search.centre.weights + eps)[: plan.capacity]
            model = search.curvature.bend(model, cuts, factor, weights, anchor.x)
        centre = recentre(model, search.centre, running)
        point = inside(anchor.x + centre.step, problem.lower, problem.upper)
        predicted = -model.change(point - anchor.x)
        return replace(search, centre=centre, query=point, predicted=predicted)

    def _fit_penalty(
        self, plan: Plan, search: Search, steering: Steering, slope: Scalar, violation: Scalar
    ) -> Steering:
        """Fit the penalty to the last centre, which should have halved the model's violation."""
        cuts, weights, record = search.store.cuts, search.centre.weights, search.record
        known = cuts.valid & (cuts.source >= plan.sizes.pieces) & (weights[:-1] > 0)
        allowed = _PROGRESS_SHARE * plan.unit(cuts.source, record.row_tolerance)
        allowed += cuts.rounding(search.query)
        allowed += violation / 2 * plan.unit(cuts.source, record.row_scale)
        weak = jnp.any(known & (cuts.heights(search.query) > allowed))
        return steering.penalised(weak, 1 - weights[-1], slope)

    def _certify(self, problem: Problem, plan: Plan, search: Search, flat: Flat) -> Report:
        record, store, centre = search.record, search.store, search.centre
        factor = weighting(plan, store.cuts, record, search.steering.penalty)
        weights, equality = factor * centre.weights[: plan.capacity], None
        if problem.equality is not None:
            conflict = flat.conflict(record.residual(problem, record.best.x))
            allowed = record.equality_allowance(problem, record.best.x)
            proof = conflict / flat.scale**2
            inconsistent = (proof @ conflict > jnp.abs(proof) @ allowed) & ~record.best.feasible
            weights = jnp.where(inconsistent, 0, weights)
            equality = jnp.where(inconsistent, proof, centre.multipliers @ flat.mix)
        report = certify(
            self,
            problem,
            record,
            store.cuts,
            weights,
            equality=equality,
            split=plan.split,
            newton_steps=centre.newton_steps,
        )
        if not plan.aggregates:
            return report
        duals = jax.tree.leaves((report.duals.weights, report.duals.inequality))
        merged = store.source_weights(plan, jnp.sum(jnp.stack(duals), axis=0))
        return replace(report, evidence=replace(report.evidence, merged=merged))

"""Scheme (2.2) of Péton and Vial: centre the cone, call the oracle, add its cuts."""

from dataclasses import replace
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from ..._core.evidence import runaway_limit
from ..._core.flatten import flatten, split_variables
from ..._core.problem import Problem
from ..._core.report import Duals, Report, Scalar, Start, Vector
from ..._core.results import RESULTS
from ..._core.solution import Solution
from ..._core.solver import check_range, number
from ..._numerics.box import inside, sides
from ..._numerics.control import select
from ..._numerics.cut_store import Cuts, norm
from ..cutting import AbstractCuttingPlanes, Answer, Record, Sizes, certify, query
from . import monotone
from .centre import ByRow, proximity, recentre
from .region import Region, bound_room, bound_slopes
from .state import Call, Memory, State, offered, resumed
from .watch import Watch

MAX_VARIABLES = 500
_MOST_CUTS = 16
_PUSHES = 6
#: The radius of the first ball, in lengths of x, after a cold start and after a warm one.
_RADII = 1.0
_WARM_RADII = 0.02
_CUTS_A_VARIABLE = 6
#: The ball of an equilibrium grows once it has travelled this many radii.
_CRAWL = 4.0
#: The ball may grow this far past the distance at which a solve ends as `unbounded`.
_BEYOND_RUNAWAY = 100.0
#: The shares of their tolerances by which a goal, and an inequality, are relaxed.
_GOAL_RELAXATION, _ROW_RELAXATION = 1 / 8, 1 / 16
#: A cut that lies within this share of the tolerance below its level is central.
_CENTRAL = 1 / 16
#: After an answer with no value, the next query is this share of the way from the best point.
_RETREAT = 0.25
#: A step is futile once the weighted slacks are this share of their rounding, or of the tolerance.
_FUTILE_ROUNDING, _FUTILE_TOLERANCE = 0.25, 1e-6
#: An equilibrium that once had a gap of this share of its size has a solution nearby.
_NEARLY_SOLVED = 0.1


class HomogeneousACCPM(AbstractCuttingPlanes[State]):
    """The homogeneous analytic-centre cutting-plane method with multiple cuts (Péton and Vial).

    It needs only the cuts' directions, so it also solves monotone variational inequalities.

    Attributes:
        cuts: how many of the largest pieces, and how many of the largest inequalities, give a cut
            at each call (the paper's p). By default up to 16, and at most the variables plus one.
        deep: whether cuts move as far in as function values allow. The paper's are central.
        centring: the Newton decrement that a centre must reach (the paper's η), below 1/3.
        accuracy: that of the re-entering direction (the paper's θ), below 1.
        max_cuts: the size of the store. When it is full the least relevant cuts are dropped.
    """

    cuts: int | None = eqx.field(static=True, default=None, kw_only=True)
    deep: Any = eqx.field(default=True, converter=number, kw_only=True)
    centring: Any = eqx.field(default=0.25, converter=number, kw_only=True)
    accuracy: Any = eqx.field(default=0.25, converter=number, kw_only=True)
    max_cuts: int | None = eqx.field(static=True, default=None, kw_only=True)

    kinds: ClassVar[tuple[str, ...]] = (*AbstractCuttingPlanes.kinds, "equilibrium")

    def __check_init__(self) -> None:
        check_range("centring", self.centring, 0, 1 / 3)
        check_range("accuracy", self.accuracy, 0, 1)
        for name in ("cuts", "max_cuts"):
            value = getattr(self, name)
            if value is not None and (isinstance(value, bool) or value % 1 != 0 or value < 1):
                raise ValueError(f"`{name}` must be a positive integer, but is {value!r}.")

    @staticmethod
    def proximity(solution: Solution, x: PyTree) -> Scalar:
        """The paper's μ_k for the final cuts of `solution`: how far inside them `x` is on average.

        It is measured in the cone, where `x` is a point of length 1, and tends to zero for every
        `x` that the cuts leave.
        """
        if not isinstance(solution._memory, Memory):
            raise ValueError("`solution` must come from HomogeneousACCPM, and not by `decompose`.")
        region = solution._memory.state.region
        position = region.shift(flatten(split_variables(x)[0], region.origin.dtype))
        point = jnp.append(position, jnp.ones_like(region.radius))
        return proximity(region.cone, point / norm(point))

    def _cuts_a_call(self, problem: Problem, x: Vector) -> tuple[int, int]:
        """How many cuts a call gives on the objective, and how many on the inequalities."""
        sizes = Sizes.of(problem, x)
        most = min(_MOST_CUTS, x.size + 1) if self.cuts is None else int(self.cuts)
        pieces = min(most, sizes.pieces) if problem.groups is None else 1
        return pieces, min(most, sizes.inequalities)

    def _capacity(self, problem: Problem, x: Vector) -> int:
        if self.max_cuts is not None:
            return int(self.max_cuts)
        return _CUTS_A_VARIABLE * (x.size + 2) + 2 * sum(self._cuts_a_call(problem, x))

    def check(self, problem: Problem, x: Vector) -> None:
        if x.size > MAX_VARIABLES:
            other = "Use ProximalACCPM."
            if problem.is_operator:
                other = "If the operator is a gradient, use `minimise` with ProximalACCPM."
            raise ValueError(
                f"HomogeneousACCPM is dense, and takes at most {MAX_VARIABLES} variables, but this "
                f"problem has {x.size}. {other}"
            )
        least = 2 * (x.size + 1) + sum(self._cuts_a_call(problem, x))
        if self._capacity(problem, x) < least:
            raise ValueError(
                f"HomogeneousACCPM cannot enclose a point of this problem with {self.max_cuts} "
                f"cuts: `max_cuts` must be at least {least}. ProximalACCPM works with fewer."
            )

    def default_max_steps(self, problem: Problem, x: Vector) -> int:
        return 500 + 200 * x.size

    def init(self, problem: Problem, start: Start) -> State:
        record = Record.blank(self, problem, start.x)
        store = Cuts.empty(self._capacity(problem, start.x), start.x.size, start.x.dtype)
        radii = _RADII if start.duals is None else _WARM_RADII
        region = Region.ball(problem, record, radii * record.length, store)
        weights = jnp.zeros_like(region.steepness)
        steep = jnp.zeros_like(start.x)
        report = self._certify(problem, record, region, weights, region.origin, steep)
        values = start.x.size if problem.is_operator else 1
        state = State(
            record=record,
            region=region,
            x=region.origin,
            report=report,
            watch=Watch.start(report),
            thin=jnp.array(False),
            newton_steps=jnp.int32(0),
            steep=steep,
            latest=Call(start.x, jnp.zeros(values + len(record.row_scale), start.x.dtype)),
            confirming=jnp.array(False),
        )
        return offered(self, problem, state, start.memory)

    def propose(self, problem: Problem, state: State) -> Vector:
        # The centre is outside the bounds only until they have been moved in to their places.
        low, high = sides(state.x, problem.lower, problem.upper)
        x = inside(
            state.x, problem.lower, problem.upper, jnp.maximum(low - state.x, state.x - high)
        )
        # Where the function has no value, a cut from nearer the best point will do.
        best, misses = state.record.best.x, state.record.misses.astype(x.dtype)
        nearer = inside(best + (x - best) * _RETREAT**misses, problem.lower, problem.upper)
        x = jnp.where(misses > 0, nearer, x)
        if state.earlier is None:
            return x
        return jnp.where(state.confirming, state.earlier.latest.x, x)

    def ask(self, problem: Problem, state: State, x: Vector, running: Bool[Array, ""]) -> Answer:
        pieces, rows = self._cuts_a_call(problem, x)
        return query(
            problem, x, running, pieces=pieces, rows=rows, row_scale=state.record.row_scale
        )

    def _room(self, problem: Problem, record: Record, cuts: Cuts, x: Vector) -> Array:
        """How far each cut lies below its level at `x`, and inf if it has none yet."""
        sizes = Sizes.of(problem, x)
        level = jnp.where(record.best.feasible, record.best.objective, jnp.inf)
        # A share of the tolerance gives an interior to a feasible set that has none.
        if problem.goal is not None:
            tolerance = self.tolerance(jnp.zeros_like(level), record.size)
            level = problem.goal + _GOAL_RELAXATION * tolerance
        if sizes.inequalities:
            allowed = record.row_tolerance[jnp.maximum(cuts.source - sizes.pieces, 0)]
            level = jnp.where(cuts.source < sizes.pieces, level, _ROW_RELAXATION * allowed)
        return jnp.where(cuts.valid, level - cuts.heights(x), jnp.inf)

    def observe(
        self, problem: Problem, state: State, answer: Answer, running: Bool[Array, ""]
    ) -> State:
        old, steep = state.region, state.steep
        if problem.is_operator:
            record, new = monotone.note(self, problem, state.record, answer, old.cuts)
            steep = monotone.steepening(steep, new, old.cuts)
        else:
            record, new = state.record.note(self, problem, answer, old.cuts), answer.cuts

        region, weights = self._cut(problem, state, record, new, running)
        x, centre = region.locate(problem), region.centre
        sound = jnp.all(jnp.isfinite(x)) & jnp.all(jnp.isfinite(weights))
        region, x, weights = select(sound, (region, x, weights), (old, state.x, 0 * old.steepness))
        if problem.is_operator:
            record = monotone.averaged(problem, record, region.cuts, weights[: region.cuts.size])
        report = self._certify(problem, record, region, weights, x, steep)

        tolerance = record.tolerance(self)
        slack, mass, rounding = region.weighted_slack(problem, weights, x)
        futile = slack < jnp.maximum(
            _FUTILE_ROUNDING * rounding, _FUTILE_TOLERANCE * mass * tolerance
        )
        futile |= ~(centre.decrement <= jnp.asarray(self.centring, x.dtype))
        futile |= jnp.all(x == state.x) & (record.misses == 0)
        after = State(
            record=record,
            region=region,
            x=x,
            report=report,
            watch=state.watch.after(report, region.radius, tolerance, futile),
            thin=slack < mass * tolerance / 2,
            newton_steps=state.newton_steps + jnp.maximum(centre.newton_steps, 0),
            steep=steep,
            latest=Call.of(problem, answer),
            confirming=jnp.array(False),
        )
        return resumed(self, state, after)

    def _cut(
        self, problem: Problem, state: State, record: Record, new: Cuts, running: Bool[Array, ""]
    ) -> tuple[Region, ByRow]:
        """The region centred with the `new` cuts, and its rows' weights in their own units."""
        old, dtype = state.region, state.x.dtype
        centring, accuracy = jnp.asarray(self.centring, dtype), jnp.asarray(self.accuracy, dtype)
        room = self._room(problem, record, new, state.x)
        deep = jnp.asarray(self.deep, bool)
        # A query from elsewhere than the centre may have only a shallow cut to give.
        elsewhere = jnp.any(new.point != state.x[None], axis=1)
        new = new.only(deep | elsewhere | (room <= _CENTRAL * record.tolerance(self)))
        region, entry, reentry, opposed = old.enter(new, room, centring, accuracy)

        grow = state.thin
        if problem.is_operator:
            # A mean wanders inside any ball. One that has led it this far would go on crawling.
            crawls = norm(record.best.x - record.origin) > _CRAWL * region.radius
            # A ball that grew at every step would outrun its cuts, and carry the mean away.
            grow |= crawls & (record.calls % 2 == 0)
        else:
            # Progress far from the origin is a sign that the ball will bind.
            grow |= norm(region.shift(record.best.x)) > 1 / 2
        limit = _BEYOND_RUNAWAY * runaway_limit(record.length)
        region = region.renewed(record.best.x, grow, limit, old.centre.blur())

        x, cuts = region.locate(problem), region.cuts
        room = jnp.append(self._room(problem, record, cuts, x), bound_room(problem, record, x))
        distance = region.distances(room, region.steepness)
        cone, depth = region.placed(distance, entry * old.radius / region.radius)
        is_bound = jnp.arange(len(room)) >= cuts.size
        depth = jnp.where(deep | is_bound, depth, 0)
        centre = recentre(cone, centring, depth, _PUSHES, is_bound, running)

        # Central cuts with no interior between them are a certificate by themselves, and so is a
        # cut that has no slope and leaves no room.
        weights = jnp.where(reentry.has_interior, centre.weights(), opposed)
        weights /= jnp.where(jnp.max(weights) > 0, jnp.max(weights), 1)
        weights /= jnp.where(region.steepness > 0, region.steepness, 1)
        level = jnp.isneginf(distance) & (region.steepness == 0)
        level &= region.of_objective(problem) | ~record.best.feasible
        weights = jnp.where(jnp.any(level), level.astype(dtype), weights)
        return replace(region, centre=centre), weights

    def _certify(
        self,
        problem: Problem,
        record: Record,
        region: Region,
        weights: ByRow,
        x: Vector,
        steep: Vector,
    ) -> Report:
        """The report that `weights` give. `x` is where the region's centre is."""
        weights, pressures = jnp.split(weights, [region.cuts.size])
        equality = None
        if problem.equality is not None:
            force = weights @ region.cuts.slope + pressures @ bound_slopes(problem, x)
            clash = ~record.meets_equalities(problem, x) & ~record.best.feasible
            equality = region.elimination.multipliers(force, problem.equality(x), clash)
            weights = jnp.where(clash, 0, weights)
        report = certify(self, problem, record, region.cuts, weights, equality=equality)
        if not problem.is_operator:
            return report
        on_equalities = record.meets_equalities(problem, report.x)
        return monotone.gap_report(report, region.cuts, steep, on_equalities)

    def report(self, problem: Problem, state: State) -> Report:
        report = state.report
        solved = problem.is_solved(report, self.tolerance(report.objective, report.size))
        stalled = state.watch.stalled & ~solved & (report.result == RESULTS.max_steps)
        # After a small gap, it is rounding that has carried x away.
        strayed = state.watch.surest.gap < _NEARLY_SOLVED * report.size
        stalled |= strayed & (report.result == RESULTS.unbounded) & problem.is_operator
        return replace(
            report,
            result=RESULTS.where(stalled, RESULTS.stalled, report.result),
            oracle_calls=state.record.calls,
            newton_steps=state.newton_steps,
        )

    def finish(self, problem: Problem, state: State, report: Report) -> Report:
        report = super().finish(problem, state, state.watch.with_best_bound(report))
        report = replace(report, memory=Memory.of(self, problem, state))
        if problem.is_operator:
            assert report.active is not None
            # The operator's cuts are no rows of the conditions that are differentiated.
            duals, active = (replace(rows, weights=None) for rows in (report.duals, report.active))
            report = replace(report, duals=duals, active=active)
        return report

    def local_problem(self, problem: Problem, report: Report) -> Problem:
        if not isinstance(problem.fn, monotone.Pairing):
            return super().local_problem(problem, report)
        local = super().local_problem(problem, _with_weights(report))
        return monotone.Balance(
            problem.kind,
            problem.fn.operator,
            inequality=local.inequality,
            equality=problem.equality,
            lower=problem.lower,
            upper=problem.upper,
            symmetric=False,
        )

    def public_duals(self, problem: Problem, report: Report) -> Duals:
        return super().public_duals(problem, _with_weights(report))


def _with_weights(report: Report) -> Report:
    """`report` with zero weights in place of those that an equilibrium lacks."""
    if report.duals.weights is not None:
        return report
    weights = jnp.zeros(len(report.evidence.source), report.x.dtype)
    return replace(report, duals=replace(report.duals, weights=weights))

"""Scheme (2.2) of Péton and Vial: centre the cone, call the oracle, add its cuts."""

from dataclasses import replace
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from ..._core.flatten import flatten, split_variables
from ..._core.precision import rounded
from ..._core.problem import Problem
from ..._core.report import Duals, Report, Scalar, Start, Vector
from ..._core.results import RESULTS, first_result
from ..._core.solution import Solution
from ..._core.solver import check_range, number
from ..._numerics.box import inside, sides
from ..._numerics.control import select
from ..._numerics.cut_store import Cuts, norm
from ..._trace.several import WithRows
from ..cutting import AbstractCuttingPlanes, Answer, Record, Sizes, query
from . import monotone, several, step
from .centre import largest_proximity, proximity
from .embedding import Embedding, as_pair, check_first_set, first_set
from .region import Region
from .state import Call, Memory, State, offered, resumed
from .watch import Watch

MAX_VARIABLES = 500
_MOST_CUTS = 16
#: After a warm start, K is this share of its usual size.
_WARM_RADIUS = 0.02
_CUTS_A_VARIABLE = 6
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
            at each call (the paper's p). So do an `oracle`'s highest cuts. The terms of a `Sum` are
            added up in so many runs, which give a cut each.
            By default up to 16, and at most the variables plus one.
        deep: whether cuts move as far in as function values allow. The paper's are central.
        centring: the Newton decrement that a centre must reach (the paper's η), below 1/3.
        accuracy: that of the re-entering direction (the paper's θ), below 1.
        max_cuts: the size of the store. When it is full the least relevant cuts are dropped.
        box: `(lower, upper)`, a box that is thought to hold the answer, as the first set (the
            paper's K). Each side is a number, or shaped like x. It is no constraint: it grows if
            it binds. By default the first set is a ball around the start.
        ellipsoid: `(centre, axes)`, likewise. `axes` holds the half-width in each variable, or is a
            square matrix on x flattened, for the set of `centre + axes @ u` with ‖u‖ ≤ 1.
        max_proximity: the paper's stop. A solve ends as `uncertified` once μ_k is at most this all
            over the first set, unless the gap has closed by then.
    """

    cuts: int | None = eqx.field(static=True, default=None, kw_only=True)
    deep: Any = eqx.field(default=True, converter=number, kw_only=True)
    centring: Any = eqx.field(default=0.25, converter=number, kw_only=True)
    accuracy: Any = eqx.field(default=0.25, converter=number, kw_only=True)
    max_cuts: int | None = eqx.field(static=True, default=None, kw_only=True)
    box: Any = eqx.field(default=None, converter=as_pair, kw_only=True)
    ellipsoid: Any = eqx.field(default=None, converter=as_pair, kw_only=True)
    max_proximity: Any = eqx.field(default=None, converter=number, kw_only=True)

    kinds: ClassVar[tuple[str, ...]] = (*AbstractCuttingPlanes.kinds, "equilibrium")

    def __check_init__(self) -> None:
        check_range("centring", self.centring, 0, 1 / 3)
        check_range("accuracy", self.accuracy, 0, 1)
        check_range("max_proximity", self.max_proximity, 0)
        check_first_set(self.box, self.ellipsoid)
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
        region = rounded(solution._memory.state.region, solution.objective.dtype)
        position = region.position_of(flatten(split_variables(x)[0], region.radius.dtype))
        point = jnp.append(position, jnp.ones_like(region.radius))
        return proximity(region.cone, point / norm(point))

    def _most_cuts(self, x: Vector) -> int:
        return min(_MOST_CUTS, x.size + 1) if self.cuts is None else int(self.cuts)

    def _with_rows(self, problem: Problem, x: Vector) -> Problem:
        return several.with_rows(problem, self._terms(problem, x))

    def _terms(self, problem: Problem, x: Vector) -> int:
        """How many terms of a `Sum` give their own cuts, and so have a variable in the cone."""
        terms = min(self._most_cuts(x), problem.group_count)
        if self.cuts is None and self.max_cuts is not None:
            # The default does not split a sum whose cuts would crowd the store.
            terms = min(terms, int(self.max_cuts) // _CUTS_A_VARIABLE - x.size)
        return terms if terms > 1 else 0

    def _cuts_a_call(self, problem: Problem, x: Vector) -> tuple[int, int]:
        """How many cuts a call gives on the objective, and how many on the inequalities."""
        sizes, most = Sizes.of(several.with_rows(problem, 0), x), self._most_cuts(x)
        pieces = min(most, sizes.pieces) if problem.groups is None else self._terms(problem, x)
        return max(pieces, 1), min(most, sizes.inequalities)

    def _capacity(self, problem: Problem, x: Vector) -> int:
        if self.max_cuts is not None:
            return int(self.max_cuts)
        size = x.size + self._terms(problem, x)
        return _CUTS_A_VARIABLE * (size + 2) + 2 * sum(self._cuts_a_call(problem, x))

    def check(self, problem: Problem, x: Vector) -> None:
        if x.size > MAX_VARIABLES:
            other = "Use ProximalACCPM."
            if problem.is_operator:
                other = "If the operator is a gradient, use `minimise` with ProximalACCPM."
            raise ValueError(
                f"HomogeneousACCPM is dense, and takes at most {MAX_VARIABLES} variables, but this "
                f"problem has {x.size}. {other}"
            )
        if (terms := self._terms(problem, x)) > MAX_VARIABLES:
            raise ValueError(
                f"Each cut from a `Sum` adds a variable to the cone, so `cuts` must be at most "
                f"{MAX_VARIABLES}, but is {self.cuts}."
            )
        least = 2 * (x.size + terms + 1) + sum(self._cuts_a_call(problem, x))
        if self._capacity(problem, x) < least:
            raise ValueError(
                f"HomogeneousACCPM cannot enclose a point of this problem with {self.max_cuts} "
                f"cuts: `max_cuts` must be at least {least}. ProximalACCPM works with fewer."
            )

    def default_max_steps(self, problem: Problem, x: Vector) -> int:
        return 500 + 200 * x.size

    def _first_region(self, problem: Problem, record: Record, warm: bool) -> Region:
        x = record.origin
        given = first_set(self.box, self.ellipsoid, x)
        centre, axes = given or (None, None)
        radius = record.length if given is None else jnp.ones((), x.dtype)
        if warm:
            centre, radius = None, _WARM_RADIUS * radius
        embedding = Embedding.of(problem, record, radius, centre, axes, self._terms(problem, x))
        store = Cuts.empty(self._capacity(problem, x), x.size, x.dtype)
        return Region.first(problem, embedding, store, boxed=self.box is not None)

    def init(self, problem: Problem, start: Start) -> State:
        problem = self._with_rows(problem, start.x)
        record = Record.blank(self, problem, start.x)
        region = self._first_region(problem, record, warm=start.duals is not None)
        x, weights = region.embedding.origin, jnp.zeros_like(region.steepness)
        steep = jnp.zeros_like(x)
        report = step.certificate(self, problem, record, region, weights, x, steep)
        values = x.size if problem.is_operator else max(region.terms, 1)
        state = State(
            record=record,
            region=region,
            x=x,
            report=report,
            watch=Watch.start(report),
            thin=jnp.array(False),
            proximity=jnp.full((), jnp.inf, x.dtype),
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
        # An oracle's cuts are all of one function, and already in order.
        scale = 1.0 if isinstance(problem.inequality, WithRows) else state.record.row_scale
        problem, split = self._with_rows(problem, x), state.region.terms > 0
        pieces, rows = self._cuts_a_call(problem, x)
        return query(problem, x, running, pieces=pieces, rows=rows, split=split, row_scale=scale)

    def observe(
        self, problem: Problem, state: State, answer: Answer, running: Bool[Array, ""]
    ) -> State:
        known = several.of_the_functions(problem, answer)
        problem, dtype = self._with_rows(problem, state.x), state.x.dtype
        old, steep = state.region, state.steep
        if problem.is_operator:
            record, usable = monotone.note(self, problem, state.record, known, old.cuts, steep)
            new = answer.cuts.only(usable | (answer.cuts.source > 0))
            steep = monotone.steepening(steep, new, old.cuts)
        else:
            record, new = state.record.note(self, problem, known, old.cuts), answer.cuts
        if old.terms:
            old = old.with_terms(answer.terms, new.slope[: old.terms])

        centring, accuracy = jnp.asarray(self.centring, dtype), jnp.asarray(self.accuracy, dtype)
        settings = step.Settings(jnp.asarray(self.deep, bool), centring, accuracy)
        before = replace(state, region=old)
        region, weights = step.cut(self, settings, problem, before, record, new, running)
        x, centre = region.locate(problem), region.centre
        sound = jnp.all(jnp.isfinite(x)) & jnp.all(jnp.isfinite(weights))
        region, x, weights = select(sound, (region, x, weights), (old, state.x, 0 * old.steepness))
        if problem.is_operator:
            record = monotone.averaged(problem, record, region.cuts, weights[: region.cuts.size])
        report = step.certificate(self, problem, record, region, weights, x, steep)

        tolerance = record.tolerance(self)
        slack, mass, rounding = region.weighted_slack(problem, weights, x)
        futile = slack < jnp.maximum(
            _FUTILE_ROUNDING * rounding, _FUTILE_TOLERANCE * mass * tolerance
        )
        futile |= ~(centre.decrement <= centring)
        futile |= jnp.all(x == state.x) & (record.misses == 0)
        mu = state.proximity
        if self.max_proximity is not None:
            mu = largest_proximity(region.cone, region.of_objective(problem))
        after = State(
            record=record,
            region=region,
            x=x,
            report=report,
            watch=state.watch.after(report, region.radius, tolerance, futile),
            thin=slack < mass * tolerance / 2,
            proximity=mu,
            newton_steps=state.newton_steps + jnp.maximum(centre.newton_steps, 0),
            steep=steep,
            latest=Call.of(problem, answer),
            confirming=jnp.array(False),
        )
        return resumed(self, state, after)

    def report(self, problem: Problem, state: State) -> Report:
        report = state.report
        solved = problem.is_solved(report, self.tolerance(report.objective, report.size))
        stalled = state.watch.stalled & ~solved & (report.result == RESULTS.max_steps)
        # After a small gap, it is rounding that has carried x away.
        strayed = state.watch.surest.gap < _NEARLY_SOLVED * report.size
        stalled |= strayed & (report.result == RESULTS.unbounded) & problem.is_operator
        result = RESULTS.where(stalled, RESULTS.stalled, report.result)
        if self.max_proximity is not None:
            close = state.proximity <= jnp.asarray(self.max_proximity, report.x.dtype)
            # `uncertified` promises a feasible point, which for `find_point` is the whole task.
            ending = RESULTS.uncertified if problem.goal is None else RESULTS.stalled
            result = first_result((result != RESULTS.max_steps, result), (close & ~solved, ending))
        return replace(
            report,
            result=result,
            oracle_calls=state.record.calls,
            newton_steps=state.newton_steps,
        )

    def finish(self, problem: Problem, state: State, report: Report) -> Report:
        problem = self._with_rows(problem, report.x)
        report = super().finish(problem, state, state.watch.with_best_bound(report))
        report = replace(report, memory=Memory.of(self, problem, state))
        if problem.is_operator:
            assert report.active is not None
            # The operator's cuts are no rows of the conditions that are differentiated.
            duals, active = (replace(rows, weights=None) for rows in (report.duals, report.active))
            report = replace(report, duals=duals, active=active)
        return report

    def local_problem(self, problem: Problem, report: Report) -> Problem:
        problem = self._with_rows(problem, report.x)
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
        duals = super().public_duals(self._with_rows(problem, report.x), _with_weights(report))
        return several.summed(problem, duals)


def _with_weights(report: Report) -> Report:
    """`report` with zero weights in place of those that an equilibrium lacks."""
    if report.duals.weights is not None:
        return report
    weights = jnp.zeros(len(report.evidence.source), report.x.dtype)
    return replace(report, duals=replace(report.duals, weights=weights))

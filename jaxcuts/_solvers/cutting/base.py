"""The protocol of a cutting-plane solver, and its derivatives through the black box."""

import abc
from dataclasses import replace
from typing import ClassVar, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from ..._core.problem import Function, Problem
from ..._core.report import Duals, Report, Start, Vector
from ..._core.sensitivity import Sampled
from ..._core.solver import AbstractSolver
from ..._numerics.box import FAINTEST_SLOPE, beside, inside, sides
from ..._numerics.cut_store import Cuts
from ..._trace.kinks import may_break_ties_apart
from .branches import branches, can_expand
from .certificate import Evidence
from .polish import can_polish, polish
from .query import Answer, Sizes, query
from .record import Record

State = TypeVar("State")

#: A kink that is worth less than this share of the objective's rounding is an expansion's error.
_BRANCH_ERROR = 3e-3


class AbstractCuttingPlanes(AbstractSolver[State]):
    """A solver whose step is one oracle call: `propose` a point, `ask` there, `observe` the answer.

    `init` makes no call. Reports come from `certify`, and the final cuts then act as the active
    pieces in the derivative rule.

    Attributes:
        polish: whether a success is followed by a few Newton steps on the smooth branches that the
            cuts came from. They find x to rounding, and verify the active set for its derivative.
    """

    polish: bool = eqx.field(default=False, static=True, kw_only=True)

    kinds: ClassVar[tuple[str, ...]] = ("minimax", "minimise", "find_point", "decompose")
    factorises: ClassVar[bool] = True

    def _first_try(self, problem: Problem, start: Start) -> tuple[None, Start]:
        """People start on kinks. Once the start is moved off them, no query lies on one."""
        if not may_break_ties_apart(problem.rows, start.x):
            return None, start
        return None, replace(
            start, x=inside(start.x + beside(start.x), problem.lower, problem.upper)
        )

    @abc.abstractmethod
    def propose(self, problem: Problem, state: State) -> Vector:
        """The next point to query, strictly inside the bounds where there is room."""

    def ask(self, problem: Problem, state: State, x: Vector, running: Bool[Array, ""]) -> Answer:
        """The oracle call: by default one cut on the objective and one on the worst inequality."""
        return query(problem, x, running)

    def empty_store(self, problem: Problem, x: Vector, size: int) -> Cuts:
        """A store of `size` free rows."""
        return Cuts.empty(size, x.size, x.dtype)

    @abc.abstractmethod
    def observe(
        self, problem: Problem, state: State, answer: Answer, running: Bool[Array, ""]
    ) -> State:
        """The state after an answer."""

    def step(self, problem: Problem, state: State, running: Bool[Array, ""]) -> State:
        answer = self.ask(problem, state, self.propose(problem, state), running)
        return self.observe(problem, state, answer, running)

    def record(self, state: State) -> Record:
        """The record that the state holds."""
        return state.record  # pyright: ignore[reportAttributeAccessIssue]

    def finish(self, problem: Problem, state: State, report: Report) -> Report:
        report = replace(report, active=self._guess(problem, report), trusted=jnp.array(False))
        if not (self.polish and can_polish(problem, report)):
            return report
        return polish(self, problem, self.record(state), replace(report, doubted=jnp.array(True)))

    def _guess(self, problem: Problem, report: Report) -> Duals:
        """The rows whose share of the weight exceeds their relative slack."""
        evidence: Evidence = report.evidence
        x, duals, reach = report.x, report.duals, evidence.reach
        assert duals.weights is not None
        tolerance = self.tolerance(report.objective, report.size)
        # Weight × slack is at most about the tolerance in every row, so this splits them midway.
        slack_limit = jnp.sqrt(tolerance * jnp.maximum(reach, tolerance))
        tight = (duals.weights > 0) & (evidence.slack * tolerance <= duals.weights * slack_limit**2)
        length = jnp.maximum(1, jnp.max(jnp.abs(x)))
        # At a smooth minimum the weighted slopes vanish, and any multiplier would look large.
        rise = jnp.maximum(reach, evidence.steepest * length)
        low, high = sides(x, problem.lower, problem.upper)

        def presses(dual: Array | None, room: Float[Array, " size"]) -> Array | None:
            return None if dual is None else dual * length**2 > jnp.minimum(room, length) * rise

        active = Duals(
            weights=tight,
            inequality=None,
            equality=None if duals.equality is None else jnp.ones(duals.equality.shape, bool),
            lower=presses(duals.lower, x - low),
            upper=presses(duals.upper, high - x),
        )
        if duals.inequality is not None:
            pull = duals.inequality * evidence.steepness * length**2
            active = replace(active, inequality=pull * evidence.steepness > evidence.slack * rise)
        return active

    def local_problem(self, problem: Problem, report: Report) -> Problem:
        evidence: Evidence = report.evidence
        duals, sizes = report.duals, Sizes.of(problem, report.x)
        assert duals.weights is not None
        if evidence.merged is not None:
            raise ValueError(
                "This solve may have aggregated some cuts, which then have no query point to "
                "differentiate at. Raise `max_cuts` to at least twice the number of variables plus "
                "four times the number of cuts that one call gives."
            )
        polished = self.polish and can_polish(problem, report)
        expansion = 2 if polished else 1, polished or can_expand(problem, report.x)

        def through_cuts(function: Function, rows: Array, weights: Array) -> Function:
            return branches(function, evidence.point, rows, weights > 0, report.x, *expansion)

        inequality = None
        if problem.inequality is not None and duals.inequality is not None:
            rows = jnp.maximum(evidence.source - sizes.pieces, 0)
            inequality = through_cuts(problem.inequality, rows, duals.inequality)
        dtype = report.x.dtype
        exact = super().resolution(dtype)
        return Sampled(
            problem.kind,
            through_cuts(problem.fn, evidence.source, duals.weights),
            inequality=inequality,
            equality=problem.equality,
            lower=problem.lower,
            upper=problem.upper,
            groups=None if problem.groups is None else sizes.term_of(evidence.source),
            group_count=problem.group_count,
            error=evidence.error * jnp.where(evidence.polished, _BRANCH_ERROR / exact**0.5, 1),
            steepness=jnp.maximum(evidence.scale, FAINTEST_SLOPE * jnp.max(evidence.scale)),
            resolution=jnp.where(evidence.polished, exact, self.resolution(dtype)).astype(dtype),
        )

    def public_duals(self, problem: Problem, report: Report) -> Duals:
        evidence: Evidence = report.evidence
        duals, sizes = report.duals, Sizes.of(problem, report.x)
        assert duals.weights is not None
        weights = duals.weights if duals.inequality is None else duals.weights + duals.inequality
        sources = sizes.pieces + sizes.inequalities
        if evidence.merged is None:
            totals = jax.ops.segment_sum(weights, evidence.source, sources)
        else:
            totals = evidence.merged
        return replace(
            duals,
            weights=totals[: sizes.pieces],
            inequality=None if duals.inequality is None else totals[sizes.pieces :],
        )

    def resolution(self, dtype: DTypeLike) -> float:
        # Cuts from one smooth branch differ by about the tolerance, and must count as one.
        return 1e-5 if jnp.finfo(dtype).bits > 32 else 1e-3

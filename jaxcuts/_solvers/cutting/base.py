"""The protocol of a cutting-plane solver, and its derivatives through the black box."""

import abc
from dataclasses import replace
from typing import ClassVar, TypeVar

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from ..._core.problem import Function, Problem
from ..._core.report import Duals, Report, Vector
from ..._core.solver import AbstractSolver
from ..._numerics.box import sides
from ..._numerics.cut_store import Cuts
from ..._trace.kinks import steady
from .certificate import Evidence
from .query import WHOLE, Answer, Sizes, query

State = TypeVar("State")


def _branches(function: Function, report: Report, rows: Array, used: Array) -> Function:
    """For each cut, the smooth branch of its row that was active at its query point.

    With δ the offset of that point from the answer, the branch at x is taken to be
    f(x + δ) − ∇f(x + δ)·δ, which is right to second order in δ.
    """
    points = report.evidence.point
    # A cut with no weight may lie where the function's higher derivatives overflow.
    points = jnp.where(used[:, None], points, points[jnp.argmax(used)][None])
    rows = jnp.where(used, rows, rows[jnp.argmax(used)])
    # At higher orders `report.x` moves with the data, but the branches must not move with it.
    answer = jax.lax.stop_gradient(report.x)

    def branch(point: Vector, row: Array, shift: Vector) -> Array:
        def value(x: Vector) -> Array:
            values = steady(function)(x)
            chosen = (jnp.arange(values.size, dtype=row.dtype) == row) | (row == WHOLE)
            return jnp.sum(jnp.where(chosen, values, 0))

        height, slope = jax.value_and_grad(value)(point + shift)
        return height - slope @ (point - answer)

    return lambda x: jax.vmap(branch, (0, 0, None))(points, rows, x - answer)


class AbstractCuttingPlanes(AbstractSolver[State]):
    """A solver whose step is one oracle call: `propose` a point, `ask` there, `observe` the answer.

    `init` makes no call. Reports come from `certify`, and the final cuts then act as the active
    pieces in the derivative rule.
    """

    kinds: ClassVar[tuple[str, ...]] = ("minimax", "minimise", "find_point", "decompose")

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

    def finish(self, problem: Problem, state: State, report: Report) -> Report:
        """Marks as active the rows whose share of the weight exceeds their relative slack."""
        evidence: Evidence = report.evidence
        x, duals, reach = report.x, report.duals, evidence.reach
        assert duals.weights is not None
        tolerance = self.tolerance(report.objective, report.size)
        # Weight × slack is at most about the tolerance in every row, so this splits them midway.
        slack_limit = jnp.sqrt(tolerance * jnp.maximum(reach, tolerance))
        tight = (duals.weights > 0) & (evidence.slack * tolerance <= duals.weights * slack_limit**2)
        length = jnp.maximum(1, jnp.max(jnp.abs(x)))
        low, high = sides(x, problem.lower, problem.upper)

        def presses(dual: Array | None, room: Float[Array, " size"]) -> Array | None:
            return None if dual is None else dual * length**2 > jnp.minimum(room, length) * reach

        active = Duals(
            weights=tight,
            inequality=None,
            equality=None if duals.equality is None else jnp.ones(duals.equality.shape, bool),
            lower=presses(duals.lower, x - low),
            upper=presses(duals.upper, high - x),
        )
        if duals.inequality is not None:
            pull = duals.inequality * evidence.steepness * length**2
            active = replace(active, inequality=pull * evidence.steepness > evidence.slack * reach)
        return replace(report, active=active)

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
        inequality = None
        if problem.inequality is not None and duals.inequality is not None:
            rows = jnp.maximum(evidence.source - sizes.pieces, 0)
            inequality = _branches(problem.inequality, report, rows, duals.inequality > 0)
        return Problem(
            problem.kind,
            _branches(problem.fn, report, evidence.source, duals.weights > 0),
            inequality=inequality,
            equality=problem.equality,
            lower=problem.lower,
            upper=problem.upper,
            groups=None if problem.groups is None else sizes.term_of(evidence.source),
            group_count=problem.group_count,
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

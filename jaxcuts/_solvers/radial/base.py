"""What the two radial solvers share: their report, and their derivatives."""

from dataclasses import replace
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from ..._core.problem import Problem
from ..._core.report import Duals, Report, Scalar, Vector
from ..._core.results import RESULTS, first_result
from ..._core.solver import AbstractSolver
from .conic import ConicGeometry, ConicProblem
from .epigraph import EpigraphGeometry
from .geometry import Geometry, Point, largest
from .membership import MembershipGeometry
from .stages import FIRST_CALLS

#: A solve aims for a gap this many times below the tolerance.
_WARM_START_ROOM = 1.25


def geometry_of(problem: Problem, x: Vector) -> Geometry:
    if not isinstance(problem, ConicProblem):
        return EpigraphGeometry(problem, x)
    return ConicGeometry(problem) if problem.cone.self_scaled else MembershipGeometry(problem, x)


class _Mixture(Problem):
    """A problem whose Lagrangian is the mixture of cuts that proves its bound.

    At a kink the derivative in the data at any one point is one-sided, and so is not that of the
    optimal value. The weights that make the slopes in x cancel make it so.
    """

    original: Problem = eqx.field(kw_only=True)
    points: Float[Array, "cuts size"] = eqx.field(kw_only=True)
    multipliers: Float[Array, "cuts rows"] = eqx.field(kw_only=True)

    def lagrangian(self, x: Vector, duals: Duals) -> Scalar:
        geometry = EpigraphGeometry(self.original, x)
        return jnp.sum(jax.vmap(geometry.lagrangian)(self.points, self.multipliers))


class AbstractRadial(AbstractSolver):
    """A solver whose state has a `centre`, `best`, `record`, `calls` and `result`."""

    kinds: ClassVar[tuple[str, ...]] = ("conic", "minimise", "minimax")

    def report(self, problem: Problem, state: Any) -> Report:
        best, proof = state.best, state.record.proof
        geometry = geometry_of(problem, best.x)
        size = geometry.size(state.record, best, self.relative_tolerance(best.x.dtype))
        bound, radius = geometry.bound(proof, best.x)
        bound = jnp.where(best.feasible, bound, -jnp.inf)
        objective = jnp.where(best.feasible, best.objective, 0)
        tolerance = self.tolerance(objective, size)
        # Rounding in the equalities can put the objective below the optimum by this much.
        pull = proof.duals.equality
        unearned = 0 if pull is None else jnp.abs(pull @ geometry.residual(best.x))
        residual = jnp.maximum(objective - bound, unearned)
        convex = isinstance(problem, ConicProblem)
        solved = (residual <= tolerance) & (state.result == RESULTS.uncertified)
        result = first_result((~solved, state.result))
        duals = proof.duals
        leftover = proof.slope
        if isinstance(geometry, EpigraphGeometry):
            leftover = leftover if duals.lower is None else leftover - duals.lower
            leftover = leftover if duals.upper is None else leftover + duals.upper
        if not convex:
            scale = state.record.size + jnp.abs(objective)
            slight, clear = proof.contradicted_by(
                best.x, best.objective, tolerance + unearned, scale
            )
            result = first_result(
                (clear, RESULTS.nonconvex), (slight, RESULTS.stalled), (~solved, state.result)
            )
            # A warm start mixes the cuts anew, and needs a little room to prove as much at once.
            going = (state.calls > FIRST_CALLS) & (state.result == RESULTS.max_steps)
            residual = jnp.where(going, _WARM_START_ROOM * residual, residual)
        report = Report.at(
            best.x,
            best.objective,
            lower_bound=jnp.minimum(bound, best.objective),
            radius=radius,
            size=size,
            feasible=best.feasible,
            infeasibility=best.infeasibility,
            stationarity=jnp.where(jnp.isfinite(bound), largest(leftover), jnp.inf),
            duals=duals,
            residual=residual,
            result=result,
            oracle_calls=state.calls,
        )
        return geometry.published(report, proof, tolerance)

    def finish(self, problem: Problem, state: Any, report: Report) -> Report:
        geometry = geometry_of(problem, report.x)
        spent = (report.result == RESULTS.max_steps) & report.feasible
        evidence = None
        if isinstance(geometry, EpigraphGeometry):
            evidence = (state.record.bundle, geometry.reach(state.record, state.best))
        return replace(
            report,
            result=RESULTS.where(spent, RESULTS.uncertified, report.result),
            evidence=evidence,
            memory=self.remember(geometry, state, report.result == RESULTS.success),
        )

    def remember(self, geometry: Geometry, state: Any, solved: Array) -> PyTree:
        """What a warm start gets."""
        return geometry.remember(state.centre, state.record, solved)

    def local_problem(self, problem: Problem, report: Report) -> Problem:
        if isinstance(problem, ConicProblem):
            return problem
        (bundle, reach), x, objective = lax.stop_gradient(
            (report.evidence, report.x, report.objective)
        )
        geometry = EpigraphGeometry(lax.stop_gradient(problem), x)
        weights = geometry.mixture(bundle, Point(x, objective, objective), reach)
        # An empty slot holds the origin, where the functions may not be defined.
        written = jnp.any(bundle.cuts.multipliers != 0, axis=1, keepdims=True)
        return _Mixture(
            problem.kind,
            problem.fn,
            original=problem,
            points=jnp.where(
                written, bundle.cuts.point, bundle.cuts.point[jnp.argmax(weights)][None]
            ),
            multipliers=weights[:, None] * bundle.cuts.multipliers,
        )

    def refuses_derivative(self, problem: Problem, differentiate: str) -> str | None:
        if differentiate == "objective":
            return None
        return (
            f"{type(self).__name__} can differentiate only the objective of this problem: the "
            "derivative of x needs curvature that it does not have. Pass "
            '`differentiate="objective"`, which treats x and the duals as constants.'
        )

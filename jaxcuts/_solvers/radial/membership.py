"""A conic problem with a cone that has no symmetries, as a problem made of functions.

The constraints are λ_min ≥ 0 for each cone. Differences give their slopes, so a tangent may cut a
little into the cone. The tangents can then say when to stop, but they prove nothing.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from ..._core.minorant import certified_radius
from ..._core.problem import Problem
from ..._core.report import Duals, Report, Scalar, Start, Vector
from ..._core.results import RESULTS
from ..._numerics.null_space import transpose
from .conic import ConicProblem
from .epigraph import EpigraphGeometry
from .epigraph_state import Centre, Record
from .geometry import Point, Proof, largest

#: An entry of the orthant that is not positive starts at this share of the largest entry.
_INSIDE = 0.01


class MembershipGeometry(EpigraphGeometry):
    """The orthant's entries have bounds, and every other cone is one inequality."""

    def __init__(self, problem: ConicProblem, x: Vector) -> None:
        self.cone = cone = problem.cone
        equality = problem.equality
        as_functions = Problem(
            "minimise",
            lambda x: problem.fn(cone.symmetrise(x)),
            inequality=lambda x: -cone.least_eigenvalues(x),
            equality=None if equality is None else lambda x: equality(cone.symmetrise(x)),
            lower=jnp.where(cone.orthant, jnp.zeros_like(x), -jnp.inf),
        )
        super().__init__(as_functions, x)

    def begin(self, start: Start, memory: PyTree) -> tuple[Centre, Point, Record]:
        x = jnp.where(largest(start.x) > 0, start.x, self.cone.identity(start.x))
        x = jnp.where(self.cone.orthant & (x <= 0), _INSIDE * largest(x), x)
        return super().begin(replace(start, x=x), memory)

    def reach(self, record: Record, best: Point) -> Vector:
        # Most variables have no slope in the cost, which would give them room without limit.
        size = jnp.maximum(largest(best.x), largest(record.first))
        return jnp.full_like(best.x, certified_radius(size))

    def published(self, report: Report, proof: Proof, tolerance: Scalar) -> Report:
        x, pull = report.x, report.duals.equality
        assert report.duals.lower is not None and report.residual is not None
        slack = jax.grad(self.problem.objective)(x) - proof.slope + report.duals.lower
        if pull is not None:
            slack += transpose(self.linear, x)(pull)
        close = report.feasible & (report.residual <= tolerance)
        ends = close & (report.result == RESULTS.max_steps)
        infinity = jnp.full_like(tolerance, jnp.inf)
        return replace(
            report,
            x=self.cone.symmetrise(x),
            lower_bound=-infinity,
            radius=infinity,
            residual=infinity,
            duals=Duals(weights=jnp.ones(1, x.dtype), equality=pull, lower=slack),
            result=RESULTS.where(ends, RESULTS.uncertified, report.result),
        )

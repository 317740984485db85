"""What the oracle's answers establish, whichever method chose the points."""

from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._core.problem import Problem
from ..._core.report import Scalar, Vector
from ..._core.results import RESULTS, first_result
from ..._core.solver import AbstractSolver
from ..._numerics.control import select
from ..._numerics.cut_store import Cuts, norm, positive
from .query import Answer, Sizes, all_rows

_MOST_MISSES = 40
_RADII = 10.0


class Best(eqx.Module):
    """The lowest feasible point, or the least infeasible one. `objective` is inf before any."""

    x: Vector
    objective: Scalar
    infeasibility: Scalar
    feasible: Bool[Array, ""]


class Record(eqx.Module):
    """The best point, the problem's scales, and the failures that need no weights to prove.

    Attributes:
        size: the objective's size near the start, from its value and slope.
        row_scale: about how fast each inequality changes with x, and never zero.
        row_tolerance: the violation allowed of each inequality, rounding aside.
        normals: the Jacobian of the equalities, with no rows if there are none.
        misses: how many answers in a row have been unusable.
        result: `max_steps`, or else `nonconvex`, `stalled`, `nonfinite` or `unbounded`.
    """

    origin: Vector
    best: Best
    size: Scalar
    row_scale: Float[Array, " inequalities"]
    row_tolerance: Float[Array, " inequalities"]
    normals: Float[Array, "equalities size"]
    equality_tolerance: Float[Array, " equalities"]
    calls: Int[Array, ""]
    misses: Int[Array, ""]
    result: RESULTS

    @classmethod
    def blank(cls, solver: AbstractSolver, problem: Problem, x: Vector) -> "Record":
        """The record before the first call. It evaluates the constraints, but not the objective."""

        def linearise(function: object) -> tuple[Array, Array]:
            if not callable(function):
                return jnp.zeros(0, x.dtype), jnp.zeros((0, x.size), x.dtype)
            values, _, slopes = all_rows(function, x)  # pyright: ignore[reportArgumentType]
            values, slopes = (jnp.where(jnp.isfinite(a), a, 0) for a in (values, slopes))
            return jnp.abs(values), slopes

        def tolerance(size: Array) -> Array:
            return solver.feasibility_tolerance(jnp.where(size > 0, size, 1))

        values, slopes = linearise(problem.inequality)
        residuals, normals = linearise(problem.equality)
        scale = jnp.maximum(norm(slopes), values / (_RADII * jnp.maximum(1, norm(x))))
        infinity = jnp.full((), jnp.inf, x.dtype)
        return cls(
            origin=x,
            best=Best(x, infinity, infinity, jnp.array(False)),
            size=jnp.zeros((), x.dtype),
            row_scale=jnp.where(scale > 0, scale, 1),
            row_tolerance=tolerance(values + norm(slopes)),
            normals=normals,
            equality_tolerance=tolerance(residuals + norm(normals)),
            calls=jnp.int32(0),
            misses=jnp.int32(0),
            result=RESULTS.max_steps,
        )

    @property
    def length(self) -> Scalar:
        """The scale of x that the start suggests."""
        return jnp.maximum(1, norm(self.origin))

    @property
    def radius(self) -> Scalar:
        """The least distance over which a bound must hold: well beyond all that was travelled."""
        return _RADII * jnp.maximum(self.length, norm(self.best.x - self.origin))

    def tolerance(self, solver: AbstractSolver) -> Scalar:
        """The largest gap that counts as success now."""
        objective = self.best.objective
        return solver.tolerance(jnp.where(jnp.isfinite(objective), objective, 0), self.size)

    def residual(self, problem: Problem, x: Vector) -> Float[Array, " equalities"]:
        """The value of the equalities."""
        return jnp.zeros(0, x.dtype) if problem.equality is None else problem.equality(x)

    def equality_rounding(self, x: Vector) -> Float[Array, " equalities"]:
        """The residual that rounding x can cause."""
        return 2 * jnp.finfo(x.dtype).eps * (jnp.abs(self.normals) @ jnp.abs(x))

    def equality_allowance(self, problem: Problem, x: Vector) -> Float[Array, " equalities"]:
        """Their tolerance, with the rounding of x and, far from them, of the residual itself."""
        own = 32 * jnp.finfo(x.dtype).eps * jnp.abs(self.residual(problem, x))
        return self.equality_tolerance + 2 * self.equality_rounding(x) + own

    def meets_equalities(self, problem: Problem, x: Vector) -> Bool[Array, ""]:
        """Whether they hold within the tolerance."""
        return jnp.all(jnp.abs(self.residual(problem, x)) <= self.equality_allowance(problem, x))

    def beside_origin(self, problem: Problem, fixed: Bool[Array, " size"]) -> Vector:
        """The nearest point to the start on the equalities, where the function has its `size`."""
        if problem.equality is None:
            return self.origin
        rows = jnp.where(fixed[None], 0, self.normals)
        unit = positive(norm(rows))
        rcond = float(jnp.finfo(rows.dtype).eps) ** 0.5
        residual = problem.equality(self.origin) / unit
        step = jnp.linalg.lstsq(rows / unit[:, None], residual, rcond)[0]
        return self.origin - jnp.where(fixed, 0, step)

    def assess(self, problem: Problem, answer: Answer) -> Best:
        """The objective and feasibility of an answer's point."""
        residual = jnp.abs(self.residual(problem, answer.x))
        feasible = jnp.all(answer.inequality <= self.row_tolerance)
        feasible &= self.meets_equalities(problem, answer.x)
        worst = jnp.max(jnp.concatenate([answer.inequality, residual]), initial=0)
        known = jnp.isfinite(answer.objective)
        return Best(
            x=answer.x,
            objective=jnp.where(known, answer.objective, jnp.inf),
            infeasibility=jnp.where(jnp.isnan(worst), jnp.inf, worst),
            feasible=feasible & known,
        )

    def note(
        self, solver: AbstractSolver, problem: Problem, answer: Answer, stored: Cuts
    ) -> "Record":
        """The record after `answer`. `stored` are earlier cuts, which it must not contradict."""
        sizes, cuts = Sizes.of(problem, answer.x), answer.cuts
        new, old = self.assess(problem, answer), self.best
        nearer = new.feasible | (new.infeasibility <= old.infeasibility)
        nearer &= jnp.isfinite(new.objective) | ~jnp.isfinite(old.objective)
        better = jnp.where(old.feasible, new.feasible & (new.objective < old.objective), nearer)
        best = select(better, new, old)

        of_objective = cuts.valid & (cuts.source < sizes.pieces)
        leading = of_objective & (jnp.arange(cuts.size) < answer.terms.size)
        size = jnp.sum(jnp.where(leading, jnp.abs(cuts.value) + norm(cuts.slope), 0))
        record = replace(self, best=best, size=jnp.where(self.size > 0, self.size, size))

        separates = jnp.any(cuts.valid & ~of_objective & (cuts.value > 0))
        complete = jnp.all(cuts.valid[: answer.terms.size]) & jnp.all(answer.inequality < jnp.inf)
        misses = jnp.where(complete | separates, 0, self.misses + 1)
        if problem.is_cut:
            stored = replace(stored, valid=stored.valid & (stored.source < sizes.pieces))
        far = self.length / jnp.finfo(size.dtype).eps ** 1.5
        slightly, clearly = record._contradicted(solver, sizes, answer, stored)
        result = first_result(
            (self.result != RESULTS.max_steps, self.result),
            (misses > jnp.where(self.calls == 0, 0, _MOST_MISSES), RESULTS.nonfinite),
            (clearly, RESULTS.nonconvex),
            (slightly, RESULTS.stalled),
            (best.feasible & (norm(best.x - self.origin) > far), RESULTS.unbounded),
        )
        return replace(record, calls=self.calls + answer.calls, misses=misses, result=result)

    def _contradicted(
        self, solver: AbstractSolver, sizes: Sizes, answer: Answer, stored: Cuts
    ) -> tuple[Bool[Array, ""], Bool[Array, ""]]:
        """Whether an old cut passes above the new point, or a new cut above an old point.

        The first answer is for any excess that spoils the bound. The second is for one too large
        to be cancellation inside the user's function, which the solver cannot see.
        """
        eps = jnp.finfo(answer.x.dtype).eps
        terms = answer.terms.size

        def margin(cuts: Cuts, other: Array, points: Array) -> Array:
            reach = jnp.sum(jnp.abs(cuts.slope) * (jnp.abs(cuts.point) + jnp.abs(points)), axis=1)
            return 256 * eps * (jnp.abs(cuts.value) + jnp.abs(other) + reach)

        def row_of(source: Array) -> Array:
            term = jnp.clip(source, 0, terms - 1)
            return jnp.where(source < sizes.pieces, term, source - sizes.pieces + terms)

        floor = jnp.concatenate([jnp.full(terms, self.tolerance(solver)), self.row_tolerance])
        scale = jnp.concatenate([jnp.full(terms, self.size), self.row_scale])
        row = row_of(stored.source)
        value = jnp.concatenate([answer.terms, answer.inequality])[row]
        known = stored.valid & jnp.isfinite(value)
        value = jnp.where(known, value, 0)
        excess = stored.heights(answer.x) - value - margin(stored, value, answer.x[None])
        above_new = jnp.where(known, excess, 0)

        _, twin = answer.cuts.matching(stored.source, sizes.pieces + sizes.inequalities)
        height = twin.value + jnp.sum(twin.slope * (stored.point - twin.point), axis=1)
        excess = height - stored.value - margin(twin, stored.value, stored.point)
        excess = jnp.fmax(above_new, jnp.where(stored.valid & twin.valid, excess, 0))
        slightly, clearly = (
            jnp.any(excess > (floor + share * scale)[row]) for share in (256 * eps, eps**0.33)
        )
        return slightly, clearly

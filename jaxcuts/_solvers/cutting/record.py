"""What the oracle's answers establish, whichever method chose the points."""

from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._core.evidence import Contradiction, runaway_limit, runs_away
from ..._core.minorant import RADII, Minorant, certified_radius
from ..._core.problem import Problem, at_least_as_good
from ..._core.report import Scalar, Vector
from ..._core.results import RESULTS, first_result
from ..._core.size import function_size
from ..._core.solver import AbstractSolver
from ..._numerics.control import select
from ..._numerics.cut_store import Cuts, norm, positive
from ..._numerics.equalities import Flat
from .query import Answer, Sizes, all_rows

#: A solve ends as `nonfinite` after this many unusable answers in a row.
_MOST_MISSES = 40
#: The rounding of a large residual, in units in its last place.
_RESIDUAL_UNITS = 32


class Best(eqx.Module):
    """The lowest feasible point, or the least infeasible one.

    Attributes:
        objective: inf before any point has a value.
        terms: the size of the terms that make up the objective there, |f| + Σ |slope_i x_i|.
    """

    x: Vector
    objective: Scalar
    infeasibility: Scalar
    feasible: Bool[Array, ""]
    terms: Scalar


class Record(eqx.Module):
    """The best point, the problem's scales, and the failures that need no weights to prove.

    Attributes:
        start: the first value of the objective.
        unit_step: its magnitude there, plus its change over a unit step.
        size: `Report.size`.
        row_scale: about how fast each inequality changes with x, and never zero.
        row_tolerance: the violation allowed of each inequality, rounding aside.
        normals: the Jacobian of the equalities, with no rows if there are none.
        misses: how many answers in a row have been unusable.
        result: `max_steps`, or else `nonconvex`, `stalled`, `nonfinite` or `unbounded`.
    """

    origin: Vector
    best: Best
    start: Scalar
    unit_step: Scalar
    size: Scalar
    row_scale: Float[Array, " inequalities"]
    row_tolerance: Float[Array, " inequalities"]
    normals: Float[Array, "equalities size"]
    equality_tolerance: Float[Array, " equalities"]
    calls: Int[Array, ""]
    misses: Int[Array, ""]
    result: RESULTS
    data_eps: float = eqx.field(static=True)

    @classmethod
    def blank(cls, solver: AbstractSolver, problem: Problem, x: Vector) -> "Record":
        """The record before the first call. It evaluates the constraints, but not the objective."""

        def linearise(function: object) -> tuple[Array, Array]:
            if not callable(function):
                return jnp.zeros(0, x.dtype), jnp.zeros((0, x.size), x.dtype)
            values, _, slopes = all_rows(function, x)  # pyright: ignore[reportArgumentType]
            return jnp.where(jnp.isfinite(values), values, 0), jnp.where(
                jnp.isfinite(slopes), slopes, 0
            )

        def sizes(values: Array, steepness: Array) -> tuple[Array, Array]:
            """Each row's tolerance, and about how fast it changes with x."""
            length, violated = jnp.maximum(1, norm(x)), values >= 0
            # A violated row with no slope is at its least, and shows no unit to judge that by.
            unknown = violated & (steepness == 0)
            # By convexity a violated row holds no nearer than its tangent does, however far off.
            distance = jnp.where(violated, runaway_limit(length), RADII * length)
            scale = jnp.maximum(steepness, jnp.abs(values) / distance)
            size = jnp.where(unknown, jnp.maximum(values, 1), jnp.abs(values) + steepness)
            return solver.feasibility_tolerance(size), jnp.where(unknown, size, positive(scale))

        values, slopes = linearise(problem.inequality)
        residuals, normals = linearise(problem.equality)
        row_tolerance, row_scale = sizes(values, norm(slopes))
        zero, infinity = jnp.zeros((), x.dtype), jnp.full((), jnp.inf, x.dtype)
        return cls(
            origin=x,
            best=Best(x, infinity, infinity, jnp.array(False), zero),
            start=zero,
            unit_step=zero,
            size=zero,
            row_scale=row_scale,
            row_tolerance=row_tolerance,
            normals=normals,
            equality_tolerance=sizes(jnp.abs(residuals), norm(normals))[0],
            calls=jnp.int32(0),
            misses=jnp.int32(0),
            result=RESULTS.max_steps,
            data_eps=problem.data_eps,
        )

    @property
    def length(self) -> Scalar:
        """The scale of x that the start suggests."""
        return jnp.maximum(1, norm(self.origin))

    @property
    def radius(self) -> Scalar:
        """The least distance over which a bound must hold: well beyond all that was travelled."""
        return certified_radius(jnp.maximum(self.length, norm(self.best.x - self.origin)))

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
        terms = 4 * jnp.abs(self.normals) @ jnp.abs(x)
        terms += _RESIDUAL_UNITS * jnp.abs(self.residual(problem, x))
        return self.equality_tolerance + problem.precision(x.dtype) * terms

    def meets_equalities(self, problem: Problem, x: Vector) -> Bool[Array, ""]:
        """Whether they hold within the tolerance."""
        return jnp.all(jnp.abs(self.residual(problem, x)) <= self.equality_allowance(problem, x))

    def flat(self, free: Bool[Array, " size"]) -> Flat:
        """The equalities, over these variables."""
        return Flat.of(self.normals, free, self.data_eps)

    def beside_origin(self, problem: Problem, fixed: Bool[Array, " size"]) -> Vector:
        """The nearest point to the start on the equalities, where the function has its `size`."""
        if problem.equality is None:
            return self.origin
        flat = self.flat(~fixed)
        return self.origin + flat.correction(problem.equality(self.origin))

    def assess(self, problem: Problem, answer: Answer) -> Best:
        """The objective and feasibility of an answer's point."""
        residual = jnp.abs(self.residual(problem, answer.x))
        feasible = jnp.all(answer.inequality <= self.row_tolerance)
        feasible &= self.meets_equalities(problem, answer.x)
        worst = jnp.max(jnp.concatenate([answer.inequality, residual]), initial=0)
        known = jnp.isfinite(answer.objective)
        cuts = answer.cuts.take(slice(answer.terms.size))
        return Best(
            x=answer.x,
            objective=jnp.where(known, answer.objective, jnp.inf),
            infeasibility=jnp.where(jnp.isnan(worst), jnp.inf, worst),
            feasible=feasible & known,
            terms=jnp.sum(jnp.abs(cuts.value) + jnp.abs(cuts.slope) @ jnp.abs(answer.x)),
        )

    def note(
        self, solver: AbstractSolver, problem: Problem, answer: Answer, stored: Cuts
    ) -> "Record":
        """The record after `answer`. `stored` are earlier cuts, which it must not contradict."""
        sizes, cuts = Sizes.of(problem, answer.x), answer.cuts
        new, old = self.assess(problem, answer), self.best
        # Following ties would carry the best point, and so the radius, along a level direction.
        better = at_least_as_good(new, old) & ~(old.feasible & (new.objective == old.objective))
        record = replace(self, best=select(better, new, old))._sized(solver, problem, answer)

        separates = jnp.any(cuts.valid & (cuts.source >= sizes.pieces) & (cuts.value > 0))
        complete = jnp.all(cuts.valid[: answer.terms.size]) & jnp.all(answer.inequality < jnp.inf)
        misses = jnp.where(complete | separates, 0, self.misses + 1)
        if problem.is_cut:
            stored = replace(stored, valid=stored.valid & (stored.source < sizes.pieces))
        contradicted = record._contradicted(solver, sizes, answer, stored)
        result = first_result(
            (self.result != RESULTS.max_steps, self.result),
            (misses > jnp.where(self.calls == 0, 0, _MOST_MISSES), RESULTS.nonfinite),
            (contradicted.clear, RESULTS.nonconvex),
            (contradicted.slight, RESULTS.stalled),
            (record._runs_away(problem), RESULTS.unbounded),
        )
        return replace(record, calls=self.calls + answer.calls, misses=misses, result=result)

    def _runs_away(self, problem: Problem) -> Bool[Array, ""]:
        """Whether x has run away, and the objective with it.

        A fall of no more than the function's own size suggests a distant minimum in a large unit.
        So a slow fall, as of a logarithm, has to go on for 1 / ε times as far.
        """
        eps, best = float(jnp.finfo(self.size.dtype).eps), self.best
        falls = (self.start - best.objective) * eps**0.5 > self.unit_step
        travelled = norm(best.x - self.origin) * jnp.where(falls | problem.is_operator, 1, eps)
        return best.feasible & runs_away(travelled, self.length)

    def _sized(self, solver: AbstractSolver, problem: Problem, answer: Answer) -> "Record":
        """The record with the sizes that `answer` shows. Its best point is already noted."""
        known = self.unit_step > 0
        cuts = answer.cuts.take(slice(answer.terms.size))
        unit_step = jnp.where(
            known, self.unit_step, jnp.sum(jnp.abs(cuts.value) + norm(cuts.slope))
        )
        if problem.is_operator:
            return replace(self, unit_step=unit_step, size=jnp.where(known, self.size, unit_step))
        start = jnp.where(known, self.start, answer.objective)
        size = function_size(
            start=start,
            best=self.best.objective,
            terms=self.best.terms,
            unit_step=unit_step,
            rtol=solver.relative_tolerance(start.dtype),
        )
        return replace(self, start=start, unit_step=unit_step, size=size)

    def _contradicted(
        self, solver: AbstractSolver, sizes: Sizes, answer: Answer, stored: Cuts
    ) -> Contradiction:
        """Whether an old cut passes above the new point, or a new cut above an old point."""
        terms = answer.terms.size
        row = sizes.row_of(stored.source, terms)
        harmless = jnp.concatenate([jnp.full(terms, self.tolerance(solver)), self.row_tolerance])
        row_size = self.row_scale + jnp.nan_to_num(jnp.abs(answer.inequality), posinf=0)
        scale = jnp.concatenate([jnp.full(terms, self.unit_step), row_size])
        value = jnp.concatenate([answer.terms, answer.inequality])[row]
        known = stored.valid & jnp.isfinite(value)

        _, twin = answer.cuts.matching(stored.source, sizes.pieces + sizes.inequalities)
        paired = stored.valid & twin.valid
        new_slope = jnp.where(paired[:, None], twin.slope, stored.slope)
        old, new = (Minorant(cuts.point, cuts.value, cuts.slope) for cuts in (stored, twin))
        limits = harmless[row], scale[row]
        of_old = old.contradicted_by(
            answer.x, jnp.where(known, value, 0), *limits, new_slope, self.data_eps
        )
        of_new = new.contradicted_by(
            stored.point, stored.value, *limits, stored.slope, self.data_eps
        )
        return Contradiction(
            slight=jnp.any((known & of_old.slight) | (paired & of_new.slight)),
            clear=jnp.any((known & of_old.clear) | (paired & of_new.clear)),
        )

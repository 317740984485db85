"""Translational cuts as published: centre the level set, lower the level, repeat."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, get_args

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, PyTree

from ..._core.flatten import Shapes, as_arrays, flatten, split_variables, working_dtype
from ..._core.problem import Problem
from ..._core.report import Report, Scalar, Start, Vector
from ..._core.results import RESULTS, first_result
from ..._core.solver import check_range, number
from ..._numerics.box import extent, inside
from ..._numerics.control import select
from ..interior import settings, verdict
from ..interior.base import AbstractPathSolver
from ..interior.build import model_of
from ..interior.certificate import certify, leftover, violations
from ..interior.cold import first_solve
from ..interior.model import Model, Point
from ..interior.newton import Equations
from ..interior.solver import PrimalDualCuts
from ..interior.state import State as PathState
from ..interior.step import indicated
from .analysis import CutDiagnostics, analyse
from .centring import LevelSet, Newton, centre, point_at
from .third import Path

#: The first range of the tether in units of the size of x, and the factor by which it can grow.
_FIRST_RANGE, _RANGE_GROWTH = 10, 4
#: The tether is taut once x has moved by this share of its range.
_TAUT = 0.1
#: The cuts begin once the equalities hold to this share of their allowance.
_ON_EQUALITIES = 1e-3
#: They end when the gap is within this factor of that of the smoothed centre.
_NEAR_CENTRE = 100
#: A step of the global method takes all n³ third derivatives.
_MOST_GLOBAL_VARIABLES = 100


class _Helper(PrimalDualCuts):
    """The primal-dual method, with a level even above a single piece."""

    def model(self, problem: Problem, x: Vector) -> Model:
        return model_of(problem, x, levelled=True)


class State(eqx.Module):
    """The iterate, which a primal-dual step can also advance, and the course of the cuts.

    Attributes:
        fall: how much the last cut lowered the level, or inf before the first centre.
        range: the distance over which the tether lets one centring move x.
        centres: how the centre moves as the level falls.
        warm: whether the start came from an earlier solve, so that it can be cut at once.
    """

    path: PathState
    level: Scalar
    fall: Scalar
    range: Scalar
    centres: Path
    warm: bool = eqx.field(static=True)


class TranslationalCuts(AbstractPathSolver[State]):
    """The method of Burke, Goldstein, Tseng and Ye, "Translational cuts for convex minimization".

    A step is one cut: it lowers the level R to (1 - α)·F(x) + α·R, and takes Newton steps to an
    inexact centre of the new level set. The first step only centres. The paper has neither
    constraints nor smoothing: steps of `PrimalDualCuts` lead to the first strictly feasible
    point, and from the last cut to a smoothed centre.

    Attributes:
        alpha: α, the share of the distance from F(x) to the level that a cut leaves.
        diameter: C₀, a bound on the first level set's diameter. With it a centre must pass the
            paper's test (1). Without it, a small Newton decrement is enough.
        level: R₀, the first level. It is used if it is above the objective at a cold start.
        curvature: μ of Assumption B, a lower bound on the eigenvalues of −∇²φ. With `lipschitz` it
            adds condition (10) to test (1), which then needs no `diameter`.
        lipschitz: B₁, a bound on the length of each piece's gradient in the first level set.
        newton: how a centre is found. `"halley"` extrapolates the path of centres and corrects each
            step, both with the third derivative. `"plain"` uses only the first two. `"global"` is
            the method that the paper analyses: from the last centre, it takes the share
            min(1, μ²/(L‖∇φ‖)) of each Newton step, and never backtracks. It is slow, and far
            slower if `alpha` is small.
    """

    alpha: Any = eqx.field(default=0.1, converter=number)
    diameter: Any = eqx.field(default=None, converter=number)
    level: Any = eqx.field(default=None, converter=number)
    curvature: Any = eqx.field(default=None, converter=number, kw_only=True)
    lipschitz: Any = eqx.field(default=None, converter=number, kw_only=True)
    newton: Newton = eqx.field(default="halley", static=True, kw_only=True)

    def __check_init__(self) -> None:
        check_range("alpha", self.alpha, 0, 1)
        check_range("diameter", self.diameter, 0)
        check_range("level", self.level, -jnp.inf)
        check_range("curvature", self.curvature, 0)
        check_range("lipschitz", self.lipschitz, 0)
        if (self.curvature is None) != (self.lipschitz is None):
            raise ValueError(
                "Give `curvature` and `lipschitz` together: condition (10) needs both."
            )
        if self.newton not in get_args(Newton):
            raise ValueError(f"`newton` must be one of {get_args(Newton)}, but is {self.newton!r}.")

    def check(self, problem: Problem, x: Vector) -> None:
        super().check(problem, x)
        if self.newton == "global" and (
            problem.equality is not None or x.size > _MOST_GLOBAL_VARIABLES
        ):
            raise ValueError(
                f'`newton="global"` takes no `equality`, and at most {_MOST_GLOBAL_VARIABLES} '
                "variables. Leave `newton` out."
            )

    def default_max_steps(self, problem: Problem, x: Vector) -> int:
        # A cut removes about one part in k of the gap, where k rows are active.
        return 2000 + 50 * x.size

    def diagnostics(
        self,
        fn: Callable[[Any, Any], PyTree],
        x: PyTree,
        level: ArrayLike,
        args: PyTree = None,
        *,
        epsilon: ArrayLike = 1e-8,
    ) -> CutDiagnostics:
        """The quantities of the paper's analysis for the pieces `fn(x, args)` below `level`."""
        variables, constants = split_variables(as_arrays(x, integers=True))
        dtype, shapes = working_dtype(variables, args), Shapes.of(variables)

        def pieces(flat: Vector) -> Array:
            return flatten(fn(eqx.combine(shapes.unflatten(flat), constants), args), dtype)

        limit = self._slope_limit(dtype)
        limit = jnp.asarray(jnp.nan, dtype) if limit is None else limit
        level, alpha = jnp.asarray(level, dtype), jnp.asarray(self.alpha, dtype)
        return analyse(pieces, flatten(variables, dtype), level, alpha, limit, epsilon)

    def _slope_limit(self, dtype: Any) -> Scalar | None:
        """g(θ)/θ: the largest that meets conditions (3) and (10), if their constants are known."""
        limits = []
        if self.diameter is not None:
            limits.append(
                (1 - jnp.asarray(self.alpha, dtype)) / (4 * jnp.asarray(self.diameter, dtype))
            )
        if self.curvature is not None:
            limits.append(
                jnp.asarray(self.curvature, dtype) / (2 * jnp.asarray(self.lipschitz, dtype))
            )
        return jnp.min(jnp.stack(limits)) if limits else None

    @property
    def _helper(self) -> _Helper:
        return _Helper(rtol=self.rtol, atol=self.atol)

    def init(self, problem: Problem, start: Start) -> State:
        path = self._helper.init(problem, start)
        model, point = path.model.on(problem), path.point
        # A centre's duals can be huge beside a constraint, so the size is taken before any.
        slopes = model.row_slopes(point.x, (), point.duals)[0].entrywise(jnp.abs)
        size = jnp.maximum(jnp.abs(path.report.objective), jnp.sum(slopes.combined(point.duals[0])))
        known = path.scales.unit_step
        size = jnp.where((known == 0) & jnp.isfinite(size), size, known)
        path = replace(path, scales=replace(path.scales, unit_step=size))
        inf = jnp.full_like(path.origin, jnp.inf)
        warm = start.duals is not None
        return State(path, inf, inf, _FIRST_RANGE * path.origin, Path.unknown(point.x), warm)

    def step(self, problem: Problem, state: State, running: Bool[Array, ""]) -> State:
        path, model, scales = state.path, state.path.model.on(problem), state.path.scales
        point = _on_equalities(model, path.point, scales.units)
        if len(scales.allowance) == 0 and problem.smoothing is None:
            return self._cut(model, state, point, running)
        rows = (
            None if model.inequality is None else model.terms[model.inequality].masked(point.rows)
        )
        violation = violations(model, point.x, rows)
        is_inequality = jnp.arange(len(violation)) < (0 if rows is None else len(rows))
        near = scales.rounding + _ON_EQUALITIES * scales.allowance
        cutting = jnp.all(violation < jnp.where(is_inequality, -scales.rounding, near))
        cutting |= jnp.isfinite(state.level)
        if problem.smoothing is not None:
            smoothed = _NEAR_CENTRE * model.degree(point) * problem.smoothing
            cutting &= model.complementarity(point) > smoothed

        def follow() -> State:
            moved = self._helper.step(problem, path, running & ~cutting)
            return replace(state, path=moved, level=jnp.full_like(state.level, jnp.inf))

        return lax.cond(cutting, lambda: self._cut(model, state, point, running & cutting), follow)

    def _next_level(self, state: State, start: Point) -> Scalar:
        dtype = start.x.dtype
        alpha, top, first = jnp.asarray(self.alpha, dtype), start.objective, _level_of(start)
        if state.warm:
            first = top + alpha * (first - top)
        elif self.level is not None:
            given = jnp.asarray(self.level, dtype)
            first = jnp.where(given > top, given, first)
        level = jnp.where(jnp.isinf(state.level), first, top + alpha * (state.level - top))
        info = jnp.finfo(dtype)
        return jnp.maximum(level, top + 2 * info.eps * jnp.abs(top) + info.tiny**0.4)

    def _cut(self, model: Model, state: State, start: Point, running: Array) -> State:
        path, problem, dtype = state.path, model.problem, start.x.dtype
        level, limit = self._next_level(state, start), self._slope_limit(dtype)
        tether = 1 / state.range**2 if limit is None else jnp.zeros((), dtype)
        decrement = float(jnp.finfo(dtype).eps) ** (0.2 if limit is None else 0.4)
        goal = LevelSet(level, tether, decrement, limit, path.origin, self.newton)
        guess = None
        if self.newton != "global":
            guess = start.x + state.centres.step(state.level - level)
        found = centre(self, model, start, path.scales, goal, guess, running)

        point = found.point
        report = certify(self, model, point, found.scales, path.report)
        if self.diameter is not None and len(model.terms) == 1 and problem.equality is None:
            report = _sufficient_test(model, point.x, report, level, self.diameter)
        # The level always falls, if slowly, until precision runs out.
        at_level = replace(report, objective=level)
        progress = path.progress.after(at_level, verdict.resolution(at_level))
        solved = problem.is_solved(report, self.tolerance(report.objective, report.size))
        report = replace(
            report,
            result=first_result(
                (found.result != RESULTS.max_steps, found.result),
                (solved, RESULTS.max_steps),
                (progress.stalled(settings.PATIENCE), RESULTS.stalled),
            ),
            oracle_calls=path.report.oracle_calls + found.calls,
            newton_steps=path.report.newton_steps + found.steps,
        )
        path = replace(path, point=point, scales=found.scales, progress=progress, report=report)
        # Cuts that do not get shallower, with the tether taut, lead to a far optimum.
        fall, depth = state.level - level, (1 - jnp.asarray(self.alpha, dtype)) / (start.x.size + 1)
        steady = fall > (1 - _TAUT * depth) * state.fall
        taut = jnp.linalg.norm(point.x - start.x) > _TAUT * state.range
        wider = jnp.where(steady & taut, _RANGE_GROWTH, 1) * state.range
        return State(path, level, fall, wider, found.path, state.warm)

    def report(self, problem: Problem, state: State) -> Report:
        return state.path.report

    def finish(self, problem: Problem, state: State, report: Report) -> Report:
        path, model, point = state.path, state.path.model.on(problem), state.path.point
        damping = jnp.abs(leftover(model, point)) / (settings.FAR * extent(point.x))
        system = Equations.at(model, point, path.scales.units).factorised(
            damping, jnp.asarray(True)
        )
        predictor = system.solve(system.pulls(None, None), [None] * len(model.terms))
        return self._helper.finish(
            problem, replace(path, active=indicated(system, predictor)), report
        )


def _level_of(point: Point) -> Scalar:
    """The level that a point's slacks imply."""
    return jnp.max(point.pieces + point.variables[0].slack[:, 0])


def _on_equalities(model: Model, point: Point, units: Vector) -> Point:
    """The point moved onto the equalities, if it is clearly off them and the bounds allow it."""
    problem = model.problem
    if problem.equality is None:
        return point
    step = first_solve(model, point.x, units)[0]
    x = inside(point.x + step, problem.lower, problem.upper)
    moved, _ = model.point(x, lambda k, at: model.terms[k].settle(at, point.variables[k]))
    clear = jnp.max(jnp.abs(step)) > jnp.finfo(x.dtype).eps ** 0.5 * extent(x)
    usable = clear & jnp.all(x == point.x + step) & jnp.isfinite(moved.value)
    return select(usable, moved, point)


def _sufficient_test(
    model: Model, x: Vector, report: Report, level: Scalar, diameter: Any
) -> Report:
    """The paper's test (4) as a bound: R - R* is at most the centre's geometric mean slack."""
    point = point_at(model, x, level)
    count = model.degree(point)
    slope = point.slope * count / model.complementarity(point)
    reach = jnp.linalg.norm(slope) * jnp.asarray(diameter, level.dtype)
    bound = level - jnp.exp((jnp.sum(jnp.log(point.variables[0].slack)) + reach) / count)
    bound -= 4 * jnp.finfo(level.dtype).eps * jnp.abs(level)
    better = bound > report.lower_bound
    return replace(
        report,
        lower_bound=jnp.where(better, bound, report.lower_bound),
        radius=jnp.where(better, jnp.inf, report.radius),
    )

"""A conic problem, solved through its dual, whose Newton matrix has a row for each equality.

The dual of min ⟨c, x⟩ with A x = b and x in K is min b · y with z = c + Aᵀy in K. That is a problem
with kinks: z is in a cone if the largest eigenvalue of −z is at most 0. Its duals make up x, which
is therefore always in K. For every x′ that is feasible, ⟨c, x′⟩ = ⟨z, x′⟩ − b · y ≥ −b · y.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool, PyTree

from ..._core.problem import Problem
from ..._core.report import AbstractImplicit, Duals, Report, Scalar, Start, Vector
from ..._core.results import RESULTS, first_result
from ..._numerics.box import extent
from ..._numerics.control import finite, only_if, select
from ..._numerics.product_cone import ProductCone
from ..._trace.lift import Kink, Lifted
from ...cones import PSD, Free, Nonnegative, SecondOrder
from . import settings
from . import solver as inner
from .base import AbstractPathSolver, past_size_limit
from .state import State as DualState

#: Blocks of one kind and order, as (kind, order). "free" and "entries" have the order 1.
Key = tuple[str, int]
_KINDS = {Free: "free", Nonnegative: "entries", SecondOrder: "norm", PSD: "eigenvalue"}
#: How many products with A estimate the size of its terms.
_PROBES = 4
#: The rounding of the data leaves a row this many units in the last place of that size.
_ROW_UNITS = 8


def _grouped(cone: ProductCone, z: Any) -> dict[Key, Any]:
    """The blocks of z, with a row for each cone. Those of one kind and order are joined."""
    groups: dict[Key, list[Any]] = {}
    end = 0
    for block, shape in zip(cone.cones, cone.shapes, strict=True):
        kind, start, end = _KINDS[type(block)], end, end + math.prod(shape)
        order = shape[-1] if kind in ("norm", "eigenvalue") else 1
        key = ("entries" if order == 1 and kind != "free" else kind, order)
        if end > start:
            width = order**2 if kind == "eigenvalue" else order
            groups.setdefault(key, []).append(z[start:end].reshape(-1, width))
    library = np if isinstance(z, np.ndarray) else jnp
    return {key: library.concatenate(parts) for key, parts in groups.items()}


class _Slack(eqx.Module):
    """z as a function of y."""

    equality: Any
    cost: Vector
    cone: ProductCone = eqx.field(static=True)

    def __call__(self, y: Vector) -> Vector:
        if self.equality is None:
            return self.cone.symmetrise(self.cost)
        return self.cone.symmetrise(self.cost + jax.vjp(self.equality, 0 * self.cost)[1](y)[0])

    def blocks(self, y: Vector) -> dict[Key, Array]:
        return _grouped(self.cone, self(y))

    def free(self, y: Vector) -> Vector:
        return self.blocks(y)["free", 1][:, 0]


def _linear(cost: Vector, y: Vector) -> Array:
    return (cost @ y)[None]


class _Outside(Lifted):
    """For each cone, the largest eigenvalue of −z. `function` is the `_Slack`."""

    def sweep(self, x: Vector, level: Callable[[int, Array], Array]) -> Array:
        rows, count = [x[:0]], 0
        for (kind, order), z in self.function.blocks(x).items():  # pyright: ignore
            if kind == "entries":
                rows.append(-z[:, 0])
            elif kind == "norm":
                rows.append(level(count, z[:, 1:].T) - z[:, 0])
            elif kind == "eigenvalue":
                rows.append(level(count, -z.reshape(-1, order, order)))
            count += order > 1
        return jnp.concatenate(rows)

    def __call__(self, x: Vector) -> Array:
        def value(_: int, at: Array) -> Array:
            return jnp.linalg.norm(at, axis=0) if at.ndim == 2 else jnp.linalg.eigvalsh(at)[:, -1]

        return self.sweep(x, value)


class _Dual(Problem):
    """Where equalities repeat, it is level but for the rounding of b, which must not steer y."""

    has_rounded_slope: ClassVar[bool] = True


def _cost(problem: Problem, x: Vector) -> Vector:
    return jax.grad(lambda x: problem.fn(x)[0])(jnp.zeros_like(x))


def dual_of(problem: Any, x: Vector, cost: Vector | None = None) -> tuple[Problem, Vector]:
    """The dual of a conic problem, or of one with another cost, and y = 0."""
    # With no equalities, one unknown that nothing reads stands in for y.
    b = jnp.zeros_like(x[:1]) if problem.equality is None else -problem.equality(jnp.zeros_like(x))
    slack = _Slack(problem.equality, _cost(problem, x) if cost is None else cost, problem.cone)
    blocks = _grouped(problem.cone, np.zeros(x.size, bool))
    kinks = tuple(
        Kink(kind, len(block), order - (kind == "norm"), 1, kind, "")
        for (kind, order), block in blocks.items()
        if order > 1
    )
    free, untraced = ("free", 1), None
    dual = _Dual(
        "minimise",
        Partial(_linear, b),
        inequality=_Outside(slack, kinks, untraced) if set(blocks) - {free} else None,  # pyright: ignore
        equality=Partial(_Slack.free, slack) if free in blocks else None,
        data_eps=problem.data_eps,
    )
    return dual, jnp.zeros_like(b)


def _first_multipliers(problem: Problem, cost: Vector, zero: Vector) -> Vector:
    """A y in the units of the cost: one exact step of steepest descent on |c + Aᵀy|² from 0."""
    if problem.equality is None:
        return zero
    along = jax.linearize(problem.equality, 0 * cost)[1]
    direction = along(cost)
    direction /= jnp.max(jnp.abs(direction))
    (change,) = jax.linear_transpose(along, cost)(direction)
    return finite(-direction * (change @ cost) / (change @ change))


def _sizes(equality: Callable[[Vector], Vector], x: Vector) -> Vector:
    """The size beside which each row of A x − b must be small: as a rule, that of its terms."""
    constant, along = jax.linearize(equality, 0 * x)
    # A may be a function, with no entries to read. Irregular weights keep terms from cancelling.
    weights = jax.random.uniform(jax.random.key(0), (_PROBES, len(x)), x.dtype, -1, 1)

    def probed(x: Vector) -> Vector:
        return jnp.max(jnp.abs(jax.vmap(lambda each: along(each * x))(weights)), axis=0)

    terms = probed(x) + jnp.abs(constant)
    # The terms of a row such as x₁ = 0 vanish. It borrows a size, as far as its coefficients allow.
    borrowed = jnp.minimum(jnp.max(terms), probed(jnp.max(jnp.abs(x))))
    return jnp.maximum(terms, jnp.minimum(1, borrowed))


def _primal(problem: Problem, x: Vector, lagrangian: Callable[[Problem], Scalar]) -> Vector:
    """x, which is minus the slope of the dual's Lagrangian in the cost."""
    return -jax.grad(lambda cost: lagrangian(dual_of(problem, x, cost)[0]))(_cost(problem, x))


def _duals(problem: Any, x: Vector, y: Vector) -> Duals:
    slack = _Slack(problem.equality, _cost(problem, x), problem.cone)(y)
    return Duals(jnp.ones_like(x[:1]), None, None if problem.equality is None else y, slack)


class _ThroughDual(AbstractImplicit):
    """The derivative of the primal answer, from that of the dual one."""

    dual: AbstractImplicit
    x: Vector

    def state(self, problem: Problem) -> PyTree:
        return self.dual.state(dual_of(problem, self.x)[0])

    def answer(self, problem: Problem, state: PyTree) -> tuple[Vector, Duals]:
        x = _primal(problem, self.x, lambda dual: self.dual.lagrangian(dual, state))
        return x, _duals(problem, x, state.x)

    def lagrangian(self, problem: Problem, state: PyTree) -> Scalar:
        return -self.dual.lagrangian(dual_of(problem, self.x)[0], state)


class _Memory(eqx.Module):
    duals: Duals
    memory: PyTree


class State(eqx.Module):
    """The solve of the dual.

    Attributes:
        cost: c, until the dual has proved infeasible. The problem then has a ray of descent, and is
            unbounded if it is feasible. The solve goes on `probing`, with a cost that is bounded.
    """

    dual: DualState
    cost: Vector
    probing: Bool[Array, ""]


class DualForm(AbstractPathSolver[State]):
    """`PrimalDualCuts` for `conic`."""

    kinds: ClassVar[tuple[str, ...]] = ("conic",)

    @property
    def _inner(self) -> inner.PrimalDualCuts:
        return inner.PrimalDualCuts(rtol=self.rtol, atol=self.atol)

    def misfit(self, problem: Any, x: Vector) -> str | None:
        """Why the problem needs another solver, if it does."""
        for cone in problem.cone.cones:
            if type(cone) not in _KINDS:
                return f"PrimalDualCuts has no barrier for the cone {type(cone).__name__}."
        excess = past_size_limit(*dual_of(problem, x))
        return excess and f"The dual problem is too large for PrimalDualCuts: {excess}."

    def check(self, problem: Problem, x: Vector) -> None:
        if (misfit := self.misfit(problem, x)) is not None:
            raise ValueError(f"{misfit} Use SmoothedRadial.")

    def init(self, problem: Problem, start: Start) -> State:
        dual, y = dual_of(problem, start.x)
        cost, memory = _cost(problem, start.x), start.memory
        first = Start(_first_multipliers(problem, cost, y))
        if start.duals is not None and start.duals.equality is not None:
            y = jnp.where(jnp.isfinite(start.duals.equality), start.duals.equality, 0)
            first = Start(y, Duals())
            rows = jax.eval_shape(dual.rows, y)
            if isinstance(memory, _Memory) and np.shape(memory.duals.inequality) == np.shape(
                rows.inequality
            ):
                first = Start(y, memory.duals, memory.memory)
        return State(self._inner.init(dual, first), cost, jnp.asarray(False))

    def step(self, problem: Any, state: State, running: Bool[Array, ""]) -> State:
        def probe(state: State) -> State:
            cost = problem.cone.identity(state.cost)
            dual, y = dual_of(problem, cost, cost)
            return State(self._inner.init(dual, Start(y)), cost, jnp.asarray(True))

        state = only_if(running & (state.dual.report.result == RESULTS.infeasible), probe, state)
        dual, _ = dual_of(problem, state.cost, state.cost)
        return replace(state, dual=self._inner.step(dual, state.dual, running))

    def _report(self, problem: Problem, x: Vector, dual: Report) -> Report:
        """The certificate of x and the dual's point."""
        y, objective, rtol = dual.x, problem.fn(x)[0], self.relative_tolerance(x.dtype)
        residual = allowed = jnp.zeros_like(y)
        if problem.equality is not None:
            rtol = jnp.maximum(self.feasibility_tolerance(jnp.ones_like(rtol)), rtol)
            rtol += _ROW_UNITS * problem.data_eps
            residual, allowed = jnp.abs(problem.equality(x)), rtol * _sizes(problem.equality, x)
        # Where z is outside the cone, x′ of twice the size of x could gain this much.
        bound = -dual.objective - 2 * dual.infeasibility * jnp.sum(jnp.abs(x))
        # What x gains by missing the equalities is charged.
        bound = jnp.minimum(bound, objective - jnp.abs(y) @ residual)
        return Report.at(
            x,
            objective,
            lower_bound=jnp.where(dual.feasible, bound, -jnp.inf),
            radius=jnp.where(dual.infeasibility > 0, extent(x), jnp.inf),
            size=dual.size,
            feasible=jnp.all(residual <= allowed) & (dual.newton_steps > 0),
            infeasibility=jnp.max(residual),
            stationarity=dual.infeasibility,
            duals=_duals(problem, x, y),
            oracle_calls=dual.oracle_calls,
            newton_steps=dual.newton_steps,
        )

    def report(self, problem: Problem, state: State) -> Report:
        point, found = state.dual.point, state.dual.report

        def lagrangian(dual: Problem) -> Scalar:
            model = state.dual.model.on(dual)
            return model.total(model.linked(point.x, point.levels, point.duals), point.duals)

        x = _primal(problem, state.cost, lagrangian)
        report = self._report(problem, x, found)
        result = first_result(
            (state.probing & report.feasible, RESULTS.unbounded),
            (found.result == RESULTS.unbounded, RESULTS.infeasible),
            (found.result == RESULTS.infeasible, RESULTS.max_steps),
            (found.result != RESULTS.max_steps, found.result),
            (state.dual.progress.stalled(settings.PATIENCE), RESULTS.stalled),
        )
        bound = jnp.where(state.probing, -jnp.inf, report.lower_bound)
        return replace(report, result=result, lower_bound=bound)

    def finish(self, problem: Problem, state: State, report: Report) -> Report:
        dual, _ = dual_of(problem, state.cost, state.cost)
        ending = RESULTS.where(state.probing, RESULTS.infeasible, report.result)
        found = self._inner.finish(dual, state.dual, replace(state.dual.report, result=ending))
        evidence = _ThroughDual(found.evidence, report.x)
        x, _ = evidence.answer(problem, found.evidence.known())
        new = self._report(problem, x, found)
        solved = problem.is_solved(new, self.tolerance(new.objective, new.size)) & ~state.probing
        stalled = report.result == RESULTS.stalled
        accepted = solved & (stalled | (report.result == RESULTS.success))
        return replace(
            select(accepted, new, report),
            result=RESULTS.where(accepted & stalled, RESULTS.max_steps, report.result),
            trusted=found.trusted,
            doubted=found.doubted,
            evidence=evidence,
            memory=_Memory(found.duals, found.memory),
        )

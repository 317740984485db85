"""The derivative of a point and its duals, from the linearised optimality conditions.

The gradient of the Lagrangian stays zero, the active constraints stay active, and the active
pieces of a group stay level with each other while their weights keep their sum. At a smoothed
centre no row is active: each one gives way, with the stiffness dual² / smoothing.
"""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from .._numerics.box import pinned
from .._numerics.control import finite
from .._numerics.factor import Square
from .._trace.derivatives import jacobian
from .linearised import keep, solve_linearised, stack, weighted
from .problem import Problem
from .report import Duals, Report, Scalar, Vector
from .rooted import Linear, Rooted
from .solver import AbstractSolver


class Sampled(Problem):
    """A local problem whose rows come from points beside the answer.

    Attributes:
        error: by how much their values may be off. Rows that differ by less count as one.
        resolution: takes the place of the solver's.
        steepness: a typical slope for each variable, which stands for its unit.
    """

    error: Scalar = eqx.field(kw_only=True)
    resolution: Scalar = eqx.field(kw_only=True)
    steepness: Vector = eqx.field(kw_only=True)


def _active_rows(problem: Problem, report: Report) -> Duals:
    """One for each row that is held, and zero for the others."""
    active, duals = report.active, report.duals
    assert active is not None, "A solver that differentiates x reports its active rows."
    if problem.smoothing is not None:
        active = jax.tree.map(lambda mask: mask & (problem.smoothing == 0), active)
    if duals.equality is not None:
        active = replace(active, equality=jnp.ones(duals.equality.shape, bool))
    if duals.lower is not None and duals.upper is not None:
        # A variable with no room is held by the one bound that it presses on.
        fixed, presses_down = (
            pinned(report.x, problem.lower, problem.upper),
            duals.lower >= duals.upper,
        )
        active = replace(
            active,
            lower=jnp.where(fixed, presses_down, active.lower),  # pyright: ignore
            upper=jnp.where(fixed, ~presses_down, active.upper),  # pyright: ignore
        )
    return jax.tree.map(lambda mask: mask.astype(report.x.dtype), active)


def _rows(problem: Problem, x: Vector, duals: Duals) -> Duals:
    rows = problem.rows(x)
    return rows if duals.weights is not None else replace(rows, weights=None)


def _stiffness(problem: Problem, report: Report) -> Duals:
    """How hard each row of a smoothed centre resists."""
    assert problem.smoothing is not None
    smoothing = jnp.where(problem.smoothing > 0, problem.smoothing, jnp.inf)
    stiffness = jax.tree.map(lambda dual: dual**2 / smoothing, report.duals)
    if stiffness.equality is not None:
        stiffness = replace(stiffness, equality=jnp.zeros_like(stiffness.equality))
    if stiffness.lower is None or stiffness.upper is None:
        return stiffness
    room = ~pinned(report.x, problem.lower, problem.upper)
    return replace(stiffness, lower=keep(room, stiffness.lower), upper=keep(room, stiffness.upper))


def _matrices(problem: Problem, report: Report) -> tuple[Square, Duals]:
    """The Hessian of the Lagrangian, with what the soft rows add, and the slope of each row."""
    x, duals = report.x, report.duals
    hessian = finite(jacobian(lambda x: problem.gradient(x, duals), x))
    slopes = jax.tree.map(finite, jacobian(lambda x: _rows(problem, x, duals), x))
    if problem.smoothing is not None:
        stiffness = _stiffness(problem, report)
        soft = weighted(problem, stiffness, slopes)
        for weight, block in zip(*map(jax.tree.leaves, (stiffness, soft)), strict=True):
            hessian = hessian + block.T @ (weight[:, None] * block)
    return hessian, slopes


class LocalRows(Rooted):
    """The answer of any solver, on the rows of its `local_problem`.

    Where the conditions leave x or the duals open, they move by the least scaled norm.
    """

    solver: AbstractSolver
    report: Report

    def _local(self, problem: Problem, state: tuple[Vector, Duals]) -> tuple[Problem, Report]:
        report = replace(self.report, x=state[0], duals=state[1])
        return self.solver.local_problem(problem, report), report

    def known(self) -> tuple[Vector, Duals]:
        return self.report.x, self.report.duals

    def residual(self, problem: Problem, state: tuple[Vector, Duals]) -> tuple[Vector, Duals]:
        (x, duals), (local, _) = state, self._local(problem, state)
        rows = _rows(local, x, duals)
        if (smoothing := local.smoothing) is not None:
            # More smoothing widens a row's slack, just as raising the row would.
            soft = _stiffness(local, replace(self.report, x=x, duals=duals))
            widen = lambda row, dual, on: row + smoothing / jnp.where(on > 0, dual, jnp.inf)  # noqa: E731
            rows = jax.tree.map(widen, rows, duals, soft)
        return local.gradient(x, duals), rows

    def solve(self, problem: Problem, state: Any, linear: Linear, target: Vector) -> Vector:
        (local, report), (force, rises) = self._local(problem, state), self.unflattened(target)
        tolerance = self.solver.tolerance(report.objective, report.size)
        accuracy: tuple = tolerance, self.solver.resolution(target.dtype)
        if isinstance(local, Sampled):
            accuracy = local.error, local.resolution, local.steepness
        active, soft = _active_rows(local, report), None
        matrices = jax.jit(lambda: _matrices(local, report), inline=True)
        if local.smoothing is not None:
            stiffness = _stiffness(local, report)
            soft = stiffness, *(weighted(local, stiffness, a) for a in (matrices()[1], rises))
            for weight, block, rise in zip(*map(jax.tree.leaves, soft), strict=True):
                force += (weight * rise) @ block
        target = jnp.concatenate([force, stack(weighted(local, active, rises), force[:0])])
        found = solve_linearised(local, active, matrices, self.checked, target, *accuracy)
        x, duals = self.unflattened(found)
        if soft is not None:
            duals = jax.tree.map(lambda a, w, block, rise: a + w * (block @ x - rise), duals, *soft)
        return ravel_pytree((x, duals))[0]

    def answer(self, problem: Problem, state: tuple[Vector, Duals]) -> tuple[Vector, Duals]:
        return state

    def lagrangian(self, problem: Problem, state: tuple[Vector, Duals]) -> Scalar:
        return self._local(problem, state)[0].lagrangian(*state)

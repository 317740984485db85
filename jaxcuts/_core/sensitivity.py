"""The derivative of a point and its duals, from the linearised optimality conditions.

The gradient of the Lagrangian stays zero, the active constraints stay active, and the active
pieces of a group stay level with each other while their weights keep their sum. At a smoothed
centre no row is active: each one gives way, with the stiffness dual² / smoothing.
"""

import itertools
from collections.abc import Callable
from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from .._numerics.box import pinned
from .._numerics.control import finite
from .._numerics.factor import Square
from .._trace.derivatives import jacobian
from .linearised import keep, solve_linearised, stack, weighted
from .problem import Problem
from .report import Duals, Report, Scalar, Vector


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


def solution_tangent(
    local_of: Callable[[PyTree], Problem],
    data: PyTree,
    data_dot: PyTree,
    report: Report,
    tolerance: Scalar,
    resolution: float | Scalar,
) -> tuple[Vector, Duals]:
    """The tangents of `report.x` and `report.duals` as the data of the local problem move.

    Where the conditions leave them open, the answer is the one of least scaled norm.
    """
    x, duals, problem = report.x, report.duals, local_of(data)
    steepness = None
    if isinstance(problem, Sampled):
        tolerance, resolution, steepness = problem.error, problem.resolution, problem.steepness

    def conditions(data: PyTree) -> tuple[Vector, Duals, Scalar | None]:
        problem = local_of(data)
        return problem.gradient(x, duals), _rows(problem, x, duals), problem.smoothing

    _, (gradient_dot, rows_dot, smoothing_dot) = jax.jvp(conditions, (data,), (data_dot,))
    active = _active_rows(problem, report)
    matrices = jax.jit(lambda: _matrices(problem, report), inline=True)
    force, soft = -gradient_dot, None
    if problem.smoothing is not None:
        stiffness = _stiffness(problem, report)
        # More smoothing widens a row's slack, just as raising the row would.
        pushed = jax.tree.map(
            lambda row, dual: row + smoothing_dot / jnp.where(dual > 0, dual, 1), rows_dot, duals
        )
        soft = (
            stiffness,
            weighted(problem, stiffness, matrices()[1]),
            weighted(problem, stiffness, pushed),
        )
        for weight, block, push in zip(*map(jax.tree.leaves, soft), strict=True):
            force = force - (weight * push) @ block

    target = jnp.concatenate([force, -stack(weighted(problem, active, rows_dot), x[:0])])
    found = solve_linearised(problem, active, matrices, target, tolerance, resolution, steepness)
    blocks, structure = jax.tree.flatten(duals)
    x_dot, *parts, _ = jnp.split(found, list(itertools.accumulate(map(len, [x, *blocks]))))
    duals_dot = structure.unflatten(parts)
    if soft is not None:
        duals_dot = jax.tree.map(
            lambda dot, weight, block, push: dot + weight * (block @ x_dot + push), duals_dot, *soft
        )
    return x_dot, duals_dot

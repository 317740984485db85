"""The derivative of a point and its duals, from the linearised optimality conditions.

The gradient of the Lagrangian stays zero, the active constraints stay active, and the active
pieces of a group stay level with each other while their weights keep their sum. At a smoothed
centre no row is active: each one gives way, with the stiffness dual² / smoothing.
"""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from .._numerics.box import pinned
from .._numerics.derivatives import jacobian
from .._numerics.saddle import solve_saddle
from .problem import Problem
from .report import Duals, Report, Scalar, Vector

Matrix = Float[Array, "rows size"]


def _by_row(values: Array, like: Array) -> Array:
    return values.reshape(values.shape + (1,) * (like.ndim - 1))


def _keep(mask: Bool[Array, " rows"], rows: Array) -> Array:
    return jnp.where(_by_row(mask, rows), rows, 0)


def _finite(array: Array) -> Array:
    return jnp.where(jnp.isfinite(array), array, 0)


def _centred(problem: Problem, weight: Float[Array, " rows"], pieces: Array) -> Array:
    """Each piece less the weighted mean of its group, which eliminates the group's level."""
    pieces = _keep(weight > 0, pieces)
    weighted = _by_row(weight, pieces) * pieces
    if problem.groups is None:
        total, mass = jnp.sum(weighted, axis=0, keepdims=True), jnp.sum(weight, keepdims=True)
    else:
        total = jax.ops.segment_sum(weighted, problem.groups, problem.group_count)[problem.groups]
        mass = jax.ops.segment_sum(weight, problem.groups, problem.group_count)[problem.groups]
    return _keep(weight > 0, pieces - total / _by_row(jnp.where(mass > 0, mass, 1), total))


def _weighted(problem: Problem, weight: Duals, rows: Duals) -> Duals:
    """The rows that have weight, with the pieces centred, and zero for the others."""
    kept = jax.tree.map(lambda w, row: _keep(w > 0, row), weight, rows)
    if weight.weights is None or rows.weights is None:
        return kept
    return replace(kept, weights=_centred(problem, weight.weights, rows.weights))


def _stack(rows: Duals, empty: Array) -> Array:
    return jnp.concatenate([empty, *jax.tree.leaves(rows)])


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


def _scales(
    hessian: Matrix, rows: Duals, raw_pieces: Matrix, floor: Scalar, symmetric: bool
) -> tuple[Vector, Array]:
    """Column and row scales that make the system independent of the units of x and of f."""
    eps = float(jnp.finfo(hessian.dtype).eps)
    curvature = jnp.abs(jnp.diag(hessian))
    if not symmetric:
        # The Jacobian of a game has nothing on its diagonal.
        curvature = jnp.max(jnp.maximum(jnp.abs(hessian), jnp.abs(hessian.T)), axis=0)
    pieces = raw_pieces if rows.weights is None else rows.weights
    spread = jnp.sum(pieces**2, axis=0)
    # Differences between gradients that are mere rounding must not be scaled up to matter.
    spread = jnp.where(spread > (16 * eps) ** 2 * jnp.sum(raw_pieces**2, axis=0), spread, 0)
    curved = curvature > 0
    ratios = jnp.where(curved, spread / jnp.where(curved, curvature, 1), 0)
    # The change in f at which curvature and kinks weigh the same, taken from the geometric mean.
    counted = ratios > 0
    logs = jnp.log(jnp.where(counted, ratios, 1))
    balance = jnp.exp(jnp.sum(logs) / jnp.maximum(jnp.sum(counted.astype(logs.dtype)), 1))
    value = jnp.maximum(jnp.where(jnp.any(counted), balance, 0), floor)
    value = jnp.where(value > 0, value, 1)
    diagonal = curvature + spread / value
    largest = jnp.max(diagonal)
    metric = jnp.where(largest > 0, jnp.maximum(diagonal, eps**0.5 * largest), 1)

    def normalise(block: Matrix) -> Array:
        squares = jnp.sum(block**2 / metric[None, :], axis=1)
        return lax.rsqrt(jnp.where(squares > 0, squares, 1))

    constraints = replace(rows, weights=None)
    row_scale = jax.tree.map(normalise, constraints)
    for block, scale in zip(jax.tree.leaves(constraints), jax.tree.leaves(row_scale), strict=True):
        diagonal = diagonal + jnp.sum((block * scale[:, None]) ** 2, axis=0)
    if rows.weights is not None:
        row_scale = replace(row_scale, weights=jnp.full(len(pieces), lax.rsqrt(value)))
    column_scale = jnp.where(diagonal > 0, lax.rsqrt(jnp.where(diagonal > 0, diagonal, 1)), 0)
    return column_scale, _stack(row_scale, jnp.zeros(0, hessian.dtype))


def solution_tangent(
    local_of: Callable[[PyTree], Problem],
    data: PyTree,
    data_dot: PyTree,
    report: Report,
    tolerance: Scalar,
    resolution: float,
) -> tuple[Vector, Duals]:
    """The tangents of `report.x` and `report.duals` as the data of the local problem move.

    Where the conditions leave them open, the answer is the one of least scaled norm.
    """
    x, duals, problem = report.x, report.duals, local_of(data)

    def rows_of(problem: Problem, x: Vector) -> Duals:
        rows = problem.rows(x)
        return rows if duals.weights is not None else replace(rows, weights=None)

    def conditions(data: PyTree) -> tuple[Vector, Duals, Scalar | None]:
        problem = local_of(data)
        return problem.gradient(x, duals), rows_of(problem, x), problem.smoothing

    _, (gradient_dot, rows_dot, smoothing_dot) = jax.jvp(conditions, (data,), (data_dot,))
    hessian = _finite(jacobian(lambda x: problem.gradient(x, duals), x))
    slopes = jax.tree.map(_finite, jacobian(lambda x: rows_of(problem, x), x))
    force = -gradient_dot

    soft = None
    if problem.smoothing is not None:
        smoothing = jnp.where(problem.smoothing > 0, problem.smoothing, jnp.inf)
        stiffness = jax.tree.map(lambda dual: dual**2 / smoothing, duals)
        if duals.equality is not None:
            stiffness = replace(stiffness, equality=jnp.zeros_like(duals.equality))
        if stiffness.lower is not None and stiffness.upper is not None:
            room = ~pinned(x, problem.lower, problem.upper)
            stiffness = replace(
                stiffness, lower=_keep(room, stiffness.lower), upper=_keep(room, stiffness.upper)
            )
        # More smoothing widens a row's slack, just as raising the row would.
        pushed = jax.tree.map(
            lambda row, dual: row + smoothing_dot / jnp.where(dual > 0, dual, 1), rows_dot, duals
        )
        soft = (
            stiffness,
            _weighted(problem, stiffness, slopes),
            _weighted(problem, stiffness, pushed),
        )
        for weight, block, push in zip(*map(jax.tree.leaves, soft), strict=True):
            hessian = hessian + block.T @ (weight[:, None] * block)
            force = force - (weight * push) @ block

    active = _active_rows(problem, report)
    held = _weighted(problem, active, slopes)
    no_rows = jnp.zeros((0, x.size), x.dtype)
    raw_pieces = no_rows if held.weights is None else _keep(active.weights > 0, slopes.weights)  # pyright: ignore
    columns, rows = _scales(
        *lax.stop_gradient((hessian, held, raw_pieces, tolerance / resolution**0.5)),
        problem.symmetric,
    )
    x_dot, stacked = solve_saddle(
        columns[:, None] * hessian * columns[None, :],
        rows[:, None] * _stack(held, no_rows) * columns[None, :],
        (columns * force, -rows * _stack(_weighted(problem, active, rows_dot), no_rows[:, 0])),
        symmetric=problem.symmetric,
        resolution=resolution,
    )
    x_dot, stacked = columns * x_dot, rows * stacked

    blocks, structure = jax.tree.flatten(duals)
    ends = [sum(map(len, blocks[: index + 1])) for index in range(len(blocks))]
    duals_dot = structure.unflatten(jnp.split(stacked, ends)[:-1])
    if soft is not None:
        duals_dot = jax.tree.map(
            lambda dot, weight, block, push: dot + weight * (block @ x_dot + push), duals_dot, *soft
        )
    return x_dot, duals_dot

"""Solving the linearised optimality conditions, on the rows that are active."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._numerics.control import geometric_mean, only_if
from .._numerics.factor import Square, diagonal_of
from .._numerics.saddle import saddle_product, solve_saddle
from .instance import as_instance
from .problem import Problem
from .report import Duals, Scalar, Vector

Matrix = Float[Array, "rows size"]
Weights = Float[Array, " rows"]


def _by_row(values: Array, like: Array) -> Array:
    return values.reshape(values.shape + (1,) * (like.ndim - 1))


def keep(mask: Bool[Array, " rows"], rows: Array) -> Array:
    return jnp.where(_by_row(mask, rows), rows, 0)


def _centred(problem: Problem, weight: Weights, pieces: Array) -> Array:
    """Each piece less the weighted mean of its group, which eliminates the group's level."""
    pieces = keep(weight > 0, pieces)
    scaled = _by_row(weight, pieces) * pieces
    if problem.groups is None:
        total, mass = jnp.sum(scaled, axis=0, keepdims=True), jnp.sum(weight, keepdims=True)
    else:
        total = jax.ops.segment_sum(scaled, problem.groups, problem.group_count)[problem.groups]
        mass = jax.ops.segment_sum(weight, problem.groups, problem.group_count)[problem.groups]
    return keep(weight > 0, pieces - total / _by_row(jnp.where(mass > 0, mass, 1), total))


def weighted(problem: Problem, weight: Duals, rows: Duals) -> Duals:
    """The rows that have weight, with the pieces centred, and zero for the others."""
    kept = jax.tree.map(lambda w, row: keep(w > 0, row), weight, rows)
    if weight.weights is None or rows.weights is None:
        return kept
    return replace(kept, weights=_centred(problem, weight.weights, rows.weights))


def stack(rows: Duals, empty: Array) -> Array:
    """All kinds of row in one array, which is `empty` if there are none."""
    return jnp.concatenate([empty, *jax.tree.leaves(rows)])


def _packed(
    problem: Problem, active: Weights, slopes: Matrix
) -> tuple[Matrix, Vector, Array | None]:
    """The active pieces' centred slopes, their sums of squares before, and a basis.

    Many pieces are replaced by a few orthonormal combinations of them, the rows of the basis, which
    changes no least-norm solution. Unless the solution is degenerate, each is one active piece.
    """

    def of(active: Weights, slopes: Matrix) -> tuple[Matrix, Vector]:
        return _centred(problem, active, slopes), jnp.sum(keep(active > 0, slopes) ** 2, axis=0)

    count, most = len(slopes), slopes.shape[1] + 1
    if count < 4 * most or problem.groups is not None:
        return *of(active, slopes), None
    _, chosen = lax.top_k(active.astype(jnp.float32), most)
    basis = (chosen[:, None] == lax.iota(chosen.dtype, count)[None, :]).astype(slopes.dtype)

    def rotated(_: Any) -> tuple[Matrix, Vector, Array]:
        centred, steep = of(active, slopes)
        basis, rows = jnp.linalg.qr(centred)
        spare = (0, 1), (0, 0)
        return jnp.pad(rows, spare), steep, jnp.pad(keep(active > 0, basis).T, spare)

    return only_if(jnp.sum(active) > most, rotated, (*of(active[chosen], slopes[chosen]), basis))


def _scales(
    hessian: Square,
    rows: Duals,
    steep: Vector,
    floor: Scalar,
    symmetric: bool,
    steepness: Vector | None,
) -> tuple[Vector, Array]:
    """Column and row scales that make the system independent of the units of x and of f.

    `steep` is the sum of squares of the active pieces' slopes, before they were centred.
    """
    eps = float(jnp.finfo(hessian.dtype).eps)
    curvature = jnp.abs(diagonal_of(hessian))
    if not symmetric:
        # The Jacobian of a game has nothing on its diagonal.
        curvature = jnp.max(jnp.maximum(jnp.abs(hessian), jnp.abs(hessian.T)), axis=0)
    pieces = hessian[:0] if rows.weights is None else rows.weights
    spread = jnp.sum(pieces**2, axis=0)
    # Differences between gradients that are mere rounding must not be scaled up to matter.
    spread = jnp.where(spread > (16 * eps) ** 2 * steep, spread, 0)
    curved = curvature > 0
    ratios = jnp.where(curved, spread / jnp.where(curved, curvature, 1), 0)
    # The change in f at which curvature and kinks weigh the same, taken from the geometric mean.
    counted = ratios > 0
    balance = geometric_mean(ratios, counted)
    value = jnp.maximum(jnp.where(jnp.any(counted), balance, 0), floor)
    value = jnp.where(value > 0, value, 1)
    diagonal = curvature + spread / value
    squares = 1.0 if steepness is None else (steepness / jnp.max(steepness)) ** 2
    largest = jnp.max(diagonal / squares) * squares
    metric = jnp.where(largest > 0, jnp.maximum(diagonal, eps**0.5 * largest), squares)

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
    return column_scale, stack(row_scale, jnp.zeros(0, hessian.dtype))


def solve_linearised(
    problem: Problem,
    active: Duals,
    matrices: Callable[[], tuple[Square, Duals]],
    checked: Callable[[Vector, Vector, Bool[Array, ""]], Vector],
    target: Vector,
    tolerance: Scalar,
    resolution: float | Scalar,
    steepness: Vector | None = None,
) -> Vector:
    """The change of x and then of the duals, differentiable to any order.

    Args:
        active: one for each row that is held, and zero for the others.
        matrices: gives the Hessian and the slope of each row.
        checked: is given each target, its solution, and whether the forces balance.
        target: the force on x and then the change that each row must make. It is one vector,
            because the transpose needs all of it to be linear, and a part may be zero.
        steepness: a typical slope for each variable, if their units are known.
    """
    hessian, slopes = matrices()
    size, held = len(hessian), stack(weighted(problem, active, slopes), hessian[:0])

    def multiply(z: Vector) -> Vector:
        return jnp.concatenate(saddle_product(hessian, held, (z[:size], z[size:])))

    def invert(transposed: bool, target: Vector) -> tuple[Vector, Bool[Array, ""]]:
        # Only higher derivatives call `multiply`, so building the matrices again costs a first one
        # nothing, and here a CPU builds them for one instance at a time.
        hessian, slopes = matrices()
        kept, steep, basis = weighted(problem, active, slopes), jnp.zeros_like(target[:size]), None
        a, b = target[:size], target[size:]
        if active.weights is not None and slopes.weights is not None:
            pieces, steep, basis = _packed(problem, active.weights, slopes.weights)
            kept = replace(kept, weights=pieces)
        if basis is not None:
            b = jnp.concatenate([basis @ b[: basis.shape[1]], b[basis.shape[1] :]])
        floor = tolerance / resolution**0.5
        columns, rows = _scales(hessian, kept, steep, floor, problem.symmetric, steepness)
        (u, v), left = solve_saddle(
            columns[:, None] * (hessian.T if transposed else hessian) * columns[None, :],
            rows[:, None] * stack(kept, hessian[:0]) * columns[None, :],
            (columns * a, rows * b),
            symmetric=problem.symmetric,
            resolution=resolution,
        )
        u, v = columns * u, rows * v
        parts = [u, v] if basis is None else [u, v[: len(basis)] @ basis, v[len(basis) :]]
        return jnp.concatenate(parts), left <= resolution**0.25

    def solver(transposed: bool) -> Callable[[Any, Vector], Vector]:
        return lambda _, b: checked(b, *as_instance(functools.partial(invert, transposed), b))

    forward = solver(False)
    backward = forward if problem.symmetric else solver(True)
    return lax.custom_linear_solve(multiply, target, forward, backward, symmetric=problem.symmetric)

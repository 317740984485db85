"""Dense factorisations: the platform's own, or plain loops for a small matrix on a CPU.

There a library call costs more than its arithmetic, and keeps the caller from being one kernel.
"""

import jax.numpy as jnp
import jax.scipy.linalg
from jax import lax
from jaxtyping import Array, Float

from .control import fori_loop
from .kernel import has_kernels, one_kernel

Square = Float[Array, "size size"]
Wide = Float[Array, "size width"]

MOST_ROWS = 32
MOST_ENTRIES = 4096


def _is_small(matrix: Wide) -> bool:
    return has_kernels() and 0 < len(matrix) <= MOST_ROWS and matrix.size <= MOST_ENTRIES


def _get(array: Array, index: Array, axis: int = 0) -> Array:
    return lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)


def _set(array: Array, index: Array, row: Array) -> Array:
    return lax.dynamic_update_index_in_dim(array, row, index, 0, allow_negative_indices=False)


def _places(count: int, like: Array) -> Array:
    return jnp.arange(count, dtype=like.dtype)


def gram(rows: Wide) -> Square:
    """`rows @ rows.T`."""

    def loop(rows: Wide) -> Square:
        blank = jnp.zeros((len(rows), len(rows)), rows.dtype)
        return fori_loop(0, len(rows), lambda j, done: _set(done, j, rows @ _get(rows, j)), blank)

    return one_kernel(loop)(rows) if _is_small(rows) else rows @ rows.T


def cholesky(matrix: Square) -> Square:
    """The lower factor of a symmetric matrix. It ends in NaN unless that is positive definite."""

    def loop(matrix: Square) -> Square:
        def advance(j: Array, done: Square) -> Square:
            row = _get(matrix, j) - _get(done, j, 1) @ done
            row = jnp.where(_places(len(row), j) < j, 0, row * lax.rsqrt(_get(row, j)))
            return _set(done, j, row)

        return fori_loop(0, len(matrix), advance, jnp.zeros_like(matrix))

    if _is_small(matrix):
        return one_kernel(loop)(matrix).T
    return lax.linalg.cholesky(matrix, symmetrize_input=False)


def cho_solve(factor: Square, target: Float[Array, " size"]) -> Float[Array, " size"]:
    """The solution for the matrix `factor @ factor.T`, where `factor` is lower triangular."""
    size = len(target)

    def substitute(columns: Square, j: Array, left: Array) -> Array:
        column = _get(columns, j)
        value = _get(left, j) / _get(column, j)
        return jnp.where(_places(size, j) == j, value, left - value * column)

    def loops(factor: Square, target: Array) -> Array:
        half = fori_loop(0, size, lambda j, left: substitute(factor.T, j, left), target)
        return fori_loop(0, size, lambda j, left: substitute(factor, size - 1 - j, left), half)

    if _is_small(factor):
        return one_kernel(loops)(factor, target)
    return jax.scipy.linalg.cho_solve((factor, True), target)


def gram_factor(rows: Wide) -> Square:
    """A lower triangular root of `gram(rows)`, found by orthogonalising the independent rows."""

    def advance(j: Array, carry: tuple[Wide, Square]) -> tuple[Wide, Square]:
        left, done = carry
        products = left @ _get(left, j)
        scale = lax.rsqrt(_get(products, j))
        shares = jnp.where(_places(len(left), j) < j, 0, products * scale)
        return left - shares[:, None] * (scale * _get(left, j))[None, :], _set(done, j, shares)

    def gram_schmidt(rows: Wide) -> Square:
        # Rows of unit size keep the squares from underflowing.
        unit = jnp.max(jnp.abs(rows), axis=1, keepdims=True)
        blank = jnp.zeros((len(rows), len(rows)), rows.dtype)
        return unit * fori_loop(0, len(rows), advance, (rows / unit, blank))[1].T

    if _is_small(rows):
        return one_kernel(gram_schmidt)(rows)
    return jnp.linalg.qr(rows.T, mode="r").T

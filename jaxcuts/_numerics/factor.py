"""Cholesky factors, and a projection by QR."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

Square = Float[Array, "size size"]


def cholesky(matrix: Square) -> Square:
    """The lower factor of a symmetric matrix, and NaN unless that is positive definite."""
    return lax.linalg.cholesky(matrix, symmetrize_input=False)


def upper_factor(matrix: Square) -> Square:
    """The upper factor for `cho_solve`. In both matrices, only the upper triangle matters."""
    return lax.linalg.cholesky_p.bind(matrix.T).T


def cho_solve(factor: Square, target: Float[Array, " size"]) -> Float[Array, " size"]:
    """The solution for the matrix `factor.T @ factor`, where only the upper triangle is read."""
    half = lax.linalg.triangular_solve(factor, target, left_side=True, transpose_a=True)
    return lax.linalg.triangular_solve(factor, half, left_side=True)


def inverse_root(matrix: Square) -> Square:
    """`R` with `R Rᵀ` the inverse of a positive definite matrix, and NaN for any other."""

    # As a call with this name, it is one operation that `small_form` can replace.
    def jaxcuts_inverse_root(matrix: Square) -> Square:
        identity = jnp.eye(len(matrix), dtype=matrix.dtype)
        return lax.linalg.triangular_solve(cholesky(matrix), identity, left_side=True, lower=True).T

    return jax.jit(jaxcuts_inverse_root)(matrix.T)


def outside_range(matrix: Float[Array, "rows size"], target: Array) -> Float[Array, " rows"]:
    """The part of `target` that is orthogonal to the columns of a tall matrix.

    Q is applied as I − V T Vᵀ, from its reflections V. CUDA would form it one instance at a time.
    """
    (reflections, scales), (rows, size) = jnp.linalg.qr(matrix, mode="raw"), matrix.shape
    vectors = jnp.triu(reflections, 1) + jnp.eye(size, rows, dtype=matrix.dtype)
    vectors = jnp.where((scales == 0)[:, None], 0, vectors)
    inverse = jnp.triu(vectors @ vectors.T, 1) + jnp.diag(1 / jnp.where(scales == 0, 1, scales))

    def turned(vector: Array, transposed: bool) -> Array:
        shares = lax.linalg.triangular_solve(
            inverse, vectors @ vector, left_side=True, transpose_a=transposed
        )
        return vector - shares @ vectors

    # The second pass removes the rounding of the first, which is relative to all of the target.
    for _ in range(2):
        target = turned(turned(target, True).at[:size].set(0), False)
    return target


def diagonal_of(matrix: Square) -> Float[Array, " size"]:
    """The diagonal, by a slice that fuses with its neighbours, which a gather does not."""
    return lax.slice_in_dim(matrix.ravel(), 0, None, len(matrix) + 1)

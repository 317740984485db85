"""Cholesky factors, also of a matrix that may be singular, and a projection by QR."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

Square = Float[Array, "size size"]

#: A shift that is too small grows by this factor. The arithmetic explains so many units of one.
SHIFT_GROWTH, _ARITHMETIC_UNITS = 16, 100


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


def data_shift(shift: Float[Array, ""], data_eps: float) -> Float[Array, ""]:
    """The least share of its diagonal to add to a Hessian, once it needs the share `shift`.

    Past the rounding of the arithmetic, that of the data is the cause. A shift that was barely
    enough would leave a direction with no stiffness, along which that rounding would steer.
    """
    rounded = shift > _ARITHMETIC_UNITS * jnp.finfo(shift.dtype).eps
    return jnp.where(rounded, SHIFT_GROWTH * data_eps, jnp.zeros_like(shift))


def semidefinite_root(matrix: Square, data_eps: float) -> tuple[Square, Bool[Array, ""]]:
    """`L` with `L Lᵀ` the matrix plus the least shift that it needs, and whether that was rounding.

    A matrix that is not finite counts as semidefinite, and has a root of NaN.
    """
    info = jnp.finfo(matrix.dtype)
    eps, floor = max(float(info.eps), data_eps), float(info.tiny) ** 0.75
    diagonal = jnp.abs(diagonal_of(matrix))
    largest = jnp.max(jnp.abs(matrix))

    def failed(root: Square) -> Bool[Array, ""]:
        return ~jnp.isfinite(root[-1, -1]) & jnp.isfinite(largest)

    def attempt(carry: tuple[Array, Square]) -> tuple[Array, Square]:
        shift = jnp.maximum(SHIFT_GROWTH * carry[0], data_shift(carry[0], data_eps))
        # Cancellation can leave noise on a diagonal entry that should be zero, so a large shift
        # is relative to the whole matrix.
        scale = diagonal + jnp.where(shift > 100 * eps, largest * (shift / eps**0.5) ** 4, 0)
        shifted = matrix + jnp.diag(shift * jnp.minimum(scale, largest) + floor)
        return shift, cholesky(shifted)

    start = jnp.asarray(info.eps / 8, matrix.dtype), jnp.full_like(matrix, jnp.nan)
    _, root = lax.while_loop(lambda c: failed(c[1]) & (c[0] < 2 * eps**0.5), attempt, start)
    return root, ~failed(root)

"""Functions of symmetric matrices, spelt so that they are smooth where the matrix is definite.

Each is NaN elsewhere, from which the solver backs off.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array

#: The trapezoidal rule for the logarithm errs by exp(-2 pi^2 / step), and by exp(-reach) in tails.
_STEP, _REACH = 0.6, 36.0


def symmetric(matrix: Array) -> Array:
    """The symmetric part."""
    return (matrix + matrix.mT) / 2


def asymmetric(matrix: Any, share: float, diagonal_share: float, floor: Any = 0.0) -> Any:
    """Which entries differ from their mirror images by more than rounding.

    That is a share of the entry, a share of the root of X[i, i] X[j, j], and the floor.
    """
    roots = abs(matrix.diagonal(axis1=-2, axis2=-1)) ** 0.5
    rounding = diagonal_share * roots[..., None] * roots[..., None, :] + floor
    return abs(matrix - matrix.mT) > share * abs(matrix) + rounding


def log_det(matrix: Array) -> Array:
    """log det X."""
    return 2 * jnp.log(jnp.diagonal(jnp.linalg.cholesky(matrix))).sum()


def matrix_fraction(columns: Array, matrix: Array) -> Array:
    """The trace of C' inv(X) C."""
    return jnp.sum(solve_triangular(jnp.linalg.cholesky(matrix), columns, lower=True) ** 2)


def logarithm(matrix: Array) -> Array:
    """log X, as the integral of (X - I) inv(X + s I) / (1 + s) over s > 0.

    Unlike a formula in the eigenvectors, it has derivatives where eigenvalues are repeated.
    """
    shifts = np.exp(np.arange(-_REACH, _REACH, _STEP)).astype(matrix.dtype)
    identity = np.eye(len(matrix), dtype=matrix.dtype)[None]
    factors = jnp.linalg.cholesky(matrix[None] + shifts[:, None, None] * identity)
    right = jnp.broadcast_to(matrix[None] - identity, factors.shape)
    half = solve_triangular(factors, right, lower=True)
    terms = solve_triangular(factors, half, lower=True, trans="T")
    return jnp.tensordot(_STEP * shifts / (1 + shifts), terms, 1)

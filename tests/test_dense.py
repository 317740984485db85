"""The small factorisations against LAPACK's, through NumPy."""

import jax
import numpy as np
import pytest

from jaxcuts._numerics import dense


@pytest.mark.parametrize("size", [1, 7, dense.MOST_ROWS + 1])
def test_factors_and_solutions(size):
    rng = np.random.default_rng(size)
    rows, target = rng.normal(size=(size, 40)), rng.normal(size=size)

    @jax.jit
    def compute(rows):
        factor = dense.cholesky(dense.gram(rows))
        return factor, dense.cho_solve(factor, target), dense.gram_factor(rows)

    factor, solution, other = compute(rows)
    np.testing.assert_allclose(factor, np.linalg.cholesky(rows @ rows.T), atol=1e-12)
    np.testing.assert_allclose(solution, np.linalg.solve(rows @ rows.T, target), rtol=1e-9)
    np.testing.assert_allclose(np.abs(other), np.abs(factor), atol=1e-12)


@pytest.mark.parametrize("matrix", [np.diag([1.0, -1, 1]), np.ones((3, 3)), np.zeros((3, 3))])
def test_a_matrix_that_is_not_positive_definite_ends_in_nan(matrix):
    assert np.isnan(jax.jit(dense.cholesky)(matrix)[-1, -1])


def test_orthogonalising_keeps_what_the_product_loses():
    """Läuchli's rows, so small that their squares underflow."""
    rows = np.float32(1e-25) * np.array([[1, 1e-5, 0], [1, 0, 1e-5]], np.float32)
    np.testing.assert_allclose(abs(dense.gram_factor(rows)[1, 1]), 2**0.5 * 1e-30, rtol=1e-4)

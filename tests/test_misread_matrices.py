"""Matrices and limits in another library's format are read rightly, or refused."""

import equinox as eqx
import jax
import numpy as np
import pytest
from jax.experimental.sparse import BCOO
from scipy import sparse

import jaxcuts as jc
from jaxcuts._problems.matrices import Entries, is_triangle
from jaxcuts.compat import fminimax

P = np.array([[1, 0, 0], [0, 1, 0.9], [0, 0.9, 1]])
UNITS = np.array([1e4, 1, 1e-3])
TALL = np.array([[1.0, 0], [-1, 1], [0, -2], [0.5, 1]])


@pytest.mark.parametrize("form", [np.asarray, sparse.csc_matrix, BCOO.fromdense])
def test_a_triangle_is_refused_in_any_units(form):
    with pytest.raises(ValueError, match="whole symmetric matrix"):
        jc.qp(form(np.triu(P * np.outer(UNITS, UNITS))), np.ones(3))


@pytest.mark.parametrize("form", [np.asarray, lambda P: Entries.of(sparse.coo_array(P))])
def test_a_traced_matrix_is_judged_entry_by_entry(form):
    nudged = np.eye(3) + 1e-5 * np.eye(3, k=1)
    for matrix, expected in ((P, False), (np.tril(P), True), (nudged, False)):
        scaled = form(matrix * np.outer(UNITS, UNITS))
        assert is_triangle(scaled) == expected
        assert eqx.filter_jit(is_triangle)(scaled) == expected


@pytest.mark.parametrize("convex", [True, False])
@pytest.mark.parametrize("rows", [2, 4])
def test_fminimax_refuses_a_transposed_jacobian(rows, convex):
    matrix = TALL[:rows]
    with pytest.raises(ValueError, match="a row for each piece"):
        fminimax(lambda x: matrix @ x, [0.0, 0], jac=lambda x: matrix.T, convex=convex)


def test_fminimax_takes_a_limit_that_is_an_array_of_one_entry():
    bounds = [(np.array([0.5]), None), (-3, jax.numpy.array([[-2.0]]))]
    found = fminimax(lambda x: x @ x, [1.0, 1], bounds=bounds)
    np.testing.assert_allclose(found.x, [0.5, -2], atol=1e-7)
    with pytest.raises(ValueError, match="one number"):
        fminimax(lambda x: x @ x, [1.0, 1], bounds=[(np.zeros(2), None)] * 2)

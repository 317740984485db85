"""The least-norm saddle-point solve behind every derivative, against NumPy's pseudo-inverse."""

import numpy as np
import pytest

from jaxcuts._numerics.saddle import solve_saddle


@pytest.mark.parametrize("dtype, error", [("float64", 1e-9), ("float32", 1e-4)])
@pytest.mark.parametrize("count", [10, 14], ids=["few rows", "many rows"])
def test_dependent_rows_that_contradict_each_other_get_the_least_squares(count, dtype, error):
    rng, size = np.random.default_rng(0), 20
    root, rows = rng.normal(size=(size, 2 * size)), rng.normal(size=(count, size)) / 4
    hessian = root @ root.T / (2 * size)
    rows[1], rows[2], rows[-2:] = rows[0], rows[3] - rows[4], 0
    target = rng.normal(size=size + count)
    matrix = np.block([[hessian, rows.T], [rows, np.zeros((count, count))]])
    expected = np.linalg.pinv(matrix, rcond=1e-12) @ target

    found, _ = solve_saddle(
        hessian.astype(dtype),
        rows.astype(dtype),
        tuple(np.split(target.astype(dtype), [size])),
        symmetric=True,
        resolution=float(np.finfo(dtype).eps) ** (2 / 3),
    )
    np.testing.assert_allclose(np.concatenate(found), expected, atol=error * abs(expected).max())

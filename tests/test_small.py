"""The faster forms of small operations against NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from jax import lax

from jaxcuts._cpu.small import MOST_ENTRIES, SHORT, small_form
from jaxcuts._numerics.factor import cholesky, inverse_root
from jaxcuts._trace.interpret import bind, evaluate

RNG = np.random.default_rng(0)


def in_small_forms(function, *operands, expected=True):
    """`function(*operands)`, in which some operation has a small form if that is expected."""
    used = []

    def rule(equation, values):
        if (form := small_form(equation)) is None:
            return bind(equation, values)
        used.append(equation)
        return jax.tree.leaves(form(*values))

    program = jax.make_jaxpr(function)(*operands)
    (result,) = jax.jit(lambda *values: evaluate(program, list(values), rule))(*operands)
    assert bool(used) == expected
    return result


@pytest.mark.parametrize(
    ("name", "shape", "axis"),
    [
        *[("sum", (length,), None) for length in (33, 48, 200, 1031, MOST_ENTRIES)],
        ("sum", (7, 9), None),
        ("sum", (200, 10), 0),
        ("sum", (500, 20), 1),
        ("sum", (8, 50, 20), 1),
        ("sum", (4000, 4), 0),
        ("sum", (3, 4, 5), 0),
        ("max", (203,), None),
        ("min", (70, 3), 0),
    ],
)
def test_reductions(name, shape, axis):
    array = RNG.normal(size=shape)
    found = in_small_forms(lambda a: getattr(jnp, name)(a, axis), array)
    np.testing.assert_allclose(found, getattr(np, name)(array, axis), atol=1e-11)


@pytest.mark.parametrize("place", [0, 17, 202])
def test_one_odd_entry_decides_a_reduction(place):
    odd = np.arange(203) == place
    assert in_small_forms(jnp.any, odd) and not in_small_forms(jnp.all, ~odd)
    for reduce in (jnp.sum, jnp.max, jnp.min):
        assert np.isnan(in_small_forms(reduce, np.where(odd, np.nan, 1.0)))


@pytest.mark.parametrize(
    ("left", "right", "summed"),
    [
        ((70,), (70,), ([0], [0])),
        ((100, 10), (10,), ([1], [0])),
        ((100,), (100, 10), ([0], [0])),
        ((10,), (100, 10), ([0], [1])),
        ((4, 9, 5), (9,), ([1], [0])),
        ((4, 40, 5), (40,), ([1], [0])),
        ((50, 8), (8, 50, 20), ([1, 0], [0, 1])),
        ((10, 203), (12, 203), ([1], [1])),
        ((12, 203), (3, 203), ([1], [1])),
        ((203, 10), (203, 7), ([0], [0])),
        ((64, 3), (64, 40), ([0], [0])),
        ((6, 5), (5, 7), ([1], [0])),
        ((5, 15), (5, 300), ([0], [0])),
        ((3, 4, 5), (5, 2, 4), ([2, 1], [0, 2])),
        ((1, 6), (6, 1), ([1], [0])),
        ((5, 1), (1, 4), ([1], [0])),
        ((4, 3), (5,), ([], [])),
        ((4, 3, 5), (3, 5), ([1, 2], [0, 1])),
        ((4, 3, 5), (5, 3), ([2, 1], [0, 1])),
        ((4, 3), (4, 3, 5), ([0, 1], [0, 1])),
    ],
)
def test_products(left, right, summed):
    left, right = RNG.normal(size=left), RNG.normal(size=right)
    found = in_small_forms(lambda a, b: jnp.tensordot(a, b, summed), left, right)
    np.testing.assert_allclose(found, np.tensordot(left, right, summed), atol=1e-12)


def test_parts_keep_their_order_in_one_vector():
    parts = [RNG.normal(size=length) for length in (3, 40, 1, 7)]
    found = in_small_forms(lambda *parts: jnp.concatenate(parts), *parts)
    np.testing.assert_array_equal(found, np.concatenate(parts))


@pytest.mark.skipif(not hasattr(lax, "stack"), reason="This JAX stacks by concatenating.")
def test_scalars_keep_their_places_in_a_stack():
    entries = np.array([2.0, np.nan, -np.inf, 5.0])
    np.testing.assert_array_equal(in_small_forms(lambda *e: jnp.stack(e), *entries), entries)
    np.testing.assert_array_equal(in_small_forms(lambda v: jnp.unstack(v)[2], entries), entries[2])


@pytest.mark.parametrize("size", [1, 7, 19, SHORT, SHORT + 1])
def test_factors(size):
    rows = RNG.normal(size=(size, 40))
    lower = np.where(np.tri(size, dtype=bool), rows @ rows.T, np.nan)
    found = in_small_forms(cholesky, lower, expected=size <= SHORT)
    np.testing.assert_allclose(found, np.linalg.cholesky(rows @ rows.T), atol=1e-12)
    root = in_small_forms(inverse_root, rows @ rows.T, expected=size <= SHORT)
    np.testing.assert_allclose(root @ root.T, np.linalg.inv(rows @ rows.T), atol=1e-12)


@pytest.mark.parametrize("matrix", [np.diag([1.0, -1, 1]), np.ones((3, 3)), np.zeros((3, 3))])
def test_a_matrix_that_is_not_positive_definite_gives_nan(matrix):
    assert np.all(np.isnan(np.diag(in_small_forms(cholesky, matrix))))
    assert np.all(np.isnan(np.diag(in_small_forms(inverse_root, matrix))))


@pytest.mark.parametrize("columns", [1, 3])
@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize("lower", [False, True])
def test_substitution_reads_one_triangle(lower, transpose, columns):
    matrix, targets = RNG.normal(size=(7, 7)) + 5 * np.eye(7), RNG.normal(size=(7, columns))

    def solve(a, b):
        return lax.linalg.triangular_solve(a, b, left_side=True, lower=lower, transpose_a=transpose)

    expected = scipy.linalg.solve_triangular(matrix, targets, int(transpose), lower)
    matrix[np.triu_indices(7, 1) if lower else np.tril_indices(7, -1)] = np.nan
    np.testing.assert_allclose(in_small_forms(solve, matrix, targets), expected, atol=1e-13)

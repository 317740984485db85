"""`qp`, on matrices as people hold them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO
from scipy import sparse

import jaxcuts as jc
from problems.layers import assert_matches_differences
from problems.published import DATA
from problems.qp import maros_meszaros

from .marks import slow_except

# The point (2, 1, -1), projected on the simplex with x₀ ≤ 0.75.
P, Q, G, H = np.eye(3), -np.array([2.0, 1, -1]), np.eye(3)[:1], np.array([0.75])
A, B, ANSWER = np.ones((1, 3)), np.ones(1), [0.75, 0.25, 0]
NAMES = sorted(path.stem for path in DATA.glob("qp/*.npz"))


@pytest.mark.parametrize(
    "form", slow_except([sparse.csc_matrix, BCOO.fromdense], sparse.csc_matrix)
)
def test_sparse_matrices(form):
    sol = jc.qp(form(P), Q, form(G), H, form(A), B, lower=0)
    np.testing.assert_allclose(sol.x, ANSWER, atol=1e-12)
    np.testing.assert_allclose(
        [*sol.multipliers.inequality, *sol.multipliers.equality], [0.5, 0.75]
    )


def test_derivatives_in_every_array():
    def solve(data):
        *matrices, lower, values = data
        matrices[2] = BCOO((values, np.array([[0, 0], [0, 1]])), shape=(1, 3))
        sol = jc.qp(*matrices, lower=lower)
        return jnp.concatenate([sol.x, sol.multipliers.lower, sol.multipliers.equality])

    data = [P + 0.1, Q, G, H, A, B, np.zeros(3), np.array([1.0, 0.0])]
    np.testing.assert_allclose(assert_matches_differences(solve, data)[:3], ANSWER, atol=1e-12)


def test_a_linear_programme_with_rows_that_say_nothing():
    rows = np.r_[G, G, np.zeros((1, 3)), np.ones((3, 3))]
    limits = np.array([0.75, 0.75, 0, 1e20, 1e30, np.inf])
    sol = jc.qp(None, Q, rows, limits, np.r_[A, A, 0 * A], [1, 1, 0], lower=0, upper=1e20)
    np.testing.assert_allclose(sol.x, ANSWER, atol=1e-12)


@pytest.mark.parametrize("form", [np.asarray, sparse.csc_matrix])
def test_a_triangle_is_refused(form):
    with pytest.raises(ValueError, match="whole symmetric matrix"):
        jc.qp(form(np.triu(P + 0.5)), Q)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [((P, Q, G), "together"), ((P[:2], Q), r"shape \(3, 3\)"), ((P, P), "vmap")],
)
def test_wrong_shapes_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        jc.qp(*arguments)


def test_each_ending_in_one_batch():
    squares = np.stack([P, P, np.diag([1, 1, -2]), np.triu(P + 0.5)])
    limits = np.array([[0.75], [-1], [0.75], [0.75]])

    def solve(square, limit):
        return jc.qp(square, Q, np.ones((1, 3)), limit, A, 0.75 * B, lower=-5, upper=5, throw=False)

    sol = jax.vmap(solve)(squares, limits)
    assert np.array_equal(sol.success, [True, False, False, False])
    assert np.array_equal(sol.result == jc.RESULTS.nonconvex, [False, False, True, False])
    # Between sum(x) <= -1 and sum(x) == 0.75, the least violation is halfway.
    assert (sol.result == jc.RESULTS.infeasible)[1]
    np.testing.assert_allclose([sol.x[1].sum(), sol.infeasibility[1]], [-0.125, 0.875], atol=1e-6)


def test_a_guess_is_carried_through_a_scan():
    def advance(guess, cost):
        sol = jc.qp(P, cost, A=A, b=B, lower=0, warm_start=guess)
        return jc.WarmStart(jnp.roll(sol.x, 1)), sol.x

    costs = np.stack([np.roll(-np.array([1.0, 0.5, -1]), shift) for shift in range(3)])
    _, points = jax.lax.scan(advance, jc.WarmStart(jnp.zeros(3)), costs)
    np.testing.assert_allclose(points, [np.roll(ANSWER, shift) for shift in range(3)], atol=1e-12)


@pytest.mark.parametrize("name", slow_except(NAMES, "dpklo1", "hs118"))
def test_maros_meszaros(name):
    matrices, bounds, constant, optimum = maros_meszaros(name)
    sol = jc.qp(*matrices, **bounds, throw=False)
    np.testing.assert_allclose(sol.objective + constant, optimum, rtol=1e-6, atol=1e-6)
    assert sol.success

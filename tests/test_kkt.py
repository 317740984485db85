"""The KKT system, made from a known solution or held against NumPy's least squares."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import ortho_group

import jaxcuts as jc
from jaxcuts._core.problem import Problem
from jaxcuts._linalg.kkt import Side
from jaxcuts._numerics.slopes import DenseSlopes
from jaxcuts._solvers.interior.build import model_of
from jaxcuts._solvers.interior.scale import Sizes
from jaxcuts._solvers.interior.tied import Tied

SIZE, TIES, COUNT = 8, 4, 200


@jax.jit
@jax.vmap
def solved(hessian, ties, steep, force, rises):
    ones, yes, hessian = jnp.ones(SIZE), jnp.asarray(True), DenseSlopes.of(hessian)
    model = model_of(Problem("minimise", lambda x: (x @ x)[None]), ones)
    parts = model, Sizes.at(ones, steep, hessian, ones), hessian, [DenseSlopes.of(ties)], yes
    singular = Tied.of(*parts).is_singular([0 * rises], ones[0], yes)
    found, _ = Tied.of(*parts, singular).least_squares(Side(force, [rises]), singular)
    return found.step, found.multipliers[0], singular


def planted(rng, weakest):
    """Hessians with this least eigenvalue, and ties that leave its direction free."""
    bases = ortho_group.rvs(SIZE, COUNT, random_state=rng)
    hessians = bases * np.r_[weakest, np.full(SIZE - 1, 0.1)][None, None] @ bases.mT
    return hessians, rng.normal(size=(COUNT, TIES, SIZE - 1)) @ bases.mT[:, 1:]


@pytest.mark.parametrize(("weakest", "steep"), [(1e-7, 1e-3), (1.5e-10, 1.0)])
def test_a_weak_direction_along_the_ties_is_solved_for(weakest, steep):
    """Its stiffness is near the rounding error of the factors, or far below it."""
    rng = np.random.default_rng(0)
    (hessians, ties), steps = planted(rng, weakest), rng.normal(size=(COUNT, SIZE, 1))
    forces, rises = (hessians @ steps)[..., 0], (ties @ steps)[..., 0]
    found, _, singular = solved(hessians, ties, np.full((COUNT, SIZE), steep), forces, rises)
    assert not np.any(singular)
    np.testing.assert_allclose(found, steps[..., 0], atol=1e-3)


def test_a_flat_direction_is_found_and_gets_no_long_step():
    rng = np.random.default_rng(1)
    (hessians, ties), forces = planted(rng, 0), rng.normal(size=(COUNT, SIZE))
    found, _, singular = solved(hessians, ties, 1 + 0 * forces, forces, 0 * forces[:, :TIES])
    assert np.all(singular) and np.abs(found).max() < 100
    np.testing.assert_allclose(ties @ found[..., None], 0, atol=1e-10)


def test_ties_that_repeat_share_their_force_and_meet_halfway():
    rng = np.random.default_rng(2)
    (hessians, ties), forces = planted(rng, 1), rng.normal(size=(COUNT, SIZE))
    ties[:, -1], rises = ties[:, 0], rng.normal(size=(COUNT, TIES))
    whole = np.block([[hessians, ties.mT], [ties, np.zeros((COUNT, TIES, TIES))]])
    expected = (np.linalg.pinv(whole) @ np.c_[forces, rises][..., None])[..., 0]
    steps, multipliers, singular = solved(hessians, ties, 1 + 0 * forces, forces, rises)
    assert not np.any(singular)
    np.testing.assert_allclose(np.c_[steps, multipliers], expected, atol=1e-5)


def test_a_slack_row_on_a_variable_with_no_cost_changes_no_derivative():
    """The equalities fix x at (2d, d, d), whatever the third variable's faint cost."""
    rows = np.array([[1.0, -1, -1], [0, 1, -1], [0, 0, 1]])

    def solve(d, faint):
        square = jnp.diag(jnp.array([1.0, 0, faint]))
        sol = jc.qp(square, np.zeros(3), np.eye(3)[1:], [9, 9], rows, jnp.array([0, 0, d]))
        return sol.x, sol.derivative_trusted

    slopes, trusted = jax.vmap(jax.jacrev(solve, has_aux=True))(
        np.array([1.5, 0, 1.5]), np.array([0, 0, 1e-14])
    )
    assert np.all(trusted)
    np.testing.assert_allclose(slopes, [[2, 1, 1]] * 3, atol=1e-8)

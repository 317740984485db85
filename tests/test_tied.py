"""Equations under ties, made from a known solution."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import ortho_group

import jaxcuts as jc
from jaxcuts._numerics.kkt import DenseKKT
from jaxcuts._numerics.slopes import DenseSlopes
from jaxcuts._numerics.tied import TiedSystem

SIZE, TIES, COUNT = 8, 4, 200


@jax.jit
@jax.vmap
def solved(hessian, ties, steep, force, rises):
    parts = DenseSlopes.of(hessian), [DenseSlopes.of(ties)], steep, jnp.ones(())
    system = TiedSystem.of(DenseKKT.of(None, None), *parts, jnp.ones(()), jnp.asarray(True))
    return system.least_norm(force, [rises])[0], system.is_singular()


@pytest.mark.parametrize(
    ("weakest", "steep"),
    [
        (1e-7, 1e-3),  # The springs' rounding is far above that stiffness, and the damping below.
        (1.5e-10, 1.0),  # The damping is a fifth of it, so each refinement gains little.
    ],
)
def test_a_weak_direction_along_the_ties_is_solved_for(weakest, steep):
    rng = np.random.default_rng(0)
    bases = ortho_group.rvs(SIZE, COUNT, random_state=rng)
    hessians = bases * np.r_[weakest, np.full(SIZE - 1, 0.1)][None, None] @ bases.mT
    ties = rng.normal(size=(COUNT, TIES, SIZE - 1)) @ bases.mT[:, 1:]
    steps = rng.normal(size=(COUNT, SIZE, 1))
    forces, rises = (hessians @ steps)[..., 0], (ties @ steps)[..., 0]
    found, singular = solved(hessians, ties, np.full((COUNT, SIZE), steep), forces, rises)
    assert not np.any(singular)
    np.testing.assert_allclose(found, steps[..., 0], atol=1e-3)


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

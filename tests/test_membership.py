"""Cones that are given only by a test of membership."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.special

import jaxcuts as jc
from jaxcuts import cones
from problems.conic import planted

from .marks import slow


def is_exponential(point):
    x, y, z = point
    return (y > 0) & (y * jnp.exp(x / y) <= z)


EXPONENTIAL = cones.Membership(is_exponential, [-1, 1, 1])
ROUND = cones.Membership(lambda x: x[0] >= jnp.linalg.norm(x[1:]), [1, 0, 0, 0])
FACES = np.arange(1.0, 7)


def test_the_least_eigenvalue_and_its_slope_match_the_closed_form():
    rng = np.random.default_rng(0)
    definite = cones.Membership(lambda x: jnp.linalg.eigvalsh(x)[0] >= 0, np.eye(3))
    root, x = rng.normal(size=(2, 3, 3))
    x, interior = x + x.T, root @ root.T + np.eye(3)
    least = jax.jit(jax.value_and_grad(definite.lambda_min))
    values, vectors = scipy.linalg.eigh(x, interior)
    for scale in (1e-20, 1.0, 1e20):
        value, slope = least(scale * x, interior)
        assert value / scale == pytest.approx(values[0], rel=1e-13)
        np.testing.assert_allclose(slope, np.outer(vectors[:, 0], vectors[:, 0]), atol=1e-8)
    assert np.isnan(least(x, -interior)[0])


def moments(x):
    return jnp.concatenate([x[:, 2], jnp.stack([x[:, 1].sum(), x[:, 1] @ FACES.astype(x.dtype)])])


def die(mean, solver, dtype, **options):
    """The die of most entropy with this mean. (t, p, 1) is in the cone if t ≤ −p ln p."""
    cost = np.tile([-1, 0, 0], (6, 1)).astype(dtype)
    target = jnp.append(jnp.ones(7, dtype), mean)
    options |= {"solver": solver, "differentiate": "objective"}
    return jc.conic(cost, moments, target, EXPONENTIAL, **options)


def test_the_search_for_a_first_point_survives_rounding_in_the_equalities():
    for mean in np.linspace(1.5, 5.5, 21):
        x = die(mean, jc.SmoothedRadial(), np.float64, max_steps=3).x
        np.testing.assert_allclose(moments(x), np.r_[np.ones(7), mean], atol=1e-13)
        assert np.all(jax.vmap(is_exponential)(x))


@pytest.mark.parametrize(
    ("solver", "dtype", "error"),
    [
        (jc.SmoothedRadial(), np.float64, 1e-5),
        slow(jc.SmoothedRadial(), np.float32, 3e-3),
        slow(jc.RadialSubgradient(), np.float64, 1e-2),
    ],
)
def test_the_exponential_cone(solver, dtype, error):
    def cost(mean):
        solution = die(mean, solver, dtype)
        return solution.objective, solution

    slope, solution = jax.grad(cost, has_aux=True)(dtype(4.5))
    rate = scipy.optimize.brentq(lambda r: scipy.special.softmax(r * FACES) @ FACES - 4.5, 0, 9)
    shares = scipy.special.softmax(rate * FACES)
    assert solution.result == jc.RESULTS.uncertified and solution.lower_bound == -np.inf
    assert solution.objective == pytest.approx(shares @ np.log(shares), abs=error)
    assert slope == pytest.approx(rate, abs=error**0.5)
    assert np.all(jax.vmap(is_exponential)(solution.x))
    expected = np.r_[np.ones(7), 4.5]
    np.testing.assert_allclose(moments(solution.x), expected, atol=100 * np.finfo(dtype).eps)
    # The dual slack is the cone's inward normal at (−p ln p, p, 1).
    normals = np.column_stack([-np.ones(6), -1 - np.log(shares), shares])
    np.testing.assert_allclose(solution.multipliers.cone, normals, atol=3 * error**0.5)


def test_a_product_with_the_other_cones():
    problem = planted(0, 2, 6, (2, 4), 3, 6)
    cone = problem.cone | {"second_order": ROUND}
    solution = jc.conic(problem.c, problem.A, problem.b, cone, solver=jc.SmoothedRadial())
    assert solution.objective == pytest.approx(problem.optimum, rel=1e-3)
    x = jax.device_get(solution.x)
    flat = np.concatenate([block.ravel() for block in x.values()])
    np.testing.assert_allclose(problem.A @ flat, problem.b, atol=1e-12)
    assert np.all(x["psd"] == x["psd"].T) and np.linalg.eigvalsh(x["psd"])[0] >= -1e-14
    assert x["nonnegative"].min() >= 0 and ROUND.lambda_min(x["second_order"]) >= 0


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="strictly inside"):
        cones.Membership(is_exponential, [0, 1, 1])
    with pytest.raises(ValueError, match="use `Free`"):
        cones.Membership(lambda x: True, [1, 1])
    with pytest.raises(TypeError, match="one boolean"):
        cones.Membership(lambda x: x >= 0, [1, 1])
    with pytest.raises(ValueError, match=r"must end in that of its `interior`, \(3,\)"):
        jc.conic(np.ones(4), None, None, EXPONENTIAL, solver=jc.SmoothedRadial())

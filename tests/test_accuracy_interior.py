"""Answers, verdicts and derivatives of the interior-point solver where rounding is most felt."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

import jaxcuts as jc
from problems.layers import LAYERS
from problems.published import load
from problems.workloads import chebyshev

from .marks import slow, slow_except

f32 = np.float32


def test_a_distant_bound_is_not_taken_as_active():
    def project(centre, upper):
        return jc.minimise(lambda x, c: (x - c) ** 2, f32(0), centre, upper=upper).x

    rng = np.random.default_rng(0)
    centres = f32(np.append(1000, rng.normal(size=999) * 10 ** rng.uniform(0, 3, 999)))
    uppers = f32(np.append(1100, centres[1:] * rng.uniform(0.5, 1.5, 999)))
    x, slopes = jax.jit(jax.vmap(jax.value_and_grad(project)))(centres, uppers)
    np.testing.assert_allclose(slopes, centres < uppers, atol=1e-4)
    assert np.array_equal(x[centres > uppers], uppers[centres > uppers])


def test_an_equality_written_as_two_inequalities():
    def project(point, total):
        return jc.minimise(
            lambda x, p: jnp.sum((x - p) ** 2),
            np.zeros(3, f32),
            point,
            lower=0.0,
            inequality=lambda x, _: jnp.stack([x.sum() - total, total - x.sum()]),
        ).x

    jacobian = jax.jit(jax.jacrev(project))
    expected = [[0.5, -0.5, 0], [-0.5, 0.5, 0], [0, 0, 0]]
    np.testing.assert_allclose(jacobian(f32([0.7, 0.2, -0.1]), f32(1)), expected, atol=1e-3)
    # With a total of zero, the feasible set is one point.
    np.testing.assert_allclose(jacobian(f32([0.7, 0.2, -0.1]), f32(0)), 0, atol=1e-3)


def test_a_start_on_the_optimal_kink():
    slope = jax.grad(lambda c: jc.minimise(lambda x, c: jnp.abs(x - c) + x**2, f32(0), c).x)
    np.testing.assert_allclose(slope(f32(0)), 1, atol=1e-4)


def test_the_active_rows_of_chebyshev_fits():
    rng = np.random.default_rng(0)
    matrices, targets = f32(rng.normal(size=(1000, 30, 4))), f32(rng.normal(size=(1000, 30)))

    def first(target, matrix):
        return jc.minimax(chebyshev, np.zeros(4, f32), (matrix, target)).x[0]

    slopes, wrong = np.asarray(jax.jit(jax.vmap(jax.grad(first)))(targets, matrices)), 0
    for matrix, target, slope in zip(matrices, targets, slopes, strict=True):
        rows = np.c_[np.r_[matrix, -matrix], -np.ones(60)]
        vertex = linprog(np.eye(5)[4], rows, np.r_[target, -target], bounds=(None, None))
        wrong += set(np.argsort(vertex.slack)[:5] % 30) != set(np.flatnonzero(slope))
    assert wrong <= 1


@pytest.mark.parametrize("dtype", slow_except([f32, np.float64], f32))
@pytest.mark.parametrize("solver", [None, slow(jc.TranslationalCuts())])
def test_a_distant_constraint_is_not_infeasible(solver, dtype):
    def solve(total):
        options = {"lower": 0.0, "inequality": lambda x, b: b - x.sum(), "solver": solver}
        return jc.minimax(lambda x, _: x @ x, np.zeros(2, dtype), total, **options).x

    totals = dtype([1e2, 1e4, 1e6, 1e9])
    np.testing.assert_allclose(jax.vmap(solve)(totals), np.outer(totals, [0.5, 0.5]), rtol=1e-3)


def test_a_row_of_zeros_that_rounding_has_broken():
    sol = jc.qp(np.eye(2), -np.ones(2), np.array([[0.0, 0], [1, 0]]), np.array([-3e-17, 0.5]))
    np.testing.assert_allclose(sol.x, [0.5, 1])


@pytest.mark.parametrize("dtype", slow_except([f32, np.float64], f32))
@pytest.mark.parametrize("name", slow_except(["lipmwalk", "whlipbal"], "lipmwalk"))
def test_the_problems_of_robots(name, dtype):
    data = load(f"mpc/{name}")
    sol = jax.vmap(jc.qp)(*(data[key].astype(dtype) for key in "PqGh"))
    tolerance = 1e-4 if dtype == f32 else 1e-7
    np.testing.assert_allclose(sol.objective, data["optimum"], rtol=tolerance, atol=tolerance)


def test_a_distant_optimum_is_not_unbounded():
    points = f32([1.2e6, 1.5e6, 2.1e6])
    sol = jc.minimax(lambda x, y: jnp.sqrt(1 + (x - y) ** 2).sum(), f32(0), points)
    np.testing.assert_allclose(sol.x, 1.5e6, rtol=1e-4)


def test_cancellation_in_a_convex_function_is_no_verdict():
    sol = jc.minimax(
        lambda x, _: jnp.logaddexp((x - 1) / 1e6, (1 - x) / 1e6) - jnp.log(2), 0.0, throw=False
    )
    assert sol.success and abs(sol.objective) < 1e-12


def test_variables_of_very_different_units():
    units, centre = f32([1e-4, 1, 1e4]), f32([3, -2.1, 1.5])
    sol = jc.minimise(lambda x, _: jnp.sum((x / units - centre) ** 4) + 1000, np.zeros(3, f32))
    np.testing.assert_allclose(sol.objective, 1000, rtol=1e-4)


@pytest.mark.parametrize("dtype", slow_except([f32, np.float64], f32))
def test_the_tolerance_follows_a_small_lasso(dtype):
    layer = LAYERS["lasso"]
    data = layer.draw(np.random.default_rng(0))
    (optimum, point), (matrix, target) = layer.reference(data), map(dtype, data)

    def lasso(x, scale):
        return 0.5 * jnp.sum((matrix @ x - scale * target) ** 2) + 5 * scale * jnp.abs(x).sum()

    scales = dtype([1, 1e-4, 1e-8, 1e6])
    sol = jax.vmap(lambda scale: jc.minimise(lasso, np.zeros(30, dtype), scale))(scales)
    np.testing.assert_allclose(sol.objective / scales**2, optimum, 1e-4 if dtype == f32 else 1e-8)
    assert np.all((sol.x == 0) == (np.abs(point) < 1e-8)[None])


@pytest.mark.parametrize("name", slow_except(LAYERS, "cvar"))
def test_a_layer_in_float32(name):
    layer = LAYERS[name]
    data = layer.sample(np.random.default_rng(0), 64)
    sol = jax.jit(jax.vmap(layer.solve))(jax.tree.map(f32, data))
    expected = [layer.reference([part[k] for part in data])[0] for k in range(4)]
    np.testing.assert_allclose(sol.objective[:4], expected, rtol=1e-4)


@pytest.mark.parametrize("dtype", [slow("float64"), "float32"])
def test_collinear_variables_that_only_the_equalities_read(dtype):
    def loss(x, data):
        return x[:8] @ x[:8] + data[2] * jnp.abs(x[:8]).sum()

    def residuals(x, data):
        return data[0] @ x[8:] - data[1] - x[:8]

    def fit(*data):
        return jc.minimise(loss, jnp.zeros(13, dtype), data, equality=residuals, throw=False)

    rng = np.random.default_rng(0)
    matrices = rng.normal(size=(20, 8, 3)) @ rng.normal(size=(20, 3, 5))
    targets, weights = rng.normal(size=(20, 8)), np.tile([0.0, 1.0], 10)
    sol = jax.vmap(fit)(*(each.astype(dtype) for each in (matrices, targets, weights)))
    assert np.all(sol.success)
    for matrix, target, value in zip(matrices[::2], targets[::2], sol.objective[::2], strict=True):
        left = matrix @ np.linalg.lstsq(matrix, target)[0] - target
        np.testing.assert_allclose(value, left @ left, rtol=1e-4)


@pytest.mark.parametrize(
    ("size", "dtype"), [(4, "float64"), slow(4, "float32"), slow(200, "float64")]
)
def test_costless_variables_that_trade_off_make_the_derivative_untrusted(size, dtype):
    # The second and third variables meet only in an equality, and in inequalities with slack.
    def fn(x, data):
        return data[1] @ x

    def solve(data):
        return jc.minimise(fn, start, data, **limits, throw=False)

    start = np.ones(size, dtype)
    limits = {
        "equality": lambda x, data: data[0] @ x[:3],
        "inequality": lambda x, _: x[1:] + 2 * x[:-1] - 16,
        "lower": np.r_[0, -3, -4, np.zeros(size - 3)].astype(dtype),
        "upper": 5,
    }
    rng = np.random.default_rng(0)
    rows = (rng.uniform(1, 3, (64, 3)) * rng.choice([-1, 1], (64, 3))).astype(dtype)
    unique = np.arange(64) % 4 == 0
    costs = np.ones((64, size), dtype)
    costs[:, 1], costs[:, 2], rows[unique] = unique, 0, [1, 1, 2]

    told = str(jc.explain(jc.minimise, fn, start, (rows[0], costs[0]), **limits))
    assert ("solved as a band" in told) == (size == 200)
    sol = jax.vmap(solve)((rows, costs))
    assert np.all(sol.success)
    assert np.array_equal(sol.derivative_trusted, unique)
    np.testing.assert_allclose(sol.x[0, :3], [0, -3, 1.5], atol=1e-4)

"""`from_cvxpy` as a layer: models that users bring, its transforms, and what it refuses."""

import subprocess
import sys

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcuts.compat import from_cvxpy

from .marks import slow_except

RANDOM = np.random.default_rng(0)
TIGHT = {"tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12, "tol_feas": 1e-12}


def normal(*shape):
    return RANDOM.normal(size=shape)


def policy():
    """Not DPP: the dynamics multiply the state, and both are parameters."""
    state, dynamics, u = cp.Parameter(4), cp.Parameter((4, 4)), cp.Variable(2)
    cost = cp.sum_squares(dynamics @ state + normal(4, 2) @ u) + 0.1 * cp.sum_squares(u)
    state.value, dynamics.value = normal(4), normal(4, 4)
    return cp.Problem(cp.Minimize(cost), [cp.norm(u, "inf") <= 0.7]), [state, dynamics], u


def portfolio():
    mean, aversion = cp.Parameter(6, value=normal(6) / 5), cp.Parameter(nonneg=True, value=0.5)
    x = cp.Variable(6, nonneg=True)
    gain = mean @ x - aversion * cp.norm(normal(8, 6) @ x) - 0.02 * cp.norm1(x - 1 / 6)
    return cp.Problem(cp.Maximize(gain), [cp.sum(x) == 1]), [mean, aversion], x


def logistic_fit():
    data, weight = cp.Parameter((20, 5), value=normal(20, 5)), cp.Parameter(nonneg=True, value=1.5)
    w = cp.Variable(5)
    labels = np.sign(data.value[:, 0] + normal(20))
    loss = cp.sum(cp.logistic(-cp.multiply(labels, data @ w))) + weight * cp.norm1(w)
    return cp.Problem(cp.Minimize(loss)), [data, weight], w


def entropy_projection():
    scores, cap, y = cp.Parameter(5, value=normal(5)), cp.Parameter(value=0.3), cp.Variable(5)
    gain = scores @ y + cp.sum(cp.entr(y))
    return cp.Problem(cp.Maximize(gain), [cp.sum(y) == 1, y <= cap]), [scores, cap], y


def correlation():
    target, X = cp.Parameter((3, 3), value=2 * normal(3, 3)), cp.Variable((3, 3), PSD=True)
    return cp.Problem(cp.Minimize(cp.sum_squares(X - target)), [cp.diag(X) == 1]), [target], X


MODELS = {
    f.__name__: f() for f in (policy, portfolio, logistic_fit, entropy_projection, correlation)
}


def clarabel(problem, parameters, variable, values):
    before = [parameter.value for parameter in parameters]
    for parameter, value in zip(parameters, values, strict=True):
        parameter.value = value
    problem.solve(cp.CLARABEL, ignore_dpp=True, warm_start=False, **TIGHT)
    for parameter, value in zip(parameters, before, strict=True):
        parameter.value = value
    return variable.value


def test_one_of_the_models_is_not_dpp():
    assert not MODELS["policy"][0].is_dpp()


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", slow_except(MODELS, "policy"))
def test_a_model_matches_clarabel_in_value_and_gradient(name):
    problem, parameters, variable = MODELS[name]
    layer, random = from_cvxpy(problem, parameters, [variable]), np.random.default_rng(1)
    directions = [random.uniform(-1, 1, parameter.shape) for parameter in parameters]
    weights = random.normal(size=variable.shape)

    def moved(t):
        return [p.value + t * d for p, d in zip(parameters, directions, strict=True)]

    def loss(t):
        (x,) = layer(*moved(t))
        return jnp.sum(weights * x), x

    def expected(t):
        return clarabel(problem, parameters, variable, moved(t))

    places, step = np.array([0.0, 0.05]), 3e-3
    slopes, solutions = jax.jit(jax.vmap(jax.grad(loss, has_aux=True)))(places)
    for t, slope, solution in zip(places, slopes, solutions, strict=True):
        np.testing.assert_allclose(solution, expected(t), atol=1e-5)
        difference = np.sum(weights * (expected(t + step) - expected(t - step))) / (2 * step)
        np.testing.assert_allclose(slope, difference, rtol=2e-3, atol=1e-3)


def clipping(**keywords):
    point, limit = cp.Parameter(3), cp.Parameter(nonneg=True)
    x = cp.Variable(3, bounds=[-limit, limit])
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - point)))
    return from_cvxpy(problem, [point, limit], [x], **keywords)


def test_a_leading_axis_is_a_batch_and_the_dtype_is_that_of_the_values():
    points = np.array([[2, 0.5, -3], [0.1, -4, 0.2]], np.float32)
    (x,) = clipping()(points, 1)
    assert x.dtype == np.float32
    np.testing.assert_allclose(x, np.clip(points, -1, 1), atol=1e-5)


def test_a_bound_that_is_a_parameter_has_a_derivative():
    layer = clipping()
    slopes = jax.jacfwd(lambda limit: layer(np.array([2, 0.5, -3]), limit)[0])(1.0)
    np.testing.assert_allclose(slopes, [1, 0, -1], atol=1e-8)


def test_a_problem_with_no_parameter_and_no_objective():
    x, y = cp.Variable(), cp.Variable(2)
    problem = cp.Problem(cp.Minimize(0), [x + y == np.array([1, 2]), x == 3])
    found = from_cvxpy(problem, [], [y, x])()
    np.testing.assert_allclose(np.hstack(found), [-2, -1, 3], atol=1e-8)


def test_a_weight_that_breaks_its_sign_is_an_error():
    x, weight = cp.Variable(), cp.Parameter(nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.square(x - 1) + weight * cp.abs(x)))
    layer = from_cvxpy(problem, [weight], [x])
    np.testing.assert_allclose(layer(1.0), [0.5], atol=1e-8)
    with pytest.raises(ValueError, match="nonneg"):
        layer(-1.0)


def smallest(x, *constraints):
    return cp.Problem(cp.Minimize(cp.sum(cp.abs(x))), list(constraints)), [], [x]


x, p = cp.Variable(2), cp.Parameter(2, name="p")
REFUSED = {
    "integer variable": smallest(cp.Variable(2, integer=True)),
    "boolean variable": smallest(cp.Variable(2, boolean=[(0,)])),
    "complex": smallest(cp.Variable(2, complex=True)),
    "FiniteSet": smallest(x, cp.FiniteSet(x, [0, 1])),
    "atom `ceil`": (smallest(x, x >= cp.ceil(p))[0], [p], [x]),
    "DCP": smallest(x, cp.square(x) >= 1),
    "needs a sign": (cp.Problem(cp.Minimize(p @ cp.abs(x))), [p], [x]),
    "lacks the problem's `p`": smallest(x, x >= p),
    "`parameters` holds `p`": (smallest(x)[0], [p], [x]),
    "twice": (smallest(x, x >= p)[0], [p, p], [x]),
    "`variables` holds": (smallest(x)[0], [], [cp.Variable()]),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_is_not_supported_is_named(message):
    with pytest.raises(ValueError, match=message):
        from_cvxpy(*REFUSED[message])


def test_wrong_values_and_keywords_are_named():
    with pytest.raises(ValueError, match=r"shape \(3,\)"):
        clipping()(np.ones(4), 1.0)
    with pytest.raises(TypeError, match="2 parameters"):
        clipping()(np.ones(3))
    with pytest.raises(TypeError, match="`lower`"):
        clipping(lower=0)


def test_cvxpy_is_imported_only_when_it_is_needed():
    script = "import sys, jaxcuts.compat; assert 'cvxpy' not in sys.modules"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0

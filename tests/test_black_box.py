"""Oracles that the user supplies, and derivatives through a black box."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.optimize import minimize as scipy_minimize
from sklearn.linear_model import Lasso

import jaxcuts as jc

from .marks import slow_except
from .refusals import refused

ROWS, SIZE = 25, 6


def data_of(seed):
    rng = np.random.default_rng(seed)
    return {"A": rng.normal(size=(ROWS, SIZE)), "b": rng.normal(size=ROWS)}


def median(x, data):
    return jnp.sum(jnp.abs(x - data["b"]))


def pinball(x, data):
    residual = data["b"] - data["A"] @ x
    return jnp.maximum(0.3 * residual, -0.7 * residual)


def quantile(x, data):
    return jnp.sum(pinball(x, data))


def lasso(x, data):
    return jnp.sum((data["A"] @ x - data["b"]) ** 2) / 2 + 4 * jnp.sum(jnp.abs(x))


def quadratics(x, data):
    return ((data["A"] @ x - data["b"]).reshape(5, 5) ** 2).sum(axis=1)


def exact_quantile(data):
    cost = np.r_[np.zeros(SIZE), np.full(ROWS, 0.3), np.full(ROWS, 0.7)]
    matrix = np.c_[data["A"], np.eye(ROWS), -np.eye(ROWS)]
    bounds = [(None, None)] * SIZE + [(0, None)] * 2 * ROWS
    return linprog(cost, A_eq=matrix, b_eq=data["b"], bounds=bounds).x[:SIZE]


def exact_lasso(data):
    model = Lasso(4 / ROWS, fit_intercept=False, tol=1e-15, max_iter=100_000)
    return model.fit(data["A"], data["b"]).coef_


def slopes_of_quadratics(x, data):
    return 2 * (data["A"] * (data["A"] @ x - data["b"])[:, None]).reshape(5, 5, SIZE).sum(axis=1)


def exact_quadratics(data):
    """SLSQP on the epigraph, and then Newton's method on the active pieces."""
    constraint = {"type": "ineq", "fun": lambda z: z[-1] - quadratics(z[:-1], data)}
    start = np.r_[np.zeros(SIZE), 50]
    x = scipy_minimize(lambda z: z[-1], start, constraints=constraint, tol=1e-12).x[:-1]
    active = quadratics(x, data) > quadratics(x, data).max() - 1e-5
    blocks, count = data["A"].reshape(5, 5, SIZE)[active], active.sum()
    weights = np.full(count, 1 / count)
    for _ in range(8):
        slopes, ones = slopes_of_quadratics(x, data)[active], np.ones((count, 1))
        hessian = 2 * np.einsum("k,kri,krj->ij", weights, blocks, blocks)
        system = np.block(
            [
                [hessian, slopes.T, np.zeros((SIZE, 1))],
                [slopes, np.zeros((count, count)), -ones],
                [np.zeros((1, SIZE)), ones.T, np.zeros((1, 1))],
            ]
        )
        z = np.linalg.solve(system, np.r_[np.zeros(SIZE), -quadratics(x, data)[active], 1])
        x, weights = x + z[:SIZE], z[SIZE:-1]
    return x


CASES = {
    "median": (median, lambda data: np.median(data["b"], keepdims=True)),
    "quantile": (quantile, exact_quantile),
    "quantile as a sum": (jc.Sum(pinball), exact_quantile),
    "lasso": (lasso, exact_lasso),
    "quadratics": (lambda x, data: jnp.max(quadratics(x, data)), exact_quadratics),
}


def differences(function, data, step=1e-6):
    """Central differences in every entry of `b` and in the first row of `A`."""
    found = []
    for name, count in (("b", ROWS), ("A", SIZE)):
        for index in range(count):
            change = step * (np.arange(data[name].size) == index).reshape(data[name].shape)
            ends = [function({**data, name: data[name] + sign * change}) for sign in (1, -1)]
            found.append((ends[0] - ends[1]) / (2 * step))
    return np.array(found)


@pytest.mark.parametrize("name", slow_except(CASES, "lasso"))
def test_gradients_match_differences_of_another_solver(name):
    fn, exact = CASES[name]
    mix = np.cos(np.arange(exact(data_of(0)).size))

    def outputs(data):
        sol = jc.minimise(fn, np.zeros(mix.size), data, solver=jc.ProximalACCPM())
        return jnp.stack([mix @ sol.x, sol.objective])

    def exact_outputs(data):
        x = exact(data)
        return np.array([mix @ x, fn(x, data)])

    jacobian = jax.jit(jax.jacrev(outputs))
    for seed in range(3):
        data = data_of(seed)
        found, expected = jacobian(data), differences(exact_outputs, data).T
        found = np.c_[found["b"], found["A"][:, 0]]
        assert np.all(np.abs(found - expected).max(axis=1) <= 1e-3 * np.abs(expected).max(axis=1))


def test_second_derivatives_through_constraints_and_an_oracle():
    """The least of |x₀ − 3| + |x₁ − 2| with x₁ ≤ `top` on a disc is where both bind."""

    def distance(x, _):
        offset = x - jnp.array([3.0, 2.0])
        return jnp.sum(jnp.abs(offset)), jnp.sign(offset)

    def first(data):
        return jc.minimise(
            jc.oracle(distance),
            np.zeros(2),
            inequality=lambda x, _: x @ x - data[0] ** 2,
            upper=jnp.stack([jnp.inf, data[1]]),
            solver=jc.ProximalACCPM(),
        ).x[0]

    data = jnp.array([1.0, 0.4])
    expected = jax.hessian(lambda data: jnp.sqrt(data[0] ** 2 - data[1] ** 2))(data)
    np.testing.assert_allclose(jax.jit(jax.hessian(first))(data), expected, rtol=1e-3)


class Counted:
    """A host oracle for the distance to a point, in a dictionary."""

    calls = 0

    def __call__(self, x, target):
        assert isinstance(x["w"], np.ndarray)
        if target[0] < 0:
            raise KeyError("no such depot")
        self.calls += 1
        return np.abs(x["w"] - target).sum(), {"w": np.sign(x["w"] - target)}


def test_host_oracle_in_a_batch():
    counted = Counted()
    fn = jc.oracle(counted, host=True)
    solve = jax.jit(jax.vmap(lambda target: jc.minimise(fn, {"w": np.zeros(3)}, target)))
    targets = np.array([[0.0, 0, 0], [1, 2, 3], [500, -2, 0.1]])
    sol = solve(targets)
    np.testing.assert_allclose(sol.x["w"], targets, atol=1e-6)
    # An instance that has finished is not asked again.
    calls = np.asarray(sol.stats.oracle_calls)
    assert counted.calls == calls.sum() < 3 * calls.max()

    with pytest.raises(Exception, match="no such depot"):
        jax.block_until_ready(solve(-targets))
    with refused("cannot be differentiated"):
        jax.eval_shape(jax.grad(lambda targets: solve(targets).objective.sum()), targets)


def test_a_host_oracle_gets_every_digit_and_the_callers_setting():
    """The callback may run on a thread that does not share the caller's `enable_x64`."""

    def echo(x, count):
        assert x.dtype == jnp.asarray(1.0).dtype == np.float64 and count == 2**40
        return x[1], x

    x = jnp.array([1.0, 1 + 2.0**-50])
    fn = jax.jit(jax.value_and_grad(jc.oracle(echo, host=True)))
    np.testing.assert_array_equal(np.hstack(fn(x, np.array(2**40))), [x[1], *x])


def test_the_objective_of_a_host_oracle_has_a_derivative_in_the_bounds():
    fn, target = jc.oracle(Counted(), host=True), np.array([1.0, 2, 3])

    def least(upper):
        start = {"w": np.zeros(3)}
        return jc.minimise(fn, start, target, upper=upper, differentiate="objective").objective

    assert jax.grad(least)(1.5) == pytest.approx(-2, abs=1e-4)


@pytest.mark.parametrize(
    ("answer", "error", "message"),
    [
        (lambda x, _: x.sum(), TypeError, r"\(value, subgradient\)"),
        (lambda x, _: (x, x), ValueError, "must be a scalar"),
        (lambda x, _: (x.sum(), x[:1]), ValueError, "shaped like x"),
    ],
)
def test_a_malformed_answer_is_named(answer, error, message):
    with pytest.raises(error, match=message):
        jc.minimise(jc.oracle(answer), np.ones(2))

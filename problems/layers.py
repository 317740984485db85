"""Seven optimisation layers, written as a user would."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxcuts as jc

HORIZON, STATES, INPUTS = 20, 8, 3


class Layer(NamedTuple):
    """`draw(rng)` gives one instance's data, and `model(cp, x, data)` its CVXPY form."""

    size: int
    fn: Callable
    constraints: dict
    draw: Callable
    model: Callable

    def solve(self, data, **options):
        start = jnp.zeros(self.size, data[0].dtype)
        return jc.minimise(self.fn, start, data, **self.constraints, **options)

    def sample(self, rng, count):
        return tuple(map(np.stack, zip(*(self.draw(rng) for _ in range(count)), strict=True)))

    def reference(self, data):
        """The optimal value and x, by Clarabel."""
        import cvxpy as cp

        x = cp.Variable(self.size)
        objective, constraints = self.model(cp, x, data)
        tight = {"tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12, "tol_feas": 1e-12}
        return cp.Problem(cp.Minimize(objective), constraints).solve(cp.CLARABEL, **tight), x.value


def lasso(x, data):
    matrix, target = data
    return 0.5 * jnp.sum((matrix @ x - target) ** 2) + 5 * jnp.abs(x).sum()


def svm(x, data):
    (features, labels), w, bias = data, x[:-1], x[-1]
    return jnp.mean(jax.nn.relu(1 - labels * (features @ w + bias))) + 0.05 * w @ w


def cvar(x, data):
    return x[-1] + jnp.mean(jax.nn.relu(-data[0] @ x[:-1] - x[-1])) / 0.1


def portfolio(x, data):
    root, returns, before = data
    return jnp.linalg.norm(root @ x) - returns @ x + 0.02 * jnp.abs(x - before).sum()


def qp(x, data):
    return 0.5 * x @ (data[0] @ x) + data[1] @ x


def denoise(x, data):
    return 0.5 * jnp.sum((x - data[0]) ** 2) + jnp.abs(jnp.diff(x)).sum()


def _trajectory(x):
    return x[: HORIZON * STATES].reshape(HORIZON, -1), x[HORIZON * STATES :].reshape(HORIZON, -1)


def control(x, data):
    states, inputs = _trajectory(x)
    return jnp.sum(states**2) + 0.1 * jnp.sum(inputs**2)


def dynamics(x, data):
    (states, inputs), (free, forced, first) = _trajectory(x), data
    return states - jnp.concatenate([first[None], states[:-1]]) @ free.T - inputs @ forced.T


def _lasso_data(rng):
    matrix = rng.normal(size=(60, 30))
    return matrix, matrix @ (rng.normal(size=30) * (rng.random(30) < 0.3)) + rng.normal(size=60)


def _svm_data(rng):
    labels = np.sign(rng.normal(size=100))
    return rng.normal(size=(100, 20)) + 0.25 * labels[:, None], labels


def _qp_data(rng):
    root = rng.normal(size=(30, 30))
    square = root @ root.T / 30 + 0.1 * np.eye(30)
    return square, rng.normal(size=30), rng.normal(size=(40, 30)), rng.random(40)


def _control_data(rng):
    free = 0.98 * np.linalg.qr(rng.normal(size=(STATES, STATES)))[0]
    return free, rng.normal(size=(STATES, INPUTS)) / 2, rng.normal(size=STATES)


def _control_model(cp, x, data):
    states = cp.reshape(x[: HORIZON * STATES], (HORIZON, STATES), order="C")
    inputs = cp.reshape(x[HORIZON * STATES :], (HORIZON, INPUTS), order="C")
    before = cp.vstack([data[2][None], states[:-1]])
    constraints = [states == before @ data[0].T + inputs @ data[1].T, x <= LIMITS, x >= -LIMITS]
    return cp.sum_squares(states) + 0.1 * cp.sum_squares(inputs), constraints


LIMITS = np.repeat([6.0, 0.5], [HORIZON * STATES, HORIZON * INPUTS])
LAYERS = {
    "lasso": Layer(
        30,
        lasso,
        {},
        _lasso_data,
        lambda cp, x, d: (cp.sum_squares(d[0] @ x - d[1]) / 2 + 5 * cp.norm1(x), []),
    ),
    "svm": Layer(
        21,
        svm,
        {},
        _svm_data,
        lambda cp, x, d: (
            cp.mean(cp.pos(1 - cp.multiply(d[1], d[0] @ x[:-1] + x[-1])))
            + 0.05 * cp.sum_squares(x[:-1]),
            [],
        ),
    ),
    "cvar": Layer(
        21,
        cvar,
        {"lower": np.append(np.zeros(20), -np.inf), "equality": lambda x, _: x[:-1].sum() - 1},
        lambda rng: (0.05 + rng.normal(size=(200, 20)) * rng.uniform(0.5, 2, 20),),
        lambda cp, x, d: (
            x[-1] + cp.mean(cp.pos(-d[0] @ x[:-1] - x[-1])) / 0.1,
            [x[:-1] >= 0, cp.sum(x[:-1]) == 1],
        ),
    ),
    "portfolio": Layer(
        20,
        portfolio,
        {"lower": 0.0, "equality": lambda x, _: x.sum() - 1},
        lambda rng: (
            rng.normal(size=(20, 20)) / 5,
            rng.normal(size=20) / 5,
            rng.dirichlet([1] * 20),
        ),
        lambda cp, x, d: (
            cp.norm(d[0] @ x) - d[1] @ x + 0.02 * cp.norm1(x - d[2]),
            [x >= 0, cp.sum(x) == 1],
        ),
    ),
    "qp": Layer(
        30,
        qp,
        {"inequality": lambda x, data: data[2] @ x - data[3]},
        _qp_data,
        lambda cp, x, d: (cp.quad_form(x, d[0]) / 2 + d[1] @ x, [d[2] @ x <= d[3]]),
    ),
    "denoise": Layer(
        200,
        denoise,
        {},
        lambda rng: (np.repeat(rng.normal(size=10), 20) + 0.3 * rng.normal(size=200),),
        lambda cp, x, d: (cp.sum_squares(x - d[0]) / 2 + cp.norm1(cp.diff(x)), []),
    ),
    "control": Layer(
        len(LIMITS),
        control,
        {"lower": -LIMITS, "upper": LIMITS, "equality": dynamics},
        _control_data,
        _control_model,
    ),
}


def assert_matches_differences(solve, data, tolerance=1e-5, step=1e-6):
    """The derivative of `solve(data)` along a random direction. It returns the value."""
    rng = np.random.default_rng(0)
    direction = jax.tree.map(lambda a: rng.normal(size=np.shape(a)), data)
    along = jax.jit(lambda data: jax.jvp(solve, (data,), (direction,)))
    (value, slope), (ahead, _), (behind, _) = (
        along(jax.tree.map(lambda a, d, t=t: a + t * d, data, direction)) for t in (0, step, -step)
    )
    difference = (ahead - behind) / (2 * step)
    np.testing.assert_allclose(slope, difference, atol=tolerance * max(1, np.abs(difference).max()))
    return value

"""What `lift` refuses, and what it says."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax
from jax.nn import relu
from jax.numpy.linalg import eigh, eigvalsh, norm

import jaxcuts as jc
from jaxcuts._trace.lift import Obstacle

from .lifting import A, B, grid, lifted


@jax.custom_vjp
def reverse_only(x):
    return x**2


reverse_only.defvjp(lambda x: (x**2, x), lambda x, t: (2 * x * t,))


def halved(x):
    return lax.while_loop(lambda c: c[0] < 3, lambda c: (c[0] + 1, c[1] / 2), (0, x))[1]


def on_host(x):
    return jax.pure_callback(np.square, jax.ShapeDtypeStruct(x.shape, x.dtype), x)


def one_norm(x, args):
    return abs(x).sum(), np.sign(x) if isinstance(x, np.ndarray) else jnp.sign(x)


def bent(carry, step):
    return carry + jnp.sin(step), carry


def holed(x):
    return jnp.where(x > 0, 1 + x, jnp.where(x < 0, 1 - x, 0))


WRONG_WAY, BOTH_WAYS = "bends the wrong way", "not known to move one way"
OBSTACLES = {
    "sign": (lambda x, w: jnp.sign(x), "jump"),
    "floor": (lambda x, w: jnp.floor(x), "jump"),
    "remainder": (lambda x, w: lax.rem(x, 2.0), "jump"),
    "whole numbers": (lambda x, w: x.astype(int).astype(float), "jump"),
    "indicator": (lambda x, w: (x > w).astype(float), "jump"),
    "argmax": (lambda x, w: x[jnp.argmax(x)], "index"),
    "argsort": (lambda x, w: x[jnp.argsort(x)][-2:].sum(), "index"),
    "step": (lambda x, w: jnp.where(x > 0, x + 1, 0), "where"),
    "small step": (lambda x, w: jnp.where(x > 1, x - 1 + 1e-9, 0), "where"),
    "traced step": (lambda x, w: jnp.where(x > w, x, 0), "where"),
    "other switch": (lambda x, w: jnp.where(A @ x > 0, x, 0), "where"),
    "hole": (lambda x, w: holed(x), "where"),
    "broken Huber": (lambda x, w: jnp.where(abs(x) < w, x**2 / 2, abs(x) - w / 2), "where"),
    "elu": (lambda x, w: jax.nn.elu(x), "where"),
    "oracle": (lambda x, w: jc.oracle(one_norm)(x), "oracle"),
    "host oracle": (lambda x, w: jc.oracle(one_norm, host=True)(x), "oracle"),
    "callback": (lambda x, w: on_host(x), "callback"),
    "custom_vjp": (lambda x, w: reverse_only(x), "custom_vjp"),
    "while": (lambda x, w: halved(x), "while_loop"),
    "stop_gradient": (lambda x, w: x * lax.stop_gradient(x), "stop_gradient"),
    "kink in scan": (lambda x, w: lax.scan(lambda c, a: (c + abs(a), c), 0.0, x)[0], "loop"),
    "carried kink": (lambda x, w: lax.scan(lambda c, a: (a, abs(c)), 0.0, x)[1], "loop"),
    "kink before scan": (lambda x, w: lax.scan(lambda c, a: (a - c, c), w, abs(x))[0], BOTH_WAYS),
    "kink in cond": (lambda x, w: lax.cond(w > 0, jnp.abs, jnp.square, x), "cond"),
    "cond on x": (lambda x, w: lax.cond(x[0] > 0, jnp.exp, jnp.square, x), "cond"),
    "concave": (lambda x, w: -abs(x), WRONG_WAY),
    "minimum": (lambda x, w: x.min(), WRONG_WAY),
    "clip": (lambda x, w: jnp.clip(x, -1, 1), WRONG_WAY),
    "capped": (lambda x, w: jnp.minimum(x**2, 1), WRONG_WAY),
    "double well": (lambda x, w: abs(abs(x) - 1), WRONG_WAY),
    "difference": (lambda x, w: 2 * abs(x).sum() - relu(x).sum(), WRONG_WAY),
    "traced difference": (lambda x, w: 2 * abs(x).sum() - w * relu(x).sum(), WRONG_WAY),
    "mixed weights": (lambda x, w: B @ abs(x), BOTH_WAYS),
    "abs of curved": (lambda x, w: abs(x**2 - 1), "affine"),
    "abs of a curved carry": (lambda x, w: abs(lax.scan(bent, 0.0, x)[1]), "affine"),
    "norm of curved": (lambda x, w: norm(jnp.sin(x)), "affine"),
    "eigenvalue of curved": (lambda x, w: eigvalsh(jnp.outer(x, x))[-1], "affine"),
    "Huber of curved": (lambda x, w: optax.huber_loss(jnp.sin(x)), "kink"),
    "product": (lambda x, w: abs(x[0]) * x[1], BOTH_WAYS),
    "sine": (lambda x, w: jnp.sin(abs(x)), BOTH_WAYS),
    "shifted square": (lambda x, w: (abs(x).sum() - 1) ** 2, BOTH_WAYS),
    "softplus by hand": (lambda x, w: relu(x) + jnp.log1p(jnp.exp(-abs(x))), "this kink"),
    "softmax of a kink": (lambda x, w: jax.nn.softmax(abs(x)), BOTH_WAYS),
    "median": (lambda x, w: jnp.sort(x)[3], "Sorted"),
    "middle": (lambda x, w: jnp.sort(x)[2:5].sum(), "Sorted"),
    "every other": (lambda x, w: jnp.sort(x)[1::2].sum(), "Sorted"),
    "kth largest": (lambda x, w: -lax.top_k(x, 2)[0].min(), "Sorted"),
    "across groups": (lambda x, w: jnp.sort(grid(x))[:, 1:].sum(0), "Sorted"),
    "least entries": (lambda x, w: jnp.sort(x)[:2].sum(), WRONG_WAY),
    "cummax": (lambda x, w: lax.cummax(x), "cummax"),
    "negated norm": (lambda x, w: -norm(x), WRONG_WAY),
    "3-norm": (lambda x, w: norm(x, 3), "root"),
    "difference of squares": (lambda x, w: jnp.sqrt(x @ x - x.mean() ** 2), "root"),
    "mixed squares": (lambda x, w: jnp.sqrt(B @ x**2), "root"),
    "hidden abs": (lambda x, w: jnp.sqrt(1 - jnp.cos(x) ** 2), "root"),
    "all eigenvalues": (lambda x, w: -eigvalsh(A * x[None]), "-eigvalsh(X)[0]"),
    "second eigenvalue": (lambda x, w: eigvalsh(A * x[None])[-2], "Eigenvalues"),
    "eigenvector": (lambda x, w: eigh(A * x[None])[1][0, -1], "Eigenvalues"),
    "least eigenvalue": (lambda x, w: eigvalsh(A * x[None])[0], WRONG_WAY),
    "least singular value": (lambda x, w: -norm(grid(x), -2), "singular"),
    "eigenvalue of a kink": (lambda x, w: eigvalsh(abs(A * x[None]))[-1], BOTH_WAYS),
}


@pytest.mark.parametrize("name", OBSTACLES)
def test_obstacles(name):
    function, reason = OBSTACLES[name]
    found = lifted(function)
    assert isinstance(found, Obstacle)
    assert reason in found.reason
    assert found.source.startswith("test_lift_obstacles.py:") and found.code


def test_an_obstacle_has_the_users_line():
    def function(x, w):
        good = abs(x).sum()
        bad = jnp.round(x).sum()
        return good + bad

    found = lifted(function)
    assert found.source == f"test_lift_obstacles.py:{function.__code__.co_firstlineno + 2}"
    assert found.code == "bad = jnp.round(x).sum()"

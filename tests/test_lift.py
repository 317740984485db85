"""The piecewise-linear kinks that `lift` finds, and what it leaves smooth."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax
from jax.experimental import sparse
from jax.nn import relu
from jax.scipy import special

from .lifting import MASK, POSITIVE, A, B, check, grid, lifted, swept


@jax.custom_jvp
def ruled_abs(x):
    return jnp.abs(x)


ruled_abs.defjvp(lambda x, t: (jnp.abs(x[0]), jnp.sign(x[0]) * t[0]))


def rollout(x, w):
    return lax.scan(lambda c, a: (w * c + a, (c + a, c**2)), 0.0, x)[1]


SPARSE = sparse.BCOO.fromdense(np.triu(A))

KINKED = {
    "lasso": (lambda x, w: jnp.mean((A @ x - B) ** 2) + w * jnp.abs(x).sum(), "pair 6x2"),
    "relu": (lambda x, w: relu(A @ x).sum(), "pair 6x2"),
    "maximum": (lambda x, w: jnp.maximum(x, x**2), "pair 6x2"),
    "minimum": (lambda x, w: -jnp.minimum(x, B), "pair 6x2"),
    "weighted minimum": (lambda x, w: (w - 1) * jnp.minimum(x, 0), "pair 6x2"),
    "stretched": (lambda x, w: jnp.maximum(x[:, None], B[None]), "pair 36x2"),
    "clip below": (lambda x, w: jnp.clip(x, 0, jnp.inf), "pair 6x2"),
    "clamp": (lambda x, w: -lax.clamp(-jnp.inf, x, w), "pair 6x2"),
    "leaky relu": (lambda x, w: jax.nn.leaky_relu(x), "pair 6x2"),
    "hinge": (lambda x, w: optax.hinge_loss(A @ x, np.sign(B)).mean(), "pair 6x2"),
    "max": (lambda x, w: jnp.max(A @ x), "maximum 1x6"),
    "max of rows": (lambda x, w: grid(x).max(1), "maximum 2x3"),
    "min of columns": (lambda x, w: -grid(x).min(0), "maximum 3x2"),
    "max of two axes": (lambda x, w: (A * x[None]).reshape(2, 6, 3).max((0, 2)), "maximum 6x6"),
    "masked max": (lambda x, w: jnp.max(x, where=MASK, initial=0), "maximum 1x7"),
    "1-norm": (lambda x, w: jnp.linalg.norm(x, 1), "pair 6x2"),
    "inf-norm": (lambda x, w: jnp.linalg.norm(x, jnp.inf), "maximum 1x12"),
    "inf-norms": (lambda x, w: jnp.abs(grid(x)).max(1), "maximum 2x6"),
    "matrix 1-norm": (lambda x, w: jnp.linalg.norm(grid(x), 1), "pair 6x2, maximum 1x3"),
    "chain": (lambda x, w: jnp.maximum(jnp.maximum(x, -2 * x), B), "maximum 6x3"),
    "max of relu": (lambda x, w: relu(x).max(), "maximum 1x7"),
    "max of maxima": (lambda x, w: jnp.stack([x.max(), (A @ x).max()]).max(), "maximum 1x12"),
    "max of joined": (lambda x, w: jnp.concatenate([abs(x), relu(A @ x)]).max(), "maximum 1x19"),
    "insensitive": (lambda x, w: relu(jnp.abs(x) - w), "maximum 6x3"),
    "shared": (lambda x, w: jnp.abs(x).max() + jnp.abs(x).sum(), "pair 6x2, maximum 1x6"),
    "nested": (lambda x, w: relu(w * jnp.abs(x).sum() - 1), "pair 6x2, pair 1x2"),
    "scalar within": (lambda x, w: jnp.maximum(x.max(), A @ x), "maximum 1x6, pair 6x2"),
    "known weights": (lambda x, w: POSITIVE @ jnp.abs(x), "pair 6x2"),
    "negative weights": (lambda x, w: -POSITIVE * jnp.minimum(x, 1), "pair 6x2"),
    "masked": (lambda x, w: jnp.where(MASK, jnp.abs(x), x**2), "pair 6x2"),
    "indexed": (lambda x, w: jnp.abs(x)[np.array([0, 2, 2])].at[1].add(x[0]), "pair 6x2"),
    "square of a maximum": (lambda x, w: jnp.maximum(x, 1) ** 2, "pair 6x2"),
    "squared hinge of a kink": (lambda x, w: relu(abs(x).sum() - 9) ** 2, "pair 6x2"),
    "abs of a rollout": (lambda x, w: abs(rollout(x, w)[0]) + rollout(x, w)[1], "pair 6x2"),
    "abs of a solve": (lambda x, w: abs(jnp.linalg.solve(w * A, x)), "pair 6x2"),
    "squared 1-norm": (lambda x, w: jnp.abs(x).sum() ** 2, "pair 6x2"),
    "powers": (lambda x, w: jnp.abs(x) ** 1.5 + jnp.abs(x) ** 3, "pair 6x2"),
    "traced power": (lambda x, w: jnp.abs(x) ** (1 + w), "pair 6x2"),
    "exp": (lambda x, w: jnp.exp(jnp.abs(x)), "pair 6x2"),
    "log": (lambda x, w: -jnp.log(4 - jnp.abs(x)), "pair 6x2"),
    "logsumexp": (lambda x, w: jax.nn.logsumexp(jnp.abs(x)), "pair 6x2"),
    "softplus": (lambda x, w: jax.nn.softplus(x.max()), "maximum 1x6"),
    "Python loop": (
        lambda x, w: sum(relu(k * abs(x[k : k + 2]).sum() - w) for k in range(1, 5)),
        "pair 8x2, pair 4x2",
    ),
    "sparse": (lambda x, w: jnp.abs(SPARSE @ x), "pair 6x2"),
    "repeated": (lambda x, w: relu(A @ x - B) + w * jnp.maximum(0, A @ x - B), "pair 6x2"),
    "root of square": (lambda x, w: jnp.sqrt(x**2), "pair 6x2"),
    "where": (lambda x, w: jnp.where(x < 1, 1 - x, 0), "pair 6x2"),
    "where of two": (lambda x, w: jnp.where(x > A @ x, x, A @ x), "pair 6x2"),
    "jit and vmap": (lambda x, w: jax.vmap(jax.jit(lambda r: r.max()))(grid(x)), "maximum 2x3"),
    "checkpoint": (lambda x, w: jax.checkpoint(jnp.abs)(x), "pair 6x2"),
    "custom_jvp": (lambda x, w: ruled_abs(x), "pair 6x2"),
    "narrower": (lambda x, w: jnp.abs(x.astype(jnp.float32)), "pair 6x2"),
}


def huber(r, delta):
    return jnp.where(abs(r) <= delta, 0.5 * r**2, delta * (abs(r) - 0.5 * delta))


def clipped_huber(r, delta):
    slope = jnp.clip(r, -delta, delta)
    return slope * (r - slope / 2)


def smooth_hinge(m, width):
    inner = jnp.where(m < 1 - width, 1 - m - width / 2, (1 - m) ** 2 / (2 * width))
    return jnp.where(m >= 1, 0, inner)


def below(x):
    return (x < 0).astype(x.dtype)


ONE, TWO = "pair 6x2", "pair 6x2, pair 6x2"
KINKED |= {
    "Optax's Huber": (lambda x, w: optax.huber_loss(A @ x, B).mean(), ONE),
    "Optax's Huber, traced": (lambda x, w: w * optax.huber_loss(A @ x, B, delta=w), ONE),
    "Huber": (lambda x, w: huber(A @ x - B, 1.345), ONE),
    "Huber, traced": (lambda x, w: huber(x, 2 * w), ONE),
    "Huber by entry": (lambda x, w: huber(x, POSITIVE * w), ONE),
    "Huber by column": (lambda x, w: jax.vmap(huber, (0, None))(grid(x), POSITIVE[:3] * w), ONE),
    "Huber by clip": (lambda x, w: clipped_huber(x, w), ONE),
    "Huber by difference": (lambda x, w: x * x - relu(abs(x) - w) ** 2, ONE),
    "Huber and abs": (lambda x, w: huber(x, w) + abs(x), TWO),
    "Huber of a kink": (lambda x, w: optax.huber_loss(abs(x).sum(), delta=9), ONE + ", pair 1x2"),
    "Huber of a minimum": (
        lambda x, w: optax.huber_loss(jnp.minimum(x.min() - w, 0), delta=9),
        "maximum 1x6, pair 1x2, pair 1x2",
    ),
    "Huber past a negative shift": (
        lambda x, w: optax.huber_loss(jnp.minimum(jnp.minimum(x, 0) + jnp.sin(-w), 0)),
        "maximum 6x3, pair 6x2",
    ),
    "max of Huber": (lambda x, w: huber(x, w).max(), ONE + ", maximum 1x6"),
    "masked Huber": (lambda x, w: jnp.where(MASK, huber(x, w), 0), ONE),
    "smooth L1": (lambda x, w: jnp.where(abs(x) < w, 0.5 * x**2 / w, abs(x) - w / 2), ONE),
    "smooth hinge": (lambda x, w: smooth_hinge(B * x, w), ONE),
    "reverse Huber": (lambda x, w: jnp.where(abs(x) < 1, abs(x), (x**2 + 1) / 2), ONE),
    "Huber of a square": (lambda x, w: optax.huber_loss(x**2, delta=w), ONE),
    "pinball": (lambda x, w: jnp.where(x > 0, w * x, (w - 1) * x), ONE),
    "pinball by indicator": (lambda x, w: x * (w - below(x)), ONE),
    "dead zone": (lambda x, w: jnp.where((x > -1) & (x < 1), 0, abs(x) - 1), TWO),
    "times its sign": (lambda x, w: jnp.sign(x) * x, ONE),
    "difference of kinks": (lambda x, w: 2 * abs(x) - relu(x), ONE),
    "traced difference": (lambda x, w: 2 * abs(x) - w * relu(x), ONE),
    "top_k": (lambda x, w: lax.top_k(A @ x, 3)[0].mean(), "largest 1x6 k=3"),
    "top_k of rows": (lambda x, w: lax.top_k(grid(x), 2)[0].sum(), "largest 2x3 k=2"),
    "top one": (lambda x, w: lax.top_k(grid(x), 1)[0], "maximum 2x3"),
    "least by top_k": (lambda x, w: lax.top_k(-x, 2)[0].sum(), "largest 1x6 k=2"),
    "sort": (lambda x, w: (w * jnp.sort(x)[-2:]).sum(), "largest 1x6 k=2"),
    "least by sort": (lambda x, w: -jnp.sort(x)[:4].mean(), "largest 1x6 k=4"),
    "descending": (lambda x, w: jnp.sort(x, descending=True)[:2].sum(), "largest 1x6 k=2"),
    "reversed": (lambda x, w: jnp.sort(x)[::-1][:2].sum(), "largest 1x6 k=2"),
    "negated twice": (lambda x, w: (-jnp.sort(-x))[:2].sum(), "largest 1x6 k=2"),
    "sorted columns": (lambda x, w: jnp.sort(A * x[None], 0)[-2:].sum(0), "largest 6x6 k=2"),
    "one sorted row": (lambda x, w: jnp.sort(grid(x))[1, 1:].sum(), "largest 1x3 k=2"),
    "range": (lambda x, w: jnp.sort(x)[-1] - jnp.sort(x)[0], "maximum 1x6, maximum 1x6"),
    "largest magnitudes": (lambda x, w: jnp.sort(abs(x))[-2:].sum(), ONE + ", largest 1x6 k=2"),
    "vmap of sort": (
        lambda x, w: jax.vmap(lambda r: jnp.sort(r)[-2:].sum() + jnp.sort(r)[-1])(grid(x)),
        "largest 2x3 k=2, maximum 2x3",
    ),
}

SMOOTH = {
    "quadratic": lambda x, w: x @ A @ x,
    "kink of data": lambda x, w: jnp.abs(w) * x + jnp.floor(w),
    "squared abs": lambda x, w: jnp.abs(x) ** 2 + jnp.abs(x) * jnp.abs(x),
    "squared norm": lambda x, w: jnp.linalg.norm(x) ** 2,
    "norm times norm": lambda x, w: w * jnp.linalg.norm(x) * jnp.linalg.norm(x),
    "squared norms": lambda x, w: (jnp.linalg.norm(grid(x), axis=1, keepdims=True) / w) ** 2.0,
    "squared modulus": lambda x, w: jnp.abs(jnp.fft.fft(x)) ** 2,
    "abs of positive": lambda x, w: jnp.abs(jnp.exp(x)),
    "max of one": lambda x, w: x[:1].max() + jnp.abs(x[:0]).sum(),
    "squared hinge": lambda x, w: relu(x - B) ** 2 + relu(x) ** 3.5,
    "as a product": lambda x, w: 0.5 * relu(x - B) * relu(x - B),
    "as a dot": lambda x, w: relu(x - B) @ (w * relu(x - B)),
    "weight in square": lambda x, w: (w * relu(x - B)) ** 2.0,
    "powers of minimum": lambda x, w: jnp.minimum(x - B, 0) ** 2 - jnp.minimum(x, 0) ** 3,
    "one-sided square": lambda x, w: jnp.where(x > w, (x - w) ** 2, 0),
    "expectile": lambda x, w: jnp.where(x > B, w, 1 - w) * (x - B) ** 2,
    "expectile by indicator": lambda x, w: abs(w - below(x - B)) * (x - B) ** 2,
    "distance to a box": lambda x, w: (x - jnp.clip(x, -1, 2)) ** 2,
    "squared hinge in scan": lambda x, w: lax.scan(lambda c, a: (c + a, relu(c) ** 2), w, x)[1],
    "pseudo-Huber": lambda x, w: jnp.sqrt(1 + x**2),
    "geometric mean": lambda x, w: -w * jnp.prod(x + 4) ** (1 / 6),
    "kinks that cancel": lambda x, w: relu(x) - relu(-x),
    "sum of all sorted": lambda x, w: jnp.sort(x).sum(),
    "sum of all eigenvalues": lambda x, w: jnp.linalg.eigvalsh(A * x[None]).sum(),
    "root of affine": lambda x, w: -jnp.sqrt(x + 4) - jnp.sqrt(100 - x @ x),
    "logsumexp": lambda x, w: jax.nn.logsumexp(x) + special.logsumexp(x, b=POSITIVE),
    "masked logsumexp": lambda x, w: jax.nn.logsumexp(x, where=MASK),
    "softmax": lambda x, w: jax.nn.softmax(x) + jax.nn.log_softmax(x),
    "softplus": lambda x, w: jax.nn.softplus(x) - jax.nn.log_sigmoid(x) + jnp.logaddexp(x, B),
    "entropies": lambda x, w: special.xlogy(x + 4, x + 4) - special.entr(x + 4),
    "divergences": lambda x, w: special.rel_entr(x + 4, POSITIVE) + special.kl_div(x + 4, w),
    "logistic loss": lambda x, w: optax.sigmoid_binary_cross_entropy(x, MASK.astype(float)),
    "cross entropy": lambda x, w: optax.softmax_cross_entropy(x, POSITIVE),
    "labels": lambda x, w: optax.softmax_cross_entropy_with_integer_labels(grid(x), np.arange(2)),
    "log det": lambda x, w: -jnp.linalg.slogdet(jnp.diag(x + 9) + A)[1],
    "solve": lambda x, w: B @ jnp.linalg.solve(jnp.diag(x + 9) + A, B),
    "scan": lambda x, w: lax.scan(lambda c, a: (w * c + a, c**2), 0.0, x)[1],
    "squared norm in scan": lambda x, w: lax.scan(
        lambda c, a: (w * c + a, jnp.linalg.norm(c) ** 2 + abs(a[0]) ** 2), B[:3], grid(x)
    )[1],
    "fori_loop": lambda x, w: lax.fori_loop(0, 6, lambda k, c: c + x[abs(k - 2)] ** 2, w),
    "cond on data": lambda x, w: lax.cond(w > 0, jnp.exp, jnp.square, x),
}


@pytest.mark.parametrize("name", KINKED)
def test_kinks(name):
    check(*KINKED[name], tolerance=1e-6 if name == "narrower" else 1e-11)


@pytest.mark.parametrize("name", ["lasso", "Huber", "smooth L1", "dead zone", "sort"])
def test_kinks_in_float32(name):
    with jax.enable_x64(False):
        check(*KINKED[name], dtype=np.float32, tolerance=1e-5)


def test_a_negative_threshold_is_not_taken_for_a_huber_loss():
    function = lifted(KINKED["Optax's Huber, traced"][0], weight=-1.0)
    assert np.isnan(swept(function, jnp.ones(6))).all()


@pytest.mark.parametrize("name", SMOOTH)
def test_smooth_functions_have_no_kink_and_a_hessian_at_zero(name):
    function = check(SMOOTH[name], "", cones=False)
    hessian = jax.jit(jax.hessian(lambda x: swept(function, x).sum()))
    np.testing.assert_allclose(hessian(np.zeros(6)), hessian(np.full(6, 1e-9)), atol=1e-6)


def test_a_kink_has_the_users_name_and_line():
    def function(x, w):
        first = jnp.clip(x, 0).sum()
        return first + jnp.clip(A @ x, 0).sum() + jnp.abs(x).sum() + x.max()

    line = function.__code__.co_firstlineno
    found = [(kink.name, kink.source) for kink in lifted(function).kinks]
    names = ["clip", "clip", "abs", "max"]
    assert found == [(n, f"test_lift.py:{line + 1 + (k > 0)}") for k, n in enumerate(names)]

"""The norms and eigenvalues that `lift` finds."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax
from jax.nn import relu
from jax.numpy.linalg import eigh, eigvalsh, norm, svd

from jaxcuts._trace.lift import Obstacle

from .lifting import MASK, POSITIVE, A, B, check, grid, lifted, swept

COVARIANCE = A @ A.T
SEGMENTS = np.array([0, 1, 1, 0, 4, 1])
MEMBERS = np.kron(np.eye(2), np.ones(3))


def square(x):
    """A matrix that is not symmetric."""
    return A * x[None] + A.T


def guarded_norm(x):
    total = jnp.sum(x**2)
    return jnp.where(total > 0, jnp.sqrt(jnp.where(total > 0, total, 1)), 0)


def modulus(x):
    return jnp.abs(lax.complex(x[:3], x[3:]))


NORMS = {
    "norm": (lambda x, w: w * norm(A @ x - B), "norm 1x6"),
    "rows": (lambda x, w: norm(grid(x), axis=1), "norm 2x3"),
    "columns": (lambda x, w: norm(grid(x), axis=0, keepdims=True), "norm 3x2"),
    "Frobenius": (lambda x, w: norm(square(x), "fro"), "norm 1x36"),
    "two axes": (lambda x, w: norm(square(x).reshape(2, 6, 3), axis=(0, 2)), "norm 6x6"),
    "vector_norm": (lambda x, w: jnp.linalg.vector_norm(grid(x)), "norm 1x6"),
    "vmap": (lambda x, w: jax.vmap(norm, 1)(grid(x)), "norm 3x2"),
    "root of sum": (lambda x, w: jnp.sqrt(jnp.sum(x**2)), "norm 1x6"),
    "root of dot": (lambda x, w: jnp.sqrt(x @ x), "norm 1x6"),
    "einsum": (lambda x, w: jnp.einsum("ij,ij->i", grid(x), grid(x)) ** 0.5, "norm 2x3"),
    "vdot": (lambda x, w: jnp.sqrt(jnp.vdot(grid(x), grid(x))), "norm 1x6"),
    "root mean square": (lambda x, w: jnp.mean(x * x) ** 0.5, "norm 1x6"),
    "hypot": (lambda x, w: jnp.hypot(x[:3], x[3:]), "norm 3x2"),
    "hypot of data": (lambda x, w: jnp.hypot(x, w), "norm 6x2"),
    "by hand": (lambda x, w: jnp.sqrt(x[:3] ** 2 + 2 * x[3:] ** 2.0 + x[0] ** 2), "norm 3x3"),
    "modulus": (lambda x, w: modulus(x), "norm 3x2"),
    "std": (lambda x, w: jnp.std(x), "norm 1x6"),
    "std of rows": (lambda x, w: jnp.std(grid(x), axis=1, ddof=1), "norm 2x3"),
    "weighted": (lambda x, w: jnp.sqrt(jnp.sum(w * POSITIVE * x**2)), "norm 1x6"),
    "weights by dot": (lambda x, w: jnp.sqrt(POSITIVE @ x**2), "norm 1x6"),
    "groups by matrix": (lambda x, w: jnp.sqrt(MEMBERS @ x**2), "norm 2x6"),
    "segments": (lambda x, w: jax.ops.segment_sum(x**2, SEGMENTS, 2) ** 0.5, "norm 2x6"),
    "gathered squares": (lambda x, w: jnp.sqrt((x**2)[grid(SEGMENTS) + 1].sum(1)), "norm 2x3"),
    "stacked squares": (lambda x, w: jnp.sqrt(jnp.stack([x**2, w * B**2]).sum(0)), "norm 6x2"),
    "loop over groups": (lambda x, w: sum(norm(x[k : k + 2]) for k in range(5)), "norm 5x2"),
    "masked": (lambda x, w: jnp.sqrt(jnp.sum(x**2, where=MASK)), "norm 1x6"),
    "sliced squares": (lambda x, w: jnp.sqrt((grid(x) ** 2).T.sum(1)[1:]), "norm 2x2"),
    "offset": (lambda x, w: jnp.sqrt(x @ x + 1e-12), "norm 1x7"),
    "traced offset": (lambda x, w: jnp.sqrt(x @ x + w), "norm 1x7"),
    "floor": (lambda x, w: jnp.sqrt(jnp.maximum(x @ x, 1e-12)), "norm 1x6, pair 1x2"),
    "guarded": (lambda x, w: guarded_norm(x), "norm 1x6"),
    "cubed": (lambda x, w: norm(x) ** 3, "norm 1x6"),
    "of hinges": (lambda x, w: norm(w * relu(x)), "pair 6x2, norm 1x6"),
    "max of norms": (lambda x, w: norm(grid(x), axis=0).max(), "norm 3x2, maximum 1x3"),
    "Huber of norm": (lambda x, w: optax.huber_loss(norm(x), delta=6 * w), "norm 1x6, pair 1x2"),
    "quadratic form": (lambda x, w: jnp.sqrt(x @ COVARIANCE @ x), "norm 1x6"),
    "traced form": (lambda x, w: jnp.sqrt(2 * x @ (w * COVARIANCE) @ x / 3), "norm 1x6"),
    "form by sum": (lambda x, w: jnp.sqrt(jnp.sum(x * (COVARIANCE @ x))), "norm 1x6"),
    "skew form": (lambda x, w: jnp.sqrt(x @ ((COVARIANCE + A - A.T) @ x)), "norm 1x6"),
    "singular form": (lambda x, w: jnp.sqrt(x @ (A[:, :2] @ A[:, :2].T) @ x), "norm 1x6"),
}

TOP, DILATED = "eigenvalue 1x6", "eigenvalue 1x5"
EIGENVALUES = {
    "largest": (lambda x, w: eigvalsh(square(x))[-1], TOP),
    "least": (lambda x, w: -eigvalsh(square(x))[0], TOP),
    "max": (lambda x, w: eigh(square(x))[0].max(), TOP),
    "min": (lambda x, w: -w * eigvalsh(square(x)).min(), TOP),
    "max of negated": (lambda x, w: (-eigvalsh(square(x))).max(), TOP),
    "lower triangle": (lambda x, w: eigvalsh(square(x), symmetrize_input=False)[-1], TOP),
    "upper triangle": (lambda x, w: eigvalsh(square(x), "U", symmetrize_input=False)[-1], TOP),
    "SciPy's": (lambda x, w: jax.scipy.linalg.eigh(square(x), eigvals_only=True)[-1], TOP),
    "k largest": (lambda x, w: eigvalsh(square(x))[-2:].sum(), TOP + " k=2"),
    "k least": (lambda x, w: -eigvalsh(square(x))[:3].sum(), TOP + " k=3"),
    "batch": (lambda x, w: eigvalsh(square(x).reshape(4, 3, 3))[:, -1], "eigenvalue 4x3"),
    "spread": (lambda x, w: jnp.ptp(eigvalsh(square(x))), f"{TOP}, {TOP}"),
    "spectral": (lambda x, w: norm(grid(x), 2), DILATED),
    "nuclear": (lambda x, w: norm(grid(x).T, "nuc"), DILATED + " k=2"),
    "by svd": (lambda x, w: svd(grid(x), full_matrices=False)[1][0], DILATED),
    "Ky Fan": (lambda x, w: jnp.linalg.svdvals(square(x))[:2].sum(), "eigenvalue 1x12 k=2"),
    "radius": (lambda x, w: abs(eigvalsh(square(x))).max(), "eigenvalue 1x12"),
    "trace norm": (lambda x, w: abs(eigvalsh(square(x))).sum(), "eigenvalue 1x12 k=6"),
}


@pytest.mark.parametrize("name", NORMS)
def test_norms(name):
    check(*NORMS[name])


@pytest.mark.parametrize("name", EIGENVALUES)
def test_eigenvalues(name):
    check(*EIGENVALUES[name])


@pytest.mark.parametrize("case", [NORMS["norm"], EIGENVALUES["largest"]])
def test_without_cones_they_are_obstacles(case):
    found = lifted(case[0], cones=False)
    assert isinstance(found, Obstacle) and "cones" in found.reason


def test_a_root_with_an_offset_stays_smooth_where_it_cannot_be_a_norm():
    check(lambda x, w: x @ x - jnp.sqrt(1 + x @ x), "")


def test_an_indefinite_form_is_not_taken_for_a_norm():
    function = lifted(lambda x, w: jnp.sqrt(x @ (np.eye(6) - w * np.ones((6, 6))) @ x))
    assert np.isnan(swept(function, jnp.arange(6.0) - 2.5)).all()


def test_a_weight_of_zero_keeps_its_derivative():
    function = lifted(lambda x, w: jnp.sqrt(x[0] ** 2 + w * x[1] ** 2), weight=0.0)
    slopes = jax.grad(lambda function: swept(function, jnp.arange(2.0, 8.0))[0])(function)
    np.testing.assert_allclose(slopes.function.consts, [3**2 / (2 * 2)])

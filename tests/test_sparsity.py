"""Patterns from the trace, and the slopes that colouring finds. `jax.jacfwd` is the reference."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental.sparse import BCOO

from jaxcuts._trace.closure import Closed
from jaxcuts._trace.sparsity import NoPattern, sparse_slopes_of

SIZE = 60
RANDOM = np.random.default_rng(0)
X, DATA = RANDOM.normal(size=SIZE), RANDOM.normal(size=(SIZE, SIZE))
INDICES = RANDOM.integers(0, SIZE, (2, 90))
DIFFERENCE = np.diff(np.eye(SIZE), axis=0)
SCATTERED = BCOO((DATA.ravel()[:90], INDICES.T), shape=(SIZE, SIZE))
PADDED = BCOO.fromdense(jnp.asarray(DIFFERENCE), nse=2 * SIZE + 5)


def image(x):
    return x.reshape(6, 10)


def strided_convolution(x, data):
    kernel = data[0, :24].reshape(3, 2, 1, 4)
    numbers = ("NHWC", "HWIO", "NCHW")
    image = x.reshape(1, 6, 5, 2)
    return lax.conv_general_dilated(
        image, kernel, (2, 1), ((1, 2), (0, -1)), (1, 2), (2, 1), numbers, feature_group_count=2
    )


def transposed(function):
    """A function whose trace holds the transposes of that one's operations."""
    return lambda x, data: jax.grad(lambda x: jnp.sum(jnp.sin(function(x, data))))(x)


#: Each of these has exactly the pattern of its Jacobian.
TIGHT = {
    "diff": lambda x, _: jnp.diff(x**2, 2),
    "roll": lambda x, _: x - jnp.roll(x, 7),
    "strides": lambda x, _: x[::-3] * x[1::3],
    "pad": lambda x, _: lax.pad(image(x), x[3], [(1, -2, 1), (-1, 2, 2)]),
    "reflect": lambda x, _: jnp.diff(jnp.pad(x, 2, mode="reflect")),
    "transpose": lambda x, _: image(x).T.ravel() * x,
    "stack": lambda x, _: (
        jnp.stack(jnp.split(x, 3), axis=1) * jnp.tile(x[:10], (2, 3)).reshape(20, 3)
    ),
    "unstack": lambda x, _: jnp.unstack(image(x), axis=1)[3],
    "gather": lambda x, _: x[INDICES[0] - 5] * x[INDICES[1]],
    "take": lambda x, _: jnp.take(image(x), np.array([7, 2, 12]), axis=1, fill_value=0.0),
    "along axis": lambda x, _: jnp.take_along_axis(image(x), INDICES[:, :6].T % 10, axis=1),
    "arange": lambda x, _: x[(jnp.arange(SIZE) * 7 - 3) % SIZE] - x[jnp.arange(SIZE) // 2],
    "segments": lambda x, d: jax.ops.segment_sum(d.ravel()[:90] * x[INDICES[1]], INDICES[0], 50),
    "update": lambda x, _: lax.dynamic_update_slice(image(x), x[:4].reshape(2, 2), (5, 3)),
    "add at": lambda x, _: image(x).at[1:, ::2].add(image(x)[:-1, 1::2]),
    "mask": lambda x, _: jnp.where(np.arange(SIZE) % 3 == 0, x, x[::-1]),
    "stages": lambda x, d: jax.vmap(lambda s: jnp.tanh(d[:2, :4] @ s))(x.reshape(15, 4)),
    "batched": lambda x, d: jnp.einsum(
        "tij,tj->it", d[:15, :8].reshape(15, 2, 4), x.reshape(15, 4)
    ),
    "matrix": lambda x, d: d[0, 0] * DIFFERENCE @ x,
    "diagonal": lambda x, d: (jnp.diag(d[0]) - jnp.eye(SIZE, k=2)) @ x,
    "kronecker": lambda x, d: jnp.kron(jnp.eye(20), d[:2, :3]) @ x,
    "bcoo": lambda x, _: SCATTERED @ x,
    "bcoo on the right": lambda x, _: x @ SCATTERED,
    "padded bcoo": lambda x, _: PADDED @ x,
    "convolve": lambda x, d: jnp.convolve(x, d[0, :4], "same"),
    "strided convolution": strided_convolution,
    "window": lambda x, _: lax.reduce_window(image(x), 0.0, lax.add, (2, 3), (1, 2), "SAME"),
    "short sums": lambda x, _: jnp.linalg.norm(x.reshape(20, 3), axis=1),
    "checkpoint": lambda x, _: jax.checkpoint(lambda x: jnp.diff(jnp.sin(x)))(x),
    "map": lambda x, d: lax.map(lambda s: jnp.sin(d[:2, :4] @ s), x.reshape(15, 4)),
}
#: These have a superset of it, or a part of low rank.
LOOSE = {
    "cumsum": lambda x, _: jnp.cumsum(x.reshape(20, 3), axis=1),
    "set at": lambda x, _: x.at[INDICES[0, :9]].set(x[:9] ** 2),
    "traced index": lambda x, d: x.reshape(20, 3)[:, jnp.argmax(d[0, :3])],
    "traced gather": lambda x, d: x * x[jnp.argsort(d[0])[:3]].sum(),
    "traced scatter": lambda x, d: x.reshape(20, 3).at[:, jnp.argsort(d[0, :3])].add(x[:20, None]),
    "sort": lambda x, _: jnp.sort(x.reshape(20, 3), axis=1),
    "mean": lambda x, _: jnp.exp(x - x.mean()),
    "two sums": lambda x, d: jnp.append(jnp.diff(x) * (d[0] @ jnp.sin(x - x.sum())), x @ x),
    "shared": lambda x, _: jnp.diff(x[:-2]) * x[-1] + x[-2],
    "unknown": lambda x, d: x * jnp.fft.fft(x[:5]).real[2],
    "branch": lambda x, d: lax.cond(d[0, 0] > 0, lambda: jnp.diff(x), lambda: x[1:] ** 2),
    "recurrence": lambda x, _: lax.scan(
        lambda last, s: (s, s * last), x[:3], x.reshape(20, 3), reverse=True
    )[1],
    "running cost": lambda x, _: (
        lax.scan(lambda total, s: (total + s @ s, s**2), 0.0, x.reshape(20, 3))[0] * x
    ),
    "two delays": lambda x, _: jnp.append(
        *lax.scan(lambda c, s: (jnp.append(c[1:], s), c[0] * x[7]), x[:2], x)
    ),
    "constant": lambda x, d: d[0],
}


def slopes_and_jacobian(function):
    """As an entry point has them: with the data traced, and the constants behind a `jit`."""

    @jax.jit
    def inside(closed, x):
        return sparse_slopes_of(closed, x, strict=True), jax.jacfwd(closed)(x).reshape(-1, SIZE)

    return jax.jit(lambda x, data: inside(Closed.of(lambda x: function(x, data), x), x))(X, DATA)


def as_matrix(slopes):
    matrix, pattern = np.zeros(slopes.pattern.shape), slopes.pattern
    matrix[pattern.rows, pattern.columns] = np.ravel(slopes.values)[pattern.places]
    left, right = map(np.asarray, slopes.low_rank or (matrix.T[:0], matrix[:0]))
    return matrix + left.T @ right


@pytest.mark.parametrize("name", [*TIGHT, *LOOSE])
def test_the_jacobian_and_the_hessian_are_found(name):
    function = (TIGHT | LOOSE)[name]
    slopes, expected = slopes_and_jacobian(function)
    np.testing.assert_allclose(as_matrix(slopes), expected, atol=1e-12)
    if name in TIGHT and name != "pad":
        assert slopes.rank == 0
        assert slopes.pattern.matrix.nnz <= np.count_nonzero(expected) + 2
    slopes, expected = slopes_and_jacobian(transposed(function))
    np.testing.assert_allclose(as_matrix(slopes), expected, atol=1e-10)


DENSE = {
    "data": lambda x, data: data @ x,
    "traced indices": lambda x, data: x[jnp.argsort(data[0])],
    "data that happen to be sparse": lambda x, data: jnp.where(data > 2, data, 0) @ x,
    "indices from floats": lambda x, _: x[jnp.linspace(0, SIZE - 1, SIZE).astype(int)],
    "running sum": lambda x, _: (
        lax.scan(lambda total, s: (total + s,) * 2, 0.0, x)[1] + x[::-1].cumsum()
    ),
    "unknown": lambda x, _: jnp.fft.fft(x).real,
}


@pytest.mark.parametrize("name", DENSE)
def test_what_is_not_known_is_dense(name):
    with pytest.raises(NoPattern):
        slopes_and_jacobian(DENSE[name])


STEPS = [
    lambda x, r: jnp.roll(x, r.integers(SIZE)) * x,
    lambda x, r: x[r.integers(-SIZE, SIZE, SIZE)],
    lambda x, r: jnp.sin(x).at[r.integers(0, SIZE, 9)].add(x[:9]),
    lambda x, r: (x.reshape(-1, 2) @ r.normal(size=(2, 2))).T.ravel(),
    lambda x, r: jnp.pad(jnp.diff(x), (0, 1)),
    lambda x, r: jnp.where(r.random(SIZE) < 0.5, x, x[::-1]),
    lambda x, r: x * (r.random(SIZE) < 0.4).astype(float),
    lambda x, r: jnp.cos(x - x.mean()),
    lambda x, r: x + x[r.integers(SIZE)],
    lambda x, r: jnp.maximum(x, jnp.repeat(x[::2], 2) / 2),
]


@pytest.mark.parametrize("seed", range(12))
def test_random_programs(seed):
    def program(x, _):
        random = np.random.default_rng(seed)
        for choice in random.integers(len(STEPS), size=4):
            x = STEPS[choice](x, random)
        return x

    slopes, expected = slopes_and_jacobian(program)
    np.testing.assert_allclose(as_matrix(slopes), expected, atol=1e-12)


@pytest.mark.parametrize("name", ["diff", "gather", "two sums", "shared"])
def test_sparse_slopes_act_as_their_matrix(name):
    slopes, matrix = slopes_and_jacobian((TIGHT | LOOSE)[name])
    matrix = np.asarray(matrix)
    weights = np.random.default_rng(1).normal(size=len(matrix))

    @jax.jit
    def found(slopes):
        centred = slopes.mapped(lambda rows: rows - rows.mean())
        products = slopes.along(X), slopes.combined(weights), slopes.scaled(weights).dense()
        return *products, slopes.squares(), slopes.row_squares(X**2), centred.dense()

    products = matrix @ X, weights @ matrix, matrix.T * weights[None]
    squares = np.sum(matrix**2, axis=0), matrix**2 @ X**2
    expected = *products, *squares, (matrix - matrix.mean(axis=0)).T
    for mine, theirs in zip(found(slopes), expected, strict=True):
        np.testing.assert_allclose(mine, theirs, rtol=1e-10, atol=1e-10)

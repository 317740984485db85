"""A constant index that is out of range is refused while tracing."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental.sparse import BCOO

import jaxcuts as jc
from jaxcuts._trace.indices import check_indices

ROWS = np.array([[0, 1], [1, 2], [0, 1]])


def looped(x, rows):
    return lax.scan(lambda total, row: (total + x[row].sum(), None), 0.0, rows)[0]


def while_looped(x, index):
    return lax.while_loop(lambda total: total < 1, lambda total: total + x[index].sum(), 0.0)


#: Each reads a vector of 3 entries. It is in range for k = 0, and out of range for k = 1.
READS = {
    "NumPy": lambda x, k: x[np.arange(3) + k],
    "computed": lambda x, k: x[jnp.roll(jnp.arange(3), 1) + k],
    "integer": lambda x, k: x[2 + k],
    "negative": lambda x, k: x[-3 - k],
    "second axis": lambda x, k: jnp.outer(jnp.ones(5), x)[np.array([4]), np.array([2 + k])],
    "slice": lambda x, k: lax.dynamic_slice(x, (1 + k,), (2,)),
    "update": lambda x, k: lax.dynamic_update_slice(x, x[:2], (1 + k,)),
    "scatter": lambda x, k: x.at[ROWS + k].add(1.0, mode="promise_in_bounds"),
    "along": lambda x, k: jnp.take_along_axis(x, ROWS[1] + k, 0, mode="promise_in_bounds"),
    "vmap": lambda x, k: jax.vmap(lambda row: x[row])(ROWS + k),
    "jit": lambda x, k: jax.jit(lambda x, rows: x[rows])(x, ROWS + k),
    "checkpoint": lambda x, k: jax.checkpoint(lambda x: x[ROWS + k])(x),
    "cond": lambda x, k: lax.cond(x[0] > 0, lambda: x[ROWS + k].sum(), x.sum),
    "scan": lambda x, k: looped(x, ROWS + k),
    "counter": lambda x, k: lax.fori_loop(0, 3 + k, lambda i, total: total + x[i], 0.0),
    "while": lambda x, k: while_looped(x, ROWS + k),
}
PADDED = BCOO.fromdense(jnp.eye(3), nse=5)
LEGAL = {
    "clip": lambda x: x.at[ROWS + 1].get(mode="clip"),
    "fill": lambda x: x.at[ROWS + 1].get(mode="fill", fill_value=0),
    "drop": lambda x: x.at[ROWS + 1].add(x[0], mode="drop"),
    "segments": lambda x: jax.ops.segment_sum(x, np.arange(3), 2),
    "padding": lambda x: PADDED @ x + (PADDED * x[None]).todense().sum(1),
    "branch not taken": lambda x: lax.fori_loop(
        0, 4, lambda i, total: lax.cond(i < 3, lambda: total + x[i], lambda: total), 0.0
    ),
}


@pytest.mark.parametrize("name", READS)
def test_one_past_the_end_is_refused_with_its_line(name):
    check_indices(lambda x: READS[name](x, 0), jnp.ones(3))
    with pytest.raises(IndexError, match=r"test_indices.py:\d+, in `.*x.*`.*length 3"):
        check_indices(lambda x: READS[name](x, 1), jnp.ones(3))


@pytest.mark.parametrize("name", LEGAL)
def test_what_has_one_derivative_stays_legal(name):
    x, function = jnp.ones(3), LEGAL[name]
    check_indices(function, x)
    np.testing.assert_array_equal(
        jax.jit(jax.jacfwd(function))(x), jax.jit(jax.jacrev(function))(x)
    )


@pytest.mark.parametrize("kind", [np.asarray, jnp.asarray])
def test_the_entry_points_refuse_it(kind):
    index, x = kind([1, 2, 3]), np.zeros(3)

    def rows(x, _):
        return x[index]

    def total(x, _):
        return jnp.sum(x[index] ** 2)

    for solve in (
        lambda: jc.minimise(total, x),
        lambda: jax.jit(lambda x: jc.minimise(total, x, solver=jc.ProximalACCPM()))(x),
        lambda: jc.minimise(lambda x, _: x @ x, x, equality=rows),
        lambda: jc.minimise(jc.oracle(lambda x, _: (total(x, _), x)), x),
        lambda: jc.minimax(rows, x),
        lambda: jc.find_point(rows, x),
        lambda: jc.equilibrium(rows, x),
    ):
        with pytest.raises(IndexError, match="entry 3 of an axis of length 3"):
            solve()

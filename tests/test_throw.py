"""How a failure reaches the user: as an error, or as NaN where none can be raised."""

import traceback

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcuts as jc

from .marks import slow

#: a·x² and (x − 1)² cross at x = 1 / (1 + √a). The second instance fails.
BATCH = np.array([4.0, np.nan, 9.0])


def solve(a):
    return jc.minimax(lambda x, a: jnp.stack([a * x**2, (x - 1) ** 2]), 0.0, a)


@pytest.mark.parametrize("compiled", [slow(False), True])
def test_the_message_comes_last(compiled):
    with pytest.raises(RuntimeError) as caught:
        jax.block_until_ready((jax.jit(solve) if compiled else solve)(np.nan))
    assert str(caught.value).strip().endswith(jc.RESULTS[jc.RESULTS.nonfinite])
    assert compiled or len(traceback.extract_tb(caught.tb)) <= 5


def test_equinoxs_nan_setting_spoils_only_the_failed_instance(monkeypatch):
    def answer(a):
        sol = solve(a)
        return sol.x, sol

    monkeypatch.setenv("EQX_ON_ERROR", "nan")
    slopes, sols = jax.jit(jax.vmap(jax.grad(answer, has_aux=True)))(BATCH)
    np.testing.assert_allclose(sols.x, [1 / 3, np.nan, 1 / 4], atol=1e-7)
    np.testing.assert_allclose(slopes, [-1 / 36, 0, -1 / 96], atol=1e-7)
    assert "2 success, 1 nonfinite" in repr(sols)


def test_a_batch_of_solutions_exports_with_a_symbolic_size():
    like = jax.ShapeDtypeStruct(jax.export.symbolic_shape("size"), float)
    sols = jax.export.export(jax.jit(jc.batch(solve)))(like).call(BATCH)
    np.testing.assert_allclose(sols.x, [1 / 3, np.nan, 1 / 4], atol=1e-7)
    assert sols.success.tolist() == [True, False, True]

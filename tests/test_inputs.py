"""Input as people pass it, and mistakes as people make them."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcuts as jc
from problems.workloads import ball

from .marks import slow

# The circle through the first three has centre (2, 1) and squared radius 5.
POINTS = np.array([[0.0, 0], [4, 0], [1, 3], [2, 1]])


@pytest.mark.parametrize(
    ("start", "points", "dtype"),
    [
        (np.zeros(2), POINTS, np.float64),
        slow([0, 0], POINTS.tolist(), np.float64),
        slow(np.array([2, 1]), POINTS, np.float64),
        slow(np.zeros(2, np.float32), POINTS, np.float64),
        ([0.0, 0.0], POINTS.astype(np.float32), np.float32),
        (jnp.zeros(2, jnp.bfloat16), POINTS.astype(np.float16), np.float32),
    ],
    ids=["numpy", "lists", "integers at the optimum", "mixed", "float32", "half"],
)
def test_the_dtype_follows_the_data(start, points, dtype):
    sol = jc.minimax(ball, start, points)
    assert sol.x.dtype == sol.objective.dtype == dtype
    np.testing.assert_allclose(sol.x, [2, 1], atol=1e-6 if dtype == np.float64 else 1e-3)


def test_float64_data_with_x64_off():
    with jax.enable_x64(False):
        sol = jc.minimax(ball, np.zeros(2), POINTS, lower=-np.ones(2))
    assert sol.x.dtype == np.float32
    np.testing.assert_allclose(sol.objective, 5, rtol=2e-4)


def test_trees_of_variables_pieces_and_bounds():
    def pieces(x, args):
        return {"near": (x["a"] - len(args)) ** 2, "far": (x["b"][0] + 1) ** 2}

    sol = jc.minimax(
        pieces,
        {"a": 0, "b": (np.zeros((1, 2)),)},
        "abc",
        lower={"a": None, "b": 1},
        inequality=lambda x, _: jnp.zeros(0),
        equality=lambda x, _: [x["a"] - 4],
    )
    np.testing.assert_allclose([sol.x["a"], *sol.x["b"][0][0], sol.objective], [4, 1, 1, 4], 1e-6)
    assert sol.weights["far"].shape == (1, 2) and sol.multipliers.inequality.shape == (0,)
    assert sol.multipliers.upper is None and sol.history is None
    np.testing.assert_allclose(sol.multipliers.lower["b"][0].sum(), 4, 1e-6)


def test_an_equinox_model_passes_through_plain_jit():
    """The best line through (0, 0), (1, 1), (2, 4) is 2x - ½."""
    model = eqx.nn.MLP(1, "scalar", 1, 0, key=jax.random.key(0))

    def errors(model, heights):
        error = jax.vmap(model)(jnp.arange(3.0)[:, None]) - heights
        return error, -error

    sol = jax.jit(lambda heights: jc.minimax(errors, model, heights))(np.array([0.0, 1, 4]))
    np.testing.assert_allclose([sol.x(jnp.ones(1)), sol.objective], [1.5, 0.5], 1e-6)
    assert "success" in repr(sol) and len(repr(sol)) < 200


def test_history():
    sol = jc.minimax(ball, np.array([9.0, 9.0]), POINTS, history=True, max_steps=30)
    steps, history = int(sol.stats.steps), sol.history
    assert history.x.shape == (30, 2) and np.all(np.isnan(history.objective[steps:]))
    assert np.all(np.diff(history.objective[:steps]) <= 0)
    assert np.all(history.lower_bound[:steps] <= 5) and np.all(history.objective[:steps] >= 5)
    np.testing.assert_array_equal(history.x[steps - 1], sol.x)


def mistaken(**changes):
    options = {"fn": ball, "x0": np.zeros(2), "args": POINTS} | changes
    return jax.eval_shape(lambda: jc.minimax(**options))


def total(x, args):
    return x @ x


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"x0": np.zeros(2, complex)}, "complex"),
        ({"x0": np.zeros(0)}, "empty"),
        ({"fn": lambda x: x}, "args"),
        ({"fn": lambda x, _: None}, "must return numbers"),
        ({"fn": lambda x, _: x[:0]}, "no pieces"),
        ({"lower": 1.0, "upper": [2.0, 0.0]}, "crossed"),
        ({"lower": np.zeros(3)}, "broadcast"),
        ({"equality": total}, "affine"),
        ({"solver": jc.PrimalDualCuts}, "instance"),
        ({"max_steps": 0}, "max_steps"),
        ({"differentiate": "x"}, "differentiate"),
        ({"smoothing": -1.0}, "smoothing"),
        ({"smoothing": 1.0, "solver": jc.ProximalACCPM()}, "smoothing"),
        ({"warm_start": np.zeros(2)}, "Solution"),
        (
            {"fn": lambda x, _: jnp.fft.fft(x).real ** 2, "x0": np.zeros(100_000)},
            "ScaledSupergradient",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_mistake_is_named_at_trace_time(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mistaken(**changes)


def test_a_warm_start_of_another_shape():
    sol = jc.minimax(ball, np.zeros(2), POINTS)
    for changes in ({"args": POINTS[:3]}, {"x0": np.zeros(3), "args": np.eye(3)}):
        with pytest.raises(ValueError, match="warm_start"):
            mistaken(warm_start=sol, **changes)


@pytest.mark.parametrize("options", [{"alpha": 1.0}, {"rtol": -1.0}, {"diameter": 0.0}])
def test_an_option_out_of_range(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        jc.TranslationalCuts(**options)

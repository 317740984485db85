"""What the plots draw."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxcuts as jc
from problems.workloads import ball

POINTS = np.array([[-1.0, 0.0], [1.0, 0.0], [0.0, 0.5], [0.3, -0.9]])


def distances(x, points):
    return ball(jnp.stack([x["a"], x["b"]]), points) * np.array([1, 1, 0.9, 0.9])


@pytest.fixture(scope="module")
def sol():
    plt.switch_backend("agg")
    yield jc.minimax(distances, {"a": 3.0, "b": 2.0}, POINTS, history=True)
    plt.close("all")


def test_the_curves_close_on_the_optimum(sol):
    objective, bound = (line.get_ydata() for line in jc.plot.convergence(sol).lines)
    assert len(objective) == len(bound) == sol.stats.steps
    np.testing.assert_allclose([objective[-1], bound[-1]], 1, atol=1e-7)
    ax = jc.plot.gap(sol, label="gap")
    assert jc.plot.gap(sol, optimum=0.5, ax=ax) is ax
    assert ax.get_yscale() == "log"
    np.testing.assert_allclose(ax.lines[0].get_ydata()[:-1], (objective - bound)[:-1])
    np.testing.assert_allclose(ax.lines[1].get_ydata(), objective - 0.5)


def test_the_path_ends_at_the_answer_inside_the_picture(sol):
    ax = jc.plot.plane(distances, sol, POINTS, cuts=0)
    path, answer = (line.get_xydata() for line in ax.lines)
    np.testing.assert_allclose([path[-1], answer[0]], 0, atol=1e-3)
    for side, (low, high) in zip(path.T, (ax.get_xlim(), ax.get_ylim()), strict=True):
        assert low < side.min() and side.max() < high


def test_a_cut_touches_the_level_set_and_shades_the_side_without_the_answer(sol):
    # The farthest point from (3, 0) is (-1, 0), so the cut there is the line a = 3.
    ax = jc.plot.plane(distances, sol, POINTS, points=[[3.0, 0.0]], limits=[[-4, 4], [-2, 2]])
    (cut,) = (line for line in ax.lines if line.get_gid() == "cut")
    np.testing.assert_allclose(cut.get_xdata(), 3)
    assert ax.patches[0].get_path().contains_point((3.5, 1))
    assert not ax.patches[0].get_path().contains_point((0, 0))
    level, ring = ax.collections[0].levels[3], ax.collections[0].get_paths()[3].vertices
    values = [distances({"a": a, "b": b}, POINTS).max() for a, b in ring[::20]]
    np.testing.assert_allclose(values, level, rtol=0.01)


def test_mistakes_are_named(sol):
    with pytest.raises(ValueError, match="batch"):
        jc.plot.convergence(jax.tree.map(lambda leaf: leaf[None], sol))
    line = jc.minimax(lambda x, _: x**2, [1.0])
    with pytest.raises(ValueError, match="history=True"):
        jc.plot.gap(line)
    with pytest.raises(ValueError, match="two variables"):
        jc.plot.plane(lambda x, _: x**2, line, points=[[0, 0]])

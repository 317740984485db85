"""The progress bar."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcuts as jc
from problems.workloads import ball

CLOUDS = np.random.default_rng(0).normal(size=(3, 20, 2))


def enclose(points, progress=True):
    solver = jc.ScaledSupergradient(lambda weights, points: weights @ points)
    keywords = {"progress": progress, "throw": False, "differentiate": "objective"}
    return jc.minimax(ball, jnp.zeros(2), points, solver=solver, **keywords)


def finished_bars(capsys):
    """The steps and the gap with which each bar closed."""
    jax.effects_barrier()
    lines = [line.split("\r")[-1] for line in capsys.readouterr().err.split("\n") if line]
    found = [re.search(r"100%.* (\d+)/\1 .*gap=([-+.e\d]+)", line) for line in lines]
    return [(int(match[1]), float(match[2])) for match in found]


def test_each_solve_under_jit_draws_one_bar_with_its_gap(capsys):
    solve = jax.jit(enclose)
    for points in CLOUDS[:2]:
        sol = jax.block_until_ready(solve(points))
        assert finished_bars(capsys) == [(sol.stats.steps, pytest.approx(float(sol.gap), rel=0.01))]


def test_a_differentiated_batch_draws_one_bar_for_its_slowest_instance(capsys):
    def value(points):
        sol = enclose(points)
        return sol.objective, sol

    _, sols = jax.block_until_ready(jax.jit(jax.vmap(jax.grad(value, has_aux=True)))(CLOUDS))
    assert len(set(sols.stats.steps.tolist())) > 1
    slowest = (sols.stats.steps.max(), pytest.approx(float(sols.gap.max()), rel=0.01))
    assert finished_bars(capsys) == [slowest]


@pytest.mark.parametrize("progress", [False, True])
def test_only_a_bar_calls_the_host(progress):
    program = str(jax.make_jaxpr(lambda points: enclose(points, progress))(CLOUDS[0]))
    assert ("callback" in program) == progress

"""Every solver is one compiled program, for any platform, that new data does not retrace."""

import os
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcuts as jc
from problems.workloads import ball

from .marks import slow

POINTS = np.array([[0.0, 0], [4, 0], [1, 3], [2, 1]], np.float32)
START = np.zeros(2, np.float32)


#: One entry for each time that JAX traces a function below.
TRACES = []


def counted(function):
    def call(*arguments):
        TRACES.append(function)
        return function(*arguments)

    return call


pieces, pull = counted(ball), counted(lambda x, points: x - points[1])
farthest = counted(lambda x, points: jnp.max(ball(x, points)))
outside = counted(lambda x, points: ball(x, points) - 99)
block = counted(lambda prices, point: (point - prices, 0.5 * prices @ prices, point - prices))
first = counted(lambda x: x[:1])


def minimax(points, solver):
    return jc.minimax(pieces, START, points, solver=solver, lower=-9.0, throw=False)


def exchange(points, solver):
    return jc.minimax(pieces, START, jnp.tile(points, (3, 1)), solver=solver, throw=False)


def local(points, solver):
    return jc.minimax(pieces, START, points, solver=solver, convex=False, throw=False)


def minimise(points, solver):
    return jc.minimise(farthest, START, points, solver=solver, throw=False)


def find_point(points, solver):
    return jc.find_point(outside, START, points, solver=solver, throw=False)


def equilibrium(points, solver):
    return jc.equilibrium(pull, START, points, solver=solver, throw=False)


def decompose(points, solver):
    return jc.decompose(block, points, START, solver=solver, throw=False)


def conic(points, solver):
    cone = jc.cones.SecondOrder()
    return jc.conic(
        points[:, 0], points[None, :, 1], points[1, :1], cone, solver=solver, throw=False
    )


def conic_by_function(points, solver):
    cone = jc.cones.SecondOrder()
    return jc.conic(points[:, 0], first, points[1, :1], cone, solver=solver, throw=False)


CASES = [
    (minimax, jc.PrimalDualCuts),
    (exchange, jc.PrimalDualCuts),
    (local, jc.PrimalDualCuts),
    (minimax, jc.TranslationalCuts),
    (minimax, jc.ScaledSupergradient),
    (minimax, jc.CentreOfGravity),
    (minimax, jc.RadialSubgradient),
    (decompose, jc.ProximalACCPM),
    (equilibrium, jc.HomogeneousACCPM),
    (conic, jc.SmoothedRadial),
]


@pytest.mark.parametrize(
    ("entry", "solver"),
    [case if case[0] in (exchange, decompose, conic) else slow(*case) for case in CASES],
    ids=lambda case: case.__name__,
)
def test_it_lowers_for_accelerators_with_no_host_callback(entry, solver):
    program = jax.jit(lambda points: entry(points, solver()).objective)
    with jax.checking_leaks():
        text = jax.export.export(program, platforms=["cuda", "tpu"])(POINTS).mlir_module()
    assert "stablehlo.while" in text and not re.search(r"custom_call @\w*callback", text)
    # CUDA forms the Q of a QR factorisation for one instance at a time.
    assert entry is not equilibrium or "orgqr" not in text


@pytest.mark.parametrize(("entry", "solver"), CASES, ids=lambda case: case.__name__)
def test_it_traces_inside_shard_map_with_no_word_between_devices(entry, solver):
    mesh, each = jax.sharding.Mesh(np.array(jax.devices()), ("batch",)), jax.P("batch")

    @jax.shard_map(mesh=mesh, in_specs=each, out_specs=each)
    def solve(points):
        return entry(points, solver()).objective[None]

    text = str(jax.make_jaxpr(solve)(np.concatenate([POINTS, 2 * POINTS])))
    assert "while" in text and "psum" not in text


@pytest.mark.parametrize(
    ("entry", "solver"),
    [
        # With a matrix, `conic` has no function whose traces could be counted.
        *(case for case in CASES if case[0] is not conic),
        (conic_by_function, jc.SmoothedRadial),
        (minimise, jc.ProximalACCPM),
        (find_point, jc.ProximalACCPM),
    ],
    ids=lambda case: case.__name__,
)
def test_no_solver_is_traced_again_for_new_data_or_a_new_tolerance(entry, solver):
    """Nothing needs compiling to show it. Each lambda is new, so only jaxcuts can have a cache."""
    TRACES.clear()
    jax.eval_shape(lambda: entry(POINTS, solver(rtol=1e-2, atol=1e-3)))
    assert len(TRACES) > 1
    TRACES.clear()
    jax.eval_shape(lambda: entry(2 * POINTS, solver(rtol=1e-3, atol=1e-4)))
    assert len(TRACES) == 1  # That trace shows whether the function has changed.


@pytest.mark.parametrize("own_jit", [False, slow(True)])
def test_new_data_or_a_new_tolerance_traces_no_solver(own_jit):
    def solve(points, solver, floor):
        return jc.minimax(pieces, jnp.zeros(2, np.float32), points, solver=solver, lower=floor)

    solve = jax.jit(solve) if own_jit else solve
    solve(POINTS, jc.PrimalDualCuts(rtol=1e-2), -1.0)
    TRACES.clear()
    sol = solve(2 * POINTS, jc.PrimalDualCuts(rtol=1e-5), -2.0)
    assert len(TRACES) == (0 if own_jit else 1)
    np.testing.assert_allclose(sol.objective, 20, rtol=2e-5)


def test_a_batch_stores_only_the_results_that_are_read():
    def stored(read):
        solve = jax.vmap(lambda points: read(jc.minimax(ball, START, points)))
        text = jax.jit(solve).lower(np.ones((7, 5, 2), np.float32)).as_text()
        return len(re.findall(r"dynamic_update_slice.*-> tensor<7x5xf64>", text))

    # The whole solution has the weights, and the pieces' values for a warm start.
    assert (stored(lambda sol: sol.x), stored(lambda sol: sol)) == (0, 2)


CACHED = """
import sys, jax, numpy as np, jaxcuts as jc

jax.config.update("jax_compilation_cache_dir", sys.argv[1])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
jax.monitoring.register_event_listener(lambda event, **_: print(event))

def centre(ends):
    return jc.minimax(lambda x, ends: (x - ends) ** 2, 0.0, ends).x

slopes, ends = jax.jit(jax.vmap(jax.grad(centre))), np.float32([range(8), range(2, 10)])
np.testing.assert_allclose(slopes(ends), [[0.5, *[0] * 6, 0.5]] * 2, atol=1e-4)
slopes(ends * np.nan).block_until_ready()
"""


HOSTED = """
import jax, numpy as np, jaxcuts as jc

fn = jc.oracle(lambda x, _: (np.abs(x - 1).sum(), np.sign(x - 1)), host=True)
print(jax.jit(lambda x: jc.minimise(fn, x)).lower(np.zeros(2, np.float32)).as_text())
"""


def test_a_host_oracle_gives_the_same_program_in_every_process():
    first, second = (subprocess.check_output([sys.executable, "-c", HOSTED]) for _ in range(2))
    assert b"callback" in first and first == second


def test_a_second_process_finds_the_program_in_the_cache_on_disk(tmp_path):
    def run(seed):
        command = [sys.executable, "-c", CACHED, str(tmp_path)]
        environment = os.environ | {"PYTHONHASHSEED": seed}
        return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=300)

    first, second = run("1"), run("2")
    assert "cache_misses" in first.stdout
    assert "cache_hits" in second.stdout and "cache_misses" not in second.stdout
    assert "nonfinite" in second.stderr

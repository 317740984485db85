"""`batch` over two CPU devices, and over two processes."""

import os
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import NamedSharding, PartitionSpec

import jaxcuts as jc
from jaxcuts._core.chunks import FEW, Level, gathered

from .test_transforms import MANY, exact, pieces, solved


def test_answers_and_gradients_for_a_batch_that_does_not_divide_evenly():
    def loss(scale, many, f):
        values = jc.batch(lambda a: f(scale * a), chunk=8)(many)
        return jnp.sum(values * many), values

    def reference(scale, many):
        return jnp.sum(exact(scale * many) * many)

    gradients, values = jax.grad(loss, (0, 1), has_aux=True)(1.0, MANY[:37], solved)
    np.testing.assert_allclose(values, exact(MANY[:37]), atol=1e-6)
    for found, expected in zip(gradients, jax.grad(reference, (0, 1))(1.0, MANY[:37]), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-6)


def test_a_solution_comes_back_from_both_devices():
    sols = jc.batch(lambda a: jc.minimax(pieces, 0.0, a))(MANY[:4])
    np.testing.assert_allclose(sols.x + sols.objective, exact(MANY[:4]), atol=1e-6)
    assert np.all(sols.success) and len(sols.x.sharding.device_set) == 2


@pytest.mark.parametrize("size", [0, 1, 5, 6])
@pytest.mark.parametrize("explicit", [False, True])
def test_any_size_on_any_mesh(size, explicit):
    mesh = jax.make_mesh((2,), ("devices",)) if explicit else None
    rows = np.arange(3.0 * size).reshape(size, 3)
    mapped = jc.batch(lambda row, name, scale: {name: scale * row.sum()}, mesh=mesh, chunk=2)
    np.testing.assert_array_equal(mapped(rows, "sum", scale=2)["sum"], 2 * rows.sum(1))
    if mesh is not None and size == 6:
        sharded = jax.device_put(rows, NamedSharding(mesh, PartitionSpec("devices")))
        np.testing.assert_array_equal(mapped(sharded, "sum", scale=2)["sum"], 2 * rows.sum(1))


def test_mistakes():
    with pytest.raises(ValueError, match="leading axis"):
        jc.batch(jnp.add)(np.zeros(3), np.zeros(4))
    with pytest.raises(ValueError, match="chunk"):
        jc.batch(jnp.add, chunk=0)


WORKER = """
import sys
import jax, jax.numpy as jnp, numpy as np
from jax.experimental import multihost_utils

jax.distributed.initialize(sys.argv[1], 2, int(sys.argv[2]), coordinator_bind_address=sys.argv[1])
import jaxcuts as jc

def solve(a):
    return jc.minimax(lambda x, a: jnp.stack([a * x**2, (x - 1) ** 2]), 0.0, a, throw=False).x

many = np.arange(1.0, 7.0)
answers = jc.batch(solve)(many)
assert jax.device_count() == 2 and answers.addressable_data(0).shape == (3,)
gathered = multihost_utils.process_allgather(answers, tiled=True)
np.testing.assert_allclose(gathered, 1 / (1 + np.sqrt(many)), atol=1e-3)
"""


def test_two_processes_on_loopback():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    # The coordinator's client would otherwise try to reach loopback through a proxy.
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    workers = [
        subprocess.Popen(
            [sys.executable, "-c", WORKER, address, str(rank)],
            env=environment,
            stderr=subprocess.PIPE,
            text=True,
        )
        for rank in range(2)
    ]
    try:
        for worker in workers:
            _, errors = worker.communicate(timeout=300)
            assert worker.returncode == 0, errors
    finally:
        for worker in workers:
            worker.kill()


IN_THREADS = """
import threading
import jax, numpy as np, jaxcuts as jc

def solve(a, name):
    return {name: jc.minimax(lambda x, a: jax.numpy.stack([a * x**2, (x - 1) ** 2]), 0.0, a).x}

def host(row):
    threads.add(threading.current_thread().name)
    return row

many, threads = np.arange(1.0, 8.0), set()
with jax.enable_x64(True):
    np.testing.assert_allclose(jc.batch(solve)(many, "x")["x"], 1 / (1 + many**0.5), atol=1e-10)
echo = jc.batch(lambda a: jax.pure_callback(host, a, a, vmap_method="sequential"))
np.testing.assert_array_equal(echo(many), many)
assert not any("ThreadPool" in name for name in threads)
"""


def test_a_plain_call_on_one_device_keeps_the_callers_settings_in_its_threads():
    run = subprocess.run([sys.executable, "-c", IN_THREADS], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr


@pytest.mark.parametrize("count", [0, 3, FEW + 1])
def test_an_accelerator_takes_the_instances_that_need_rare_work_by_themselves(count):
    rows, seen = np.arange(4.0 * FEW), []
    wanted = np.random.default_rng(0).permutation(len(rows)) < count

    def function(row, shared, _):
        jax.debug.callback(seen.append, row)
        return [row * shared]

    (found,) = jax.jit(gathered(function, (Level((True, False, True)),)))(rows, 2.0, wanted)
    np.testing.assert_array_equal(found[wanted], 2 * rows[wanted])
    jax.effects_barrier()
    assert set(map(float, seen)) == set(rows[wanted]) and len(seen) == FEW * -(-count // FEW)

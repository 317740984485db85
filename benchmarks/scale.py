"""Solves with many pieces, kinks and variables, and `batch` on many instances and two devices.

Run as `python -m benchmarks.scale`, or name some of: pieces, hinges, variables, instances, shared,
devices. Each part has a process of its own, so that its peak memory is its own.
"""

import multiprocessing
import resource
import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxcuts as jc
from problems.layers import svm
from problems.workloads import WORKLOADS, ball, chebyshev

from . import peers
from .timing import compile_and_time, least_times, prepared, table


def fit(data):
    return jc.minimax(chebyshev, jnp.zeros(data[0].shape[1]), data)


def regression(rows, size):
    rng = np.random.default_rng(0)
    return rng.normal(size=(rows, size)), rng.normal(size=rows)


def growth(unit, solve, sample):
    """Print the time and the peak memory of solves with more and more of this unit."""
    rows = []
    for count in (10**4, 10**5, 10**6):
        data = sample(count)
        sol, seconds = compile_and_time(solve, data)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        working = jax.jit(solve).lower(data).compile().memory_analysis().temp_size_in_bytes / 1e9
        each = 1e9 * seconds / count / sol.stats.steps
        figures = f"{seconds:.2f}", f"{each:.0f}", f"{working:.2f}", f"{peak:.2f}"
        rows.append([f"{count:,}", sol.stats.steps, *figures])
    header = [f"{unit}s", "steps", "seconds", f"ns for a {unit} and step"]
    print(table([*header, "working GB", "process's peak GB"], rows))


def pieces():
    growth("piece", fit, lambda count: regression(count // 2, 20))


def hinges():
    def sample(count):
        features, noise = regression(count, 19)
        return features + 0.25 * np.sign(noise)[:, None], np.sign(noise)

    growth("hinge", lambda data: jc.minimise(svm, jnp.zeros(20), data), sample)


def variables():
    # With as many rows as variables, ±(Ax - b) would fit exactly, so the pieces are one-sided.
    matrix, target = regression(4000, 2000)
    matrix -= matrix.mean(0)
    sol, seconds = compile_and_time(
        lambda data: jc.minimax(lambda x, d: d[0] @ x - d[1], jnp.zeros(2000), data),
        (matrix, target),
    )
    x, theirs = peers.largest_plane_by_clarabel(matrix, target, time_limit=10 * seconds)
    rows = [
        ["jaxcuts", f"{seconds:.1f}", f"{sol.objective:.8f}"],
        [
            "Clarabel, limited to ten times that",
            f"{theirs:.1f}",
            f"{np.max(matrix @ x - target):.8f}",
        ],
    ]
    print(table(["2,000 variables, 4,000 affine pieces", "seconds", "objective"], rows))


def instances():
    def centre(points):
        return jc.minimax(ball, jnp.zeros(2), points).x

    rows = []
    for count in (10**4, 10**5, 10**6):
        points = np.random.default_rng(0).normal(size=(count, 5, 2))
        memory = jax.jit(jc.batch(centre)).lower(points).compile().memory_analysis()
        _, seconds = compile_and_time(jc.batch(centre), points)
        rows.append([f"{count:,}", f"{seconds:.2f}", f"{memory.temp_size_in_bytes / 1e6:.2f}"])
    print(table(["instances of 5 points", "seconds", "working MB"], rows))


def shared():
    """The gradient of a convex network's weights, which every instance reads."""
    rng = np.random.default_rng(0)
    weights = (
        rng.normal(size=(256, 10)) / 3,
        *(rng.uniform(size=(n, 256)) / 256 for n in (256, 8)),
    )

    def network(x, args):
        (first, second, last), centre = args
        hidden = jax.nn.softplus(second @ jax.nn.softplus(first @ x))
        return last @ hidden + jnp.sum((x - centre) ** 2) / 2

    def loss(weights, centres):
        def solve(centre):
            return jc.minimax(network, jnp.zeros(10), (weights, centre)).x

        return jnp.sum(jax.vmap(solve)(centres) ** 2)

    rows, size = [], f"{sum(array.nbytes for array in weights) / 1e6:.2f}"
    for count in (100, 10_000):
        program = jax.jit(jax.grad(loss)).lower(weights, rng.normal(size=(count, 10))).compile()
        rows.append(
            [f"{count:,}", size, f"{program.memory_analysis().temp_size_in_bytes / 1e6:.1f}"]
        )
    print(table(["instances", "MB of shared weights", "working MB of their gradient"], rows))


def devices():
    jax.config.update("jax_num_cpu_devices", 2)
    rows = []
    for name, workload in WORKLOADS.items():

        def solve(data, workload=workload):
            return jc.minimax(workload.pieces, jnp.zeros(workload.size), data).x

        data, runs = workload.sample(np.random.default_rng(0), 1024), []
        for count in (1, 2):
            mesh = jax.sharding.Mesh(np.array(jax.devices()[:count]), ("batch",))
            placed = jax.device_put(data, jax.NamedSharding(mesh, jax.P("batch")))
            runs.append(prepared(jc.batch(solve, mesh=mesh), placed))
        (one, slow), (two, fast) = least_times(*runs, seconds=8.0)
        np.testing.assert_allclose(one, two, atol=1e-6)
        rows.append([name, *(f"{1e6 * t / 1024:.0f}" for t in (slow, fast)), f"{slow / fast:.2f}×"])
    print(table(["workload", "µs on one device", "µs on two", "speed-up"], rows))


def run(part):
    jax.config.update("jax_enable_x64", True)
    part()
    print(flush=True)


if __name__ == "__main__":
    every = pieces, hinges, variables, instances, shared, devices
    parts = {part.__name__: part for part in every}
    for name in sys.argv[1:] or parts:
        process = multiprocessing.get_context("spawn").Process(target=run, args=(parts[name],))
        process.start()
        process.join()
        if process.exitcode:
            sys.exit(process.exitcode)

"""Long chains and an image: the solve, its gradient and their compilation, beside Clarabel.

Run as `python -m benchmarks.bands`, or name some of: denoise, control, image. `--small` takes small
sizes, and `--write` puts the table into docs/sparsity.md.
"""

import argparse
import time

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

import jaxcuts as jc

from .timing import least_times, table, write_section

STATES, INPUTS = 8, 3


def total_variation(x, y):
    jumps = sum(jnp.abs(jnp.diff(x, axis=axis)).sum() for axis in range(x.ndim))
    return 0.5 * jnp.sum((x - y) ** 2) + jumps


def smoothed(y):
    return jc.minimise(total_variation, jnp.zeros_like(y), y, throw=False)


def denoise(rng, points):
    """The solve, its data, and the same problem in CVXPY."""
    y = np.repeat(rng.normal(size=points // 20), 20) + 0.3 * rng.normal(size=points)
    x = cp.Variable(points)
    return smoothed, y, cp.Problem(cp.Minimize(cp.sum_squares(x - y) / 2 + cp.tv(x)))


def image(rng, side):
    y = np.kron(3 * rng.normal(size=(side // 8,) * 2), np.ones((8, 8)))
    y += rng.normal(size=y.shape)
    x = cp.Variable(y.shape)
    jumps = sum(cp.sum(cp.abs(cp.diff(x, axis=axis))) for axis in (0, 1))
    return smoothed, y, cp.Problem(cp.Minimize(cp.sum_squares(x - y) / 2 + jumps))


def control(rng, horizon):
    def cost(plan, _):
        return jnp.sum(plan[0] ** 2) + 0.1 * jnp.sum(plan[1] ** 2)

    def dynamics(plan, plant):
        (states, inputs), (free, forced, first) = plan, plant
        return states - jnp.concatenate([first[None], states[:-1]]) @ free.T - inputs @ forced.T

    def solve(plant):
        start = jnp.zeros((horizon, STATES)), jnp.zeros((horizon, INPUTS))
        limits = {"lower": (-6.0, -0.5), "upper": (6.0, 0.5)}
        return jc.minimise(cost, start, plant, equality=dynamics, **limits, throw=False)

    free = 0.98 * np.linalg.qr(rng.normal(size=(STATES, STATES)))[0]
    forced, first = rng.normal(size=(STATES, INPUTS)) / 2, rng.normal(size=STATES)
    states, inputs = cp.Variable((horizon, STATES)), cp.Variable((horizon, INPUTS))
    moves = states == cp.vstack([first[None], states[:-1]]) @ free.T + inputs @ forced.T
    objective = cp.Minimize(cp.sum_squares(states) + 0.1 * cp.sum_squares(inputs))
    limits = [states <= 6, states >= -6, inputs <= 0.5, inputs >= -0.5]
    return solve, (free, forced, first), cp.Problem(objective, [moves, *limits])


#: Each workload's small size, and then its full ones.
SIZES = {
    denoise: (200, 10**3, 10**4, 10**5),
    control: (10, 20, 200, 2000),
    image: (16, 32, 64),
}
HEADER = ["workload", "size", "steps", "off Clarabel", "ms", "with gradient", "Clarabel"]
HEADER += ["compile, s", "with gradient", "working MB", "with gradient"]


def measured(function, data):
    """The answer, the milliseconds that it takes, the seconds to compile, and the megabytes."""
    began = time.perf_counter()
    compiled = jax.jit(function).lower(data).compile()
    compiling = time.perf_counter() - began
    ((answer, seconds),) = least_times(lambda: jax.block_until_ready(compiled(data)))
    memory = compiled.memory_analysis().temp_size_in_bytes / 1e6
    return answer, f"{1e3 * seconds:.2f}", f"{compiling:.1f}", f"{memory:.1f}"


def row(workload, size):
    solve, data, problem = workload(np.random.default_rng(0), size)
    data = jax.device_put(data)

    def loss(data):
        return sum(jnp.sum(jnp.sin(leaf)) for leaf in jax.tree.leaves(solve(data).x))

    (sol, *alone), (_, *both) = measured(solve, data), measured(jax.grad(loss), data)
    optimum = problem.solve(cp.CLARABEL)
    error = abs(float(sol.objective) - optimum) / (1 + abs(optimum))
    steps = f"{sol.stats.steps}{'' if sol.success else ', unsolved'}"
    times, *rest = zip(alone, both, strict=True)
    theirs = f"{1e3 * problem.solver_stats.solve_time:.2f}"
    return [workload.__name__, f"{size:,}", steps, f"{error:.0e}", *times, theirs, *sum(rest, ())]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--small", action="store_true")
    parser.add_argument("--write", action="store_true")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    rows = []
    for workload, sizes in SIZES.items():
        if workload.__name__ in (arguments.names or [workload.__name__]):
            for size in sizes[:1] if arguments.small else sizes[1:]:
                rows.append(row(workload, size))
                print(*rows[-1], sep=" | ", flush=True)
    print(text := table(HEADER, rows))
    if arguments.write:
        write_section("sparsity.md", "bands", text)


if __name__ == "__main__":
    main()

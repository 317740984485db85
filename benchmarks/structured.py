"""Chains, networks and wide fits: the solve, its gradient and their compilation, beside Clarabel.

Run as `python -m benchmarks.structured`, or name some workloads. `--write` puts the table into
docs/sparsity.md. The `public` ones need their files, and are timed without the gradient.
"""

import argparse
import time

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

from problems import structured

from .timing import least_times, table, write_section

SIZES = {
    "denoise": [10**5],
    "control": [2000],
    "image": [64],
    "shortest_path": [500],
    "power_flow": [2000],
    "graph_variation": [3000],
    "transport": [50, 200],
    "entropic_transport": [200],
    "factor_model": [3000],
    "wide_lasso": [(100, 12_000)],
    "public": ["aug3dcqp", "cont_050", "ijo1366", "laser", "qsctap3", "qship04s", "qsierra"],
}
HEADER = ["workload", "size", "steps", "off Clarabel", "time over Clarabel's"]
HEADER += ["with gradient, over the solve", "compile, s", "with gradient", "working MB"]


def measured(function, data):
    """The answer, the seconds that it takes, those to compile, and the megabytes."""
    began = time.perf_counter()
    compiled = jax.jit(function).lower(data).compile()
    compiling = time.perf_counter() - began
    ((answer, seconds),) = least_times(lambda: jax.block_until_ready(compiled(data)), seconds=0.5)
    return answer, seconds, f"{compiling:.0f}", compiled.memory_analysis().temp_size_in_bytes / 1e6


def row(name, size):
    solve, data, problem = getattr(structured, name)(np.random.default_rng(0), size)
    data, slope = jax.device_put(data), ["", ""]

    def loss(data):
        return sum(jnp.sum(jnp.sin(leaf)) for leaf in jax.tree.leaves(solve(data, throw=False).x))

    sol, seconds, compiling, memory = measured(lambda data: solve(data, throw=False), data)
    if name != "public":
        _, both, slope[1], _ = measured(jax.grad(loss), data)
        slope[0] = f"{both / seconds:.2f}×"
    optimum = problem.solve(cp.CLARABEL)
    error = abs(float(sol.objective) - optimum) / (1 + abs(optimum))
    steps = f"{sol.stats.steps}{'' if sol.success else ', unsolved'}"
    ratio = f"{seconds / problem.solver_stats.solve_time:.2g}×"
    label = name.replace("_", " ")
    return [
        label,
        size,
        steps,
        f"{error:.0e}",
        ratio,
        slope[0],
        compiling,
        slope[1],
        f"{memory:.0f}",
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--write", action="store_true")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    rows = []
    for name in arguments.names or SIZES:
        for size in SIZES[name]:
            rows.append(row(name, size))
            print(*rows[-1], sep=" | ", flush=True)
    print(text := table(HEADER, rows))
    if arguments.write:
        write_section("sparsity.md", "structured", text)


if __name__ == "__main__":
    main()

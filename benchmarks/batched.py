"""`minimax` under plain `jit(vmap(...))` beside other solvers, on the four workloads.

`python -m benchmarks.batched` prints the tables. With `--write` it also puts them in
docs/benchmarks.md and draws the plot there.
"""

import argparse
import multiprocessing
import os
from typing import NamedTuple

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import jax.numpy as jnp
import numpy as np

import jaxcuts as jc
from tests.workloads import WORKLOADS

from . import peers
from .timing import (
    DOCS,
    compile_and_time,
    least_times,
    prepared_afresh,
    table,
    time_ratios,
    write_section,
)

MOREAU = {"ipm": "Moreau", "active_set": "Moreau, active set"}
PEERS = ["qpax", *MOREAU.values(), "HiGHS", "Clarabel", "SLSQP"]
ACCURACY = {"float64": 1e-6, "float32": 1e-3}
#: A solver that misses the accuracy on more instances than this is shown, but is not the fastest.
MOST_MISSES = 0.1


class Timing(NamedTuple):
    """Microseconds for an instance, and the share of wrong answers."""

    micros: float
    misses: float = 0.0

    def __str__(self):
        return f"{self.micros:,.0f}" + (f" ({self.misses:.0%} off)" if self.misses >= 0.005 else "")


def ours(name, dtype):
    workload = WORKLOADS[name]
    return lambda data: jc.minimax(workload.pieces, jnp.zeros(workload.size, dtype), data)


def with_qpax(dtype):
    import qpax

    def solve(form):
        curvature, cost, rows, limits = form
        options = {"solver_tol": 1e-7 if dtype == "float64" else 1e-4}
        none = jnp.zeros((0, len(cost)), dtype), jnp.zeros(0, dtype)
        return qpax.solve_qp_primal(curvature, cost, *none, rows, limits, **options)[:-1]

    return solve


def gradient_of(solve):
    return jax.grad(lambda data: jnp.sum(solve(data)))


def measure(pool, workers, name, dtype, count, gradients):
    """Each solver's and gradient's timing, and our gradient's cost in solves and compile times."""
    exact = WORKLOADS[name].sample(np.random.default_rng(0), count)
    data = jax.tree.map(lambda array: array.astype(dtype), exact)
    instances = [jax.tree.map(lambda array, i=i: array[i], exact) for i in range(count)]
    solve = ours(name, dtype)
    functions = [solve, gradient_of(lambda d: solve(d).x)][: 1 + gradients]
    programs, compiling = zip(*(prepared_afresh(jax.vmap(f), data) for f in functions), strict=True)
    (sol, seconds), *both = least_times(*programs)
    cost = time_ratios(programs[1], programs[0]) if gradients else None
    runs, slopes = {"jaxcuts": (sol.x, seconds)}, {"jaxcuts": both[0]} if both else {}
    if name in ("chebyshev", "ball"):
        forms = [peers.conic_form(name, instance)[:4] for instance in instances]
        forms = [np.array(part, dtype) for part in zip(*forms, strict=True)]
        runs["qpax"] = compile_and_time(jax.vmap(with_qpax(dtype)), forms)
        if gradients:
            slopes["qpax"] = compile_and_time(jax.vmap(gradient_of(with_qpax(dtype))), forms)
    if dtype == "float64":
        for peer, (_, names) in peers.ONE_AT_A_TIME.items():
            if name in names:
                runs[peer] = peers.one_at_a_time(pool, workers, peer, name, instances)

    def values(x):
        return np.max(jax.vmap(WORKLOADS[name].pieces)(np.asarray(x, float), exact), axis=1)

    def judged(x, seconds):
        # Each answer is held against the certified bound, or a better answer if there is one.
        floor = np.minimum(sol.lower_bound, values(x))
        right = values(x) - floor <= ACCURACY[dtype] * (1 + np.abs(floor))
        return Timing(1e6 * seconds / count, 1 - np.mean(right))

    timings = {solver: judged(*run) for solver, run in runs.items()}
    if dtype == "float64" and name != "worst_group":
        methods = ["ipm", "active_set"] if name == "ball" else ["ipm"]
        tried = {method: judged(*peers.moreau(name, instances, method)) for method in methods}
        timings |= {MOREAU[method]: timing for method, timing in tried.items()}
        best = min(tried, key=lambda m: (tried[m].misses > MOST_MISSES, tried[m].micros))
        if gradients:
            slopes["Moreau"] = peers.moreau(name, instances, best, gradient=True)
    slopes = {solver: Timing(1e6 * run[1] / count) for solver, run in slopes.items()}
    return timings, slopes, cost, compiling


def speed_up(timings):
    rivals = [t.micros for k, t in timings.items() if k != "jaxcuts" and t.misses <= MOST_MISSES]
    return min(rivals, default=np.nan) / timings["jaxcuts"].micros


def report(results, largest):
    rows, gradient_rows = [], []
    for (dtype, count, name), (timings, slopes, cost, compiling) in results.items():
        ratio = speed_up(timings)
        cells = [timings.get(solver, "") for solver in ["jaxcuts", *PEERS]]
        rows.append([name, dtype, count, *cells, "" if np.isnan(ratio) else f"{ratio:.1f}×"])
        if slopes:
            cells = [slopes.get(solver, "") for solver in ("jaxcuts", "qpax", "Moreau")]
            seconds = [f"{each:.1f}" for each in compiling]
            gradient_rows.append(
                [name, *cells, "{1:.2f}× ({0:.2f}–{2:.2f})".format(*cost), *seconds]
            )
    ratios = [speed_up(results["float64", largest, name][0]) for name in WORKLOADS]
    passive = [
        speed_up(results["float64", largest, name][0] | {MOREAU["active_set"]: Timing(np.inf)})
        for name in WORKLOADS
    ]
    header = ["workload", "dtype", "batch", "jaxcuts", *PEERS, "over the fastest peer"]
    gradient_header = ["workload", "jaxcuts", "qpax", "Moreau", "over our solve (quartiles)"]
    gradient_header += ["compiling the solve (s)", "with the gradient (s)"]
    return (
        f"In float64 at a batch of {largest:,}, the geometric mean over the fastest peer is "
        f"**{np.exp(np.mean(np.log(ratios))):.1f}×**, or {np.exp(np.mean(np.log(passive))):.1f}× "
        f"without Moreau's active-set method ({jax.devices()[0].platform}, "
        f"{os.cpu_count()} cores, JAX {jax.__version__}). Microseconds for an instance:\n\n"
        f"{table(header, rows)}\n\nThe solve and the gradient of `x.sum()` with respect to all the "
        f"data, in float64 at a batch of {largest:,}:\n\n{table(gradient_header, gradient_rows)}"
    )


def draw(results, largest):
    import matplotlib.pyplot as plt

    figure, panels = plt.subplots(1, len(WORKLOADS), figsize=(12, 2.6), layout="constrained")
    for panel, name in zip(panels, WORKLOADS, strict=True):
        timings = results["float64", largest, name][0]
        solvers = sorted(timings, key=lambda solver: -timings[solver].micros)
        colours = ["C0" if solver == "jaxcuts" else "0.7" for solver in solvers]
        bars = panel.barh(solvers, [timings[solver].micros for solver in solvers], color=colours)
        panel.bar_label(bars, [str(timings[solver]) for solver in solvers], padding=2, fontsize=8)
        panel.set(title=name, xlabel="µs for an instance")
        panel.margins(x=0.3)
    figure.savefig(DOCS / "batched.png", dpi=90)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[1, 32, 1024])
    parser.add_argument("--write", action="store_true")
    parser.add_argument("--dtypes", nargs="+", choices=ACCURACY, default=list(ACCURACY))
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    workers, largest = os.cpu_count(), max(arguments.sizes)
    with multiprocessing.get_context("spawn").Pool(workers) as pool:
        results = {
            (dtype, count, name): measure(
                pool, workers, name, dtype, count, (dtype, count) == ("float64", largest)
            )
            for dtype in arguments.dtypes
            for count in sorted(arguments.sizes, reverse=True)
            for name in WORKLOADS
        }
    text = report(results, largest)
    print(text)
    if arguments.write:
        write_section("benchmarks.md", "batched", text)
        draw(results, largest)


if __name__ == "__main__":
    main()

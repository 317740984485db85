"""Seven layers and four minimax workloads under plain `jit(vmap(...))`, beside other solvers.

`python -m benchmarks.batched` prints the tables. With `--write` it also puts them in
docs/benchmarks.md and draws the plot there. On a GPU, the peers are those that run on one.
"""

import argparse
import multiprocessing
import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import numpy as np

from problems.layers import LAYERS
from problems.workloads import WORKLOADS

from . import layers, minimax
from .comparison import ACCURACY, EVERY_CORE, speed_up
from .timing import DOCS, table, write_section

NAMES = [*LAYERS, *WORKLOADS]


def times(ratio):
    return "" if np.isnan(ratio) else f"{ratio:#.2g}×" if ratio < 9.95 else f"{ratio:.0f}×"


def headline(rows, count):
    ratios = {name: speed_up(row.solves) for name, row in rows.items()}

    every_core = {name: speed_up(row.solves, EVERY_CORE) for name, row in rows.items()}

    def mean(names, ratios=ratios):
        return times(np.exp(np.mean([np.log(ratios.get(name, np.nan)) for name in names])))

    worst, both = min(ratios, key=ratios.get), mean(LAYERS, every_core)
    return (
        f"In float64 at a batch of {count:,}, the geometric mean over the fastest peer is "
        f"**{mean(LAYERS)}** on the layers{both and f' ({both} by {EVERY_CORE})'} and "
        f"**{mean(WORKLOADS)}** on the minimax ones. The worst row is {worst}, at "
        f"{times(ratios[worst])} ({jax.default_backend()}, {os.cpu_count()} cores, JAX "
        f"{jax.__version__})."
    )


def solves(rows, names, peers):
    peers = [
        p for p in (EVERY_CORE, *peers) if any(p in rows[n].solves for n in names if n in rows)
    ]
    cells = [
        [name, *(row.solves.get(s, "") for s in ("jaxcuts", *peers)), times(speed_up(row.solves))]
        for name, row in rows.items()
        if name in names
    ]
    return table(["workload", "jaxcuts", *peers, "over the fastest"], cells)


def gradients(rows):
    solvers = ["jaxcuts", "Moreau", "qpax", "cvxpylayers"]
    cells = [
        [name, *(row.slopes.get(solver, "") for solver in solvers), times(speed_up(row.slopes))]
        + [f"{row.cost:.2f}×", *(f"{seconds:.1f}" for seconds in row.compiling)]
        for name, row in rows.items()
    ]
    header = ["over the fastest", "over our solve", "compiling (s)", "with the gradient (s)"]
    return table(["workload", *solvers, *header], cells)


def others(results):
    """A column for each further setting, with our time and our ratio to the fastest peer."""

    def cell(row):
        parts = [f"{t['jaxcuts']} ({times(speed_up(t)) or 'no peer'})" for t in row[:2] if t]
        return ", with the gradient ".join(parts)

    names = next(iter(results.values()))
    header = ["workload", *(f"{dtype}, batch {count:,}" for dtype, count in results)]
    return table(
        header, [[name, *(cell(rows[name]) for rows in results.values())] for name in names]
    )


def report(results, main):
    rows, rest = results[main], {key: rows for key, rows in results.items() if key != main}
    parts = [headline(rows, main[1]) + " Microseconds for an instance:"]
    parts += [solves(rows, LAYERS, layers.PEERS), solves(rows, WORKLOADS, minimax.PEERS)]
    parts += ["The solve and the gradient of `x.sum()` in all the data:", gradients(rows)]
    if rest:
        parts += ["Other settings, with the ratio to the fastest peer there:", others(rest)]
    return "\n\n".join(parts)


def draw(rows):
    import matplotlib.pyplot as plt

    ratios = np.array([speed_up(row.solves) for row in rows.values()])
    figure, panel = plt.subplots(figsize=(7, 3.2), layout="constrained")
    colours = np.where(ratios < 1, "C3", "C0")
    bars = panel.barh(list(rows), ratios - 1, left=1, color=colours)
    panel.bar_label(bars, list(map(times, ratios)), padding=2, fontsize=8)
    panel.set(xscale="log", xlabel="the fastest peer's time over ours")
    panel.set_xlim(ratios.min() / 2, ratios.max() * 2)
    panel.invert_yaxis()
    figure.savefig(DOCS / "batched.png", dpi=90)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[1, 32, 1024])
    parser.add_argument("--dtypes", nargs="+", choices=ACCURACY, default=list(ACCURACY))
    parser.add_argument("--names", nargs="+", choices=NAMES, default=NAMES)
    parser.add_argument(
        "--quick", action="store_true", help="gradients and float32 at the largest batch alone"
    )
    parser.add_argument("--write", action="store_true")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    first, results = (arguments.dtypes[0], max(arguments.sizes)), {}
    settings = [(d, n) for d in arguments.dtypes for n in sorted(arguments.sizes, reverse=True)]
    with multiprocessing.get_context("spawn").Pool(os.cpu_count()) as pool:
        for dtype, count in settings:
            if arguments.quick and dtype != first[0] and count != first[1]:
                continue
            wanted = (dtype, count) == first or not arguments.quick
            rows = results[dtype, count] = {}
            for name in arguments.names:
                if name in LAYERS:
                    rows[name] = layers.measure(name, dtype, count, wanted)
                else:
                    rows[name] = minimax.measure(pool, name, dtype, count, wanted)
                print(dtype, count, name, rows[name], flush=True)
    print(text := report(results, first))
    if arguments.write:
        write_section("benchmarks.md", "batched", text)
        draw(results[first])


if __name__ == "__main__":
    main()

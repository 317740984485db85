"""`minimise` of seven plain functions under `jit(vmap(...))`, beside other solvers.

`python -m benchmarks.layers` prints the tables. With `--write` it also puts them in
docs/benchmarks.md.
"""

import argparse
import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import numpy as np

from tests.layers import LAYERS

from . import layer_peers
from .batched import MOST_MISSES, Timing, gradient_of, speed_up
from .timing import least_times, prepared_afresh, table, write_section

#: A serial peer's time for an instance does not depend on the batch, so it gets only this many.
SERIAL_COUNT = 32
#: Moreau's active-set method is dense, and takes no cone.
ACTIVE_SET = ("lasso", "qp")


def compiled(function, data):
    return prepared_afresh(jax.vmap(function), data)


def measure(name, count):
    """The timings of the solves and of the gradients, and our compile times."""
    layer = LAYERS[name]
    data = layer.sample(np.random.default_rng(0), count)
    solve, slope = (
        compiled(layer.solve, data),
        compiled(gradient_of(lambda d: layer.solve(d).x), data),
    )
    (sol, seconds), (_, with_slope) = least_times(solve[0], slope[0], seconds=0.5)

    def judged(x, seconds):
        some = jax.tree.map(lambda array: array[: len(x)], (data, sol.objective))
        error = np.abs(jax.vmap(layer.fn)(x, some[0]) - some[1]) / (1 + np.abs(some[1]))
        return Timing(1e6 * seconds / len(x), 1 - np.mean(error <= 1e-6))

    solves, slopes = {"jaxcuts": judged(sol.x, seconds)}, {"jaxcuts": judged(sol.x, with_slope)}
    forms = [layer_peers.FORMS[name](*instance) for instance in zip(*data, strict=True)]
    for peer in layer_peers.SERIAL if len(forms[0].cone) == 0 else ["Clarabel"]:
        x, seconds = layer_peers.serial(peer, forms[:SERIAL_COUNT])
        solves[peer] = judged(x, seconds / min(os.cpu_count(), count))
    for timings, gradient in ((solves, False), (slopes, True)):
        methods = ["ipm", "active_set"] if name in ACTIVE_SET else ["ipm"]
        tried = [judged(*layer_peers.moreau(forms, method, gradient)) for method in methods]
        timings["Moreau"] = min(tried, key=lambda t: (t.misses > MOST_MISSES, t.micros))
    return solves, slopes, (solve[1], slope[1])


def report(results, count):
    peers = [*layer_peers.SERIAL, "Moreau"]
    rows, gradient_rows = [], []
    for name, (solves, slopes, compiling) in results.items():
        ours = solves["jaxcuts"]
        rows.append([name, ours, *(solves.get(p, "") for p in peers), f"{speed_up(solves):.1f}×"])
        ratios = speed_up(slopes), slopes["jaxcuts"].micros / ours.micros
        cells = [f"{ratio:.1f}×" for ratio in ratios] + [f"{seconds:.1f}" for seconds in compiling]
        gradient_rows.append([name, slopes["jaxcuts"], slopes["Moreau"], *cells])
    mean = np.exp(np.mean([np.log(speed_up(solves)) for solves, *_ in results.values()]))
    header = ["layer", "jaxcuts", *peers, "over the fastest peer"]
    gradient_header = ["layer", "jaxcuts", "Moreau", "over Moreau", "over our solve"]
    gradient_header += ["compiling the solve (s)", "with the gradient (s)"]
    return (
        f"In float64 at a batch of {count:,}, the geometric mean over the fastest peer is "
        f"**{mean:.1f}×** ({jax.devices()[0].platform}, {os.cpu_count()} cores, JAX "
        f"{jax.__version__}). Microseconds for an instance:\n\n{table(header, rows)}\n\n"
        f"The solve and the gradient of `x.sum()` with respect to all the data:\n\n"
        f"{table(gradient_header, gradient_rows)}"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=256)
    parser.add_argument("--layers", nargs="+", choices=LAYERS, default=list(LAYERS))
    parser.add_argument("--write", action="store_true")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    text = report(
        {name: measure(name, arguments.size) for name in arguments.layers}, arguments.size
    )
    print(text)
    if arguments.write:
        write_section("benchmarks.md", "layers", text)


if __name__ == "__main__":
    main()

"""Each of the eleven workloads in three spellings. `--write` puts the table into the manual."""

import argparse

import jax
import jax.numpy as jnp
import numpy as np

import jaxcuts as jc
from problems.layers import LAYERS
from problems.spellings import SPELLINGS
from problems.workloads import WORKLOADS

from .timing import least_times, prepared, table, write_section

COUNT = 256


def row(name):
    if name in LAYERS:
        workload, entry, keywords = LAYERS[name], jc.minimise, LAYERS[name].constraints
    else:
        workload, entry, keywords = WORKLOADS[name], jc.minimax, {}
    first = workload.fn if name in LAYERS else workload.pieces
    data = workload.sample(np.random.default_rng(0), COUNT)

    def program(fn):
        solve = jax.vmap(lambda d: entry(fn, jnp.zeros(workload.size), d, **keywords).objective)
        return prepared(solve, data)

    values, seconds = zip(
        *least_times(*map(program, (first, *SPELLINGS[name])), seconds=0.5), strict=True
    )
    np.testing.assert_allclose(values[1:], [values[0]] * 2, rtol=1e-6, atol=1e-7)
    cells = [name, *(f"{1e6 * each / COUNT:,.0f}" for each in seconds)]
    print(*cells, flush=True)
    return [*cells, f"{max(seconds) / min(seconds):.2f}×"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--names", nargs="+", choices=SPELLINGS, default=list(SPELLINGS))
    parser.add_argument("--write", action="store_true")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    header = ["workload", "as above (µs)", "second", "third", "slowest over fastest"]
    print(text := table(header, [row(name) for name in arguments.names]))
    if arguments.write:
        write_section("benchmarks.md", "spellings", text)


if __name__ == "__main__":
    main()

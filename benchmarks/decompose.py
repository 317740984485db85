"""Time and accuracy of `decompose` on strictly convex blocks with 3 coupling rows.

python -m benchmarks.decompose [--blocks 1000 10000 100000 1000000]
"""

import argparse

import jax
import numpy as np

import jaxcuts as jc
from problems.allocations import consume, consumers, consumers_answer

from .timing import compile_and_time, table


def solve(data, limit):
    return jc.decompose(consume, data, limit)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--blocks", nargs="+", type=int, default=[10**3, 10**4, 10**5, 10**6])
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    rows = []
    for count in options.blocks:
        data, limit = consumers(count)
        x, cost, prices = consumers_answer(data, limit)
        sol, seconds = compile_and_time(solve, data, limit)
        calls = int(sol.stats.oracle_calls)
        errors = (sol.objective / cost - 1, sol.multipliers.coupling - prices, sol.x - x)
        timings = (f"{1e3 * seconds:.1f}", f"{1e9 * seconds / count / calls:.0f}")
        rows.append([f"{count:,}", calls, *timings, *(f"{np.abs(e).max():.0e}" for e in errors)])
    header = ["blocks", "calls", "ms", "ns per block and call", "relative error of the cost"]
    print(table([*header, "error of the prices", "error of x"], rows))


if __name__ == "__main__":
    main()

"""Oracle calls of `ProximalACCPM` on hundreds of variables, at its defaults.

python -m benchmarks.large_black_box [--problems ...] [--max-steps 260]
"""

import argparse

import jax
import numpy as np
import pytest

import jaxcuts as jc
from problems.held_karp import one_tree
from problems.published import calls_to_reach, chained_cb3, chained_lq, load


def chained(make, split):
    problem = make(1000)
    return jc.Sum(problem.terms) if split else problem.fn, problem.x0, None, problem.optimum


def held_karp(name):
    data = load(f"tsp/{name}")
    distances = data["dist"].astype(float)
    start = np.zeros(len(distances))
    return jc.oracle(one_tree, host=True), start, distances, -float(data["held_karp"])


PROBLEMS = {
    "lq": lambda: chained(chained_lq, False),
    "cb3": lambda: chained(chained_cb3, False),
    "pcb442": lambda: held_karp("pcb442"),
    "kroA100": lambda: held_karp("kroA100"),
    "lq-sum": lambda: chained(chained_lq, True),
    "cb3-sum": lambda: chained(chained_cb3, True),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=list(PROBLEMS), default=list(PROBLEMS)[:3])
    parser.add_argument("--max-steps", type=int, default=260)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    print(
        "| problem | variables | calls to 1e-4 | to 1e-6 | calls | Newton steps | error | proved |"
    )
    print("|---" * 8 + "|")
    for name in options.problems:
        try:
            fn, x0, args, optimum = PROBLEMS[name]()
        except pytest.skip.Exception:
            continue
        keywords = {"max_steps": options.max_steps, "history": True, "throw": False}
        sol = jc.minimise(fn, x0, args, solver=jc.ProximalACCPM(), **keywords)
        reached = [calls_to_reach(sol, optimum, level) or "not reached" for level in (1e-4, 1e-6)]
        error = f"{(sol.objective - optimum) / abs(optimum):.1e}"
        counts = [sol.stats.oracle_calls, sol.stats.newton_steps]
        cells = [name, x0.size, *reached, *counts, error, "yes" if sol.success else "no"]
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)


if __name__ == "__main__":
    main()

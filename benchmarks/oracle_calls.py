"""Oracle calls that the cutting-plane solvers need on published problems, at their defaults.

A count is the number of calls until the best value is within 1e-6·(1 + |f*|) of the optimum; the
count in brackets is that at which the solver proved it. Each problem is one plain function.

    python -m benchmarks.oracle_calls [--solvers proximal curvature homogeneous gravity] [--all]
"""

import argparse

import jax
import numpy as np
import pytest

import jaxcuts as jc
from problems.published import BASELINE, NONSMOOTH, calls_to_reach, published

#: Each solver, and the most variables on which it is run.
SOLVERS = {
    "proximal": (lambda: jc.ProximalACCPM(), 50),
    "curvature": (lambda: jc.ProximalACCPM(curvature=True), 50),
    "homogeneous": (lambda: jc.HomogeneousACCPM(), 50),
    "gravity": (lambda: jc.CentreOfGravity(), 10),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--solvers", nargs="+", choices=list(SOLVERS), default=["proximal"])
    parser.add_argument("--all", action="store_true", help="every problem, not only the eight")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    solvers = {name: SOLVERS[name][0]() for name in options.solvers}
    ratios = {name: [] for name in solvers}
    print("| problem | variables | bundle baseline | " + " | ".join(solvers) + " |")
    print("|---" * (3 + len(solvers)) + "|")
    for name in NONSMOOTH if options.all else BASELINE:
        try:
            problem = published(name)
        except pytest.skip.Exception:
            continue
        cells = [name, problem.x0.size, BASELINE.get(name, "")]
        for label, solver in solvers.items():
            if problem.x0.size > SOLVERS[label][1]:
                cells.append("")
                continue
            sol = jc.minimise(problem.fn, problem.x0, solver=solver, history=True, throw=False)
            calls = calls_to_reach(sol, problem.optimum)
            proved = sol.stats.oracle_calls if sol.success else "not proved"
            cells.append(f"{calls or 'not reached'} ({proved})")
            if name in BASELINE:
                ratios[label].append((calls or np.inf) / BASELINE[name])
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)
    means = [f"{np.exp(np.mean(np.log(r))):.2f} over {len(r)}" for r in ratios.values()]
    print("| geometric mean over the baseline | | 1 | " + " | ".join(means) + " |")


if __name__ == "__main__":
    main()

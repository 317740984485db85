"""`qp` beside PIQP and Clarabel on the Maros-Mészáros problems of the public data.

With `--write` the table also goes into docs/problems/qp.md.
"""

import argparse

import clarabel
import jax
import numpy as np
import piqp
from scipy import sparse

import jaxcuts as jc
from problems.published import DATA
from problems.qp import maros_meszaros

from .timing import table, write_section


def ours(matrices, bounds):
    sol = jc.qp(*matrices, **bounds, throw=False)
    jax.clear_caches()
    return bool(sol.success), int(sol.stats.steps), float(sol.objective)


def by_piqp(matrices, bounds):
    square, cost, rows, limits, equal, targets = matrices
    solver = piqp.SparseSolver()
    sides = bounds["lower"], bounds["upper"]
    solver.setup(square.tocsc(), cost, equal.tocsc(), targets, rows.tocsc(), None, limits, *sides)
    solved = solver.solve() == piqp.PIQP_SOLVED
    return solved, solver.result.info.iter, solver.result.info.primal_obj


def by_clarabel(matrices, bounds):
    square, cost, rows, limits, equal, targets = matrices
    unit = sparse.identity(len(cost), format="csr")
    low, high = np.isfinite(bounds["lower"]), np.isfinite(bounds["upper"])
    rows = sparse.vstack([equal, rows, -unit[low], unit[high]]).tocsc()
    limits = np.r_[targets, limits, -bounds["lower"][low], bounds["upper"][high]]
    cones = [
        clarabel.ZeroConeT(len(targets)),
        clarabel.NonnegativeConeT(len(limits) - len(targets)),
    ]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    found = clarabel.DefaultSolver(
        sparse.triu(square).tocsc(), cost, rows, limits, cones, settings
    ).solve()
    return str(found.status) == "Solved", found.iterations, found.obj_val


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    solvers = {"jaxcuts": ours, "PIQP": by_piqp, "Clarabel": by_clarabel}
    rows, tally = [], dict.fromkeys(solvers, 0)
    for name in sorted(path.stem for path in DATA.glob("qp/*.npz")):
        matrices, bounds, constant, optimum = maros_meszaros(name)
        rows.append([name, len(matrices[1])])
        for solver, solve in solvers.items():
            solved, steps, objective = solve(matrices, bounds)
            error = abs(objective + constant - optimum) / max(1, abs(optimum))
            tally[solver] += solved and error <= 1e-6
            note = "" if error <= 1e-6 else f", {error:.0e} off"
            rows[-1].append(f"{steps}{'' if solved else ', unsolved'}{note}")
        print(*rows[-1], sep=" | ", flush=True)
    text = table(["problem", "variables", *solvers], [*rows, ["**solved**", "", *tally.values()]])
    print(text)
    if arguments.write:
        write_section("problems/qp.md", "maros", text)


if __name__ == "__main__":
    main()

"""`convex=False` from 100 random starts under one `vmap`, beside SLSQP on the epigraph form.

With `--write` the table also goes into docs/nonconvex.md.
"""

import argparse
import os
import time

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import numpy as np
from scipy.optimize import minimize

from problems.nonconvex import NONCONVEX, Epigraph

from .timing import compile_and_time, table, write_section

STARTS = 100


def by_slsqp(form, starts):
    """The answers, and the seconds on one core. The rows and their Jacobians are compiled."""
    cost, constraints = np.eye(starts.shape[1] + 1)[-1], []
    firsts = [form.lifted(start) for start in starts]
    for kind, (rows, slopes) in zip(("ineq", "eq"), form.rows, strict=True):
        if rows(firsts[0]).size and slopes(firsts[0]).size:
            pair = (lambda z, f=f: -np.asarray(f(z)) for f in (rows, slopes))
            constraints.append({"type": kind, **dict(zip(("fun", "jac"), pair, strict=True))})
    options = {"constraints": constraints, "options": {"ftol": 1e-10, "maxiter": 1000}}
    began = time.perf_counter()
    found = [
        minimize(lambda z: z[-1], first, jac=lambda _: cost, method="SLSQP", **options).x[:-1]
        for first in firsts
    ]
    return found, time.perf_counter() - began


def row(name):
    problem, rng = NONCONVEX[name], np.random.default_rng(0)
    starts = np.array(problem.start) + rng.normal(size=(STARTS, len(problem.start)))
    form = Epigraph(problem)
    sol, ours = compile_and_time(jax.vmap(lambda x: problem.solve(x, throw=False)), starts)
    found, theirs = by_slsqp(form, starts)
    theirs /= os.cpu_count()
    counts = [sum(map(form.is_local_minimum, points)) for points in (sol.x, found)]
    times = [f"{1e6 * seconds / STARTS:,.0f}" for seconds in (ours, theirs)]
    return [name, *counts, *times, f"{theirs / ours:.1f}×"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    header = ["problem", "local minima", "by SLSQP", "µs a start", "SLSQP", "over SLSQP"]
    print(text := table(header, [row(name) for name in NONCONVEX]))
    if arguments.write:
        write_section("nonconvex.md", "starts", text)


if __name__ == "__main__":
    main()

"""Solve many problems with planted optima, and hold every solution to the promises.

    python -m benchmarks.soak
    python -m benchmarks.soak --solver ProximalACCPM --entry minimise --dtype float32 --count 64
    python -m benchmarks.soak --solver ProximalACCPM --entry minimise --first 17 --count 1

The table goes to standard output, and each fault to standard error.
It exits with 1 after any false success, false bound, false verdict, false derivative, NaN or hang.
"""

import argparse
import collections
import multiprocessing
import os
import sys
import time
from typing import NamedTuple

# Each process has one core.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import numpy as np

import jaxcuts as jc
from problems import planted
from problems.planted.family import result_name

KINDS = ("false success", "false bound", "false verdict", "false derivative", "NaN")
BATCH = 16
#: A case that takes this many seconds for each thousand problems, or for fewer, counts as a hang.
PATIENCE = 600
#: The solvers whose derivative of x is checked. "default" leaves the choice to the entry point.
DIFFERENTIATED = ("default", "PrimalDualCuts", "TranslationalCuts", "ProximalACCPM")


class Case(NamedTuple):
    """One compiled program, and how many problems it solves in each dtype."""

    entry: str
    solver: str
    family: planted.Family
    count: int
    max_steps: int | None = None


CASES = [
    Case("minimax", "PrimalDualCuts", planted.Minimax(), 4000),
    Case("minimax", "PrimalDualCuts", planted.Minimax(12, constrained=False), 2400),
    Case("minimax", "PrimalDualCuts", planted.OneHessian(6), 2400),
    Case("minimax", "TranslationalCuts", planted.Minimax(), 480),
    Case("minimax", "ScaledSupergradient", planted.Minimax(3, coercive=True), 96, 300),
    Case("minimax", "ProximalACCPM", planted.Minimax(), 480),
    Case("minimax", "HomogeneousACCPM", planted.Minimax(), 320),
    Case("minimise", "default", planted.Minimise(), 3200),
    Case("minimise", "default", planted.Kinked(), 3200),
    Case("minimise", "default", planted.Kinked(8, constrained=False), 3200),
    Case("minimise", "default", planted.Norms(), 2400),
    Case("minimise", "default", planted.Norms(constrained=False), 2400),
    Case("minimise", "default", planted.Chain(), 1760),
    Case("qp", "default", planted.Programme(), 8000),
    Case("qp", "default", planted.Programme(30), 3200),
    Case("qp", "default", planted.Programme(200), 176),
    Case("qp", "default", planted.Auxiliary(), 3200),
    Case("qp", "default", planted.Infeasible(), 1600),
    Case("qp", "default", planted.Unbounded(), 1600),
    Case("minimise", "default", planted.InfeasibleCone(), 800),
    Case("minimax", "default", planted.Warped(), 1600),
    Case("minimise", "ProximalACCPM", planted.Kinked(), 480),
    Case("minimise", "ProximalACCPM", planted.Norms(constrained=False), 320),
    Case("minimise", "ProximalACCPM", planted.Minimise(), 960),
    Case("minimise", "ProximalACCPM", planted.Minimise(8, constrained=False), 480),
    Case("minimise", "HomogeneousACCPM", planted.Minimise(), 320),
    Case("minimise", "CentreOfGravity", planted.Minimise(2), 320),
    Case("minimise", "SmoothedRadial", planted.Minimise(3), 160),
    Case("minimise", "RadialSubgradient", planted.Minimise(3), 96, 500),
    Case("find_point", "default", planted.FindPoint(), 2400),
    Case("find_point", "ProximalACCPM", planted.FindPoint(), 640),
    Case("find_point", "HomogeneousACCPM", planted.FindPoint(), 320),
    Case("find_point", "CentreOfGravity", planted.FindPoint(2), 160),
    Case("equilibrium", "HomogeneousACCPM", planted.Equilibrium(4), 480),
    Case("decompose", "ProximalACCPM", planted.Decompose(), 480),
    Case("decompose", "HomogeneousACCPM", planted.Decompose(), 160),
    Case("decompose", "CentreOfGravity", planted.Decompose(), 96),
    Case("conic", "PrimalDualCuts", planted.Conic(), 2400),
    Case("conic", "SmoothedRadial", planted.Conic(), 320),
    Case("conic", "RadialSubgradient", planted.Conic(), 96, 500),
]


class Tally(NamedTuple):
    results: collections.Counter
    trusted: int | None
    steps: list[int]
    faults: list[tuple[str, planted.Traits]]
    misses: list[tuple[str, planted.Traits]]
    seconds: float


def run(case, dtype, seeds, draw):
    """Solve the problems of these seeds, a batch at a time."""
    began = time.perf_counter()
    jax.config.update("jax_enable_x64", dtype == "float64")
    family, solver = case.family, None if case.solver == "default" else getattr(jc, case.solver)()
    # A default may fall back on the cutting planes, whose tolerance is the loosest.
    rtol = float((solver or jc.ProximalACCPM()).relative_tolerance(dtype))
    options = {"solver": solver, "max_steps": case.max_steps, "throw": False}

    def motion(data, seed):
        return family.motion(data, seed) if case.solver in DIFFERENTIATED else None

    @jax.jit
    @jax.vmap
    def solve(data, change):
        if change is None:
            return None, family.solve(data, **options)
        return family.differentiate(data, change, **options)

    results, steps, faults, misses, trusted = collections.Counter(), [], [], [], None
    for first in range(0, len(seeds), BATCH):
        traits = [draw(seed) for seed in seeds[first : first + BATCH]]
        problems = [family.make(each, dtype) for each in traits]
        motions = [motion(data, each.seed) for each, data in zip(traits, problems, strict=True)]
        inputs = [(data, move and move[0]) for data, move in zip(problems, motions, strict=True)]
        inputs += inputs[:1] * (BATCH - len(inputs))
        outputs = jax.device_get(solve(*jax.tree.map(lambda *rows: np.array(rows, dtype), *inputs)))
        for index, (each, data) in enumerate(zip(traits, problems, strict=True)):
            slope, solution = jax.tree.map(lambda leaf, index=index: leaf[index, ...], outputs)
            name = result_name(solution.result)
            results[name] += 1
            steps.append(int(solution.stats.steps))
            found = family.faults(data, solution, rtol)
            if motions[index] is not None:
                trusted = (trusted or 0) + int(solution.derivative_trusted)
                found += family.derivative_faults(data, solution, slope, motions[index][1])
            faults += [(fault, each) for fault in found]
            if name != family.expected:
                misses.append((f"{name} at step {steps[-1]}, gap {solution.gap:.1e}", each))
    jax.clear_caches()
    return Tally(results, trusted, steps, faults, misses, time.perf_counter() - began)


def _arguments():
    formatter = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=formatter)
    parser.add_argument("--solver", nargs="+", choices=sorted({case.solver for case in CASES}))
    parser.add_argument("--entry", nargs="+", choices=sorted({case.entry for case in CASES}))
    families = sorted({type(case.family).__name__ for case in CASES})
    parser.add_argument("--family", nargs="+", choices=families, default=families)
    dtypes = ["float64", "float32"]
    parser.add_argument("--dtype", nargs="+", choices=dtypes, default=dtypes)
    parser.add_argument("--count", type=int, help="problems for each row, in place of its own")
    parser.add_argument("--first", type=int, default=0, help="the seed of the first problem")
    parser.add_argument("--valleys", action="store_true", help="only condition 1e8, from afar")
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--misses", action="store_true", help="also list honest failures")
    arguments = parser.parse_args()
    if arguments.processes < 1 or arguments.first < 0 or (arguments.count or 1) < 1:
        parser.error("--count and --processes must be positive, and --first not negative")
    cases = [
        case
        for case in CASES
        if case.solver in (arguments.solver or [case.solver])
        and case.entry in (arguments.entry or [case.entry])
        and type(case.family).__name__ in arguments.family
    ]
    if not cases:
        parser.error("no row has one of these solvers, entry points and families")
    return arguments, cases


def main():
    arguments, cases = _arguments()
    jobs = [
        (case, dtype, range(arguments.first, arguments.first + (arguments.count or case.count)))
        for case in cases
        for dtype in arguments.dtype
    ]
    columns = ["entry point", "solver", "family", "variables", "dtype", "problems", "as expected"]
    columns += ["other endings", "trusted derivatives", "median steps", "faults", "seconds"]
    print(f"| {' | '.join(columns)} |\n{'|---' * len(columns)}|")
    kinds, total, broken = collections.Counter(), 0, 0
    draw = planted.Traits.valley if arguments.valleys else planted.Traits.awkward
    with multiprocessing.get_context("spawn").Pool(arguments.processes) as pool:
        waiting = [pool.apply_async(run, (*job, draw)) for job in jobs]
        for (case, dtype, seeds), outcome in zip(jobs, waiting, strict=True):
            size = getattr(case.family, "size", "")
            cells = case.entry, case.solver, type(case.family).__name__, size, dtype, len(seeds)
            row = f"| {' | '.join(map(str, cells))} |"
            label = f"{case.entry}, {case.solver}, {case.family}, {dtype}"
            try:
                tally = outcome.get(PATIENCE * max(1, len(seeds) / 1000))
            except Exception as error:  # The other rows are still worth having.
                hung = isinstance(error, multiprocessing.TimeoutError)
                print(f"{row} | {'hang' if hung else 'error'} | | | | |", flush=True)
                print(f"{label}: {error!r}", file=sys.stderr)
                broken += 1
                continue
            success = tally.results.pop(case.family.expected, 0) / len(seeds)
            others = ", ".join(f"{count} {name}" for name, count in tally.results.most_common())
            trusted = "" if tally.trusted is None else f"{tally.trusted / len(seeds):.1%}"
            print(
                f"{row} {success:.1%} | {others} | {trusted} | {np.median(tally.steps):.0f} |"
                f" {len(tally.faults)} | {tally.seconds:.0f} |",
                flush=True,
            )
            total += len(seeds)
            kinds.update(fault.partition(":")[0] for fault, _ in tally.faults)
            listed = tally.faults + (tally.misses if arguments.misses else [])
            for what, traits in listed:
                print(f"{label}: {what}\n    {traits}", file=sys.stderr)
    counts = ", ".join(f"{kinds[kind]} {kind}" for kind in KINDS)
    print(f"\n{total} problems: {counts}, {broken} rows that hung or raised.")
    return int(broken > 0 or kinds.total() > 0)


if __name__ == "__main__":
    sys.exit(main())

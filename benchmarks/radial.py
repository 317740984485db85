"""The radial solvers beside SCS, and on problems of 100,000 variables.

Run as `python -m benchmarks.radial`. `--problems` picks rows, and `--published` adds Algorithm 2.
`--scaling` compares its default inner product with the plain one.
"""

import argparse
import functools
import time

import cvxpy
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import jaxcuts as jc
from jaxcuts import cones
from jaxcuts._core.results import name_of
from problems.conic import netlib, planted, sdplib
from problems.planted import Minimise, Traits

PROBLEMS = {
    "mcp100": lambda: sdplib("mcp100"),
    "theta1": lambda: sdplib("theta1"),
    "truss1": lambda: sdplib("truss1"),
    "afiro": lambda: netlib("afiro"),
    "second-order": lambda: planted(0, second_order=(20, 5), rows=40),
}


def timed(function):
    """The answer, and the seconds of a second call."""
    jax.block_until_ready(function())
    began = time.perf_counter()
    answer = jax.block_until_ready(function())
    return answer, time.perf_counter() - began


def blocks_of(problem):
    costs = jax.tree.leaves(problem.c)
    kinds = jax.tree.leaves(problem.cone, is_leaf=lambda node: isinstance(node, cones.AbstractCone))
    return list(zip(costs, kinds * (len(costs) // len(kinds)), strict=True))


def judged(problem, blocks):
    """The relative error and the largest violation, by NumPy."""
    blocks = [np.asarray(block) for block in blocks]
    violation = np.abs(problem.A @ np.concatenate([b.ravel() for b in blocks]) - problem.b).max()
    objective = 0.0
    for block, (cost, cone) in zip(blocks, blocks_of(problem), strict=True):
        objective += np.vdot(cost, block)
        if isinstance(cone, cones.PSD):
            block = np.linalg.eigvalsh(block)
        elif isinstance(cone, cones.SecondOrder):
            block = block[:, 0] - np.linalg.norm(block[:, 1:], axis=1)
        violation = max(violation, -block.min())
    return f"{abs(objective / problem.optimum - 1):.0e} | {violation:.0e}"


def radial_row(problem, solver, max_steps=None):
    matrix = scipy.sparse.csr_array(problem.A)
    solution, seconds = timed(
        lambda: jc.conic(
            problem.c, matrix, problem.b, problem.cone, solver=solver, max_steps=max_steps
        )
    )
    judgement = judged(problem, jax.tree.leaves(solution.x))
    return (
        f"{name_of(solution.result)} | {judgement} | {solution.stats.oracle_calls} | {seconds:.3f}"
    )


def scs_row(problem, tolerance):
    variables, constraints, objective = [], [], 0
    for cost, cone in blocks_of(problem):
        x = cvxpy.Variable(cost.shape, PSD=isinstance(cone, cones.PSD))
        if isinstance(cone, cones.SecondOrder):
            constraints.append(cvxpy.SOC(x[:, 0], x[:, 1:], axis=1))
        elif isinstance(cone, cones.Nonnegative):
            constraints.append(x >= 0)
        variables.append(x)
        objective += cvxpy.sum(cvxpy.multiply(cost, x))
    flat = cvxpy.hstack([cvxpy.vec(x, order="C") for x in variables])
    constraints.append(scipy.sparse.csr_array(problem.A) @ flat == problem.b)
    model = cvxpy.Problem(cvxpy.Minimize(objective), constraints)
    model.solve("SCS", eps_abs=tolerance, eps_rel=tolerance)
    stats, judgement = model.solver_stats, judged(problem, [x.value for x in variables])
    seconds = stats.setup_time + stats.solve_time
    return f"{model.status} | {judgement} | {stats.num_iters} | {seconds:.3f}"


def conic_table(names, published):
    print("| problem | solver | result | relative error | violation | decompositions | seconds |")
    print("|---|---|---|---|---|---|---|")
    for name in names:
        problem = PROBLEMS[name]()
        for tolerance in (1e-3, 1e-6):
            row = radial_row(problem, jc.SmoothedRadial(rtol=tolerance))
            print(f"| {name} | SmoothedRadial, {tolerance:.0e} | {row} |")
            print(f"| {name} | SCS, {tolerance:.0e} | {scs_row(problem, tolerance)} |", flush=True)
        if published:
            row = radial_row(problem, jc.RadialSubgradient(), 2000)
            print(f"| {name} | RadialSubgradient | {row} |")


def scaling_table(count=30, steps=2000):
    """The error of RadialSubgradient, relative to the optimum, by its inner product."""

    def solvers(solve):
        return [
            jax.jit(functools.partial(solve, solver=solver, max_steps=steps, throw=False))
            for solver in (jc.RadialSubgradient(scaling=1), jc.RadialSubgradient())
        ]

    print("| problem | `scaling=1` | default |\n|---|---|---|")
    family = Minimise(3)
    solves = solvers(family.solve)
    for units in (1, 10_000):
        problems = [family.make(Traits(seed, units=units), "float64") for seed in range(count)]
        errors = [
            np.median([(solve(p).objective - p["value"]) / (1 + abs(p["value"])) for p in problems])
            for solve in solves
        ]
        name = f"{count} planted problems of `minimise`, units {units:,} apart (median)"
        print(f"| {name} | {errors[0]:.0e} | {errors[1]:.0e} |", flush=True)
    for name in ("afiro", "truss1", "second-order"):
        p = PROBLEMS[name]()
        solves = solvers(functools.partial(jc.conic, p.c, p.A, p.b, p.cone))
        errors = [abs(solve().objective / p.optimum - 1) for solve in solves]
        print(f"| {name} | {errors[0]:.0e} | {errors[1]:.0e} |", flush=True)


def large_table(size):
    """Projection on the simplex, which sorting solves, and the ball about the points ±eᵢ."""
    target = np.random.default_rng(0).normal(size=size) / size
    levels = (np.cumsum(np.sort(target)[::-1]) - 1) / np.arange(1, size + 1)
    nearest = np.maximum(target - levels.max(), 0)

    def distance(x, target):
        return size * jnp.sum((x - target) ** 2)

    def total(x, target):
        return x.sum() - 1

    def ball(x, target):
        step = x - target
        return step @ step + 1 + 2 * jnp.concatenate([step, -step])

    options = {"solver": jc.SmoothedRadial(rtol=1e-3), "max_steps": 300}
    start = np.full(size, 1 / size)
    cases = {
        "simplex": (
            lambda: jc.minimise(distance, start, target, lower=0, equality=total, **options),
            size * np.sum((nearest - target) ** 2),
        ),
        "ball": (lambda: jc.minimax(ball, start, target * size**0.5, **options), 1.0),
    }
    print(f"\n| {size} variables | result | relative error | violation | steps | seconds |")
    print("|---|---|---|---|---|---|")
    for name, (function, optimum) in cases.items():
        solution, seconds = timed(function)
        print(
            f"| {name} | {name_of(solution.result)} | {solution.objective / optimum - 1:.0e} | "
            f"{solution.infeasibility:.0e} | {solution.stats.steps} | {seconds:.2f} |"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="*", default=list(PROBLEMS), choices=list(PROBLEMS))
    parser.add_argument("--published", action="store_true")
    parser.add_argument("--scaling", action="store_true")
    parser.add_argument("--size", type=int, default=100_000, help="0 skips the large problems")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if options.scaling:
        return scaling_table()
    conic_table(options.problems, options.published)
    if options.size:
        large_table(options.size)


if __name__ == "__main__":
    main()

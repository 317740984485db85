"""What several cuts a call, and deep cuts, save HomogeneousACCPM over one central cut.

Each entry is the oracle calls, and then the Newton steps, up to a certified answer in float64.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxcuts as jc
from problems.published import chained_cb3, published

SEVERAL = 16


def polytope(solver):
    """A point within 0.001 of each of 200 random half-spaces, which all pass through one point."""
    rng = np.random.default_rng(0)
    normals, corner = rng.normal(size=(200, 20)), rng.normal(size=20)

    def rows(x, args):
        return jnp.asarray(normals) @ (x - corner) - 1e-3

    return lambda deep: jc.find_point(rows, np.zeros(20), solver=solver(deep))


def largest_piece(name):
    problem = published(name)
    return lambda solver: lambda deep: jc.minimax(problem.pieces, problem.x0, solver=solver(deep))


def summed(terms, x0):
    return lambda solver: lambda deep: jc.minimise(jc.Sum(terms), x0, solver=solver(deep))


def separated(solver):
    """A Chebyshev fit, by an oracle that returns the cuts of the largest deviations."""
    table = jnp.asarray(np.random.default_rng(0).normal(size=(200, 21)))

    def largest(x, args):
        residuals = table[:, 1:] @ x - table[:, 0]
        values, rows = jax.lax.top_k(jnp.abs(residuals), SEVERAL)
        return values, jnp.sign(residuals[rows])[:, None] * table[rows, 1:]

    fn = jc.oracle(largest, cuts=SEVERAL)
    return lambda deep: jc.minimise(fn, np.zeros(20), solver=solver(deep))


def main():
    jax.config.update("jax_enable_x64", True)
    problems = {name: largest_piece(name) for name in ("MAXQUAD", "MAXQ", "Goffin")}
    problems["200 half-spaces, 20 variables"] = polytope
    problems["`oracle`: Chebyshev fit to 200 points, 20 variables"] = separated
    table = np.random.default_rng(0).normal(size=(60, 11))
    problems["`Sum`: 60 absolute deviations, 10 variables"] = summed(
        lambda x, args: jnp.abs(table[:, 1:] @ x - table[:, 0]), np.zeros(10)
    )
    for name, problem in (
        ("chained CB3, 30 variables", chained_cb3(30)),
        ("TR48", published("TR48")),
    ):
        problems[f"`Sum`: {name}"] = summed(problem.terms, problem.x0)
    print(f"| problem | 1 central | up to {SEVERAL} central | 1 deep | up to {SEVERAL} deep |")
    print("|---|---|---|---|---|")
    for name, problem in problems.items():
        solves = [
            jax.jit(problem(lambda deep, cuts=cuts: jc.HomogeneousACCPM(cuts=cuts, deep=deep)))
            for cuts in (1, SEVERAL)
        ]
        counts = [solve(deep).stats for deep in (False, True) for solve in solves]
        cells = " | ".join(f"{each.oracle_calls} ({each.newton_steps})" for each in counts)
        print(f"| {name} | {cells} |", flush=True)


if __name__ == "__main__":
    main()

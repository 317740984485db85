"""Wall time of `ProximalACCPM` against an Optax subgradient loop and CVXPY with Clarabel.

Each solves the same batch of problems with 10 variables and 100 rows of data, in float64. Times
are for each instance, without compilation or model building. An error is the largest over the
batch, relative to 1 + |f*|, where f* is the lowest value that any of the methods found.

    python -m benchmarks.black_box_time [--instances 32] [--steps 10000]
"""

import argparse

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxcuts as jc

from .timing import compile_and_time, table

ROWS, SIZE = 100, 10

#: Each workload as the terms of a sum in JAX, and in CVXPY, given the residual A x − b.
WORKLOADS = {
    "least deviations": (lambda x, r: jnp.abs(r), lambda x, r: cp.norm1(r)),
    "lasso": (
        lambda x, r: jnp.append(10 * jnp.abs(x), r @ r / 2),
        lambda x, r: cp.sum_squares(r) / 2 + 10 * cp.norm1(x),
    ),
    "worst group norm": (
        lambda x, r: jnp.max(jnp.linalg.norm(r.reshape(10, -1), axis=1)),
        lambda x, r: cp.max(cp.norm(cp.reshape(r, (10, ROWS // 10), order="C"), axis=1)),
    ),
}


def timed(solve, data):
    """The answers for the batch, and the least time."""
    return compile_and_time(jax.vmap(solve), data)


def subgradient_loop(fn, data, steps):
    """The best point of Adam, with a step that falls geometrically from 0.1 to 1e-7."""
    optimiser = optax.adam(optax.exponential_decay(0.1, steps, 1e-6))

    def step(carry, _):
        x, state, best, least = carry
        value, slope = jax.value_and_grad(fn)(x, data)
        update, state = optimiser.update(slope, state)
        return (x + update, state, jnp.where(value < least, x, best), jnp.fmin(value, least)), None

    x = jnp.zeros(SIZE)
    return jax.lax.scan(step, (x, optimiser.init(x), x, jnp.inf), length=steps)[0][2]


def clarabel(model, data):
    """The answers, and the time inside Clarabel alone."""
    x, A, b = cp.Variable(SIZE), cp.Parameter((ROWS, SIZE)), cp.Parameter(ROWS)
    problem = cp.Problem(cp.Minimize(model(x, A @ x - b)))
    points, seconds = [], 0.0
    for A.value, b.value in zip(*map(np.asarray, data), strict=True):  # noqa: B020
        problem.solve(solver=cp.CLARABEL)
        points.append(x.value)
        seconds += problem.solver_stats.solve_time
    return np.array(points), seconds


def compare(in_jax, in_cvxpy, data, steps):
    """The time and the error of each method."""

    def terms(x, data):
        return in_jax(x, data[0] @ x - data[1])

    def ours(fn, polish):
        options = {"solver": jc.ProximalACCPM(polish=polish), "throw": False}
        return timed(lambda data: jc.minimise(fn, jnp.zeros(SIZE), data, **options).x, data)

    whole = jc.Sum(terms).__call__
    runs = [
        *(ours(fn, polish) for polish in (True, False) for fn in (whole, jc.Sum(terms))),
        timed(lambda data: subgradient_loop(whole, data, steps), data),
        clarabel(in_cvxpy, data),
    ]
    values = np.array([jax.vmap(whole)(points, data) for points, _ in runs])
    errors = ((values - values.min(0)) / (1 + np.abs(values.min(0)))).max(1)
    return [(seconds, error) for (_, seconds), error in zip(runs, errors, strict=True)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--instances", type=int, default=32)
    parser.add_argument("--steps", type=int, default=10_000, help="of the Optax loop")
    parser.add_argument("--workloads", nargs="+", choices=list(WORKLOADS), default=list(WORKLOADS))
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    rng, count = np.random.default_rng(0), options.instances
    data = (
        jnp.array(rng.normal(size=(count, ROWS, SIZE))),
        jnp.array(rng.normal(size=(count, ROWS))),
    )
    ours = ["one function", "a `Sum`", "one function, no polish", "a `Sum`, no polish"]
    rows = []
    for name in options.workloads:
        results = compare(*WORKLOADS[name], data, options.steps)
        cells = [f"{1e3 * seconds / count:.2f} ({error:.0e})" for seconds, error in results]
        rows.append([name, *cells])
    print(table(["ms an instance (error)", *ours, "Optax", "Clarabel"], rows))


if __name__ == "__main__":
    main()

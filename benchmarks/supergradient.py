"""ScaledSupergradient: steps on the workloads, and a worst-group model of 100,000 parameters.

Run as `python -m benchmarks.supergradient`.
"""

import argparse
import time

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize
import scipy.special

import jaxcuts as jc
from problems.workloads import WORKLOADS

GROUPS, ROWS, CLASSES, PENALTY = 8, 100, 100, 0.01


def root_schedule(step):
    return 0.5 / jnp.sqrt(step + 1.0)


def workload_table(count):
    """The default steps beside the published ones, each with Newton's method inside."""
    solvers = {
        "default": jc.ScaledSupergradient(),
        "published, t = 0.5/√(k+1)": jc.ScaledSupergradient(step_size=root_schedule, barrier=1e-5),
        "published, μ = 0": jc.ScaledSupergradient(step_size=root_schedule, barrier=0),
    }
    print("| workload | steps | certified | median steps | most steps | largest gap / (1 + f) |")
    print("|---|---|---|---|---|---|")
    for name in ("ball", "worst_group", "quadratics"):
        workload = WORKLOADS[name]
        data = workload.sample(np.random.default_rng(0), count)
        for label, solver in solvers.items():

            def solve(data, workload=workload, solver=solver):
                start = jnp.zeros(workload.size)
                return jc.minimax(
                    workload.pieces, start, data, solver=solver, max_steps=300, throw=False
                )

            sols = jax.lax.map(solve, data)
            steps, gap = sols.stats.steps, jnp.max(sols.gap / (1 + jnp.abs(sols.objective)))
            print(
                f"| {name} | {label} | {int(sols.success.sum())} of {count} "
                f"| {np.median(steps):.0f} | {int(steps.max())} | {gap:.1e} |"
            )


def group_losses(model, data):
    """Each group's cross-entropy, with a ridge penalty."""
    features, labels = data
    logits = jax.vmap(jax.vmap(model))(features)
    losses = optax.softmax_cross_entropy_with_integer_labels(logits, labels)
    return losses.mean(axis=1) + PENALTY / 2 * jnp.sum(model.weight**2)


def grouped_data(width):
    """Classes that are clusters, with more noise in each group than in the one before."""
    rng = np.random.default_rng(0)
    labels = rng.integers(CLASSES, size=(GROUPS, ROWS))
    noise = np.linspace(1, 2, GROUPS)[:, None, None] * rng.normal(size=(GROUPS, ROWS, width))
    features = (rng.normal(size=(CLASSES, width))[labels] + noise) * 3 / width**0.5
    return features.astype(np.float32), labels


def dual_value(weights, data):
    """The least weighted loss, by SciPy in float64: a lower bound that owes nothing to jaxcuts."""
    features, labels = data[0].reshape(GROUPS * ROWS, -1).astype(float), data[1].ravel()
    share = np.repeat(np.asarray(weights, float) / float(np.sum(weights)) / ROWS, ROWS)
    target = np.eye(CLASSES)[labels]

    def loss(flat):
        matrix = flat.reshape(-1, CLASSES)
        logs = scipy.special.log_softmax(features @ matrix, axis=1)
        slope = features.T @ (share[:, None] * (np.exp(logs) - target)) + PENALTY * matrix
        return -share @ np.sum(logs * target, axis=1) + PENALTY / 2 * flat @ flat, slope.ravel()

    start = np.zeros(features.shape[1] * CLASSES)
    return scipy.optimize.minimize(loss, start, jac=True, method="L-BFGS-B", tol=1e-12).fun


def model_table(width):
    data = grouped_data(width)
    model = eqx.nn.Linear(width, CLASSES, use_bias=False, dtype="float32", key=jax.random.key(0))
    inners = {"optax.lbfgs()": optax.lbfgs(), "optax.adam(1e-2)": optax.adam(1e-2), "None": None}
    print(f"\n{model.weight.size:,} parameters, float32\n")
    print("| inner | result | worst loss | bound | SciPy's bound | steps | evaluations | seconds |")
    print("|---|---|---|---|---|---|---|---|")
    for label, inner in inners.items():

        def solve(model, data, inner=inner):
            solver = jc.ScaledSupergradient(inner)
            return jc.minimax(group_losses, model, data, solver=solver, throw=False)

        compiled = jax.jit(solve).lower(model, data).compile()
        began = time.perf_counter()
        sol = jax.block_until_ready(compiled(model, data))
        seconds = time.perf_counter() - began
        print(
            f"| `{label}` | {jc.RESULTS[sol.result].partition(':')[0]} | {sol.objective:.4f} "
            f"| {sol.lower_bound:.4f} | {dual_value(sol.weights, data):.4f} | {sol.stats.steps} "
            f"| {sol.stats.oracle_calls} | {seconds:.1f} |",
            flush=True,
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--instances", type=int, default=16, help="of each workload")
    parser.add_argument("--width", type=int, default=1000, help="features of the large model")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if options.instances:
        workload_table(options.instances)
    if options.width:
        model_table(options.width)


if __name__ == "__main__":
    main()

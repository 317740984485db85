"""`minimax` on four workloads under `jit(vmap(...))`, beside other solvers."""

import os

import jax
import jax.numpy as jnp
import numpy as np

import jaxcuts as jc
from problems.workloads import WORKLOADS

from . import peers
from .comparison import ACCURACY, Row, Timing, best_of, gradient_of, on_cpu, our_runs
from .timing import compile_and_time

PEERS = ["qpax", "Moreau", "HiGHS", "Clarabel", "SLSQP"]
#: On a CPU a peer's time for an instance hardly depends on the batch, so it gets at most this many.
PEER_COUNT = 256


def ours(name, dtype):
    workload, throw = WORKLOADS[name], dtype == "float64"
    return lambda data: jc.minimax(
        workload.pieces, jnp.zeros(workload.size, dtype), data, throw=throw
    )


def with_qpax(dtype):
    import qpax

    def solve(form):
        curvature, cost, rows, limits = form
        options = {"solver_tol": 1e-7 if dtype == "float64" else 1e-4}
        none = jnp.zeros((0, len(cost)), dtype), jnp.zeros(0, dtype)
        return qpax.solve_qp_primal(curvature, cost, *none, rows, limits, **options)[:-1]

    return solve


def measure(pool, name, dtype, count, gradients):
    """The `Row` of one workload."""
    exact = WORKLOADS[name].sample(np.random.default_rng(0), count)
    data = jax.tree.map(lambda array: array.astype(dtype), exact)
    some = range(min(count, PEER_COUNT) if on_cpu() else count)
    instances = [jax.tree.map(lambda array, i=i: array[i], exact) for i in some]
    sol, runs, cost, compiling = our_runs(ours(name, dtype), data, gradients)

    def judged(x, seconds):
        own = jax.tree.map(lambda array: array[: len(x)], exact)
        values = np.max(jax.vmap(WORKLOADS[name].pieces)(np.asarray(x, float), own), axis=1)
        # Each answer is held against the certified bound, or a better answer if there is one.
        floor = np.minimum(sol.lower_bound[: len(x)], values)
        right = values - floor <= ACCURACY[dtype] * (1 + np.abs(floor))
        return Timing(1e6 * seconds / len(x), 1 - np.mean(right))

    solves, *rest = ({"jaxcuts": judged(sol.x, seconds)} for seconds in runs)
    slopes = rest[0] if gradients else {}
    if name in ("chebyshev", "ball"):
        forms = [peers.conic_form(name, instance)[:4] for instance in instances]
        forms = [np.array(part, dtype) for part in zip(*forms, strict=True)]
        x, seconds = compile_and_time(jax.vmap(with_qpax(dtype)), forms, seconds=0.5)
        solves["qpax"] = judged(x, seconds)
        if gradients:
            slope = jax.vmap(gradient_of(with_qpax(dtype)))
            slopes["qpax"] = judged(x, compile_and_time(slope, forms, seconds=0.5)[1])
    for peer, (_, names) in peers.ONE_AT_A_TIME.items():
        if name in names and dtype == "float64" and on_cpu():
            solves[peer] = judged(*peers.one_at_a_time(pool, os.cpu_count(), peer, name, instances))
    if dtype == "float64" and name != "worst_group":
        methods = ["ipm", "active_set"] if name == "ball" and on_cpu() else ["ipm"]
        for gradient, found in enumerate([solves, *rest]):
            found["Moreau"] = best_of(
                judged(*peers.moreau(name, instances, method, bool(gradient))) for method in methods
            )
    return Row(solves, slopes, cost, compiling)

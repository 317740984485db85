"""`minimise` of seven plain functions under `jit(vmap(...))`, beside other solvers."""

import functools
import importlib.util
import os

import jax
import jax.numpy as jnp
import numpy as np

import jaxcuts as jc
from problems.layers import LAYERS

from . import layer_peers
from .comparison import ACCURACY, EVERY_CORE, Row, Timing, best_of, on_cpu, our_runs
from .timing import compile_and_time, least_times

PEERS = [*layer_peers.SERIAL, "Moreau", "qpax", "cvxpylayers", "cuPIQP"]
#: On a CPU a peer's time for an instance hardly depends on the batch, so it gets at most this many.
#: One that takes milliseconds for each gets the second number.
PEER_COUNT, SLOW_COUNT = 64, 8
#: Moreau's active-set method is dense, and takes no cone.
ACTIVE_SET = ("lasso", "qp")
#: These models follow the rules that cvxpylayers sets for parameters.
PARAMETRISED = ("lasso", "cvar", "portfolio", "denoise")


def with_qpax(forms, dtype, gradient):
    """Its answers and seconds. It has dense matrices alone."""
    import qpax

    def solve(form):
        return qpax.solve_qp_primal(*form, solver_tol=1e-7 if dtype == "float64" else 1e-4)

    parts = [(f.P, f.q, f.A, f.b, *f.inequalities()) for f in forms]
    parts = [np.array(part, dtype) for part in zip(*parts, strict=True)]
    both = jax.value_and_grad(lambda form: ((z := solve(form)).sum(), z), has_aux=True)
    answer, seconds = compile_and_time(jax.vmap(both if gradient else solve), parts, seconds=0.3)
    return np.asarray(answer[0][1] if gradient else answer) @ forms[0].read.T, seconds


def with_cvxpylayers(layer, data, gradient):
    """Its answers and seconds from JAX arrays to JAX arrays."""
    import cvxpy as cp
    from cvxpylayers.jax import CvxpyLayer

    x, parameters = cp.Variable(layer.size), [cp.Parameter(each.shape[1:]) for each in data]
    objective, constraints = layer.model(cp, x, parameters)
    problem = cp.Problem(cp.Minimize(objective), constraints)
    solver, data = CvxpyLayer(problem, parameters, [x]), tuple(map(jnp.asarray, data))

    def solve(data):
        (found,) = solver(*data, solver_args={"solve_method": "Clarabel"})
        return found.sum(), found

    call = jax.value_and_grad(solve, has_aux=True) if gradient else lambda d: (solve(d),)
    ((answer, seconds),) = least_times(lambda: jax.block_until_ready(call(data)), seconds=0.1)
    return answer[0][1], seconds


def measure(name, dtype, count, gradients):
    """The `Row` of one layer."""
    layer, exact = LAYERS[name], LAYERS[name].sample(np.random.default_rng(0), count)
    data = jax.tree.map(lambda array: array.astype(dtype), exact)
    solve = functools.partial(layer.solve, throw=dtype == "float64")
    sol, runs, cost, compiling = our_runs(solve, data, gradients)

    def first(count):
        return jax.tree.map(lambda array: array[:count], exact)

    def judged(x, seconds):
        optimum = sol.lower_bound[: len(x)]
        error = np.abs(jax.vmap(layer.fn)(np.asarray(x, float), first(len(x))) - optimum)
        right = error <= ACCURACY[dtype] * (1 + np.abs(optimum))
        return Timing(1e6 * seconds / len(x), 1 - np.mean(right))

    timings = [{"jaxcuts": judged(sol.x, seconds)} for seconds in runs]
    if on_cpu() and gradients and count > 1:
        mapped, placed = jc.batch(lambda data: solve(data).x), jax.device_put(data)
        mapped(placed)
        (run,) = least_times(lambda: jax.block_until_ready(mapped(placed)), seconds=1.0)
        timings[0][EVERY_CORE] = judged(*run)
    some = first(PEER_COUNT if on_cpu() else count)
    forms = [layer_peers.FORMS[name](*instance) for instance in zip(*some, strict=True)]
    is_qp, is_large = len(forms[0].cone) == 0, len(forms[0].q) > 100
    if dtype == "float64" and on_cpu():
        for peer in layer_peers.SERIAL if is_qp else ["Clarabel"]:
            slow = is_large and peer in layer_peers.DENSE
            x, seconds = layer_peers.serial(peer, forms[: SLOW_COUNT if slow else None])
            timings[0][peer] = judged(x, seconds / min(os.cpu_count(), count))
    if is_qp and dtype == "float64" and not on_cpu() and importlib.util.find_spec("cupiqp"):
        timings[0]["cuPIQP"] = judged(*layer_peers.cupiqp(forms))
    for gradient, found in enumerate(timings):
        if is_qp and (not is_large or not on_cpu() or dtype == "float64" and count > PEER_COUNT):
            few = forms[:SLOW_COUNT] if is_large and on_cpu() else forms
            found["qpax"] = judged(*with_qpax(few, dtype, gradient))
        if dtype == "float64":
            methods = ["ipm", "active_set"] if name in ACTIVE_SET and on_cpu() else ["ipm"]
            factors = "riccati" if name == "control" and not on_cpu() else "auto"
            found["Moreau"] = best_of(
                judged(*layer_peers.moreau(forms, m, gradient, factors)) for m in methods
            )
            if on_cpu() and name in PARAMETRISED:
                run = with_cvxpylayers(layer, first(2 * SLOW_COUNT), gradient)
                found["cvxpylayers"] = judged(*run)
    return Row(timings[0], timings[1] if gradients else {}, cost, compiling)

"""ProximalACCPM under scaling, failure, warm starts and JAX's transformations."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import PartitionSpec

import jaxcuts as jc
from jaxcuts._numerics.ridge import Ridge
from jaxcuts._trace.digest import digest
from jaxcuts._trace.kinks import steady

from .marks import slow

SIZE, COUNT = 6, 24
CUTS = jc.ProximalACCPM()


def objective(x, data):
    """Least at `data["x"]`, where it is `data["value"]`, unless a `twist` is not zero."""
    y = (x - data["x"]) * data["unit"]
    pieces = data["slopes"] @ y + data["bends"] * jnp.sum((data["roots"] @ y) ** 2, axis=1)
    twists = data["twists"] @ jnp.stack([-(y @ y), y[0]])
    return data["scale"] * (jnp.max(pieces - data["slacks"]) + twists) + data["value"]


def planted(seed, change="nothing", dtype=np.float64):
    rng = np.random.default_rng(seed)
    active, slopes = rng.integers(1, 9), rng.normal(size=(10, SIZE))
    weights = rng.random(active)
    slopes[:active] -= weights @ slopes[:active] / weights.sum()
    # Every third problem is polyhedral, and then often level along some directions.
    bends, slacks = rng.random(10) * (seed % 3 > 0), rng.random(10) * (np.arange(10) >= active)
    x, x0, unit, scale, value = rng.normal(size=SIZE), np.zeros(SIZE), np.ones(SIZE), 1, 0.5
    twists = np.zeros(2)
    match change:
        case "times 1e9" | "times 1e-9":
            scale = float(change.split()[1])
        case "plus 1e6":
            value = 1e6
        case "zero optimum":
            value = 0
        case "shift":
            x, x0 = x + 1e4, x0 + 1e4
        case "far":
            x += 1e4
        case "units":
            unit = np.logspace(-3, 3, SIZE)
        case "start at the optimum":
            x0 = x
        case "concave":
            twists[0] = 10
        case "unbounded":
            bends, twists[1] = 0 * bends, 100
        case "nan":
            value = np.nan
    data = dict(x=x / unit, x0=x0, unit=unit, scale=scale, value=scale * value, twists=twists)
    data |= dict(slopes=slopes, bends=bends, slacks=slacks, roots=rng.normal(size=(10, 3, SIZE)))
    return {name: np.asarray(array, dtype) for name, array in data.items()}


def solve(data, solver=CUTS, **options):
    return jc.minimise(objective, data["x0"], data, solver=solver, throw=False, **options)


solve_all = jax.jit(jax.vmap(solve))


def stacked(instances):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *instances)


CHANGES = ["nothing", "times 1e9", "times 1e-9", "plus 1e6", "zero optimum", "units"]


@pytest.mark.parametrize("dtype", [np.float64, slow(np.float32)])
@pytest.mark.parametrize("change", [*CHANGES, "start at the optimum", "shift", "far"])
def test_invariance(change, dtype):
    data = stacked([planted(seed, change, dtype) for seed in range(COUNT)])
    sol = solve_all(data)
    assert sol.x.dtype == dtype
    error = np.asarray(sol.objective) - data["value"]
    if dtype == np.float32 and change in ("shift", "far"):
        # The spacing of x is 1e-3 there, which is coarser than the tolerance.
        assert np.all(sol.success | (sol.result == jc.RESULTS.stalled))
        assert np.all(error <= 0.02)
        return
    # The default `atol` is `rtol` times the size of the function near the start, if below 1.
    rtol = 1e-6 if dtype == np.float64 else 1e-4
    allowed = rtol * (np.abs(data["value"]) + np.minimum(1, 100 * data["scale"]))
    assert np.all(sol.success)
    assert np.all(error <= allowed)
    assert np.all(np.asarray(sol.lower_bound) <= data["value"] + allowed / 10)


def test_failures_are_named_and_leave_the_batch_alone():
    healthy = [planted(seed) for seed in range(COUNT)]
    bad = [planted(1, change) for change in ("concave", "unbounded", "nan")]
    sol, alone = solve_all(stacked(bad + healthy[3:])), solve_all(stacked(healthy))
    for index, name in enumerate(["nonconvex", "unbounded", "nonfinite"]):
        assert (sol.result == getattr(jc.RESULTS, name))[index]
    assert np.all(np.isfinite(sol.x))
    assert np.all(np.isneginf(sol.lower_bound[:3]))
    np.testing.assert_array_equal(sol.x[3:], alone.x[3:])


def steps(sol):
    return int(sol.stats.steps)


def test_warm_starts():
    cold_steps = warm_steps = 0
    for seed in range(COUNT):
        data = planted(seed)
        sol = solve(data)
        again = solve(data, warm_start=sol)
        assert again.success
        assert again.stats.oracle_calls <= 2

        rng = np.random.default_rng(seed)
        data["x"] = data["x"] * (1 + 0.01 * rng.normal(size=SIZE))
        data["value"] = np.asarray(0.495)
        warm = solve(data, warm_start=sol)
        assert warm.success
        assert warm.lower_bound <= 0.495
        assert 0.495 - np.spacing(4.0) <= warm.objective <= 0.495 + 2e-6
        cold_steps, warm_steps = cold_steps + steps(solve(data)), warm_steps + steps(warm)
    assert warm_steps < 0.9 * cold_steps


def test_cuts_of_other_data_are_not_trusted():
    """Lowering a piece that is not the largest leaves the first answer as it was."""
    data = planted(4)
    sol = solve(data)
    y = np.asarray(sol.x) - data["x"]
    pieces = data["slopes"] @ y + data["bends"] * np.sum((data["roots"] @ y) ** 2, axis=1)
    data["slacks"] = data["slacks"] + (np.arange(10) != np.argmax(pieces - data["slacks"]))
    warm, cold = solve(data, warm_start=sol), solve(data)
    assert cold.objective < sol.objective - 0.01
    np.testing.assert_allclose(warm.objective, cold.objective, atol=2e-6)


def test_resuming_loses_nothing():
    data = planted(1)
    part = solve(data, max_steps=12)
    assert part.result == jc.RESULTS.max_steps
    rest = solve(data, warm_start=part)
    assert rest.success
    assert 12 + steps(rest) <= 1.2 * steps(solve(data))


def test_a_tolerance_beyond_the_precision_stalls_at_the_optimum():
    data = planted(1)
    exact = jc.ProximalACCPM(rtol=1e-20, atol=0.0)
    sol = solve(data, solver=exact)
    assert sol.result == jc.RESULTS.stalled
    assert abs(sol.objective - 0.5) < 1e-12


def test_bounds_guard_a_logarithm_under_shard_map():
    """Least entropy plus a linear cost on the simplex is the softmin."""

    def entropy(cost):
        return jc.minimise(
            jc.Sum(lambda x, cost: x * jnp.log(x) + cost * x),
            jnp.zeros(3),
            cost,
            lower=0.0,
            equality=lambda x, _: x.sum() - 1,
            solver=CUTS,
            throw=False,
        ).objective

    costs = np.array([[0.0, 1, 2], [3, -20, 0.5]])
    mesh = jax.make_mesh((2,), ("batch",), axis_types=(jax.sharding.AxisType.Auto,))
    each = PartitionSpec("batch")
    spread = jax.shard_map(jax.vmap(entropy), mesh=mesh, in_specs=each, out_specs=each)
    expected = -jax.nn.logsumexp(-costs, axis=1)
    np.testing.assert_allclose(jax.jit(spread)(costs), expected, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("platform", ["cuda", slow("tpu")])
def test_lowers_for_accelerators_and_stays_on_them(platform):
    value = jax.jit(lambda data: solve(data).objective)
    with jax.checking_leaks():
        exported = jax.export.export(value, platforms=[platform])(planted(0, dtype=np.float32))
    assert not re.search(r"custom_call @\w*callback", exported.mlir_module())


@pytest.mark.parametrize("shape", [(3, 7), (7, 3)])
def test_ridge_solves_the_normal_equations(shape):
    rng = np.random.default_rng(0)
    matrix, target, prior = (rng.normal(size=size) for size in (shape, *shape))
    ridge = Ridge(jnp.asarray(matrix))
    hat = matrix @ np.linalg.solve(matrix.T @ matrix + np.eye(shape[1]), matrix.T)
    np.testing.assert_allclose(ridge.leverage(), np.diag(hat))
    z, residual = ridge.solve(jnp.asarray(target), jnp.asarray(prior))
    expected = np.linalg.solve(matrix.T @ matrix + np.eye(shape[1]), target @ matrix + prior)
    np.testing.assert_allclose(z, expected)
    np.testing.assert_allclose(residual, target - matrix @ expected)


def test_digest_sees_arrays_inside_an_inner_jit():
    def of(*data):
        array = np.array(data)
        return tuple(np.asarray(digest(jax.jit(lambda x: x @ array), jnp.ones(2))))

    assert of(1.0, 2.0) == of(1.0, 2.0)
    assert len({of(1.0, 2.0), of(2.0, 1.0), of(-1.0, -2.0), of(1.0, 2.0 + 1e-15)}) == 4


def test_steady_keeps_values_and_gradients():
    def function(x):
        table = jnp.outer(x, jnp.sin(x)).reshape(2, 2, 4)
        kinks = jnp.max(table, axis=(0, 2)).sum() + jnp.min(table, axis=1).sum()
        return kinks + jnp.sum(jnp.clip(x, -0.5, 1) + jnp.maximum(x, 0) + jnp.minimum(x, jnp.inf))

    x = jnp.array([0.3, -1.2, 2.0, 0.7])
    for point in (x, x.at[0].set(-0.1)):
        found, expected = (jax.value_and_grad(f)(point) for f in (steady(function), function))
        np.testing.assert_allclose(np.hstack(found), np.hstack(expected))
    assert jax.grad(steady(lambda x: jnp.maximum(x, 0)))(0.0) == 0.5
    assert np.isnan(steady(jnp.max)(x.at[1].set(np.nan)))

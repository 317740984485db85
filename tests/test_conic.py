"""`conic` with the radial solvers."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import jaxcuts as jc
from jaxcuts import cones
from problems.conic import netlib, planted, sdplib

from .marks import slow
from .refusals import refused

conic = functools.partial(jc.conic, solver=jc.SmoothedRadial())


@pytest.mark.parametrize(
    ("make", "name"),
    [slow(sdplib, "mcp100"), slow(sdplib, "theta1"), (netlib, "afiro")],
)
def test_published_problems_with_no_interior_point_given(make, name):
    problem = make(name)
    solution = conic(problem.c, scipy.sparse.csr_array(problem.A), problem.b, problem.cone)
    assert solution.success
    assert solution.objective == pytest.approx(problem.optimum, rel=2e-6)
    assert solution.stats.oracle_calls <= 2000
    flat = np.concatenate([np.ravel(block) for block in jax.tree.leaves(solution.x)])
    assert np.abs(problem.A @ flat - problem.b).max() <= 1e-13 * np.abs(flat).max()
    for block in jax.tree.leaves(solution.x):
        assert (np.linalg.eigvalsh(block) if block.ndim == 2 else block).min() >= -1e-13


@pytest.mark.parametrize(
    ("solver", "dtype", "error", "result"),
    [
        (jc.SmoothedRadial(), np.float64, 1e-5, "success"),
        slow(jc.SmoothedRadial(), np.float32, 1e-2, "success"),
        slow(jc.RadialSubgradient(), np.float32, 1e-1, "uncertified"),
    ],
)
def test_a_product_of_all_the_cones_at_any_scale(solver, dtype, error, result):
    problems = [planted(seed, 3, 10, (3, 4), 4, 10) for seed in range(4)]
    costs, sizes = np.array([1, 1e9, 1e-9, 1]), np.array([1, 1, 1, 1e6])
    data = [
        (jax.tree.map(functools.partial(np.multiply, cost), p.c), p.A, p.b * size)
        for p, cost, size in zip(problems, costs, sizes, strict=True)
    ]
    c, A, b = jax.tree.map(lambda *rows: np.stack(rows).astype(dtype), *data)
    options = {"solver": solver, "max_steps": 3000, "history": True}
    solutions = jax.jit(jax.vmap(lambda *d: conic(*d, problems[0].cone, **options)))(c, A, b)
    solutions = jax.device_get(solutions)
    optima = np.array([p.optimum for p in problems]) * costs * sizes
    assert solutions.objective.dtype == dtype
    np.testing.assert_allclose(solutions.objective, optima, rtol=error)
    assert np.all(solutions.lower_bound <= optima)
    assert np.all(solutions.result == getattr(jc.RESULTS, result))
    assert np.all(np.isfinite(solutions.lower_bound))

    for index in range(4):
        steps = int(solutions.stats.steps[index])
        x = {k: np.asarray(v[index, :steps], float) for k, v in solutions.history.x.items()}
        flat = np.concatenate([block.reshape(steps, -1) for block in x.values()], axis=1)
        rounding = 300 * np.finfo(dtype).eps * np.abs(flat).max()
        assert np.abs(flat @ A[index].T - b[index][None]).max() <= rounding
        assert x["nonnegative"].min() >= 0
        assert np.linalg.eigvalsh(x["psd"]).min() >= -rounding
        heads, tails = x["second_order"][..., 0], x["second_order"][..., 1:]
        assert (heads - np.linalg.norm(tails, axis=-1)).min() >= -rounding


def linear_programme(kind, seed=0):
    rng = np.random.default_rng(seed)
    A, x, slack = rng.normal(size=(8, 20)), rng.uniform(0.1, 1, 20), rng.uniform(0.1, 1, 20)
    ray = np.arange(20) % 2 / 10**0.5
    if kind in ("dependent", "inconsistent"):
        A[7], A[6], A[5] = A[0] + 0.3 * A[1], 0, A[4]
    if kind == "split":
        A[:, 10:14], slack[:4], slack[10:14] = -A[:, :4], 0, 0
    if kind == "no_interior":
        x[:3], A[0] = 0, A[1] + (np.arange(20) < 3)
    if kind == "unbounded":
        A, slack = A - np.outer(A @ ray, ray), slack - 10 * ray
    c, b = slack * (kind != "constant") + A.T @ rng.normal(size=8), A @ x
    if kind == "units":
        units = 10 ** rng.uniform(-3, 3, 20)
        A, c = A * units, c * units
    if kind == "infeasible":
        A[0], b[0] = np.abs(A[0]), -1
    b[7] += kind == "inconsistent"
    c[0] += np.nan if kind == "nan" else 0
    return c, A, b


def solve(data, **options):
    return jax.device_get(conic(*data, cones.Nonnegative(), throw=False, **options))


def highs(c, A, b):
    return scipy.optimize.linprog(c, A_eq=A, b_eq=b)


@pytest.mark.parametrize("kind", ["plain", "dependent", "split", "constant", "units"])
def test_degenerate_linear_programmes(kind):
    c, A, b = data = linear_programme(kind)
    solution, optimum = solve(data), highs(*data).fun
    assert solution.success
    assert (
        solution.lower_bound - 1e-9 <= optimum == pytest.approx(float(solution.objective), rel=2e-6)
    )
    slack = c + A.T @ solution.multipliers.equality
    np.testing.assert_allclose(solution.multipliers.cone, slack, atol=1e-6)
    assert solution.multipliers.cone.min() >= 0


@pytest.mark.parametrize(
    ("kind", "result"),
    [
        ("no_interior", jc.RESULTS.no_interior),
        ("infeasible", jc.RESULTS.infeasible),
        ("inconsistent", jc.RESULTS.infeasible),
        ("unbounded", jc.RESULTS.unbounded),
        ("nan", jc.RESULTS.nonfinite),
    ],
)
def test_failures_are_told_apart(kind, result):
    for seed in range(4):
        solution = solve(linear_programme(kind, seed))
        assert solution.result == result
        assert np.all(np.isfinite(solution.x))


def test_no_interior_has_a_message_that_says_so():
    assert "no interior point" in jc.RESULTS[solve(linear_programme("no_interior")).result]


def test_warm_starts():
    problems = [linear_programme("plain", seed) for seed in range(16)]
    warm_steps = cold_steps = 0
    for c, A, b in problems:
        first = solve((c, A, b))
        assert solve((c, A, b), warm_start=first).stats.steps <= 2
        changed = (c * (1 + 0.01 * np.cos(np.arange(20))), A, b * (1 + 0.01 * np.sin(np.arange(8))))
        warm = solve(changed, warm_start=first)
        assert warm.success
        assert warm.objective == pytest.approx(highs(*changed).fun, rel=2e-6, abs=2e-6)
        warm_steps += warm.stats.steps
        cold_steps += solve(changed).stats.steps
    assert warm_steps < cold_steps


def test_derivatives_of_a_linear_programme():
    c, A, b = linear_programme("plain")

    def answers(b):
        solution = conic(c, A, b, cones.Nonnegative())
        return solution.objective, solution.x

    objective, x = jax.jit(jax.jacrev(answers))(b)
    exact = highs(c, A, b)
    basis = exact.x > 1e-9
    np.testing.assert_allclose(objective, exact.eqlin.marginals, atol=1e-4)
    np.testing.assert_allclose(x[basis], np.linalg.inv(A[:, basis]), atol=1e-3)
    np.testing.assert_allclose(x[~basis], 0, atol=1e-3)


def least_eigenvalue(c, **options):
    return conic(c, jnp.trace, 1.0, cones.PSD(), **options).objective


def test_derivative_of_a_semidefinite_objective():
    c = np.random.default_rng(0).normal(size=(5, 5))
    vector = np.linalg.eigh(c + c.T)[1][:, 0]
    gradient = jax.grad(least_eigenvalue)(c, differentiate="objective")
    np.testing.assert_allclose(gradient, np.outer(vector, vector), atol=1e-3)
    with refused('differentiate="objective"'):
        jax.eval_shape(jax.grad(least_eigenvalue), c)


def test_a_hundred_thousand_variables_and_more_rows_than_are_factorised():
    c = np.random.default_rng(0).normal(size=(2500, 40))

    def least(c):
        return conic(c, lambda x: x.sum(axis=1), np.ones(2500), cones.Nonnegative())

    solution = least(c)
    assert solution.success
    assert solution.objective == pytest.approx(c.min(axis=1).sum(), rel=2e-6)
    assert np.abs(solution.x.sum(axis=1) - 1).max() < 1e-13
    with pytest.raises(ValueError, match="at most 2048 variables"):
        jax.eval_shape(jax.grad(lambda c: least(c).x[0, 0]), c)


ORTHANT, ROW = cones.Nonnegative(), np.ones((1, 3))


@pytest.mark.parametrize(
    ("arguments", "options", "words"),
    [
        ((np.ones(3), np.ones((1, 4)), [1], ORTHANT), {}, r"must have shape \(1, 3\)"),
        ((np.ones(3), ROW, None, ORTHANT), {}, "given together"),
        ((np.ones(3), lambda x: x @ x, 1.0, ORTHANT), {}, "must be linear"),
        ((np.ones(3), lambda x: x, 1.0, ORTHANT), {}, "`b` has shape"),
        ((np.ones(3), ROW, [1], cones.Nonnegative), {}, "must be an instance"),
        ((np.ones(3), ROW, [1], "psd"), {}, "jaxcuts.cones"),
        ((np.ones(3), ROW, [1], cones.PSD()), {}, "square"),
        ((np.ones(3), ROW, [1], (ORTHANT, ORTHANT)), {}, "shaped like `c`"),
        ((np.ones(3) * 1j, ROW, [1], ORTHANT), {}, "complex"),
        ((np.ones(0), None, None, ORTHANT), {}, "not empty"),
        ((np.ones(3), ROW, [1], ORTHANT), {"interior": np.ones(2)}, "`interior` must be shaped"),
        ((np.ones(3), ROW, [1], ORTHANT), {"solver": jc.ProximalACCPM()}, "does not fit"),
        ((np.ones(3), ROW, [1], ORTHANT), {"solver": jc.RadialSubgradient(ceiling=1)}, "ceiling"),
    ],
)
def test_mistakes_are_named(arguments, options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        jc.conic(*arguments, **options)

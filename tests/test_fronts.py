"""Nested dissection, against NumPy's dense algebra, Clarabel and differences."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse

import jaxcuts as jc
from jaxcuts._linalg.dissected import Dissection
from jaxcuts._linalg.elimination import Graph
from jaxcuts._numerics.pattern import Pattern
from jaxcuts._numerics.sparse import SparseSlopes
from jaxcuts._solvers.interior import settings
from problems import structured
from problems.layers import assert_matches_differences

from .marks import slow, slow_except


def slopes(matrix):
    pattern = Pattern.of(matrix)
    entries = pattern.table(np.arange(matrix.nnz))(sparse.csr_array(matrix).data)
    return SparseSlopes(pattern, matrix.shape[:1], entries)


def scattered(rng, shape, density):
    return sparse.random_array(shape, density=density, rng=rng, data_sampler=rng.standard_normal)


@pytest.mark.parametrize(("size", "longest"), [(9, 2), (150, 3), (150, np.inf)])
def test_a_matrix_is_solved_and_has_its_inertia(size, longest):
    rng = np.random.default_rng(size)
    square, rows = scattered(rng, (size, size), 2 / size), scattered(rng, (size, size), 3 / size)
    rows = sparse.vstack([rows, np.arange(size) % 3 == 0])
    weights, diagonal = rng.uniform(1, 2, size + 1), rng.choice([-90.0, 9], size)
    hessian, root, target = slopes(square), slopes(rows).scaled(weights), rng.normal(size=size)
    plan = Dissection.of(Graph.of(size, hessian, [root]), longest, 10**9)
    assert (plan.kept > 0) == (longest < np.inf)

    @jax.jit
    def solve(hessian, root):
        factor = plan.factor(hessian, [root], diagonal)
        return factor.solve(target), factor.negatives()

    (found, negatives), rows = solve(hessian, root), weights[:, None] * rows.toarray()
    matrix = (square + square.T).toarray() / 2 + rows.T @ rows + np.diag(diagonal)
    np.testing.assert_allclose(found, np.linalg.solve(matrix, target), atol=1e-10)
    assert negatives == np.sum(np.linalg.eigvalsh(matrix) < 0)


def test_rows_of_very_different_lengths_are_stored_without_padding():
    rng = np.random.default_rng(0)
    matrix = sparse.vstack([scattered(rng, (200, 100), 0.02), rng.normal(size=100)])
    weights, step = rng.normal(size=201), rng.normal(size=100)
    found, scaled = slopes(matrix).scaled(weights), weights[:, None] * matrix.toarray()
    assert found.entries.size == matrix.nnz
    np.testing.assert_allclose(found.along(step), scaled @ step, atol=1e-12)
    np.testing.assert_allclose(found.combined(weights), weights @ scaled, atol=1e-12)
    np.testing.assert_allclose(found.squares(), np.sum(scaled**2, axis=0), atol=1e-12)


def test_medians_of_which_a_few_have_nearly_all_the_data():
    owners = np.repeat(np.arange(200), np.where(np.arange(200) < 20, 501, 1))
    data = np.random.default_rng(0).normal(size=len(owners))
    sol = jc.minimise(lambda x, data: jnp.abs(x[owners] - data).sum(), np.zeros(200), data)
    np.testing.assert_allclose(sol.x, [np.median(data[owners == k]) for k in range(200)], atol=1e-7)


SIZES = {
    "shortest_path": 200,
    "power_flow": 1000,
    "graph_variation": 1000,
    "transport": 30,
    "entropic_transport": 30,
    "factor_model": 1200,
    "wide_lasso": (20, 400),
}


@pytest.mark.parametrize("name", slow_except(SIZES, "entropic_transport", "factor_model"))
def test_a_structured_problem_and_its_derivative(name):
    solve, data, problem = getattr(structured, name)(np.random.default_rng(1), SIZES[name])

    def outputs(data):
        sol = solve(data)
        return jnp.concatenate(
            [jnp.ravel(leaf) for leaf in jax.tree.leaves((sol.x, sol.objective))]
        )

    found = assert_matches_differences(outputs, data, 1e-4, 1e-7)
    np.testing.assert_allclose(found[-1], problem.solve(cp.CLARABEL), rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("seed", [0, slow(1), slow(2)])
def test_random_programmes_have_the_answers_and_gradients_of_the_dense_solver(seed, monkeypatch):
    rng, size = np.random.default_rng(seed), 120
    root, rows, normals = (scattered(rng, (count, size), 0.03) for count in (60, 80, 30))
    inside = rng.uniform(-1, 1, size)
    limits, costs = rows @ inside + rng.random(80), rng.normal(size=(20, size))
    others = rows, limits, normals, normals @ inside

    def loss(cost, convert):
        square, *rest = (convert(a) if sparse.issparse(a) else a for a in (root.T @ root, *others))
        sol = jc.qp(square, cost, *rest, lower=-2, upper=2)
        return jnp.sin(sol.x).sum(), sol.x

    both = jax.jit(jax.vmap(jax.grad(loss, has_aux=True), (0, None)), static_argnums=1)
    expected = both(costs, lambda matrix: matrix.toarray())
    monkeypatch.setattr(settings, "SPARSE_GAIN", 0)
    assert "a dense matrix" not in str(jc.explain(jc.qp, root.T @ root, costs[0], *others))
    for found, dense in zip(both(costs, sparse.csr_array), expected, strict=True):
        np.testing.assert_allclose(found, dense, atol=1e-6)

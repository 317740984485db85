"""The sparse `KKTSolver`, against NumPy's dense algebra and against Clarabel."""

import functools
import re

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcuts as jc
from jaxcuts._core.problem import Problem
from jaxcuts._linalg import band
from jaxcuts._linalg.kkt import KKT, Side, Soft, Ties
from jaxcuts._linalg.solvers import Sparse
from jaxcuts._numerics.platform import traced_for
from jaxcuts._problems.choice import lifted
from jaxcuts._solvers.interior.sparsity import describe_sparsity
from jaxcuts._trace.closure import Closed
from jaxcuts._trace.sparsity import sparse_slopes_of

from .marks import slow

TIGHT = {"tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12, "tol_feas": 1e-12}


@pytest.mark.parametrize("form", [band.Sequential, band.Thin])
@pytest.mark.parametrize(("size", "width"), [(2, 1), (13, 1), (23, 4), (7, 6)])
def test_a_band_is_solved_and_has_the_inertia_of_its_matrix(form, size, width):
    random = np.random.default_rng(size)
    matrix = np.triu(np.tril(random.normal(size=(size, size)), width), 1)
    matrix = matrix + matrix.T + np.diag(random.choice([-4.0, 4.0], size) * width)
    diagonals = np.stack([np.pad(np.diag(matrix, k), (0, k)) for k in range(width + 1)])
    target = random.normal(size=size)
    found, pivots = jax.jit(lambda d: ((f := form.of(d)).solve(target), f.pivots))(diagonals)
    np.testing.assert_allclose(found, np.linalg.solve(matrix, target), atol=1e-13)
    assert np.sum(pivots < 0) == np.sum(np.linalg.eigvalsh(matrix) < 0)


EXPLAINED = functools.partial(jc.explain, jc.minimise)
SIZE = 64
SHUFFLE = np.random.default_rng(0).permutation(SIZE)
PINNED = np.arange(SIZE) % 17 == 3


def chain(x):
    return x[SHUFFLE[::2]][1:] - 0.9 * x[SHUFFLE[::2]][:-1] - x[SHUFFLE[1::2]][1:]


#: A smooth function, some rows and some equalities.
SYSTEMS = {
    "shuffled chain": (lambda x: x @ x, lambda x: jnp.diff(x[SHUFFLE]), chain),
    "border": (
        lambda x: jnp.sum((x[:-1] - x[-1]) ** 2) + jax.nn.logsumexp(x) + x[-1] ** 2,
        lambda x: jnp.append(jnp.diff(x[:-1]) + x.mean(), x.sum()),
        lambda x: jnp.stack([x @ jnp.arange(SIZE, dtype=float), x[0] - x[-2]]),
    ),
}


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
@pytest.mark.parametrize("name", SYSTEMS)
def test_the_equations_are_those_of_the_dense_matrices(name, platform):
    smooth, rows, equality = SYSTEMS[name]
    random, every = np.random.default_rng(1), (jax.grad(smooth), rows, equality)
    x, force, diagonal = *random.normal(size=(2, SIZE)), np.where(PINNED, 1e200, 0)
    hessian, root, matrix = map(np.asarray, jax.jit(lambda x: [jax.jacfwd(f)(x) for f in every])(x))
    weights, residual = 10 ** random.uniform(-2, 2, len(root)), random.normal(size=len(matrix))

    @jax.jit
    def solve(x):
        hessian, root, equalities = (sparse_slopes_of(f, x, strict=True) for f in every)
        ties = Ties(equalities, 1e8 / equalities.row_squares(jnp.ones(SIZE)))
        solver = Sparse.factor(hessian, [root.scaled(weights), ties.root()], diagonal, 4)
        side, soft = Side(force, [residual]), Soft(root, lambda rise: weights**2 * rise)
        kkt = KKT(hessian, diagonal, [soft], [ties], solver, jax.tree.map(jnp.ones_like, side), 0)
        return kkt.solve(side, kkt.natural(1e-13), 10, True)[0]

    with traced_for(platform):
        found, free, root = solve(x), ~PINNED, weights[:, None] * root
    stiffness, matrix = (hessian + root.T @ root)[free][:, free], matrix[:, free]
    saddle = np.block([[stiffness, matrix.T], [matrix, np.zeros((len(matrix),) * 2)]])
    expected = np.linalg.solve(saddle, np.r_[force[free], residual])
    np.testing.assert_allclose(np.r_[found.step[free], *found.multipliers], expected, atol=1e-7)
    np.testing.assert_allclose(found.step[PINNED], 0, atol=1e-150)


def test_repeated_equalities_are_inconsistent_only_if_they_differ():
    def equality(x, offset):
        return jnp.append(chain(x) - 1, 2 * (chain(x)[4] - 1) - (chain(x)[5] - 1) + offset)

    def solve(offset, call=jc.minimise):
        return call(lambda x, _: x @ x, jnp.zeros(SIZE), offset, equality=equality, throw=False)

    assert "as a band" in str(solve(0.0, EXPLAINED))
    sol = jax.vmap(solve)(jnp.array([0, 1e-6, 3]))
    assert sol.success[0] and sol.infeasibility[0] < 1e-12
    assert np.all((sol.result == jc.RESULTS.infeasible)[1:])


def test_convexity_is_judged_with_the_border_and_on_the_equalities():
    def solve(first, mean, weight, call=jc.minimise):
        def function(x, _):
            return x[1:] @ x[1:] + first * x[0] ** 2 + mean * len(x) * x.mean() ** 2

        equality = lambda x, _: weight * x.sum()  # noqa: E731
        return call(function, jnp.ones(4 * SIZE), equality=equality, throw=False)

    assert "as a band" in str(solve(1.0, 0.0, 1.0, EXPLAINED))
    cases = np.array([[1, -0.9, 0], [1, -0.9, 1], [1, -1.1, 1], [1, -1.1, 0], [-1, 0, 1]])
    sol = jax.vmap(solve)(*cases.T)
    assert np.all(sol.success[:3]) and np.all((sol.result == jc.RESULTS.nonconvex)[3:])


def denoising(x, y):
    return 0.5 * jnp.sum((x - y) ** 2) + jnp.abs(jnp.diff(x)).sum()


def signal():
    random = np.random.default_rng(0)
    return np.repeat(random.normal(size=10), 20) + 0.3 * random.normal(size=200)


def denoised(y):
    x = cp.Variable(len(y))
    cp.Problem(cp.Minimize(cp.sum_squares(x - y) / 2 + cp.tv(x))).solve(cp.CLARABEL, **TIGHT)
    return x.value


def test_denoising_and_its_gradient():
    y, weights = signal(), np.cos(np.arange(200))

    def loss(y):
        x = jc.minimise(denoising, jnp.zeros(200), y).x
        return weights @ x, x

    gradient, x = jax.jit(jax.grad(loss, has_aux=True))(y)
    np.testing.assert_allclose(x, expected := denoised(y), atol=1e-7)
    # Each constant stretch moves with the mean of its data.
    stretches = np.cumsum(np.abs(np.diff(expected, prepend=expected[0])) > 1e-6)
    means = np.bincount(stretches, weights) / np.bincount(stretches)
    np.testing.assert_allclose(gradient, means[stretches], atol=1e-9)


@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-7), slow(np.float32, 1e-4)])
def test_a_controller_whose_states_and_inputs_are_separate_leaves(dtype, error):
    random = np.random.default_rng(0)
    a = 0.98 * np.linalg.qr(random.normal(size=(4, 4)))[0]
    b, first = random.normal(size=(4, 2)) / 2, 2 * random.normal(size=4)

    def dynamics(plan, plant):
        a, b, first = plant
        before = jnp.concatenate([first[None], plan["states"][:-1]])
        return plan["states"] - jax.vmap(lambda s, u: a @ s + b @ u)(before, plan["inputs"])

    solution = jc.minimise(
        lambda plan, _: jnp.sum(plan["states"] ** 2) + 0.1 * jnp.sum(plan["inputs"] ** 2),
        {"states": np.zeros((30, 4), dtype), "inputs": np.zeros((30, 2), dtype)},
        tuple(each.astype(dtype) for each in (a, b, first)),
        equality=dynamics,
        lower={"states": -6.0, "inputs": -0.5},
        upper={"states": 6.0, "inputs": 0.5},
    )
    states, inputs = cp.Variable((30, 4)), cp.Variable((30, 2))
    moves = states == cp.vstack([first[None], states[:-1]]) @ a.T + inputs @ b.T
    cost = cp.Minimize(cp.sum_squares(states) + 0.1 * cp.sum_squares(inputs))
    cp.Problem(cost, [moves, cp.abs(states) <= 6, cp.abs(inputs) <= 0.5]).solve(
        cp.CLARABEL, **TIGHT
    )
    np.testing.assert_allclose(solution.x["inputs"], inputs.value, atol=error)
    np.testing.assert_allclose(solution.multipliers.equality, moves.dual_value, atol=100 * error)


def description(function, size):
    def traced(x, data):
        fn = Closed.of(lambda x: function(x, data)[None], x)
        found.append(describe_sparsity(lifted(Problem("minimise", fn), x), x))

    found, like = [], jax.ShapeDtypeStruct((size,), float)
    jax.eval_shape(traced, like, like)
    return found[0]


def image_variation(x, y):
    image = x.reshape(-1, 20 if len(x) < 1000 else 100)
    return jnp.sum((x - y) ** 2) + sum(jnp.abs(jnp.diff(image, axis=k)).sum() for k in (0, 1))


@pytest.mark.parametrize(
    ("function", "size", "expected"),
    [
        (denoising, 20, "a dense matrix: no pattern is looked for"),
        (denoising, 20_000, "a band: .* bandwidth of 1\\."),
        (lambda x, y: denoising(x, y) + jnp.abs(x[0] - x[-1]), 200, "a band: .* bandwidth of 2\\."),
        (lambda x, y: denoising(x, y) + x.sum() ** 2, 200, "a band: .* of 1 and a dense border"),
        (image_variation, 600, "a band: .* bandwidth of 2[01]\\."),
        (image_variation, 12_000, "a sparse matrix: nested dissection .* multiplications .* MB"),
        (lambda x, y: x @ x + jnp.sum((y.reshape(-1, 1)[:40] * y[None] @ x) ** 2), 900, "of 80\\."),
        (lambda x, y: denoising(x.cumsum(), y), 200, "a dense matrix: .* `cumsum`"),
    ],
)
def test_the_choice_is_described(function, size, expected):
    assert re.search(expected, description(function, size))


def test_a_problem_past_the_limit_is_refused_with_its_cause():
    ends, start = np.random.default_rng(0).integers(0, 30_000, (2, 300_000)), np.zeros(30_000)
    with pytest.raises(ValueError, match="overlap too much.*ScaledSupergradient"):
        jc.minimise(lambda x, _: x @ x + jnp.abs(x[ends[0]] - x[ends[1]]).sum(), start)
    with pytest.raises(ValueError, match="made dense by `cumsum`"):
        jc.minimise(lambda x, _: x @ x + jnp.abs(x.cumsum()).sum(), start)


def test_a_chain_is_walked_only_in_a_program_for_a_cpu():
    def loss(y):
        return jc.minimise(denoising, jnp.zeros(200), y, throw=False).x[0]

    traced = jax.jit(jax.vmap(jax.grad(loss))).trace(np.zeros((3, 200)))
    for platform in ("cuda", "cpu"):
        text = traced.lower(lowering_platforms=(platform,)).as_text()
        assert ("scatter" in text) == (platform == "cuda")


def test_the_factors_of_an_accelerator_denoise():
    with traced_for("gpu"):
        x = jc.minimise(denoising, jnp.zeros(190), signal()[:190]).x
    np.testing.assert_allclose(x, denoised(signal()[:190]), atol=1e-7)


def test_a_stack_of_small_semidefinite_blocks():
    costs = np.random.default_rng(0).normal(size=(64, 4, 4))
    costs, traces = costs + costs.mT, np.kron(np.eye(64), np.eye(4).ravel())
    sol = jc.conic(costs, traces, np.ones(64), jc.cones.PSD())
    np.testing.assert_allclose(sol.objective, np.linalg.eigvalsh(costs)[:, 0].sum(), rtol=1e-7)


def test_a_target_out_of_reach_is_infeasible_though_the_states_have_no_bounds():
    def dynamics(plan, distance):
        position, speed, force = plan
        ends = position[0] - distance, speed[0], position[-1], speed[-1]
        return jnp.diff(position) - speed[:-1], jnp.diff(speed) - force, ends

    def solve(distance):
        start, limits = (jnp.zeros(41), jnp.zeros(41), jnp.zeros(40)), (None, None, 1.0)
        keywords = {"lower": (None, None, -1.0), "upper": limits, "throw": False}
        return jc.minimise(
            lambda plan, _: jnp.abs(plan[2]).sum(), start, distance, equality=dynamics, **keywords
        )

    # Twenty steps of full force and twenty of full braking cover 400.
    solve = jax.jit(solve)
    assert solve(450.0).result == jc.RESULTS.infeasible
    # One push and one brake, 39 steps apart.
    np.testing.assert_allclose(solve(19.5).objective, 1.0, rtol=1e-9)


def test_a_budget_only_shifts_the_denoised_signal():
    y = signal()
    solution = jc.minimise(denoising, jnp.zeros(200), y, equality=lambda x, _: x.mean() - 1)
    np.testing.assert_allclose(solution.x, denoised(y) - y.mean() + 1, atol=1e-7)

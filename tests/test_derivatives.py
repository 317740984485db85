"""Implicit derivatives of `minimax`, against central differences and closed forms."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import linprog

import jaxcuts as jc
from problems.workloads import WORKLOADS, ball

from .marks import slow_except

SOLVERS = [jc.PrimalDualCuts, jc.TranslationalCuts]
both_solvers = pytest.mark.parametrize("solver", slow_except(SOLVERS, SOLVERS[0]))


def outputs(sol):
    return jnp.concatenate(
        [
            jnp.ravel(a)
            for a in jax.tree.leaves((sol.x, sol.objective, sol.weights, sol.multipliers))
        ]
    )


def derivative_and_difference(solve, data, step=1e-5):
    """The derivative of `solve(data, rtol)` along a random direction, and a central difference."""
    rng = np.random.default_rng(0)
    direction = jax.tree.map(lambda a: rng.normal(size=np.shape(a)).astype(a.dtype), data)
    along = jax.jit(lambda data, rtol: jax.jvp(lambda d: solve(d, rtol), (data,), (direction,)))
    if jax.tree.leaves(data)[0].dtype == np.float32:
        return along(data, 1e-4)[1], None
    ahead, behind = (
        along(jax.tree.map(lambda a, d, t=t: a + t * d, data, direction), 1e-12)[0]
        for t in (step, -step)
    )
    return along(data, 1e-8)[1], (ahead - behind) / (2 * step)


def assert_near(found, expected, tolerance):
    np.testing.assert_allclose(found, expected, atol=tolerance * max(1, np.abs(expected).max()))


@both_solvers
@pytest.mark.parametrize("name", slow_except(WORKLOADS, "ball"))
def test_workloads(name, solver):
    workload = WORKLOADS[name]
    data = jax.tree.map(lambda a: a[0], workload.sample(np.random.default_rng(3), 1))

    def solve(data, rtol):
        start = jnp.zeros(workload.size, jax.tree.leaves(data)[0].dtype)
        return outputs(
            jc.minimax(workload.pieces, start, data, solver=solver(rtol=rtol), throw=False)
        )

    derivative, difference = derivative_and_difference(solve, data)
    assert_near(derivative, difference, 1e-5)
    if solver is jc.PrimalDualCuts or name == "quadratics":
        single, _ = derivative_and_difference(solve, jax.tree.map(np.float32, data))
        assert_near(single, derivative, 1e-2)


def constrained(data, solver, **options):
    return jc.minimax(
        ball,
        jnp.zeros(5),
        data["points"],
        solver=solver,
        lower=data["lower"],
        upper=data["lower"] + jnp.array([1.1, jnp.inf, 3, jnp.inf, 0]),
        inequality=lambda x, _: jnp.stack([x @ x - data["room"], x[1] - 50]),
        equality=lambda x, _: data["row"] @ x - 0.3,
        throw=False,
        **options,
    )


def constrained_data():
    rng = np.random.default_rng(1)
    lower = np.array([-1, -1, 0.9, -5, 0.25])
    points, row = rng.normal(size=(6, 5)) + 1, rng.normal(size=5)
    return {"points": points, "row": row, "lower": lower, "room": np.array(1.5)}


@both_solvers
def test_bounds_closures_and_constraint_data(solver):
    def solve(data, rtol):
        return outputs(constrained(data, solver(rtol=rtol)))

    assert_near(*derivative_and_difference(solve, constrained_data()), 1e-5)


@both_solvers
def test_a_smoothed_centre_and_its_derivative(solver):
    def solve(data, rtol):
        return outputs(constrained(data, solver(rtol=rtol), smoothing=0.01 * data["room"]))

    assert_near(*derivative_and_difference(solve, constrained_data()), 1e-5)


def test_smoothing_stops_on_the_path_of_centres():
    """For the pieces ±(x - t) and 0 the centre is x = t, where 2μ/R + μ/(R + 1) = 1."""
    barrier = 0.1

    def solve(t):
        fn = lambda x, t: jnp.stack([x - t, t - x, -1.0])  # noqa: E731
        return jc.minimax(fn, 5.0, t, smoothing=barrier)

    sol, tangent = jax.jvp(solve, (2.0,), (1.0,))
    level = np.roots([1, 1 - 3 * barrier, -2 * barrier]).max()
    np.testing.assert_allclose(sol.weights, barrier / np.array([level, level, level + 1]), 1e-6)
    np.testing.assert_allclose([sol.x, tangent.x], [2, 1], 1e-7)


def test_closed_form_to_third_order():
    """a·x² and (x - 1)² cross at x = 1 / (1 + √a)."""

    def found(a):
        sol = jc.minimax(lambda x, a: jnp.stack([a * x**2, (x - 1) ** 2]), 0.0, a)
        return jnp.stack([sol.x, sol.objective, sol.weights[0]])

    def exact(a):
        x = 1 / (1 + jnp.sqrt(a))
        return jnp.stack([x, a * x**2, x])

    def orders(function):
        def rise(inner):
            return lambda a: jnp.concatenate(jax.jvp(inner, (a,), (1.0,)))

        return jax.jit(rise(rise(rise(function))))(2.0)

    np.testing.assert_allclose(orders(found), orders(exact), atol=1e-6)


SQUARE = np.array([[1.0, 0], [-1, 0], [0, 1], [0, -1]])


@jax.jit
def moved_and_grown(points):
    """The Jacobian of (centre, squared radius) as the points are moved and spread together."""

    def solve(change):
        sol = jc.minimax(ball, jnp.ones(2), (1 + change[2]) * points + change[None, :2])
        return jnp.append(sol.x, sol.objective), sol.weights

    return jax.jacrev(solve)(jnp.zeros(3))


@pytest.mark.parametrize(
    "points",
    [SQUARE, SQUARE[[0, 1, 0, 1]], SQUARE[[0, 1, 2, 2]]],
    ids=["too many active", "duplicates", "active with no weight"],
)
def test_degenerate_pieces(points):
    answer, weights = moved_and_grown(points)
    np.testing.assert_allclose(answer, np.diag([1, 1, 2]), atol=1e-3)
    assert np.all(np.isfinite(weights))


@pytest.mark.parametrize("copies", slow_except([1, 5], 5))
def test_many_pieces_of_which_few_or_many_are_active(copies):
    """The ball of an acute triangle and of points inside it is the triangle's circumcircle."""
    corners = np.array([[1.0, 0.0], [-0.6, 0.9], [-0.4, -0.8]])
    inner = 0.1 * np.random.default_rng(0).normal(size=(20, 2))

    def solved(corners):
        points = jnp.concatenate([inner[:7], *[corners] * copies, inner[7:]])
        return jc.minimax(lambda x, p: jnp.sum((p - x[None]) ** 2, 1), np.zeros(2), points).x

    def circumcentre(p):
        squares = jnp.sum(p**2, 1)
        return jnp.linalg.solve(2 * (p[1:] - p[:1]), squares[1:] - squares[0])

    expected = jax.jacfwd(circumcentre)(corners)
    for jacobian in (jax.jacfwd, jax.jacrev):
        np.testing.assert_allclose(jax.jit(jacobian(solved))(corners), expected, atol=1e-6)


def near_a_tie(rng, margin):
    """Affine pieces, one of them `margin` short of active, and the derivative of x₀ by offset."""
    slopes, offsets = rng.normal(size=(30, 4)), rng.normal(size=30)
    rows = np.c_[slopes, -np.ones(30)]
    vertex = linprog(np.eye(5)[4], rows, -offsets, bounds=(None, None))
    order = np.argsort(vertex.slack)
    offsets[order[5]] += vertex.slack[order[5]] - margin
    derivative = np.zeros(30)
    derivative[order[:5]] = -np.linalg.inv(rows[order[:5]])[0]
    return slopes, offsets, derivative


@both_solvers
def test_a_piece_that_is_nearly_active_is_told_from_the_active_ones(solver):
    rng = np.random.default_rng(0)
    cases = [near_a_tie(rng, 3e-5) for _ in range(500)]
    slopes, offsets, expected = map(np.array, zip(*cases, strict=True))

    def first(offsets, slopes):
        return jc.minimax(lambda x, _: slopes @ x + offsets, jnp.zeros(4), solver=solver()).x[0]

    np.testing.assert_allclose(jax.vmap(jax.grad(first))(offsets, slopes), expected, atol=1e-5)


def test_the_step_after_an_unsure_success_cannot_spoil_it():
    class Spoilt(jc.PrimalDualCuts):
        def report(self, problem, state):
            return replace(state.report, unsure=jnp.asarray(True))

        def finish(self, problem, state, report):
            return report

        def step(self, problem, state, running):
            new = super().step(problem, state, running)
            late = state.report.gap < 1e-8
            report = replace(
                new.report,
                objective=jnp.where(late, -1.0, new.report.objective),
                result=jc.RESULTS.where(late, jc.RESULTS.nonconvex, new.report.result),
            )
            return replace(new, report=report)

    def solve(solver, **options):
        return jc.minimax(lambda x, _: jnp.stack([x**2, x]), 1.0, solver=solver, **options)

    spoilt = solve(Spoilt(atol=1e-8))
    short = solve(Spoilt(atol=1e-8), max_steps=int(spoilt.stats.steps) - 1)
    assert spoilt.success and short.success
    assert spoilt.x == short.x and 0 <= spoilt.objective <= 1e-8


def test_flat_directions_and_redundant_constraints():
    def solve(t):
        sol = jc.minimax(
            lambda x, t: jnp.stack([x[0] + x[1] - t, t - x[0] - x[1]]) + x[2],
            jnp.zeros(4),
            t,
            inequality=lambda x, t: jnp.stack([t**2 - x[2], 2 * (t**2 - x[2])]),
            equality=lambda x, t: jnp.stack([x[3] - t, x[3] - t]),
        )
        return jnp.stack([sol.x[0] + sol.x[1], sol.x[2], sol.x[3], sol.objective])

    np.testing.assert_allclose(jax.jacrev(solve)(3.0), [1, 6, 1, 6], atol=1e-6)


def test_what_has_no_derivative():
    points = np.random.default_rng(0).normal(size=(7, 2))

    def summary(start, points):
        sol = jc.minimax(ball, start, points, differentiate="objective", history=True, max_steps=30)
        constants = sol.x.sum() + sol.weights[0] + sol.gap + sol.lower_bound + sol.stationarity
        return sol.objective + constants + sol.history.objective[0], sol

    (by_start, by_points), sol = jax.grad(summary, (0, 1), has_aux=True)(jnp.zeros(2), points)
    np.testing.assert_array_equal(by_start, 0)
    np.testing.assert_allclose(by_points, 2 * sol.weights[:, None] * (points - sol.x[None]))


def test_the_envelope_theorem_needs_no_linear_solve():
    def program(differentiate):
        def objective(points):
            return jc.minimax(ball, jnp.zeros(2), points, differentiate=differentiate).objective

        return str(jax.make_jaxpr(lambda p: jax.jvp(objective, (p,), (p,)))(SQUARE))

    assert "linear_solve" in program("all") and "linear_solve" not in program("objective")


def test_a_network_learns_through_a_minimax_layer():
    inputs = jax.random.normal(jax.random.key(0), (16, 2))
    targets = 2 * inputs[:, ::-1]
    network = eqx.nn.MLP(2, 6, 16, 1, key=jax.random.key(1))
    optimiser = optax.adam(0.03)

    def loss(model, through):
        network, offset = model

        def predict(features):
            centre = jc.minimax(ball, jnp.zeros(2), network(features).reshape(3, 2)).x
            return offset + jnp.where(through, centre, jax.lax.stop_gradient(centre))

        return jnp.mean((jax.vmap(predict)(inputs) - targets) ** 2)

    @eqx.filter_jit
    def update(model, state, through):
        value, gradient = eqx.filter_value_and_grad(loss)(model, through)
        with jax.numpy_dtype_promotion("standard"):  # Adam raises a float to an integer power.
            change, state = optimiser.update(gradient, state)
        return eqx.apply_updates(model, change), state, value

    def train(through):
        model = network, jnp.zeros(2)
        state = optimiser.init(eqx.filter(model, eqx.is_array))
        for _ in range(100):
            model, state, value = update(model, state, jnp.asarray(through))
        return value

    assert train(True) < 0.02 * train(False)

"""The exchange of active pieces that `PrimalDualCuts` tries first. It takes no Newton step."""

import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import nnls

import jaxcuts as jc
from jaxcuts._numerics.working_set import Pivoting, Programme
from jaxcuts._trace.structure import shares_hessian

from .marks import slow

RNG = np.random.default_rng(0)
POINTS, METRIC = RNG.normal(size=(16, 3)), np.diag([1.0, 2, 3]) + 0.5
#: The corners of an acute triangle on the unit circle, and their weights at its centre.
CORNERS = np.array([[1.0, 0, 0], [-0.6, 0.8, 0], [-0.6, -0.8, 0]])
WEIGHTS = np.array([6, 5, 5]) / 16
CLOUD = np.concatenate([CORNERS, 0.25 * POINTS[3:]])


def powers(x, data):
    """Squared distances if the ridge is 1 and the heights are 0."""
    points, heights, ridge = data
    return ridge * (x @ x) - 2 * points @ x + jnp.sum(points**2, axis=1) + heights


def plain(points):
    return points, np.zeros(len(points), points.dtype), np.ones((), points.dtype)


@functools.partial(jax.jit, static_argnames=("max_steps", "history"))
def solve(data, start=None, **options):
    start = jnp.zeros(3, data[0].dtype) if start is None else start
    return jc.minimax(powers, start, data, throw=False, **options)


def by_clarabel(points, heights, ridge):
    x = cp.Variable(3)
    planes = np.sum(points**2, axis=1) + heights - 2 * points @ x
    value = cp.Problem(cp.Minimize(ridge * cp.sum_squares(x) + cp.max(planes))).solve(cp.CLARABEL)
    return value, x.value


def distances(x):
    return jnp.sum((POINTS - x[None]) ** 2, axis=1)


SHARED = {
    "distances": distances,
    "mapped": lambda x: jax.vmap(lambda point: (point - x) @ (point - x))(POINTS),
    "metric": lambda x: jnp.einsum("ij,jk,ik->i", POINTS - x[None], METRIC, POINTS - x[None]),
    "ridge": lambda x: jnp.concatenate([POINTS @ x, -POINTS @ x]) + jnp.exp(0.1) * (x @ x),
    "grid": lambda x: jnp.sum((POINTS.reshape(4, 4, 3) - x[None, None]) ** 2, axis=2).ravel(),
    "masked": lambda x: jnp.where(POINTS[:, 0] < 1, distances(x), -jnp.inf),
}
NOT_SHARED = {
    "affine": lambda x: POINTS @ x,
    "weighted": lambda x: POINTS[:, 0] ** 2 * distances(x),
    "residuals": lambda x: (POINTS @ x) ** 2,
    "quartic": lambda x: POINTS @ x + (x @ x) ** 2,
    "quotient": lambda x: POINTS @ x + 1 / (1 + x @ x),
    "kinked": lambda x: jnp.abs(POINTS @ x) + x @ x,
    "joined": lambda x: jnp.concatenate([distances(x), 2 * distances(x)]),
    "chosen": lambda x: jnp.where(POINTS[:, 0] < 1, distances(x), -distances(x)),
    "part masked": lambda x: jnp.where(POINTS[:, 0] < 1, 2 * distances(x), 0) - x @ x,
    "gaps": lambda x: jnp.sum(jnp.where(POINTS < 1, (POINTS - x[None]) ** 2, 0), axis=1),
    "turned": lambda x: ((POINTS[:3] - x[None]) ** 2).T.sum(axis=1),
}


@pytest.mark.parametrize("name", SHARED | NOT_SHARED)
def test_tracing_shows_which_pieces_share_a_hessian(name):
    assert shares_hessian((SHARED | NOT_SHARED)[name], jnp.zeros(3)) == (name in SHARED)


def test_the_working_set_finds_the_nearest_point_of_a_hull():
    """A sole member is often dropped here, and the set is often full."""
    hulls = RNG.normal(size=(60, 12, 3)) + RNG.normal(size=(60, 1, 3))

    def nearest(rows):
        programme = Programme(rows.T, jnp.zeros(12), jnp.full(12, np.inf), jnp.ones(12))
        first = Pivoting.start(programme, jnp.eye(12)[0], -rows @ rows[0])
        last = jax.lax.while_loop(
            lambda state: state.urgency > 1e-12, lambda state: state.pivot(programme, True), first
        )
        return last.multipliers @ rows, last.multipliers

    for rows, point, weights in zip(hulls, *jax.jit(jax.vmap(nearest))(hulls), strict=True):
        found = nnls(np.vstack([rows.T, np.ones(12)]), np.eye(4)[3])[0]
        np.testing.assert_allclose(point, found @ rows / found.sum(), atol=1e-9)
        assert weights.min() >= 0 and abs(weights.sum() - 1) < 1e-12


@pytest.mark.parametrize(("dtype", "error"), [("float64", 1e-13), slow("float32", 1e-5)])
def test_a_planted_ball_is_exact_from_near_and_far(dtype, error):
    for start in (0, 50):
        sol = solve(plain((CLOUD + 0.5).astype(dtype)), jnp.full(3, start, dtype))
        assert sol.success and sol.stats.newton_steps == 0 and sol.x.dtype == dtype
        np.testing.assert_allclose(sol.x, 0.5, atol=error)
        np.testing.assert_allclose(sol.weights, np.pad(WEIGHTS, (0, 13)), atol=error)
        assert 1 - 10 * error <= sol.lower_bound <= 1 + error


def test_random_problems_against_clarabel():
    exchanged = 0
    for _ in range(20):
        data = RNG.normal(size=(16, 3)), RNG.normal(size=16), np.array(10 ** RNG.uniform(-0.5, 1))
        sol, (value, x) = solve(data, jnp.zeros(3)), by_clarabel(*data)
        assert sol.success
        np.testing.assert_allclose(sol.objective, value, rtol=1e-7)
        np.testing.assert_allclose(sol.x, x, atol=1e-3)
        exchanged += int(sol.stats.newton_steps == 0)
    assert exchanged >= 15


def test_padding_is_ignored():
    points, heights, ridge = plain(np.concatenate([CLOUD[:12], 9 * POINTS[12:]]))
    sol = solve((points, np.where(np.arange(16) < 12, heights, -np.inf), ridge), jnp.zeros(3))
    assert sol.success and sol.stats.newton_steps == 0
    np.testing.assert_allclose(sol.objective, 1, rtol=1e-13)


def test_pieces_that_are_masked_by_a_number_leave_the_derivative_alone():
    """The mean of all the pieces has less curvature than the active ones, and the same centre."""
    ends, inside = np.array([[1.0, 0, 0], [-1, 0, 0]]), np.vstack([CLOUD[3:8], -CLOUD[3:8]])

    def centre(ends, filler):
        def pieces(x, _):
            points = jnp.vstack([ends, inside, np.zeros((4, 3))])
            return jnp.where(np.arange(16) < 12, powers(x, (points, 0.0, 1.0)), filler)

        sol = jc.minimax(pieces, jnp.zeros(3))
        return sol.x, sol

    slopes = jax.jit(jax.jacfwd(centre, has_aux=True))
    found, sol = slopes(ends, 0.0)
    assert sol.stats.newton_steps == 0
    np.testing.assert_allclose(found, np.stack([np.eye(3) / 2] * 2, 1), atol=1e-12)
    np.testing.assert_allclose(slopes(ends, 2.0)[1].objective, 2, rtol=1e-8)


def test_pieces_in_a_tie_share_their_weight():
    sol = solve(plain(np.concatenate([CLOUD[:15], CORNERS[:1]])), jnp.zeros(3))
    assert sol.success
    np.testing.assert_allclose(sol.weights[np.array([0, 15])], WEIGHTS[0] / 2, atol=1e-6)


@pytest.mark.parametrize(
    ("points", "ridge", "result"),
    [
        (POINTS, 0.0, "success"),
        (POINTS, 1e-9, "success"),
        (POINTS + 9, 0.0, "unbounded"),
        (POINTS, -1.0, "nonconvex"),
        (POINTS * np.nan, 1.0, "nonfinite"),
    ],
)
def test_what_the_exchange_cannot_solve_gets_the_verdict_of_the_path(points, ridge, result):
    data = points, np.zeros(16), np.array(ridge)
    sol = solve(data, jnp.zeros(3))
    assert sol.result == getattr(jc.RESULTS, result)
    if result == "success":
        np.testing.assert_allclose(sol.objective, by_clarabel(*data)[0], rtol=1e-7)


def test_history_and_the_step_limit():
    sol = solve(plain(CLOUD), jnp.ones(3), history=True, max_steps=3)
    assert sol.success and sol.stats.steps == 3
    heights = np.max(np.sum((CLOUD[None] - np.asarray(sol.history.x)[:, None]) ** 2, 2), 1)
    np.testing.assert_allclose(sol.history.objective, heights, rtol=1e-12)
    assert np.all(np.diff(sol.history.objective) <= 0)
    # The bounds are the least values of two corners, and of all three.
    np.testing.assert_allclose(sol.history.lower_bound, [0.8, 1, 1], atol=1e-12)

    # A tetrahedron needs one exchange more, so the path has all the steps, and later resumes.
    data = plain(np.concatenate([np.ones((1, 3)), 2 * np.eye(3) - 1, CLOUD[4:]]))
    first = solve(data, jnp.full(3, 50.0, float), history=True, max_steps=3)
    assert first.result == jc.RESULTS.max_steps and first.stats.newton_steps == 3
    rest = solve(data, warm_start=first)
    assert rest.success and 0 < rest.stats.newton_steps <= 7
    np.testing.assert_allclose(rest.objective, 3, rtol=1e-7)


def test_a_warm_start_recalls_the_active_pieces():
    first = solve(plain(CLOUD), jnp.zeros(3))
    moved = solve(plain(1.1 * CLOUD + 0.1), warm_start=first)
    assert moved.success and moved.stats.steps == 1 < first.stats.steps
    np.testing.assert_allclose(moved.objective, 1.21, rtol=1e-13)
    other = solve(plain(POINTS), warm_start=first)
    np.testing.assert_allclose(other.objective, by_clarabel(*plain(POINTS))[0], rtol=1e-7)


def circumcentre(corners):
    """The centre and squared radius of the circle through three points, and their weights."""
    sides = corners[1:] - corners[:1]
    shares = jnp.linalg.solve(sides @ sides.T, jnp.sum(sides**2, axis=1) / 2)
    radius, weights = shares @ sides, jnp.append(1 - jnp.sum(shares), shares)
    return corners[0] + radius, radius @ radius, weights


def loss(x, objective, weights):
    return jnp.sin(x) @ jnp.arange(1.0, 4) + objective**2 + weights[0] * weights[1]


def test_derivatives_in_a_wide_batch_that_the_path_has_to_finish():
    """Across two devices the batch is solved at once. The instances are clear, tied and broken."""

    def through_solve(corners, rest):
        sol = jc.minimax(powers, jnp.zeros(3), (jnp.vstack([corners, rest]), 0.0, 1.0), throw=False)
        return loss(sol.x, sol.objective, sol.weights), sol.stats.newton_steps

    rests = np.stack([CLOUD[3:]] * 4)
    rests[1, 0], rests[2, 0] = [0, 0, 1 - 1e-15], np.nan
    mesh = jax.sharding.Mesh(np.array(jax.devices()), ("batch",))
    rests = jax.device_put(rests, jax.NamedSharding(mesh, jax.P("batch")))
    both = jax.vmap(jax.grad(through_solve, has_aux=True), in_axes=(None, 0))
    slopes, newton_steps = jax.jit(both)(CORNERS, rests)
    expected = jax.grad(lambda corners: loss(*circumcentre(corners)))(CORNERS)
    np.testing.assert_allclose(slopes[np.array([0, 3])], [expected] * 2, atol=1e-12)
    assert newton_steps[0] == 0 < newton_steps[1]
    assert np.all(np.isfinite(slopes[1])) and np.all(slopes[2] == 0)


def test_second_derivatives():
    def through_solve(corners, rest):
        sol = jc.minimax(powers, jnp.zeros(3), (jnp.vstack([corners, rest]), 0.0, 1.0))
        return loss(sol.x, sol.objective, sol.weights)

    hessian = jax.jit(jax.hessian(through_solve))
    expected = jax.hessian(lambda corners: loss(*circumcentre(corners)))(CORNERS)
    np.testing.assert_allclose(hessian(CORNERS, CLOUD[3:]), expected, atol=1e-10)
    # Near the sphere there is little to choose between the pieces.
    near = 0.99 * POINTS[3:] / np.linalg.norm(POINTS[3:], axis=1, keepdims=True)
    np.testing.assert_allclose(hessian(CORNERS, near), expected, atol=1e-10)


def test_the_same_steps_and_the_shared_gradient_inside_shard_map():
    mesh, each = jax.sharding.Mesh(np.array(jax.devices()), ("batch",)), jax.P("batch")

    @jax.shard_map(mesh=mesh, in_specs=(jax.P(), each), out_specs=each)
    def losses(corners, rest):
        sol = jc.minimax(powers, jnp.zeros(3), (jnp.vstack([corners, rest[0]]), 0.0, 1.0))
        return loss(sol.x, sol.objective, sol.weights)[None], sol.stats.newton_steps[None]

    def total(corners):
        values, newton_steps = losses(corners, np.stack([CLOUD[3:], -CLOUD[3:]]))
        return jnp.mean(values), newton_steps

    slopes, newton_steps = jax.jit(jax.grad(total, has_aux=True))(CORNERS)
    expected = jax.grad(lambda corners: loss(*circumcentre(corners)))(CORNERS)
    np.testing.assert_allclose(slopes, expected, atol=1e-12)
    assert np.all(newton_steps == 0)


def mixed(data):
    """Kinks, inequalities, an equality and bounds at once. The last row is padding."""
    target, limits, top = data
    return jc.minimise(
        lambda x, _: (x - target) @ SKEWED @ (x - target) / 2 + jnp.abs(x).sum() / 2,
        jnp.zeros(6, target.dtype),
        inequality=lambda x, _: ROWS.astype(x.dtype) @ x - jnp.append(limits, np.inf),
        equality=lambda x, _: x[:3].sum() - 0.5,
        lower=-1.0,
        upper=top,
    )


ROWS, SKEWED = RNG.normal(size=(5, 6)), np.eye(6) + 0.3


def test_every_kind_of_row_against_clarabel_and_differences():
    rng, tight = np.random.default_rng(1), {"tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12}

    @jax.jit
    def along(data, direction):
        def outputs(data):
            sol = mixed(data)
            found = sol.x, sol.multipliers.inequality, sol.multipliers.upper
            return jnp.concatenate([*found, sol.multipliers.equality[None]]), sol.stats.newton_steps

        return jax.jvp(outputs, (data,), (direction,), has_aux=True)

    for _ in range(10):
        data = 2 * rng.normal(size=6), 0.5 + rng.random(4), np.array(0.8)
        direction = jax.tree.map(lambda leaf: rng.normal(size=leaf.shape), data)
        found, slope, newton_steps = along(data, direction)
        x = cp.Variable(6)
        rows = [ROWS[:4] @ x <= data[1], x <= data[2], cp.sum(x[:3]) == 0.5, x >= -1]
        objective = cp.quad_form(x - data[0], SKEWED) / 2 + cp.norm1(x) / 2
        cp.Problem(cp.Minimize(objective), rows).solve(cp.CLARABEL, **tight)
        duals = [row.dual_value for row in rows[:3]]
        assert newton_steps == 0 and np.all((found[:6] == 0) == (np.abs(x.value) < 1e-7))
        np.testing.assert_allclose(found, np.r_[x.value, duals[0], 0, *duals[1:]], atol=1e-6)
        moved = jax.tree.map(lambda leaf, change: leaf + 1e-7 * change, data, direction)
        np.testing.assert_allclose(slope, (along(moved, direction)[0] - found) / 1e-7, atol=1e-5)

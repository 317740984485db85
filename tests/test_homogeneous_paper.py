"""The statements of Péton and Vial, on the states that the solver passes through.

Potentials, Hessians and exact centres are computed here in NumPy, from the cuts alone.
"""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcuts as jc
from jaxcuts._core.problem import Problem
from jaxcuts._core.report import Start
from jaxcuts._solvers.homogeneous.centre import proximity
from jaxcuts._solvers.homogeneous.reentry import reenter

ETA, THETA, NU, CUTS = 0.1, 0.2, 2, 4
SIZE = 6
OPTIMUM = np.linspace(-0.2, 0.2, SIZE)
reenter = jax.jit(reenter)


def derivatives(normals, point):
    """(B.1) and (B.2)."""
    sign = np.append(np.ones(len(point) - 1), -1)
    room = -(sign * point) @ point
    barrier = 2 * sign * point / room
    scaled = normals / -(normals @ point)[:, None]
    hessian = np.diag(1 + 2 * sign / room) + np.outer(barrier, barrier) + scaled.T @ scaled
    return point + barrier + scaled.sum(axis=0), hessian


def decrement(normals, point):
    gradient, hessian = derivatives(normals, point)
    return np.sqrt(gradient @ np.linalg.solve(hessian, gradient))


def exact_centre(normals, point):
    for _ in range(6):
        gradient, hessian = derivatives(normals, point)
        point = point - np.linalg.solve(hessian, gradient)
    return point


def sigmas(p):
    root = np.sqrt(4 * p + (p - ETA) ** 2)
    return (root - p - ETA) / (2 * (1 - ETA)), (root + p + ETA) / (2 * (1 - ETA))


def unit_normals(cone, rows):
    normals = np.asarray(cone.normals())[rows]
    return normals / np.linalg.norm(normals, axis=1, keepdims=True)


class Step(NamedTuple):
    """One basic step of scheme (2.2), from the centre `point` of the `old` cuts."""

    old: np.ndarray
    new: np.ndarray
    point: np.ndarray
    factor: np.ndarray
    next_point: np.ndarray
    newton_steps: int

    def reentry(self, accuracy):
        padded = np.pad(self.new, ((0, CUTS - len(self.new)), (0, 0)))
        found = reenter(self.factor, padded, np.arange(CUTS) < len(self.new), accuracy)
        assert found.has_interior
        hessian = derivatives(self.old, self.point)[1]
        covariance = self.new @ np.linalg.solve(hessian, self.new.T)
        weights = np.asarray(found.weights)[: len(self.new)]
        return weights, np.asarray(found.direction), covariance, hessian


@pytest.fixture(scope="module")
def regions():
    """Several runs with central cuts, on the farthest of some points around `OPTIMUM`."""
    solver = jc.HomogeneousACCPM(cuts=CUTS, deep=False, centring=ETA, accuracy=THETA, max_cuts=170)

    @jax.jit
    def run(offsets):
        problem = Problem("minimax", lambda x: jnp.sum(((x - OPTIMUM)[None] - offsets) ** 2, 1))

        def step(state, _):
            return solver.step(problem, state, jnp.array(True)), state.region

        return jax.lax.scan(step, solver.init(problem, Start(jnp.zeros(SIZE))), length=40)[1]

    runs = []
    for seed in range(6):
        offsets = np.random.default_rng(seed).normal(size=(8, SIZE))
        offsets /= np.linalg.norm(offsets, axis=1, keepdims=True)
        stacked = jax.device_get(run(np.concatenate([offsets, -offsets / 2, -offsets[:1]])))
        runs.append([jax.tree.map(lambda leaf, k=k: leaf[k], stacked) for k in range(40)])  # noqa: B023
    return runs


@pytest.fixture(scope="module")
def steps(regions):
    """The steps that are the paper's: the embedding stays, and every new cut is central."""
    found = []
    for run in regions:
        for before, after in zip(run, run[1:], strict=False):
            old = unit_normals(before.cone, before.cone.used)
            new = unit_normals(after.cone, after.cone.used & ~before.cone.used)
            kept = before.radius == after.radius and np.all(
                before.embedding.origin == after.embedding.origin
            )
            if kept and len(new) and np.abs(new @ before.cone.point).max() < 1e-12:
                centre = before.centre
                ahead = after.cone.point, int(after.centre.newton_steps)
                found.append(Step(old, new, centre.cone.point, centre.factor, *ahead))
    assert sum(len(step.new) > 1 for step in found) >= 30
    assert {len(step.new) for step in found} >= {1, CUTS}
    return found


def test_every_centre_meets_2_2_and_lemma_b1(regions):
    for region in (region for run in regions for region in run):
        cone = region.cone
        assert decrement(unit_normals(cone, cone.used), cone.point) <= ETA * (1 + 1e-6)
        barriers = NU + cone.used.sum()
        assert abs(cone.point @ cone.point - barriers) <= np.sqrt(2 * ETA**2 / (1 - ETA) * barriers)


def test_theorem_3_1(steps):
    for step in steps:
        beta, direction, covariance, hessian = step.reentry(1e-14)
        p, gamma = len(beta), -step.new @ direction
        np.testing.assert_allclose(1 / beta, p * covariance @ beta, rtol=1e-6)
        expected = -np.linalg.solve(hessian, step.new.T @ beta)
        np.testing.assert_allclose(direction, expected, atol=1e-6 * np.abs(expected).max())
        np.testing.assert_allclose(gamma, covariance @ beta, rtol=1e-6)
        assert direction @ hessian @ direction == pytest.approx(1, rel=1e-6)
        assert np.log(beta * gamma).sum() + p * np.log(p) == pytest.approx(0, abs=1e-5)


def test_lemma_3_4(steps):
    for step in steps:
        beta, scaled, covariance, hessian = step.reentry(THETA)
        gamma, direction = covariance @ beta, scaled * np.sqrt(1 + THETA)
        assert np.all(gamma > 0) and np.all(np.abs(len(beta) * beta * gamma - 1) <= THETA)
        assert abs(beta @ gamma - 1) <= THETA
        assert abs(direction @ hessian @ direction - 1) <= THETA


def test_lemma_b3(steps):
    for step in steps:
        move = exact_centre(np.concatenate([step.old, step.new]), step.next_point) - step.point
        low, high = sigmas(len(step.new))
        assert low <= np.sqrt(move @ derivatives(step.old, step.point)[1] @ move) <= high


def test_newton_count_of_theorem_4_1(steps):
    for step in steps:
        p = len(step.new)
        alpha, far = sigmas(p)
        sigma_6 = ETA * far + p * np.log(far) - alpha + np.log1p(alpha) + THETA * p / 2
        sigma_6 += p * np.log(np.sqrt(1 + THETA) / (1 - THETA))
        delta = -(1 - ETA) * alpha - np.log1p(-alpha) - p * np.log(alpha) + sigma_6
        damped = np.ceil(delta / (1 / 3 - np.log(4 / 3)))
        full = np.ceil(np.log2(np.log(4 / (9 * ETA)) / np.log(4 / 3)))
        assert step.newton_steps <= damped + full

        # The bound is loose, so scheme (4.1) is also replayed from the published step.
        normals = np.concatenate([step.old, step.new])
        point, count = step.point + alpha * step.reentry(THETA)[1], 0
        while (size := decrement(normals, point)) > ETA:
            gradient, hessian = derivatives(normals, point)
            point = point - np.linalg.solve(hessian, gradient) / (1 if size < 1 / 3 else 1 + size)
            count += 1
        assert step.newton_steps == count
        np.testing.assert_allclose(step.next_point, point, atol=1e-7)


def test_proximity_of_the_optimum_obeys_lemma_b2_and_vanishes(regions):
    measure = eqx.filter_jit(proximity)
    for run in regions:
        for region in run[1:]:
            cone = region.cone
            optimum = np.append((OPTIMUM - region.embedding.origin) / region.radius, 1)
            total = np.sum(1 / -(unit_normals(cone, cone.used) @ cone.point))
            length = np.linalg.norm(cone.point)
            bound = (length + ETA * np.sqrt(1 - ETA**2 + length**2)) / ((1 - ETA**2) * total)
            mu = measure(cone, optimum) / np.linalg.norm(optimum)
            assert 0 <= mu <= bound
        assert mu < 1e-2


class Feasibility(Problem):
    goal: ClassVar[float] = 0.0


def barrier_of(shape, point):
    """F for the cone K, its gradient and its Hessian."""
    y, t = point[:-1], point[-1]
    if shape == "ellipsoid":
        gradient, hessian = derivatives(np.zeros((0, len(point))), point)
        return -np.log(t**2 - y @ y), gradient - point, hessian - np.eye(len(point))
    faces = np.column_stack([np.vstack([np.eye(len(y)), -np.eye(len(y))]), -np.ones(2 * len(y))])
    scaled = faces / -(faces @ point)[:, None]
    return -np.log(t**2 - y**2).sum(), scaled.sum(axis=0), scaled.T @ scaled


def theorem_constants(nu, k, p):
    """σ₁, σ₂, ψ₁ and ψ₂, from appendix B."""
    near, far = sigmas(p)
    sigma_5 = near - ETA * far - np.log1p(near) - p * np.log(far)
    sigma_1 = p * np.exp(-1 / 2 + sigma_5 / p - np.sqrt(nu + k * p) / (k * p))
    reach = p + ETA * far
    sigma_2 = (1 - 2 * ETA) / (2 - 6 * ETA) * reach * (1 + np.sqrt(1 + 4 / reach)) + ETA / (1 - ETA)
    psi_1 = np.sqrt(nu + k * p + np.sqrt(2 * ETA**2 / (1 - ETA) * (nu + k * p)))
    return sigma_1, sigma_2, psi_1, psi_1 / (1 - ETA) + ETA / np.sqrt(1 - ETA**2)


@pytest.mark.parametrize(("shape", "p"), [("ellipsoid", 1), ("ellipsoid", 3), ("box", 3)])
def test_theorem_2_1(shape, p):
    """Each cut is normal to all before it, the case in which no method beats a rate of 1/√k."""
    size, calls = 48, 48 // p
    first_set = {shape: (0.0, 1.0) if shape == "ellipsoid" else (-1.0, 1.0)}
    options = {"deep": False, "centring": ETA, "accuracy": THETA, "max_cuts": 110}
    solver = jc.HomogeneousACCPM(cuts=p, **options, **first_set)
    problem = Feasibility("find_point", lambda x: x + 0.01)

    def step(state, _):
        state = solver.step(problem, state, jnp.array(True))
        return state, state.region

    run = jax.jit(lambda x: jax.lax.scan(step, solver.init(problem, Start(x)), length=calls)[1])
    regions = jax.device_get(run(np.zeros(size)))
    assert np.all(regions.radius == 1) and not regions.embedding.origin.any()
    nu = NU if shape == "ellipsoid" else 2 * size
    first = barrier_of(shape, np.append(np.zeros(size), nu**0.5))[0]
    measure = eqx.filter_jit(proximity)
    for k in range(1, calls + 1):
        cone = jax.tree.map(lambda leaf, k=k: leaf[k - 1], regions.cone)
        normals = unit_normals(cone, cone.used)
        scaled = normals / -(normals @ cone.point)[:, None]
        assert len(normals) == k * p
        value, gradient, hessian = barrier_of(shape, cone.point)
        gradient = gradient + cone.point + scaled.sum(axis=0)
        hessian = hessian + np.eye(size + 1) + scaled.T @ scaled
        assert gradient @ np.linalg.solve(hessian, gradient) <= ETA**2

        sigma_1, sigma_2, psi_1, psi_2 = theorem_constants(nu, k, p)
        total = np.linalg.norm(scaled, axis=1).sum()
        least_total = k * sigma_1 * np.exp((first - value) / (k * p))
        assert total >= least_total  # Lemma B.5
        assert value - first <= k * np.sqrt(nu) * sigma_2
        # This point of K is inside every cut by the same distance, so that is its μ_k.
        inward = -normals.sum(axis=0)[:-1]
        point = np.append(inward / np.linalg.norm(inward, 2 if nu == NU else np.inf), 1)
        assert np.all(normals @ point < 0)
        mu = measure(cone, point) / np.linalg.norm(point)
        assert mu == pytest.approx(-np.mean(normals @ point) / np.linalg.norm(point), rel=1e-6)
        assert mu <= psi_1 / least_total + ETA * (1 + total) / total  # (2.4)
        assert mu <= psi_2 / least_total  # (2.5)


def test_the_stop_on_proximity():
    """With slopes of length 1 and K of radius R, f exceeds its minimum by at most √2 R μ_k."""
    radius, calls = 3.0, []
    for epsilon in (1e-1, 1e-2, 1e-3, 1e-12):
        options = {"deep": False, "ellipsoid": (0.0, radius), "max_proximity": epsilon}
        sol = jc.minimise(distance, np.zeros(SIZE), solver=jc.HomogeneousACCPM(**options))
        calls.append(int(sol.stats.oracle_calls))
        if epsilon == 1e-12:
            assert sol.success
            continue
        assert sol.result == jc.RESULTS.uncertified
        assert sol.lower_bound <= 1 <= sol.objective <= 1 + 2**0.5 * radius * epsilon
        cone = jax.device_get(sol._memory.state.region.cone)
        normals = unit_normals(cone, cone.used)
        weights = 1 / -(normals @ cone.point)
        mean = -weights @ normals / weights.sum()
        assert epsilon / 2 < np.linalg.norm(mean[:-1]) + mean[-1] <= epsilon
    assert calls == sorted(set(calls))


def distance(x, args):
    return jnp.max(jnp.abs(x - OPTIMUM)) + 1


def with_correlation(correlation):
    covariance = np.where(np.eye(CUTS, dtype=bool), 1, correlation)
    return np.pad(np.linalg.cholesky(covariance), ((0, 0), (0, SIZE + 1 - CUTS)))


@pytest.mark.parametrize("correlation", [0.999999, 0.5, -0.1, -0.33333])
def test_acute_and_obtuse_cuts_meet_corollary_3_2(correlation):
    normals = with_correlation(correlation)
    found = jax.device_get(reenter(np.eye(SIZE + 1), normals, np.ones(CUTS, bool), THETA))
    assert found.has_interior and found.obtuse == (correlation < 0)
    fall = np.sqrt(THETA) - np.log1p(np.sqrt(THETA))
    assert found.newton_steps <= 1 + np.ceil(CUTS / 2 * np.log(CUTS) / fall)
    # By symmetry the best direction is against the sum of the normals.
    best = -normals.sum(axis=0) / np.linalg.norm(normals.sum(axis=0))
    assert found.direction @ best == pytest.approx(np.linalg.norm(found.direction))
    assert np.sqrt((1 - THETA) / (1 + THETA)) <= found.direction @ best <= 1


def test_repeated_cuts_are_harmless_and_opposite_ones_leave_no_interior():
    identity, active = np.eye(SIZE + 1), np.ones(CUTS, bool)
    repeated = reenter(identity, identity[[0, 0, 0, 1]], active, 1e-14)
    np.testing.assert_allclose(repeated.direction[:2], [-(0.75**0.5), -0.5], rtol=1e-6)
    normals = identity[[0, 0, 1, 2]] * np.array([1, -2, 1, 1])[:, None]
    opposite = reenter(identity, normals, active, THETA)
    assert not opposite.has_interior and not np.any(opposite.direction)
    shares = opposite.weights / opposite.weights.sum()
    np.testing.assert_allclose(shares, [2 / 3, 1 / 3, 0, 0], atol=1e-5)

"""Polytopes against SciPy's convex hulls, and the simplex method against HiGHS."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.spatial import ConvexHull

from jaxcuts._numerics.polytope import Polytope, measure, rounded, section
from jaxcuts._numerics.polytope_points import (
    enclosing_simplex,
    helly_point,
    sampled_centroid,
    vertex_centroid,
)
from jaxcuts._numerics.simplex import Program, lowest_vertex, no_basis

ROWS = 40


def padded(equations, rows=ROWS):
    """The polytope of SciPy's `equations`, in a buffer whose spare rows hold rubbish."""
    filled = np.full((rows, equations.shape[1]), 7.0)
    filled[: len(equations)] = equations
    return Polytope(filled[:, :-1], -filled[:, -1], np.arange(rows) < len(equations))


def hull_moments(points):
    """The volume and centroid, from SciPy's triangulation of the surface."""
    hull, middle = ConvexHull(points), points.mean(0)
    cones = points[hull.simplices] - middle
    volumes = np.abs(np.linalg.det(cones))
    return hull.volume, middle + volumes @ cones.sum(1) / (points.shape[1] + 1) / volumes.sum()


@jax.jit
def moments(polytope, inner):
    frame = rounded(polytope._replace(offsets=polytope.slack(inner)), inner)
    shape = measure(frame.polytope)
    return shape.volume * jnp.exp(frame.log_scale), frame.origin + frame.axes @ shape.centroid


@pytest.mark.parametrize("size", [2, 3])
@pytest.mark.parametrize("thinness", [1, 1e-4, 1e-9])
def test_random_polytopes_match_scipy(size, thinness):
    rng = np.random.default_rng(0)
    for trial in range(40):
        points = rng.normal(size=(rng.integers(size + 1, 16), size))
        volume, centroid = hull_moments(points)
        # Slabs, and in space needles too, at a slant to the axes.
        widths = np.where(np.arange(size) <= trial % (size - 1), thinness, 1)
        squash = np.linalg.qr(rng.normal(size=(size, size)))[0] * widths
        equations = ConvexHull(points).equations
        equations[:, :-1] = equations[:, :-1] @ np.linalg.inv(squash)
        inner = squash @ (0.999 * points[0] + 0.001 * points.mean(0))
        found, centre = moments(padded(equations), inner)
        np.testing.assert_allclose(found, volume * widths.prod(), rtol=1e-12 / thinness)
        np.testing.assert_allclose(np.linalg.solve(squash, centre), centroid, atol=1e-12 / thinness)


@pytest.mark.parametrize("size", [2, 3])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_degenerate_polytopes_match_scipy(size, dtype):
    """Lattice points give repeated faces and crowded vertices. Copies are then tilted slightly."""
    rng, eps = np.random.default_rng(1), np.finfo(dtype).eps
    lattice = np.array(list(itertools.product([-1.0, 0, 1], repeat=size)))
    for tilt in np.repeat([0, 1, 4, 16, 64, 1024], 15) * eps:
        points = lattice[rng.permutation(len(lattice))[: size * 3]]
        if np.linalg.matrix_rank(points - points[0]) < size:
            continue
        equations = ConvexHull(points).equations
        touching = [[*d, -np.max(points @ d)] for d in lattice[rng.integers(len(lattice), size=8)]]
        equations = np.vstack([equations, touching, equations, equations])[:ROWS]
        equations += tilt * rng.normal(size=equations.shape) * np.any(equations, axis=1)[:, None]
        normals, offsets, valid = padded(equations)
        polytope = Polytope(normals.astype(dtype), offsets.astype(dtype), valid)
        volume, centroid = hull_moments(points)
        shape = jax.jit(measure)(polytope)
        np.testing.assert_allclose(shape.volume, volume, rtol=30 * tilt + 300 * eps)
        np.testing.assert_allclose(shape.centroid, centroid, atol=30 * tilt + 300 * eps)


@pytest.mark.parametrize(("high", "volume"), [(3.0, 2.0), (1.0, 0.0), (0.5, 0.0)])
@pytest.mark.parametrize("size", [1, 2, 3])
def test_full_flat_and_empty_boxes(size, high, volume):
    box = Polytope.box(np.ones(size), np.array([high, 2, 2])[:size])
    shape = jax.jit(measure)(padded(np.column_stack([box.normals, -np.asarray(box.offsets)])))
    np.testing.assert_allclose(shape.volume, volume, atol=1e-14)
    np.testing.assert_allclose(shape.moment, volume * np.array([2, 1.5, 1.5])[:size], atol=1e-14)


def test_a_flat_polytope_is_replaced_by_its_section():
    triangle = np.array([[0, -1, 0, 0], [-1, 0, 0, 0], [1, 1, 0, -3.0]])
    slab = np.array([[0, 0, 1, -1e-9], [0, 0, -1, -1e-9]])
    polytope, inner = padded(np.vstack([triangle, slab])), np.array([0.1, 0.2, 0])

    @jax.jit
    def centre(grain):
        frame = rounded(polytope._replace(offsets=polytope.slack(inner)), jnp.asarray(inner))
        frame, flat = section(frame, jnp.full(3, grain))
        return frame.origin + frame.axes @ measure(frame.polytope).centroid, flat.sum()

    point, dropped = centre(1e-6)
    np.testing.assert_allclose(point, [1, 1, 0], atol=1e-12)
    assert dropped == 1 and centre(1e-12)[1] == 0


@pytest.mark.parametrize("size", [2, 3])
def test_the_enclosing_simplex_encloses_within_its_volume_bound(size):
    rng = np.random.default_rng(2)
    enclose = jax.jit(lambda polytope: enclosing_simplex(measure(polytope)))
    for _ in range(40):
        points = rng.normal(size=(rng.integers(size + 1, 18), size))
        points /= np.linalg.norm(points, axis=1, keepdims=True)
        hull = ConvexHull(points - points.mean(0))
        normals, offsets, _ = map(np.asarray, enclose(padded(hull.equations)))
        assert np.all(hull.points @ normals.T <= offsets + 1e-10)
        others = ~np.eye(size + 1, dtype=bool)
        tips = [np.linalg.solve(normals[rest], offsets[rest]) for rest in others]
        assert ConvexHull(tips).volume <= size**size * hull.volume


def test_no_line_through_the_helly_point_leaves_seven_sides():
    @jax.jit
    def centres(polygon):
        shape = measure(polygon)
        return helly_point(polygon, shape), vertex_centroid(shape)

    rng = np.random.default_rng(3)
    turns = np.linspace(0, 2 * np.pi, 721)
    lines = np.stack([np.cos(turns), np.sin(turns)])
    for _ in range(100):
        angles = 2 * np.pi * rng.uniform(size=7) ** 2
        vertices = np.column_stack([np.cos(angles), np.sin(angles)]) @ rng.normal(size=(2, 2))
        helly, mean = centres(padded(rng.permutation(ConvexHull(vertices).equations)))
        # A part with k of the vertices has k + 2 sides.
        assert np.max(np.sum((vertices - np.asarray(helly)) @ lines > 1e-9, axis=0)) + 2 <= 6
        np.testing.assert_allclose(mean, vertices.mean(0), atol=1e-7)


def test_the_sampled_centroid_is_near_scipys():
    rng = np.random.default_rng(4)

    @jax.jit
    def estimate(polytope, inner):
        frame = rounded(polytope._replace(offsets=polytope.slack(inner)), inner)
        centre = sampled_centroid(frame.polytope, jax.random.key(0), 64, 60)
        return frame.origin + frame.axes @ centre

    for _ in range(10):
        points = rng.normal(size=(9, 5)) * [1, 1e-3, 10, 1, 100]
        centre = estimate(padded(ConvexHull(points).equations), points.mean(0))
        error = np.asarray(centre) - hull_moments(points)[1]
        assert error @ np.linalg.solve(np.cov(points.T), error) < 0.2**2


def test_the_simplex_method_does_not_pivot_on_rounding():
    """The middle of a slab whose faces each come several times, parallel up to the last digits."""
    rng, solve = np.random.default_rng(6), jax.jit(lowest_vertex)
    signs, valid, box = np.repeat([1.0, -1.0], 10), np.ones(20, bool), np.full(4, 9.0)
    for _ in range(200):
        normals = signs[:, None] * (1 + 2e-15 * rng.normal(size=(20, 4)))
        offsets, basis = rng.uniform(1, 2, 20), no_basis(4)
        for row in (3, 14, 7):
            offsets[row] = offsets.min() / 2
            vertex = solve(Program(normals, np.ones(20), offsets, valid, -box, box), basis)
            basis = vertex.basis
            assert not vertex.empty
            np.testing.assert_allclose(vertex.height, -offsets.reshape(2, 10).min(1).mean())


def test_the_simplex_method_matches_highs():
    rng, solve, basis = np.random.default_rng(5), jax.jit(lowest_vertex), no_basis(4)
    outcomes = set()
    for trial in range(200):
        normals, offsets = rng.normal(size=(20, 4)), rng.normal(size=20) + 0.7
        if trial % 2:  # Whole numbers make ties and repeats.
            normals, offsets = normals.round(), offsets.round()
        lift = (np.arange(20) < 10).astype(float)
        valid = (rng.uniform(size=20) < 0.7) | (np.arange(20) == 0)
        low, high = -rng.uniform(0.1, 3, 4), rng.uniform(0.1, 3, 4)
        vertex = solve(Program(normals, lift, offsets, valid, low, high), basis)
        rows = np.column_stack([-lift, normals])[valid]
        bounds = [(None, None), *zip(low, high, strict=True)]
        expected = linprog(np.eye(5)[0], rows, offsets[valid], bounds=bounds)
        weights, pressure, basis = np.array(vertex.weights), np.array(vertex.pressure), vertex.basis
        bound = -weights @ offsets - pressure @ np.where(pressure > 0, high, low)
        np.testing.assert_allclose(weights @ normals + pressure, 0, atol=1e-12)
        assert weights.min() >= 0 and bool(vertex.empty) == (expected.status == 2)
        if vertex.empty:
            assert bound > 0 and weights @ lift == 0
        else:
            np.testing.assert_allclose([vertex.height, bound], expected.fun, atol=1e-10)
        outcomes.add(expected.status)
    assert outcomes == {0, 2}

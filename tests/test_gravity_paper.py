"""Section 4 of Levin's paper: the other centres of a polygon, against the worst directions.

The oracle keeps the polygon itself, in NumPy, and picks each direction to do the most harm. Any
such answers are those of a convex function whose minimum lies in the last polygon.
"""

import itertools

import numpy as np
import pytest

import jaxcuts as jc

CALLS = 24
ANGLES = 2 * np.pi * (np.arange(180) + 0.3) / 180
TURNS = np.column_stack([np.cos(ANGLES), np.sin(ANGLES)])


def clipped(polygon, point, normal):
    """The vertices, in order, of the part where normal · (x − point) ≤ 0."""
    heights, kept = (polygon - point) @ normal, []
    ahead = np.roll(polygon, -1, axis=0), np.roll(heights, -1)
    for vertex, height, following, next_height in zip(polygon, heights, *ahead, strict=True):
        if height <= 0:
            kept.append(vertex)
        if height * next_height < 0:
            kept.append(vertex + height / (height - next_height) * (following - vertex))
    return np.array(kept)


def fan(polygon):
    """The areas and centroids of the triangles from the first vertex."""
    a, b = polygon[1:-1] - polygon[0], polygon[2:] - polygon[0]
    return (a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]) / 2, polygon[0] + (a + b) / 3


def area(polygon):
    return fan(polygon)[0].sum()


def centroid(polygon):
    areas, centres = fan(polygon)
    return areas @ centres / areas.sum()


def rounding_map(polygon):
    """To coordinates in which the polygon is round, and about as wide as 1."""
    return np.linalg.inv(np.linalg.cholesky(np.cov(polygon.T)))


class Adversary:
    def __init__(self):
        self.oracle = jc.oracle(self.answer, host=True)

    def answer(self, x, args):
        polygon = self.polygons[-1]
        normals = TURNS @ rounding_map(polygon)
        normal = max(normals, key=lambda normal: self.harm(clipped(polygon, x, normal)))
        self.points.append(x.copy())
        self.polygons.append(clipped(polygon, x, normal))
        return 0.0, normal

    def run(self, centre, harm):
        """Each polygon after the first, with the point at which it was cut."""
        self.harm, self.points = harm, []
        self.polygons = [np.array([[-1.0, -1], [1, -1], [1, 1], [-1, 1]])]
        solver = jc.CentreOfGravity(centre=centre, cuts="direction", rtol=0, max_faces=CALLS + 4)
        options = {"lower": -1, "upper": 1, "max_steps": CALLS, "throw": False}
        # From the square's own centre no cut could add a side.
        sol = jc.minimise(self.oracle, np.array([0.3, 0.2]), solver=solver, **options)
        assert sol.stats.oracle_calls == CALLS
        return self.polygons[1:], self.points[1:]


ADVERSARY = Adversary()


def most_sides(polygon):
    return len(polygon), area(polygon)


def test_helly_points_keep_a_polygon_to_seven_sides():
    polygons, points = ADVERSARY.run("helly", most_sides)
    heptagons = [k for k in range(len(points)) if len(polygons[k]) == 7]
    assert len(heptagons) >= 3 and max(map(len, polygons)) == 7
    for k, (polygon, point) in enumerate(zip(polygons, points, strict=False)):
        offset = np.linalg.norm(rounding_map(polygon) @ (point - centroid(polygon)))
        if k in heptagons:
            assert len(polygons[k + 1]) <= 6 and offset > 0.01
        else:
            assert offset < 1e-6
    # So no two heptagons are neighbours, and at least every other cut is through a centroid.
    areas = np.array([area(polygon) for polygon in polygons])
    assert np.all(areas[2:] <= 5 / 9 * areas[:-2])


def test_a_cut_through_the_centroid_can_leave_a_heptagon_its_seven_sides():
    sides = [len(polygon) for polygon in ADVERSARY.run("centroid", most_sides)[0]]
    assert (7, 7) in itertools.pairwise(sides)


@pytest.mark.parametrize("harm", [area, most_sides])
def test_means_of_vertices_shrink_the_area_geometrically(harm):
    polygons, points = ADVERSARY.run("vertices", harm)
    areas, sides = (np.array([size(polygon) for polygon in polygons]) for size in (area, len))
    for polygon, point in zip(polygons, points, strict=False):
        assert np.linalg.norm(rounding_map(polygon) @ (point - polygon.mean(axis=0))) < 1e-6
    # The mean of r vertices is at least 1/r of the width from the polygon's far side, so the part
    # that is cut off holds a copy of the polygon that is 1/r as wide.
    assert np.all(areas[1:] <= (1 - 1 / sides[:-1] ** 2) * areas[:-1])
    # The paper names no rate. Single cuts do worse than a centroid's 5/9, but the run does not.
    assert np.max(areas[1:] / areas[:-1]) > 5 / 9 >= (areas[-1] / areas[0]) ** (1 / (CALLS - 1))

import numpy as np
import pytest
import scipy.linalg

from jaxcuts import cones

RNG = np.random.default_rng(0)


def test_least_eigenvalue_of_the_orthant():
    x, interior = RNG.normal(size=6), RNG.uniform(0.5, 2, 6)
    assert cones.Nonnegative().lambda_min(x, interior) == pytest.approx(np.min(x / interior))
    assert cones.Nonnegative().lambda_min([3, 1, 2]) == 1


def test_least_eigenvalue_of_a_matrix():
    root, x = RNG.normal(size=(2, 5, 5))
    x, interior = x + x.T, root @ root.T + np.eye(5)
    assert cones.PSD().lambda_min(x, interior) == pytest.approx(
        scipy.linalg.eigvalsh(x, interior)[0]
    )


@pytest.mark.parametrize("x", [[0.3, -1.0, 2.0, 0.5], [2.0, 0.0, 0.0, 0.0]])
def test_least_eigenvalue_reaches_the_boundary_of_the_second_order_cone(x):
    interior = np.array([3.0, 1.0, -2.0, 0.5])
    edge = np.array(x) - float(cones.SecondOrder().lambda_min(np.array(x), interior)) * interior
    assert edge[0] == pytest.approx(np.linalg.norm(edge[1:]))


def test_a_free_block_has_no_boundary():
    assert cones.Free().lambda_min(np.ones(3)) == np.inf


@pytest.mark.parametrize(("cone", "words"), [(cones.PSD(), "square"), (cones.SecondOrder(), "two")])
def test_a_block_of_the_wrong_shape_is_named(cone, words):
    with pytest.raises(ValueError, match=words):
        cone.lambda_min(np.ones((3, 1)))

"""Problems with no answer, and equalities that the steps must hold exactly."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcuts as jc
from problems import planted
from problems.planted.family import result_name
from problems.published import DATA
from problems.qp import programme

from .marks import slow, slow_except

INFEASIBLE = sorted(path.stem for path in DATA.glob("infeasible/*.npz"))


@pytest.mark.parametrize(
    "family",
    [planted.Infeasible(), planted.Unbounded(), planted.InfeasibleCone(), planted.Auxiliary()],
    ids=lambda family: type(family).__name__,
)
def test_planted_problems_get_their_verdict(family):
    problems = [family.make(planted.Traits.awkward(seed), "float64") for seed in range(100)]
    solve = jax.jit(lambda data: family.solve(data, throw=False))
    solutions = [jax.device_get(solve(data)) for data in problems]
    assert [result_name(sol.result) for sol in solutions].count(family.expected) >= 99
    for data, sol in zip(problems, solutions, strict=True):
        assert family.faults(data, sol, 1e-6) == []


def test_two_rows_that_contradict_each_other_end_at_the_least_violation():
    def solve(rows, cost):
        return jc.qp(np.diag([1.0, 0]), cost, rows, -np.ones(2), throw=False)

    # In the second the cost also falls along a ray, and in the third a row reads no variable.
    rows = np.array([[[1.0, 0], [-1, 0]]] * 2 + [[[1, 0], [0, 0]]])
    sol = jax.vmap(solve)(rows, np.array([[1.0, 0], [1, 1], [1, 0]]))
    assert np.all(sol.result == jc.RESULTS.infeasible)
    np.testing.assert_allclose(sol.infeasibility, 1, atol=1e-6)


def test_cones_that_barely_miss_each_other():
    """y z ≥ 1 with y ≤ 6 needs z ≥ 1/6, so t z ≤ 12 can hold up to t = 72."""

    def rows(v, t):
        y, z = v
        return jnp.stack([jnp.linalg.norm(jnp.stack([y - z, 2.0])) - y - z, y - 6, t * z - 12])

    def solve(t):
        return jc.minimise(lambda v, _: 0 * v[0], jnp.zeros(2), t, inequality=rows, throw=False)

    sol = jax.vmap(solve)(jnp.array([71.99, 72.01, 72.1, 80]))
    assert sol.success[0] and np.all((sol.result == jc.RESULTS.infeasible)[1:])


@pytest.mark.parametrize("name", slow_except(INFEASIBLE, "galenet"))
def test_infeasible_netlib_problems(name):
    matrices, bounds, _ = programme(f"infeasible/{name}")
    with pytest.raises(RuntimeError, match="infeasible:"):
        jc.qp(*matrices, **bounds)


@pytest.mark.parametrize("name", ["qp/hs52", slow("sparse/vtp_base")])
def test_public_problems_with_free_variables_in_their_equalities(name):
    matrices, bounds, data = programme(name)
    found = jc.qp(*matrices, **bounds).objective + data["r"]
    np.testing.assert_allclose(found, data["optimum"], rtol=1e-6)

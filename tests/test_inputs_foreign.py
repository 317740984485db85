"""Data from other libraries, and calls written as other libraries take them."""

import decimal
import io

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxcuts as jc
from jaxcuts._core.flatten import as_arrays
from jaxcuts._core.loop import Options
from jaxcuts._problems.common import Layout, read_inputs

pd = pytest.importorskip("pandas")

TABLE = np.array([[1.0, 0], [0, 2], [1, 1]])


def misfit(x, table):
    """Least at (1, 1), for any table of full rank."""
    return jnp.sum((table @ (x - 1)) ** 2)


def solve(x0=(0.0, 0.0), table=TABLE, lower=(-9.0, -9.0)):
    """One compiled program serves every spelling, since all are read as the same arrays."""
    x0, lower = (np.array(each) if isinstance(each, tuple) else each for each in (x0, lower))
    return jc.minimax(misfit, x0, table, lower=lower).x


@pytest.mark.parametrize(
    "table",
    [
        pd.DataFrame(TABLE),
        pd.DataFrame({"a": [True, False, True], "b": [0.0, 2, 1]}),
        pd.DataFrame(TABLE).convert_dtypes(),
        scipy.sparse.csr_array(TABLE),
        scipy.sparse.csc_matrix(TABLE),
        scipy.sparse.csr_matrix(TABLE).todense(),
        np.ma.masked_array(TABLE),
        np.array([[decimal.Decimal(entry) for entry in row] for row in TABLE]),
    ],
    ids=["frame", "mixed", "nullable", "csr", "csc", "matrix", "masked", "decimal"],
)
def test_a_table_works_as_an_array(table):
    # With x₀ = 3, the rest of the misfit is 4 (x₁ − 1)² + (x₁ + 1)².
    np.testing.assert_allclose(solve(table=table, lower=(3.0, -9.0)), [3, 0.6], atol=1e-6)


@pytest.mark.parametrize(
    "lower",
    [[3, None], np.array([3, None]), pd.Series([3, -np.inf]), pd.Series([3.0, None]).fillna(-9)],
    ids=["list", "objects", "series", "filled"],
)
def test_a_bound_may_be_a_series_or_have_gaps(lower):
    np.testing.assert_allclose(solve(pd.Series([0.0, 0]), lower=lower), [3, 0.6], atol=1e-6)


def bounds_as_read(x0, lower):
    inputs = read_inputs(x0, None, Options(), lower=lower)
    return Layout(inputs).constraints["lower"].tolist()


@pytest.mark.parametrize(
    ("x0", "lower", "expected"),
    [
        ([0, 0], (3, None), [3, -np.inf]),
        (np.zeros((2, 2)), [[1, None], [None, 4]], [1, -np.inf, -np.inf, 4]),
        ({"a": np.zeros(2), "b": 0.0}, {"a": [None, 2], "b": None}, [-np.inf, 2, -np.inf]),
        ([np.zeros(2), np.zeros(1)], [3, None], [3, 3, -np.inf]),
        (np.zeros(2), pd.DataFrame({"least": [1, 2]}), [1, 2]),
        (np.zeros(2), scipy.sparse.csr_matrix([[0, 2]]), [0, 2]),
    ],
)
def test_the_forms_of_a_bound(x0, lower, expected):
    assert bounds_as_read(x0, lower) == expected


def test_large_integers_keep_their_values_without_x64():
    with jax.enable_x64(False):
        assert bounds_as_read(np.zeros(2), np.array([2**32 + 1, 5])) == [2**32, 5]
        data = np.array([3_000_000_000]), np.int64(3_000_000_000), 3_000_000_000, np.arange(3)
        *large, indices = map(jnp.asarray, as_arrays(data, integers=False))
        assert all(each == 3e9 for each in large) and indices.dtype == jnp.int32
        assert jc.batch(lambda n: n)(pd.Series([3_000_000_000])) == 3e9


def test_a_large_sparse_matrix_stays_sparse():
    matrix = as_arrays(scipy.sparse.eye_array(10**5), integers=False)
    assert sum(leaf.size for leaf in jax.tree.leaves(matrix)) <= 3 * 10**5
    np.testing.assert_array_equal(matrix @ jnp.arange(1e5), np.arange(1e5))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"table": pd.read_csv(io.StringIO('a,b\n1,"2,5"\n'))}, "'2,5' at row 0 of column 'b'"),
        ({"table": pd.DataFrame({"day": pd.to_datetime(["2020-01-01"])})}, "column 'day'"),
        ({"lower": pd.Series([1.0, None])}, "`lower` holds NaN"),
        ({"lower": "3"}, "must be numbers"),
        ({"x0": pd.Series({"a": 0, "b": 0}), "lower": pd.Series({"b": 1, "a": 2})}, "reindex"),
    ],
)
def test_data_that_cannot_be_read_are_named(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        solve(**changes)


def bowl(x, _):
    return jnp.sum((x - 2) ** 2)


@pytest.mark.parametrize("entry", [jc.minimise, jc.minimax, jc.find_point, jc.equilibrium])
@pytest.mark.parametrize(
    ("name", "function", "form"),
    [
        ("equality", lambda x, _: x.sum() == 1, "`a == b` return `a - b`"),
        ("inequality", lambda x, _: x.sum() >= 5, "`a >= b` return `b - a`"),
        ("inequality", lambda x, _: [x[0] - 1, x[1] <= 1], "`a <= b` return `a - b`"),
        ("inequality", lambda x, _: jnp.array([x[0] - 1, x[1] <= 1]), "`a <= b` return"),
    ],
)
def test_a_comparison_is_no_constraint(entry, name, function, form):
    with jax.numpy_dtype_promotion("standard"), pytest.raises(TypeError, match=form):
        entry(bowl, np.zeros(2), **{name: function})


def test_a_default_parameter_stands_without_args():
    def distance(x, c=2.0):
        return (x - c) ** 2

    sol = jc.minimax(distance, 0.0, inequality=lambda x, most=5.0: x - most)
    assert sol.x == pytest.approx(2)
    assert jc.Sum(distance)(0.0) == 4 and jc.Sum(distance)(0.0, 3.0) == 9
    for host in (False, True):
        assert jc.oracle(lambda x, c=2.0: (x - c, 1.0), host=host)(jnp.array(0.0)) == -2


@pytest.mark.parametrize(
    "entry", [jc.minimise, jc.minimax, jc.find_point, jc.conic, jc.qp, jc.equilibrium, jc.decompose]
)
@pytest.mark.parametrize(
    ("keyword", "advice"),
    [("rtol", r"solver=jaxcuts\.\w+\(rtol="), ("maxiter", "max_steps"), ("thorw", "`throw`")],
)
def test_another_librarys_keyword_is_redirected(entry, keyword, advice):
    with pytest.raises(TypeError, match=advice):
        entry(**{keyword: 1})

"""What `from_cvxpy` requires of operands and of parameters, and the `Solution` of a layer."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy.optimize import least_squares

from jaxcuts.compat import from_cvxpy
from jaxcuts.compat._cvxpy.atoms import CURVED, name_of

#: Positive and definite; with a negative entry; indefinite; not symmetric; and negative.
POINTS = np.array(
    [
        [[2, 0.5], [0.5, 1]],
        [[2, -0.5], [-0.5, 1]],
        [[1, 2], [2, 1]],
        [[2, 0.8], [0.2, 1]],
        [[-0.7, -1.5], [-1.5, -0.6]],
    ]
)
HEAVY = np.array([[1e8, 1], [1, 1e8]])


def power(p, approx):
    return lambda X: cp.power(X[0], p, approx=approx)


#: Functions of a 2 by 2 matrix that is not declared to be anything.
ATOMS = {
    **{
        name: getattr(cp, name)
        for name in """abs entr exp geo_mean harmonic_mean huber inv_pos lambda_max lambda_min log
        log1p log_det log_sum_exp logistic max min norm1 normNuc norm_inf sigma_max tr_inv
        cummax""".split()
    },
    **{
        f"power {p:.3g} {approx}": power(p, approx)
        for p in (-2, 0.5, 1.0001, 4 / 3, 1.5, 3, 4, 6)
        for approx in (True, False)
        if approx or p != 1.0001
    },
    **{
        f"pnorm {p} {approx}": lambda X, p=p, approx=approx: cp.pnorm(X[0], p, approx=approx)
        for p in (-1, 0.5, 3)
        for approx in (True, False)
    },
    "even power of a kink": lambda X: cp.power(cp.max(X), 6, approx=False),
    "geo_mean exact": lambda X: cp.geo_mean(X[0], approx=False),
    "geo_mean of one": lambda X: cp.geo_mean(X[0], [0, 1]),
    "geo_mean of some": lambda X: cp.geo_mean(cp.vec(X, order="C"), [1, 0, 0, 2]),
    "kl_div": lambda X: cp.kl_div(X[0, 0], X[0, 1]),
    "rel_entr": lambda X: cp.rel_entr(X[0, 1], X[0, 0]),
    "xexp": lambda X: cp.xexp(cp.pos(X[0])),
    "quad_over_lin": lambda X: cp.quad_over_lin(X[1], X[0, 1]),
    "matrix_frac": lambda X: cp.matrix_frac(np.ones(2), X),
    "lambda_sum_largest": lambda X: cp.lambda_sum_largest(X, 1),
    "von_neumann_entr": lambda X: cp.von_neumann_entr(cp.symmetric_wrap(X + X.T)),
    "quantum_rel_entr": lambda X: cp.quantum_rel_entr(cp.symmetric_wrap(X + X.T), np.eye(2)),
    "piecewise": lambda X: (
        cp.maximum(X[0, 0], 0)
        - cp.minimum(X[0, 1], 0)
        + cp.sum_largest(X.flatten("F"), 2)
        + cp.dotsort(X, [1])
    ),
    "quad_form": lambda X: cp.quad_form(X[0], POINTS[0]),
}


def posed(expression):
    total = cp.sum(expression)
    return cp.Minimize(total if expression.is_convex() else -total)


def admits(layer):
    """Whether the translated rows hold at a value of the first variable, for some of the rest."""
    x0, bounds = layer.start([])
    flat, unravel = ravel_pytree(x0)
    lower = ravel_pytree(bounds["lower"])[0] if bounds else np.full(flat.size, -np.inf)

    @jax.jit
    def at(flat):
        x = unravel(flat)
        rows = {name: ravel_pytree(function(x, []))[0] for name, function in layer.rows.items()}
        above = jnp.maximum(rows.get("inequality", jnp.zeros(1)), 0)
        return jnp.r_[above, rows.get("equality", 0.0)], layer.objective(x, [])

    def admitted(point):
        rest = np.asarray(flat[4:])
        if rest.size:
            rest = least_squares(
                lambda rest: at(np.r_[point.ravel(), rest])[0],
                rest,
                bounds=(lower[4:], np.inf),
                gtol=1e-14,
                max_nfev=100,
            ).x
        violations, value = at(np.r_[point.ravel(), rest])
        within = np.all(point.ravel() >= lower[:4]) and np.abs(violations).max() < 1e-4
        return bool(within and np.isfinite(value))

    return admitted


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::RuntimeWarning")
@pytest.mark.parametrize("name", ATOMS)
def test_an_atom_admits_the_points_that_cvxpy_does(name):
    X = cp.Variable((2, 2))
    objective = posed(ATOMS[name](X))
    # The first term makes X the first unknown.
    admitted = admits(from_cvxpy(cp.Problem(cp.Minimize(cp.sum(X)) + objective), [], [X]))
    for point in POINTS:
        problem = cp.Problem(objective, [X == point])
        problem.solve(cp.CLARABEL)
        assert admitted(point) == problem.status.startswith("optimal"), point


def test_the_table_has_every_curved_atom():
    def names(expression):
        return {name_of(expression)}.union(*map(names, expression.args))

    X = cp.Variable((2, 2))
    assert set(CURVED) <= set().union(*(names(atom(X)) for atom in ATOMS.values()))


@pytest.mark.parametrize(
    "matrix",
    [
        lambda X, t: X - np.diag([0, 1e5]),
        lambda X, t: X + 1e8,
        lambda X, t: X + 1e8 * t,
        lambda X, t: cp.multiply(HEAVY, X),
        lambda X, t: 1e-9 * X + np.eye(2),
    ],
)
def test_no_large_entry_hides_that_a_matrix_may_be_asymmetric(matrix):
    X, t = cp.Variable((2, 2)), cp.Variable()
    problem = cp.Problem(cp.Minimize(cp.lambda_max(matrix(X, t))))
    assert "equality" in from_cvxpy(problem, [], [X]).rows


def test_rounding_is_not_asymmetry():
    turn, _ = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))
    t, single = cp.Variable(), turn.astype(np.float32)
    matrix = t * ((3 * turn) @ turn.T) + (3 * single) @ single.T
    assert not from_cvxpy(cp.Problem(cp.Minimize(cp.lambda_max(matrix))), [], [t]).rows


FACTOR = np.random.default_rng(0).normal(size=(2, 1)).astype(np.float32)
SINGULAR = (np.float32(0.3) * FACTOR) @ FACTOR.T
#: An attribute's setting, a value that has it but for rounding in float32, and one that has not.
DECLARED = {
    "nonneg": (True, [[1, -1e-8], [0, 1]], [[1e3, -0.01], [0, 1]]),
    "pos": (True, POINTS[0], POINTS[1]),
    "nonpos": (True, POINTS[4], -POINTS[1]),
    "neg": (True, POINTS[4], POINTS[0]),
    "bounds": ([None, 0.1], np.full((2, 2), 0.1), np.full((2, 2), 0.1001)),
    "symmetric": (True, [[1, 0.3], [0.3000001, 1]], [[1e4, 0.3], [0, 1e-2]]),
    "PSD": (True, SINGULAR, np.diag([1e4, -0.1])),
    "NSD": (True, -SINGULAR, -POINTS[3]),
    "diag": (True, np.eye(2), POINTS[0]),
    "sparsity": (([0], [1]), np.eye(2, k=1), np.eye(2, k=-1)),
    "integer": ([(0, 0)], POINTS[0], POINTS[4]),
    "boolean": (True, np.eye(2), 2 * np.eye(2)),
}


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", DECLARED)
def test_a_value_is_held_to_its_attribute(name):
    setting, *values = DECLARED[name]
    good, bad = (np.asarray(value, np.float32) for value in values)
    P, X = cp.Parameter((2, 2), name="P", **{name: setting}), cp.Variable((2, 2))
    layer = from_cvxpy(cp.Problem(cp.Minimize(cp.sum_squares(X - P))), [P], [X])
    layer._compiled = lambda *_: None
    layer.solution(good)
    for call in (lambda: layer(bad), lambda: layer(np.stack([good, bad]))):
        for wrapped in (call, jax.jit(call)):
            with pytest.raises(ValueError, match=f"`P` breaks its attribute `{name}`"):
                wrapped()


def test_a_matrix_of_parameters_must_be_symmetric_for_matrix_frac():
    P, x = cp.Parameter((2, 2)), cp.Variable(2)
    layer = from_cvxpy(cp.Problem(cp.Minimize(cp.matrix_frac(x, P + np.eye(2)))), [P], [x])
    with pytest.raises(ValueError, match="symmetric"):
        layer(POINTS[3])


def capped(**keywords):
    """The largest of 5 - (x - p)² for x <= 1."""
    p, x = cp.Parameter(nonneg=True, name="p"), cp.Variable()
    problem = cp.Problem(cp.Maximize(5 - cp.square(x - p)), [x <= 1])
    return from_cvxpy(problem, [p], [x], **keywords)


def test_the_solution_of_a_batch_that_is_maximised_and_has_a_bad_value():
    layer = capped(throw=False, history=True)

    def total(values):
        sol = layer.solution(values)
        return jnp.where(sol.success, sol.objective, 0).sum(), sol

    slopes, sol = jax.jit(jax.grad(total, has_aux=True))(np.array([0.5, 3.0, -1.0]))
    assert sol.success.tolist() == [True, True, False]
    (x,), best = sol.x, np.array([5.0, 1])
    np.testing.assert_allclose([x[:2], sol.objective[:2]], [[0.5, 1], best], atol=1e-7)
    np.testing.assert_allclose(slopes, [0, -4, 0], atol=1e-6)
    assert np.all(sol.lower_bound[:2] <= best + 1e-9) and sol.lower_bound[2] == -np.inf
    assert np.all(best <= (sol.objective + sol.gap)[:2] + 1e-9)
    last = np.arange(2), sol.stats.steps[:2] - 1
    np.testing.assert_allclose(sol.history.objective[last], best, atol=1e-7)
    np.testing.assert_allclose(sol.history.x[0][last], [0.5, 1], atol=1e-7)


def test_a_traced_value_that_breaks_its_attribute_raises():
    layer = capped()
    slopes = jax.jit(jax.vmap(jax.value_and_grad(lambda p: layer(p)[0])))
    np.testing.assert_allclose(slopes(np.array([-1e-12, 3])), [[0, 1], [1, 0]], atol=1e-7)
    with pytest.raises(Exception, match="breaks its attribute `nonneg`"):
        jax.block_until_ready(slopes(np.array([-1.0, 3])))


def test_a_layer_that_checks_its_values_can_be_exported():
    assert jax.export.export(jax.jit(capped()))(1.0).out_avals[0].shape == ()

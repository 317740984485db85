"""Every atom and constraint that `from_cvxpy` supports: its value, its kinks, and a solve."""

import cvxpy as cp
import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

from jaxcuts._trace.closure import Closed
from jaxcuts._trace.lift import Lifted, lift
from jaxcuts.compat import from_cvxpy
from jaxcuts.compat._cvxpy.atoms import ATOMS, name_of

from .marks import slow_except

RANDOM = np.random.default_rng(0)
A, B = RANDOM.normal(size=(3, 3)), RANDOM.normal(size=3)
DEFINITE = A @ A.T + np.eye(3)
SPARSE = scipy.sparse.csr_array(np.triu(abs(A)))
TARGET = np.eye(3) + RANDOM.uniform(-0.6, 0.6, (3, 3))
TIGHT = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}


def mirrored(X):
    return X + X.T


def wrapped(X):
    return cp.symmetric_wrap(mirrored(X))


def perspective(X):
    x, s = cp.Variable(2), cp.Variable(nonneg=True)
    return [cp.perspective(cp.sum_squares(x) + cp.norm1(x), s) <= 1, x == X[0, :2], s == X[1, 1]]


def semidefinite_support(X):
    Y = cp.Variable((2, 2))
    return cp.suppfunc(Y, [Y == Y.T, Y >> 0, cp.trace(Y) <= 1])(X[:2, :2])


def support(X):
    x = cp.Variable(3)
    return cp.suppfunc(x, [cp.norm(x) <= 1, x >= -0.2])(X[0] - 1)


#: Functions of a 3 by 3 matrix X and of a positive scalar p.
EXPRESSIONS = {
    "arithmetic": lambda X, p: (A @ X - X @ A) / p + cp.multiply(A, X) + B @ X + 1,
    "indices": lambda X, p: X[::-1, 1] + X[0, ::-1] + X[[0, 2, 2], [1, 1, 0]] + X[-1, -2],
    "mask": lambda X, p: X[A > 0],
    "new axis": lambda X, p: X[None, 1:, :][0, :, 2] + X[:, None][1:, 0, 0],
    "stacks": lambda X, p: cp.bmat([[X, X[:, :1]], [cp.vstack([X[0]]), cp.hstack([p])[None]]]),
    "concatenate": lambda X, p: cp.concatenate([X, 2 * X], 1) + cp.stack([X[0]] * 6, 1),
    "reshape": lambda X, p: cp.vec(X, order="F") + cp.reshape(2 * X, 9, order="C"),
    "axes": lambda X, p: cp.permute_dims(cp.broadcast_to(X, (2, 3, 3)), (2, 0, 1)),
    "diagonals": lambda X, p: cp.diag(cp.diag(X, 1), -1) + cp.trace(X) + cp.trace(A @ X),
    "triangles": lambda X, p: cp.vec_to_upper_tri(cp.upper_tri(X)),
    "sums": lambda X, p: cp.cumsum(X, 1) + cp.sum(X, 0, keepdims=True) + cp.mean(X),
    "diff": lambda X, p: cp.diff(X, 2, 1),
    "convolve": lambda X, p: cp.convolve(B[:2], X[0]),
    "kron": lambda X, p: cp.kron(A[:2], X) + cp.kron(X, A[:2]),
    "products": lambda X, p: cp.outer(B, X[0]) + cp.vdot(A, X) + cp.einsum("ij,jk->ki", A, X),
    "partial": lambda X, p: cp.partial_trace(cp.kron(A[:2, :2], X), (2, 3), 0),
    "sparse": lambda X, p: SPARSE @ X + X @ SPARSE + SPARSE @ cp.abs(X[0]),
    "real": lambda X, p: cp.real(X) + cp.conj(X) + cp.imag(X),
    "of parameters": lambda X, p: X * (cp.exp(p) * cp.sqrt(p) + cp.power(2 * p, 3) / p),
    "abs": lambda X, p: p * cp.abs(X - 0.3),
    "pos and neg": lambda X, p: cp.pos(X - 1) + cp.neg(X) + cp.scalene(X, 2, 3),
    "maximum": lambda X, p: cp.maximum(X, X.T, p),
    "minimum": lambda X, p: cp.minimum(X, B[None]),
    "max": lambda X, p: cp.max(X, axis=0, keepdims=True) + cp.ptp(X),
    "min": lambda X, p: cp.min(X, axis=1),
    "cummax": lambda X, p: cp.cummax(X, 1),
    "sum_largest": lambda X, p: cp.sum_largest(X, 2.5) + cp.sum_largest(X, 2, axis=0),
    "sum_smallest": lambda X, p: cp.sum_smallest(X, 4),
    "cvar": lambda X, p: cp.cvar(X[0], 0.4),
    "dotsort": lambda X, p: cp.dotsort(X, B) + cp.dotsort(X[0], p * B),
    "norm1": lambda X, p: cp.norm1(X, axis=0) + cp.norm(X, 1),
    "norm_inf": lambda X, p: cp.norm_inf(X, axis=1) + cp.norm(X, "inf"),
    "huber": lambda X, p: cp.huber(X, 0.2) + cp.huber(X - 1, p),
    "square": lambda X, p: cp.square(X) + cp.power(X, 4) + cp.power(X, 1) + cp.power(X, 0),
    "sum_squares": lambda X, p: cp.sum_squares(X) + cp.var(X) + cp.quad_over_lin(X, p),
    "quad_form": lambda X, p: cp.quad_form(X[0], DEFINITE) + cp.matrix_frac(X[1], p * DEFINITE),
    "exp": lambda X, p: cp.exp(X) + cp.logistic(X),
    "log_sum_exp": lambda X, p: cp.log_sum_exp(cp.abs(X), axis=0) + cp.log_sum_exp(X),
    "log": lambda X, p: cp.log(X[0]) + cp.log(2 * X[1] + p) + cp.log1p(cp.min(X)),
    "entr": lambda X, p: cp.entr(X) + cp.entr(X + 1),
    "divergences": lambda X, p: cp.kl_div(X[0], X[1] + p) + cp.rel_entr(X[2], p),
    "xexp": lambda X, p: cp.xexp(cp.abs(X)),
    "log_normcdf": lambda X, p: cp.log_normcdf(X[0]),
    "loggamma": lambda X, p: cp.loggamma(X[0, 0] + 1),
    "sqrt": lambda X, p: cp.sqrt(X[0]) + cp.power(X[1] + 1, 0.3, approx=False),
    "powers": lambda X, p: cp.power(X[0], 3) + cp.power(cp.abs(X[1]), 1.5),
    "inv_pos": lambda X, p: cp.inv_pos(X + 1) + cp.inv_prod(X[0] + 1) / 9,
    "geo_mean": lambda X, p: cp.geo_mean(X[0], [1, 0, 3]) + cp.geo_mean(X + 1, [1, 2, 1], axis=1),
    "geo_mean of a matrix": lambda X, p: cp.geo_mean(X[:2, :2] + 1, [1, 2, 3, 2], approx=False),
    "harmonic_mean": lambda X, p: cp.harmonic_mean(X[0] + 1) + cp.pnorm(X + 1, 0.5) / 9,
    "pnorm": lambda X, p: cp.pnorm(X, 3) + cp.pnorm(X[0] - 1, 1.5, approx=False),
    "declared signs": lambda X, p: cp.square(cp.abs(X) + p) + cp.huber(cp.minimum(X, 0) - p),
    "quad_form of a kink": lambda X, p: cp.quad_form(cp.abs(X[0]), abs(DEFINITE)),
    "norm": lambda X, p: cp.norm(X, 2, axis=1) + cp.norm(X, "fro") + cp.norm(cp.pos(X[0]) + p),
    "mixed_norm": lambda X, p: cp.mixed_norm(X, 2, 1) + cp.tv(X) + cp.std(X),
    "quad_over_lin": lambda X, p: cp.quad_over_lin(X[0], X[1, 1]),
    "quad_over_concave": lambda X, p: cp.quad_over_lin(cp.abs(X[0]), cp.min(X[1] + 1)),
    "lambda_max": lambda X, p: cp.lambda_max(mirrored(X)) - cp.lambda_min(A @ mirrored(X) @ A.T),
    "lambda_sum": lambda X, p: cp.lambda_sum_largest(mirrored(X), 1.5),
    "singular values": lambda X, p: cp.sigma_max(X[:2]) + cp.normNuc(X[:, :2]),
    "log_det": lambda X, p: cp.log_det(mirrored(X)),
    "tr_inv": lambda X, p: cp.tr_inv(mirrored(X)),
    "matrix_frac": lambda X, p: cp.matrix_frac(X[:, :2], mirrored(X)),
    "von_neumann_entr": lambda X, p: cp.von_neumann_entr(wrapped(X), (5, 4)),
    "quantum_rel_entr": lambda X, p: cp.quantum_rel_entr(wrapped(X[:2, :2]), DEFINITE[:2, :2]),
}
CONSTRAINTS = {
    "inequality": lambda X, p: [cp.abs(X) <= p, X[0] <= np.array([0.1, np.inf, 0])],
    "equality": lambda X, p: [cp.sum(X, 0) == p, cp.Zero(X[0, 0]), cp.NonNeg(X)],
    "SOC": lambda X, p: [cp.SOC(X[0, 1], X[1] + p), cp.SOC(X[2], X[:2] - p, axis=0)],
    "PSD": lambda X, p: [X >> p * DEFINITE],
    "ExpCone": lambda X, p: [cp.ExpCone(X[0], X[1], X[2] + p)],
    "PowCone3D": lambda X, p: [cp.PowCone3D(X[0], X[1] + p, X[2] + 1, [0.2, 0.5, 0.7])],
    "PowConeND": lambda X, p: [cp.PowConeND(X[0], X[1, 1] + p, np.array([0.2, 0.5, 0.3]))],
    "implied symmetry": lambda X, p: [cp.lambda_max(X) <= p],
    "perspective": lambda X, p: perspective(X),
    "suppfunc": lambda X, p: [support(X) <= p / 4],
    "suppfunc of matrices": lambda X, p: [semidefinite_support(X) <= p / 4],
}
if not cp.__version__.startswith("1.9."):
    CONSTRAINTS["huber with a scale"] = lambda X, p: [cp.sum(cp.huber(X[:2], p, X[2, 2])) <= 1]
ATTRIBUTES = {
    "nonneg": {"nonneg": True},
    "nonpos": {"nonpos": True},
    "symmetric": {"symmetric": True},
    "positive semidefinite": {"PSD": True},
    "negative semidefinite": {"NSD": True},
    "diagonal": {"diag": True},
    "sparsity": {"sparsity": ([0, 2, 1], [1, 0, 1])},
    "bounds": {"bounds": [-0.1 * abs(A), 0.8]},
    "one bound": {"bounds": [None, 0.2]},
}
#: CVXPY evaluates these, but cannot solve them.
UNSOLVED = {"real", "quad_form of a kink"}
CASES = [*EXPRESSIONS, *CONSTRAINTS, *ATTRIBUTES]


def subexpressions(expression):
    for operand in expression.args:
        yield from subexpressions(operand)
    yield expression


def posed(name):
    """A strongly convex problem in which the case matters."""
    X, p = cp.Variable((3, 3), **ATTRIBUTES.get(name, {})), cp.Parameter(nonneg=True, value=0.7)
    objective = cp.sum_squares(X - p * (TARGET if name not in ATTRIBUTES else A))
    if name in EXPRESSIONS:
        expression = EXPRESSIONS[name](X, p)
        weights = np.linspace(0.1, 0.4, expression.size).reshape(expression.shape)
        objective += cp.sum(
            cp.multiply(weights if expression.is_convex() else -weights, expression)
        )
    constraints = CONSTRAINTS[name](X, p) if name in CONSTRAINTS else []
    return cp.Problem(cp.Minimize(objective), constraints), p, X


@pytest.mark.parametrize("name", EXPRESSIONS)
def test_each_atom_has_the_value_that_cvxpy_gives(name):
    X = cp.Variable((3, 3), value=abs(TARGET) / 2 + np.eye(3))
    expression = EXPRESSIONS[name](X, cp.Parameter(nonneg=True, value=0.7))
    atoms = [each for each in subexpressions(expression) if each.args]

    def dense(each):
        value = each.value.toarray() if scipy.sparse.issparse(each.value) else each.value
        return np.asarray(value, float).reshape(each.shape)

    def operands(atom):
        kind = name_of(atom)
        extra = [atom.M] if kind == "huber" else [atom.p] if kind.startswith("Power") else []
        values = [dense(each) for each in (*atom.args, *extra)]
        if kind.startswith("Pnorm"):
            return [abs(values[0])]
        return values

    @jax.jit
    def values(inputs):
        return [ATOMS[name_of(a)](a, *x) for a, x in zip(atoms, inputs, strict=True)]

    for atom, value in zip(atoms, values([operands(atom) for atom in atoms]), strict=True):
        np.testing.assert_allclose(value.reshape(atom.shape), dense(atom), rtol=1e-11, atol=1e-12)


@pytest.mark.parametrize("name", CASES)
def test_each_case_is_lifted_and_finite_at_its_start(name):
    problem, p, X = posed(name)
    layer = from_cvxpy(problem, [p], [X])

    @jax.jit
    def at_start(p):
        x0, _ = layer.start([p])
        flat, unravel = jax.flatten_util.ravel_pytree(x0)
        values = []
        for function in (layer.objective, *layer.rows.values()):
            closed = Closed.of(lambda x, function=function: function(unravel(x), [p]), flat)
            found = lift(closed, flat, cones=True)
            assert isinstance(found, Lifted), found
            values += jax.tree.leaves(closed(flat))
        return jnp.concatenate([value.ravel() for value in values])

    assert np.isfinite(at_start(np.float64(0.7))).all()


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "name", slow_except([name for name in CASES if name not in UNSOLVED], "log_det", "ExpCone")
)
def test_each_case_is_solved_as_by_clarabel(name):
    problem, p, X = posed(name)
    (solution,) = from_cvxpy(problem, [p], [X])(0.7)
    problem.solve(cp.CLARABEL, ignore_dpp=True, **TIGHT)
    expected = X.value.toarray() if scipy.sparse.issparse(X.value) else X.value
    # Clarabel's x is right to about the root of its gap.
    np.testing.assert_allclose(solution, expected, atol=5e-5)

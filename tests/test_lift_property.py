"""Random convex problems in varied spellings, through `minimise`, against CVXPY and Clarabel."""

from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax
from jax.nn import relu
from jax.numpy.linalg import eigh, eigvalsh, norm

import jaxcuts as jc
from jaxcuts._trace.lift import Lifted, Obstacle

from .lifting import SIZE, lifted, swept
from .marks import slow

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
#: The data of a problem are one positive number, which shifts its arguments and weights its terms.
DATUM = 0.7
TIGHT = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}


def matrix(r):
    return r.reshape((2, 3), order="C")


def symmetric(r):
    return r[np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]])]


def by_cases(r):
    return jnp.where(abs(r) < 0.5, r * r, abs(r) - 0.25)


#: Each has CVXPY's spelling, and then some of JAX's. These take affine vectors to nonnegative ones.
ENTRYWISE = {
    "abs": (cp.abs, abs, lambda r: jnp.maximum(r, -r), lambda r: jnp.where(r < 0, -r, r)),
    "hinge": (cp.pos, relu, lambda r: jnp.clip(r, 0), lambda r: optax.hinge_loss(r - 1, -1.0)),
    "pinball": (
        lambda r: cp.scalene(r, 0.3, 0.7),
        lambda r: jnp.where(r > 0, 0.3, -0.7) * r,
        lambda r: 0.7 * abs(r) - 0.4 * relu(r),
    ),
    "dead zone": (
        lambda r: cp.pos(cp.abs(r) - 0.3),
        lambda r: relu(abs(r) - 0.3),
        lambda r: jnp.where(abs(r) > 0.3, abs(r) - 0.3, 0),
    ),
    "Huber": (lambda r: cp.huber(r, 0.5), lambda r: 2 * optax.huber_loss(r, delta=0.5), by_cases),
    "square": (cp.square, lambda r: r * r, lambda r: r**2.0, lambda r: abs(r) ** 2),
    "softplus": (cp.logistic, jax.nn.softplus, lambda r: jnp.logaddexp(0.0, r)),
}
#: These rise with a nonnegative vector, and give a nonnegative number.
RISING = {
    "sum": (cp.sum, jnp.sum, lambda r: np.ones(SIZE) @ r),
    "max": (cp.max, jnp.max, lambda r: jnp.sort(r)[-1], lambda r: matrix(r).max(0).max()),
    "row maxima": (
        lambda r: cp.sum(cp.max(matrix(r), axis=1)),
        lambda r: matrix(r).max(1).sum(),
        lambda r: jax.vmap(jax.jit(jnp.max))(matrix(r)).sum(),
    ),
    "largest": (
        lambda r: cp.sum_largest(r, 2),
        lambda r: lax.top_k(r, 2)[0].sum(),
        lambda r: 2 * jnp.sort(r)[-2:].mean(),
    ),
    "logsumexp": (cp.log_sum_exp, jax.nn.logsumexp),
}
#: These take an affine vector to a number.
WHOLE = {
    "1-norm": (cp.norm1, lambda r: norm(r, 1)),
    "inf-norm": (cp.norm_inf, lambda r: norm(r, jnp.inf), lambda r: abs(r).max()),
    "range": (cp.ptp, jnp.ptp, lambda r: r.max() + (-r).max()),
    "least": (lambda r: -cp.sum_smallest(r, 3), lambda r: -jnp.sort(r)[:3].sum()),
    "squared norm": (cp.sum_squares, lambda r: norm(r) ** 2, lambda r: r @ r),
    "squared hinge": (lambda r: cp.sum_squares(cp.pos(r)), lambda r: relu(r) @ relu(r)),
}
CONES = {
    "norm": (cp.norm, norm, lambda r: jnp.sqrt(r @ r), lambda r: jnp.sum(r**2) ** 0.5),
    "groups": (
        lambda r: cp.sum(cp.norm(matrix(r), axis=0)),
        lambda r: norm(matrix(r), axis=0).sum(),
        lambda r: jnp.hypot(r[:3], r[3:]).sum(),
    ),
    "std": (cp.std, jnp.std),
    "norm of hinges": (lambda r: cp.norm(cp.pos(r)), lambda r: norm(relu(r))),
    "top eigenvalue": (
        lambda r: cp.lambda_max(symmetric(r)),
        lambda r: eigvalsh(symmetric(r))[-1],
        lambda r: -eigh(-symmetric(r))[0].min(),
    ),
    "two eigenvalues": (
        lambda r: cp.lambda_sum_largest(symmetric(r), 2),
        lambda r: eigvalsh(symmetric(r))[1:].sum(),
    ),
    "spectral": (lambda r: cp.sigma_max(matrix(r)), lambda r: norm(matrix(r), 2)),
    "nuclear": (lambda r: cp.normNuc(matrix(r)), lambda r: norm(matrix(r), "nuc")),
}
#: These rise with a number.
OUTER = {
    "hinge": (lambda t: cp.pos(t - 2), lambda t: relu(t - 2), lambda t: jnp.maximum(t, 2) - 2),
    "exp": (lambda t: cp.exp(t / 8), lambda t: jnp.exp(t / 8)),
    "squared hinge": (lambda t: cp.square(cp.pos(t)) / 8, lambda t: relu(t) ** 2 / 8),
}
#: Convex, but spelt so that they cannot be lifted.
UNREAD = {
    "argmax": (cp.max, lambda r: r[jnp.argmax(r)]),
    "loop": (cp.norm1, lambda r: lax.scan(lambda c, a: (c + abs(a), None), 0.0, r)[0]),
    "apart": (lambda r: cp.sum(cp.scalene(r, 1, 2)), lambda r: 2 * abs(r).sum() - relu(r).sum()),
    "3-norm": (lambda r: cp.pnorm(r, 3), lambda r: norm(r, 3)),
}


class Expression(NamedTuple):
    """One function of x and the datum, for CVXPY and for JAX."""

    text: str
    model: Callable
    function: Callable


def affine(random):
    slope, offset, shift = random.normal(size=(SIZE, SIZE)) / 2, *random.normal(size=(2, SIZE)) / 2
    if random.random() < 0.3:
        return Expression("x", lambda x, datum: x, lambda x, datum: x)
    return Expression("affine", *[lambda x, datum: slope @ x + offset + datum * shift] * 2)


def applied(table, inner, random):
    name = random.choice(list(table))
    model, *spellings = table[name]
    choice = random.integers(len(spellings))
    return Expression(
        f"{name} {choice}({inner.text})",
        lambda x, datum: model(inner.model(x, datum)),
        lambda x, datum: spellings[choice](inner.function(x, datum)),
    )


def convex(random, cones, depth=1):
    kind = random.random()
    if depth and kind < 0.15:
        return applied(OUTER, convex(random, cones, depth - 1), random)
    if depth and kind < 0.3:
        a, b = (convex(random, cones, depth - 1) for _ in range(2))
        return Expression(
            f"maximum({a.text}, {b.text})",
            lambda *inputs: cp.maximum(a.model(*inputs), b.model(*inputs)),
            lambda *inputs: jnp.maximum(a.function(*inputs), b.function(*inputs)),
        )
    if random.random() < (0.6 if cones else 0.3):
        return applied(CONES if cones else WHOLE, affine(random), random)
    return applied(RISING, applied(ENTRYWISE, affine(random), random), random)


def objective(random, first, second):
    """Strongly convex, so that x is unique and has a derivative."""
    centre, drift = 2 * random.normal(size=SIZE), random.normal(size=SIZE)

    def total(squares, a, b):
        return lambda x, t: squares(x - centre - t * drift) / 2 + a(x, t) + t * b(x, t)

    return Expression(
        f"{first.text} + datum * {second.text}",
        total(cp.sum_squares, first.model, second.model),
        total(lambda r: jnp.sum(r**2), first.function, second.function),
    )


def constraints(random, cones, x):
    """Keywords of `minimise`, CVXPY's constraints, and a description. Zero meets them all."""
    keywords, rows, text = {}, [], ""
    if random.random() < 0.5:
        row = convex(random, cones)
        limit = float(row.model(cp.Constant(np.zeros(SIZE)), DATUM).value) + 0.5
        keywords["inequality"] = lambda x, datum: row.function(x, datum) - limit
        rows, text = [row.model(x, DATUM) <= limit], row.text
    if random.random() < 0.3:
        keywords |= {"lower": -0.5, "upper": 1.0}
        rows += [x >= -0.5, x <= 1]
    if random.random() < 0.3:
        normal = random.normal(size=SIZE)
        keywords["equality"] = lambda x, datum: normal @ x
        rows.append(normal @ x == 0)
    return keywords, rows, f" with {list(keywords)} {text}"


def seeds(quick, count):
    return [*range(quick), *(slow(s) for s in range(quick, count))]


def test_a_lifted_expression_has_the_value_that_cvxpy_gives():
    for seed in range(60):
        random = np.random.default_rng(seed)
        expression, x = convex(random, cones=seed % 2, depth=2), random.normal(size=SIZE)
        function = lifted(expression.function, weight=DATUM)
        assert isinstance(function, Lifted), (expression.text, function)
        expected = expression.model(cp.Constant(x), DATUM).value
        value = swept(function, jnp.asarray(x))
        np.testing.assert_allclose(value, expected, atol=1e-11, err_msg=expression.text)


@pytest.mark.parametrize("seed", seeds(1, 20))
@pytest.mark.parametrize("cones", [False, slow(True)], ids=["kinks", "cones"])
def test_a_random_problem_is_solved_and_differentiated(cones, seed):
    random, x = np.random.default_rng([seed, cones]), cp.Variable(SIZE)
    goal = objective(random, convex(random, cones), convex(random, cones))
    keywords, rows, text = constraints(random, cones, x)
    optimum = cp.Problem(cp.Minimize(goal.model(x, DATUM)), rows).solve(cp.CLARABEL, **TIGHT)
    text, weights = goal.text + text, random.normal(size=SIZE)

    def loss(datum):
        solution = jc.minimise(goal.function, jnp.zeros(SIZE), datum, throw=False, **keywords)
        return weights @ solution.x, solution

    solve, step = jax.jit(jax.value_and_grad(loss, has_aux=True)), 1e-4
    (_, solution), slope = solve(DATUM)
    assert solution.result == jc.RESULTS.success, text
    np.testing.assert_allclose(solution.objective, optimum, rtol=1e-7, atol=1e-7, err_msg=text)
    # Clarabel's x is right to about the root of its gap.
    np.testing.assert_allclose(solution.x, x.value, atol=2e-4, err_msg=text)
    after, before = (solve(DATUM + sign * step)[0][0] for sign in (1, -1))
    np.testing.assert_allclose(slope, (after - before) / (2 * step), 1e-4, 1e-5, err_msg=text)


@pytest.mark.parametrize("seed", seeds(1, 4))
def test_what_cannot_be_lifted_is_still_solved(seed):
    random, x = np.random.default_rng(seed), cp.Variable(SIZE)
    name = list(UNREAD)[seed % len(UNREAD)]
    unread = applied({name: UNREAD[name]}, affine(random), random)
    goal = objective(random, unread, convex(random, cones=False))
    assert isinstance(lifted(goal.function), Obstacle)
    optimum = cp.Problem(cp.Minimize(goal.model(x, DATUM))).solve(cp.CLARABEL, **TIGHT)
    solution = jc.minimise(goal.function, jnp.full(SIZE, 0.1), DATUM)
    assert solution.lower_bound - 1e-8 <= optimum <= solution.objective + 1e-8, goal.text
    np.testing.assert_allclose(solution.objective, optimum, rtol=1e-5, err_msg=goal.text)


@pytest.mark.parametrize("seed", seeds(1, 8))
def test_a_weight_of_the_wrong_sign_is_never_a_success(seed):
    """The function falls with a kink, so that a level may rise without limit."""
    random = np.random.default_rng(seed)
    kinks = {name: WHOLE[name] for name in ("1-norm", "inf-norm", "range", "least")}
    kink = applied(CONES if seed % 2 else kinks, affine(random), random)
    goal = objective(random, applied(WHOLE, affine(random), random), kink)
    solve = jax.jit(lambda t: jc.minimise(goal.function, jnp.zeros(SIZE), t, throw=False))
    assert solve(0.0).result == jc.RESULTS.success, goal.text
    solution = solve(-DATUM)
    if solution.result == jc.RESULTS.success:
        # The two terms may be one kink, whose whole weight is positive. Then no point is better.
        points = solution.x[None] + 3 * random.random((2000, 1)) * random.normal(size=(2000, SIZE))
        values = jax.vmap(goal.function, (0, None))(points, -DATUM)
        assert len(lifted(goal.function).kinks) == 1, goal.text
        assert values.min() >= solution.objective - 1e-7, goal.text
    value = goal.function(solution.x, -DATUM)
    np.testing.assert_allclose(solution.objective, value, rtol=1e-10, err_msg=goal.text)


def test_a_convex_function_may_have_a_lift_that_is_not_convex():
    """(x - c)^2 + log(1 + |x|) is least where 2 (x - c) (1 + x) + 1 = 0, if c > 1/2."""
    centres = np.array([0.2, 1.0, 3.0])
    solution = jc.minimise(
        lambda x, c: jnp.sum((x - c) ** 2 + jnp.log1p(abs(x))), -centres, centres
    )
    roots = (centres[1:] - 1 + np.sqrt((centres[1:] + 1) ** 2 - 2)) / 2
    np.testing.assert_allclose(solution.x, [0, *roots], atol=1e-3)


def test_a_double_well_is_not_a_success_on_its_ridge():
    """The start is beside a stationary point of |x^2 - 1|, which is a local maximum."""
    solution = jc.minimise(lambda x, _: abs(x**2 - 1).sum(), jnp.array([1e-3, 0.5]), throw=False)
    assert solution.result != jc.RESULTS.success or solution.objective < 1e-6

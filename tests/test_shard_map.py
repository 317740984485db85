"""Solves inside a user's `shard_map`, with one parameter replicated over the devices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxcuts as jc

from .marks import slow
from .refusals import refused

# The second instance fails, and must leave the parameter's gradient alone.
DATA = jnp.array([2.0, jnp.nan, 3.0, 0.5])
GOOD = DATA[jnp.array([0, 2, 3])]
MESH = jax.sharding.Mesh(np.array(jax.devices()), ("batch",))


def spread(solve):
    """The sum over the instances of `solve(shared, own)`."""
    mapped = jax.shard_map(
        jax.vmap(solve, (None, 0)),
        mesh=MESH,
        in_specs=(jax.P(), jax.P("batch")),
        out_specs=jax.P("batch"),
    )
    return lambda shared, data=DATA: mapped(shared, data).sum()


def crossing(shared, own):
    """Where shared·own·x² meets (x − 1)², plus the value there."""
    x = 1 / (1 + jnp.sqrt(shared * own))
    return x + (x - 1) ** 2


def kept(sol):
    return jnp.where(sol.success, jnp.sum(sol.x) + sol.objective, 0)


def minimax(shared, own):
    """The parameter is read inside a loop, and by every kind of constraint."""

    def pieces(x, _):
        factors = jnp.stack([shared, jnp.ones(())])
        _, squares = lax.scan(lambda _, factor: (None, factor * x[0] ** 2), None, factors)
        return jnp.stack([own * squares[0], squares[1] - 2 * x[0] + 1])

    return kept(
        jc.minimax(
            pieces,
            jnp.zeros(2),
            lower=-shared,
            inequality=lambda x, _: x @ x - 9 * shared,
            equality=lambda x, _: x[1] - shared,
            throw=False,
        )
    )


def oracle(shared, own):
    def fn(x, _):
        return jnp.maximum(shared * own * x**2, (x - 1) ** 2)

    answer = jc.oracle(jax.value_and_grad(fn))
    sol = jc.minimise(
        answer, 0.0, solver=jc.ProximalACCPM(), throw=False, differentiate="objective"
    )
    return jnp.where(sol.success, sol.objective, 0)


def equilibrium(shared, own):
    return kept(jc.equilibrium(lambda x, _: shared * x - own, 0.0, throw=False))


def decompose(shared, own):
    def block(price, wish):
        x = wish - price / shared
        return x, shared * (x - wish) ** 2 / 2, x

    return kept(jc.decompose(block, jnp.stack([own, 2 * own]), 1.0, throw=False))


def conic(shared, own):
    c, row = jnp.stack([own, own + 1]), jnp.stack([shared, shared])[None]
    options = {"solver": jc.SmoothedRadial(), "throw": False, "differentiate": "objective"}
    sol = jc.conic(c, row, jnp.ones(1), jc.cones.Nonnegative(), **options)
    return jnp.where(sol.success, sol.objective, 0)


@pytest.mark.parametrize(
    ("solve", "exact"),
    [
        (minimax, lambda shared, own: crossing(shared, own) + shared),
        *(
            slow(*case)
            for case in [
                (oracle, lambda shared, own: (1 + (shared * own) ** -0.5) ** -2),
                (equilibrium, lambda shared, own: own / shared),
                (decompose, lambda shared, own: 1 + shared * (3 * own - 1) ** 2 / 4),
                (conic, lambda shared, own: own / shared),
            ]
        ),
    ],
    ids=lambda function: function.__name__.strip("<>"),
)
def test_the_value_and_the_gradient_of_the_parameter(solve, exact):
    found = jax.jit(jax.value_and_grad(spread(solve)))(1.5)
    expected = jax.value_and_grad(lambda shared: exact(shared, GOOD).sum())(1.5)
    np.testing.assert_allclose(found, expected, rtol=1e-4)


@jax.custom_jvp
def scaled(scale, x):
    return scale * x


scaled.defjvps(lambda dot, _, scale, x: dot * x, lambda dot, _, scale, x: scale * dot)


def with_a_rule(shared, own):
    def pieces(x, _):
        return jnp.stack([own * scaled(shared, x**2), (x - 1) ** 2])

    return kept(jc.minimax(pieces, 0.0, throw=False))


def test_a_custom_rule_needs_the_parameter_cast_first():
    with refused("lax.pcast"):
        jax.eval_shape(jax.grad(spread(with_a_rule)), 1.5)
    cast = spread(lambda shared, own: with_a_rule(lax.pcast(shared, "batch", to="varying"), own))
    expected = jax.grad(lambda shared: crossing(shared, GOOD).sum())(1.5)
    np.testing.assert_allclose(jax.jit(jax.grad(cast))(1.5), expected, rtol=1e-6)


def test_a_function_of_the_device_alone_varies():
    def solve(shared, _):
        def piece(x, _):
            return (x - shared * lax.axis_index("batch").astype(float)) ** 2

        return kept(jc.minimax(piece, 1.0))

    # JAX's own `checkpoint` and `custom_linear_solve` fail the leak check with `axis_index` too.
    with jax.check_tracer_leaks(False):
        found = jax.jit(jax.value_and_grad(spread(solve)))(1.5)
    # Two instances lie on the second device, and each has x = shared.
    np.testing.assert_allclose(found, [3, 2], atol=1e-4)


def test_devices_may_share_data_but_not_a_problem():
    def objective(fn):
        return spread(lambda _, own: jc.minimax(fn, 0.0, own).objective)

    with pytest.raises(ValueError, match="each device solves its own problem"):
        jax.eval_shape(objective(lambda x, own: lax.psum((x - own) ** 2, "batch")), 1.5)
    shares = objective(lambda x, own: (x - own) ** 2 + lax.pmean(own, "batch"))
    assert jax.eval_shape(shares, 1.5).shape == ()


def test_norms_of_differences_that_vary_over_the_devices():
    """The least ball around (-a, 0), (a, 0) and a point between them has the radius a."""

    def radius(shared, own):
        points = shared * own * jnp.array([[-1.0, 0.0], [1.0, 0.0], [0.0, 0.5]])
        sol = jc.minimax(lambda x, _: jnp.linalg.norm(points - x[None], axis=1), jnp.ones(2))
        return sol.objective + sol.x.sum()

    found = jax.jit(jax.value_and_grad(spread(radius)))(2.0, jnp.arange(1.0, 5.0))
    np.testing.assert_allclose(found, [20, 10], rtol=1e-4)

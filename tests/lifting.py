"""What the tests of `lift` share: data, the exact levels, and the check of a lifted function."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxcuts._trace.closure import Closed
from jaxcuts._trace.lift import Lifted, lift

SIZE = 6
RANDOM = np.random.default_rng(0)
A = RANDOM.normal(size=(SIZE, SIZE))
B = RANDOM.normal(size=SIZE)
POSITIVE = RANDOM.uniform(0.5, 2, SIZE)
MASK = np.arange(SIZE) % 3 > 0
WEIGHT = 0.7


def grid(x):
    return x.reshape(2, 3)


def lifted(function, cones=True, dtype=np.float64, weight=WEIGHT):
    """`function(x, w)` lifted where w is traced, and then given its value."""
    found = []

    def trace(x, w):
        closed = Closed.of(lambda x: jnp.ravel(function(x, w)).astype(dtype), x)
        result = lift(closed, x, cones=cones)
        found.append(result if not isinstance(result, Lifted) else jax.tree.structure(result))
        return jax.tree.leaves(result) if isinstance(result, Lifted) else []

    example = np.zeros(SIZE, dtype), np.asarray(weight, dtype)
    program = jax.make_jaxpr(trace)(*example)
    if not isinstance(found[0], jax.tree_util.PyTreeDef):
        return found[0]
    leaves = jax.core.eval_jaxpr(program.jaxpr, program.consts, *example)
    return jax.tree.unflatten(found[0], [jnp.asarray(leaf) for leaf in leaves])


def exact(kink, arguments):
    """The value of a kink, after a check of its arguments' shapes."""
    if kink.kind == "pair":
        assert kink.branches == 2 and {each.shape for each in arguments} == {(kink.groups,)}
        if len(arguments) == 2:
            return jnp.maximum(*arguments)
        a, b, width = arguments
        share = jnp.clip(0.5 + (a - b) / (2 * width), 0, 1)
        return share * a + (1 - share) * b + width * share * (1 - share)
    if kink.kind == "eigenvalue":
        assert arguments.shape == (kink.groups, kink.branches, kink.branches)
        return jnp.linalg.eigvalsh(arguments, symmetrize_input=False)[:, -kink.count :].sum(1)
    assert arguments.shape == (kink.branches, kink.groups)
    if kink.kind == "norm":
        return jnp.linalg.norm(arguments, axis=0)
    assert 1 < kink.count < kink.branches if kink.kind == "largest" else kink.count == 1
    return jnp.sort(arguments, axis=0)[-kink.count :].sum(0)


def swept(function, x, raised=None):
    """The sweep with each level at its kink, or above it by `raised[index]`."""
    calls = []

    def level(index, arguments):
        calls.append(index)
        assert {each.dtype for each in jax.tree.leaves(arguments)} == {x.dtype}
        value = exact(function.kinks[index], arguments)
        return value if raised is None else value + raised[index]

    result = function.sweep(x, level)
    assert calls == list(range(len(function.kinks)))
    return result


def summary(function):
    """Each kink as `kind groups x branches`, with its count if that is not 1."""
    return ", ".join(
        f"{kink.kind} {kink.groups}x{kink.branches}" + (f" k={kink.count}" * (kink.count > 1))
        for kink in function.kinks
    )


def check(function, expected, *, low=-3.0, tolerance=1e-11, **keywords):
    """The kinks are those expected, exact levels give the function, and higher ones no less."""
    result = lifted(function, **keywords)
    assert isinstance(result, Lifted), result
    assert summary(result) == expected
    dtype, random = keywords.get("dtype", np.float64), np.random.default_rng(1)
    points = random.uniform(low, 3, (8, SIZE)).astype(dtype)
    # For each point: no level raised, and then each one in turn.
    turns = np.eye(len(result.kinks) + 1)[:, 1:]
    raised = [
        (turns[:, [index]] * random.uniform(0, 0.1, kink.groups)).astype(dtype)
        for index, kink in enumerate(result.kinks)
    ]

    def at(x):
        sweeps = jax.vmap(lambda by: swept(result, x, by), axis_size=len(turns))(raised)
        return result(x), sweeps

    values, sweeps = map(np.asarray, jax.jit(jax.vmap(at))(points))
    assert np.isfinite(values).all()
    np.testing.assert_allclose(sweeps[:, 0], values, rtol=tolerance, atol=tolerance)
    assert (sweeps >= sweeps[:, :1] - tolerance).all()
    return result

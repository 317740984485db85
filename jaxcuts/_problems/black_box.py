"""Two ways to describe a function to `minimise`: as a sum of terms, and by its subgradients."""

import numbers

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._core.report import Scalar
from .._numerics.devices import per_device
from .._trace.calling import SUM_SCOPE, UserFunction, call, check_function
from .._trace.closure import Closed
from .._trace.host import call_host, read_answer
from .._trace.several import SeveralCuts


class Sum(eqx.Module):
    """Marks `fn(x, args)` as the terms of a sum, each convex in x. Calling it gives the sum.

    Each term then has cuts of its own, which usually saves most of the oracle calls.
    """

    fn: UserFunction

    def __check_init__(self) -> None:
        check_function("fn", self.fn)

    def __call__(self, x: PyTree, args: PyTree = None) -> Scalar:
        terms = jax.tree.leaves(call(self.fn, x, args))
        with jax.named_scope(SUM_SCOPE):
            totals = [jnp.sum(term) for term in terms]
            return jnp.asarray(sum(totals[1:], totals[0]) if totals else 0)


class _Oracle(eqx.Module):
    f: UserFunction
    host: bool = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True, default=())

    def __call__(self, x: PyTree, args: PyTree = None) -> Scalar:
        x = jax.tree.map(lambda leaf: jnp.asarray(leaf) if eqx.is_array(leaf) else leaf, x)
        variables, rest = eqx.partition(x, eqx.is_inexact_array)
        leaves, structure = jax.tree.flatten(variables)

        def answer(leaves: list[Array]) -> tuple[Scalar, list[Array]]:
            point = eqx.combine(structure.unflatten(leaves), rest)
            given = (
                call_host(self.f, point, args, self.shape)
                if self.host
                else call(self.f, point, args)
            )
            value, parts = read_answer(given, variables, self.shape)
            slopes = [jnp.asarray(p).astype(v.dtype) for p, v in zip(parts, leaves, strict=True)]
            return jnp.asarray(value).astype(leaves[0].dtype), slopes

        return per_device(_value, Closed.of(answer, leaves), leaves)


@eqx.filter_custom_jvp
def _value(answer: Closed, leaves: list[Array]) -> Scalar:
    return answer(leaves)[0]


@_value.def_jvp
def _value_jvp(primals: tuple, tangents: tuple) -> tuple[Scalar, Scalar]:
    """The slope in x is the user's subgradient; that in the data comes from autodiff."""
    (answer, leaves), (answer_dot, leaves_dot) = primals, tangents
    if jax.tree.leaves(answer_dot):
        (value, slopes), (change, _) = eqx.filter_jvp(
            lambda answer: answer(leaves), (answer,), (answer_dot,)
        )
    else:
        (value, slopes), change = answer(leaves), None
    change = jnp.zeros_like(value) if change is None else change
    for slope, motion in zip(slopes, leaves_dot, strict=True):
        if motion is not None:
            axes = tuple(range(value.ndim, slope.ndim))
            change += jnp.sum(slope * jnp.broadcast_to(motion, slope.shape), axes)
    return value, change


def is_oracle(function: object) -> bool:
    """Whether `oracle` made this function."""
    return isinstance(function, _Oracle | SeveralCuts)


def oracle(f: UserFunction, host: bool = False, *, cuts: int | None = None) -> UserFunction:
    """Turn `f(x, args) -> (value, subgradient)` into a function that `minimise` accepts.

    The result is an ordinary function of `(x, args)` whose gradient in x is that subgradient, so
    it can also be a part of a larger function, or a constraint.

    Args:
        f: returns a scalar, and a subgradient shaped like x.
        host: if true, `f` is ordinary Python, and gets NumPy arrays through a callback. It must
            depend on its arguments alone, and the solution cannot be differentiated through it.
        cuts: if given, `f` returns so many values, and subgradients stacked on a first axis. Each
            pair makes an affine function below the convex one, and the largest value is its own.
            `HomogeneousACCPM` uses them all, and the other solvers the highest.
    """
    check_function("f", f)
    if cuts is None:
        return _Oracle(f, bool(host))
    if isinstance(cuts, bool) or not isinstance(cuts, numbers.Integral) or cuts < 1:
        raise ValueError(f"`cuts` must be a positive integer, but is {cuts!r}.")
    return SeveralCuts(_Oracle(f, bool(host), (int(cuts),)))

"""The smooth branch of a function that was active at a cut's query point.

Autodiff at the point p sees that branch alone. Its Taylor expansion carries it to a point y nearby,
where the function itself may be on another branch, or on a kink.
"""

import re
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._core.problem import Function, Problem
from ..._core.report import Scalar, Vector
from ..._numerics.cut_store import Cuts
from ..._numerics.factor import Square
from ..._trace.kinks import steady
from .query import WHOLE

Row = Callable[[Vector, Int[Array, ""]], Scalar]

#: Operations that must not run more often than the oracle is asked, or that hide a whole solve.
_COSTLY = re.compile(r"\b(\w*callback|debug_print|while|jaxcuts\w*)\[")


def row_of(fn: Function, inequality: Function | None = None) -> Row:
    """The row that a cut's source names, as a function of x and the source."""

    def row(x: Vector, source: Int[Array, ""]) -> Scalar:
        values = steady(fn)(x)
        pieces = values.size
        if inequality is not None:
            values = jnp.concatenate([values, steady(inequality)(x)])
        index = jnp.arange(values.size, dtype=source.dtype)
        chosen = jnp.where(source == WHOLE, index < pieces, index == source)
        return jnp.sum(jnp.where(chosen, values, 0))

    return row


class Expansion(NamedTuple):
    """Branches at y, with δ = y − p.

    Attributes:
        tangents: the cuts at their own points.
        value: f + Df[δ] + D²f[δ, δ] / 2 + D³f[δ, δ, δ] / 6.
        slope: the gradient, to second order in δ.
        second: D²f[δ, δ].
        third: D³f[δ, δ, ·].
    """

    tangents: Cuts
    value: Float[Array, " cuts"]
    slope: Float[Array, "cuts size"]
    second: Float[Array, " cuts"]
    third: Float[Array, "cuts size"]


def expand(problem: Problem, points: Array, sources: Array, y: Vector) -> Expansion:
    """The branches of these points, one at a time so that a large function fits in memory."""
    row = row_of(problem.fn, problem.inequality)

    def one(cut: tuple[Vector, Array]) -> Expansion:
        point, source = cut
        offset = y - point

        def first(x: Vector) -> tuple[tuple[Scalar, Vector], tuple[Scalar, Vector]]:
            return jax.jvp(lambda x: jax.value_and_grad(row)(x, source), (x,), (offset,))

        ((value, slope), (rise, turn)), (_, (second, third)) = jax.jvp(first, (point,), (offset,))
        valid = jnp.isfinite(value) & jnp.all(jnp.isfinite(slope))
        return Expansion(
            tangents=Cuts(point, value, slope, source, valid),
            value=value + (rise + second / 2 + third @ offset / 6),
            slope=slope + turn + third / 2,
            second=second,
            third=third,
        )

    return lax.map(one, (points, sources))


def weighted_hessian(problem: Problem, points: Array, sources: Array, weights: Array) -> Square:
    """The sum of weight × Hessian, over the cuts that have weight and a finite Hessian."""
    hessian = jax.hessian(row_of(problem.fn, problem.inequality))
    order, size = jnp.argsort(weights <= 0), points.shape[1]

    def add(index: Array, total: Square) -> Square:
        cut = order[index]
        term = weights[cut] * hessian(points[cut], sources[cut])
        return total + jnp.where(jnp.all(jnp.isfinite(term)), term, 0)

    count = jnp.sum(weights > 0, dtype=jnp.int32)
    return lax.fori_loop(jnp.int32(0), count, add, jnp.zeros((size, size), points.dtype))


def can_expand(problem: Problem, x: Vector) -> bool:
    """Whether the functions are plain JAX code with three derivatives."""
    row, source = row_of(problem.fn, problem.inequality), jnp.zeros(1, jnp.int32)
    if _COSTLY.search(str(jax.make_jaxpr(jax.value_and_grad(row))(x, source[0]))):
        return False
    try:
        jax.eval_shape(lambda x: expand(problem, x[None], source, x), x)
    except (NotImplementedError, TypeError, ValueError):
        return False
    return True


def branches(
    function: Function,
    points: Float[Array, "cuts size"],
    rows: Int[Array, " cuts"],
    used: Bool[Array, " cuts"],
    answer: Vector,
    order: int,
    expandable: bool,
) -> Function:
    """The branches as functions of x, to be differentiated at `answer`.

    With δ = answer − p, each is f + Df[δ] at x − δ, and with D²f[δ, δ] / 2 added if `order` is 2.
    `expandable` says whether the function is known to have second derivatives.
    """
    # At higher orders the answer moves with the data, but the branches must not move with it.
    answer, row = lax.stop_gradient(answer), row_of(function)

    def has_curvature(point: Vector, source: Array) -> Bool[Array, ""]:
        turn = jax.jvp(lambda x: jax.grad(row)(x, source), (point,), (jnp.ones_like(point),))[1]
        return jnp.all(jnp.isfinite(turn))

    # A cut with no weight may lie where the function's higher derivatives overflow, and any cut
    # where they do not exist, as at a repeated eigenvalue. Another stands in for it.
    sound = jax.vmap(has_curvature)(points, rows) if expandable else used
    used &= sound
    other = jnp.argmax(jnp.where(used, 2, sound.astype(int)))
    points = jnp.where(used[:, None], points, points[other][None])
    rows = jnp.where(used, rows, rows[other])

    def branch(point: Vector, source: Array, shift: Vector) -> Scalar:
        offset = answer - point

        def first(x: Vector) -> tuple[Scalar, Scalar]:
            value, slope = jax.value_and_grad(row)(x, source)
            return value, slope @ offset

        if order == 1:
            return jnp.add(*first(point + shift))
        (value, rise), (_, second) = jax.jvp(first, (point + shift,), (offset,))
        return value + rise + second / 2

    return lambda x: jax.vmap(branch, (0, 0, None))(points, rows, x - answer)

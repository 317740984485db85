"""One oracle call: the values at a point, and cuts from some of the rows."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, UInt32

from ..._core.problem import Function, Problem
from ..._core.report import Scalar, Vector
from ..._numerics.box import inside
from ..._numerics.control import select
from ..._numerics.cut_store import Cuts
from ..._numerics.devices import barrier
from ..._trace.digest import digest
from ..._trace.host import skip_unless
from ..._trace.kinks import steady

#: The source of a cut on a whole `Sum`. The others count the rows of `fn`, then of `inequality`.
WHOLE = -1


class Sizes(NamedTuple):
    """How many rows each function of a problem has. `terms` is 1 unless it is a `Sum`."""

    pieces: int
    terms: int
    inequalities: int
    equalities: int

    @classmethod
    def of(cls, problem: Problem, x: Vector) -> "Sizes":
        def rows(function: Function | None) -> int:
            return 0 if function is None else jax.eval_shape(lambda x: function(x), x).size

        return cls(
            rows(problem.fn), problem.group_count, rows(problem.inequality), rows(problem.equality)
        )

    def term_of(self, source: Int[Array, " cuts"]) -> Int[Array, " cuts"]:
        """The term that each objective cut belongs to."""
        return jnp.clip(source, 0, self.terms - 1)

    def row_of(self, source: Int[Array, " cuts"], terms: int) -> Int[Array, " cuts"]:
        """Each cut's place in a list of this many `terms`, followed by the inequalities."""
        term = jnp.clip(source, 0, terms - 1)
        return jnp.where(source < self.pieces, term, source - self.pieces + terms)


class Answer(eqx.Module):
    """What an oracle call gives.

    Attributes:
        terms: the value of each term, or only the objective if one cut covers all of it. It is
            not finite outside the objective's domain.
        inequality: the value of every row, which may be -inf; empty if there are none.
        cuts: first those of the objective, then those of constraints. Any may be invalid.
        calls: more than 1 if the slope at `x` was not finite and a neighbour had to be asked.
    """

    x: Vector
    terms: Float[Array, " terms"]
    inequality: Float[Array, " inequalities"]
    cuts: Cuts
    calls: Int[Array, ""]

    @property
    def objective(self) -> Scalar:
        return jnp.sum(self.terms)


def _some_rows(
    function: Function, x: Vector, choose: Callable[[Array], Array]
) -> tuple[Array, Array, Array]:
    """All values, the indices that `choose` picks from them, and those rows' slopes."""
    # The barrier has XLA decide only once on which side of each kink the point lies.
    values, pull = barrier(jax.vjp(steady(function), x))
    rows = choose(values).astype(jnp.int32)
    units = jax.nn.one_hot(rows, values.size, dtype=x.dtype)
    return values, rows, jax.vmap(pull)(units)[0]


def all_rows(function: Function, x: Vector) -> tuple[Array, Array, Array]:
    """All values, indices and slopes, from one call. Reverse mode is what most code supports."""
    rows = jax.eval_shape(lambda x: function(x), x).size
    every = jnp.arange(rows, dtype=jnp.int32)
    if rows <= max(4 * x.size, 256):
        return _some_rows(function, x, lambda _: every)
    values, push = jax.linearize(steady(function), x)
    return values, every, jax.vmap(push, out_axes=1)(jnp.eye(x.size, dtype=x.dtype))


def _largest(function: Function, x: Vector, count: int, scale: ArrayLike) -> tuple[Array, ...]:
    def choose(values: Array) -> Array:
        return lax.top_k(values / scale, min(count, values.size))[1]

    return _some_rows(function, x, choose)


def query(
    problem: Problem,
    x: Vector,
    running: Bool[Array, ""],
    *,
    pieces: int = 1,
    rows: int = 1,
    split: bool = False,
    row_scale: ArrayLike = 1.0,
) -> Answer:
    """Call the problem's functions at `x`, which must be inside the bounds.

    Args:
        problem: any problem whose `groups` are absent, or give each row a group of its own.
        x: the point.
        running: if false, a host oracle is not called and the answer means nothing.
        pieces: how many of the largest pieces give a cut, largest first.
        rows: how many of the inequalities give a cut, violated or not, largest first.
        split: whether each term of a `Sum` gives a cut. Otherwise the sum gives one.
        row_scale: divides the inequalities for the purpose of ranking them.
    """
    sizes = Sizes.of(problem, x)
    fn = skip_unless(running, problem.fn, x)

    def evaluate(point: Vector) -> tuple[Answer, Bool[Array, ""]]:
        if problem.groups is None:
            values, source, slope = _largest(fn, point, pieces, 1.0)
            terms, value = jnp.max(values, keepdims=True), values[source]
        elif split:
            terms, source, slope = all_rows(fn, point)
            value = terms
        else:
            terms, _, slope = _largest(lambda x: jnp.sum(fn(x), keepdims=True), point, 1, 1.0)
            value, source = terms, jnp.full(1, WHOLE, jnp.int32)
        inequality = jnp.zeros(0, x.dtype)
        if problem.inequality is not None:
            constraint = skip_unless(running, problem.inequality, x)
            inequality, chosen, normal = _largest(constraint, point, rows, row_scale)
            value = jnp.concatenate([value, inequality[chosen]])
            slope = jnp.concatenate([slope, normal])
            source = jnp.concatenate([source, sizes.pieces + chosen])
        cuts = Cuts.at(point, value, slope, source)
        lacking = jnp.any(jnp.isfinite(value) & ~cuts.valid)
        return Answer(point, terms, inequality, cuts, jnp.int32(1)), lacking

    # Autodiff gives NaN on some kinks, such as that of a norm at zero. A cut from just beside it
    # is as good. The first pass of this loop is the call at `x` itself.
    eps = float(jnp.finfo(x.dtype).eps)
    shifts = jnp.asarray([0, 16 * eps, 16 * eps, eps**0.5], x.dtype)
    floors = jnp.asarray([0, eps, 1, 1], x.dtype)
    direction = jnp.asarray(1 + np.cos(np.arange(x.size)) / 2, x.dtype)

    def attempt(carry: tuple[Answer, Array]) -> tuple[Answer, Array]:
        old, _ = carry
        offset = shifts[old.calls] * (jnp.abs(x) + floors[old.calls]) * direction
        offset = jnp.where(old.calls == 2, -offset, offset)
        point = jnp.where(old.calls == 0, x, inside(x + offset, problem.lower, problem.upper))
        new, lacking = evaluate(point)
        first = select(old.calls == 0, new, old)
        return Answer(x, first.terms, first.inequality, new.cuts, old.calls + 1), lacking & running

    blank = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), jax.eval_shape(evaluate, x)[0])
    return lax.while_loop(
        lambda carry: carry[1] & (carry[0].calls < shifts.size), attempt, (blank, jnp.array(True))
    )[0]


def fingerprint(problem: Problem, x: Vector) -> UInt32[Array, " 2"]:
    """A digest of the problem's code, data and bounds: cuts carry over only if it is the same.

    Of a host oracle it knows only which Python function it is, so compare one answer as well.
    """
    problem = replace(problem, moving=None)
    return digest(lambda x: (problem.rows(x), eqx.filter(problem, eqx.is_array)), x)

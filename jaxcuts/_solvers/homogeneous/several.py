"""Where several cuts a call come from, if a function has no pieces of its own."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._core.problem import Function, Problem
from ..._core.report import Duals, Vector
from ..._trace.several import WithRows
from ..cutting import Answer, Sizes


class _Subtotals(eqx.Module):
    """The terms of a `Sum`, added up in `count` runs of neighbours."""

    terms: Function
    count: int = eqx.field(static=True)

    def __call__(self, x: Vector) -> Float[Array, " count"]:
        values = self.terms(x)
        runs = np.arange(values.size) * self.count // values.size
        return jax.ops.segment_sum(values, runs, self.count, indices_are_sorted=True)


def with_rows(problem: Problem, terms: int) -> Problem:
    """The same problem, with a row for each cut of a call. A `Sum` keeps so many `terms`."""
    if isinstance(problem.fn, WithRows):
        problem = replace(problem, fn=problem.fn.rows)
    if isinstance(problem.inequality, WithRows):
        problem = replace(problem, inequality=problem.inequality.rows)
    if problem.groups is None or not 0 < terms < problem.group_count:
        return problem
    groups = jnp.arange(terms, dtype=problem.groups.dtype)
    return replace(problem, fn=_Subtotals(problem.fn, terms), groups=groups, group_count=terms)


def of_the_functions(problem: Problem, answer: Answer) -> Answer:
    """What an answer of `with_rows(problem)` says of the functions of `problem` themselves.

    An oracle's later rows are other functions at each point, so they have no values to compare.
    """
    pieces, cuts = Sizes.of(with_rows(problem, 0), answer.x).pieces, answer.cuts
    if isinstance(problem.fn, WithRows):
        cuts = cuts.only((cuts.source == 0) | (cuts.source >= pieces))
    if isinstance(problem.inequality, WithRows):
        cuts = cuts.only(cuts.source <= pieces)
        answer = replace(answer, inequality=jnp.full_like(answer.inequality, answer.inequality[0]))
    return replace(answer, cuts=cuts)


def summed(problem: Problem, duals: Duals) -> Duals:
    """The duals of the rows of `problem`, from those of `with_rows(problem)`."""
    if isinstance(problem.fn, WithRows) and duals.weights is not None:
        duals = replace(duals, weights=jnp.sum(duals.weights, keepdims=True))
    if isinstance(problem.inequality, WithRows) and duals.inequality is not None:
        duals = replace(duals, inequality=jnp.sum(duals.inequality, keepdims=True))
    return duals

"""Where several cuts a call come from, if a function has no pieces of its own."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._core.problem import Function, Problem
from ..._core.report import Vector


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
    if problem.groups is None or not 0 < terms < problem.group_count:
        return problem
    groups = jnp.arange(terms, dtype=problem.groups.dtype)
    return replace(problem, fn=_Subtotals(problem.fn, terms), groups=groups, group_count=terms)

"""What the solvers on the path of centres have in common."""

from dataclasses import replace
from typing import ClassVar, TypeVar

import jax

from ..._core.problem import Problem
from ..._core.report import Vector
from ..._core.solver import AbstractSolver
from ..._trace.lift import Kink
from .model import kinks_of

State = TypeVar("State")

MOST_VARIABLES = 10_000
#: The most entries allowed in the Newton matrix and the Jacobian together: 2 GB in float64.
MOST_ENTRIES = 250_000_000


def _rows_of(kink: Kink) -> int:
    return kink.groups * {"pair": 1, "eigenvalue": kink.branches**2}.get(kink.kind, kink.branches)


def past_size_limit(problem: Problem, x: Vector) -> str | None:
    """What makes the problem too large for Newton's method, if anything does."""
    shapes = jax.eval_shape(lambda: replace(problem.rows(x), lower=None, upper=None))
    rows = sum(leaf.size for leaf in jax.tree.leaves(shapes))
    rows += sum(map(_rows_of, kinks_of(problem.fn) + kinks_of(problem.inequality)))
    if x.size <= MOST_VARIABLES and x.size * (x.size + rows) <= MOST_ENTRIES:
        return None
    return (
        f"{x.size:,} variables with {rows:,} rows are past its memory limit of "
        f"{MOST_VARIABLES:,} variables and {MOST_ENTRIES:,} matrix entries"
    )


class AbstractPathSolver(AbstractSolver[State]):
    """A Newton method on the path of centres."""

    kinds: ClassVar[tuple[str, ...]] = ("minimax",)
    default_rtol: ClassVar[tuple[float, float]] = (1e-4, 1e-8)
    smooths: ClassVar[bool] = True

    def check(self, problem: Problem, x: Vector) -> None:
        if (excess := past_size_limit(problem, x)) is not None:
            raise ValueError(
                f"{type(self).__name__} is a dense solver, and {excess}. Use ScaledSupergradient "
                "with an Optax inner solver, or SmoothedRadial."
            )

"""What the solvers on the path of centres have in common."""

from dataclasses import replace
from typing import ClassVar, TypeVar

import jax

from ..._core.problem import Problem
from ..._core.report import Vector
from ..._core.solver import AbstractSolver

State = TypeVar("State")

MOST_VARIABLES = 10_000
#: The most entries allowed in the Newton matrix and the Jacobian together: 2 GB in float64.
MOST_ENTRIES = 250_000_000


class AbstractPathSolver(AbstractSolver[State]):
    """A dense Newton method for smooth pieces."""

    kinds: ClassVar[tuple[str, ...]] = ("minimax",)
    default_rtol: ClassVar[tuple[float, float]] = (1e-4, 1e-8)
    smooths: ClassVar[bool] = True

    def check(self, problem: Problem, x: Vector) -> None:
        shapes = jax.eval_shape(lambda: replace(problem.rows(x), lower=None, upper=None))
        rows = sum(leaf.size for leaf in jax.tree.leaves(shapes))
        if x.size > MOST_VARIABLES or x.size * (x.size + rows) > MOST_ENTRIES:
            raise ValueError(
                f"{type(self).__name__} is a dense solver, and {x.size:,} variables with {rows:,} "
                f"rows are past its memory limit of {MOST_VARIABLES:,} variables and "
                f"{MOST_ENTRIES:,} matrix entries. Use ScaledSupergradient with an Optax inner "
                "solver, or SmoothedRadial."
            )

"""What the solvers on the path of centres have in common."""

from typing import ClassVar, TypeVar

from ..._core.problem import Problem
from ..._core.report import Vector
from ..._core.solver import AbstractSolver
from .sparsity import MOST_ENTRIES, MOST_VARIABLES, count_rows, dense_fits, sparsity_of

State = TypeVar("State")


def past_size_limit(problem: Problem, x: Vector) -> str | None:
    """What makes the problem too large for Newton's method, if anything does."""
    rows = count_rows(problem, x)
    if dense_fits(x.size, rows) or (sparsity := sparsity_of(problem, x)).banded:
        return None
    return (
        f"{x.size:,} variables with {rows:,} rows are past its memory limit of "
        f"{MOST_VARIABLES:,} variables and {MOST_ENTRIES:,} matrix entries, and {sparsity.reason}"
    )


class AbstractPathSolver(AbstractSolver[State]):
    """A Newton method on the path of centres."""

    kinds: ClassVar[tuple[str, ...]] = ("minimax",)
    default_rtol: ClassVar[tuple[float, float]] = (1e-4, 1e-8)
    smooths: ClassVar[bool] = True
    factorises: ClassVar[bool] = True

    def check(self, problem: Problem, x: Vector) -> None:
        if (excess := past_size_limit(problem, x)) is not None:
            raise ValueError(
                f"{type(self).__name__} factorises a matrix, and {excess}. Use ScaledSupergradient "
                "with an Optax inner solver, or SmoothedRadial."
            )

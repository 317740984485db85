"""What the solvers on the path of centres have in common."""

from typing import ClassVar, TypeVar

from ..._core.problem import Problem
from ..._core.report import Vector
from ..._core.solver import AbstractSolver
from .sparsity import MOST_ENTRIES, MOST_VARIABLES, count_rows, dense_fits, form_of

State = TypeVar("State")


def past_size_limit(problem: Problem, x: Vector) -> str | None:
    """What makes the problem too large for Newton's method, if anything does."""
    rows = count_rows(problem, x)
    if dense_fits(x.size, rows) or (form := form_of(problem, x)).sparse:
        return None
    return (
        f"{x.size:,} variables with {rows:,} rows are past its memory limit of "
        f"{MOST_VARIABLES:,} variables and {MOST_ENTRIES:,} matrix entries. Its "
        f"equations would be {form.words}"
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
                f"The interior-point method factorises a matrix, and {excess}. Respell that, or "
                "pass a `solver` that factorises none: ScaledSupergradient with an Optax inner "
                "solver, or SmoothedRadial."
            )

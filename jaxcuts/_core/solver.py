"""The protocol that every solver follows."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, Generic, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from .flatten import Shapes
from .problem import Problem
from .report import Duals, Report, Scalar, Start, Vector

State = TypeVar("State")


def number(value: Any) -> Any:
    """Field converter: a number becomes an array, so that a new value does not recompile."""
    if value is None or isinstance(value, jax.Array):
        return value
    return np.asarray(value, np.float64)


def check_range(
    name: str, value: Any, low: float, high: float = np.inf, *, allow_low: bool = False
) -> None:
    """Raise unless `low < value < high`. `None` passes, and so does a traced value."""
    if value is None:
        return
    if np.shape(value) != ():
        raise ValueError(f"`{name}` must be a single number, but has shape {np.shape(value)}.")
    if isinstance(value, jax.core.Tracer):  # pyright: ignore[reportAttributeAccessIssue]
        return
    value = float(value)
    if not (low < value < high or (allow_low and value == low)):
        interval = f"{'[' if allow_low else '('}{low:g}, {high:g})"
        raise ValueError(f"`{name}` must lie in {interval}, but is {value:g}.")


class AbstractSolver(eqx.Module, Generic[State]):
    """A fixed-shape state machine: `init`, `step`, and a `report` of where it stands.

    The loop owns step limits, the test of success, the best point, history, progress and the
    check for NaN. Success needs `gap <= atol + rtol * |objective|`.

    Attributes:
        rtol: the relative tolerance. The default depends on the solver and the dtype.
        atol: the absolute tolerance. The default is `rtol` times the smaller of 1 and the size of
            the function, `Report.size`.
    """

    rtol: Any = eqx.field(default=None, converter=number, kw_only=True)
    atol: Any = eqx.field(default=None, converter=number, kw_only=True)

    #: The entry points that the solver serves.
    kinds: ClassVar[tuple[str, ...]] = ("minimax", "minimise")
    #: The default `rtol` in float32 and in float64.
    default_rtol: ClassVar[tuple[float, float]] = (1e-4, 1e-6)
    #: Whether the solver can stop at the centre that `smoothing` names.
    smooths: ClassVar[bool] = False
    #: Whether it factorises a matrix, and so by default computes in float64.
    factorises: ClassVar[bool] = False

    def __check_init__(self) -> None:
        check_range("rtol", self.rtol, 0, allow_low=True)
        check_range("atol", self.atol, 0, allow_low=True)

    def relative_tolerance(self, dtype: Any) -> Scalar:
        """`rtol`, or its default for this dtype."""
        default = self.default_rtol[jnp.finfo(dtype).bits > 32]
        return jnp.asarray(default if self.rtol is None else self.rtol, dtype)

    def tolerance(self, objective: Scalar, size: Scalar) -> Scalar:
        """The largest gap that counts as success."""
        rtol = self.relative_tolerance(objective.dtype)
        atol = rtol * jnp.minimum(1, size) if self.atol is None else self.atol
        return jnp.asarray(atol, objective.dtype) + rtol * jnp.abs(objective)

    def _for_rounded_data(self, problem: Problem, dtype: Any) -> "AbstractSolver | None":
        """The solver with float32's default tolerance, if the data but not the solve have that."""
        if self.rtol is not None or problem.precision(dtype) == jnp.finfo(dtype).eps:
            return None
        rtol = jnp.asarray(self.default_rtol[0], dtype)
        return eqx.tree_at(lambda s: s.rtol, self, rtol, is_leaf=lambda leaf: leaf is None)

    def feasibility_tolerance(self, size: Array) -> Array:
        """The violation allowed of a constraint with this size near the start, rounding aside."""
        default = self.default_rtol[jnp.finfo(size.dtype).bits > 32]
        rtol = self.relative_tolerance(size.dtype)
        return jnp.where(rtol > 0, rtol, default) * jnp.minimum(1, size)

    def extend(
        self, problem: Problem, x: Vector, shapes: Shapes, pieces: Shapes, args: PyTree
    ) -> Problem:
        """The problem of `minimax`, with what the solver's options need of the user's input."""
        return problem

    def _retraced(self, pieces: Callable[[], PyTree], args: PyTree) -> "AbstractSolver":
        """For `minimax`, the solver with any function of the user's in it as that is now."""
        return self

    def _planned(self, problem: Problem, x: Vector) -> "tuple[Problem, AbstractSolver]":
        return problem, self

    def check(self, problem: Problem, x: Vector) -> None:
        """Raise, at trace time, if the problem does not fit the solver."""

    def default_max_steps(self, problem: Problem, x: Vector) -> int:
        """The step limit when the user gives none."""
        return 1000

    def _first_try(self, problem: Problem, start: Start) -> "tuple[AbstractSolver | None, Start]":
        """A quicker solver, whose answer is dropped unless it is a success, and the start for both.

        Its evidence is like this solver's, but with an `inverse`.
        """
        return None, start

    @abc.abstractmethod
    def init(self, problem: Problem, start: Start) -> State:
        """The state before the first step."""

    @abc.abstractmethod
    def step(self, problem: Problem, state: State, running: Bool[Array, ""]) -> State:
        """The next state.

        Under `vmap` a finished instance is still stepped, with `running` false, and the result is
        dropped. Inner loops and host calls should then do no work.
        """

    @abc.abstractmethod
    def report(self, problem: Problem, state: State) -> Report:
        """Where the solver stands. It is called after `init` and after every step."""

    def finish(self, problem: Problem, state: State, report: Report) -> Report:
        """Complete the best report, which now holds the result, once the loop has ended."""
        return report

    def local_problem(self, problem: Problem, report: Report) -> Problem:
        """The smooth problem whose optimality conditions `report` meets: it is differentiated."""
        return problem

    def public_duals(self, problem: Problem, report: Report) -> Duals:
        """The duals of the rows of `problem`, from those of the local problem."""
        return report.duals

    def refuses_derivative(self, problem: Problem, differentiate: str) -> str | None:
        """Why the derivative that `differentiate` asks for cannot be given, if it cannot."""
        return problem.refuses_derivative()

    def resolution(self, dtype: Any) -> float:
        """How nearly dependent the active rows must be for the derivative to merge them."""
        return float(jnp.finfo(dtype).eps) ** (2 / 3)

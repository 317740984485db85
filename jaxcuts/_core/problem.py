"""A problem as solvers see it: functions of one flat vector."""

from collections.abc import Callable
from dataclasses import replace
from typing import ClassVar, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from .report import Duals, Report, Scalar, Vector

Function = Callable[[Vector], Float[Array, " rows"]]


def weighted_sum(weights: Array, values: Array) -> Scalar:
    """`weights @ values`, in which a row of zero weight may be infinite."""
    return jnp.sum(weights * jnp.where((weights == 0) & ~jnp.isfinite(values), 0, values))


class Standing(Protocol):
    """What decides between two points. A `Report` has it."""

    @property
    def objective(self) -> Scalar: ...
    @property
    def infeasibility(self) -> Scalar: ...
    @property
    def feasible(self) -> Bool[Array, ""]: ...


def at_least_as_good(new: Standing, kept: Standing) -> Bool[Array, ""]:
    """The rule for the best point: feasible first, then lower, or else less infeasible.

    An infeasible point that has a value is not given up for one that has none.
    """
    valued = jnp.isfinite(new.objective) | ~jnp.isfinite(kept.objective)
    return jnp.where(
        kept.feasible,
        new.feasible & (new.objective <= kept.objective),
        new.feasible | (valued & ~(new.infeasibility > kept.infeasibility)),
    )


class Problem(eqx.Module):
    """Minimise the largest row of `fn`, subject to constraints; an entry point may subclass it.

    The functions are PyTrees whose leaves are the data that they read, so the derivative with
    respect to a problem is the derivative with respect to `args`, closures and bounds.

    Attributes:
        kind: the name of the entry point.
        groups: if given, the objective is the sum over the groups of each one's largest row.
            Row i belongs to group `groups[i]`, one of `group_count`.
        smoothing: the barrier weight at which to stop, if not at the optimum.
        symmetric: whether `gradient` is that of a function.
        data_eps: the precision of the data, if they came in another dtype than the solver's.
        moving: for each kind of row, whether the derivative of x must allow for its data to change.
    """

    kind: str = eqx.field(static=True)
    fn: Function
    inequality: Function | None = None
    equality: Function | None = None
    lower: Vector | None = None
    upper: Vector | None = None
    smoothing: Scalar | None = None
    groups: Int[Array, " rows"] | None = None
    group_count: int = eqx.field(static=True, default=1)
    symmetric: bool = eqx.field(static=True, default=True)
    data_eps: float = eqx.field(static=True, default=0.0, kw_only=True)
    moving: Duals | None = eqx.field(default=None, kw_only=True)

    #: A value of the objective that is low enough, if the minimum itself is not wanted.
    goal: ClassVar[float | None] = None
    #: Whether the functions are taken to be convex.
    convex: ClassVar[bool] = True
    #: Whether the slope of `fn` is a monotone operator, and its value means nothing.
    is_operator: ClassVar[bool] = False
    #: Whether the functions are only the latest cuts of some others. They then have no curvature,
    #: and the inequality's cuts need not be the tangents of one function.
    is_cut: ClassVar[bool] = False
    #: Whether a slope within the rounding of the data is taken for none.
    has_rounded_slope: ClassVar[bool] = False

    @property
    def has_smooth_rows(self) -> bool:
        """Whether the entry point asks the user for rows with no kinks."""
        return self.kind == "minimax"

    def precision(self, dtype: DTypeLike) -> float:
        """ε of the data or of this dtype, whichever is coarser.

        It decides what counts as consistent, dependent or semidefinite.
        """
        return max(self.data_eps, float(jnp.finfo(dtype).eps))

    def objective(self, x: Vector) -> Scalar:
        """The function to minimise."""
        if self.groups is None:
            # The derivative of `max` compares values that the compiler may round in two ways.
            values = self.fn(x)
            return values[jnp.argmax(values)]
        return jnp.sum(jax.ops.segment_max(self.fn(x), self.groups, self.group_count))

    def rows(self, x: Vector) -> Duals:
        """The value of every row. Those of the constraints are at most zero where they hold."""
        return replace(
            self.bound_rows(x),
            weights=self.fn(x),
            inequality=None if self.inequality is None else self.inequality(x),
            equality=None if self.equality is None else self.equality(x),
        )

    def bound_rows(self, x: Vector) -> Duals:
        return Duals(
            lower=None if self.lower is None else self.lower - x,
            upper=None if self.upper is None else x - self.upper,
        )

    def _summed(self, x: Vector, duals: Duals, product: Callable[[Array, Array], Scalar]) -> Scalar:
        def term(dual: Array | None, values: Array) -> Scalar | None:
            return None if dual is None else product(dual, values)

        terms = jax.tree.map(term, duals, self.rows(x), is_leaf=lambda dual: dual is None)
        return sum(jax.tree.leaves(terms), jnp.zeros((), x.dtype))

    def lagrangian(self, x: Vector, duals: Duals) -> Scalar:
        """The sum of dual × row. Its derivative in the data is that of the optimal value."""
        return self._summed(x, duals, weighted_sum)

    def gradient(self, x: Vector, duals: Duals) -> Vector:
        """What vanishes at a solution: the gradient of the rows, summed with the duals."""
        # Masking the infinite rows would change no slope, and would need their values.
        return jax.grad(self._summed)(x, duals, lambda dual, values: jnp.sum(dual * values))

    def is_finite(self, report: Report) -> Bool[Array, ""]:
        """Whether the solve can go on. Until it is feasible, a solver may report `inf`."""
        waiting = jnp.isposinf(report.objective) & ~report.feasible
        return jnp.all(jnp.isfinite(report.x)) & (jnp.isfinite(report.objective) | waiting)

    def is_solved(self, report: Report, tolerance: Scalar) -> Bool[Array, ""]:
        """The test of success."""
        solved = report.feasible & jnp.isfinite(report.objective) & (report.error <= tolerance)
        if self.data_eps > jnp.finfo(report.x.dtype).eps:
            solved &= jnp.max(jnp.abs(report.x)) <= jnp.finfo(jnp.float32).max.item()
        return solved

    def is_infeasible(self, report: Report, tolerance: Scalar) -> Bool[Array, ""] | None:
        """Whether the report's bound shows that there is no answer, or `None` if no bound can."""
        return None

    def prefers(self, new: Report, kept: Report) -> Bool[Array, ""]:
        """Whether `new` is at least as good a point as `kept`."""
        return at_least_as_good(new, kept)

    def refuses_derivative(self) -> str | None:
        """Why the answer has no derivative whichever solver finds it, if it has none."""
        return None

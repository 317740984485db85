"""What every entry point returns."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .flatten import Held
from .loop import Outcome
from .report import Duals
from .results import RESULTS, name_of


class Multipliers(eqx.Module):
    """The multipliers of the constraints, each shaped like its constraint, or `None`.

    The Lagrangian adds multiplier × constraint, so those of inequalities are not negative.
    """

    lower: PyTree = None
    upper: PyTree = None
    inequality: PyTree = None
    equality: PyTree = None
    coupling: PyTree = None
    cone: PyTree = None


class Stats(eqx.Module):
    """The work done. A black-box solver's step is one oracle call."""

    steps: Int[Array, ""]
    oracle_calls: Int[Array, ""]
    newton_steps: Int[Array, ""]


class History(eqx.Module):
    """One row for each step, and NaN after the end: the best point so far, and the step's bound."""

    _x: Held
    objective: Float[Array, " steps"]
    lower_bound: Float[Array, " steps"]

    @property
    def x(self) -> PyTree:
        return self._x.tree


class Solution(eqx.Module):
    """An answer and its certificate. A field that does not apply is `None`.

    Attributes:
        x: the best point found, shaped like `x0`.
        objective: the user's function at `x`.
        lower_bound: a bound on the optimum from the dual weights, or -inf if there is none.
        gap: `objective - lower_bound`.
        radius: the bound holds for feasible points within this distance of `x`.
        stationarity: the largest entry of the slope that the weights and multipliers leave over.
        infeasibility: the largest violation of a constraint.
        weights: for `minimax`, the dual weight of each piece, shaped like the pieces.
        multipliers: those of the constraints.
        result: how the solve ended, a member of `RESULTS`.
        stats: the work done.
        history: the course of the solve, with `history=True`.
        derivative_trusted: whether the derivative of `x` can be relied on. It is false after a
            failure, where the active set is about to change, and where that set is not known.
    """

    _x: Held
    objective: Float[Array, ""]
    lower_bound: Float[Array, ""]
    gap: Float[Array, ""]
    radius: Float[Array, ""]
    stationarity: Float[Array, ""]
    infeasibility: Float[Array, ""]
    weights: PyTree
    multipliers: Multipliers
    result: RESULTS
    stats: Stats
    history: History | None
    _memory: PyTree
    derivative_trusted: Bool[Array, ""] | None = None

    @property
    def x(self) -> PyTree:
        return self._x.tree

    @property
    def success(self) -> Bool[Array, ""]:
        """Whether `result` is `RESULTS.success`."""
        return self.result == RESULTS.success

    def __repr__(self) -> str:
        shown = (self.result, self.objective, self.gap, self.stats.steps)
        if not all(_is_concrete(leaf) for leaf in jax.tree.leaves(shown)):
            return f"Solution(objective={self.objective!r}, ...)"
        gap, steps = np.asarray(self.gap), np.asarray(self.stats.steps)
        if gap.ndim == 0:
            return (
                f"Solution({name_of(self.result)}, objective={float(self.objective):.9g}, "
                f"gap={gap:.2g}, steps={steps}, x={_brief(self.x)})"
            )
        codes, structure = jax.tree.flatten(self.result)
        tally = ", ".join(
            f"{count} {name_of(structure.unflatten([np.asarray(code)]))}"
            for code, count in zip(*np.unique(codes[0], return_counts=True), strict=True)
        )
        return (
            f"Solution(batch of {gap.shape}: {tally or 'empty'}, "
            f"largest gap={gap.max(initial=0):.2g}, most steps={steps.max(initial=0)})"
        )


def _is_concrete(leaf: Any) -> bool:
    return eqx.is_array(leaf) and not isinstance(leaf, jax.core.Tracer)  # pyright: ignore


def _brief(x: PyTree) -> str:
    if _is_concrete(x) and x.size <= 6:
        return np.array2string(np.asarray(x).ravel(), precision=6, separator=", ")
    return eqx.tree_pformat(x) if eqx.is_array(x) else type(x).__name__


def assemble(outcome: Outcome, duals: Duals) -> Solution:
    """The solution for an outcome, in flat arrays. `duals` are the solver's `public_duals`."""
    report, history = outcome.report, None
    solved = report.result == RESULTS.success
    if outcome.history is not None:
        points, objectives, bounds = outcome.history
        # A solver may improve its answer once the loop has ended. That counts to the last step.
        last = solved & (jnp.arange(len(points), dtype=outcome.steps.dtype) == outcome.steps - 1)
        x, objective = jax.lax.stop_gradient((report.x, report.objective))
        points = jnp.where(last[:, None], x[None], points)
        objectives = jnp.where(last, jnp.fmin(objectives, objective), objectives)
        history = History(Held(points), objectives, bounds)
    return Solution(
        _x=Held(report.x),
        objective=report.objective,
        lower_bound=report.lower_bound,
        gap=jax.lax.stop_gradient(report.gap),
        radius=report.radius,
        stationarity=report.stationarity,
        infeasibility=report.infeasibility,
        weights=duals.weights,
        multipliers=Multipliers(duals.lower, duals.upper, duals.inequality, duals.equality),
        result=report.result,
        stats=Stats(outcome.steps, report.oracle_calls, report.newton_steps),
        history=history,
        _memory=report.memory,
        derivative_trusted=solved if report.trusted is None else solved & report.trusted,
    )

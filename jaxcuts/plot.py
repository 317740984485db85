"""Pictures of a solve that was run with `history=True`. They need the `plot` extra."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from ._core.extras import import_extra
from ._core.flatten import Shapes, flatten, split_variables
from ._core.solution import History, Solution
from ._trace.calling import call
from ._trace.kinks import steady

__all__ = ["convergence", "gap", "plane"]

_GRID = 200
_LEVELS = 14


def _axes(ax: Any) -> Any:
    pyplot = import_extra("matplotlib.pyplot", "plot", "`jaxcuts.plot`")
    return pyplot.subplots(layout="constrained")[1] if ax is None else ax


def _history(sol: Solution) -> tuple[History, int]:
    """The history, and how many of its rows are filled."""
    if sol.history is None:
        raise ValueError("This solution has no history to plot. Solve with `history=True`.")
    if sol.objective.ndim > 0:
        raise ValueError(
            "This solution is a batch. Plot one instance: `jax.tree.map(lambda a: a[i], sol)`."
        )
    return sol.history, int(sol.stats.steps)


def _curves(sol: Solution) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The step numbers, the objective and the bound, with NaN where either is infinite."""
    history, steps = _history(sol)
    curves = np.array([history.objective[:steps], history.lower_bound[:steps]], float)
    objective, bound = np.where(np.isfinite(curves), curves, np.nan)
    return np.arange(1, steps + 1), objective, bound


def _label_steps(ax: Any) -> None:
    ax.set_xlabel("step")
    ax.xaxis.get_major_locator().set_params(integer=True)


def convergence(sol: Solution, *, ax: Any = None) -> Any:
    """Draw the best objective and the lower bound against the step, and return the axes."""
    steps, objective, bound = _curves(sol)
    ax = _axes(ax)
    ax.plot(steps, objective, ".-", label="objective")
    ax.plot(steps, bound, ".-", label="lower bound")
    if np.any(np.isfinite(objective)) and np.any(np.isfinite(bound)):
        top, final = np.nanmax(objective), np.nanmax(bound)
        # An early bound can be so low that it would flatten everything else.
        if top > final and np.nanmin(bound) < final - (top - final):
            ax.set_ylim(final - (top - final), top + 0.1 * (top - final))
    _label_steps(ax)
    ax.set_ylabel("value")
    ax.legend()
    return ax


def gap(sol: Solution, *, optimum: float | None = None, ax: Any = None, **style: Any) -> Any:
    """Draw the gap against the step on a logarithmic scale, and return the axes.

    Args:
        sol: one solution with a history.
        optimum: if given, the distance of the objective from it is drawn in place of the gap.
        ax: Matplotlib axes. New ones are made by default.
        **style: keywords of the line, such as `label`.
    """
    steps, objective, bound = _curves(sol)
    distance = objective - bound if optimum is None else np.abs(objective - optimum)
    ax = _axes(ax)
    ax.semilogy(steps, np.where(distance > 0, distance, np.nan), **style)
    if ax.get_xscale() == "linear":
        _label_steps(ax)
    ax.set_ylabel("gap" if optimum is None else "distance from the optimum")
    return ax


def _window(path: np.ndarray) -> np.ndarray:
    """Limits that hold the path with a margin."""
    low, high = path.min(axis=0), path.max(axis=0)
    span = np.maximum(high - low, 0.3 * np.max(high - low))
    span = np.where(span > 0, span, 1 + np.abs(high))
    return ((low + high) / 2)[:, None] + 0.75 * np.outer(span, [-1, 1])


def plane(
    fn: Callable[[Any, Any], PyTree],
    sol: Solution,
    args: PyTree = None,
    *,
    points: ArrayLike | None = None,
    cuts: int = 8,
    limits: ArrayLike | None = None,
    ax: Any = None,
) -> Any:
    """Draw the level sets, cuts and path of a solve in two variables, and return the axes.

    Args:
        fn: the function that was solved. If it returns several pieces, the largest is drawn.
        sol: its solution. The path is that of the best centre after each step.
        args: the data of `fn`.
        points: a path to draw instead, with two numbers in each row.
        cuts: at how many of the first points to draw the cut, with its excluded side shaded.
        limits: `((left, right), (bottom, top))`. By default they hold the path.
        ax: Matplotlib axes. New ones are made by default.
    """
    variables, constants = split_variables(sol.x)
    if points is None:
        history, steps = _history(sol)
        leaves = jax.tree.leaves(split_variables(history.x)[0])
        points = np.hstack([np.reshape(leaf, (len(leaf), -1)) for leaf in leaves])[:steps]
    shapes, dtype = Shapes.of(variables), sol.objective.dtype
    if shapes.size != 2:
        raise ValueError(f"`plane` draws problems in two variables, but this has {shapes.size}.")
    answer = np.asarray(flatten(variables, dtype), float)
    path = np.asarray(points, float).reshape(-1, 2)
    path = path[np.any(np.diff(path, axis=0, prepend=np.nan) != 0, axis=1)]
    window = _window(np.vstack([path, answer])) if limits is None else np.asarray(limits, float)
    ax = _axes(ax)

    def height(x: Array) -> Array:
        return jnp.max(flatten(call(fn, eqx.combine(shapes.unflatten(x), constants), args), dtype))

    grid = np.stack(np.meshgrid(*(np.linspace(low, high, _GRID) for low, high in window)), axis=-1)
    heights = jax.jit(jax.vmap(height))(grid.reshape(-1, 2).astype(dtype))
    heights = np.ma.masked_invalid(np.asarray(heights).reshape(_GRID, _GRID))
    # Levels at these quantiles are about evenly spaced in the plane, however fast `fn` grows.
    levels = np.unique(np.quantile(heights.compressed(), np.linspace(0.04, 0.98, _LEVELS) ** 2))
    ax.contour(grid[..., 0], grid[..., 1], heights, levels, colors="0.6", linewidths=0.6)

    gradient = jax.jit(jax.vmap(jax.grad(steady(height))))
    slopes = np.asarray(gradient(path[:cuts].astype(dtype)), float)
    for point, slope in zip(path[:cuts], slopes, strict=True):
        if 0 < np.linalg.norm(slope) < np.inf:
            far = 2 * np.max(np.abs(window - point[:, None]))
            uphill = far * slope / np.linalg.norm(slope)
            along = np.array([-uphill[1], uphill[0]])
            ends = np.array([point - along, point + along])
            ax.fill(*np.vstack([ends, ends[::-1] + uphill]).T, color="C1", alpha=0.06, linewidth=0)
            ax.plot(*ends.T, color="C1", linewidth=0.7, gid="cut")
    ax.plot(*path.T, "o-", color="C0", markersize=3, linewidth=1, label="path")
    ax.plot(*answer, "*", color="C3", markersize=10, label="answer")
    ax.set(xlim=window[0], ylim=window[1])
    return ax

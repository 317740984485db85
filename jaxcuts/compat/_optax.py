"""Worst-group training in an ordinary loop."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Int, PyTree

from .._core.flatten import Shapes, flatten, working_dtype
from .._core.solver import check_range
from .._solvers.supergradient.ascent import scaled_step

#: The part of the weighted loss that the default barrier may cost.
_BARRIER_PART = 0.01


class WorstGroupState(NamedTuple):
    """The steps taken, and the weight of each group, shaped like the losses."""

    steps: Int[Array, ""]
    weights: PyTree


class Reweighting(NamedTuple):
    """`init` and `update`, as in Optax, except that `update` returns weights and not updates."""

    init: Callable[[PyTree], WorstGroupState]
    update: Callable[..., tuple[PyTree, WorstGroupState]]


def worst_group(
    step_size: optax.ScalarOrSchedule = 0.02, barrier: float | None = None
) -> Reweighting:
    """Moves weight towards the groups of highest loss, by Sturm and Zhang's scaled step.

    `init(losses)` reads only the shape of the per-group losses. `update(losses, state)` returns the
    new weights, which sum to 1 and carry no derivative, and the new state. Train on the weighted
    sum of the losses. A loss that is not finite, as of a group missing from a batch, counts as
    average. For a form that composes with Optax, see `worst_group_ascent`.

    Args:
        step_size: a number or an Optax schedule. No weight changes by more than this fraction of
            itself in one step, and never by more than half.
        barrier: μ, which keeps the weights off zero at the cost of at most μ for each group. By
            default that cost is 1% of the weighted loss.
    """
    if not callable(step_size):
        check_range("step_size", step_size, 0, 1)
    check_range("barrier", barrier, 0)

    def init(params: PyTree) -> WorstGroupState:
        shapes = Shapes.of(params)
        if shapes.size == 0:
            raise ValueError("`init` needs the losses, one for each group, but got none.")
        weights = jnp.full(shapes.size, 1 / shapes.size, working_dtype(params))
        return WorstGroupState(jnp.zeros((), jnp.int32), shapes.unflatten(weights))

    def update(updates: PyTree, state: PyTree, params: PyTree = None) -> tuple[PyTree, PyTree]:
        shapes, dtype = Shapes.of(state.weights), working_dtype(state.weights)
        if Shapes.of(updates) != shapes:
            raise ValueError(
                f"The losses have shape {jax.tree.map(jnp.shape, updates)}, but `init` saw "
                f"{jax.tree.map(jnp.shape, state.weights)}."
            )
        weights, losses = jax.lax.stop_gradient(
            (flatten(state.weights, dtype), flatten(updates, dtype))
        )
        seen = jnp.where(jnp.isfinite(losses), weights, 0)
        mean = seen @ jnp.where(seen > 0, losses, 0) / jnp.where(jnp.any(seen > 0), seen.sum(), 1)
        mu = _BARRIER_PART * jnp.abs(mean) / shapes.size if barrier is None else barrier
        length = step_size(state.steps) if callable(step_size) else step_size
        weights = scaled_step(
            weights,
            jnp.where(seen > 0, losses, mean),
            jnp.asarray(mu, dtype),
            jnp.asarray(length, dtype),
        )
        shaped = shapes.unflatten(weights)
        return shaped, WorstGroupState(state.steps + 1, shaped)

    return Reweighting(init, update)


def worst_group_ascent(
    step_size: optax.ScalarOrSchedule = 0.02, barrier: float | None = None
) -> optax.GradientTransformation:
    """The step of `worst_group` as an Optax transformation, whose parameters are the weights.

    Start from positive weights that sum to 1. `update(losses, state, weights)` returns the change
    that `optax.apply_updates` adds to them. The losses are the weights' gradient of the weighted
    loss, and the step ascends it. The arguments are those of `worst_group`.
    """
    reweighting = worst_group(step_size, barrier)

    def init(params: PyTree) -> optax.ScaleByScheduleState:
        return optax.ScaleByScheduleState(reweighting.init(params).steps)

    def update(updates: PyTree, state: PyTree, params: PyTree = None) -> tuple[PyTree, PyTree]:
        if params is None:
            raise ValueError("`update` needs the weights: `update(losses, state, weights)`.")
        params = jax.lax.stop_gradient(params)
        weights, after = reweighting.update(updates, WorstGroupState(state.count, params))
        return jax.tree.map(jnp.subtract, weights, params), optax.ScaleByScheduleState(after.steps)

    return optax.GradientTransformation(init, update)

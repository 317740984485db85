"""The proximal analytic centre of an epigraph model, by primal-dual Newton steps.

With `d` the step from the best point, `t` one height for each group of cuts (zero at
the best point) and `s = t[group] + error − slope · d` the slacks, the centre minimises

    ½ Σ stiffness · d² / μ − Σ ln s − Σ ln(distance to each bound) − w ln(−Σ t),

where `w` is the weight on the upper bound and μ = −Σ t / w at the centre itself. The
weights `μ / s` of each group then sum to 1, which makes them a dual solution.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._numerics.ridge import Ridge

_WARM_STEPS = 15
_COLD_STEPS = 80
_TO_BOUNDARY = 0.97
_FASTEST_SHRINK = 0.1


class Model(eqx.Module):
    """A sum of maxima of cuts, seen from the best point.

    `lower` and `upper` bound the step. Where they are equal the variable stays put.
    Each barrier term adds `emphasis` to the upper bound's weight. The centre is not
    resolved beyond a duality gap of `resolution`.
    """

    slope: Float[Array, "rows n"]
    error: Float[Array, " rows"]
    group: Int[Array, " rows"]
    valid: Bool[Array, " rows"]
    stiffness: Float[Array, " n"]
    lower: Float[Array, " n"]
    upper: Float[Array, " n"]
    emphasis: Float[Array, ""]
    resolution: Float[Array, ""]
    groups: int = eqx.field(static=True)

    def total(self, rows: Array) -> Array:
        """Sums over the rows of each group."""
        return jax.ops.segment_sum(rows, self.group, self.groups)

    def highest(self, rows: Float[Array, " rows"]) -> Float[Array, " groups"]:
        """The greatest valid entry of each group, and 0 for an empty group."""
        rows = jnp.where(self.valid, rows, -jnp.inf)
        top = jax.ops.segment_max(rows, self.group, self.groups)
        return jnp.where(jnp.isneginf(top), 0, top)

    def normalise(self, weights: Float[Array, " rows"]) -> Float[Array, " rows"]:
        """Makes the weights of each group sum to 1."""
        weights = jnp.where(self.valid, weights, 0)
        return weights / _positive(self.total(weights))[self.group]

    def heights(self, step: Float[Array, " n"]) -> Float[Array, " rows"]:
        return self.slope @ step - self.error

    def change(self, step: Float[Array, " n"]) -> Float[Array, ""]:
        """How much the model says that `step` changes the function."""
        return jnp.sum(self.highest(self.heights(step)))


class Centre(NamedTuple):
    """A centre. A zero weight marks a row that it has not yet seen."""

    step: Float[Array, " n"]
    weights: Float[Array, " rows"]
    bound_weights: Float[Array, "2 n"]
    barrier: Float[Array, ""]
    converged: Bool[Array, ""]
    newton_steps: Int[Array, ""]


class _Iterate(NamedTuple):
    """Slacks, duals and residuals list the cuts, the lower bounds and the upper ones.

    The residual of the slacks is carried, not recomputed: Newton's method would
    otherwise chase its rounding error, which can exceed the smallest slack.
    """

    step: Array
    height: Array
    slack: Array
    dual: Array
    residual: Array


def _positive(x: Array) -> Array:
    return jnp.where(x > 0, x, 1)


def _split(model: Model, stacked: Array) -> tuple[Array, Array]:
    rows = model.error.size
    return stacked[:rows], stacked[rows:].reshape(2, -1)


def _stack(rows: Array, bounds: Array) -> Array:
    return jnp.concatenate([rows, bounds.ravel()])


def _bounded(model: Model) -> Bool[Array, "2 n"]:
    finite = jnp.isfinite(jnp.stack([model.lower, model.upper]))
    return finite & (model.lower < model.upper)[None]


def _room(model: Model, step: Array) -> Float[Array, "2 n"]:
    room = jnp.stack([step - model.lower, model.upper - step])
    return jnp.where(_bounded(model), room, 1)


def _iterate(model: Model, step, height, slack, dual) -> _Iterate:
    live = _stack(model.valid, _bounded(model))
    actual = _stack(height[model.group] - model.heights(step), _room(model, step))
    return _Iterate(
        step=step,
        height=jnp.sum(height),
        slack=jnp.where(live, slack, 1),
        dual=jnp.where(live, dual, 0),
        residual=jnp.where(live, actual - slack, 0),
    )


def _warm(model: Model, old: Centre) -> _Iterate:
    """Keeps the old centre, and gives the cuts that it violates a nominal slack."""
    barrier, dtype = old.barrier, old.step.dtype
    weights = model.normalise(old.weights)
    heights = model.heights(old.step)
    count = model.total(model.valid.astype(dtype))
    known = model.total(weights) > 0
    height = jnp.where(known, model.total(weights * heights), model.highest(heights))
    height += barrier * count
    nominal = barrier / jnp.maximum(weights, 1 / _positive(count)[model.group])
    slack = jnp.maximum(height[model.group] - heights, nominal)
    weights = model.normalise(jnp.maximum(weights, 0.1 * barrier / slack))
    weights = model.normalise(jnp.where(old.weights > 0, weights, barrier / slack))

    natural = jnp.sqrt(barrier / model.stiffness)[None]
    nominal = barrier / jnp.maximum(old.bound_weights, barrier / natural)
    room = jnp.maximum(_room(model, old.step), nominal)
    pressure = jnp.maximum(old.bound_weights, 0.1 * barrier / room)
    slack, dual = _stack(slack, room), _stack(weights, pressure)
    return _iterate(model, old.step, height, slack, dual)


def _cold(model: Model) -> _Iterate:
    """A feasible start, with a barrier large enough to cover its dual residual."""
    dtype = model.error.dtype
    reach = jnp.sum((model.slope / jnp.sqrt(model.stiffness)[None]) ** 2, axis=1)
    doubt = jnp.abs(model.error) + reach + model.resolution
    weights = model.normalise(model.resolution / doubt)
    count = model.total(model.valid.astype(dtype))
    barrier = weights @ doubt / _positive(jnp.sum(count)) + model.resolution
    margin = jnp.sqrt(barrier / model.stiffness)
    margin = jnp.minimum(margin, (model.upper - model.lower) / 2)
    step = jnp.clip(0, model.lower + margin, model.upper - margin)
    heights = model.heights(step)
    height = model.highest(heights) + barrier * count
    slack = jnp.maximum(height[model.group] - heights, barrier)
    room = jnp.maximum(_room(model, step), _positive(margin)[None])
    dual = _stack(model.normalise(barrier / slack), barrier / room)
    return _iterate(model, step, height, _stack(slack, room), dual)


def _direction(model: Model, at: _Iterate, barrier: Array) -> _Iterate:
    """The Newton direction towards `slack · dual = barrier`.

    Subtracting each group's weighted mean slope eliminates the heights, and leaves a
    ridge regression whose residual is the change of the weights.
    """
    live = _stack(model.valid, _bounded(model))
    ratio = at.dual / at.slack
    aim = jnp.where(live, barrier / at.slack, 0) - ratio * at.residual
    (ratio, bound_ratio), (aim, bound_aim) = _split(model, ratio), _split(model, aim)
    weights, _ = _split(model, at.dual)
    residual, _ = _split(model, at.residual)

    mass = _positive(model.total(ratio))
    share = ratio / mass[model.group]
    mean = model.total(share[:, None] * model.slope)
    excess = model.total(aim - weights)
    root = jnp.sqrt(ratio)
    free = model.lower < model.upper
    unit = jnp.where(free, jax.lax.rsqrt(model.stiffness + bound_ratio.sum(0)), 0)
    ridge = Ridge(root[:, None] * (model.slope - mean[model.group]) * unit[None])

    force = model.stiffness * at.step + weights @ model.slope
    force += bound_aim[1] - bound_aim[0]
    target = (weights - aim + share * excess[model.group]) / _positive(root)
    scaled, misfit = ridge.solve(target, -unit * force)

    step = unit * scaled
    weights_change = -root * misfit
    slack_change = (aim - weights - weights_change) / _positive(ratio) + residual
    room_change = jnp.stack([step, -step]) + _split(model, at.residual)[1]
    pressure = bound_aim - bound_ratio * jnp.stack([step, -step])
    dual = _stack(weights_change, pressure - _split(model, at.dual)[1])
    return _Iterate(
        step=step,
        height=jnp.sum(excess / mass + mean @ step),
        slack=jnp.where(live, _stack(slack_change, room_change), 0),
        dual=jnp.where(live, dual, 0),
        residual=-at.residual,
    )


def _longest(values: Array, change: Array) -> Array:
    worst = jnp.max(-change / _positive(values))
    return _TO_BOUNDARY / jnp.maximum(worst, _TO_BOUNDARY)


def recentre(model: Model, old: Centre) -> Centre:
    """Finds the centre from `old`, starting afresh if that does not work soon."""
    live = _stack(model.valid, _bounded(model))
    terms = _positive(jnp.sum(live.astype(model.error.dtype)))
    cold = _cold(model)

    def barrier_of(at: _Iterate) -> Array:
        return at.slack @ at.dual / terms

    def wanted(at: _Iterate) -> Array:
        return jnp.maximum(-at.height / model.emphasis, model.resolution) / terms

    def newton(carry):
        at, count, _ = carry
        barrier = jnp.maximum(wanted(at), _FASTEST_SHRINK * barrier_of(at))
        move = _direction(model, at, barrier)
        length = jnp.minimum(_longest(at.slack, move.slack), _longest(at.dual, move.dual))
        new = jax.tree.map(lambda a, b: a + length * b, at, move)
        weights, pressure = _split(model, new.dual)
        new = new._replace(dual=_stack(model.normalise(weights), pressure))
        sound = jnp.isfinite(barrier_of(new) + new.height + jnp.sum(new.step))
        least = jnp.min(jnp.where(live, new.slack * new.dual, jnp.inf))
        done = sound & (length == 1) & (least > 0.2 * barrier_of(new))
        done &= jnp.abs(barrier_of(new) / wanted(new) - 1) < 0.5
        restart = ~done & (~sound | (count + 1 == _WARM_STEPS))
        new = jax.tree.map(lambda a, b: jnp.where(restart, a, b), cold, new)
        return new, count + 1, done

    def unfinished(carry):
        _, count, done = carry
        return ~done & (count < _WARM_STEPS + _COLD_STEPS)

    usable = old.converged
    warm = _warm(model, old._replace(barrier=_positive(old.barrier)))
    start = jax.tree.map(lambda a, b: jnp.where(usable, a, b), warm, cold)
    skipped = jnp.where(usable, jnp.int32(0), jnp.int32(_WARM_STEPS))
    at, count, done = jax.lax.while_loop(unfinished, newton, (start, skipped, jnp.array(False)))
    weights, pressure = _split(model, at.dual)
    return Centre(
        step=jnp.clip(at.step, model.lower, model.upper),
        weights=weights,
        bound_weights=pressure,
        barrier=barrier_of(at),
        converged=done,
        newton_steps=old.newton_steps + count - skipped,
    )

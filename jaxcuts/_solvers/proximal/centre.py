"""The proximal analytic centre of an epigraph model, by primal-dual Newton steps.

With `d` the step from the anchor, `t` one height for each group of cuts (zero at the anchor) and
`s = t[group] + error − slope · d` the slacks, the centre minimises

    ½ Σ stiffness · d² / μ − Σ ln s − Σ ln(distance to each bound) − w ln(−Σ t)

on the equalities, where `w` is the weight on the upper bound and μ = −Σ t / w at the centre
itself. The weights `μ / s` of each group then sum to 1, which makes them a dual solution.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._core.report import Scalar, Vector
from ..._numerics.control import select, while_loop
from ..._numerics.cut_store import Groups, norm, positive
from ..._numerics.ridge import Ridge

_WARM_STEPS = 15
_COLD_STEPS = 60
_TO_BOUNDARY = 0.97
_FASTEST_SHRINK = 0.1


class Model(eqx.Module):
    """A sum of maxima of cuts, seen from the anchor.

    Attributes:
        room: `room + side * d` must stay positive where `room` is finite.
        free: the variables that may move.
        normals: `normals @ d + residual` must vanish. The rows are independent, or zero.
        emphasis: the weight on the upper bound for each other term of the barrier.
        resolution: the duality gap beyond which the centre is not resolved.
    """

    slope: Float[Array, "rows size"]
    error: Float[Array, " rows"]
    groups: Groups
    valid: Bool[Array, " rows"]
    stiffness: Vector
    room: Float[Array, "sides size"]
    side: Float[Array, "sides 1"]
    free: Bool[Array, " size"]
    normals: Float[Array, "equalities size"]
    residual: Float[Array, " equalities"]
    emphasis: Scalar
    resolution: Scalar

    @property
    def live(self) -> Bool[Array, " slacks"]:
        """Which of the cuts, and then of the bounds, are terms of the barrier."""
        return _stack(self.valid, jnp.isfinite(self.room))

    def normalise(self, weights: Float[Array, " rows"]) -> Float[Array, " rows"]:
        """Make the weights of each group sum to 1."""
        weights = jnp.where(self.valid, weights, 0)
        return weights / self.groups.spread(positive(self.groups.total(weights)))

    def heights(self, step: Vector) -> Float[Array, " rows"]:
        """Each cut after `step`, less the value of its group at the anchor."""
        return self.slope @ step - self.error

    def change(self, step: Vector) -> Scalar:
        """How much the model says that `step` changes the function."""
        return jnp.sum(self.groups.highest(self.heights(step), self.valid))


class Centre(NamedTuple):
    """A centre and its duals. A zero weight marks a row that it has not yet seen."""

    step: Vector
    weights: Float[Array, " rows"]
    pressure: Float[Array, "sides size"]
    multipliers: Float[Array, " equalities"]
    barrier: Scalar
    converged: Bool[Array, ""]
    newton_steps: Int[Array, ""]


class _Iterate(NamedTuple):
    """Slacks, duals and residuals list the cuts and then the bounds.

    The residuals are carried, not recomputed: Newton's method would otherwise chase their
    rounding error, which can exceed the smallest slack.
    """

    step: Array
    height: Array
    slack: Array
    dual: Array
    residual: Array
    multipliers: Array
    drift: Array


def _split(model: Model, stacked: Array) -> tuple[Array, Array]:
    return stacked[: model.error.size], stacked[model.error.size :].reshape(model.room.shape)


def _stack(rows: Array, bounds: Array) -> Array:
    return jnp.concatenate([rows, bounds.ravel()])


def _room(model: Model, step: Vector) -> Float[Array, "sides size"]:
    return jnp.where(jnp.isfinite(model.room), model.room + model.side * step[None], 1)


def _start(model: Model, old: Centre) -> _Iterate:
    """Keep the old centre, and give the rows that it violates a nominal slack."""
    groups, barrier = model.groups, old.barrier
    weights, heights = model.normalise(old.weights), model.heights(old.step)
    count = groups.total(model.valid.astype(barrier.dtype))
    known = groups.total(weights) > 0
    height = jnp.where(known, groups.total(weights * heights), groups.highest(heights, model.valid))
    height += barrier * count
    actual = groups.spread(height) - heights
    # A deep cut gets a slack of its own depth, or the first steps would be blocked at once.
    slack = jnp.maximum(jnp.abs(actual), barrier / jnp.where(weights > 0, weights, 1))
    share = 1 / groups.spread(positive(count))
    fresh = jnp.where(actual < 0, jnp.maximum(share, barrier / slack), barrier / slack)
    weights = jnp.where(weights > 0, jnp.maximum(weights, 0.1 * barrier / slack), fresh)

    natural = jnp.sqrt(barrier) * jax.lax.rsqrt(model.stiffness)[None]
    room = _room(model, old.step)
    nominal = jnp.where(old.pressure > 0, barrier / positive(old.pressure), natural)
    nominal = jnp.maximum(room, jnp.minimum(nominal, natural))
    slack = _stack(slack, nominal)
    return _Iterate(
        step=old.step,
        height=jnp.sum(height),
        slack=jnp.where(model.live, slack, 1),
        dual=jnp.where(model.live, _stack(model.normalise(weights), barrier / nominal), 0),
        residual=jnp.where(model.live, _stack(actual, room) - slack, 0),
        multipliers=old.multipliers,
        drift=model.normals @ old.step + model.residual,
    )


def _afresh(model: Model, old: Centre) -> Centre:
    """A start at the anchor, with a barrier large enough to cover its dual residual."""
    unit = jnp.where(model.free, jax.lax.rsqrt(model.stiffness), 0)
    doubt = jnp.abs(model.error) + norm(model.slope * unit[None]) ** 2 + model.resolution
    doubt = jnp.minimum(doubt, jnp.finfo(doubt.dtype).max ** 0.75)
    least = -model.groups.highest(-doubt, model.valid)
    barrier = jnp.mean(least) + model.resolution
    return jax.tree.map(jnp.zeros_like, old)._replace(barrier=barrier)


def _direction(model: Model, at: _Iterate, barrier: Scalar) -> _Iterate:
    """The Newton direction towards `slack · dual = barrier`.

    Subtracting each group's weighted mean slope eliminates the heights, and leaves a ridge
    regression whose residual is the change of the weights. Equalities are its heaviest rows.
    """
    groups, count = model.groups, model.residual.size
    ratio = at.dual / at.slack
    aim = jnp.where(model.live, barrier / at.slack, 0) - ratio * at.residual
    (ratio, bound_ratio), (aim, bound_aim) = _split(model, ratio), _split(model, aim)
    weights, pressure = _split(model, at.dual)
    residual, bound_residual = _split(model, at.residual)

    mass = positive(groups.total(ratio))
    share = ratio / groups.spread(mass)
    mean = groups.total(share[:, None] * model.slope)
    excess = groups.total(aim - weights)
    root = jnp.sqrt(ratio)
    unit = jnp.where(model.free, jax.lax.rsqrt(model.stiffness + bound_ratio.sum(0)), 0)
    matrix = root[:, None] * (model.slope - groups.spread(mean)) * unit[None]
    target = (weights - aim + share * groups.spread(excess)) / positive(root)
    force = model.stiffness * at.step + weights @ model.slope - jnp.sum(model.side * bound_aim, 0)
    heavy = jnp.zeros_like(model.residual)
    if count:
        normals = model.normals * unit[None]
        eps = float(jnp.finfo(unit.dtype).eps)
        heavy = jnp.maximum(eps**-0.5, eps**-0.2 * jnp.max(jnp.abs(matrix)))
        heavy /= positive(norm(normals))
        matrix = jnp.concatenate([heavy[:, None] * normals, matrix])
        target = jnp.concatenate([-heavy * at.drift, target])
        force += at.multipliers @ model.normals
    scaled, misfit = Ridge(matrix).solve(target, -unit * force)

    step = unit * scaled
    weights_change = -root * misfit[count:]
    slack_change = (aim - weights - weights_change) / positive(ratio) + residual
    moved = model.side * step[None]
    pressure_change = bound_aim - bound_ratio * moved - pressure
    return _Iterate(
        step=step,
        height=jnp.sum(excess / mass + mean @ step),
        slack=jnp.where(model.live, _stack(slack_change, moved + bound_residual), 0),
        dual=jnp.where(model.live, _stack(weights_change, pressure_change), 0),
        residual=-at.residual,
        multipliers=-heavy * misfit[:count],
        drift=model.normals @ step,
    )


def _longest(values: Array, change: Array) -> Scalar:
    return _TO_BOUNDARY / jnp.maximum(jnp.max(-change / positive(values)), _TO_BOUNDARY)


def recentre(model: Model, old: Centre, running: Bool[Array, ""]) -> Centre:
    """Find the centre from `old`, starting afresh if that does not work soon."""
    terms = positive(jnp.sum(model.live.astype(model.error.dtype)))

    def barrier_of(at: _Iterate) -> Scalar:
        return positive(at.slack @ at.dual / terms)

    def wanted(at: _Iterate) -> Scalar:
        return jnp.maximum(-at.height / model.emphasis, model.resolution) / terms

    def newton(carry: tuple[_Iterate, Array, Array]) -> tuple[_Iterate, Array, Array]:
        at, count, _ = carry
        move = _direction(model, at, jnp.maximum(wanted(at), _FASTEST_SHRINK * barrier_of(at)))
        length = jnp.minimum(_longest(at.slack, move.slack), _longest(at.dual, move.dual))
        new = jax.tree.map(lambda a, b: a + length * b, at, move)
        sound = jnp.isfinite(new.slack @ new.dual + new.height + jnp.sum(new.step))
        least = jnp.min(jnp.where(model.live, new.slack * new.dual, jnp.inf))
        done = sound & (length == 1) & (least > 0.2 * barrier_of(new))
        done &= (jnp.abs(barrier_of(new) / wanted(new) - 1) < 0.5) | ~jnp.any(model.live)
        return select(sound, new, at), count + 1, done

    def attempt(carry: tuple[Centre, Array]) -> tuple[Centre, Array]:
        old, _ = carry
        warm = old.converged
        limit = jnp.where(warm, jnp.int32(_WARM_STEPS), jnp.int32(_COLD_STEPS))
        at, count, done = while_loop(
            lambda carry: running & ~carry[2] & (carry[1] < limit),
            newton,
            (_start(model, select(warm, old, _afresh(model, old))), jnp.int32(0), jnp.array(False)),
        )
        weights, pressure = _split(model, at.dual)
        count += old.newton_steps
        weights = model.normalise(weights)
        new = Centre(at.step, weights, pressure, at.multipliers, barrier_of(at), done, count)
        return new, warm & ~done

    return while_loop(lambda carry: carry[1], attempt, (old, running))[0]

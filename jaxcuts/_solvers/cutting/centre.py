"""The proximal analytic centre of an epigraph model, by primal-dual Newton steps.

With `d` the step from the anchor, `t` one height for each group of cuts (zero at the anchor) and
`s = t[group] + error − slope · d` the slacks, the centre minimises

    ½ Σ proximity · d² / μ − Σ ln s − Σ ln(distance to each bound) − w ln(−Σ t)

on the equalities, where `w` is the weight on the upper bound and μ = −Σ t / w at the centre
itself. The weights `μ / s` of each group then sum to 1, which makes them a dual solution.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._core.report import Scalar, Vector
from ..._numerics.control import select
from ..._numerics.cut_store import Groups, norm, positive
from ..._numerics.factor import Square
from ..._numerics.ridge import Ridge

#: The Newton steps allowed from the last centre, and from scratch.
_WARM_STEPS, _COLD_STEPS = 15, 60
#: The fraction-to-boundary rule.
_TO_BOUNDARY = 0.97
#: The barrier falls to no less than this share in a step, or its square after a long step.
_SHRINK, _LONG_STEP = 0.1, 0.8
#: At a centre no product of slack and dual is below this share of their mean.
_NEIGHBOURHOOD = 0.2


class Model(eqx.Module):
    """A sum of maxima of cuts, seen from the anchor.

    Attributes:
        bend: adds ½‖bend @ d‖² to the model. It has no rows unless curvature is used.
        room: `room + side * d` must stay positive where `room` is finite.
        free: the variables that may move.
        normals: `normals @ d + residual` must vanish. The rows are independent, or zero.
        bound_weight: the weight on the upper bound for each other term of the barrier.
        resolution: the duality gap beyond which the centre is not resolved.
    """

    slope: Float[Array, "rows size"]
    error: Float[Array, " rows"]
    groups: Groups
    valid: Bool[Array, " rows"]
    proximity: Vector
    bend: Float[Array, "axes size"]
    room: Float[Array, "sides size"]
    side: Float[Array, "sides 1"]
    free: Bool[Array, " size"]
    normals: Float[Array, "equalities size"]
    residual: Float[Array, " equalities"]
    bound_weight: Scalar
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
        linear = jnp.sum(self.groups.highest(self.heights(step), self.valid))
        return linear + jnp.sum((self.bend @ step) ** 2) / 2


def convex_root(hessian: Square) -> Square:
    """`Model.bend` for a Hessian: R with RᵀR its convex part."""
    unit = jnp.sqrt(positive(jnp.diag(hessian)))
    values, axes = jnp.linalg.eigh(hessian / unit[:, None] / unit[None])
    return jnp.sqrt(jnp.maximum(values, 0))[:, None] * axes.T * unit[None]


class Centre(NamedTuple):
    """A centre and its duals. A zero weight marks a row that it has not yet seen.

    Attributes:
        leverage: how much the centre rests on each row, from 0 to 1, in any coordinates.
    """

    step: Vector
    weights: Float[Array, " rows"]
    leverage: Float[Array, " rows"]
    bound_duals: Float[Array, "sides size"]
    multipliers: Float[Array, " equalities"]
    barrier: Scalar
    converged: Bool[Array, ""]
    newton_steps: Int[Array, ""]

    @classmethod
    def blank(cls, x: Vector, rows: int, sides: int, equalities: int) -> "Centre":
        """A centre from which the next is sought afresh."""
        return cls(
            step=jnp.zeros_like(x),
            weights=jnp.zeros(rows, x.dtype),
            leverage=jnp.zeros(rows, x.dtype),
            bound_duals=jnp.zeros((sides, x.size), x.dtype),
            multipliers=jnp.zeros(equalities, x.dtype),
            barrier=jnp.zeros((), x.dtype),
            converged=jnp.array(False),
            newton_steps=jnp.int32(0),
        )


class _Iterate(NamedTuple):
    """A point on the way to the centre. Slacks and duals list the cuts and then the bounds."""

    step: Array
    height: Array
    slack: Array
    dual: Array
    multipliers: Array


def _split(model: Model, stacked: Array) -> tuple[Array, Array]:
    return stacked[: model.error.size], stacked[model.error.size :].reshape(model.room.shape)


def _stack(rows: Array, bounds: Array) -> Array:
    return jnp.concatenate([rows, bounds.ravel()])


def _room(model: Model, step: Vector) -> Float[Array, "sides size"]:
    return jnp.where(jnp.isfinite(model.room), model.room + model.side * step[None], 1)


def _beyond_rounding(residual: Array, terms: Array) -> Array:
    """Newton's method must not chase rounding error, which can exceed the smallest slack."""
    noise = 4 * jnp.finfo(residual.dtype).eps * terms
    return residual - jnp.clip(residual, -noise, noise)


def _residual(model: Model, at: _Iterate) -> Float[Array, " slacks"]:
    """By how much the true slacks exceed those of the iterate."""
    height, size = model.groups.spread(at.height), jnp.abs(at.step)
    actual = _stack(height - model.heights(at.step), _room(model, at.step))
    terms = jnp.abs(model.slope) @ size + model.error + jnp.abs(height)
    terms = _stack(terms, jnp.broadcast_to(size, model.room.shape)) + at.slack
    return jnp.where(model.live, _beyond_rounding(actual - at.slack, terms), 0)


def _start(model: Model, old: Centre) -> _Iterate:
    """Keep the old centre, with the barrier widened to the depth of the new cuts."""
    groups = model.groups
    weights, heights = model.normalise(old.weights), model.heights(old.step)
    count = groups.total(model.valid.astype(heights.dtype))
    top = groups.highest(heights, model.valid)
    level = jnp.where(groups.total(weights) > 0, groups.total(weights * heights), top)
    depth = jnp.sum(top - level) / positive(jnp.sum(count))
    barrier = jnp.maximum(old.barrier, depth / 3)
    height = level + barrier * count
    slack = jnp.abs(groups.spread(height) - heights)
    share = 1 / groups.spread(positive(count))
    slack = jnp.maximum(slack, barrier / jnp.maximum(weights, 2 * share))
    weights = jnp.maximum(weights, barrier / slack)
    weights = jnp.where(heights > groups.spread(height), jnp.maximum(weights, share), weights)

    natural = jnp.sqrt(barrier) * lax.rsqrt(model.proximity)[None]
    nominal = barrier / jnp.maximum(old.bound_duals, barrier / natural)
    room = jnp.maximum(_room(model, old.step), nominal)
    return _Iterate(
        step=old.step,
        height=height,
        slack=jnp.where(model.live, _stack(slack, room), 1),
        dual=jnp.where(model.live, _stack(model.normalise(weights), barrier / room), 0),
        multipliers=old.multipliers,
    )


def _afresh(model: Model, old: Centre) -> Centre:
    """A start at the anchor, with a barrier large enough to cover its dual residual."""
    unit = jnp.where(model.free, lax.rsqrt(model.proximity), 0)
    dual_error = jnp.abs(model.error) + norm(model.slope * unit[None]) ** 2 + model.resolution
    dual_error = jnp.minimum(dual_error, jnp.finfo(dual_error.dtype).max ** 0.75)
    least = -model.groups.highest(-dual_error, model.valid)
    barrier = jnp.mean(least) + model.resolution
    return jax.tree.map(jnp.zeros_like, old)._replace(barrier=barrier)


def _newton(model: Model, at: _Iterate) -> tuple[Callable[[Array], _Iterate], Ridge]:
    """Factorise once. Returns the Newton direction towards any target for `slack · dual`.

    Subtracting each group's weighted mean slope eliminates the heights, and leaves a ridge
    regression whose residual is the change of the weights. Equalities are its heaviest rows.
    """
    groups, count = model.groups, model.residual.size
    residuals, ratios = _residual(model, at), at.dual / at.slack
    residual, bound_residual = _split(model, residuals)
    ratio, bound_ratio = _split(model, ratios)
    weights, bound_duals = _split(model, at.dual)
    mass = positive(groups.total(ratio))
    share, root = ratio / groups.spread(mass), jnp.sqrt(ratio)
    mean = groups.total(share[:, None] * model.slope)
    unit = jnp.where(model.free, lax.rsqrt(model.proximity + bound_ratio.sum(0)), 0)
    matrix = root[:, None] * (model.slope - groups.spread(mean)) * unit[None]
    force = model.proximity * at.step + weights @ model.slope + (model.bend @ at.step) @ model.bend
    heavy = drift = jnp.zeros_like(model.residual)
    if count:
        normals = model.normals * unit[None]
        eps = float(jnp.finfo(unit.dtype).eps)
        heavy = jnp.maximum(eps**-0.5, eps**-0.2 * jnp.max(jnp.abs(matrix)))
        heavy /= positive(norm(normals))
        matrix = jnp.concatenate([heavy[:, None] * normals, matrix])
        force += at.multipliers @ model.normals
        drift = model.normals @ at.step + model.residual
        drift = _beyond_rounding(drift, jnp.abs(model.normals) @ jnp.abs(at.step))
    ridge = Ridge(jnp.concatenate([matrix, model.bend * unit[None]]))

    def direction(products: Array) -> _Iterate:
        aim = jnp.where(model.live, products / at.slack, 0) - ratios * residuals
        aim, bound_aim = _split(model, aim)
        excess = groups.total(aim - weights)
        target = (weights - aim + share * groups.spread(excess)) / positive(root)
        scaled, misfit = ridge.solve(
            jnp.concatenate([-heavy * drift, target, jnp.zeros_like(model.bend[:, 0])]),
            unit * (jnp.sum(model.side * bound_aim, axis=0) - force),
        )
        step, change = unit * scaled, -root * misfit[count : count + root.size]
        slack = (aim - weights - change) / positive(ratio) + residual
        # Rounding in the mean lets the weights' sum drift. Taken back so, the slopes still balance.
        change -= share * groups.spread(groups.total(change))
        moved = model.side * step[None]
        dual = _stack(change, bound_aim - bound_ratio * moved - bound_duals)
        return _Iterate(
            step=step,
            height=excess / mass + mean @ step,
            slack=jnp.where(model.live, _stack(slack, moved + bound_residual), 0),
            dual=jnp.where(model.live, dual, 0),
            multipliers=-heavy * misfit[:count],
        )

    return direction, ridge


def _longest(at: _Iterate, move: _Iterate) -> Scalar:
    worst = jnp.max(-jnp.minimum(move.slack / at.slack, move.dual / positive(at.dual)))
    return _TO_BOUNDARY / jnp.maximum(worst, _TO_BOUNDARY)


def recentre(model: Model, old: Centre, running: Bool[Array, ""]) -> Centre:
    """Find the centre from `old`, starting afresh if that does not work soon."""
    terms = positive(jnp.sum(model.live.astype(model.error.dtype)))

    def barrier_of(at: _Iterate) -> Scalar:
        return positive(at.slack @ at.dual / terms)

    def wanted(at: _Iterate) -> Scalar:
        return jnp.maximum(-jnp.sum(at.height) / model.bound_weight, model.resolution) / terms

    def newton(carry: tuple) -> tuple[_Iterate, Array, Array, Ridge]:
        at, count = carry[:2]
        direction, ridge = _newton(model, at)
        barrier = jnp.maximum(wanted(at), _SHRINK * barrier_of(at))
        move = direction(barrier)
        # Mehrotra's correction for the product that the linearisation leaves out.
        length = _longest(at, move)
        ahead = at._replace(height=at.height + length * move.height)
        shrunk = _SHRINK * barrier_of(at)
        barrier = jnp.maximum(
            wanted(ahead), jnp.where(length > _LONG_STEP, _SHRINK * shrunk, shrunk)
        )
        better = direction(barrier - length * move.slack * move.dual)
        move = select(_longest(at, better) >= length, better, move)
        length = _longest(at, move)
        new = jax.tree.map(lambda a, b: a + length * b, at, move)
        sound = jnp.isfinite(new.slack @ new.dual + jnp.sum(new.height) + jnp.sum(new.step))
        least = jnp.min(jnp.where(model.live, new.slack * new.dual, jnp.inf))
        done = sound & (length == 1) & (least > _NEIGHBOURHOOD * barrier_of(new))
        done &= (jnp.abs(barrier_of(new) / wanted(new) - 1) < 0.5) | ~jnp.any(model.live)
        done &= jnp.all(jnp.abs(_residual(model, new)) <= new.slack + barrier_of(new) * terms)
        return select(sound, new, at), count + 1, done, ridge

    def attempt(carry: tuple[Centre, Array]) -> tuple[Centre, Array]:
        old, _ = carry
        warm = old.converged
        limit = jnp.where(warm, jnp.int32(_WARM_STEPS), jnp.int32(_COLD_STEPS))
        at = _start(model, select(warm, old, _afresh(model, old)))
        shapes = jax.eval_shape(lambda at: _newton(model, at)[1], at)
        ridge = jax.tree.map(lambda leaf: jnp.ones(leaf.shape, leaf.dtype), shapes)
        at, count, done, ridge = lax.while_loop(
            lambda carry: running & ~carry[2] & (carry[1] < limit),
            newton,
            (at, jnp.int32(0), jnp.array(False), ridge),
        )
        weights, bound_duals = _split(model, at.dual)
        count += old.newton_steps
        weights = model.normalise(weights)
        # The height of a group is a variable too, and was eliminated with these shares.
        leverage = model.normalise(_split(model, at.dual / at.slack)[0])
        leverage += ridge.leverage()[model.residual.size :][: weights.size]
        leverage = jnp.where(jnp.isfinite(leverage), leverage, weights)
        new = Centre(
            at.step, weights, leverage, bound_duals, at.multipliers, barrier_of(at), done, count
        )
        return new, warm & ~done

    return lax.while_loop(lambda carry: carry[1], attempt, (old, running))[0]

"""Steps on the weights. A piece that is not `live` has weight zero, and keeps it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Bool, Float, Int

from ..._core.report import Scalar
from ..._numerics.control import select

Weights = Float[Array, " pieces"]
Shares = Float[Array, " answers"]

_NEWTON_STEPS = 50


def _over(top: Array, bottom: Array) -> Array:
    """The ratio, or zero where `bottom` is."""
    return jnp.where(bottom > 0, top / jnp.where(bottom > 0, bottom, 1), 0)


def normalised(weights: Array) -> Array:
    """The weights, scaled to sum to 1."""
    return _over(weights, jnp.sum(weights))


def scaled_step(weights: Weights, values: Weights, barrier: Scalar, length: Scalar) -> Weights:
    """The paper's step y + t Y d, with y the `weights`, f(x) the `values`, μ the `barrier`.

    The `length` t is cut to the paper's limit of 1/2, so no weight loses more than half.
    """
    live = weights > 0
    values = jnp.where(live, values, 0)
    # The projection removes any constant, but a large one would take the digits with it.
    scaled = jnp.where(live, weights * (values - weights @ values) + barrier, 0)
    direction = scaled - weights * (weights @ scaled) / (weights @ weights)
    direction = _over(direction, jnp.max(jnp.abs(direction)))
    direction = _over(direction, jnp.linalg.norm(direction))
    moved = weights * (1 + jnp.clip(length, 0, 0.5) * direction)
    # With no barrier a weight may shrink for ever, and at zero its piece would be forgotten.
    least = float(jnp.finfo(weights.dtype).tiny) ** 0.25
    return normalised(jnp.where(live, jnp.maximum(moved, least), 0))


class _Point(NamedTuple):
    """An interior point of the model: each simplex variable, and the slack that it pairs with."""

    weights: Weights
    shortfall: Weights
    shares: Shares
    excess: Shares


def model_step(
    values: Float[Array, "answers pieces"],
    held: Bool[Array, " answers"],
    centre: Weights,
    stiffness: Weights,
    barrier: Scalar,
    blur: Scalar,
    running: Bool[Array, ""],
) -> tuple[Weights, Shares]:
    """The step along the best mixture of the stored supergradients, and that mixture.

    The weights maximise `min(values @ y) + barrier * sum(log y) - stiffness @ (y - centre)² / 2`
    on the simplex, over the rows that are `held`. The shares are the multipliers of those rows,
    each within `blur` of complementary. The caller scales `values` so that 1 is a large change.
    Only an `answers` × `answers` matrix is factorised.
    """
    live, dtype = centre > 0, centre.dtype
    values = jnp.where(held[:, None] & live[None, :], values, 0)
    pieces, answers = jnp.sum(live.astype(dtype)), jnp.sum(held.astype(dtype))
    counted = held.astype(dtype)

    def spread(point: _Point) -> Scalar:
        """The mean complementarity, as a multiple of its target."""
        total = point.weights @ point.shortfall / barrier + point.shares @ point.excess / blur
        return total / (pieces + answers)

    def newton(carry: tuple[_Point, Int[Array, ""], Scalar]) -> tuple[_Point, Array, Scalar]:
        point, count, last = carry
        weights, shortfall, shares, excess = point
        aim = jnp.maximum(1, jnp.where(last > 0.5, 0.1, 0.5) * spread(point))
        give = _over(weights, shortfall + stiffness * weights)
        mean = normalised(give)
        rows = values - (values @ mean)[:, None]
        push = _over(aim * barrier, weights)
        force = shares @ rows + push - stiffness * (weights - centre)
        force = force - force @ mean
        firmness = jnp.where(held, _over(excess, shares), 1)
        # QR does not square the condition number, which float32 cannot afford.
        stack = jnp.concatenate([rows.T * jnp.sqrt(give)[:, None], jnp.diag(jnp.sqrt(firmness))])
        target = _over(aim * blur, shares) - values @ weights - rows @ (give * force)
        target = counted * (target - shares @ target)
        free, level = cho_solve(
            (jnp.linalg.qr(stack, mode="r"), False), jnp.stack([target, counted], axis=1)
        ).T
        shares_step = counted * (free - level * jnp.sum(free) / jnp.sum(level))
        weights_step = give * (force + shares_step @ rows)
        step = _Point(
            weights_step,
            push - shortfall - _over(shortfall, weights) * weights_step,
            shares_step,
            _over(aim * blur, shares) - excess - firmness * shares_step,
        )
        old, change = jnp.concatenate(point), jnp.concatenate(step)
        length = 1 / jnp.maximum(1, jnp.max(_over(-change, old)) / 0.98)
        moved = _Point(*(part + length * delta for part, delta in zip(point, step, strict=True)))
        finite = jnp.all(jnp.isfinite(change))
        centred = (aim == 1) & (length == 1) & (jnp.max(_over(jnp.abs(change), old)) < 0.5)
        count = jnp.where(centred | ~finite, _NEWTON_STEPS, count + 1)
        return select(finite, moved, point), count, length

    weights = centre + 0.1 * (live.astype(dtype) / pieces - centre) / (1 + stiffness.min())
    # An answer with a huge value must start with next to no share.
    shares = normalised(counted / (1 + jnp.max(jnp.abs(values), axis=1)))
    mixed, heights = shares @ values, values @ weights
    top = jnp.max(jnp.where(live, mixed, -jnp.inf))
    low = jnp.min(jnp.where(held, heights, jnp.inf))
    margin = 1 + top - low
    start = _Point(
        weights,
        jnp.where(live, top - mixed + margin + _over(barrier, weights), 0),
        shares,
        jnp.where(held, heights - low + margin + _over(blur, shares), 0),
    )
    point, _, _ = lax.while_loop(
        lambda carry: running & (carry[1] < _NEWTON_STEPS),
        newton,
        (start, jnp.zeros((), jnp.int32), jnp.ones((), dtype)),
    )
    return normalised(point.weights), normalised(point.shares)

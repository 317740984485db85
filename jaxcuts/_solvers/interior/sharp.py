"""Where the function has no slope, so that Newton's method cannot be taken onto the face itself."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._core.report import Scalar
from ..._numerics.box import extent
from ..._terms.term import Groups, Mask
from . import settings
from .certificate import Scales
from .model import Model, Point


class Apex(NamedTuple):
    """The groups of a kink whose levels vanish where the function of them has no slope.

    A p-norm is such a function of the absolute values. These groups are held, and the function is
    taken to be linear in them, with the `weight` that it has at the iterate's `level`. Other
    weights would do as well, so their duals have no sign to check.
    """

    groups: Mask
    level: Groups
    weight: Groups


class Sharp(NamedTuple):
    """Such places near an iterate.

    Attributes:
        bounds: those on which there is no slope, as for x log x at 0. The function is expanded
            where the iterate has a variable that one of them holds, and its dual has no sign.
        cost: by how much the objective may rise, for variables that are only near those bounds.
    """

    apexes: Sequence[Apex] = ()
    bounds: Mask | None = None
    cost: Scalar | float = 0.0


def sharp_near(
    model: Model, point: Point, active: tuple[Mask, ...], scales: Scales, gap: Scalar
) -> tuple[Sharp, tuple[Mask, ...]]:
    """Those places, and the guess with any that a point with this gap cannot be told from."""
    eps, apexes, bounds, cost = float(jnp.finfo(gap.dtype).eps), [], None, 0.0
    least = eps**settings.HALF_DIGITS * scales.size + gap / settings.NEGLIGIBLE
    if model.structure.curved:
        small = [jnp.abs(a * t) <= least for a, t in zip(point.weights, point.levels, strict=True)]
        levels = tuple(jnp.where(on, 0, t) for on, t in zip(small, point.levels, strict=True))
        weights = jax.grad(lambda t: model.total(model.direct(point.x, t), point.duals))(levels)
        groups = [on & jnp.isnan(weight) for on, weight in zip(small, weights, strict=True)]
        apexes = list(map(Apex, groups, point.levels, point.weights))
    if (k := model.bounds) is not None and not model.structure.quadratic:
        term, room = model.terms[k], point.variables[k].slack
        steep = jnp.max(scales.sizes.steep * scales.units) / scales.units
        held = term.cone.mask & (active[k] | (room * steep[None] <= least))  # pyright: ignore
        near = held | term.cone.mask & (room <= eps**settings.THIRD_DIGITS * extent(point.x))  # pyright: ignore
        near &= room == jnp.min(jnp.where(near, room, jnp.inf), axis=0, keepdims=True)
        x = jnp.where(jnp.any(near, axis=0), jnp.sum(jnp.where(near, term.limits, 0), 0), point.x)  # pyright: ignore
        slope = jax.grad(lambda x: model.total(model.direct(x, point.levels), point.duals))(x)
        bounds = near & ~jnp.isfinite(slope)[None]
        active = (*active[:k], active[k] | held & bounds)
        cost = jnp.sum(jnp.where(held & bounds, least, 0))
    return Sharp(apexes, bounds, cost), active

"""A model whose Hessian is constant, as the one list of rows that a `Programme` has.

The order is that of the derivative's unknowns: that of the terms.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._core.report import Vector
from ..._numerics.slopes import Rows, Slopes
from ..._numerics.working_set import Values
from ..._terms.pair import Pair
from ..._terms.term import Mask
from ..._trace.structure import shares_hessian
from . import settings
from .model import Model, Point, has_weight


def is_programme(model: Model, x: Vector) -> bool:
    """Whether tracing shows a small quadratic programme, whose Hessian may be definite."""
    structure, problem, kinks = model.structure, model.problem, model.terms[: model.kinks]
    if problem.smoothing is not None or problem.goal is not None or not model.terms:
        return False
    if x.size > settings.EXCHANGE_VARIABLES or model.sparse or any(structure.nested):
        return False
    if any(type(term) is not Pair for term in kinks):
        return False
    if sum(len(term.degree) for term in kinks) > settings.EXCHANGE_KINKS * x.size:
        return False
    if model.top is None:
        return model.hessian is not None
    straight = all(each for k, each in enumerate(structure.straight) if k != model.top)
    return straight and not model.lifted and shares_hessian(model.pieces, x)


class Stack(NamedTuple):
    """The map between the terms' arrays and one vector. `point` gives the kinks' weights."""

    model: Model
    point: Point

    def _shapes(self) -> list[tuple[int, ...]]:
        """That of each term's rows."""
        return [dual.shape[k < self.model.kinks :] for k, dual in enumerate(self.point.duals)]

    def joined(self, parts: Sequence[Any]) -> Values:
        """One array or number for each term, as a vector."""
        arrays = (jnp.asarray(part, self.point.x.dtype) for part in parts)
        return jnp.concatenate([*map(jnp.ravel, map(jnp.broadcast_to, arrays, self._shapes()))])

    def split(self, vector: Array) -> list[Array]:
        """The reverse."""
        shapes = self._shapes()
        return list(map(jnp.reshape, lax.split(vector, list(map(math.prod, shapes))), shapes))

    def rows(self, x: Vector) -> list[Rows]:
        """The rows of each term at x."""
        model = self.model
        swept = model.direct(x, self.point.levels)
        rows = list(model.rows(swept))
        if model.bounds is not None:
            rows[model.bounds] = model.terms[model.bounds].point(x)  # pyright: ignore
        return rows

    def values(self, x: Vector) -> Values:
        return self.joined(self.rows(x))

    def slopes(self, own: Sequence[Slopes], root: Float[Array, "size size"]) -> Array:
        """Each row's gradient in u, where x = root @ u. `own` has each term's slopes in x."""
        model, blocks = self.model, []
        for k, slopes in enumerate(own):
            signs = model.terms[k].signs if k == model.bounds else (1,)  # pyright: ignore
            turned = slopes.in_basis(root)
            blocks += [sign * turned for sign in signs]
        return lax.concatenate(blocks, 1)

    def _weights(self) -> list[Array]:
        return [jnp.where(has_weight(each), each, 0) for each in self.point.weights]

    def intervals(self) -> tuple[Values, Values]:
        """Those of the multipliers. A row that is absent has no room."""
        low, high, weights = [], [], self._weights()
        for k, term in enumerate(self.model.terms):
            present = term.cone.unit  # pyright: ignore[reportAttributeAccessIssue]
            kink = k < self.model.kinks
            low.append(weights[k] * (1 - present[1]) if kink else 0)
            high.append(weights[k] * present[0] if kink else jnp.where(present > 0, jnp.inf, 0))
        if (k := self.model.equality) is not None:
            low[k], high[k] = -jnp.inf, jnp.inf
        return self.joined(low), self.joined(high)

    def multipliers(self, duals: Sequence[Array]) -> Values:
        """Those of the rows, from each term's duals."""
        kinks = [weight * dual[0] for weight, dual in zip(self._weights(), duals, strict=False)]
        return self.joined([*kinks, *duals[len(kinks) :]])

    def duals(self, multipliers: Values) -> list[Array]:
        """The reverse."""
        duals = self.split(multipliers)
        for k, weight in enumerate(self._weights()):
            share = jnp.where(weight > 0, duals[k] / jnp.where(weight > 0, weight, 1), 0)
            duals[k] = jnp.clip(jnp.stack([share, 1 - share]), 0, 1)
        return duals

    def active(self, held: Bool[Array, " rows"], duals: Sequence[Array]) -> tuple[Mask, ...]:
        """Each term's active rows, if these are held."""
        parts = self.split(held)
        kinks = [parts[k][None] | (duals[k] > 1 / 2) for k in range(self.model.kinks)]
        return *kinks, *parts[len(kinks) :]

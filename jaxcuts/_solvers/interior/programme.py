"""A model whose Hessian is constant, as the one list of rows that a `Programme` has.

The order is that of the derivative's unknowns: the terms but the bounds, the equalities, and then
the bounds.
"""

import itertools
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
from .model import Model, Point, has_weight

#: With more variables, the pivots would cost more than the interior-point steps.
MOST_VARIABLES = 64
#: A kink may need a pivot even if it is not active, so there may be only so many for each variable.
MOST_KINKS = 2


def is_programme(model: Model, x: Vector) -> bool:
    """Whether tracing shows a small quadratic programme, whose Hessian may be definite."""
    structure, problem, kinks = model.structure, model.problem, model.terms[: model.kinks]
    if problem.smoothing is not None or problem.goal is not None or not model.terms:
        return False
    if x.size > MOST_VARIABLES or model.banded or any(structure.nested):
        return False
    if any(type(term) is not Pair for term in kinks):
        return False
    if sum(len(term.degree) for term in kinks) > MOST_KINKS * x.size:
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
        """That of each term's rows, and last that of the equalities."""
        model, equalities = self.model, self.model.kkt.equalities
        own = [dual.shape[k < model.kinks :] for k, dual in enumerate(self.point.duals)]
        return [*own, (0,) if equalities is None else equalities.zeros().shape]

    def _order(self) -> list[int]:
        last = len(self.model.terms)
        return (
            [*range(last + 1)] if self.model.bounds is None else [*range(last - 1), last, last - 1]
        )

    def joined(self, parts: Sequence[Any], equalities: Any) -> Values:
        """One array or number for each term, and one for the equalities, as a vector."""
        parts, shapes, dtype = [*parts, equalities], self._shapes(), self.point.x.dtype
        kept = (k for k in self._order() if math.prod(shapes[k]))
        return jnp.concatenate(
            [jnp.broadcast_to(jnp.asarray(parts[k], dtype), shapes[k]).ravel() for k in kept]
        )

    def split(self, vector: Array) -> list[Array]:
        """The reverse, with the equalities last."""
        shapes, order = self._shapes(), self._order()
        ends = itertools.accumulate(math.prod(shapes[k]) for k in order)
        parts = dict(zip(order, jnp.split(vector, list(ends)[:-1]), strict=True))
        return [parts[k].reshape(shape) for k, shape in enumerate(shapes)]

    def rows(self, x: Vector) -> list[Rows]:
        """The rows of each term at x."""
        model = self.model
        swept = model.direct(x, self.point.levels)
        rows = list(model.rows(swept))
        if model.bounds is not None:
            rows[model.bounds] = model.terms[model.bounds].point(x)  # pyright: ignore
        return rows

    def values(self, x: Vector) -> Values:
        equality = self.model.problem.equality
        return self.joined(self.rows(x), 0 if equality is None else equality(x))

    def slopes(self, own: Sequence[Slopes], root: Float[Array, "size size"]) -> Array:
        """Each row's gradient in u, where x = root @ u. `own` has each term's slopes in x."""
        model, blocks = self.model, []
        every: list[Any] = [*own, model.kkt.equalities]
        for k in (k for k in self._order() if every[k] is not None):
            signs = model.terms[k].signs if k == model.bounds else (1,)  # pyright: ignore
            turned = every[k].in_basis(root)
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
        return self.joined(low, -jnp.inf), self.joined(high, jnp.inf)

    def multipliers(self, duals: Sequence[Array], equalities: Any) -> Values:
        """Those of the rows, from each term's duals."""
        kinks = [weight * dual[0] for weight, dual in zip(self._weights(), duals, strict=False)]
        return self.joined([*kinks, *duals[len(kinks) :]], equalities)

    def duals(self, multipliers: Values) -> list[Array]:
        """The reverse."""
        duals = self.split(multipliers)[:-1]
        for k, weight in enumerate(self._weights()):
            share = jnp.where(weight > 0, duals[k] / jnp.where(weight > 0, weight, 1), 0)
            duals[k] = jnp.clip(jnp.stack([share, 1 - share]), 0, 1)
        return duals

    def active(self, held: Bool[Array, " rows"], duals: Sequence[Array]) -> tuple[Mask, ...]:
        """Each term's active rows, if these are held."""
        parts = self.split(held)[:-1]
        kinks = [parts[k][None] | (duals[k] > 1 / 2) for k in range(self.model.kinks)]
        return *kinks, *parts[len(kinks) :]

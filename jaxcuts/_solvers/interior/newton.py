"""Newton's equations for a centre, with every level, slack and dual eliminated.

Each term gives a root R of its stiffness, and what is left is one positive definite system in x:

    (H + Σ RᵀR + damping) step = −(slope + Σ Jᵀ weight · response)

A level that an outer term reads follows the mean of its own arguments, so J is a total derivative.
It also yields as its weight grows, which the outer term meets as further slack. That is exact if
each level has one reader, and otherwise errs on the side of caution. What curvature adds to a
weight is left to the next step: no outer term could allow for it.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from ..._core.report import Scalar, Vector
from ..._numerics.control import only_if
from ..._numerics.factor import diagonal_of
from ..._numerics.kkt import DenseKKT, Factor
from ..._numerics.slopes import DenseSlopes, Rows, Slopes
from ..._terms.term import Groups, Scaling, Variables, spread
from .model import Levels, Model, Point, Swept, extent, has_weight, summed

#: The least damping, in units of the rounding error of the slope over the size of x. It keeps that
#: error from steering x along a flat axis. The second number is for the rounding of the data.
_DAMPING_UNITS, _DATA_UNITS = 100, 16


class Direction(NamedTuple):
    """A solution of the equations.

    Attributes:
        step: the change of x.
        changes: that of each term's variables.
        growth: for each kink, that of its weight as a share. `None` stands for zero.
        shifts: for each kink, how its level moves beside following its arguments.
    """

    step: Vector
    changes: tuple[Variables, ...]
    growth: tuple[Groups | None, ...]
    shifts: Levels


def plus(left: PyTree, right: PyTree) -> PyTree:
    """The sum of two sequences, or of their entries, where `None` stands for zero."""
    if left is None or right is None:
        return right if left is None else left
    if isinstance(left, list):
        return list(map(plus, left, right))
    return jax.tree.map(jnp.add, left, right)


@dataclass(frozen=True)
class Linearisation:
    """The terms' scalings at a point, and the derivatives that go with them.

    Attributes:
        weights: those of each term's groups, with 0 for any that does not count.
        inverse_weights: likewise, with 0 for those too.
        through_levels: from changes of the levels, those of the arguments that read them.
    """

    model: Model
    point: Point
    weights: Sequence[Groups]
    inverse_weights: Sequence[Groups]
    scalings: Sequence[Scaling]
    through_levels: Callable[[Levels], tuple[PyTree, ...]]

    @classmethod
    def at(cls, model: Model, point: Point) -> "Linearisation":
        weights = [jnp.where(has_weight(each), each, 0) for each in model.weights(point)]
        inverses = [jnp.where(each > 0, 1 / jnp.where(each > 0, each, 1), 0) for each in weights]
        arguments, through = jax.linearize(
            lambda t: model.direct(point.x, t).arguments, point.levels
        )
        scalings, compliances = [], list(model.no_shifts())
        for k, term in enumerate(model.terms):
            inner = through(tuple(compliances))[k] if model.structure.nested[k] else None
            scalings.append(term.scaling(arguments[k], point.variables[k], inner))
            if k < model.kinks:
                compliances[k] = scalings[k].compliance
        return cls(model, point, weights, inverses, scalings, through)

    def sweep(self, x: Vector, levels: Levels | None = None) -> Swept:
        """The evaluation in which each level follows the mean of its arguments."""
        levels = self.point.levels if levels is None else levels
        return self.model.linked(x, levels, [scaling.mean for scaling in self.scalings])

    def lagrangian(self, swept: Swept) -> Scalar:
        """A function of that evaluation with the gradient and the Hessian of the Lagrangian."""
        model, duals = self.model, self.point.duals
        parts = [
            weight * model.terms[k].pairing(duals[k] - self.scalings[k].mean, swept.arguments[k])
            for k, weight in enumerate(self.point.weights)
        ]
        return model.total(swept, duals) + summed(parts, swept.pieces)

    @functools.cached_property
    def rises(self) -> Callable[[Levels], list[Rows | None]]:
        """From shifts of the levels, the rise of each term's rows, or `None` if it reads none."""

        def rows(levels: Levels) -> list[Rows | None]:
            every = self.model.rows(self.sweep(self.point.x, levels))
            return [
                r if n else None for r, n in zip(every, self.model.structure.nested, strict=True)
            ]

        return jax.linearize(rows, self.point.levels)[1]

    def bend(self, shifts: Levels) -> Vector:
        """The change of the slope, at fixed duals, where the function is curved in the levels."""

        def slope(levels: Levels) -> Vector:
            return jax.grad(lambda x: self.lagrangian(self.sweep(x, levels)))(self.point.x)

        return jax.jvp(slope, (self.point.levels,), (shifts,))[1]


@dataclass(frozen=True)
class System:
    """The factorised equations at one point.

    Attributes:
        steep: for each variable, the size of the rows' gradients under the duals.
        rounding: the least damping, which is a part of `damping`.
    """

    linear: Linearisation
    slopes: Sequence[Slopes]
    roots: Sequence[Slopes]
    hessian: Slopes | None
    steep: Vector
    rounding: Vector
    damping: Vector
    factor: Factor

    def _force(self, responses: Sequence[Rows]) -> Vector:
        model, point = self.linear.model, self.linear.point
        force = point.slope + model.on_bounds(point.duals)
        for slopes, weight, each in zip(self.slopes, self.linear.weights, responses, strict=True):
            force += slopes.combined(each * spread(weight, each))
        return force

    def resistance(self, step: Vector) -> Vector:
        """(H + damping) step."""
        return self.damping * step + (0 if self.hessian is None else self.hessian.along(step))

    def _growth(self, pulls: Sequence, rises: Sequence) -> list[Any]:
        linear, model = self.linear, self.linear.model
        if not any(model.structure.nested):
            return [None] * model.kinks
        forces: list[Rows | None] = [None] * len(model.terms)
        for k in (k for k, nested in enumerate(model.structure.nested) if nested):
            response = linear.scalings[k].response(pulls[k], rises[k])
            forces[k] = response * spread(linear.weights[k], response)
        (gains,) = jax.linear_transpose(linear.rises, linear.point.levels)(forces)
        return [gain * a for gain, a in zip(gains, linear.inverse_weights, strict=False)]

    def _direction(self, step: Vector, pulls: Sequence, known: Any, shifts: Any) -> Direction:
        """All that follows from a step. `known` includes the rise from the levels' `shifts`."""
        linear, model = self.linear, self.linear.model
        rises = plus([slopes.along(step) for slopes in self.slopes], known)
        growth = self._growth(pulls, rises)
        given = model.no_shifts() if shifts is None else shifts
        yielded, changes, moved = list(model.no_shifts()), [], []
        for k, scaling in enumerate(linear.scalings):
            grown = growth[k] if k < model.kinks else None
            counts = linear.weights[k] > 0
            offset = (
                jnp.zeros_like(counts, step.dtype) if pulls[k] is None else scaling.offset(pulls[k])
            )
            offset = offset if grown is None else offset - grown * scaling.compliance
            extra = linear.through_levels(tuple(yielded))[k] if model.structure.nested[k] else None
            change = scaling.recover(pulls[k], rises[k], offset, grown, extra)
            if k < model.kinks:
                change = jax.tree.map(lambda c, on=counts: jnp.where(spread(on, c), c, 0), change)
                offset = jnp.where(counts, offset, 0)
                yielded[k] = offset - given[k]
                inner = 0 if extra is None else model.terms[k].pairing(scaling.mean, extra)
                moved.append(offset - inner)
            changes.append(change)
        return Direction(step, tuple(changes), tuple(growth), tuple(moved))

    def pulls(self, target: Scalar | None, predictor: Sequence[Variables] | None) -> list[PyTree]:
        """Each term's right-hand side for dual × slack = `target`."""
        pairs = enumerate(zip(self.linear.scalings, self.linear.inverse_weights, strict=True))
        return [
            scaling.pull(
                None if target is None else target * inverse, predictor[k] if predictor else None
            )
            for k, (scaling, inverse) in pairs
        ]

    def solve(
        self, pulls: Sequence, known: list[Rows | None], repair: Vector | None, held: Any = None
    ) -> Direction:
        """The direction after which the duals are stationary.

        Args:
            pulls: each term's right-hand side.
            known: for each term, a rise of its rows that the step must allow for, or `None`.
            repair: any step that meets the equalities.
            held: a further slope.
        """
        linear, model = self.linear, self.linear.model
        shifts = tuple(
            jnp.where(linear.weights[k] > 0, linear.scalings[k].offset(pulls[k]), 0)
            for k in range(model.kinks)
        )
        if model.structure.curved:
            held = plus(held, linear.bend(shifts))
        if any(model.structure.nested):
            known = plus(known, linear.rises(shifts))
        responses = []
        for k, (scaling, slopes) in enumerate(zip(linear.scalings, self.slopes, strict=True)):
            if pulls[k] is not None and known[k] is None:
                responses.append(scaling.at_rest(pulls[k], slopes.zeros()))
            else:
                responses.append(scaling.response(pulls[k], plus(known[k], slopes.zeros())))
        force = plus(self._force(responses), held)
        if repair is not None:
            force += self.resistance(repair)
            force += sum(root.combined(root.along(repair)) for root in self.roots)
        return self._direction(plus(self.factor.solve(-force), repair), pulls, known, shifts)

    def refine(self, direction: Direction, held: Any = None) -> Direction:
        """Remove the rounding error that a long step on a nearly flat axis leaves in the duals."""
        linear, model = self.linear, self.linear.model
        if model.structure.curved:
            return direction  # The residual below lacks the levels' curvature.

        def correct(old: Direction) -> Direction:
            responses = []
            for k, (term, change) in enumerate(zip(model.terms, old.changes, strict=True)):
                dual, growth = change.dual, old.growth[k] if k < model.kinks else None
                if growth is not None:
                    dual -= linear.scalings[k].mean * spread(growth, dual)
                responses.append(term.to_rows(dual))
            left = plus(self._force(responses) + self.resistance(old.step), held)
            # Without the shift, the correction would take as long a step, and err as much.
            step = self.factor.shifted().solve(-left)
            return plus(old, self._direction(step, [None] * len(model.terms), None, None))

        return only_if(self.factor.ill_conditioned, correct, direction)


def _squares(model: Model, root: Slopes) -> Vector:
    if isinstance(root, DenseSlopes) and isinstance(model.kkt, DenseKKT):
        # The factorisation needs the same product, so this costs nothing.
        return diagonal_of(jnp.inner(root.matrix, root.matrix))
    return root.squares()


def factorise(model: Model, point: Point, damping: Vector, running: Bool[Array, ""]) -> System:
    """The equations at a point, with at least this damping."""
    linear, x = Linearisation.at(model, point), point.x
    slopes, hessian = model.derivatives(x, linear.sweep, linear.lagrangian)
    roots = [
        scaling.root(each, weight)
        for scaling, each, weight in zip(linear.scalings, slopes, linear.weights, strict=True)
    ]
    gap = model.complementarity(point)
    squares = sum(_squares(model, root) for k, root in enumerate(roots) if k != model.bounds)
    # Near a centre, a row's stiffness is its dual squared over the mean of dual × slack.
    steep = jnp.abs(point.slope) + jnp.sqrt(squares * (gap / model.degree(point)))
    terms = jnp.sum(steep * jnp.abs(x)) + gap
    noise = _DATA_UNITS * model.problem.data_eps * model.problem.has_rounded_slope
    rounding = max(_DAMPING_UNITS * float(jnp.finfo(x.dtype).eps), noise) * steep
    rounding *= jnp.maximum(1 / extent(x), steep / jnp.where(terms > 0, terms, jnp.inf))
    # A variable that only the equalities hold has no stiffness of its own, and must get none.
    damping += rounding + float(jnp.finfo(x.dtype).tiny) ** 0.8
    factor = model.kkt.factor(hessian, roots, damping, rounding, running)
    return System(linear, slopes, roots, hessian, steep, rounding, damping, factor)

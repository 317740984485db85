"""Newton's equations for a centre, with every level, slack and dual eliminated.

Each term gives a root R of its stiffness, and what is left is a `KKT` system in x, whose ties
are the equalities:

    (H + Σ RᵀR + damping) step + Aᵀ change = −(slope + Σ Jᵀ weight · response)

A level that an outer term reads follows the mean of its own arguments, so J is a total derivative.
It also yields as its weight grows, which the outer term meets as further slack. That is exact if
each level has one reader, and otherwise errs on the side of caution. What curvature adds to a
weight is left to the next step: no outer term could allow for it.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PyTree

from ..._core.report import Scalar, Vector
from ..._linalg.kkt import KKT, Side, Soft, Ties, Unknowns
from ..._numerics.box import extent
from ..._numerics.control import only_if
from ..._numerics.factor import diagonal_of
from ..._numerics.null_space import reciprocal
from ..._numerics.slopes import DenseSlopes, Rows, Slopes
from ..._terms.term import Groups, Scaling, Variables, spread
from . import settings
from .model import Levels, Model, Point, Swept, has_weight, summed
from .proximal import dual_regularisation, regularised, ties_of
from .scale import Sizes


class Direction(NamedTuple):
    """A solution of the equations.

    Attributes:
        step: the change of x.
        changes: that of each term's variables.
        growth: for each kink, that of its weight as a share. `None` stands for zero.
        shifts: for each kink, how its level moves beside following its arguments.
        resolved: false if refinement failed, so that the step may be far too short.
    """

    step: Vector
    changes: tuple[Variables, ...]
    growth: tuple[Groups | None, ...]
    shifts: Levels
    resolved: Bool[Array, ""] | bool = True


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
        roots: those of the terms but the equalities.
        rounding: the least damping, which is a part of `damping`.
        convex: false if the Hessian had to be shifted by more than rounding explains.
        sound: false if it needs a further shift, so that the factors are no use.
    """

    linear: Linearisation
    slopes: Sequence[Slopes]
    roots: Sequence[Slopes]
    sizes: Sizes
    rounding: Vector
    damping: Vector
    convex: Bool[Array, ""]
    kkt: KKT
    sound: Bool[Array, ""] | bool = True

    @property
    def hessian(self) -> Slopes | None:
        return self.kkt.hessian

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

    def _direction(self, found: Unknowns, pulls: Sequence, known: Any, shifts: Levels) -> Direction:
        """All that follows from a step. `known` includes the rise from the levels' `shifts`."""
        linear, model, step = self.linear, self.linear.model, found.step
        rises: list[Any] = list(found.rises)
        if model.equality is not None:
            rises.insert(model.equality, None)
        rises = plus(rises, known)
        growth = self._growth(pulls, rises)
        yielded, changes, moved = list(model.no_shifts()), [], []
        for k, scaling in enumerate(linear.scalings):
            if k == model.equality:
                changes.append(Variables(self.slopes[k].zeros(), *found.multipliers))
                continue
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
                yielded[k] = offset - shifts[k]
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
        self,
        pulls: Sequence,
        known: list[Rows | None],
        held: Vector | None = None,
        accuracy: Scalar | float | None = None,
        running: Bool[Array, ""] | bool = True,
    ) -> Direction:
        """The direction after which the duals are stationary.

        Args:
            pulls: each term's right-hand side.
            known: for each term, a rise of its rows that the step must allow for, or `None`.
            held: a further slope.
            accuracy: the residual that refinement may leave, relative to each row's natural size.
                With `None` the factors alone are used, and JAX can transpose the solve.
            running: if false, the result is not used.
        """
        linear, model, sizes = self.linear, self.linear.model, self.sizes
        shifts = tuple(
            jnp.where(linear.weights[k] > 0, linear.scalings[k].offset(pulls[k]), 0)
            for k in range(model.kinks)
        )
        if model.structure.curved:
            held = plus(held, linear.bend(shifts))
        if any(model.structure.nested):
            known = plus(known, linear.rises(shifts))
        force, rises = plus(linear.point.slope + model.on_bounds(linear.point.duals), held), []
        for k, (scaling, slopes) in enumerate(zip(linear.scalings, self.slopes, strict=True)):
            rise = plus(known[k], slopes.zeros())
            if k == model.equality:
                rises.append(-rise)
                continue
            if pulls[k] is not None and known[k] is None:
                response = scaling.at_rest(pulls[k], rise)
            else:
                response = scaling.response(pulls[k], rise)
            force += slopes.combined(response * spread(linear.weights[k], response))
        side = Side(-force, rises)
        found = self.kkt.proximal(side)
        if accuracy is None:
            return self._direction(found, pulls, known, shifts)
        accuracy = jnp.maximum(accuracy, jnp.finfo(force.dtype).eps)
        # Down a valley the whole side may be small beside its terms, and must still be solved for.
        natural = jnp.sqrt(sizes.value)
        most = jnp.minimum(accuracy * natural, self.kkt.length(side) / settings.FAR)
        rounded = jnp.maximum(most, settings.ROUNDING * model.problem.data_eps * natural)
        tolerance = Side(self.kkt.natural(most).force, self.kkt.natural(rounded).rises)

        def refined(_: tuple) -> tuple[Unknowns, Bool[Array, ""]]:
            found, left = self.kkt.solve(side, tolerance, settings.MOST_PASSES, rough)
            return found, jnp.all(settings.SMALL * jnp.abs(left.force) <= tolerance.force)

        rough = running & ~self.kkt.proximal_error(found).within(tolerance)
        found, resolved = only_if(rough, refined, (found, jnp.asarray(True)))
        return self._direction(found, pulls, known, shifts)._replace(resolved=resolved)


def _squares(root: Slopes) -> Vector:
    if isinstance(root, DenseSlopes):
        # The factorisation needs the same product, so this costs nothing.
        return diagonal_of(jnp.inner(root.matrix, root.matrix))
    return root.squares()


class Equations(NamedTuple):
    """Newton's equations at a point, before they are factorised. `soft` has each block's root."""

    linear: Linearisation
    slopes: Sequence[Slopes]
    hessian: Slopes | None
    soft: list[tuple[Soft, Slopes]]
    ties: list[Ties]
    sizes: Sizes
    rounding: Vector

    @classmethod
    def at(
        cls, model: Model, point: Point, units: Vector, jammed: Array | None = None
    ) -> "Equations":
        """Given `jammed`, an inequality may yield to the change of its dual, as equalities do.

        If that is true, one that is violated yields so far that its dual can grow in a long step.
        """
        linear, x = Linearisation.at(model, point), point.x
        slopes, hessian = model.derivatives(x, linear.sweep, linear.lagrangian)
        scalings, gap = list(linear.scalings), model.complementarity(point)

        def block(k: int) -> tuple[Soft, Slopes]:
            scaling, weight = scalings[k], linear.weights[k]
            rows = Soft(slopes[k], lambda r: scaling.response(None, r) * spread(weight, r))
            return rows, scaling.root(slopes[k], weight)

        soft = [block(k) for k in range(model.kinks + (model.top is not None))]
        # Near a centre, a row's stiffness is its dual squared over the mean of dual × slack.
        squares = sum(_squares(root) for _, root in soft)
        steep = jnp.abs(point.slope) + jnp.sqrt(squares * (gap / model.degree(point)))
        for k in model.constraints:
            steep += slopes[k].entrywise(jnp.abs).combined(jnp.abs(point.duals[k]))
        sizes = Sizes.at(x, steep, hessian, units)
        if jammed is not None and (k := model.inequality) is not None:
            assert point.excess is not None
            small = jnp.minimum(jnp.max(jnp.abs(x / units)), 1)
            delta = dual_regularisation(model, x) * small * sizes.compliance(slopes[k])
            relief = settings.NEGLIGIBLE * jnp.abs(point.excess) * reciprocal(point.duals[k])
            delta += jnp.where(jammed, relief, 0)
            scalings[k] = scalings[k].regularised(delta)  # pyright: ignore
        soft += [block(k) for k in (model.inequality, model.bounds) if k is not None]
        ties = [] if model.equality is None else [ties_of(model, sizes, slopes[model.equality])]

        # The least damping keeps the slope's rounding error from steering x along a flat axis.
        info, terms = jnp.finfo(x.dtype), steep @ jnp.abs(x) + gap
        rounded = steep if model.problem.has_rounded_slope else 0
        if model.equality is not None and hessian is not None:
            # Columns that are collinear but for their rounding would lead such variables far off.
            rounded = jnp.where((hessian.diagonal() == 0) & (squares == 0), steep, 0)
        rounding = settings.NOISE * info.eps * steep
        rounding += settings.CANCELLATION * model.problem.data_eps * rounded
        rounding *= jnp.maximum(1 / extent(x), steep / jnp.where(terms > 0, terms, jnp.inf))
        rounding += float(info.tiny) ** 0.8
        return cls(replace(linear, scalings=scalings), slopes, hessian, soft, ties, sizes, rounding)

    def system(self, damping: Vector, convex: Bool[Array, ""], kkt: KKT) -> System:
        """The equations with these factors, whose damping is this beyond the least."""
        roots, damping = [root for _, root in self.soft], damping + self.rounding
        return System(
            self.linear, self.slopes, roots, self.sizes, self.rounding, damping, convex, kkt
        )

    def factorised(
        self, damping: Vector, running: Bool[Array, ""], shifts: Int[Array, ""] | None = None
    ) -> System:
        """Those of a convex problem. `shifts` is as in `regularised`."""
        model, parts = self.linear.model, (self.sizes, self.hessian, self.soft, self.ties)
        kkt, shift, sound = regularised(model, *parts, damping + self.rounding, running, shifts)
        limit = model.problem.precision(shift.dtype) ** settings.NONCONVEX_DIGITS
        return replace(self.system(damping, shift <= limit, kkt), sound=sound)

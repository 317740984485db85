"""A problem as a smooth function of x and of some levels, with a term for each kink and constraint.

The terms are in this order: the kinks of `fn`, those of `inequality`, and then the outer ones:
the maximum of the pieces, the inequalities, the equalities and the bounds. One piece needs no
maximum.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from ..._core.problem import Function, Problem
from ..._core.report import Scalar, Vector
from ..._numerics.control import motion
from ..._numerics.slopes import Slopes
from ..._terms.term import Groups, Term, Variables, inner
from ..._trace.derivatives import slopes_of
from ..._trace.lift import Kink, Lifted
from ..._trace.sparsity import sparse_slopes_of

#: From a kink's place among the terms and its arguments, its level.
Level = Callable[[int, PyTree], Groups]
#: Likewise, for any term, its level and its variables.
Place = Callable[[int, PyTree], tuple[Groups, Variables]]
Levels = tuple[Groups, ...]


class Swept(NamedTuple):
    """One evaluation: the arguments of every term, and the pieces."""

    arguments: tuple[PyTree, ...]
    pieces: Float[Array, " pieces"]


class Structure(NamedTuple):
    """What tracing shows. Each claim that saves work is a proof, and the others may be false.

    Attributes:
        nested: for each term, whether its arguments read a level.
        straight: for each term, whether its arguments are affine in x and the levels.
        curved: whether the weight of some level depends on x or on a level.
        affine: whether the Hessian of the Lagrangian is zero.
        quadratic: whether it is constant.
    """

    nested: tuple[bool, ...]
    straight: tuple[bool, ...]
    curved: bool
    affine: bool
    quadratic: bool


class Point(eqx.Module):
    """An iterate, and the Lagrangian there without the bounds.

    Attributes:
        levels: those of the kinks, as `weights` are.
        variables: those of every term.
        weights: the derivative of the Lagrangian in each level.
        value: the Lagrangian, whose gradient is `slope`.
        pieces: the user's own `fn`, as `rows` is their own `inequality`.
        excess: by how much each lifted inequality falls short of its slack.
    """

    x: Vector
    levels: Levels
    variables: tuple[Variables, ...]
    weights: Levels
    value: Scalar
    slope: Vector
    pieces: Float[Array, " pieces"]
    rows: Float[Array, " rows"] | None
    excess: Float[Array, " rows"] | None

    @property
    def duals(self) -> tuple[Array, ...]:
        return tuple(each.dual for each in self.variables)

    @property
    def objective(self) -> Scalar:
        return jnp.max(self.pieces)


def kinks_of(function: Function | None) -> tuple[Kink, ...]:
    """The kinks that have been lifted from a function, if any."""
    return function.kinks if isinstance(function, Lifted) else ()


def outputs(problem: Problem, x: Vector, level: Level) -> tuple[Array, Array | None]:
    """The pieces and the inequalities, with `level` in place of each kink."""

    def swept(function: Function, first: int) -> Array:
        if not isinstance(function, Lifted):
            return function(x)
        return function.sweep(x, lambda k, arguments: level(first + k, arguments))

    pieces, inequality = swept(problem.fn, 0), problem.inequality
    if problem.goal is not None:
        # With nothing to gain below the goal, no step sets out for infinity.
        pieces = jnp.append(pieces, jnp.asarray(problem.goal, pieces.dtype))
    return pieces, None if inequality is None else swept(inequality, len(kinks_of(problem.fn)))


def summed(parts: Sequence[Array], like: Array) -> Scalar:
    """The sum of all their entries, which is zero if there are none."""
    totals = [jnp.sum(part) for part in parts]
    return sum(totals[1:], totals[0]) if totals else jnp.zeros((), like.dtype)


class Model(eqx.Module):
    """What a solve learns about its problem once.

    Attributes:
        kinks: how many of the terms are kinks.
        top: the place of the maximum of the pieces, if there is one. Likewise the next three.
        free: the variables whose bounds leave them room, if there may be others.
        slopes: for each term, those of its rows if they are constant.
        hessian: that of the Lagrangian, if it is constant and not zero.
        sparse: whether derivatives are, and with them the `KKTSolver`.
    """

    problem: Problem
    terms: tuple[Term, ...]
    free: Bool[Array, " size"] | None
    kinks: int = eqx.field(static=True)
    top: int | None = eqx.field(static=True)
    inequality: int | None = eqx.field(static=True)
    equality: int | None = eqx.field(static=True)
    bounds: int | None = eqx.field(static=True)
    structure: Structure = eqx.field(static=True)
    slopes: tuple[Slopes | None, ...]
    hessian: Slopes | None
    sparse: bool = eqx.field(static=True, default=False)

    def on(self, problem: Problem | None) -> "Model":
        """The model of the same problem. A loop carries it with `None`, and so without the data."""
        return replace(self, problem=problem)

    @property
    def lifted(self) -> bool:
        return self.kinks > 0

    @property
    def polyhedral(self) -> bool:
        return all(term.polyhedral for term in self.terms)

    @property
    def constraints(self) -> list[int]:
        """The places of the inequalities and the equalities."""
        return [k for k in (self.inequality, self.equality) if k is not None]

    def for_derivative(self) -> "Model":
        """The terms but the bounds, with none of the data."""
        terms = self.terms if self.bounds is None else self.terms[:-1]
        return replace(
            self, problem=None, free=None, terms=terms, bounds=None, slopes=(), hessian=None
        )

    def sweep(self, x: Vector, level: Level) -> Swept:
        """Evaluate the functions, with the inner kinks first."""
        found = []

        def visit(k: int, arguments: PyTree) -> Groups:
            found.append(self.terms[k].masked(arguments))
            return self.terms[k].passed_on(level(k, found[k]))

        pieces, rows = outputs(self.problem, x, visit)
        residuals = None if self.problem.equality is None else self.problem.equality(x)
        places = self.top, self.inequality, self.equality, self.bounds
        for k, outer in zip(places, (pieces[:, None], rows, residuals, x), strict=True):
            if k is not None:
                found.append(self.terms[k].masked(outer))
        return Swept(tuple(found), pieces)

    def direct(self, x: Vector, levels: Levels) -> Swept:
        """The evaluation in which x and the levels are independent."""
        return self.sweep(x, lambda k, _: levels[k])

    def pieces(self, x: Vector) -> Float[Array, " pieces"]:
        """Those of a model with no kinks, in the one spelling that `lift` gives them."""
        return self.direct(x, ()).pieces

    def linked(self, x: Vector, levels: Levels, shares: Sequence[Any]) -> Swept:
        """The same values, where each level also moves with shares · arguments."""
        return self.sweep(x, lambda k, at: levels[k] + motion(self.terms[k].pairing(shares[k], at)))

    def rows(self, swept: Swept) -> tuple[Array, ...]:
        return tuple(term.rows(at) for term, at in zip(self.terms, swept.arguments, strict=True))

    def paired(self, swept: Swept, duals: Sequence[Array], *places: int | None) -> Scalar:
        """The sum of dual · arguments over these terms."""
        there = [k for k in places if k is not None]
        pairings = [self.terms[k].pairing(duals[k], swept.arguments[k]) for k in there]
        return summed(pairings, swept.pieces)

    def total(self, swept: Swept, duals: Sequence[Array]) -> Scalar:
        """The pieces and the constraints, summed with their duals."""
        if self.top is not None:
            return self.paired(swept, duals, self.top, *self.constraints)
        return swept.pieces[0] + self.paired(swept, duals, *self.constraints)

    def overshoot(self, swept: Swept, levels: Levels, duals: Sequence, weights: Levels) -> Scalar:
        """Σ weight · (level − minorant): by how much `total` exceeds the Lagrangian."""
        parts = [
            weights[k] * (level - self.terms[k].minorant(duals[k], swept.arguments[k]))
            for k, level in enumerate(levels)
        ]
        return summed(parts, swept.pieces)

    def point(self, x: Vector, place: Place) -> tuple[Point, Swept]:
        """The iterate at x in which each term stands where `place` puts it."""

        def total(x: Vector, shifts: Levels) -> tuple[Scalar, Any]:
            placed = []

            def level(k: int, arguments: PyTree) -> Groups:
                placed.append(place(k, lax.stop_gradient(arguments)))
                moved = motion(self.terms[k].pairing(placed[k][1].dual, arguments))
                return placed[k][0] + shifts[k] + moved

            swept = self.sweep(x, level)
            for k in range(self.kinks, len(self.terms)):
                placed.append(place(k, lax.stop_gradient(swept.arguments[k])))
            return self.total(swept, [each.dual for _, each in placed]), (placed, swept)

        differentiated = jax.value_and_grad(total, (0, 1), has_aux=True)
        (value, (placed, swept)), (slope, weights) = differentiated(x, self.no_shifts())
        levels, variables = tuple(t for t, _ in placed[: self.kinks]), tuple(v for _, v in placed)
        value -= self.overshoot(swept, levels, [each.dual for each in variables], weights)
        problem, rows, excess = self.problem, None, None
        if self.inequality is not None and problem.inequality is not None:
            excess = swept.arguments[self.inequality] + variables[self.inequality].slack
            rows = problem.inequality(x)
        pieces = problem.fn(x)
        return Point(x, levels, variables, weights, value, slope, pieces, rows, excess), swept

    def no_shifts(self) -> Levels:
        return tuple(jnp.zeros_like(term.degree) for term in self.terms[: self.kinks])

    def weights(self, point: Point) -> tuple[Groups, ...]:
        """The weight of every term's groups. It is 1 for the outer terms."""
        outer = (jnp.ones_like(term.degree) for term in self.terms[self.kinks :])
        return *point.weights, *outer

    def complementarity(self, point: Point, variables: Sequence[Variables] | None = None) -> Scalar:
        """The sum of dual × slack, which is the gap at a centre."""
        pairs = zip(self.weights(point), variables or point.variables, strict=True)
        return summed([weight * inner(each.dual, each.slack) for weight, each in pairs], point.x)

    def degree(self, point: Point) -> Scalar:
        """The number of products in that sum, and at least 1."""
        pairs = zip(self.weights(point), self.terms, strict=True)
        counts = [jnp.where(has_weight(weight), term.degree, 0) for weight, term in pairs]
        return jnp.maximum(summed(counts, point.x), 1)

    def on_bounds(self, duals: Sequence[Array]) -> Vector | float:
        """The slope that the bounds add to the Lagrangian."""
        return 0.0 if self.bounds is None else self.terms[self.bounds].to_rows(duals[self.bounds])

    def jacobian(self, function: Callable[[Vector], PyTree], x: Vector) -> PyTree:
        """The `Slopes` of each output, sparse if the model is."""
        return (sparse_slopes_of if self.sparse else slopes_of)(function, x)

    def row_slopes(self, x: Vector, levels: Levels, shares: Sequence[Any]) -> tuple[Slopes, ...]:
        """The slopes of each term's rows, where the levels move with these shares."""
        return self.derivatives(x, lambda x: self.linked(x, levels, shares), None)[0]

    def derivatives(
        self,
        x: Vector,
        sweep: Callable[[Vector], Swept],
        lagrangian: Callable[[Swept], Scalar] | None,
    ) -> tuple[tuple[Slopes, ...], Slopes | None]:
        """The slopes of each term's rows, and the Hessian of `lagrangian` unless it is zero."""
        wanted = [k for k, known in enumerate(self.slopes) if known is None]

        def rows(swept: Swept) -> dict[int, Array]:
            return {k: self.terms[k].rows(swept.arguments[k]) for k in wanted}

        def both(x: Vector) -> tuple[Scalar, dict[int, Array]]:
            assert lagrangian is not None
            return lagrangian(swept := sweep(x)), rows(swept)

        hessian, found = self.hessian, {}
        if lagrangian is not None and not self.structure.quadratic:
            hessian, found = self.jacobian(jax.grad(both, has_aux=True), x)
        elif wanted:
            found = self.jacobian(lambda x: rows(sweep(x)), x)
        return tuple(found.get(k, known) for k, known in enumerate(self.slopes)), hessian


def has_weight(weight: Groups) -> Array:
    """Which groups count. The others take no part in a step, and μ / weight would overflow."""
    return weight > float(jnp.finfo(weight.dtype).tiny) ** 0.4

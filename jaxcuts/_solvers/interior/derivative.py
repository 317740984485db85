"""The answer as an implicit function of the problem: on its active set, or at a smoothed centre."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jax.scipy.sparse.linalg import gmres
from jaxtyping import Array, Bool, PyTree

from ..._core.instance import as_instance, rarely
from ..._core.problem import Problem
from ..._core.report import AbstractInverse, Duals, Scalar, Vector
from ..._core.rooted import Guard, Linear, Rooted
from ..._linalg.kkt import Side
from ..._numerics.box import inside
from ..._numerics.control import finite, gated, motion, select, zero_unless
from ..._numerics.slopes import Rows
from ..._terms.bounds import Bounds
from ..._terms.term import Variables
from . import settings
from .certificate import Scales, by_kind, standing
from .faces import Faces
from .model import Model, Point
from .newton import Equations, Linearisation
from .scale import Sizes
from .tied import Tied


class Unknowns(NamedTuple):
    """x, the multipliers of each face's ties, and those of the bounds."""

    x: Vector
    ties: list[Rows]
    rows: Duals


class ActiveSet(Rooted):
    """On its faces the problem is smooth, and the answer is where its Lagrangian is stationary.

    Attributes:
        faces: those of every term but the bounds.
        duals: the multipliers of the bounds, of which some are `held`.
        singular: whether the face may have a flat direction.
        compliance: how each held bound's row rises with the slope, if there is none on the bound.
            x is then a centre, at which dual × slack stays as it is: for −p log x, x moves with p.
        inverse: that of a first try, if there was one.
    """

    model: Model
    faces: Faces
    x: Vector
    duals: Duals
    held: Duals
    sizes: Sizes
    singular: Bool[Array, ""]
    compliance: Duals | None = None
    inverse: AbstractInverse | None = None

    def _parts(self, problem: Problem, x: Vector) -> tuple[Scalar, tuple[list[Rows], Duals]]:
        """The faces' own Lagrangian, and all that is held at zero."""
        model = self.model.on(problem)
        swept = self.faces.sweep(model, x)
        rows = jax.tree.map(lambda on, row: jnp.where(on, row, 0), self.held, problem.bound_rows(x))
        return self.faces.lagrangian(model, swept), (self.faces.ties(swept), rows)

    def lagrangian(self, problem: Problem, state: Unknowns) -> Scalar:
        value, held = self._parts(problem, state.x)
        return sum(jax.tree.leaves(jax.tree.map(jnp.vdot, (state.ties, state.rows), held)), value)

    def _invert(self, problem: Problem, target: Vector) -> tuple[Vector, Bool[Array, ""]]:
        def conditions(x: Vector) -> tuple[Vector, list[Rows]]:
            slope, held = jax.grad(self._parts, 1, has_aux=True)(problem, x)
            return slope, jax.tree.leaves(held)

        hessian, ties = jax.tree.map(finite, self.model.jacobian(conditions, self.x))
        hessian = None if self.model.structure.affine and self.model.polyhedral else hessian
        model, running = self.model.on(problem), jnp.asarray(True)
        system = Tied.of(model, self.sizes, hessian, ties, running, self.singular)
        force, *rises = jax.tree.leaves(self.unflattened(target))
        rises = [
            jnp.where(t.stiffness > 0, r, 0) for t, r in zip(system.kkt.ties, rises, strict=True)
        ]
        (step, multipliers, _), met = system.least_squares(Side(force, rises), self.singular)
        # Away from a local minimum the equations may be indefinite, and then give no derivative.
        found = ravel_pytree((step, multipliers))[0]
        return found if problem.convex else jnp.where(system.shifted, 0, found), met

    def _inverted(self, problem: Problem, target: Vector) -> tuple[Vector, Bool[Array, ""]]:
        if self.inverse is None:
            return self._invert(problem, target)
        held = ravel_pytree((jnp.ones_like(self.x, bool), self.faces.held(), self.held))[0]
        found = jnp.where(held, self.inverse(jnp.where(held, target, 0)), 0)
        known = found, jnp.asarray(True)
        return rarely(~self.inverse.usable, lambda: self._invert(problem, target), known)

    def known(self) -> Unknowns:
        zeros = [jnp.zeros(held.shape, self.x.dtype) for held in self.faces.held()]
        return Unknowns(self.x, zeros, self.duals)

    def residual(self, problem: Problem, state: Unknowns) -> Unknowns:
        found = jax.grad(self.lagrangian, 1)(problem, state)
        if self.compliance is None:
            return found
        slope = jax.grad(self._parts, 1, has_aux=True)(problem, self.x)[0]

        def yielded(row: Rows, compliance: Rows) -> Rows:
            return row + compliance * jnp.where(compliance != 0, slope, 0)

        return found._replace(rows=jax.tree.map(yielded, found.rows, self.compliance))

    def solve(self, problem: Problem, state: Any, linear: Linear, target: Vector) -> Vector:
        def invert(_: Any, target: Vector) -> Vector:
            return self.checked(target, *as_instance(lambda b: self._inverted(problem, b), target))

        return lax.custom_linear_solve(linear, target, invert, symmetric=True)

    def term_duals(self, problem: Problem, state: Unknowns) -> tuple[Array, ...]:
        """Those of every term but the bounds."""
        swept = self.faces.sweep(self.model.on(problem), state.x)
        together = zip(
            self.faces.faces, self.faces.held(), swept.arguments, state.ties, strict=True
        )
        return tuple(face.moved(at, jnp.where(on, ties, 0)) for face, on, at, ties in together)

    def answer(self, problem: Problem, state: Unknowns) -> tuple[Vector, Duals]:
        model, duals = self.model.on(problem), self.term_duals(problem, state)
        outer = by_kind(model, duals, jnp.ones_like(self.sizes.value))
        rows = jax.tree.map(lambda on, dual: jnp.where(on, dual, 0), self.held, state.rows)
        return state.x, replace(outer, lower=rows.lower, upper=rows.upper)


class _Iterate(NamedTuple):
    x: Vector
    variables: tuple[Variables, ...]


class Centre(Rooted):
    """A smoothed centre is where Newton's step is zero, whichever matrix that step is taken with.

    The step's own derivative is minus the identity, or near it, so few Krylov steps invert it.

    Attributes:
        exact: serves an instance whose `smoothing` is zero.
    """

    model: Model
    point: Point
    scales: Scales
    smoothed: Bool[Array, ""]
    exact: ActiveSet

    def _point(self, problem: Problem, state: _Iterate) -> tuple[Model, Point]:
        """The iterate."""
        model, x = self.model.on(problem), inside(state.x, problem.lower, problem.upper)
        if model.bounds is not None:
            bounds = Bounds.of(x, problem.lower, problem.upper)
            model = replace(model, terms=(*model.terms[:-1], bounds))
        settled = []

        def level(k: int, arguments: PyTree) -> Array:
            settled.append(model.terms[k].settle(arguments, state.variables[k]))
            return settled[k][0]

        # `Model.point` would let no derivative through the placing of the terms.
        arguments = model.sweep(x, level).arguments
        for k in range(model.kinks, len(arguments)):
            level(k, arguments[k])

        def place(k: int, _: PyTree) -> tuple[Array, Variables]:
            # `Model.point` moves each level with its arguments, which these do already.
            height, variables = settled[k]
            if k < model.kinks:
                height -= motion(model.terms[k].pairing(variables.dual, arguments[k]))
            return height, variables

        levels = tuple(height for height, _ in settled[: model.kinks])
        return model, replace(model.point(x, place)[0], levels=levels)

    def under(self, guard: Guard) -> "Centre":
        own = zero_unless(self.smoothed, guard), zero_unless(~self.smoothed, guard)
        return replace(self, guard=own[0], exact=self.exact.under(own[1]))

    def known(self) -> _Iterate:
        return _Iterate(self.point.x, self.point.variables)

    def residual(self, problem: Problem, state: _Iterate) -> _Iterate:
        fixed, centre = lax.stop_gradient((self.model.on(problem), self.point))
        equations = Equations.at(fixed, centre, self.scales.units)
        system = equations.factorised(jnp.zeros_like(centre.x), jnp.asarray(True))
        model, point = self._point(problem, state)
        system = replace(system, linear=Linearisation.at(model, point))
        known = [point.excess if k == model.inequality else None for k in range(len(model.terms))]
        if model.equality is not None and problem.equality is not None:
            known[model.equality] = problem.equality(point.x)
        direction = system.solve(system.pulls(problem.smoothing, None), known)
        variables = []
        for k, new in enumerate(jax.tree.map(jnp.add, point.variables, direction.changes)):
            growth = direction.growth[k] if k < model.kinks else None
            variables.append(new._replace(dual=model.terms[k].normalised(new.dual, growth)))
        moved = _Iterate(point.x + direction.step, tuple(variables))
        return jax.tree.map(jnp.subtract, moved, state)

    def solve(self, problem: Problem, state: Any, linear: Linear, target: Vector) -> Vector:
        eps = float(jnp.finfo(target.dtype).eps)

        def krylov(product: Linear, side: Vector) -> Vector:
            found, _ = gmres(
                product,
                side,
                tol=eps**settings.MOST_DIGITS,
                restart=settings.KRYLOV_VECTORS,
                maxiter=settings.RESTARTS,
            )
            left, whole = map(jnp.linalg.norm, (product(found) - side, side))
            return self.checked(side, found, left <= eps**settings.THIRD_DIGITS * whole)

        # By itself `gmres` has no transpose, since its tolerance reads the target.
        return lax.custom_linear_solve(linear, target, krylov, krylov)

    def state(self, problem: Problem) -> tuple[_Iterate, Unknowns]:
        # With no smoothing the centre's equations are singular, and their NaN must reach nothing.
        return super().state(gated(self.smoothed, problem)), self.exact.state(problem)

    def answer(self, problem: Problem, state: tuple[_Iterate, Unknowns]) -> tuple[Vector, Duals]:
        model, point = self._point(problem, state[0])
        centre = (
            point.x,
            standing(model, point, self.scales).duals,
        )
        return select(self.smoothed, centre, self.exact.answer(problem, state[1]))

    def lagrangian(self, problem: Problem, state: tuple[_Iterate, Unknowns]) -> Scalar:
        return self.exact.lagrangian(problem, state[1])

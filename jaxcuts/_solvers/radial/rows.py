"""A problem made of functions, as one vector of rows: pieces, inequalities, then bounds."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._core.problem import Problem, weighted_sum
from ..._core.report import Duals, Scalar, Vector
from ..._numerics.box import inside, pinned, sides
from ..._numerics.null_space import noise, row_norms
from ..._trace.kinks import steady
from .bundle import Bundle
from .geometry import Flag, Geometry, Point, Rows, epsilon, largest
from .ray import Rays


class RowGeometry(Geometry):
    """A call evaluates the pieces and the inequalities once, with one derivative."""

    search_depth = 1.5

    def __init__(self, problem: Problem, x: Vector) -> None:
        super().__init__(problem)
        self.lower, self.upper = problem.lower, problem.upper
        self.fixed = pinned(x, self.lower, self.upper)
        # At a kink L-BFGS must learn the whole subspace that stays on it, and that takes a while.
        self.kinked = not problem.has_smooth_rows
        self.memory = max(min(4 * x.size + 8, 200 if self.kinked else 50, 2**21 // x.size), 10)
        self.window = min(3 * x.size + 20, 100) if self.kinked else 15
        self.layout = jax.eval_shape(self._named_rows, x)
        sizes = [leaf.size for leaf in jax.tree.leaves(self.layout)]
        self.pieces = sizes[0]
        self.functions = sum(sizes[: 1 if problem.inequality is None else 2])
        index = jnp.arange(sum(sizes))
        self.is_piece, self.is_bound = index < self.pieces, index >= self.functions

    def _named_rows(self, x: Vector) -> Duals:
        problem = self.problem
        pieces = problem.fn if problem.groups is None else lambda x: problem.objective(x)[None]
        return Duals(
            weights=steady(pieces)(x),
            inequality=None if problem.inequality is None else steady(problem.inequality)(x),
            lower=None if problem.lower is None else problem.lower - x,
            upper=None if problem.upper is None else x - problem.upper,
        )

    def rows(self, x: Vector) -> Rows:
        return jnp.concatenate(jax.tree.leaves(self._named_rows(x)))

    def within_bounds(self, x: Vector) -> Vector:
        return inside(x, self.lower, self.upper)

    def split(self, multipliers: Rows) -> Duals:
        """Name the multipliers of the rows and the equalities."""
        leaves, structure = jax.tree.flatten(self.layout)
        ends = [sum(leaf.size for leaf in leaves[: index + 1]) for index in range(len(leaves))]
        *parts, equality = jnp.split(multipliers, ends)
        equality = None if self.problem.equality is None else equality
        return replace(structure.unflatten(parts), equality=equality)

    def lagrangian(self, x: Vector, multipliers: Rows) -> Scalar:
        return weighted_sum(multipliers, jnp.concatenate([self.rows(x), self.residual(x)]))

    def bound_slope(self, duals: Duals, like: Vector) -> Vector:
        slope = jnp.zeros_like(like) if duals.upper is None else duals.upper
        return slope if duals.lower is None else slope - duals.lower

    def slope(self, x: Vector, multipliers: Rows, searching: Flag | bool) -> Vector:
        """Of the weighted functions. In the search the objective need not be defined at `x`."""
        duals = self.split(multipliers)

        def pulled(name: str) -> Vector:
            pull = jax.vjp(lambda x: getattr(self._named_rows(x), name), x)[1]
            return pull(getattr(duals, name))[0]

        slope = jnp.where(searching, 0, pulled("weights"))
        return slope if duals.inequality is None else slope + pulled("inequality")

    def rounding(self, x: Vector) -> Rows:
        terms = row_norms(lambda signs: self.linear(x * signs), x)
        return 2 * epsilon(x) * (terms + jnp.abs(self.residual(x) - self.linear(x)))

    def candidate(
        self, x: Vector, values: Rows, rounding: Rows, usable: Flag | bool = True
    ) -> Point:
        residual = jnp.abs(self.residual(x))
        violation = jnp.max(values[self.pieces :], initial=0)
        feasible = usable & (violation <= 0) & jnp.all(residual <= rounding)
        objective = jnp.max(values[: self.pieces])
        return Point.of(x, objective, jnp.maximum(violation, largest(residual)), feasible)

    def wiggle(self, x: Vector) -> Vector:
        """A step to a point beside `x`: the gradient of a norm is NaN at 0, where users start."""
        return epsilon(x) ** 0.5 * noise(x.shape, x.dtype) * jnp.maximum(1, jnp.abs(x))

    def steepness(self, x: Vector) -> Vector:
        slope = jax.grad(steady(self.problem.objective))(self.within_bounds(x + self.wiggle(x)))
        return jnp.abs(jnp.where(jnp.isfinite(slope) & ~self.fixed, slope, 0))

    def allowance(self, x: Vector, values: Rows) -> Rows:
        """What makes each inequality hold at `x` with room to spare, if it does not already."""
        beside = self.within_bounds(x + self.wiggle(x))
        spread = jnp.abs(self.rows(beside) - values) / epsilon(x) ** 0.5
        spread = jnp.where(jnp.isfinite(spread) & (spread > 0), spread, 1)
        tight = ~self.is_piece & ~self.is_bound & (values >= -64 * epsilon(x) * spread)
        return jnp.where(tight, 2 * jnp.abs(values) + 0.01 * spread, 0)

    def rays(self, x: Vector, values: Rows, top: Rows, fall: Rows, searching: Flag | bool) -> Rays:
        """The set seen from `x`. A fixed variable's bounds do not count, nor a search's pieces."""
        blocked = jnp.tile(self.fixed, (values.size - self.functions) // x.size)
        ignored = jnp.concatenate([jnp.zeros(self.functions, bool), blocked])
        ignored = ignored | (self.is_piece & searching)
        return Rays(x, top, fall, jnp.where(ignored, jnp.inf, top - values))

    def mixture(self, bundle: Bundle, best: Point, reach: Vector) -> Array:
        """The weights of the cuts that prove the most at `best`."""
        low, high = sides(best.x, self.lower, self.upper)
        return bundle.weights(best.x, best.objective, jnp.minimum(reach, high - low))

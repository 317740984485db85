"""The stored inner answers. Each gives a supergradient, and any mixture of them is feasible."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from ..._core.problem import Problem, at_least_as_good
from ..._core.report import Scalar, Vector
from ..._numerics.box import inside, sides
from .ascent import Shares, Weights

_PROBES = 4


class Candidate(eqx.Module):
    """A point, with the value of each piece and how far it breaks the constraints."""

    x: Vector
    values: Weights
    infeasibility: Scalar
    feasible: Bool[Array, ""]

    @classmethod
    def at(cls, problem: Problem, x: Vector) -> "Candidate":
        """The candidate at `x`, whose constraints are as tight as the inner solver's."""
        tolerance = 1e-8 if jnp.finfo(x.dtype).bits > 32 else 1e-4
        eps = float(jnp.finfo(x.dtype).eps)
        low, high = sides(x, problem.lower, problem.upper)
        excess = [jnp.maximum(low - x, x - high)]
        allowed = [tolerance + 8 * eps * jnp.abs(x)]
        x = inside(x, problem.lower, problem.upper)
        probes = jax.random.normal(jax.random.key(0), (_PROBES, x.size), x.dtype)
        for function, broken in ((problem.inequality, jnp.positive), (problem.equality, jnp.abs)):
            if function is not None:
                rows, linear = jax.linearize(function, x)
                changes = jax.vmap(linear)(jnp.concatenate([probes, probes * x[None, :]]))
                slope, terms = jnp.max(jnp.abs(changes).reshape(2, _PROBES, -1), axis=1)
                excess.append(broken(rows))
                allowed.append(jnp.nan_to_num(tolerance * jnp.minimum(1, slope) + 32 * eps * terms))
        worst = jnp.concatenate(excess)
        feasible = jnp.all(worst <= jnp.concatenate(allowed))
        return cls(x, problem.fn(x), jnp.max(worst, initial=0), feasible)

    @property
    def objective(self) -> Scalar:
        return jnp.max(self.values)

    @property
    def usable(self) -> Bool[Array, ""]:
        return self.feasible & jnp.isfinite(self.objective) & jnp.all(jnp.isfinite(self.x))

    def beats(self, other: "Candidate") -> Bool[Array, ""]:
        """Whether it is the better of the two to report."""
        return at_least_as_good(*(replace(one, feasible=one.usable) for one in (self, other)))


class Store(eqx.Module):
    """A fixed number of feasible points.

    Attributes:
        values: the pieces at each point, with zero for those that are -inf.
        asked: the weights that each point answers.
        held: the rows that are in use.
        shares: the part of each row in the latest mixture.
    """

    points: Float[Array, "answers size"]
    values: Float[Array, "answers pieces"]
    asked: Float[Array, "answers pieces"]
    held: Bool[Array, " answers"]
    shares: Shares

    @classmethod
    def empty(cls, size: int, x: Vector, weights: Weights) -> "Store":
        asked = jnp.tile(weights[None, :], (size, 1))
        points = jnp.tile(x[None, :], (size, 1))
        return cls(points, 0 * asked, asked, jnp.zeros(size, bool), jnp.zeros(size, x.dtype))

    def put(self, row: ArrayLike, point: Candidate, asked: Weights) -> "Store":
        """The store with `point` in this row, or unchanged if the point is of no use."""
        row = jnp.where(point.usable, row, len(self.held))
        return replace(
            self,
            points=self.points.at[row].set(point.x, mode="drop"),
            values=self.values.at[row].set(jnp.where(asked > 0, point.values, 0), mode="drop"),
            asked=self.asked.at[row].set(asked, mode="drop"),
            held=self.held.at[row].set(True, mode="drop"),
        )

    def spare_row(self, first: int) -> Array:
        """An empty row from `first` on, or else the one of least share."""
        return first + jnp.argmin(jnp.where(self.held, self.shares, -1)[first:])

    def model(self, weights: Weights) -> Scalar:
        """The least weighted sum among the points, which is never below the dual function."""
        return jnp.min(jnp.where(self.held, self.values @ weights, jnp.inf))

    def mixture(self) -> Vector:
        """The mean of the points by share, taken about the chief one to keep its digits."""
        chief = self.points[jnp.argmax(self.shares)]
        return chief + self.shares @ (self.points - chief[None, :])

    def renewed(self, problem: Problem, points: Array, live: Array) -> "Store":
        """The store with these points, valued by a problem whose data may have changed."""
        new = lax.map(lambda x: Candidate.at(problem, x), points)
        held = self.held & jax.vmap(lambda point: point.usable)(new)
        shares = jnp.where(held, self.shares, 0)
        return replace(
            self,
            points=jnp.where(held[:, None], new.x, 0),
            values=jnp.where(held[:, None] & live[None, :], new.values, 0),
            held=held,
            shares=shares / jnp.where(jnp.any(shares > 0), jnp.sum(shares), 1),
        )

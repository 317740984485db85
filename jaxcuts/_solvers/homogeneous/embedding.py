"""The map between a position in the cone and a problem's variables, and the first set K.

The position (u, v) stands for

    x = origin + radius · basis @ axes @ u,      s = heights + radius · unit · v.

That x meets the equalities. s has one entry for each term of a `Sum` that gives its own cuts, and
lies above that term. K is where the position has a length of at most 1.
"""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, PyTree

from ..._core.flatten import as_arrays, flatten, split_variables
from ..._core.problem import Problem
from ..._core.report import Scalar, Vector
from ..._numerics.box import pinned
from ..._numerics.control import select
from ..._numerics.cut_store import norm, positive
from ..._numerics.equalities import Elimination, eliminate
from ..cutting import Record
from .centre import Square

ByTerm = Float[Array, " terms"]
Pair = tuple[PyTree, PyTree]


def as_pair(value: Any) -> Pair | None:
    """Field converter for `box` and `ellipsoid`: new numbers then do not recompile."""
    if value is None:
        return None
    if not isinstance(value, tuple | list) or len(value) != 2:
        raise TypeError(
            f"`box` is a pair `(lower, upper)` and `ellipsoid` a pair `(centre, axes)`, but one of "
            f"them is {value!r}."
        )
    with jax.ensure_compile_time_eval():
        first, second = (split_variables(as_arrays(part, integers=True))[0] for part in value)
    return first, second


def _known(tree: PyTree) -> np.ndarray | None:
    """The entries of `tree`, unless some are traced."""
    leaves = jax.tree.leaves(tree)
    if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):  # pyright: ignore
        return None
    return np.concatenate([np.zeros(0), *(np.ravel(leaf) for leaf in leaves)])


def check_first_set(box: Pair | None, ellipsoid: Pair | None) -> None:
    """Raise unless the set that is given is bounded and has an interior."""
    if box is not None and ellipsoid is not None:
        raise ValueError("Give `box` or `ellipsoid`, not both: each is the whole first set.")
    name, pair = ("ellipsoid", ellipsoid) if box is None else ("box", box)
    first, second = (None, None) if pair is None else map(_known, pair)
    if first is None or second is None:
        return
    if not (np.all(np.isfinite(first)) and np.all(np.isfinite(second))):
        raise ValueError(f"`{name}` must be finite. Constraints belong in `lower` and `upper`.")
    comparable = first.size == second.size or 1 in (first.size, second.size)
    if box is not None and comparable and np.any(first >= second):
        raise ValueError("`box` is `(lower, upper)`, and each lower side must be below its upper.")
    if ellipsoid is not None:
        axes = ellipsoid[1]
        square = eqx.is_array(axes) and axes.ndim == 2 and axes.shape[0] == axes.shape[1]
        if square and first.size != second.size:
            proper = np.linalg.slogdet(np.asarray(axes))[0] != 0
        else:
            proper = np.all(second > 0)
        if not proper:
            raise ValueError(
                "The axes of `ellipsoid` must be positive lengths, or a matrix with an inverse. If "
                "x is itself a square matrix, give the centre its shape too."
            )


def first_set(box: Pair | None, ellipsoid: Pair | None, x: Vector) -> tuple[Vector, Square] | None:
    """The centre and the axes of the set that is given, if one is."""

    def like_x(name: str, tree: PyTree) -> Vector:
        entries = flatten(tree, x.dtype)
        if entries.size not in (1, x.size):
            raise ValueError(
                f"Each part of `{name}` must be one number, or shaped like x, which has {x.size} "
                f"entries, but one has shape {jax.tree.map(np.shape, tree)}."
            )
        return jnp.broadcast_to(entries, x.shape)

    if box is not None:
        low, high = (like_x("box", side) for side in box)
        return (low + high) / 2, jnp.diag((high - low) / 2)
    if ellipsoid is None:
        return None
    centre, axes = ellipsoid
    if eqx.is_array(axes) and axes.shape == (x.size, x.size):
        return like_x("ellipsoid", centre), jnp.asarray(axes).astype(x.dtype)
    return like_x("ellipsoid", centre), jnp.diag(like_x("ellipsoid", axes))


class Embedding(eqx.Module):
    """The numbers of that map.

    Attributes:
        elimination: of the equalities and the pinned variables.
        axes: lower triangular, or `None` for a ball. A variable that is not free has a unit axis.
        unit: how far the terms change over a unit of u. It is zero until they have a value.
    """

    origin: Vector
    radius: Scalar
    elimination: Elimination
    axes: Square | None
    heights: ByTerm
    unit: Scalar

    @classmethod
    def of(
        cls,
        problem: Problem,
        record: Record,
        radius: Scalar,
        centre: Vector | None,
        axes: Square | None,
        terms: int,
    ) -> "Embedding":
        """K has these axes, times `radius`. Its `centre` is by default beside the start.

        With equalities K is the shadow of that set on the free variables, which holds its section.
        """
        x = record.origin
        fixed = pinned(x, problem.lower, problem.upper)
        if problem.equality is None:
            basis = jnp.diag((~fixed).astype(x.dtype))
            elimination = Elimination(record.normals, record.normals.T, basis, ~fixed)
        else:
            elimination = eliminate(record.normals, fixed, record.data_eps)
        free, origin = elimination.free, record.beside_origin(problem, fixed)
        if centre is not None:
            origin = jnp.where(free, centre, origin)
        if axes is not None:
            stack = [jnp.where(free[None], axes.T, 0), jnp.diag((~free).astype(x.dtype))]
            axes = jnp.linalg.qr(jnp.concatenate(stack), mode="r").T
        zeros = jnp.zeros(terms, x.dtype)
        rough = cls(origin, radius, elimination, axes, zeros, jnp.zeros_like(radius))
        return replace(rough, origin=rough.point(problem, jnp.zeros(x.size + terms, x.dtype)))

    @property
    def extent(self) -> Scalar:
        """About the least half-width of K, in the units of x."""
        return self.radius * (1 if self.axes is None else jnp.min(jnp.abs(jnp.diag(self.axes))))

    def _step(self, position: Vector) -> Vector:
        u = position[: self.origin.size]
        return self.radius * (self.elimination.basis @ (u if self.axes is None else self.axes @ u))

    def point(self, problem: Problem, position: Vector) -> Vector:
        """The x that a position stands for."""
        x = self.origin + self._step(position)
        return x if problem.equality is None else x - self.elimination.solve @ problem.equality(x)

    def levels(self, position: Vector) -> ByTerm:
        """The s that a position stands for."""
        return self.heights + self.radius * self.unit * position[self.origin.size :]

    def local(self, step: Vector) -> Vector:
        """A step in x, in the units of u."""
        if self.axes is not None:
            step = solve_triangular(self.axes, step, lower=True)
        return step / self.radius

    def position(self, x: Vector, levels: ByTerm) -> Vector:
        """That of `x`, or of the point that shares its free variables, with s at `levels`."""
        u = self.local(jnp.where(self.elimination.free, x - self.origin, 0))
        v = jnp.where(self.unit > 0, (levels - self.heights) / positive(self.unit), 0)
        return jnp.concatenate([u, v / self.radius])

    def moved(self, position: Vector, factor: Scalar) -> "Embedding":
        """K with its centre at `position`, and `factor` times as large."""
        origin, heights = self.origin + self._step(position), self.levels(position)
        return replace(self, origin=origin, heights=heights, radius=self.radius * factor)

    def _reduced(self, slopes: Float[Array, "rows size"]) -> Float[Array, "rows size"]:
        reduced = slopes @ self.elimination.basis
        return reduced if self.axes is None else reduced @ self.axes

    def directions(
        self, slopes: Float[Array, "rows size"], rises: Float[Array, "rows terms"]
    ) -> tuple[Float[Array, "rows size+terms"], Float[Array, " rows"]]:
        """Rows with these slopes in x and in s, as unit vectors and lengths for a unit radius."""
        reduced = jnp.concatenate([self._reduced(slopes), self.unit * rises], axis=1)
        steepness = norm(reduced)
        return reduced / positive(steepness)[:, None], steepness

    def with_terms(self, values: ByTerm, slopes: Float[Array, "terms size"]) -> "Embedding":
        """The embedding of s, from the first finite `values`: K then holds their linear model."""
        found = replace(self, heights=values, unit=positive(norm(norm(self._reduced(slopes)))))
        return select((self.unit == 0) & jnp.all(jnp.isfinite(values)), found, self)

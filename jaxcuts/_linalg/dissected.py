"""H + Σ RᵀR + diagonal in a nested dissection, with the long rows L of the roots kept as rows:

    [ H + SᵀS + diagonal   Lᵀ ] [x]   [f]
    [ L                    −I ] [y] = [0]        S: the other rows.

This matrix is quasi-definite, so any order of elimination serves. A network then leaves a matrix
of its nodes, and a transport problem one of its marginals.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int
from scipy import sparse

from .._numerics.pattern import REMEMBERED, Indices, Pattern, Table, added
from .._numerics.slopes import Vector
from .._numerics.sparse import SparseSlopes
from .elimination import Cost, Elimination, Factor, Graph
from .fronts import Fronts
from .symbolic import INDEX_PRICE, Schedule

#: With rows kept, the solution cancels. It is corrected until each equation holds to this many
#: units in the last place of its terms, which takes about two passes and at most so many.
_UNITS, _USUAL_PASSES, _MOST_PASSES = 16, 2, 6


@functools.lru_cache(REMEMBERED)
def _dissected(graph: Pattern, most: int) -> Schedule | None:
    import pymetis  # A chain does without it.

    edges: Any = Pattern(graph.matrix != sparse.eye_array(graph.shape[0], dtype=bool)).matrix
    order = np.arange(graph.shape[0])
    if edges.nnz:
        order = pymetis.nested_dissection(pymetis.CSRAdjacency(edges.indptr, edges.indices))[0]
    return Schedule.of(graph.matrix, np.asarray(order), most)


class _Kept(Factor):
    """The factors. `values` are the matrix's, at the plan's `entries`."""

    plan: "Dissection" = eqx.field(static=True)
    fronts: Fronts
    values: Vector

    @property
    def pivots(self) -> Vector:
        return self.fronts.pivots[: self.plan.graph.size]

    def negatives(self) -> Int[Array, ""]:
        return jnp.sum(self.fronts.pivots < 0) - self.plan.kept

    def solve(self, target: Vector) -> Vector:
        if not self.plan.kept:
            return self.fronts.solve(target)
        (rows, columns), whole = self.plan.entries, jnp.pad(target, (0, self.plan.kept))
        values = jnp.where(rows == columns, -self.values / 2, -self.values)[None]

        def correct(carry: tuple[Vector, Vector, Array]) -> tuple[Vector, Vector, Array]:
            found = carry[0] + self.fronts.solve(carry[1])
            terms, places = values * Table(np.stack([columns, rows]))(found), self.plan.entries
            left, sizes = added(whole, places, terms), added(abs(whole), places, abs(terms))
            rough = jnp.any(abs(left) > _UNITS * jnp.finfo(left.dtype).eps * sizes)
            return found, left, jnp.where(rough, carry[2] + 1, _MOST_PASSES)

        first = jnp.zeros_like(whole), whole, jnp.zeros((), jnp.int32)
        return lax.while_loop(lambda c: c[2] < _MOST_PASSES, correct, first)[0][: len(target)]


@dataclass(frozen=True, eq=False)
class Dissection(Elimination):
    """A plan in which the rows with more than `longest` entries are kept."""

    graph: Graph
    longest: float
    schedule: Schedule

    @classmethod
    def of(cls, graph: Graph, longest: float, most: int) -> "Dissection | None":
        """The plan in METIS's order, unless its factor would have more than `most` entries."""
        schedule = _dissected(Pattern.of(graph.augmented(longest)), most)
        return schedule and cls(graph, longest, schedule)

    @property
    def kept(self) -> int:
        return len(self.schedule.positions) - self.graph.size

    @property
    def cost(self) -> Cost:
        products = self.graph.products(self.longest)
        updates = sum(later.size * later.shape[1] for _, later in self.schedule.stacks)
        work = (self.schedule.work + INDEX_PRICE * products) * (_USUAL_PASSES if self.kept else 1)
        return Cost(work, 3 * self.schedule.entries + updates + products)

    @property
    def terms(self) -> int:
        # The long sums are those of the rows that are kept, and these have a shift of their own.
        return 1 if self.kept else max(stack.shape[2] for stack in self.schedule.stacks)

    def __str__(self) -> str:
        kept = f", with {self.kept:,} long rows kept as unknowns" if self.kept else ""
        return f"a sparse matrix: nested dissection gives {self.schedule.entries:,} entries{kept}"

    @functools.cached_property
    def _roots(self) -> list[tuple[Indices, Indices, Indices]]:
        """For each root its entries in long rows, and every pair of those within another row."""
        found = []
        for pattern in self.graph.roots:
            entries = np.flatnonzero(self.graph.inner[pattern.columns])
            ends = np.cumsum(np.bincount(pattern.rows[entries], minlength=pattern.shape[0]))
            rows = pattern.rows[entries]
            long = np.diff(ends, prepend=0)[rows] > self.longest
            counts = np.where(long, 0, ends[rows] - np.arange(len(entries)))
            first = np.repeat(np.arange(len(entries)), counts)
            second = first + np.arange(len(first)) - (np.cumsum(counts) - counts)[first]
            found.append((entries[long], entries[first], entries[second]))
        return found

    @functools.cached_property
    def _hessian(self) -> tuple[Indices, Indices, Indices]:
        """The rows, the columns and the places of its entries that are not in the border."""
        inner, pattern = self.graph.inner, self.graph.hessian or Pattern(np.zeros((1, 1)))
        on = inner[pattern.rows] & inner[pattern.columns]
        return pattern.rows[on], pattern.columns[on], pattern.places[on]

    @functools.cached_property
    def entries(self) -> Indices:
        """The two unknowns of each term of the matrix: of H, of SᵀS, of L and of the diagonal."""
        short, long, count = [], [np.zeros((2, 0), int)], 0
        for pattern, (entries, first, second) in zip(self.graph.roots, self._roots, strict=True):
            short.append([pattern.columns[first], pattern.columns[second]])
            long.append(np.stack([count + pattern.rows[entries], pattern.columns[entries]]))
            count += pattern.shape[0]
        rows, columns = np.concatenate(long, axis=1)
        kept = [self.graph.size + np.unique(rows, return_inverse=True)[1], columns]
        diagonal = [np.arange(len(self.schedule.positions))] * 2
        return np.concatenate([self._hessian[:2], *short, kept, diagonal], axis=1)

    def factor(
        self, hessian: SparseSlopes | None, roots: Sequence[SparseSlopes], diagonal: Vector
    ) -> Factor:
        short, long = [], []
        if hessian is not None:
            rows, columns, places = self._hessian
            values = Table(places)(hessian.values)
            short.append(jnp.where(rows == columns, values, values / 2))
        for root, (entries, first, second) in zip(roots, self._roots, strict=True):
            pattern = root.pattern
            long.append(Table(pattern.places[entries])(root.values))
            left, right = (Table(pattern.places[each])(root.entries) for each in (first, second))
            weights = 1 if root.factors is None else Table(pattern.rows[first])(root.factors**2)
            short.append(left * right * weights)
        diagonal = jnp.where(self.graph.inner, diagonal, 1)
        values = jnp.concatenate([*short, *long, diagonal, -jnp.ones(self.kept, diagonal.dtype)])
        shifted = self._shifted(values) if self.kept else values
        fronts = Fronts.of(self.schedule, self.schedule.places(*self.entries), shifted)
        return _Kept(self, fronts, values if self.kept else values[:0])

    def _shifted(self, values: Vector) -> Vector:
        """A row's pivot needs a shift for its rounding, as a variable's does."""
        (rows, columns), size = self.entries, self.graph.size
        own = np.flatnonzero((rows == columns) & (rows < size))
        pivots = added(jnp.zeros(size, values.dtype), rows[own], jnp.abs(Table(own)(values)))
        entries = Table(long := np.flatnonzero((rows >= size) & (columns < size)))(values)
        terms = jnp.finfo(values.dtype).eps * entries * (entries / Table(columns[long])(pivots))
        return added(values, len(values) - len(self.schedule.positions) + rows[long], -terms)

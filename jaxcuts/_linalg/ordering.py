"""An order of the variables in which H + Σ RᵀR is a narrow band, and how to fill that band."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int
from scipy.sparse import csgraph

from .._numerics.pattern import ABSENT, MOST_PADDING, REMEMBERED, Indices, Pattern, Table
from .._numerics.slopes import Vector
from .._numerics.sparse import SparseSlopes
from .band import Band, Sequential, Thin, factorise_band
from .elimination import Cost, Elimination, Factor, Graph
from .symbolic import LOOP_PRICE

#: How often each variable is moved to the middle of its neighbours.
_SWEEPS = 4
#: The most rows in a column for which a product is written out term by term.
_MOST_TERMS = 16
#: A band is held in about this many copies and layouts.
_COPIES = 8


def _positions(order: Indices) -> Indices:
    positions = np.empty_like(order)
    positions[order] = np.arange(len(order))
    return positions


def _neighbours(graph: Any, order: Indices) -> tuple[Indices, Indices]:
    """For each variable, the first and last position among its neighbours and itself."""
    positions, starts = _positions(order)[graph.indices], graph.indptr[:-1]
    return np.minimum.reduceat(positions, starts), np.maximum.reduceat(positions, starts)


def _bandwidth(graph: Any, order: Indices) -> int:
    return int(np.max(_neighbours(graph, order)[1] - _positions(order)))


def _narrow_order(graph: Any) -> Indices:
    """The best of the given order, reverse Cuthill-McKee, and some refinements of that."""
    given = np.arange(graph.shape[0])
    if _bandwidth(graph, given) <= np.diff(graph.indptr).max() // 2:
        return given
    reverse = csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True).astype(given.dtype)
    # That search may have set out from the middle of a chain, but it has ended at an end.
    end = reverse[np.argmax(np.diff(graph.indptr)[reverse] > 1)]
    reached = csgraph.breadth_first_order(graph, end, return_predecessors=False)
    orders = [given]
    for order in (reverse, np.concatenate([reached, reverse[~np.isin(reverse, reached)]])):
        orders.append(order)
        for _ in range(_SWEEPS):
            orders.append(np.lexsort((_positions(orders[-1]), sum(_neighbours(graph, orders[-1])))))
    return min(orders, key=lambda order: _bandwidth(graph, order))


class _Permuted(Factor):
    ordering: "Ordering" = eqx.field(static=True)
    band: Sequential | Thin

    @property
    def pivots(self) -> Vector:
        return self.ordering.back(self.band.pivots)

    def negatives(self) -> Int[Array, ""]:
        return jnp.sum(self.band.pivots < 0)

    def solve(self, target: Vector) -> Vector:
        return self.ordering.back(self.band.solve(self.ordering.into(target)))


@dataclass(frozen=True, eq=False)
class Ordering(Elimination):
    """The place of each variable in the band.

    Attributes:
        bandwidth: the number of diagonals above the main one.
        into: puts a vector in the band's order, and `back` undoes that.
    """

    graph: Graph
    bandwidth: int
    into: Table
    back: Table

    @classmethod
    def of(cls, graph: Graph) -> "Ordering":
        order = _narrow_order(matrix := graph.augmented(np.inf))
        return cls(graph, _bandwidth(matrix, order), Table(order), Table(_positions(order)))

    @property
    def is_regular(self) -> bool:
        """Whether the roots' rows are alike enough in length for `gram`."""
        return not any(root.is_flat or root.transposed.is_flat for root in self.graph.roots)

    @property
    def cost(self) -> Cost:
        size, width = self.graph.size, self.bandwidth + 1
        products = size * sum(root.width * root.transposed.width for root in self.graph.roots)
        return Cost(LOOP_PRICE * (size * width**2 + products), _COPIES * (size * width + products))

    @property
    def terms(self) -> int:
        return self.bandwidth + 1

    def __str__(self) -> str:
        return f"a band: the best order found gives a bandwidth of {self.bandwidth:,}"

    def factor(
        self, hessian: SparseSlopes | None, roots: Sequence[SparseSlopes], diagonal: Vector
    ) -> Factor:
        bands = [*map(self.gram, roots), *([] if hessian is None else [self.symmetric(hessian)])]
        diagonal = jnp.where(self.graph.inner, diagonal, 1) if self.graph.border else diagonal
        main = (np.arange(self.bandwidth + 1) == 0)[:, None]
        band = sum(bands, jnp.where(main, self.into(diagonal)[None, :], 0))
        return _Permuted(self, factorise_band(band))

    def _offsets(self, first: Indices, second: Indices) -> Indices:
        """The diagonal that holds each entry, which is negative if none does."""
        offsets = self.back.indices[second] - self.back.indices[first]
        aside = ~(self.graph.inner[first] & self.graph.inner[second])
        return np.where(aside, ABSENT, offsets)

    def _table(self, offsets: Indices, variables: Indices, sources: Indices) -> Table:
        """What puts each source on its diagonal, in its variable's row."""
        indices, kept = np.full((self.bandwidth + 1, len(self.into.indices)), ABSENT), offsets >= 0
        indices[offsets[kept], self.back.indices[variables[kept]]] = sources[kept]
        return Table(indices)

    def symmetric(self, matrix: SparseSlopes) -> Band:
        """The band of (S + Sᵀ) / 2."""
        upper, lower = _triangles(self, matrix.pattern)
        return (upper(matrix.values) + lower(matrix.values)) / 2

    def gram(self, root: SparseSlopes) -> Band:
        """The band of SᵀS."""
        pattern = root.pattern
        partners, placed = _products(self, pattern)
        # Where only the factors change from step to step, the entries are gathered once.
        columns = pattern.transpose(root.entries)
        if root.factors is not None:
            columns *= pattern.transposed.read(root.factors**2)
        if isinstance(partners, Table):
            return placed(jnp.sum(columns[:, None, :] * partners(root.entries), axis=0))
        terms = [columns[k][None, :] * each(root.entries) for k, each in enumerate(partners)]
        return placed(functools.reduce(jnp.add, terms))


@functools.lru_cache(REMEMBERED)
def _triangles(ordering: Ordering, pattern: Pattern) -> tuple[Table, ...]:
    sides = (pattern.rows, pattern.columns), (pattern.columns, pattern.rows)
    return tuple(ordering._table(ordering._offsets(a, b), a, pattern.places) for a, b in sides)


@functools.lru_cache(REMEMBERED)
def _products(ordering: Ordering, pattern: Pattern) -> tuple[Table | list[Table], Table]:
    """For each entry of each column, the later entries of its row; and where their sums go."""
    (count, size), owners = pattern.shape, pattern.transposed.read.indices
    others = np.where(owners[None] == ABSENT, ABSENT, pattern.read.indices[:, owners])
    slots, terms, variables = np.nonzero(others != ABSENT)
    offsets = ordering._offsets(variables, others[slots, terms, variables])
    slots, terms, variables, offsets = (a[offsets >= 0] for a in (slots, terms, variables, offsets))

    filled = np.zeros((ordering.bandwidth + 1, size), bool)
    filled[offsets, variables] = True
    ranks, diagonals = np.cumsum(filled, axis=0), np.cumsum(filled.any(axis=1))
    if diagonals[-1] <= MOST_PADDING * ranks.max():
        ranks = np.broadcast_to(diagonals[:, None], filled.shape)
    sums = ranks[offsets, variables] - 1
    partners = np.full((len(owners), max(ranks.max(), 1), size), ABSENT)
    partners[terms, sums, variables] = slots * count + owners[terms, variables]
    placed = ordering._table(offsets, variables, sums * size + variables)
    return Table(partners) if len(owners) > _MOST_TERMS else list(map(Table, partners)), placed

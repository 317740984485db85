"""An order of the variables in which H + Σ RᵀR is a narrow band, and how to fill that band."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import sparse
from scipy.sparse import csgraph

from .._numerics.pattern import ABSENT, MOST_PADDING, REMEMBERED, Indices, Pattern, Table
from .._numerics.sparse import SparseSlopes

#: Entry (k, j) is the matrix's entry (j, j + k).
Band = Float[Array, "diagonals size"]

#: How often each variable is moved to the middle of its neighbours.
_SWEEPS = 4
#: The most rows in a column for which a product is written out term by term.
_MOST_TERMS = 16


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


@dataclass(frozen=True, eq=False)
class Ordering:
    """The place of each variable in the band.

    Attributes:
        bandwidth: the number of diagonals above the main one.
        border: the variables that are set aside. They keep a place, with no neighbours.
        into: puts a vector in the band's order, and `back` undoes that.
    """

    bandwidth: int
    border: tuple[int, ...]
    into: Table
    back: Table

    @staticmethod
    def of(size: int, hessian: SparseSlopes | None, roots: Sequence[SparseSlopes]) -> "Ordering":
        """The ordering for the sparse parts of these matrices."""
        every = [*roots] if hessian is None else [hessian, *roots]
        border = {variable for each in every for variable in each.shared}
        # A variable that only the low-rank parts read would have no pivot in the band.
        unread = np.ones(size, bool)
        for each in every:
            unread[each.pattern.columns] = False
        if unread.sum() <= sum(each.rank for each in every):
            border.update(np.flatnonzero(unread).tolist())
        patterns = frozenset(root.pattern for root in roots)
        square = None if hessian is None else hessian.pattern
        return _ordering(size, square, patterns, tuple(sorted(border)))

    def _offsets(self, first: Indices, second: Indices) -> Indices:
        """The diagonal that holds each entry, which is negative if none does."""
        offsets = self.back.indices[second] - self.back.indices[first]
        aside = np.isin(first, self.border) | np.isin(second, self.border)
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
        columns = pattern.transpose(root.values)
        if isinstance(partners, Table):
            return placed(jnp.sum(columns[:, None, :] * partners(root.values), axis=0))
        terms = [columns[k][None, :] * each(root.values) for k, each in enumerate(partners)]
        return placed(functools.reduce(jnp.add, terms))


@functools.lru_cache(REMEMBERED)
def _ordering(
    size: int, hessian: Pattern | None, roots: frozenset[Pattern], border: tuple[int, ...]
) -> Ordering:
    identity: Any = sparse.eye_array(size, dtype=bool, format="csr")
    graph = sum((root.matrix.T @ root.matrix for root in roots), identity)
    if hessian is not None:
        graph = graph + hessian.matrix + hessian.matrix.T
    inner: Any = identity[np.arange(size)]
    inner.data[list(border)] = False
    graph = Pattern(inner @ graph @ inner + identity).matrix
    order = _narrow_order(graph)
    return Ordering(_bandwidth(graph, order), border, Table(order), Table(_positions(order)))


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

"""The structure of a sparse LDLᵀ, worked out at trace time from the matrix's graph.

A front is a set of unknowns that are eliminated as one dense block, with the later ones that this
touches. Fronts of one height in the elimination tree do not wait for each other, so those of like
size are padded and stacked. The program's size follows the number of stacks, not of unknowns.
"""

import functools
import itertools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._numerics.pattern import ABSENT, Indices

#: A wider front is eliminated in panels of this width.
PANEL = 16
#: Two fronts become one if it stores at most this many zeros, or this share.
_MOST_ZEROS, _ZERO_SHARE = 32, 0.3
#: In multiplications of a dense factorisation, the prices of one more stack, of an entry that is
#: moved by its index, and of one that each step's solves read.
STACK_PRICE, INDEX_PRICE, _ENTRY_PRICE = 2_000_000, 50, 150
#: Likewise, that of one which is not a part of a product of matrices.
LOOP_PRICE = 12


class _Front(NamedTuple):
    """Its unknowns by their places in the order, and how many entries of L are no padding."""

    own: list[int]
    later: set[int]
    entries: int
    height: int


def _stored(own: int, later: int) -> int:
    return own * (own + 1) // 2 + own * later


def _fronts(upper: Any, most: float) -> list[_Front] | None:
    """Those of a matrix with this upper triangle, unless L would have more than `most` entries."""
    starts, columns, total = upper.indptr.tolist(), upper.indices.tolist(), 0
    waiting: dict[int, list[_Front]] = {}
    done: list[_Front] = []
    for unknown, (start, stop) in enumerate(itertools.pairwise(starts)):
        children = sorted(waiting.pop(unknown, ()), key=lambda child: -child.height)
        later = set(columns[start:stop]).union(*(child.later for child in children))
        later.discard(unknown)
        own, entries, height = [unknown], 1 + len(later), 0
        if (total := total + entries) > most:
            return None
        for child in children:
            stored = _stored(len(own) + len(child.own), len(later))
            if stored - entries - child.entries <= max(_MOST_ZEROS, _ZERO_SHARE * stored):
                own, entries = child.own + own, entries + child.entries
                height = max(height, child.height)
            else:
                done.append(child)
                height = max(height, child.height + 1)
        queue = waiting.setdefault(min(later), []) if later else done
        queue.append(_Front(own, later, entries, height))
    return done


def _work(own: int, later: int) -> int:
    """That of one front."""
    loops = LOOP_PRICE * own * min(own, PANEL) ** 2
    moves = INDEX_PRICE * later**2 + _ENTRY_PRICE * own * (own + later)
    return own * (own**2 + own * later + later**2) + loops + moves


def _stacked(fronts: list[_Front]) -> list[list[_Front]]:
    """Fronts of one height, in the stacks that cost least, padding included."""
    kinds: dict[tuple[int, int], list[_Front]] = {}
    for front in fronts:
        sizes = len(front.own), len(front.later)
        kinds.setdefault((sizes[0].bit_length(), sizes[1].bit_length()), []).append(front)

    def shape(stack: list[_Front]) -> Indices:
        return np.array([len(stack), *np.max([(len(f.own), len(f.later)) for f in stack], axis=0)])

    def price(*shapes: Indices) -> int:
        return sum(each[0] for each in shapes) * _work(*np.max(shapes, axis=0)[1:].tolist())

    stacks = [(shape(stack), stack) for stack in kinds.values()]
    while len(stacks) > 1:
        padding, first, second = min(
            (price(a[0], b[0]) - price(a[0]) - price(b[0]), i, j)
            for (i, a), (j, b) in itertools.combinations(enumerate(stacks), 2)
        )
        if padding > STACK_PRICE:
            break
        both = stacks[first][1] + stacks.pop(second)[1]
        stacks[first] = shape(both), both
    return [stack for _, stack in stacks]


def _padded(lists: list[list[int]], width: int) -> Indices:
    counts = np.array(list(map(len, lists)))
    table = np.full((len(lists), width), ABSENT)
    table[np.arange(width)[None] < counts[:, None]] = list(itertools.chain(*lists))
    return table


class Stack(NamedTuple):
    """For each of some fronts its `own` unknowns and the `later` ones, by their padded places."""

    own: Indices
    later: Indices

    @classmethod
    def of(cls, fronts: list[_Front]) -> "Stack":
        own, later = [sorted(f.own) for f in fronts], [sorted(f.later) for f in fronts]
        width = max(map(len, own))
        width += -width % PANEL if width > 2 * PANEL else 0
        return cls(_padded(own, width), _padded(later, max(map(len, later))))

    @property
    def shape(self) -> tuple[int, int, int]:
        """That of its rows of the upper triangle."""
        return *self.own.shape, self.own.shape[1] + self.later.shape[1]


@dataclass(frozen=True, eq=False)
class Schedule:
    """The stacks, in the order of their elimination. Their rows lie end to end in one vector.

    Attributes:
        heights: that of each stack in the elimination tree.
        positions: the place of each unknown in the order.
    """

    stacks: tuple[Stack, ...]
    heights: tuple[int, ...]
    positions: Indices

    @classmethod
    def of(cls, graph: Any, order: Indices, most: float) -> "Schedule | None":
        """That for this order of the unknowns, unless L would have more than `most` entries."""
        fronts = _fronts(sparse.triu(graph[order][:, order], 1, format="csr"), most)
        if fronts is None:
            return None
        fronts.sort(key=lambda front: front.height)
        levels = (list(level) for _, level in itertools.groupby(fronts, lambda f: f.height))
        stacks = [stack for level in levels for stack in _stacked(level)]
        heights = tuple(stack[0].height for stack in stacks)
        return cls(tuple(map(Stack.of, stacks)), heights, np.argsort(order))

    @property
    def entries(self) -> int:
        return sum(int(np.prod(stack.shape)) for stack in self.stacks)

    @property
    def work(self) -> int:
        each = (len(own) * _work(own.shape[1], later.shape[1]) for own, later in self.stacks)
        return sum(each) + STACK_PRICE * len(self.stacks)

    @functools.cached_property
    def pivots(self) -> Indices:
        """The place in the order of every pivot, padding included."""
        return np.concatenate([stack.own.ravel() for stack in self.stacks])

    @functools.cached_property
    def slots(self) -> Indices:
        """For each place in the order, its pivot."""
        slots = np.zeros(len(self.positions) + 1, int)
        slots[self.pivots] = np.arange(len(self.pivots))
        return slots

    @functools.cached_property
    def _layout(self) -> tuple[Indices, Indices, Indices, Indices]:
        """For each pivot its front and where its row starts. For each column's key, its place."""
        shapes = np.array([stack.shape for stack in self.stacks])
        counts, widths, lengths = shapes.T
        fronts = np.repeat(np.arange(counts.sum()), np.repeat(widths, counts))
        lengths = np.repeat(lengths, counts * widths)
        keys, columns = [], []
        for stack, first in zip(self.stacks, np.cumsum(counts) - counts, strict=True):
            front, column = np.nonzero((unknowns := np.concatenate(stack, axis=1)) != ABSENT)
            keys.append((first + front) * len(self.positions) + unknowns[front, column])
            columns.append(column)
        return fronts, np.cumsum(lengths) - lengths, np.concatenate(keys), np.concatenate(columns)

    def _places(self, first: Indices, second: Indices) -> Indices:
        fronts, starts, keys, columns = self._layout
        row = self.slots[np.minimum(first, second)]
        key = fronts[row] * len(self.positions) + np.maximum(first, second)
        return (starts[row] + columns[np.searchsorted(keys, key)]).astype(np.int32)

    def places(self, rows: Indices, columns: Indices) -> Indices:
        """Where the matrix's entries for these pairs of unknowns are stored."""
        return self._places(self.positions[rows], self.positions[columns])

    @functools.cached_property
    def padding(self) -> Indices:
        """Where the pivots that are mere padding are stored."""
        within = np.concatenate([np.indices(stack.own.shape)[1].ravel() for stack in self.stacks])
        return (self._layout[1] + within)[self.pivots == ABSENT].astype(np.int32)

    @functools.cached_property
    def updates(self) -> list[tuple[Indices, Indices]]:
        """For each stack, the entries of its Schur complements that count, and where they go."""
        found = []
        for _, later in self.stacks:
            pairs = (later[:, :, None] != ABSENT) & (later[:, :, None] <= later[:, None, :])
            front, row, column = np.nonzero(pairs)
            places = self._places(later[front, row], later[front, column])
            found.append((np.flatnonzero(pairs), places))
        return found

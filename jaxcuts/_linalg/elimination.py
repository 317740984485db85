"""What the ways to factorise the sparse part of H + Σ RᵀR + diagonal have in common."""

import abc
import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Int
from scipy import sparse

from .._numerics.pattern import Indices, Pattern
from .._numerics.slopes import Vector
from .._numerics.sparse import SparseSlopes


class Cost(NamedTuple):
    """A step's work, in multiplications of a dense factorisation, and the entries it stores."""

    work: int
    entries: int


@dataclass(frozen=True)
class Graph:
    """The patterns of H and of the roots.

    Attributes:
        border: the variables that are set aside. They keep a place, with no neighbours.
    """

    size: int
    hessian: Pattern | None
    roots: tuple[Pattern, ...]
    border: tuple[int, ...]

    @classmethod
    def of(cls, size: int, hessian: SparseSlopes | None, roots: Sequence[SparseSlopes]) -> "Graph":
        every = [*roots] if hessian is None else [hessian, *roots]
        border = {variable for each in every for variable in each.shared}
        # A variable that only the low-rank parts read would have no pivot.
        unread = np.ones(size, bool)
        for each in every:
            unread[each.pattern.columns] = False
        if unread.sum() <= sum(each.rank for each in every):
            border.update(np.flatnonzero(unread).tolist())
        square = None if hessian is None else hessian.pattern
        return cls(size, square, tuple(root.pattern for root in roots), tuple(sorted(border)))

    @functools.cached_property
    def inner(self) -> Bool[np.ndarray, " size"]:
        """The other variables."""
        return ~np.isin(np.arange(self.size), self.border)

    @functools.cached_property
    def _rows(self) -> Any:
        none = sparse.csr_array((0, self.size), dtype=bool)
        rows = sparse.vstack([none, *(root.matrix for root in self.roots)], format="csr")
        return Pattern(rows @ sparse.diags_array(self.inner, dtype=bool)).matrix

    @property
    def lengths(self) -> Indices:
        """The number of entries in each row of the roots."""
        return np.diff(self._rows.indptr).astype(int)

    def products(self, longest: float) -> int:
        """How many terms RᵀR has from the rows with at most this many entries."""
        short = self.lengths[self.lengths <= longest]
        return int(short @ (short + 1)) // 2

    def augmented(self, longest: float) -> Any:
        """The matrix's pattern, with a further unknown for each longer row."""
        short, long = self._rows[self.lengths <= longest], self._rows[self.lengths > longest]
        square = short.T @ short
        if self.hessian is not None:
            mask: Any = sparse.diags_array(self.inner, dtype=bool)
            square += mask @ (self.hessian.matrix + self.hessian.matrix.T) @ mask
        whole = sparse.block_array([[square, long.T], [long, None]])
        return Pattern(whole + sparse.eye_array(self.size + long.shape[0], dtype=bool)).matrix


class Factor(eqx.Module):
    """LDLᵀ, with the identity in place of the border."""

    @property
    @abc.abstractmethod
    def pivots(self) -> Vector:
        """That of each variable."""

    @abc.abstractmethod
    def negatives(self) -> Int[Array, ""]:
        """The number of negative eigenvalues."""

    @abc.abstractmethod
    def solve(self, target: Vector) -> Vector:
        """The matrix's inverse times `target`."""


class Elimination(abc.ABC):
    """A plan for one `Graph`. As a string, it is the form that it gives the matrix."""

    graph: Graph

    @property
    @abc.abstractmethod
    def cost(self) -> Cost: ...

    @property
    @abc.abstractmethod
    def terms(self) -> int:
        """About how many terms are summed in an entry of the factor."""

    @abc.abstractmethod
    def factor(
        self, hessian: SparseSlopes | None, roots: Sequence[SparseSlopes], diagonal: Vector
    ) -> Factor:
        """The factors of a matrix with those patterns. Low-rank parts are left out."""

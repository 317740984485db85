"""Factorisations of K = H + Σ RᵀR + diagonal, as a dense matrix or as a sparse one."""

import abc
import functools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .._numerics.factor import Square, cho_solve, diagonal_of, upper_factor
from .._numerics.slopes import DenseSlopes, DiagonalSlopes, Slopes, Vector
from .._numerics.sparse import SparseSlopes
from .bordered import Bordered
from .elimination import Graph
from .planning import elimination_of


class KKTSolver(eqx.Module):
    """The factors of K + diag(shift).

    Attributes:
        shift: what covers the rounding error of K. It is positive.
        pivots: one for each variable. That of a variable in a border is inf.
    """

    shift: Vector
    pivots: Vector

    @classmethod
    @abc.abstractmethod
    def factor(
        cls, hessian: Any, roots: Sequence[Slopes], diagonal: Vector, units: Array | float
    ) -> "KKTSolver":
        """Factorise, with a shift of this many units in the last place of K's diagonal."""

    @abc.abstractmethod
    def solve(self, force: Vector) -> Vector:
        """The step that balances `force`. It is linear, and JAX can transpose it."""

    def is_definite(self, exactly: bool = False) -> Bool[Array, ""]:
        """Whether the matrix is positive definite. A border is only looked at if `exactly`."""
        return jnp.all(self.pivots > 0)


def _shift(sizes: Vector, terms: int, units: Array | float) -> Vector:
    """A variable that nothing depends on gets any positive pivot, and so a step of zero."""
    share = units * terms**0.25 * float(jnp.finfo(sizes.dtype).eps)
    return jnp.where(sizes == 0, 1, share * sizes)


class Dense(KKTSolver):
    """Cholesky's factor."""

    upper: Square

    @classmethod
    def factor(
        cls, hessian: Slopes | None, roots: Sequence[Slopes], diagonal: Vector, units: Array | float
    ) -> "Dense":
        diagonal = sum((r.squares() for r in roots if isinstance(r, DiagonalSlopes)), diagonal)
        blocks = [root.dense() for root in roots if not isinstance(root, DiagonalSlopes)]
        parts = [jnp.inner(block, block) for block in blocks]
        parts += [] if hessian is None else [hessian.dense()]
        sizes = sum((jnp.abs(diagonal_of(part)) for part in parts), diagonal)
        shift = _shift(
            sizes, max((block.shape[1] for block in blocks), default=0) + len(sizes), units
        )
        identity = jnp.eye(len(sizes), dtype=sizes.dtype)
        upper = upper_factor(sum(parts, identity * (diagonal + shift)[None, :]))
        return cls(shift, diagonal_of(upper) ** 2, upper)

    def solve(self, force: Vector) -> Vector:
        return cho_solve(self.upper, force)


class Sparse(KKTSolver):
    """Sparse factors with a dense border, planned for the patterns of K's parts."""

    matrix: Bordered

    @classmethod
    def factor(
        cls, hessian: Any, roots: Sequence[Slopes], diagonal: Vector, units: Array | float
    ) -> "Sparse":
        diagonal = sum((r.squares() for r in roots if isinstance(r, DiagonalSlopes)), diagonal)
        sparse = [root for root in roots if isinstance(root, SparseSlopes)]
        graph = Graph.of(len(diagonal), hessian, sparse)
        if (plan := elimination_of(graph)) is None:
            raise ValueError("The factors of this problem's equations are past the memory limit.")

        def sizes_of(hessian: Slopes | None, roots: Sequence[Slopes]) -> Vector:
            own = diagonal if hessian is None else diagonal + jnp.abs(hessian.diagonal())
            return functools.reduce(jnp.add, (root.squares() for root in roots), own)

        sizes = sizes_of(hessian and hessian.local(), [root.local() for root in sparse])
        if any(each is not None and each.rank for each in (hessian, *sparse)):
            sizes = jnp.where(graph.inner & (sizes > 0), sizes, sizes_of(hessian, sparse))
        shift = _shift(sizes, plan.terms, units)
        matrix = Bordered.of(plan, hessian, sparse, diagonal + shift)
        return cls(shift, jnp.where(graph.inner, matrix.inner.pivots, jnp.inf), matrix)

    def solve(self, force: Vector) -> Vector:
        # JAX cannot transpose the loops. Only a derivative of the matrix would read the identity.
        return lax.custom_linear_solve(
            lambda step: step, force, lambda _, force: self.matrix.solve(force), symmetric=True
        )

    def is_definite(self, exactly: bool = False) -> Bool[Array, ""]:
        sound = jnp.all(jnp.abs(self.pivots) > 0)
        # With a border, the rest alone may be indefinite where K is not.
        looks = exactly or self.matrix.border is None
        return sound & ~self.matrix.is_indefinite() if looks else sound


def solver_for(parts: Sequence[Slopes | None]) -> type[KKTSolver]:
    """The sparse solver if the parts of K are sparse, and else the dense one."""
    dense = any(isinstance(part, DenseSlopes) for part in parts)
    return Sparse if any(isinstance(p, SparseSlopes) for p in parts) and not dense else Dense

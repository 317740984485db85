"""A sum H + Σ RᵀR + diagonal of sparse matrices, factorised with a dense border.

The sparse parts make B. A root S + UᵀV adds the unknowns h = V x and their multipliers y:

    [ B   Vᵀ  Pᵀ ] [x]   [f]
    [ V   0   −I ] [y] = [0]        P = U S,   G = U Uᵀ.
    [ P   −I  G  ] [h]   [0]

A Hessian S + UᵀV does likewise, with P = U / 2 and G = 0. These unknowns and the variables that
most rows read are the border, whose Schur complement is small and indefinite.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import block_diag, lu_factor, lu_solve
from jaxtyping import Array, Bool, Float, Int

from .._numerics.factor import Square
from .._numerics.null_space import reciprocal
from .._numerics.slopes import Vector
from .._numerics.sparse import SparseSlopes
from .elimination import Cost, Elimination, Factor
from .symbolic import LOOP_PRICE

Scalar = Float[Array, ""]
Wide = Float[Array, "border size"]

#: B is solved for this often, and the border corrected as often each time. What the border
#: bears cancels in the first solution, and leaves rounding that a stiff row would magnify.
_BORDER_PASSES = 2
_EQUILIBRATIONS = 3
#: An eigenvalue is negative if it is below this many units in the last place of the largest.
_NEGATIVE_UNITS = 10
#: The library calls of a border cost about this many multiplications.
_BORDER_WORK = 50_000


class _Link(NamedTuple):
    """V, P and G."""

    reads: Wide
    crossed: Wide
    gram: Square

    def corner(self) -> Square:
        identity = jnp.eye(len(self.gram), dtype=self.gram.dtype)
        return jnp.block([[0 * identity, -identity], [-identity, self.gram]])


def _root_link(root: SparseSlopes) -> _Link:
    assert root.low_rank is not None
    left, right = root.low_rank
    norms = jnp.linalg.norm(left, axis=1, keepdims=True)
    left *= reciprocal(norms)
    return _Link(right * norms, jax.vmap(root.local().combined)(left), jnp.inner(left, left))


def _hessian_link(hessian: SparseSlopes) -> _Link:
    assert hessian.low_rank is not None
    left, right = hessian.low_rank
    sizes = [jnp.sqrt(jnp.max(jnp.abs(side), axis=1, keepdims=True)) for side in (left, right)]
    left, right = left * sizes[1] * reciprocal(sizes[0]), right * sizes[0] * reciprocal(sizes[1])
    return _Link(right, left / 2, jnp.zeros((len(left), len(left)), left.dtype))


class _Border(eqx.Module):
    """The last rows of the matrix, with B eliminated.

    Attributes:
        units: for each unknown that is a variable, its unit vector.
        coupling: the rows' entries under B, and `corner` the others.
        solved: B⁻¹ times each row of `coupling`.
        schur: the Schur complement, times `scale` on both sides.
    """

    units: Wide
    coupling: Wide
    corner: Square
    solved: Wide
    scale: Float[Array, " border"]
    schur: Square
    factors: tuple[Square, Int[Array, " border"]]

    @classmethod
    def of(cls, units: Wide, coupling: Wide, corner: Square, solved: Wide) -> "_Border":
        def equilibrate(_: Array, scale: Array) -> Array:
            largest = scale * jnp.max(jnp.abs(schur) * scale[None, :], axis=1)
            return scale * lax.rsqrt(jnp.where(largest > 0, largest, 1))

        schur = corner - jnp.inner(coupling, solved)
        scale = lax.fori_loop(0, _EQUILIBRATIONS, equilibrate, jnp.ones_like(corner[0]))
        schur *= jnp.outer(scale, scale)
        return cls(units, coupling, corner, solved, scale, schur, lu_factor(schur))

    def solve(self, target: Vector, solve_inner: Callable[[Vector], Vector]) -> Vector:
        """The solution of the whole system."""
        count = len(self.units)
        own = jnp.pad(self.units @ target, (0, len(self.corner) - count))

        def correct(_: Array, carry: tuple[Vector, Array]) -> tuple[Vector, Array]:
            inner, outer = carry
            residual = own - self.coupling @ inner - self.corner @ outer
            change = self.scale * lu_solve(self.factors, self.scale * residual)
            return inner - change @ self.solved, outer + change

        def sweep(_: Array, carry: tuple[Vector, Array]) -> tuple[Vector, Array]:
            inner = solve_inner(target - carry[1] @ self.coupling)
            return lax.fori_loop(0, _BORDER_PASSES, correct, (inner, carry[1]))

        first = jnp.zeros_like(target), jnp.zeros_like(own)
        inner, outer = lax.fori_loop(0, _BORDER_PASSES, sweep, first)
        return inner + outer[:count] @ self.units

    def negatives(self) -> Int[Array, ""]:
        """The negative eigenvalues, less the one that each pair of h and y brings."""
        values = jnp.linalg.eigvalsh(self.schur)
        noise = _NEGATIVE_UNITS * jnp.finfo(values.dtype).eps * jnp.max(jnp.abs(values))
        return jnp.sum(values < -noise) - (len(values) - len(self.units)) // 2


class Bordered(eqx.Module):
    """The factorised matrix."""

    plan: Elimination = eqx.field(static=True)
    inner: Factor
    border: _Border | None = None

    @classmethod
    def of(
        cls,
        plan: Elimination,
        hessian: SparseSlopes | None,
        roots: Sequence[SparseSlopes],
        diagonal: Vector,
    ) -> "Bordered":
        found = cls(plan, plan.factor(hessian, roots, diagonal))
        links = [_root_link(root) for root in roots if root.rank]
        links += [_hessian_link(hessian)] if hessian is not None and hessian.rank else []
        if not links:
            return found

        def local_times(step: Vector) -> Vector:
            local = (root.local() for root in roots)
            total = sum((root.combined(root.along(step)) for root in local), diagonal * step)
            if hessian is None:
                return total
            return total + (hessian.local().along(step) + hessian.local().combined(step)) / 2

        places = np.asarray(plan.graph.border, np.int32)
        units = jax.nn.one_hot(places, len(diagonal), dtype=diagonal.dtype)
        own = jax.vmap(local_times)(units) if len(places) else units
        rows = jnp.concatenate([side for link in links for side in (link.reads, link.crossed)])
        crossed, rest = jnp.inner(units, rows), block_diag(*(link.corner() for link in links))
        corner = jnp.block([[jnp.inner(units, own), crossed], [crossed.T, rest]])
        coupling = jnp.concatenate([own, rows])
        border = _Border.of(units, coupling, corner, jax.vmap(found._solve_inner)(coupling))
        return cls(plan, found.inner, border)

    def _solve_inner(self, target: Vector) -> Vector:
        graph = self.plan.graph
        return self.inner.solve(jnp.where(graph.inner, target, 0) if graph.border else target)

    def solve(self, target: Vector) -> Vector:
        """The matrix's inverse times `target`."""
        if self.border is None:
            return self._solve_inner(target)
        return self.border.solve(target, self._solve_inner)

    def is_indefinite(self) -> Bool[Array, ""]:
        """Whether some eigenvalue is negative, by Sylvester's law of inertia."""
        return self.inner.negatives() + (0 if self.border is None else self.border.negatives()) > 0


def with_border(plan: Elimination, rank: int) -> tuple[int, Cost]:
    """The order of the border for low-rank parts of this rank in all, and the whole cost."""
    order, size, (work, entries) = len(plan.graph.border) + 2 * rank, plan.graph.size, plan.cost
    # Each of its rows is solved for, and is read at each pass of each solve.
    work += order * (size * order + order**2 + LOOP_PRICE * (entries + 4 * _BORDER_PASSES * size))
    return order, Cost(work + _BORDER_WORK * (order > 0), entries + 4 * order * (size + order))

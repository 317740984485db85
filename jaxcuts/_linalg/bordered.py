"""A sum H + Σ RᵀR + diagonal of sparse matrices, factorised as a band with a dense border.

The sparse parts make the band B. A root S + UᵀV adds the unknowns h = V x and their multipliers y:

    [ B   Vᵀ  Pᵀ ] [x]   [f]
    [ V   0   −I ] [y] = [0]        P = U S,   G = U Uᵀ.
    [ P   −I  G  ] [h]   [0]

A Hessian S + UᵀV does likewise, with P = U / 2 and G = 0. These unknowns and the variables that
most rows read are the border, whose Schur complement is small and indefinite.
"""

import functools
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
from .band import BandFactor, factorise_band, windows
from .ordering import Band, Ordering

Scalar = Float[Array, ""]
Wide = Float[Array, "border size"]

#: The band is solved this often, and the border corrected as often each time. What the border
#: bears cancels in the first solution, and leaves rounding that a stiff row would magnify.
_BORDER_PASSES = 2
_EQUILIBRATIONS = 3
#: An eigenvalue is negative if it is below this many units in the last place of the largest.
_NEGATIVE_UNITS = 10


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
    """The last rows of the matrix, with the band eliminated.

    Attributes:
        units: for each unknown that is a variable, its unit vector.
        coupling: the rows' entries under the band, and `corner` the others.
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

    def solve(self, target: Vector, solve_band: Callable[[Vector], Vector]) -> Vector:
        """The solution of the whole system."""
        count = len(self.units)
        own = jnp.pad(self.units @ target, (0, len(self.corner) - count))

        def correct(_: Array, carry: tuple[Vector, Array]) -> tuple[Vector, Array]:
            inner, outer = carry
            residual = own - self.coupling @ inner - self.corner @ outer
            change = self.scale * lu_solve(self.factors, self.scale * residual)
            return inner - change @ self.solved, outer + change

        def sweep(_: Array, carry: tuple[Vector, Array]) -> tuple[Vector, Array]:
            inner = solve_band(target - carry[1] @ self.coupling)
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
    """The factorised matrix. `inner` is true for the variables that are in the band."""

    ordering: Ordering = eqx.field(static=True)
    inner: Bool[Array, " size"]
    band: BandFactor
    border: _Border | None = None

    def _solve_band(self, target: Vector) -> Vector:
        target = jnp.where(self.inner, target, 0) if self.ordering.border else target
        return self.ordering.back(self.band.solve(self.ordering.into(target)))

    def solve(self, target: Vector) -> Vector:
        """The matrix's inverse times `target`."""
        if self.border is None:
            return self._solve_band(target)
        return self.border.solve(target, self._solve_band)

    def is_indefinite(self) -> Bool[Array, ""]:
        """Whether some eigenvalue is negative, by Sylvester's law of inertia."""
        count = jnp.sum(self.band.pivots < 0)
        return count + (0 if self.border is None else self.border.negatives()) > 0


class SparseSum:
    """H + Σ RᵀR. A diagonal is added when it is factorised.

    Attributes:
        inner: the variables that are not in the border.
    """

    def __init__(
        self, size: int, hessian: SparseSlopes | None, roots: Sequence[SparseSlopes]
    ) -> None:
        self.hessian, self.roots, self.ordering = hessian, roots, Ordering.of(size, hessian, roots)
        self.inner = jnp.asarray(~np.isin(np.arange(size), self.ordering.border))
        self._bands = [self.ordering.gram(root) for root in roots]
        self._bands += [] if hessian is None else [self.ordering.symmetric(hessian)]

    @property
    def has_border(self) -> bool:
        return any(each is not None and each.rank > 0 for each in (self.hessian, *self.roots))

    def sizes(self, diagonal: Vector) -> Vector:
        """The size of the terms on the diagonal of the sparse parts, with `diagonal` added."""
        entries = functools.reduce(jnp.add, (jnp.abs(band[0]) for band in self._bands))
        return diagonal + self.ordering.back(entries)

    def _band(self, diagonal: Vector) -> Band:
        count, into = self.ordering.bandwidth + 1, self.ordering.into
        main = (np.arange(count) == 0)[:, None]
        band = sum(self._bands, jnp.where(main, into(diagonal)[None, :], 0))
        if not self.ordering.border:
            return band
        inner = into(self.inner)
        return jnp.where(windows(inner, count) & inner[None, :], band, main.astype(band.dtype))

    def factorised(self, diagonal: Vector) -> Bordered:
        """The factors of the sum and `diagonal`."""
        found = Bordered(self.ordering, self.inner, factorise_band(self._band(diagonal)))
        if not self.has_border:
            return found
        hessian, places = self.hessian, np.asarray(self.ordering.border, np.int32)
        links = [_root_link(root) for root in self.roots if root.rank]
        links += [_hessian_link(hessian)] if hessian is not None and hessian.rank else []

        def local_times(step: Vector) -> Vector:
            local = (root.local() for root in self.roots)
            total = sum((root.combined(root.along(step)) for root in local), diagonal * step)
            if hessian is None:
                return total
            return total + (hessian.local().along(step) + hessian.local().combined(step)) / 2

        units = jax.nn.one_hot(places, len(diagonal), dtype=diagonal.dtype)
        own = jax.vmap(local_times)(units) if len(places) else units
        rows = jnp.concatenate([side for link in links for side in (link.reads, link.crossed)])
        crossed, rest = jnp.inner(units, rows), block_diag(*(link.corner() for link in links))
        corner = jnp.block([[jnp.inner(units, own), crossed], [crossed.T, rest]])
        coupling = jnp.concatenate([own, rows])
        border = _Border.of(units, coupling, corner, jax.vmap(found._solve_band)(coupling))
        return Bordered(self.ordering, self.inner, found.band, border)

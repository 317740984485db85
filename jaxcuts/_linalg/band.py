"""LDLᵀ of a symmetric band matrix with no pivoting, row by row, which takes the least work."""

import itertools
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._numerics.control import entry
from .._numerics.slopes import Vector

#: Entry (k, j) is the matrix's entry (j, j + k).
Band = Float[Array, "diagonals size"]

#: Each term of a sum waits for the last, so sums of at most this many run side by side.
_STRAND = 5
#: Up to this bandwidth, what one row hands to the next fits in the processor's registers.
_THIN = 4


def _window(vector: Vector, start: Array, length: int) -> Vector:
    return lax.dynamic_slice_in_dim(vector, start, length, allow_negative_indices=False)


def _sweep(
    count: int, write: Callable[[Array, Vector], tuple[Array, Vector]], flat: Vector
) -> Vector:
    """Overwrite parts of `flat` in turn. `write` gives the place and the new entries."""

    def advance(carry: tuple[Array, Vector]) -> tuple[Array, Vector]:
        place, new = write(*carry)
        # Fused with the reads, the update would copy the whole vector.
        new = lax.optimization_barrier(new)
        flat = lax.dynamic_update_slice_in_dim(
            carry[1], new, place, 0, allow_negative_indices=False
        )
        return carry[0] + 1, flat

    return lax.while_loop(lambda c: c[0] < count, advance, (jnp.zeros((), jnp.int32), flat))[1]


def _substituted(rows: Float[Array, "size width"], target: Vector) -> Vector:
    """The solution for a unit lower triangle, whose rows have these entries before the diagonal."""
    size, width = rows.shape

    def advance(j: Array, flat: Vector) -> tuple[Array, Vector]:
        # The newest entry is summed last, so that the rest need not wait for it.
        terms = entry(rows, j) * _window(flat, j, width)
        left = _window(flat, j + width, 1)
        for strand in jnp.array_split(terms, -(-width // _STRAND)):
            left -= jnp.sum(strand)
        return j + width, left

    return _sweep(size, advance, jnp.pad(target, (width, 0)))[width:]


class Sequential(eqx.Module):
    """The factors.

    Attributes:
        pivots: D.
        forward: the entries of each row of L before its diagonal.
        backward: the same of Lᵀ, with its rows and its columns reversed.
    """

    pivots: Vector
    forward: Float[Array, "size width"]
    backward: Float[Array, "size width"]

    @classmethod
    def of(cls, band: Band) -> "Sequential":
        length, size = band.shape
        width = length - 1
        stride, first = length + 2 * width, np.arange(length) == 0

        def eliminate(j: Array, flat: Vector) -> tuple[Array, Vector]:
            # A finished row holds that row of L, one over its pivot, the rest of its row of D Lᵀ,
            # and zeros.
            # Cut one entry shorter, the rows above line up with the columns of this one.
            start = j * stride + width
            above = _window(flat, start + width, width * (stride - 1)).reshape(width, -1)
            inverses = _window(flat, start, width * stride)[::stride]
            shares = lax.optimization_barrier(above[:, 0] * inverses)
            lost = jnp.sum(shares[:, None] * above[:, :length], axis=0)
            row = lax.optimization_barrier(_window(flat, start + width * stride, length) - lost)
            return (j + width) * stride, jnp.append(shares, jnp.where(first, 1 / row[0], row))

        rows = lax.optimization_barrier(
            jnp.pad(lax.optimization_barrier(band.T), ((width, 0), (width, width)))
        )
        rows = _sweep(size, eliminate, rows.ravel()).reshape(-1, stride)[width:]
        inverses, upper = rows[:, width], rows[::-1, 2 * width : width : -1]
        return cls(1 / inverses, rows[:, :width], upper * inverses[::-1, None])

    def solve(self, target: Vector) -> Vector:
        """The matrix's inverse times `target`."""
        half = _substituted(self.forward, target) / self.pivots
        return _substituted(self.backward, half[::-1])[::-1]


class Thin(eqx.Module):
    """The factors of a thin band, for which each number is a value of its own.

    Attributes:
        shares: each diagonal of Lᵀ above the main one.
    """

    pivots: Vector
    shares: list[Vector]

    @classmethod
    def of(cls, band: Band) -> "Thin":
        width = len(band) - 1

        def eliminate(lost: dict, row: list[Array]) -> tuple[dict, tuple[Array, list[Array]]]:
            # `lost[a, b]` is what the entry a rows down and b columns along has lost so far.
            row = [each - lost.get((0, b), 0) for b, each in enumerate(row)]
            shares = [each / row[0] for each in row[1:]]
            lost = {(a, b): lost.get((a + 1, b + 1), 0) + shares[a] * row[b + 1] for a, b in lost}
            return lost, (row[0], shares)

        if width == 0:
            return cls(band[0], [])
        pairs = itertools.combinations_with_replacement(range(width), 2)
        none = dict.fromkeys(pairs, jnp.zeros((), band.dtype))
        return cls(*lax.scan(eliminate, none, list(band))[1])

    def solve(self, target: Vector) -> Vector:
        """The matrix's inverse times `target`."""

        def forward(lost: list[Array], row: tuple) -> tuple[list[Array], Array]:
            found = row[0] - lost[0]
            return [a + b * found for a, b in zip([*lost[1:], 0], row[1], strict=True)], found

        def backward(later: list[Array], row: tuple) -> tuple[list[Array], Array]:
            found = row[0]
            for share, known in reversed(list(zip(row[1], later, strict=True))):
                found -= share * known
            return [found, *later[:-1]], found

        if not self.shares:
            return target / self.pivots
        none = [jnp.zeros((), target.dtype)] * len(self.shares)
        half = lax.scan(forward, none, (target, self.shares))[1] / self.pivots
        return lax.scan(backward, none, (half, self.shares), reverse=True)[1]


def factorise_band(band: Band) -> Sequential | Thin:
    """The factors, in the form that suits the bandwidth."""
    return Thin.of(band) if len(band) <= _THIN + 1 else Sequential.of(band)

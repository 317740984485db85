"""LDLᵀ of a symmetric band matrix, with no pivoting: row by row, or by cyclic reduction."""

import abc
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._numerics.control import entry
from .._numerics.slopes import Vector
from .ordering import Band

Blocks = Float[Array, "blocks width width"]
Parts = Float[Array, "blocks width"]

#: Each term of a sum waits for the last, so sums of at most this many run side by side.
_STRAND = 5


class BandFactor(eqx.Module):
    """The factors.

    Attributes:
        pivots: D. As many are negative as eigenvalues are.
    """

    pivots: Vector

    @abc.abstractmethod
    def solve(self, target: Vector) -> Vector:
        """The matrix's inverse times `target`."""


def runs_in_sequence() -> bool:
    """Whether work costs more than depth, as it does on a CPU. Either form runs anywhere."""
    return jax.default_backend() == "cpu"


def factorise_band(band: Band) -> BandFactor:
    """The factors, in the form that suits the platform."""
    return Sequential.of(band) if len(band) == 1 or runs_in_sequence() else Cyclic.of(band)


def _delayed(rows: Float[Array, "rows size"]) -> Float[Array, "rows size"]:
    """Row k moved k places to the right, with zeros before it."""
    count, size = rows.shape
    flat = jnp.pad(rows, ((0, 0), (0, count))).ravel()
    return flat[: count * (size + count - 1)].reshape(count, -1)[:, :size]


def windows(vector: Vector, count: int) -> Band:
    """Entry (k, j) is the vector's entry j + k, or zero past its end."""
    return _delayed(jnp.broadcast_to(vector[None, ::-1], (count, len(vector))))[:, ::-1]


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
    if width == 0:
        return target

    def advance(j: Array, flat: Vector) -> tuple[Array, Vector]:
        # The newest entry is summed last, so that the rest need not wait for it.
        terms = entry(rows, j) * _window(flat, j, width)
        left = _window(flat, j + width, 1)
        for strand in jnp.array_split(terms, -(-width // _STRAND)):
            left -= jnp.sum(strand)
        return j + width, left

    return _sweep(size, advance, jnp.pad(target, (width, 0)))[width:]


class Sequential(BandFactor):
    """One row after another, which takes the least work.

    Attributes:
        forward: the entries of each row of L before its diagonal.
        backward: the same of Lᵀ, with its rows and its columns reversed.
    """

    forward: Float[Array, "size width"]
    backward: Float[Array, "size width"]

    @classmethod
    def of(cls, band: Band) -> "Sequential":
        length, size = band.shape
        width = length - 1
        if width == 0:
            return cls(band[0], band[1:].T, band[1:].T)
        stride, first = length + width, np.arange(length) == 0

        def eliminate(j: Array, flat: Vector) -> tuple[Array, Vector]:
            # A finished row holds one over its pivot, the rest of that row of D Lᵀ, and zeros.
            # Cut one entry shorter, the rows above line up with the columns of this one.
            start = j * stride
            above = _window(flat, start + width, width * (stride - 1)).reshape(width, -1)
            inverses = _window(flat, start, width * stride)[::stride]
            shares = lax.optimization_barrier(above[:, 0] * inverses)
            lost = jnp.sum(shares[:, None] * above[:, :length], axis=0)
            row = lax.optimization_barrier(_window(flat, start + width * stride, length) - lost)
            return start + width * stride, jnp.where(first, 1 / row[0], row)

        flat = _sweep(size, eliminate, jnp.pad(band.T, ((width, 0), (0, width))).ravel())
        rows = flat.reshape(-1, stride)[width:, :length]
        upper = rows * rows[:, :1]
        return cls(1 / rows[:, 0], _delayed(upper.T)[:0:-1].T, upper[::-1, :0:-1])

    def solve(self, target: Vector) -> Vector:
        half = _substituted(self.forward, target) / self.pivots
        return _substituted(self.backward, half[::-1])[::-1]


def _eliminated(blocks: Blocks) -> tuple[Blocks, Parts]:
    """L⁻¹ and D of each block."""
    width = blocks.shape[-1]
    places = jnp.arange(width, dtype=jnp.int32)
    identity = jnp.broadcast_to(jnp.eye(width, dtype=blocks.dtype), blocks.shape)

    def clear(j: Array, table: Array) -> Array:
        row = entry(table, j, 1)
        shares = jnp.where((places > j)[None], row[:, :width] / entry(row, j, 1)[:, None], 0)
        return table - shares[:, :, None] * row[:, None, :]

    start = jnp.concatenate([blocks, identity], axis=2)
    table = lax.fori_loop(np.int32(0), np.int32(width - 1), clear, start)
    return table[:, :, width:], jnp.diagonal(table, axis1=1, axis2=2)


def _next(array: Array) -> Array:
    return jnp.concatenate([array[1:], jnp.zeros_like(array[:1])])


def _previous(array: Array) -> Array:
    return jnp.concatenate([jnp.zeros_like(array[:1]), array[:-1]])


def _resized(array: Array, count: int) -> Array:
    """The first `count` entries, with zeros for those that are missing."""
    missing = max(count - len(array), 0)
    return jnp.pad(array[:count], [(0, missing)] + [(0, 0)] * (array.ndim - 1))


def _interleaved(even: Parts, odd: Parts) -> Parts:
    both = jnp.stack([even, _resized(odd, len(even))], axis=1)
    return both.reshape(-1, even.shape[1])[: len(even) + len(odd)]


class _Level(eqx.Module):
    """The even blocks of a block-tridiagonal matrix eliminated, and then the `rest`.

    Attributes:
        inverse: L⁻¹ of each even block, and `own` its pivots.
        left: L⁻¹ times its coupling to the odd block before it. Likewise `right`.
    """

    inverse: Blocks
    own: Parts
    left: Blocks
    right: Blocks
    rest: "_Level | None"

    @classmethod
    def of(cls, diagonal: Blocks, upper: Blocks) -> "_Level":
        inverse, own = _eliminated(diagonal[::2])
        left, right = inverse @ _previous(upper)[::2].mT, inverse @ upper[::2]
        odd, rest = len(diagonal) // 2, None
        if odd:
            from_left, from_right = (side.mT / own[:, None, :] for side in (left, right))
            lost = from_right @ right + _next(from_left @ left)
            rest = cls.of(diagonal[1::2] - lost[:odd], -_next(from_left @ right)[:odd])
        return cls(inverse, own, left, right, rest)

    def pivots(self) -> Parts:
        return self.own if self.rest is None else _interleaved(self.own, self.rest.pivots())

    def solve(self, target: Parts) -> Parts:
        half = jnp.matvec(self.inverse, target[::2]) / self.own
        if self.rest is None:
            return jnp.vecmat(half, self.inverse)
        passed = jnp.vecmat(half, self.right) + _next(jnp.vecmat(half, self.left))
        odd = self.rest.solve(target[1::2] - passed[: len(target) // 2])
        beside = _resized(odd, len(half))
        known = jnp.matvec(self.right, beside) + jnp.matvec(self.left, _previous(beside))
        return _interleaved(jnp.vecmat(half - known / self.own, self.inverse), odd)


class Cyclic(BandFactor):
    """Block cyclic reduction: a few times the work, at a depth logarithmic in the size."""

    top: _Level

    @classmethod
    def of(cls, band: Band) -> "Cyclic":
        width, size = len(band) - 1, band.shape[1]
        count = -(-size // width)
        filling = jnp.zeros((width + 1, count * width - size), band.dtype).at[0].set(1)
        rows = jnp.concatenate([band, filling], axis=1).T.reshape(count, width, width + 1)
        rows = jax.vmap(_delayed)(jnp.pad(rows, ((0, 0), (0, 0), (0, width - 1))))
        triangle = rows[:, :, :width]
        top = _Level.of(triangle + jnp.triu(triangle, 1).mT, rows[:, :, width:])
        return cls(top.pivots().ravel()[:size], top)

    def solve(self, target: Vector) -> Vector:
        width = self.top.own.shape[1]
        parts = jnp.pad(target, (0, -len(target) % width)).reshape(-1, width)
        return self.top.solve(parts).ravel()[: len(target)]

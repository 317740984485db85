"""LDLᵀ of a sparse symmetric matrix with no pivoting, a stack of dense fronts at a time."""

import functools
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._numerics.pattern import Table, added
from .._numerics.platform import is_for_cpu
from .._numerics.slopes import Vector
from .sweep import Sweep, sweep_of
from .symbolic import PANEL, Schedule

Blocks = Float[Array, "fronts rows columns"]
Parts = Float[Array, "fronts rows"]

#: A product of at most this many terms is written out, where a library call would cost more.
_MOST_TERMS = 4
_WITHIN: Any = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def _product(left: Blocks, right: Blocks) -> Blocks:
    if left.shape[2] > _MOST_TERMS:
        return left @ right
    terms = (left[:, :, k : k + 1] * right[:, k : k + 1] for k in range(left.shape[2]))
    return functools.reduce(jnp.add, terms)


def _eliminated(blocks: Blocks) -> Blocks:
    """From the upper triangle of each block, D on the diagonal and L⁻¹ below it."""
    size = blocks.shape[1]
    if size == 1:
        return blocks
    width, places = PANEL if size > 2 * PANEL else 1, jnp.arange(size, dtype=jnp.int32)[None, None]
    window = functools.partial(lax.dynamic_slice_in_dim, allow_negative_indices=False)
    written = functools.partial(lax.dynamic_update_slice_in_dim, allow_negative_indices=False)

    def clear(panel: Array, table: Blocks) -> Blocks:
        start = panel * width
        rows = window(table, start, width, 1)
        corner = _eliminated(window(rows, start, width, 2))
        inverse, pivots = _split(corner)
        rows = written(_product(inverse, rows), inverse, start, 2)
        after = places >= start + width
        shares = jnp.where(after, rows / pivots[:, :, None], 0)
        table = jnp.where((places >= start) & ~after & after.mT, 0, table)
        return written(table - _product(shares.mT, rows), written(rows, corner, start, 2), start, 1)

    return lax.fori_loop(np.int32(0), np.int32(size // width), clear, blocks)


def _split(table: Blocks) -> tuple[Blocks, Parts]:
    """L⁻¹ and D."""
    size = table.shape[1]
    row, column = (lax.broadcasted_iota(jnp.int32, table.shape, axis) for axis in (1, 2))
    inverse = jnp.where(row > column, table, (row == column).astype(table.dtype))
    return inverse, lax.slice_in_dim(table.reshape(len(table), -1), 0, None, size + 1, axis=1)


class Fronts(eqx.Module):
    """The factors.

    Attributes:
        values: those of the `Sweep`.
        pivots: D, for each unknown.
    """

    sweep: Sweep = eqx.field(static=True)
    values: Float[Array, "passes width"]
    pivots: Vector

    @classmethod
    def of(cls, schedule: Schedule, places: np.ndarray, values: Vector) -> "Fronts":
        """Of the matrix in which these values are summed at these of `schedule.places`."""
        store = jnp.zeros(schedule.entries, values.dtype)
        values = jnp.append(values, jnp.ones(len(schedule.padding), values.dtype))
        store, start = added(store, np.append(places, schedule.padding), values), 0
        for stack, (sources, targets) in zip(schedule.stacks, schedule.updates, strict=True):
            own, stop = stack.shape[1], start + int(np.prod(stack.shape))
            rows = lax.optimization_barrier(store[start:stop]).reshape(stack.shape)
            inverse, pivots = _split(table := _eliminated(rows[:, :, :own]))
            reduced = _product(inverse, rows[:, :, own:])
            shares = -reduced / pivots[:, :, None]
            rows = lax.optimization_barrier(jnp.concatenate([table, shares], axis=2))
            store, start = lax.dynamic_update_slice_in_dim(store, rows.ravel(), start, 0), stop
            if len(sources):
                store = added(store, targets, Table(sources)(_product(shares.mT, reduced)))
        sweep, unknowns = sweep_of(schedule, is_for_cpu()), np.arange(len(schedule.positions))
        values = jnp.where(sweep.ones, 1, sweep.values(store))
        return cls(sweep, values, Table(schedule.places(unknowns, unknowns))(store))

    def solve(self, target: Vector) -> Vector:
        """The matrix's inverse times `target`."""

        def advance(vector: Vector, terms: tuple) -> tuple[Vector, None]:
            sources, targets, values = terms
            # Fused with the reads, the update would copy the whole vector.
            values = lax.optimization_barrier(values * vector.at[sources].get(**_WITHIN))
            return vector.at[targets].add(values, **_WITHIN), None

        size, sources, targets = len(target), self.sweep.sources, self.sweep.targets
        half = lax.scan(advance, jnp.pad(target, (0, size)), (sources, targets, self.values))[0]
        half = jnp.pad(half[size:] / self.pivots, (size, 0))
        return lax.scan(advance, half, (targets, sources, self.values), reverse=True)[0][:size]

"""The tangents of an array along each entry of x, in forms that spare writing them all out."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

#: Each term repeats the operations that follow it, so a longer sum is written out.
MOST_TERMS = 4


class Dense(NamedTuple):
    """Tangents, stacked on the last axis, where a matrix that multiplies x has them already."""

    value: Array

    def dense(self) -> Array:
        return self.value


class Diagonal(NamedTuple):
    """Tangents, of which number k is `value` where the index on `axis` is k, and zero elsewhere.

    They may belong to a stretch of x alone, and k then counts from its start.
    """

    value: Array
    axis: int
    #: Whether they are the identity matrix itself.
    unit: bool = False
    #: How many entries of x come before and after that stretch.
    margins: tuple[int, int] = (0, 0)

    def widened(self, stack: Array) -> Dense:
        """Tangents along the stretch, with zeros for the rest of x."""
        pads = [(0, 0)] * (stack.ndim - 1) + [self.margins]
        return Dense(jnp.pad(stack, pads) if any(self.margins) else stack)

    def dense(self) -> Array:
        shape = (*self.value.shape, self.value.shape[self.axis] + sum(self.margins))
        own = lax.broadcasted_iota(jnp.int32, shape, len(shape) - 1) - self.margins[0]
        along = lax.broadcasted_iota(jnp.int32, shape, self.axis)
        return jnp.where(own == along, self.value[..., None], 0)


class Stretched(NamedTuple):
    """Tangents `value[..., None] * stack`, where the stack has length 1 on some of the axes."""

    value: Array
    stack: Array

    def dense(self) -> Array:
        return self.value[..., None] * self.stack

    def summed(self, axes: Sequence[int]) -> Dense:
        """The tangents of the sum over these axes, as a product of matrices if it is one."""
        long = [k for k, length in enumerate(self.stack.shape[:-1]) if length != 1]
        value = jnp.sum(self.value, [k for k in axes if k not in long], keepdims=True)
        if not long or not set(long) <= set(axes):
            return Dense(jnp.sum(value[..., None] * self.stack, axes))
        stack = self.stack.reshape(*(self.stack.shape[k] for k in long), self.stack.shape[-1])
        product = jnp.tensordot(value, stack, (long, list(range(len(long)))))
        kept = [length for k, length in enumerate(self.value.shape) if k not in axes]
        return Dense(product.reshape(*kept, stack.shape[-1]))


def _written_out(parts: Sequence[Dense | Diagonal | Stretched]) -> Array:
    first, *rest = (part.dense() for part in parts)
    return sum(rest, first)


class Terms(NamedTuple):
    """A sum of tangents whose forms differ."""

    parts: tuple[Diagonal | Stretched, ...]

    def dense(self) -> Array:
        return _written_out(self.parts)


Tangent = Dense | Diagonal | Stretched | Terms


def parts_of(tangent: Tangent) -> tuple[Dense | Diagonal | Stretched, ...]:
    """The terms of a sum, or else the tangent alone."""
    return tangent.parts if isinstance(tangent, Terms) else (tangent,)


def total(tangents: Sequence[Tangent]) -> Tangent:
    """The sum of tangents of one shape."""
    parts = [part for tangent in tangents for part in parts_of(tangent)]
    diagonals: dict[tuple, Diagonal] = {}
    for part in (part for part in parts if isinstance(part, Diagonal)):
        earlier = diagonals.get(place := (part.axis, part.margins))
        value = part.value if earlier is None else earlier.value + part.value
        diagonals[place] = part._replace(value=value, unit=False)
    sparse: list[Diagonal | Stretched] = [*diagonals.values()]
    sparse += [part for part in parts if isinstance(part, Stretched)]
    if len(sparse) > MOST_TERMS or any(isinstance(part, Dense) for part in parts):
        return Dense(_written_out(parts))
    return sparse[0] if len(sparse) == 1 else Terms(tuple(sparse))

"""A product of cones acting on one flat vector."""

import itertools
import math
from collections.abc import Iterator

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..cones import AbstractCone, Free, Nonnegative

Vector = Float[Array, " n"]


class Spectrum(eqx.Module):
    """The eigenvalues of all the blocks of a point, with the blocks' frames."""

    values: Float[Array, " rank"]
    frames: tuple[Array, ...]
    cones: tuple[AbstractCone, ...] = eqx.field(static=True)
    shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)

    @property
    def least(self) -> Float[Array, ""]:
        """The least eigenvalue, or infinity if every block is free."""
        return jnp.min(self.values, initial=jnp.inf)

    def compose(self, values: Float[Array, " rank"]) -> Vector:
        """The point with other eigenvalues in the same frames, and 0 in free blocks."""
        blocks = zip(self.cones, _split(values, self.shapes), self.frames, strict=True)
        return _join([cone.compose(part, frame) for cone, part, frame in blocks])


class ProductCone(eqx.Module):
    """One cone for each consecutive block of a flat vector."""

    cones: tuple[AbstractCone, ...] = eqx.field(static=True)
    shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)

    @property
    def free(self) -> Bool[Array, " n"]:
        """Which entries lie in a `Free` block."""
        blocks = zip(self.cones, self.shapes, strict=True)
        return _join([jnp.full(shape, isinstance(cone, Free)) for cone, shape in blocks])

    @property
    def mixes(self) -> bool:
        """Whether an eigenvalue is made of several entries, and so carries their rounding."""
        return not all(map(_entrywise, self.cones))

    def symmetrise(self, x: Vector) -> Vector:
        """The nearest point of the space that the cone spans."""
        return _join([cone.symmetrise(block) for cone, block in self._blocks(x)])

    def magnitudes(self, x: Vector) -> Vector:
        """For each entry, the size of the numbers whose rounding it carries."""
        blocks = self._blocks(jnp.abs(x))
        return _join([b if _entrywise(c) else jnp.full_like(b, jnp.max(b)) for c, b in blocks])

    def identity(self, like: Vector) -> Vector:
        """The point whose eigenvalues are all 1."""
        return _join([cone.identity(block) for cone, block in self._blocks(like)])

    def decompose(self, x: Vector) -> Spectrum:
        """Finds the eigenvalues of `x`: one eigendecomposition for each PSD block."""
        parts = [cone.decompose(block) for cone, block in self._blocks(x)]
        values, frames = zip(*parts, strict=True)
        return Spectrum(_join(values), frames, self.cones, tuple(v.shape for v in values))

    def transform(self, root: Vector, x: Vector) -> Vector:
        """Applies the symmetry of the cone that takes the identity to `root`²."""
        pairs = zip(self._blocks(root), _split(x, self.shapes), strict=True)
        return _join([cone.transform(part, block) for (cone, part), block in pairs])

    def _blocks(self, x: Vector) -> Iterator[tuple[AbstractCone, Array]]:
        return zip(self.cones, _split(x, self.shapes), strict=True)


def _entrywise(cone: AbstractCone) -> bool:
    return isinstance(cone, Free | Nonnegative)


def _split(x: Array, shapes: tuple[tuple[int, ...], ...]) -> list[Array]:
    ends = itertools.accumulate((math.prod(shape) for shape in shapes), initial=0)
    spans = zip(itertools.pairwise(ends), shapes, strict=True)
    return [x[start:stop].reshape(shape) for (start, stop), shape in spans]


def _join(blocks: list[Array] | tuple[Array, ...]) -> Array:
    return jnp.concatenate([block.ravel() for block in blocks])

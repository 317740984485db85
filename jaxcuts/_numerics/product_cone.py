"""A product of cones acting on one flat vector."""

import functools
import itertools
import math
from collections.abc import Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..cones import PSD, AbstractCone, Free, Nonnegative, SecondOrder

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

    def _entries_of(self, kind: type) -> Bool[Array, " n"]:
        blocks = zip(self.cones, self.shapes, strict=True)
        return _join([jnp.full(shape, isinstance(cone, kind)) for cone, shape in blocks])

    @property
    def free(self) -> Bool[Array, " n"]:
        """Which entries lie in a `Free` block."""
        return self._entries_of(Free)

    @property
    def orthant(self) -> Bool[Array, " n"]:
        """Which entries lie in a `Nonnegative` block."""
        return self._entries_of(Nonnegative)

    @property
    def self_scaled(self) -> bool:
        """Whether every block has frames and symmetries."""
        return all(cone.self_scaled for cone in self.cones)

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

    def least_eigenvalues(self, x: Vector) -> Float[Array, " cones"]:
        """That of each cone that is not entrywise: a concave function, with a first derivative."""
        blocks = [(cone, block) for cone, block in self._blocks(x) if not _entrywise(cone)]
        return _join([_least(c, b) if c.self_scaled else c.decompose(b)[0] for c, b in blocks])

    def transform(self, root: Vector, x: Vector) -> Vector:
        """Applies the symmetry of the cone that takes the identity to `root`²."""
        pairs = zip(self._blocks(root), _split(x, self.shapes), strict=True)
        return _join([cone.transform(part, block) for (cone, part), block in pairs])

    def _blocks(self, x: Vector) -> Iterator[tuple[AbstractCone, Array]]:
        return zip(self.cones, _split(x, self.shapes), strict=True)


def _by_cone(cone: AbstractCone, values: Array) -> Float[Array, "cones rank"]:
    """A block's eigenvalues, with a row for each cone that it is known to stack."""
    return values.reshape(-1, values.shape[-1] if type(cone) in (SecondOrder, PSD) else values.size)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _least(cone: AbstractCone, block: Array) -> Float[Array, " cones"]:
    return jnp.min(_by_cone(cone, cone.decompose(cone.symmetrise(block))[0]), axis=1)


@_least.defjvp
def _(cone: AbstractCone, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # Autodiff fails at a repeated eigenvalue, where its own member of the frame is still a slope.
    values, frame = cone.decompose(cone.symmetrise(primals[0]))
    rows = _by_cone(cone, values)
    chosen = jax.nn.one_hot(jnp.argmin(rows, axis=1), rows.shape[1], dtype=rows.dtype)
    slope = cone.compose(chosen.reshape(values.shape), frame)
    return jnp.min(rows, axis=1), jnp.sum((slope * tangents[0]).reshape(len(rows), -1), axis=1)


def _entrywise(cone: AbstractCone) -> bool:
    return isinstance(cone, Free | Nonnegative)


def _split(x: Array, shapes: tuple[tuple[int, ...], ...]) -> list[Array]:
    ends = itertools.accumulate((math.prod(shape) for shape in shapes), initial=0)
    spans = zip(itertools.pairwise(ends), shapes, strict=True)
    return [x[start:stop].reshape(shape) for (start, stop), shape in spans]


def _join(blocks: list[Array] | tuple[Array, ...]) -> Array:
    return jnp.concatenate([block.ravel() for block in blocks])

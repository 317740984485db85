"""A batching rule that suits the platform.

An accelerator wants the whole batch at once. On a CPU a wide loop waits for its slowest instance
and falls out of cache, so there the instances are solved one after another. Light ones that cannot
be compiled as one kernel go in chunks, which share the cost of launching each operation.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jax.stages import Wrapped
from jaxtyping import Array, PyTree

from .._numerics.control import fori_loop
from .._numerics.kernel import fits_one_kernel, one_kernel, operations

#: An instance is light if it has at most this much input and output.
LIGHT_BYTES = 2**14
CHUNK = 32


def _on_one_cpu(leaves: list[Array]) -> bool:
    """Whether the batch is known to lie on one CPU device. Slicing a sharded one gathers it."""
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(a).sharding.mesh for a in leaves)]
    spread = any(
        size > 1 and name not in mesh.manual_axes
        for mesh in meshes
        for name, size in mesh.shape.items()
    )
    return jax.default_backend() == "cpu" and not spread


def in_chunks(solve: Callable[[Array], PyTree], like: PyTree, size: int, chunk: int) -> PyTree:
    """All the answers, where `solve(start)` gives `chunk` of them, each shaped as `like`.

    The last two chunks may overlap, so that all have one shape and no input is copied.
    """

    def advance(index: Array, answers: PyTree) -> PyTree:
        start = jnp.minimum(index * chunk, size - chunk)
        return jax.tree.map(
            lambda rows, new: lax.dynamic_update_slice_in_dim(rows, new, start, 0),
            answers,
            solve(start),
        )

    blank = jax.tree.map(lambda leaf: jnp.zeros((size, *leaf.shape), leaf.dtype), like)
    return fori_loop(0, -(-size // chunk), advance, blank)


def _over_batch(function: Wrapped, size: int, batched: list[bool], leaves: list[Array]) -> PyTree:
    def pick(choose: Callable[[Array], Array]) -> list[Array]:
        return [choose(a) if has_axis else a for a, has_axis in zip(leaves, batched, strict=True)]

    wide = jax.vmap(function, in_axes=([0 if has_axis else None for has_axis in batched],))
    if size == 0 or not _on_one_cpu(leaves):
        return wide(leaves)
    traced = function.trace(pick(lambda rows: rows[0]))
    if any("callback" in name for name in operations(traced.jaxpr)):
        # The host sees each step of the whole batch once.
        return wide(leaves)
    # One kernel takes longer to compile, which a few instances do not repay.
    like, fits = traced.out_info, size >= CHUNK and fits_one_kernel(traced.jaxpr)
    own = sum(a.nbytes // size for a, has_axis in zip(leaves, batched, strict=True) if has_axis)
    own += sum(math.prod(a.shape) * a.dtype.itemsize for a in jax.tree.leaves(like))

    def one(start: Array) -> PyTree:
        instance = pick(lambda rows: lax.dynamic_index_in_dim(rows, start, keepdims=False))
        answer = (one_kernel(function) if fits else function)(instance)
        return jax.tree.map(lambda leaf: leaf[None], answer)

    def several(start: Array) -> PyTree:
        return wide(pick(lambda rows: lax.dynamic_slice_in_dim(rows, start, CHUNK)))

    if fits or own > LIGHT_BYTES or size < CHUNK:
        return in_chunks(one, like, size, 1)
    return in_chunks(several, like, size, CHUNK)


def chunked(function: Callable[[list[Array]], PyTree], leaves: list[Array]) -> PyTree:
    """`function(leaves)`, with the batching rule above. It must close over no traced value."""
    # The rule reuses this one trace.
    traced = jax.jit(function, inline=True)
    batchable = custom_vmap(traced)

    @batchable.def_vmap
    def _(size: int, in_batched: list[list[bool]], leaves: list[Array]) -> tuple[PyTree, PyTree]:
        answers = _over_batch(traced, size, in_batched[0], leaves)
        return answers, jax.tree.map(lambda _: True, answers)

    return batchable(leaves)

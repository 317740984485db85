"""A batching rule that suits the platform.

An accelerator wants the whole batch at once. On a CPU a wide loop waits for its slowest instance,
falls out of cache and keeps one core busy, so there the batch is solved in small chunks, by two
loops that share nothing and that the runtime can therefore run side by side.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, PyTree

from .._numerics.control import fori_loop

#: A chunk holds about this much input and output, and at most `MOST_INSTANCES`.
CHUNK_BYTES = 2**19
MOST_INSTANCES = 32
LANES = 2


def _on_one_cpu(leaves: list[Array]) -> bool:
    """Whether the batch is known to lie on one CPU device. Slicing a sharded one gathers it."""
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(a).sharding.mesh for a in leaves)]
    spread = any(
        size > 1 and name not in mesh.manual_axes
        for mesh in meshes
        for name, size in mesh.shape.items()
    )
    return jax.default_backend() == "cpu" and not spread


def _calls_host(jaxpr: Any) -> bool:
    """Whether it has a callback, which must be neither repeated nor run on two threads."""
    return any(
        "callback" in equation.primitive.name
        or any(
            _calls_host(inner)
            for inner in jax.tree.leaves(list(equation.params.values()))
            if hasattr(inner, "eqns")
        )
        for equation in jaxpr.eqns
    )


def _lane(
    solve: Callable[[Array], PyTree], like: PyTree, first: int, count: int, chunk: int
) -> PyTree:
    """The answers of `count` instances from `first` on. The last two chunks may overlap."""

    def advance(index: Array, answers: PyTree) -> PyTree:
        start = jnp.minimum(index * chunk, count - chunk)
        return jax.tree.map(
            lambda rows, new: lax.dynamic_update_slice_in_dim(rows, new, start, 0),
            answers,
            solve(first + start),
        )

    blank = jax.tree.map(lambda leaf: jnp.zeros((count, *leaf.shape), leaf.dtype), like)
    return fori_loop(0, -(-count // chunk), advance, blank)


def chunked(function: Callable[[list[Array]], PyTree], leaves: list[Array]) -> PyTree:
    """`function(leaves)`, with the batching rule above. It must close over no traced value."""
    # The rule reuses this one trace.
    function = jax.jit(function, inline=True)
    batchable = custom_vmap(function)

    @batchable.def_vmap
    def _(size: int, in_batched: list[list[bool]], leaves: list[Array]) -> tuple[PyTree, PyTree]:
        batched = in_batched[0]
        wide = jax.vmap(function, in_axes=([0 if has_axis else None for has_axis in batched],))
        if size <= 2 or not _on_one_cpu(leaves):
            answers = wide(leaves)
            return answers, jax.tree.map(lambda _: True, answers)
        one = [
            leaf[0] if has_axis else leaf for leaf, has_axis in zip(leaves, batched, strict=True)
        ]
        traced = function.trace(one)
        like = traced.out_info
        own = [leaf for leaf, has_axis in zip(one, batched, strict=True) if has_axis]
        weight = sum(math.prod(a.shape) * a.dtype.itemsize for a in jax.tree.leaves((own, like)))
        chunk = min(max(CHUNK_BYTES // max(weight, 1), 1), MOST_INSTANCES)
        if size <= chunk or _calls_host(traced.jaxpr):
            answers = wide(leaves)
            return answers, jax.tree.map(lambda _: True, answers)

        def solve(start: Array) -> PyTree:
            return wide(
                [
                    lax.dynamic_slice_in_dim(leaf, start, chunk) if has_axis else leaf
                    for leaf, has_axis in zip(leaves, batched, strict=True)
                ]
            )

        lanes = min(LANES, size // chunk)
        ends = [size * lane // lanes for lane in range(lanes + 1)]
        parts = [_lane(solve, like, a, b - a, chunk) for a, b in zip(ends, ends[1:], strict=False)]
        answers = jax.tree.map(lambda *rows: jnp.concatenate(rows), *parts)
        return answers, jax.tree.map(lambda _: True, answers)

    return batchable(leaves)

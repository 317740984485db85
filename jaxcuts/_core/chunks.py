"""Running a batch in the way that suits the platform.

An accelerator wants the whole batch at once. On a CPU a wide loop waits for its slowest instance
and falls out of cache, so there the instances are solved one after another. Where kernels cannot
be asked for, light ones go in chunks, which share the cost of launching each operation.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from .._numerics.background import LEAST_BYTES, in_background
from .._numerics.control import fori_loop, while_loop
from .._numerics.kernel import in_kernels

#: An instance is light if it has at most this much input and output.
LIGHT_BYTES = 2**14
CHUNK = 32

Function = Callable[..., list[Array]]
#: For each `vmap`, from the inside out, whether each operand has its axis.
Levels = tuple[tuple[bool, ...], ...]


def _bytes(arrays: list[Any]) -> int:
    return sum(array.size * array.dtype.itemsize for array in arrays)


def _blank(like: PyTree, size: int) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.zeros((size, *leaf.shape), leaf.dtype), like)


def _written(answers: PyTree, new: PyTree, start: Array) -> PyTree:
    return jax.tree.map(lambda a, b: lax.dynamic_update_slice_in_dim(a, b, start, 0), answers, new)


def in_chunks(solve: Callable[[Array], PyTree], like: PyTree, size: int, chunk: int) -> PyTree:
    """All the answers, where `solve(start)` gives `chunk` of them, each shaped as `like`.

    The last two chunks may overlap, so that all have one shape and no input is copied.
    """

    def advance(index: Array, answers: PyTree) -> PyTree:
        start = jnp.minimum(index * chunk, size - chunk)
        return _written(answers, solve(start), start)

    return fori_loop(0, -(-size // chunk), advance, _blank(like, size))


def _one_by_one(solve: Function, like: list[Any], size: int, kernels: bool) -> list[Array]:
    """Chunks of one in a `while`, which `in_kernels` looks into. It has no reverse derivative."""
    if kernels and size * _bytes(like) >= LEAST_BYTES:
        blank, count = in_background(lambda: _blank(like, size))
    else:
        blank, count = _blank(like, size), jnp.asarray
    return while_loop(
        lambda c: count(c[0]) < size,
        lambda c: (c[0] + 1, _written(c[1], solve(c[0]), c[0])),
        (jnp.asarray(0), blank),
    )[1]


def wide(function: Function, levels: Levels) -> Function:
    """`function` on the whole batch at once."""
    for batched in levels:
        function = jax.vmap(function, in_axes=tuple(0 if each else None for each in batched))
    return function


def _in_turn(function: Function, batched: tuple[bool, ...], kernels: bool, *arrays: Array) -> Any:
    def pick(choose: Callable[[Array], Array]) -> list[Array]:
        return [choose(a) if has_axis else a for a, has_axis in zip(arrays, batched, strict=True)]

    function, size = jax.jit(function, inline=True), len(arrays[batched.index(True)])
    if size == 0:
        return wide(function, (batched,))(*arrays)
    first = pick(lambda rows: rows[0])
    like = function.eval_shape(*first)
    own = [a for a, has_axis in zip(first, batched, strict=True) if has_axis]

    def one(start: Array) -> list[Array]:
        answer = function(*pick(lambda rows: lax.dynamic_index_in_dim(rows, start, keepdims=False)))
        return [leaf[None] for leaf in answer]

    def several(start: Array) -> list[Array]:
        parts = pick(lambda rows: lax.dynamic_slice_in_dim(rows, start, CHUNK))
        return wide(function, (batched,))(*parts)

    if kernels or size < CHUNK or _bytes(own + like) > LIGHT_BYTES:
        return _one_by_one(one, like, size, kernels)
    return in_chunks(several, like, size, CHUNK)


def on_one_cpu(function: Function, levels: Levels, heavy: int, kernels: bool) -> Function:
    """`function` on one instance after another, and in kernels if so asked.

    A level that none of the first `heavy` operands has stays wide, and so shares their work.
    """
    for batched in levels:
        if any(batched[:heavy]):
            function = functools.partial(_in_turn, function, batched, kernels)
        else:
            function = wide(function, (batched,))
    return functools.partial(in_kernels, function) if kernels else function

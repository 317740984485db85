"""Running a batch in the way that suits the platform.

An accelerator wants the whole batch at once. On a CPU a wide loop waits for its slowest instance
and falls out of cache, so there the instances are solved one after another. Where kernels cannot
be asked for, light ones go in chunks, which share the cost of launching each operation.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from .._cpu.optional import in_kernels_or_else
from .._numerics.control import entry, fori_loop

#: An instance is light if it has at most this much input and output.
LIGHT_BYTES = 2**14
CHUNK = 32
#: An accelerator takes about as long for this many instances as for one.
FEW = 256
#: The most passes in which it takes those of a wide batch that need some rare work.
MOST_PASSES = 8

Function = Callable[..., list[Array]]


class Level(NamedTuple):
    """One `vmap`.

    Attributes:
        batched: whether each operand has its axis.
        summed: the places of the results that are summed over it, as a shared gradient is.
    """

    batched: tuple[bool, ...]
    summed: tuple[int, ...] = ()


#: From the inside out.
Levels = tuple[Level, ...]


def _bytes(arrays: list[Any]) -> int:
    return sum(array.size * array.dtype.itemsize for array in arrays)


def _blank(like: PyTree, size: int) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.zeros((size, *leaf.shape), leaf.dtype), like)


def _written(answers: PyTree, new: PyTree, start: Array) -> PyTree:
    def write(rows: Array, part: Array) -> Array:
        return lax.dynamic_update_slice_in_dim(rows, part, start, 0, allow_negative_indices=False)

    return jax.tree.map(write, answers, new)


def in_chunks(solve: Callable[[Array], PyTree], like: PyTree, size: int, chunk: int) -> PyTree:
    """All the answers, where `solve(start)` gives `chunk` of them, each shaped as `like`.

    The last two chunks may overlap, so that all have one shape and no input is copied.
    """

    def advance(index: Array, answers: PyTree) -> PyTree:
        start = jnp.minimum(index * chunk, size - chunk)
        return _written(answers, solve(start), start)

    return fori_loop(0, -(-size // chunk), advance, _blank(like, size))


def _added(running: tuple[Array, Array], term: Array) -> tuple[Array, Array]:
    """A step of Kahan's summation. A plain running sum of a million terms keeps few digits."""
    total, excess = running
    term = term - excess
    new = total + term
    return new, jnp.where(jnp.isfinite(new), (new - total) - term, 0)


def _one_by_one(
    solve: Function, like: list[Any], size: int, summed: tuple[int, ...]
) -> list[Array]:
    """The answers in a `while`, which `in_kernels` looks into. It has no reverse derivative."""
    stacked = {place: leaf for place, leaf in enumerate(like) if place not in summed}

    def advance(carry: tuple[Array, PyTree, PyTree]) -> tuple[Array, PyTree, PyTree]:
        index, rows, sums = carry
        new = solve(index)
        rows = _written(rows, {place: new[place][None] for place in rows}, index)
        return index + 1, rows, {place: _added(sums[place], new[place]) for place in sums}

    zeros = {place: (jnp.zeros(like[place].shape, like[place].dtype),) * 2 for place in summed}
    _, rows, sums = lax.while_loop(
        lambda c: c[0] < size, advance, (jnp.asarray(0), _blank(stacked, size), zeros)
    )
    return [rows[place] if place in rows else sums[place][0] for place in range(len(like))]


def _totals(level: Level, rows: list[Array]) -> list[Array]:
    return [jnp.sum(a, 0) if place in level.summed else a for place, a in enumerate(rows)]


def _mapped(function: Function, level: Level) -> Function:
    return jax.vmap(function, in_axes=tuple(0 if each else None for each in level.batched))


def _at_once(function: Function, level: Level, *arrays: Array) -> list[Array]:
    return _totals(level, _mapped(function, level)(*arrays))


def wide(function: Function, levels: Levels) -> Function:
    """`function` on the whole batch at once."""
    for level in levels:
        function = functools.partial(_at_once, function, level)
    return function


def gathered(function: Function, levels: Levels) -> Function:
    """As `wide`, for the instances whose last operand is true. The others' results mean nothing."""
    whole, batched = wide(function, levels), levels[-1].batched

    def in_passes(*arrays: Array) -> list[Array]:
        if not batched[-1] or jax.export.is_symbolic_dim(size := len(arrays[-1])) or size <= FEW:
            return whole(*arrays)
        wanted, width = arrays[-1].reshape(size, -1).any(1), max(FEW, -(-size // MOST_PASSES))

        def advance(carry: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
            left, answers = carry
            # A spare place repeats an instance that is due, so that it adds no step.
            places = jnp.flatnonzero(left, size=width, fill_value=jnp.argmax(left))
            new = whole(*(a[places] if on else a for a, on in zip(arrays, batched, strict=True)))
            answers = [rows.at[places].set(part) for rows, part in zip(answers, new, strict=True)]
            return left.at[places].set(False), answers

        blank = [jnp.zeros(like.shape, like.dtype) for like in jax.eval_shape(whole, *arrays)]
        return lax.while_loop(lambda carry: jnp.any(carry[0]), advance, (wanted, blank))[1]

    return in_passes


def _in_turn(function: Function, level: Level, kernels: bool, *arrays: Array) -> list[Array]:
    batched = level.batched

    def pick(choose: Callable[[Array], Array]) -> list[Array]:
        return [choose(a) if has_axis else a for a, has_axis in zip(arrays, batched, strict=True)]

    function, size = jax.jit(function, inline=True), arrays[batched.index(True)].shape[0]
    if jax.export.is_symbolic_dim(size) or size == 0:
        return _at_once(function, level, *arrays)
    first = pick(lambda rows: rows[0])
    if size == 1:
        return _totals(level, [result[None] for result in function(*first)])
    like = function.eval_shape(*first)
    own = [a for a, has_axis in zip(first, batched, strict=True) if has_axis]

    def one(start: Array) -> list[Array]:
        return function(*pick(lambda rows: entry(rows, start)))

    def several(start: Array) -> list[Array]:
        parts = pick(lambda rows: lax.dynamic_slice_in_dim(rows, start, CHUNK))
        return _mapped(function, level)(*parts)

    if kernels or size < CHUNK or _bytes(own + like) > LIGHT_BYTES:
        return _one_by_one(one, like, size, level.summed)
    return _totals(level, in_chunks(several, like, size, CHUNK))


def on_one_cpu(function: Function, levels: Levels, heavy: int, kernels: bool) -> Function:
    """`function` on one instance after another, and in kernels if so asked.

    A level that none of the first `heavy` operands has stays wide, and so shares their work.
    """

    def mapped(kernels: bool) -> Function:
        whole = function
        for level in levels:
            if any(level.batched[:heavy]):
                whole = functools.partial(_in_turn, whole, level, kernels)
            else:
                whole = wide(whole, (level,))
        return whole

    plain = mapped(kernels=False)
    return functools.partial(in_kernels_or_else, mapped(kernels=True), plain) if kernels else plain

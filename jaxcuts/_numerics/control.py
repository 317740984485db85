"""Control flow over PyTrees."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Shaped

from .devices import manual_axes, vary, varying_axes

T = TypeVar("T")

#: A longer vector costs more to copy into a stack than its own launch does.
_LONGEST_PACKED = 32


def checking_leaks() -> bool:
    """Whether `jax.checking_leaks` is in force."""
    return bool(jax.check_tracer_leaks.value)


def packed_while_loop(go_on: Callable[[T], Bool[Array, ""]], body: Callable[[T], T], carry: T) -> T:
    """As `lax.while_loop`, with the scalars and the short vectors of each type stacked.

    Each array of a carry costs a kernel to compile and a launch to update.
    """
    leaves, structure = jax.tree.flatten(carry)
    places: dict[Any, list[int]] = {}
    for place, leaf in enumerate(map(jax.typeof, leaves)):
        small = leaf.ndim <= 1 and 0 < leaf.size <= _LONGEST_PACKED
        if small and not leaf.weak_type and isinstance(leaf.dtype, np.dtype):
            places.setdefault((leaf.dtype, leaf.shape), []).append(place)

    def pack(carry: T) -> tuple[dict[int, Array], list[Array]]:
        rest = dict(enumerate(structure.flatten_up_to(carry)))
        return rest, [jnp.stack([rest.pop(k) for k in group]) for group in places.values()]

    def unpack(packed: tuple[dict[int, Array], list[Array]]) -> T:
        found = dict(packed[0])
        for group, stack in zip(places.values(), packed[1], strict=True):
            found.update(zip(group, jnp.unstack(stack), strict=True))
        return structure.unflatten([found[place] for place in range(len(leaves))])

    return unpack(
        lax.while_loop(lambda c: go_on(unpack(c)), lambda c: pack(body(unpack(c))), pack(carry))
    )


def fori_loop(start: int, stop: int, body: Callable[[Array, T], T], carry: T) -> T:
    """As `lax.fori_loop`, for work on a user's own values.

    Inside `shard_map`, JAX demands that the carry vary over the same axes before and after a pass.
    """
    axes = varying_axes(carry)
    if manual_axes():
        axes |= varying_axes(jax.make_jaxpr(lambda c: body(jnp.asarray(start), c))(carry).consts)
    return lax.fori_loop(start, stop, lambda i, c: vary(body(i, c), axes), vary(carry, axes))


@custom_vmap
def batch_max(value: Shaped[Array, ""]) -> Shaped[Array, ""]:
    """Under `vmap`, the largest of zero and every instance's value: for a test, if any holds."""
    return value


@batch_max.def_vmap
def _(axis_size: int, batched: list[bool], value: Array) -> tuple[Array, bool]:
    return batch_max(jnp.max(value, initial=0)), False


@custom_vmap
def _given_anywhere(test: Bool[Array, ""]) -> Bool[Array, ""]:
    """A test that holds for some instance. Outside a batch, that leaves nothing to select."""
    return jnp.ones_like(test)


@_given_anywhere.def_vmap
def _(axis_size: int, batched: list[bool], test: Array) -> tuple[Array, bool]:
    return test, batched[0]


def only_if(test: Bool[Array, ""], update: Callable[[T], T], value: T) -> T:
    """`update(value)` where `test` holds, else `value`.

    A batch in which no instance passes the test skips the update, which makes this the way to
    write a rare and costly branch. A loop of one pass would not do: the compiler hoists its body.
    """

    def updated() -> T:
        return select(_given_anywhere(test), update(value), value)

    return lax.cond(batch_max(test), updated, lambda: value)


def select(test: Bool[Array, ""], if_true: T, if_false: T) -> T:
    """`jnp.where` on every leaf."""
    return jax.tree.map(lambda a, b: jnp.where(test, a, b), if_true, if_false)


def zero_unless(test: Bool[Array, ""], tree: T) -> T:
    """The same leaves where `test` holds, and else zeros."""
    return select(test, tree, jax.tree.map(jnp.zeros_like, tree))


def gated(test: Bool[Array, ""], tree: T) -> T:
    """The same leaves, through which no derivative passes unless `test` holds."""
    return select(test, tree, lax.stop_gradient(tree))


@jax.custom_jvp
def motion(array: Array) -> Array:
    """Zero, with the derivatives of the array, even where that is not finite."""
    # Unless the value reads the array, `vmap` gives its axis to the derivative alone.
    return lax.select(False, array, jnp.zeros_like(array))


motion.defjvp(lambda primals, tangents: (motion(*primals), *tangents))


def at_least(array: Array, floor: Array) -> Array:
    """`jnp.maximum`, for code that is differentiated.

    JAX's rule for that compares each operand with the result for equality. The compiler may round
    an operand differently in the two places, and the derivative is then zero.
    """
    return jnp.where(array < floor, floor, array)


def finite(array: Array) -> Array:
    """The array, with zero for each entry that is not finite."""
    return jnp.where(jnp.isfinite(array), array, 0)


def geometric_mean(values: Array, counted: Array) -> Array:
    """That of the `counted` values, or 1. It ignores the odd huge limit that stands for none."""
    logs = jnp.log(jnp.where(counted, values, 1))
    return jnp.exp(jnp.sum(logs) / jnp.maximum(jnp.sum(counted.astype(logs.dtype)), 1))


def entry(array: Array, index: Array, axis: int = 0) -> Array:
    """Indexing, without the operations that allow for a negative index."""
    return lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)


def with_entry(array: Array, index: Array, row: Array) -> Array:
    """Likewise, `array.at[index].set(row)`."""
    return lax.dynamic_update_index_in_dim(array, row, index, 0, allow_negative_indices=False)

"""Control flow over PyTrees that also traces inside a user's `shard_map`.

There JAX demands that a loop's carry, and a conditional's branches, vary over the same mesh axes,
and it does not promote them itself. Solvers therefore loop and branch through this module.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, ArrayLike, Bool, PyTree

T = TypeVar("T")


def checking_leaks() -> bool:
    """Whether `jax.checking_leaks` is in force."""
    return bool(jax.check_tracer_leaks.value)


def varying_axes(tree: PyTree) -> frozenset[Any]:
    """The `shard_map` axes over which any leaf varies."""
    axes: frozenset[Any] = frozenset()
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.Array):
            axes |= jax.typeof(leaf).manual_axis_type.varying
    return axes


def vary(tree: T, axes: frozenset[Any]) -> T:
    """Mark every leaf as varying over `axes`."""

    def cast(leaf: ArrayLike) -> ArrayLike:
        missing = axes - varying_axes(leaf)
        return lax.pcast(leaf, tuple(missing), to="varying") if missing else leaf

    return jax.tree.map(cast, tree)


def axes_read_by(function: Callable[..., Any], *operands: PyTree) -> frozenset[Any]:
    """The axes over which the operands, or anything that `function` closes over, vary."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return frozenset()
    return varying_axes((operands, jax.make_jaxpr(function)(*operands).consts))


def while_loop(go_on: Callable[[T], Bool[Array, ""]], body: Callable[[T], T], carry: T) -> T:
    """As `lax.while_loop`."""
    axes = axes_read_by(lambda c: (go_on(c), body(c)), carry)
    return lax.while_loop(go_on, lambda c: vary(body(c), axes), vary(carry, axes))


def packed_while_loop(go_on: Callable[[T], Bool[Array, ""]], body: Callable[[T], T], carry: T) -> T:
    """As `while_loop`, with the scalars of each dtype carried as one vector.

    Each array of a carry costs a kernel to compile and a launch to update.
    """
    leaves, structure = jax.tree.flatten(carry)
    places: dict[Any, list[int]] = {}
    for place, leaf in enumerate(map(jax.typeof, leaves)):
        if leaf.shape == () and not leaf.weak_type and isinstance(leaf.dtype, np.dtype):
            places.setdefault(leaf.dtype, []).append(place)

    def pack(carry: T) -> tuple[dict[int, Array], list[Array]]:
        rest = dict(enumerate(structure.flatten_up_to(carry)))
        return rest, [jnp.stack([rest.pop(k) for k in group]) for group in places.values()]

    def unpack(packed: tuple[dict[int, Array], list[Array]]) -> T:
        found = dict(packed[0])
        for group, vector in zip(places.values(), packed[1], strict=True):
            found.update(zip(group, jnp.unstack(vector), strict=True))
        return structure.unflatten([found[place] for place in range(len(leaves))])

    return unpack(
        while_loop(lambda c: go_on(unpack(c)), lambda c: pack(body(unpack(c))), pack(carry))
    )


def fori_loop(start: int, stop: int, body: Callable[[Array, T], T], carry: T) -> T:
    """As `lax.fori_loop`."""
    axes = axes_read_by(lambda c: body(jnp.asarray(start), c), carry)
    return lax.fori_loop(start, stop, lambda i, c: vary(body(i, c), axes), vary(carry, axes))


def cond(test: Bool[Array, ""], if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """As `lax.cond`. Under `vmap` both branches run: see `only_if`."""
    axes = axes_read_by(lambda: (if_true(), if_false())) | varying_axes(test)
    return lax.cond(test, lambda: vary(if_true(), axes), lambda: vary(if_false(), axes))


@custom_vmap
def _anywhere(test: Bool[Array, ""]) -> Bool[Array, ""]:
    """Under `vmap`, whether the test holds for any instance."""
    return test


@_anywhere.def_vmap
def _(axis_size: int, batched: list[bool], test: Array) -> tuple[Array, bool]:
    return _anywhere(jnp.any(test)), False


def only_if(test: Bool[Array, ""], update: Callable[[T], T], value: T) -> T:
    """`update(value)` where `test` holds, else `value`.

    A batch in which no instance passes the test skips the update, which makes this the way to
    write a rare and costly branch. A loop of one pass would not do: the compiler hoists its body.
    """
    return cond(_anywhere(test), lambda: select(test, update(value), value), lambda: value)


def select(test: Bool[Array, ""], if_true: T, if_false: T) -> T:
    """`jnp.where` on every leaf."""
    return jax.tree.map(lambda a, b: jnp.where(test, a, b), if_true, if_false)

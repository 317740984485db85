"""Calls to Python code on the host, which a finished instance of a batch can skip."""

import re
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from .calling import call

#: How a host oracle stands in the text of a program.
HOST_NAME = re.compile(r"host oracle \[[\d,\s]*\]")


class _Named:
    """A callback that prints alike in every trace of one function, as a program's digest needs."""

    def __init__(self, callback: Callable[..., PyTree], function: Callable[..., PyTree]) -> None:
        self._callback = callback
        # A bound method is a new object each time that it is looked up.
        parts = getattr(function, "__self__", None), getattr(function, "__func__", function)
        self._name = f"host oracle {[id(part) for part in parts]}"

    def __call__(self, *arrays: PyTree) -> PyTree:
        return self._callback(*arrays)

    def __repr__(self) -> str:
        return self._name


def _is_wide(like: Any) -> bool:
    return like.dtype.kind in "fiu" and like.dtype.itemsize == 8


def call_back(function: Callable[..., PyTree], like: PyTree, name: Any, *arrays: PyTree) -> PyTree:
    """`jax.pure_callback`, with 64-bit numbers sent as pairs of words.

    `jax.enable_x64` holds for one thread, and the callback may run on another, where JAX would
    narrow them on the way in and refuse them on the way out.
    """
    x64, given = bool(jax.enable_x64.value), jax.eval_shape(lambda: arrays)

    def split(leaf: Any, array: Any) -> np.ndarray:
        array = np.asarray(array, leaf.dtype)
        return array.reshape(-1, 1).copy().view(np.uint32) if _is_wide(leaf) else array

    def join(leaf: Any, words: Any) -> np.ndarray:
        words = np.array(words, order="C")
        return words.view(leaf.dtype).reshape(leaf.shape) if _is_wide(leaf) else words

    def callback(*words: PyTree) -> PyTree:
        with jax.enable_x64(x64):
            return jax.tree.map(split, like, function(*jax.tree.map(join, given, words)))

    def as_words(array: Array) -> Array:
        return lax.bitcast_convert_type(array.ravel(), jnp.uint32) if _is_wide(array) else array

    def from_words(leaf: Any, words: Array) -> Array:
        if not _is_wide(leaf):
            return words
        return lax.bitcast_convert_type(words, leaf.dtype).reshape(leaf.shape)

    sent = jax.tree.map(lambda array: as_words(jnp.asarray(array)), arrays)
    expected = jax.eval_shape(lambda tree: jax.tree.map(as_words, tree), like)
    words = jax.pure_callback(_Named(callback, name), expected, *sent, vmap_method="sequential")
    return jax.tree.map(from_words, like, words)


def call_host(
    function: Callable[[PyTree, PyTree], PyTree], x: PyTree, args: PyTree, shape: tuple[int, ...]
) -> PyTree:
    """`function(x, args) -> (value, subgradient)` on NumPy arrays, one instance at a time.

    At a point that is not finite it is not called, and the answer is zero. `shape` is the value's.
    """
    (x_arrays, data), static = eqx.partition((x, args), eqx.is_array)
    # The callback outlives the trace, so it keeps no traced value.
    variables = jax.eval_shape(lambda tree: tree, eqx.filter(x, eqx.is_inexact_array))
    shapes = [jax.ShapeDtypeStruct(shape + v.shape, v.dtype) for v in jax.tree.leaves(variables)]
    dtype = jnp.result_type(*jax.tree.leaves(variables))

    def on_host(*arrays: PyTree) -> tuple[np.ndarray, list[np.ndarray]]:
        x, args = eqx.combine(arrays, static)
        point = jax.tree.leaves(eqx.filter(x, eqx.is_inexact_array))
        if not all(np.all(np.isfinite(leaf)) for leaf in point):
            return np.zeros(shape, dtype), [np.zeros(s.shape, s.dtype) for s in shapes]
        value, parts = read_answer(call(function, x, args), variables, shape)
        slopes = [np.asarray(part, s.dtype) for part, s in zip(parts, shapes, strict=True)]
        return np.asarray(value, dtype), slopes

    @jax.custom_jvp
    def jaxcuts_host_oracle(*arrays: PyTree) -> PyTree:
        return call_back(on_host, (jax.ShapeDtypeStruct(shape, dtype), shapes), function, *arrays)

    @jaxcuts_host_oracle.defjvp
    def _(primals: PyTree, tangents: PyTree) -> PyTree:
        raise ValueError(
            "A host oracle gives a value and a subgradient, but not their derivatives, so the "
            "solution cannot be differentiated through it. Write the oracle in JAX. For the "
            "derivative of `objective` in the bounds or constraints, pass "
            '`differentiate="objective"`'
            ", and keep what is differentiated out of `args`."
        )

    value, slopes = jaxcuts_host_oracle(x_arrays, data)
    return value, jax.tree.unflatten(jax.tree.structure(variables), slopes)


def read_answer(
    answer: PyTree, variables: PyTree, shape: tuple[int, ...]
) -> tuple[PyTree, list[PyTree]]:
    """An oracle's value, and its subgradient's part for each leaf of `variables`, checked."""
    if not isinstance(answer, tuple | list) or len(answer) != 2:
        raise TypeError(f"An oracle must return `(value, subgradient)`, but returned {answer!r}.")
    value, subgradient = answer
    if (given := _shape(value)) != shape:
        wanted = f"a vector of {shape[0]}, one for each cut" if shape else "a scalar"
        raise ValueError(f"An oracle's value must be {wanted}, but has shape {given}.")
    leaves, structure = jax.tree.flatten(variables)
    try:
        parts = structure.flatten_up_to(subgradient)
    except (TypeError, ValueError):
        parts = jax.tree.leaves(eqx.filter(subgradient, eqx.is_inexact_array))
    found, wanted = list(map(_shape, parts)), [shape + leaf.shape for leaf in leaves]
    if found != wanted:
        stacked = " after an axis for the cuts" if shape else ""
        raise ValueError(
            f"An oracle's subgradient must be shaped like x{stacked}, {wanted}, but has shape "
            f"{found}."
        )
    return value, parts


def _shape(part: PyTree) -> tuple[int, ...]:
    """As `np.shape`, which cannot take a list of traced arrays."""
    if not isinstance(part, list | tuple):
        return np.shape(part)
    return (len(part), *(_shape(part[0]) if part else ()))


def calls_host(function: Callable[[Array], PyTree], x: Float[Array, " size"]) -> bool:
    """Whether `function` calls a host oracle."""
    return "jaxcuts_host_oracle" in str(jax.make_jaxpr(lambda x: function(x))(x))


def skip_unless(
    running: Bool[Array, ""], function: Callable[[Array], Array], x: Float[Array, " size"]
) -> Callable[[Array], Array]:
    """`function`, whose host oracles are not called unless `running`.

    The flag cannot be passed through the user's code, so it travels in the point.
    """
    if not calls_host(function, x):
        return function
    return lambda x: function(x + jnp.where(running, 0, jnp.inf).astype(x.dtype))

"""A digest of a traced computation and of all that it reads."""

import hashlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree, UInt32

from .host import HOST_NAME


def _constants(node: Any) -> Iterator[Any]:
    """The arrays that a program holds, at any depth. Its text leaves them out."""
    if isinstance(node, tuple | list):
        for item in node:
            yield from _constants(item)
        return
    yield from getattr(node, "consts", ())
    for equation in getattr(node, "eqns", ()):
        yield from (atom.val for atom in equation.invars if np.ndim(getattr(atom, "val", 0)) > 0)
        yield from _constants(list(equation.params.values()))


def _words(array: Any) -> UInt32[Array, " words"]:
    if isinstance(array, jax.Array) and jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    array = jnp.asarray(array)
    if jnp.iscomplexobj(array):
        array = jnp.stack([array.real, array.imag])
    if array.dtype.itemsize < 4:
        array = array.astype(jnp.float32)
    return lax.bitcast_convert_type(array, jnp.uint32).ravel()


def _scramble(words: Array) -> Array:
    for multiplier in (0x85EBCA6B, 0xC2B2AE35):
        words = (words ^ (words >> 16)) * np.uint32(multiplier)
    return words ^ (words >> 16)


def _hashed(text: str) -> np.ndarray:
    return np.frombuffer(hashlib.sha256(text.encode()).digest(), np.uint32, 2)


def digest(function: Callable[[Array], PyTree], x: Array) -> UInt32[Array, " 2"]:
    """64 bits that change if the code of `function` changes, or any array that it reads."""
    program = jax.make_jaxpr(lambda x: function(x))(x)
    text = str(program)
    state = jnp.asarray(_hashed(HOST_NAME.sub("", text)))
    if names := HOST_NAME.findall(text):
        # These differ from one process to the next. As constants, they would defeat JAX's cache.
        named = _hashed("".join(names))
        state ^= jax.pure_callback(lambda: named, jax.ShapeDtypeStruct((2,), np.uint32))
    for constant in _constants(program):
        words = _words(constant)
        places = _scramble(state[:, None] + jnp.arange(words.size, dtype=jnp.uint32)[None])
        state += jnp.sum(_scramble(places ^ words[None]), axis=1, dtype=jnp.uint32)
    return state

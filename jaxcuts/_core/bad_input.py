"""An error for traced input. Equinox's own cannot be exported, and fails the check for leaks."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core
from jax.interpreters import mlir
from jaxtyping import Array, Bool

from .._numerics.control import batch_max
from .throw import on_error


def _check(failed: Bool[Array, ""], message: str) -> Bool[Array, ""]:
    """False, unless it raises."""

    def fail() -> None:
        raise ValueError(message)

    like = jax.ShapeDtypeStruct((), bool)
    return lax.cond(failed, lambda: jax.pure_callback(fail, like), lambda: jnp.array(False))


def _lower(context: Any, failed: Any, message: str) -> Any:
    exported = context.module_context.lowering_parameters.for_export
    function = (lambda _: jnp.array(False)) if exported else lambda each: _check(each, message)
    return mlir.lower_fun(function, multiple_results=False)(context, failed)


_check_p = core.Primitive("jaxcuts_input_callback")
_check_p.def_impl(_check)
_check_p.def_abstract_eval(lambda failed, message: failed)
mlir.register_lowering(_check_p, _lower, cacheable=False)


def refused_if(value: Array, failed: Bool[Array, ""], message: str, throw: bool) -> Array:
    """The same value. If it has failed, reading it raises where a solve would, or else is NaN."""
    if throw and on_error() not in ("nan", "off"):
        failed |= _check_p.bind(batch_max(failed.astype(jnp.int32)) > 0, message=message)
    return jnp.where(failed, jnp.nan, value)

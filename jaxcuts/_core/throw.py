"""Raising a solve's failure as an error, under `jit` too.

An eager call raises in Python. A compiled program calls the host, and JAX then prints the message
last. Where nothing can be raised, the numbers of a failed instance become NaN: in an exported
program, on a device that drops the host's errors, and under Equinox's `EQX_ON_ERROR=nan`.
"""

import functools
import os
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core
from jax.interpreters import mlir
from jaxtyping import Array, Bool, Int

from .._numerics.control import batch_max
from .loop import Outcome
from .results import RESULTS, is_any

_STRUCTURE = jax.tree.structure(RESULTS.success)


def on_error() -> str:
    """Equinox's setting for errors at run time: raise, nan, breakpoint or off."""
    return os.environ.get("EQX_ON_ERROR", "raise")


def _failed(result: RESULTS) -> Bool[Array, ""]:
    return ~is_any(result, RESULTS.success, RESULTS.uncertified)


def error_for(result: RESULTS) -> Exception | None:
    """The error to raise for a concrete result, if it is a failure."""
    message = RESULTS[result]
    if message in (RESULTS[RESULTS.success], RESULTS[RESULTS.uncertified]):
        return None
    return eqx.EquinoxRuntimeError(message)


def _raise(message: str | None, code: Any) -> np.ndarray:
    if message is not None:
        raise ValueError(message)
    raise RuntimeError(RESULTS[_STRUCTURE.unflatten([np.asarray(code)])])


def _check(failed: Bool[Array, ""], code: Int[Array, ""], message: str | None) -> Bool[Array, ""]:
    """True, unless it raises: the message, or else that of the result with this code."""
    like, fail = jax.ShapeDtypeStruct((), bool), functools.partial(_raise, message)
    return lax.cond(failed, lambda: jax.pure_callback(fail, like, code), lambda: jnp.array(True))


def _lower(context: Any, *operands: Any, message: str | None) -> Any:
    exported = context.module_context.lowering_parameters.for_export
    function = (lambda *_, **__: jnp.array(True)) if exported else _check
    return mlir.lower_fun(function, multiple_results=False)(context, *operands, message=message)


# Only lowering knows whether the program is for export, and so cannot call the host.
_check_p = core.Primitive("jaxcuts_check")
_check_p.def_impl(jax.jit(_check, static_argnames="message"))
_check_p.def_abstract_eval(lambda failed, code, message: failed)
mlir.register_lowering(_check_p, _lower, cacheable=False)


def refused_if(value: Array, failed: Bool[Array, ""], message: str, throw: bool) -> Array:
    """The same input. If it has failed a test, reading it raises where a solve would, or is NaN."""
    if throw and on_error() not in ("nan", "off"):
        code = batch_max(failed.astype(jnp.int32))
        failed |= ~_check_p.bind(code > 0, code, message=message)
    return jnp.where(failed, jnp.nan, value)


def checked(outcome: Outcome) -> Outcome:
    """The same outcome, which raises on a failure if any public output or tangent is read."""
    report, mode = outcome.report, on_error()
    if mode == "off":
        return outcome
    # Failures have the higher codes.
    worst = jax.tree.map(batch_max, report.result)
    if mode == "nan":
        passed = jnp.array(True)
    elif mode == "breakpoint":
        passed = worst.error_if(jnp.array(True), _failed(worst))
    else:
        passed = _check_p.bind(_failed(worst), *jax.tree.leaves(worst), message=None)
    sound = passed & ~_failed(report.result)

    def guarded(leaf: Array) -> Array:
        if jnp.issubdtype(jnp.result_type(leaf), jnp.floating):
            return jnp.where(sound, leaf, jnp.nan)
        return jnp.where(passed, leaf, jnp.zeros_like(leaf))

    # These are never read alone, and need no guard.
    private = {name: getattr(report, name) for name in ("active", "evidence", "memory")}
    public = replace(outcome, report=replace(report, **dict.fromkeys(private)))
    public = jax.tree.map(guarded, public)
    result = RESULTS.where(passed, report.result, RESULTS.nonfinite)
    return replace(public, report=replace(public.report, result=result, **private))

"""Comparing traced programs by what they compute, so that a second trace is not compiled again."""

import hashlib
import weakref
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
from jax.extend import core

from .origin import is_from_jax

_JAXPRS: weakref.WeakValueDictionary[Hashable, Any] = weakref.WeakValueDictionary()


def _array(value: Any) -> Hashable:
    try:
        entries = np.asarray(jax.device_get(value))
    except TypeError:
        return id(value)
    return entries.shape, entries.dtype, hashlib.sha256(entries.tobytes()).digest()


def _jaxpr(program: Any) -> Hashable:
    jaxpr = getattr(program, "jaxpr", program)
    places = {var: place for place, var in enumerate([*jaxpr.constvars, *jaxpr.invars])}

    def read(atoms: list[Any]) -> Hashable:
        return tuple(
            (atom.aval, _array(atom.val)) if isinstance(atom, core.Literal) else places[atom]
            for atom in atoms
        )

    steps = []
    for equation in jaxpr.eqns:
        steps.append((content(equation), read(equation.invars)))
        places.update({var: (len(steps), k) for k, var in enumerate(equation.outvars)})
    consts = tuple(map(_array, getattr(program, "consts", ())))
    return consts, tuple(var.aval for var in jaxpr.invars), tuple(steps), read(jaxpr.outvars)


def _equation(equation: Any) -> Hashable:
    params = dict(equation.params)
    rule = params.get("jvp_jaxpr_fun")
    # A rule is a new object in each trace. JAX's own are known by their place in its source.
    if rule is not None and is_from_jax(rule) and is_from_jax(params["call_jaxpr"]):
        params["jvp_jaxpr_fun"] = rule.debug_info.func_src_info
    return equation.primitive, content(params), tuple(var.aval for var in equation.outvars)


def content(value: Any) -> Hashable:
    """A key that is equal only for values that compute the same, for as long as both exist."""
    if isinstance(value, core.JaxprEqn):
        return _equation(value)
    if hasattr(value, "eqns"):
        return _jaxpr(value)
    if isinstance(value, dict):
        return tuple((name, content(value[name])) for name in sorted(value))
    if isinstance(value, tuple | list):
        return tuple(map(content, value))
    if isinstance(value, float | np.ndarray | np.generic | jax.Array):
        return _array(value)
    try:
        hash(value)
    except TypeError:
        return id(value)
    return value


def interned(jaxpr: Any) -> Any:
    """The first jaxpr of this content that still exists. JAX compares them by identity."""
    return _JAXPRS.setdefault(content(jaxpr), jaxpr)

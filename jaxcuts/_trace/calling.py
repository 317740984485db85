"""Calling the user's `function(x, args)`, and what its trace says of its result."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core
from jaxtyping import Array, PyTree

from .interpret import bind, evaluate

UserFunction = Callable[[Any, Any], PyTree]

#: The name scope in which a `Sum` adds up its terms.
SUM_SCOPE = "jaxcuts_sum"
#: Operations that only move entries about, or change their type.
_LAYOUT = {"broadcast_in_dim", "concatenate", "convert_element_type", "reshape", "squeeze", "stack"}


def check_function(name: str, function: Any) -> None:
    """Raise unless `function` can be called as `function(x, args)`."""
    if not callable(function):
        raise TypeError(f"`{name}` must be a function `{name}(x, args)`, but is {function!r}.")
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return
    try:
        signature.bind(None, None)
    except TypeError:
        raise TypeError(
            f"`{name}` is called as `{name}(x, args)`, but its parameters are {signature}. "
            "It must accept `args` even if it ignores it."
        ) from None


def call(function: Callable[..., Any], x: PyTree, args: PyTree) -> Any:
    """`function(x, args)`. With no `args`, a default of the second parameter stands."""
    if args is not None:
        return function(x, args)
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        parameters = []
    has_default = len(parameters) > 1 and parameters[1].default is not inspect.Parameter.empty
    return function(x) if has_default else function(x, None)


def _truths(jaxpr: Any, given: list[bool]) -> list[bool]:
    """Which outputs hold truth values, perhaps cast to numbers, if the `given` inputs do."""
    holds = dict(zip(jaxpr.invars, given, strict=True))

    def read(atoms: list[Any]) -> list[bool]:
        return [not isinstance(atom, core.Literal) and holds.get(atom, False) for atom in atoms]

    for equation in jaxpr.eqns:
        name, operands = equation.primitive.name, read(equation.invars)
        if name == "jit":
            results = _truths(equation.params["jaxpr"].jaxpr, operands)
        else:
            results = [name in _LAYOUT and any(operands)] * len(equation.outvars)
        for variable, result in zip(equation.outvars, results, strict=True):
            holds[variable] = result or getattr(variable.aval, "dtype", None) == jnp.bool_
    return read(jaxpr.outvars)


def returns_truths(jaxpr: Any) -> bool:
    """Whether some entry of the result is the outcome of a comparison."""
    return any(_truths(jaxpr, [False] * len(jaxpr.invars)))


def _is_cast(equation: Any) -> bool:
    """Whether the equation changes at most the type of its one operand."""
    if equation.primitive.name == "custom_jvp_call":
        inside = equation.params["call_jaxpr"]
        return len(equation.invars) == 1 and all(map(_is_cast, inside.eqns))
    return equation.primitive.name == "convert_element_type"


def terms_of(function: Callable[[PyTree], Array], x: PyTree) -> list[Array] | None:
    """The terms at `x`, if `function` does no more than call a `Sum`."""
    sums: list[tuple[Any, list[Array]]] = []

    def parts(value: Any) -> list[Array] | None:
        return next((terms for total, terms in sums if total is value), None)

    def rule(equation: Any, operands: list[Any]) -> list[Any]:
        results, name = bind(equation, operands), equation.primitive.name
        if SUM_SCOPE in str(equation.source_info.name_stack) and name in ("add", "reduce_sum"):
            sums.append((results[0], [term for each in operands for term in parts(each) or [each]]))
        elif _is_cast(equation) and (terms := parts(operands[0])) is not None:
            sums.append((results[0], terms))
        return results

    return parts(evaluate(jax.make_jaxpr(function)(x), jax.tree.leaves(x), rule)[0])

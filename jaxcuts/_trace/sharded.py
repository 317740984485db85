"""Making a user's traced function the work of one device, inside their `shard_map`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core
from jaxtyping import Array, PyTree

from .._numerics.devices import axes_of, cast_p, manual_axes, vary, varying_axes
from .interpret import equations, evaluate, programs


def _communicates(equation: Any) -> bool:
    if equation.primitive.name in ("pvary", cast_p.name, "axis_index"):
        return False
    named = jax.tree.leaves([equation.params.get(key) for key in ("axes", "axis_name")])
    return any(isinstance(name, str) and name in manual_axes() for name in named)


def _check_apart(traced: Any) -> None:
    """Refuse a function whose value at x depends on another device's x."""
    from_x = object()

    def follow(equation: Any, operands: list[Any]) -> list[Any]:
        if not any(operand is from_x for operand in operands):
            return [None] * len(equation.outvars)
        inner = [each for program in programs(equation) for each in equations(program)]
        for each in filter(_communicates, [equation, *inner]):
            raise ValueError(
                f"Inside `shard_map` each device solves its own problem, so `{each.primitive}` "
                "cannot combine values that depend on x. For one problem whose data are spread "
                "over the devices, pass sharded arrays and leave out `shard_map`."
            )
        return [from_x] * len(equation.outvars)

    evaluate(traced, [from_x] * len(traced.in_avals), follow)


def _hides_a_cast(equation: Any) -> bool:
    """Whether a rule that is yet to be traced may cast a replicated operand."""
    if not equation.primitive.name.startswith(("custom_", "shard_map")):
        return False
    atoms = [a for a in (*equation.invars, *equation.outvars) if not isinstance(a, core.Literal)]
    return len({axes_of(atom.aval) for atom in atoms}) > 1


def _without_sums(program: Any) -> Any:
    """The same program with our cast in place of JAX's, which in reverse sums over the devices."""
    if not hasattr(program, "eqns"):
        return program

    def changed(equation: Any) -> Any:
        if equation.primitive.name == "pvary" and manual_axes() >= set(equation.params["axes"]):
            axes = axes_of(equation.outvars[0].aval)
            return equation.replace(primitive=cast_p, params={"axes": axes})
        if programs(equation):
            return equation.replace(params=jax.tree.map(_without_sums, equation.params))
        return equation

    jaxpr = getattr(program, "jaxpr", program)
    new = jaxpr.replace(eqns=list(map(changed, jaxpr.eqns)))
    return new if jaxpr is program else program.replace(jaxpr=new)


@jax.custom_jvp
def _refused(value: Array) -> Array:
    return value


@_refused.defjvp
def _(primals: tuple, tangents: tuple) -> Any:
    raise ValueError(
        "Inside `shard_map`, a solve cannot be differentiated with respect to a replicated value "
        "if its function communicates, or gives both replicated and varying values to a custom "
        'rule. Cast the value before the solve, with `lax.pcast(value, axis, to="varying")`.'
    )


def varying_as_read(function: Callable[[PyTree], PyTree], x: PyTree) -> PyTree:
    """x, typed to vary as all that the function reads does. Else its gradient would be summed."""
    if not manual_axes():
        return x
    traced = jax.make_jaxpr(function)(x)
    indices = [each.outvars[0] for each in equations(traced) if each.primitive.name == "axis_index"]
    axes = varying_axes((x, traced.consts)).union(*(axes_of(index.aval) for index in indices))
    return vary(x, axes & manual_axes())


def kept_apart(traced: Any, consts: list[Array]) -> tuple[Any, list[Array]]:
    """The jaxpr of a function whose derivatives stay on each device, and its constants.

    The solve can then mask a failed instance before a replicated value's gradient is summed. A
    further constant says over which axes the function varies, which `axis_index` does not tell.
    """
    if not manual_axes():
        return traced.jaxpr, consts
    _check_apart(traced)
    axes = frozenset().union(*map(axes_of, traced.in_avals))
    consts = [*consts, vary(jnp.zeros((), bool), axes)]
    if any(_communicates(each) or _hides_a_cast(each) for each in equations(traced)):
        return traced.jaxpr, [c if varying_axes(c) == axes else _refused(c) for c in consts]
    return _without_sums(traced.jaxpr), consts

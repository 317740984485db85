"""A program that keeps its own setting of `jax_enable_x64`, whatever transforms it later.

`vmap`, `scan`, derivatives and lowering all trace a program again, after its author has left
`jax.enable_x64`. So the program is the parameter of a primitive, whose operands and results have
the caller's types. Each rule enters the setting, transforms the program, and seals the result.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.core import eval_jaxpr
from jax.extend import core
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import stablehlo
from jax.interpreters import ad, batching, mlir, partial_eval
from jaxtyping import Array

from .flatten import is_traced

Function = Callable[..., Sequence[Array]]

sealed_p = core.Primitive("jaxcuts_sealed")
sealed_p.multiple_results = True


class Variant:
    """The program for a TPU, which has no float64. It is traced only if it is lowered for one."""

    def __init__(self, trace: Callable[[], Any]) -> None:
        self.program, self.x64 = functools.cache(trace), bool(jax.enable_x64.value)

    def then(self, change: Callable[[Any], Any]) -> "Variant":
        with jax.enable_x64(self.x64):
            return Variant(lambda: change(self.program()))

    def __repr__(self) -> str:
        return "Variant"


def _changed(change: Callable[[Any], Any], program: Any, x64: bool, tpu: Variant | None) -> dict:
    with jax.enable_x64(x64):
        return {"program": change(program), "x64": x64, "tpu": tpu and tpu.then(change)}


def _derived(
    transform: Callable[[Function], Function], operands: Sequence[Any], **params: Any
) -> list[Array]:
    """The transformed program's results for these operands."""
    operands = list(map(jnp.asarray, operands))
    types = list(map(jax.typeof, operands))

    def change(program: Any) -> Any:
        return jax.make_jaxpr(transform(core.jaxpr_as_fun(program)))(*types)

    return sealed_p.bind(*operands, **_changed(change, **params))


def seal(function: Function, operands: Sequence[Array], x64: bool, tpu: Variant | None) -> list:
    """`function(*operands)`, which computes with this setting. Its results must not need it."""
    with jax.enable_x64(x64):
        program = jax.make_jaxpr(function)(*map(jax.typeof, operands))
        if any(map(is_traced, consts := program.consts)):
            jaxpr, count, operands = program.jaxpr, len(consts), [*consts, *operands]
            opened = jax.make_jaxpr(lambda *a: eval_jaxpr(jaxpr, a[:count], *a[count:]))
            program = opened(*operands)
    return sealed_p.bind(*operands, program=program, x64=x64, tpu=tpu)


def _run(*arrays: Array, program: Any, x64: bool, **_: Any) -> list[Array]:
    with jax.enable_x64(x64):
        return core.jaxpr_as_fun(program)(*arrays)


def _batch(axis: Any, arrays: Any, places: Any, **params: Any) -> tuple[Any, list[int | None]]:
    count = len(params["program"].out_avals)
    named = any(getattr(effect, "name", None) == axis.name for effect in params["program"].effects)
    if not named and all(place is None for place in places):
        return sealed_p.bind(*arrays, **params), [None] * count
    mapped = functools.partial(
        jax.vmap,
        in_axes=tuple(places),
        axis_name=axis.name if named else None,
        axis_size=axis.size,
        spmd_axis_name=axis.spmd_name,
    )
    return _derived(mapped, arrays, **params), [0] * count


def _with_others(function: Function, others: dict[int, Array], outputs: list[int]) -> Function:
    """Some outputs of the function, as a function of the operands that `others` leaves open."""

    def partial(*arrays: Array) -> list[Array]:
        supply = iter(arrays)
        count = len(others) + len(arrays)
        results = function(*(others[k] if k in others else next(supply) for k in range(count)))
        return [results[k] for k in outputs]

    return partial


def _jvp(arrays: Any, tangents: Any, **params: Any) -> tuple[Any, Any]:
    """The tangents repeat the work of the values, so that only the operands pass between them."""
    results, count = sealed_p.bind(*arrays, **params), len(arrays)
    moving = [k for k, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]
    floats = [k for k, each in enumerate(results) if jnp.issubdtype(each.dtype, jnp.inexact)]

    def transform(function: Function) -> Function:
        def pushed(*both: Array) -> list[Array]:
            held = {k: both[k] for k in range(count) if k not in moving}
            at = tuple(both[k] for k in moving)
            return jax.jvp(_with_others(function, held, floats), at, both[count:])[1]

        return pushed

    found = iter(_derived(transform, [*arrays, *(tangents[k] for k in moving)], **params))
    zeros = [ad.Zero(jax.typeof(each).to_tangent_aval()) for each in results]
    return results, [next(found) if k in floats else zero for k, zero in enumerate(zeros)]


def _transpose(cotangents: Any, *arrays: Any, **params: Any) -> list[Any]:
    unknown = {k: array.aval for k, array in enumerate(arrays) if ad.is_undefined_primal(array)}
    known = [k for k in range(len(arrays)) if k not in unknown]
    given = [k for k, each in enumerate(cotangents) if not isinstance(each, ad.Zero)]
    if not given:
        return [None] * len(arrays)

    def transform(function: Function) -> Function:
        def pulled(*both: Array) -> Sequence[Array]:
            linear = _with_others(function, dict(zip(known, both, strict=False)), given)
            return jax.linear_transpose(linear, *unknown.values())(list(both[len(known) :]))

        return pulled

    operands = [*(arrays[k] for k in known), *(cotangents[k] for k in given)]
    found = dict(zip(unknown, _derived(transform, operands, **params), strict=True))
    return list(map(found.get, range(len(arrays))))


def _prune(used: list[bool], *rest: Any) -> tuple[list[bool], Any]:
    equation = rest[-1]  # What comes before it depends on the version of JAX.
    if not any(used) and not equation.effects:
        return [False] * len(equation.invars), None
    read = [False] * len(equation.invars)

    def change(program: Any) -> Any:
        jaxpr, read[:] = partial_eval.dce_jaxpr(program.jaxpr, used, instantiate=list(read))
        return type(program)(jaxpr, program.consts)

    params = _changed(change, **equation.params)
    return list(read), equation.replace(
        invars=[atom for atom, kept in zip(equation.invars, read, strict=True) if kept],
        outvars=[atom for atom, kept in zip(equation.outvars, used, strict=True) if kept],
        params=params,
    )


def _lower(context: Any, *values: Any, **params: Any) -> Any:
    if params["x64"] and context.dim_var_values:
        # A symbolic size is an integer of the default width.
        wide = ir.RankedTensorType.get((), ir.IntegerType.get_signless(64))
        sizes = [stablehlo.convert(wide, size) for size in context.dim_var_values]
        context = context.replace(dim_var_values=sizes)
    with jax.enable_x64(params["x64"]):
        return mlir.lower_fun(_run)(context, *values, **params)


def _lower_for_tpu(context: Any, *values: Any, tpu: Variant | None, **params: Any) -> Any:
    if tpu is None:
        return _lower(context, *values, **params)
    with jax.enable_x64(tpu.x64):
        return mlir.lower_fun(lambda *a: core.jaxpr_as_fun(tpu.program())(*a))(context, *values)


sealed_p.def_impl(_run)
sealed_p.def_effectful_abstract_eval(lambda *_, program, **__: (program.out_avals, program.effects))
batching.fancy_primitive_batchers[sealed_p] = _batch
ad.primitive_jvps[sealed_p] = _jvp
ad.primitive_transposes[sealed_p] = _transpose
partial_eval.dce_rules[sealed_p] = _prune
mlir.register_lowering(sealed_p, _lower)
mlir.register_lowering(sealed_p, _lower_for_tpu, platform="tpu")

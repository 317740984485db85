"""A program that keeps its own setting of `jax_enable_x64`, whatever transforms it later.

`vmap`, `scan`, derivatives and lowering all trace a program again, after its author has left
`jax.enable_x64`. So the program is the parameter of a primitive, whose operands and results have
the caller's types. Each rule enters the setting, transforms the program, and seals the result.
"""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.core import eval_jaxpr
from jax.extend import core
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import stablehlo
from jax.interpreters import ad, batching, mlir, partial_eval
from jaxtyping import Array, PyTree

from .._numerics.platform import traced_for
from .._trace.interpret import bind, evaluate
from .flatten import is_traced
from .words import Words, packed

T = TypeVar("T")
Function = Callable[..., Sequence[Array]]

sealed_p = core.Primitive("jaxcuts_sealed")
sealed_p.multiple_results = True


class Variants:
    """The program for each platform, and its setting. One is traced only if it is lowered.

    Attributes:
        narrow: whether that of a TPU, which has no float64, computes in another precision.
    """

    def __init__(self, trace: Callable[[str], tuple[Any, bool]], narrow: bool) -> None:
        self.on, self.narrow = functools.cache(trace), narrow

    def then(self, change: Callable[[Any], Any]) -> "Variants":
        def trace(platform: str) -> tuple[Any, bool]:
            program, x64 = self.on(platform)
            with jax.enable_x64(x64), traced_for(platform):
                return change(program), x64

        return Variants(trace, self.narrow)

    def differ_on(self, platform: str) -> bool:
        """Whether the program that was traced first would not suit this platform."""
        at_home = (platform == "cpu") == (jax.default_backend() == "cpu")
        return not at_home or (self.narrow and platform == "tpu")

    def __repr__(self) -> str:
        return "Variants"


def _changed(
    change: Callable[[Any], Any], program: Any, x64: bool, variants: Variants | None
) -> dict:
    with jax.enable_x64(x64):
        changed = change(program)
    return {"program": changed, "x64": x64, "variants": variants and variants.then(change)}


def _derived(function: Function, operands: Sequence[Any], **params: Any) -> list[Array]:
    """`function(program, *operands)`, sealed as that program is."""
    operands = list(map(jnp.asarray, operands))
    types = list(map(jax.typeof, operands))

    def change(program: Any) -> Any:
        with jax.disable_jit(False):
            return jax.make_jaxpr(functools.partial(function, program))(*types)

    return sealed_p.bind(*operands, **_changed(change, **params))


def seal(
    function: Callable[[Any], T], given: PyTree, x64: bool, tpu: Callable[[Any], T] | None = None
) -> T:
    """`function(given)`, which computes with this setting. It returns arrays that do not need it.

    A TPU runs `tpu` in its place, if there is one. That must close over nothing that is traced.
    """
    arrays, static = eqx.partition(given, eqx.is_array)
    operands, structure = jax.tree.flatten(arrays)
    operands = list(map(jnp.asarray, operands))
    types = list(map(jax.typeof, operands))

    def trace(function: Callable[[Any], T]) -> tuple[Any, PyTree]:
        def on_arrays(*arrays: Array) -> T:
            return function(eqx.combine(structure.unflatten(arrays), static))

        with jax.disable_jit(False):
            return jax.make_jaxpr(on_arrays, return_shape=True)(*types)

    outer = bool(jax.enable_x64.value)

    def variant(platform: str) -> tuple[Any, bool]:
        own, setting = (tpu, outer) if tpu and platform == "tpu" else (function, x64)
        with jax.enable_x64(setting), traced_for(platform):
            return trace(own)[0], setting

    variants = Variants(variant, tpu is not None)
    with jax.enable_x64(x64):
        program, like = trace(function)
        if any(map(is_traced, consts := program.consts)):
            jaxpr, count, operands = program.jaxpr, len(consts), [*consts, *operands]
            opened = jax.make_jaxpr(lambda *a: eval_jaxpr(jaxpr, a[:count], *a[count:]))
            program, variants = opened(*operands), None
    results = sealed_p.bind(*operands, program=program, x64=x64, variants=variants)
    return jax.tree.unflatten(jax.tree.structure(like), results)


def once(function: Callable[[], T]) -> T:
    """`function()`, as the one part of a sealed program that derivatives do not enter or repeat."""

    def jaxcuts_once() -> T:
        return function()

    return jax.jit(jaxcuts_once)()


def _is_once(equation: Any) -> bool:
    return equation.params.get("name") == "jaxcuts_once"


def _in_two_parts(*arrays: Array, **params: Any) -> list[Array]:
    """The same results, from a program for what `once` finds and one for the rest."""
    given = {aval.dtype.name for aval in params["program"].in_avals}
    found = next(filter(_is_once, params["program"].eqns)).outvars
    packs = "float64" in {variable.aval.dtype.name for variable in found} - given
    packs |= params["variants"] is not None and params["variants"].narrow

    def first(program: Any, *arrays: Array) -> list[Array]:
        found = []

        def rule(equation: Any, operands: list[Array]) -> list[Array]:
            if not _is_once(equation):
                return bind(equation, operands)
            found.extend(map(jnp.asarray, core.jaxpr_as_fun(equation.params["jaxpr"])(*operands)))
            return found

        evaluate(program, list(arrays), rule)
        return jax.tree.leaves(packed(found) if packs else found)

    def second(program: Any, *both: Array) -> list[Array]:
        supply = iter(both[len(program.in_avals) :])

        def recalled(aval: Any) -> Array:
            if packs and jnp.issubdtype(aval.dtype, jnp.floating):
                return Words(next(supply), next(supply)).read(aval.dtype)
            return next(supply).astype(aval.dtype)

        def rule(equation: Any, operands: list[Array]) -> list[Array]:
            if not _is_once(equation):
                return bind(equation, operands)
            return [recalled(variable.aval) for variable in equation.outvars]

        return evaluate(program, list(both[: len(program.in_avals)]), rule)

    return _derived(
        second, [*arrays, *_derived(first, lax.stop_gradient(arrays), **params)], **params
    )


def _run(*arrays: Array, program: Any, x64: bool, **_: Any) -> list[Array]:
    with jax.enable_x64(x64):
        return core.jaxpr_as_fun(program)(*arrays)


def _batch(axis: Any, arrays: Any, places: Any, **params: Any) -> tuple[Any, list[int | None]]:
    count = len(params["program"].out_avals)
    named = any(getattr(effect, "name", None) == axis.name for effect in params["program"].effects)
    if not named and all(place is None for place in places):
        return sealed_p.bind(*arrays, **params), [None] * count
    axes = {"in_axes": tuple(places), "axis_size": axis.size, "spmd_axis_name": axis.spmd_name}
    name = axis.name if named else None

    def mapped(program: Any, *arrays: Array) -> list[Array]:
        return jax.vmap(core.jaxpr_as_fun(program), axis_name=name, **axes)(*arrays)

    return _derived(mapped, arrays, **params), [0] * count


def _with_others(function: Function, others: dict[int, Array], outputs: Iterable[int]) -> Function:
    """Some outputs of the function, as a function of the operands that `others` leaves open."""

    def partial(*arrays: Array) -> list[Array]:
        supply = iter(arrays)
        count = len(others) + len(arrays)
        results = function(*(others[k] if k in others else next(supply) for k in range(count)))
        return [results[k] for k in outputs]

    return partial


def _jvp(arrays: Any, tangents: Any, **params: Any) -> tuple[Any, Any]:
    """The tangents repeat the work of the values, so that only the operands pass between them."""
    types, count = params["program"].out_avals, len(arrays)
    moving = [k for k, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]
    floats = [k for k, aval in enumerate(types) if jnp.issubdtype(aval.dtype, jnp.inexact)]

    def along(function: Function, outputs: Iterable[int], both: Sequence[Array]) -> tuple:
        held = {k: both[k] for k in range(count) if k not in moving}
        at = tuple(both[k] for k in moving)
        return jax.jvp(_with_others(function, held, outputs), at, tuple(both[count:]))

    def pushed(program: Any, *both: Array) -> list[Array]:
        return along(core.jaxpr_as_fun(program), floats, both)[1]

    both = [*arrays, *(tangents[k] for k in moving)]
    if any(map(_is_once, params["program"].eqns)):
        results, every = along(functools.partial(_in_two_parts, **params), range(len(types)), both)
        found = (every[k] for k in floats)
    else:
        results, found = sealed_p.bind(*arrays, **params), iter(_derived(pushed, both, **params))
    zeros = [ad.Zero(aval.to_tangent_aval()) for aval in types]
    return results, [next(found) if k in floats else zero for k, zero in enumerate(zeros)]


def _transpose(cotangents: Any, *arrays: Any, **params: Any) -> list[Any]:
    unknown = {k: array.aval for k, array in enumerate(arrays) if ad.is_undefined_primal(array)}
    known = [k for k in range(len(arrays)) if k not in unknown]
    given = [k for k, each in enumerate(cotangents) if not isinstance(each, ad.Zero)]
    if not given:
        return [None] * len(arrays)

    def pulled(program: Any, *both: Array) -> Sequence[Array]:
        linear = _with_others(
            core.jaxpr_as_fun(program), dict(zip(known, both, strict=False)), given
        )
        return jax.linear_transpose(linear, *unknown.values())(list(both[len(known) :]))

    operands = [*(arrays[k] for k in known), *(cotangents[k] for k in given)]
    found = dict(zip(unknown, _derived(pulled, operands, **params), strict=True))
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


def _final(program: Any, *arrays: Array) -> list[Array]:
    """The results, without what only a derivative rule would read, which a loop would store."""

    def rule(equation: Any, operands: list[Array]) -> list[Array]:
        if equation.primitive.name != "custom_jvp_call":
            return bind(equation, operands)
        return evaluate(equation.params["call_jaxpr"], operands, rule)

    plain = jax.make_jaxpr(lambda *arrays: evaluate(program, list(arrays), rule))(*arrays)
    jaxpr, _ = partial_eval.dce_jaxpr(plain.jaxpr, [True] * len(plain.out_avals), instantiate=True)
    return core.jaxpr_as_fun(type(plain)(jaxpr, plain.consts))(*arrays)


def _lower(
    platform: str, context: Any, *values: Any, program: Any, x64: bool, variants: Variants | None
) -> Any:
    if variants is not None and variants.differ_on(platform):
        program, x64 = variants.on(platform)
    if x64 and context.dim_var_values:
        # A symbolic size is an integer of the default width.
        wide = ir.RankedTensorType.get((), ir.IntegerType.get_signless(64))
        sizes = [stablehlo.convert(wide, size) for size in context.dim_var_values]
        context = context.replace(dim_var_values=sizes)
    with jax.enable_x64(x64):
        return mlir.lower_fun(functools.partial(_final, program))(context, *values)


sealed_p.def_impl(_run)
sealed_p.def_effectful_abstract_eval(lambda *_, program, **__: (program.out_avals, program.effects))
batching.fancy_primitive_batchers[sealed_p] = _batch
ad.primitive_jvps[sealed_p] = _jvp
ad.primitive_transposes[sealed_p] = _transpose
partial_eval.dce_rules[sealed_p] = _prune
mlir.register_lowering(sealed_p, functools.partial(_lower, "gpu"))
for _platform in ("cpu", "tpu"):
    mlir.register_lowering(sealed_p, functools.partial(_lower, _platform), platform=_platform)

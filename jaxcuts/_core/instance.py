"""The work on one instance as a JAX primitive, which leaves `vmap` until the platform is known.

Its batching rule only notes the new axis. Lowering then knows the platform and the number of
devices, and chooses among the ways in `chunks`.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.core import eval_jaxpr
from jax.extend import core
from jax.interpreters import ad, batching, mlir, partial_eval
from jaxtyping import Array, Bool, PyTree

from .._cpu.optional import has_kernels
from .._numerics.control import only_if
from .._trace.interpret import operations
from .chunks import Function, Level, Levels, gathered, on_one_cpu, wide

T = TypeVar("T")

instance_p = core.Primitive("jaxcuts_instance")
instance_p.multiple_results = True


def reaches_host(program: Any) -> bool:
    """If so it stays out of the primitive, so that the host sees each step of a batch once."""
    return bool(program.effects) or any("callback" in name for name in operations(program.jaxpr))


def as_instance(
    function: Callable[..., T], *light: PyTree, linear: bool = False, rare: bool = False
) -> T:
    """`function(*light)`, where the function closes over the data of one instance.

    Args:
        light: PyTrees of arrays. A batch of these alone shares the work on the data.
        linear: whether the function is linear in them. Only then may it be differentiated.
        rare: whether the last of them says if the results are used at all, as few are.
    """
    traced, like = jax.make_jaxpr(function, return_shape=True)(*light)
    heavy, operands = len(traced.consts), [*traced.consts, *jax.tree.leaves(light)]

    def opened(*arrays: Array) -> list[Array]:
        return eval_jaxpr(traced.jaxpr, arrays[:heavy], *arrays[heavy:])

    if reaches_host(traced):
        results = opened(*operands)
    else:
        program = jax.make_jaxpr(opened)(*operands)
        params = {"heavy": heavy, "linear": linear, "rare": rare}
        results = instance_p.bind(*operands, program=program, levels=(), **params)
    return jax.tree.unflatten(jax.tree.structure(like), results)


def rarely(test: Bool[Array, ""], function: Callable[[], T], otherwise: T) -> T:
    """`function()` where `test` holds. In a wide batch, those instances form a small one."""
    return only_if(test, lambda _: as_instance(lambda _: function(), test, rare=True), otherwise)


def _wide(*arrays: Array, program: Any, levels: Levels, **_: Any) -> list[Array]:
    return wide(core.jaxpr_as_fun(program), levels)(*arrays)


def _types(*operands: Any, program: Any, levels: Levels, **_: Any) -> list[Any]:
    results = program.out_avals
    for depth, (batched, summed) in enumerate(levels):
        place = batched.index(True)
        size = operands[place].shape[sum(outer.batched[place] for outer in levels[depth + 1 :])]
        results = [
            result if k in summed else core.unmapped_aval(size, 0, result)
            for k, result in enumerate(results)
        ]
    return results


def _batch(arrays: Any, axes: Any, *, levels: Levels, **params: Any) -> tuple[Any, list[int]]:
    arrays = [jnp.moveaxis(a, axis, 0) if axis else a for a, axis in zip(arrays, axes, strict=True)]
    level = Level(tuple(axis is not None for axis in axes))
    results = instance_p.bind(*arrays, levels=(*levels, level), **params)
    return results, [0] * len(results)


def _jvp(arrays: Any, tangents: Any, *, linear: bool, **params: Any) -> tuple[Any, Any]:
    if not linear:
        raise NotImplementedError(
            "JAX has dropped the derivative rule of a solve, as it may when a higher derivative "
            "passes through `lax.map` or `lax.scan`. Take the derivative inside the loop."
        )
    moving = [place for place, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]

    def function(*new: Array) -> list[Array]:
        every = dict(enumerate(arrays)) | dict(zip(moving, new, strict=True))
        return _wide(*every.values(), **params)

    return jax.jvp(function, [arrays[k] for k in moving], [tangents[k] for k in moving])


def _transpose(cotangents: Any, *arrays: Any, program: Any, levels: Levels, **_: Any) -> list[Any]:
    unknown = [place for place, array in enumerate(arrays) if ad.is_undefined_primal(array)]
    known = [place for place in range(len(arrays)) if place not in unknown]
    given = [place for place, each in enumerate(cotangents) if not isinstance(each, ad.Zero)]
    operands = [*(arrays[k] for k in known), *(cotangents[k] for k in given)]

    def pull(function: Function, types: list[Any], *operands: Array) -> list[Array]:
        def forward(*tangents: Array) -> list[Array]:
            both = dict(zip(unknown + known, [*tangents, *operands[: len(known)]], strict=True))
            results = function(*(both[k] for k in sorted(both)))
            return [results[place] for place in given]

        return list(jax.linear_transpose(forward, *types)(list(operands[len(known) :])))

    def turned(level: Level) -> Level:
        batched = (*(level.batched[k] for k in known), *(True for _ in given))
        return Level(batched, tuple(i for i, k in enumerate(unknown) if not level.batched[k]))

    function = core.jaxpr_as_fun(program)
    if not given or any(level.summed for level in levels):
        # Turned back, a sum may leave no operand with its axis.
        found = pull(wide(function, levels), [arrays[k].aval for k in unknown], *operands)
    else:
        one = functools.partial(pull, function, [program.in_avals[k] for k in unknown])
        types = [*(program.in_avals[k] for k in known), *(program.out_avals[k] for k in given)]
        program, levels = jax.make_jaxpr(one)(*types), tuple(map(turned, levels))
        bind = _wide if reaches_host(program) else instance_p.bind
        params = {"heavy": len(known), "linear": True, "rare": False}
        found = bind(*operands, program=program, levels=levels, **params)
    return list(map(dict(zip(unknown, found, strict=True)).get, range(len(arrays))))


def _prune(used: list[bool], *rest: Any) -> tuple[list[bool], Any]:
    """The equation without the results that nothing reads, which a loop would still store."""
    equation = rest[-1]  # What comes before it depends on the version of JAX.
    if not any(used):
        return [False] * len(equation.invars), None
    if not all(used):
        program, places = equation.params["program"], [k for k, read in enumerate(used) if read]
        # Every operand stays, since a level takes its size from one.
        jaxpr, _ = partial_eval.dce_jaxpr(program.jaxpr, used, instantiate=True)
        levels = tuple(
            Level(batched, tuple(places.index(k) for k in summed if used[k]))
            for batched, summed in equation.params["levels"]
        )
        changed = {"program": type(program)(jaxpr, program.consts), "levels": levels}
        results = [equation.outvars[k] for k in places]
        equation = equation.replace(outvars=results, params=equation.params | changed)
    return [True] * len(equation.invars), equation


def _is_sharded(context: Any) -> bool:
    """If so, taking some of the batch would gather it."""
    devices = context.module_context.axis_context
    if hasattr(devices, "mesh"):
        sizes = [n for name, n in devices.mesh.shape.items() if name not in devices.manual_axes]
    else:
        sizes = [getattr(devices, "num_devices", 1)]
    return max(sizes, default=1) > 1


def _lower(context: Any, *values: Any, program: Any, levels: Levels, rare: bool, **_: Any) -> Any:
    mapped = gathered if rare and levels and not _is_sharded(context) else wide
    return mlir.lower_fun(mapped(core.jaxpr_as_fun(program), levels))(context, *values)


def _lower_for_cpu(context: Any, *values: Any, **params: Any) -> Any:
    if _is_sharded(context):
        return _lower(context, *values, **params)
    # An exported program must outlast this version of XLA, and the requests for kernels may not.
    kernels = has_kernels() and not context.module_context.lowering_parameters.for_export
    function = core.jaxpr_as_fun(params["program"])
    function = on_one_cpu(function, params["levels"], params["heavy"], kernels)
    return mlir.lower_fun(function)(context, *values)


instance_p.def_impl(_wide)
instance_p.def_abstract_eval(_types)
batching.primitive_batchers[instance_p] = _batch
ad.primitive_jvps[instance_p] = _jvp
ad.primitive_transposes[instance_p] = _transpose
partial_eval.dce_rules[instance_p] = _prune
mlir.register_lowering(instance_p, _lower)
mlir.register_lowering(instance_p, _lower_for_cpu, platform="cpu")

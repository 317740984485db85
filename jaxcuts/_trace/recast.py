"""A traced function in another precision.

The trace is run again with each float of one width in place of the other. Calling the user's
function with wider arrays would not do: its loops would change type, and its random numbers differ.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import eval_jaxpr
from jax.custom_derivatives import custom_vjp_primal_tree_values
from jax.extend import core, linear_util, source_info_util
from jaxtyping import Array

from .interpret import bind, carried

#: These run as written, since their meaning rests on their operands' type. So does any callback.
_TYPED = set(
    """bitcast_convert_type call_exported custom_partitioning debug_print ffi_call nextafter
    pallas_call reduce_precision""".split()
)
#: On data alone these run as written too. With more digits, 3 / 10 would be below 0.3.
_DECISIONS = set("argmax argmin ceil eq floor ge gt le lt ne rem round".split())


def _is_float(aval: Any) -> bool:
    return hasattr(aval, "dtype") and jnp.issubdtype(aval.dtype, jnp.inexact)


def as_type(value: Any, aval: Any) -> Any:
    """The value in the dtype of this type. One that is known while tracing stays so."""
    if not _is_float(aval) or jax.typeof(value).dtype == aval.dtype == getattr(value, "dtype", 0):
        return value
    if isinstance(value, jax.core.Tracer):  # pyright: ignore[reportAttributeAccessIssue]
        return lax.convert_element_type(value, aval.dtype)
    return np.asarray(value).astype(aval.dtype)


class Recast:
    """Turns programs in floats of the `old` dtype into programs in the `new` one.

    Attributes:
        eps: the old precision.
        rounded: whether some float that depends on x still has the old rounding, or a coarser one.
    """

    def __init__(self, old: Any, new: Any) -> None:
        pairs = (old, new), (np.result_type(old, np.complex64), np.result_type(new, np.complex64))
        self._dtypes = {np.dtype(before): np.dtype(after) for before, after in pairs}
        # Derivative rules are traced later, and must see the setting that their function saw.
        self._x64 = bool(jax.enable_x64.value)
        self._widens = np.dtype(new).itemsize > np.dtype(old).itemsize
        self._programs: dict[Any, Any] = {}
        self.eps, self.rounded = float(np.finfo(old).eps), False

    def _type(self, aval: Any) -> Any:
        return aval.update(dtype=self._dtypes[aval.dtype]) if self._changes(aval) else aval

    def _changes(self, aval: Any) -> bool:
        return _is_float(aval) and aval.dtype in self._dtypes

    def _cast(self, value: Any, aval: Any) -> Any:
        """A value of the old type `aval` in the new one."""
        if not self._changes(aval):
            return value
        # A literal may hold more digits than its type does.
        return as_type(as_type(value, aval), self._type(aval))

    def program(self, program: Any, moves: Sequence[bool] | None = None) -> Any:
        """A jaxpr, open or closed. `moves` says which inputs depend on x, if not all may."""
        jaxpr = getattr(program, "jaxpr", program)
        moves = (True,) * len(jaxpr.invars) if moves is None else tuple(moves)
        if (program, moves) not in self._programs:
            given = list(getattr(program, "consts", ()))
            with jax.enable_x64(True):
                new = jax.make_jaxpr(lambda *inputs: self._run(jaxpr, given, inputs, moves))(
                    *(self._type(variable.aval) for variable in jaxpr.invars)
                )
            # `lift` knows JAX's own functions by their names.
            named = new.jaxpr.replace(debug_info=jaxpr.debug_info.with_unknown_names())
            closed = hasattr(program, "consts")
            self._programs[program, moves] = type(new)(named, new.consts) if closed else named
        return self._programs[program, moves]

    def _run(self, jaxpr: Any, consts: list, inputs: Sequence, moves: Sequence[bool]) -> list[Any]:
        pairs = zip(jaxpr.constvars, consts, strict=True)
        values = {variable: self._cast(const, variable.aval) for variable, const in pairs}
        values.update(zip(jaxpr.invars, inputs, strict=True))
        moving = {variable for variable, flag in zip(jaxpr.invars, moves, strict=True) if flag}

        def read(atom: Any) -> Any:
            literal = isinstance(atom, core.Literal)
            return self._cast(atom.val, atom.aval) if literal else values[atom]

        for equation in jaxpr.eqns:
            flags = [not isinstance(a, core.Literal) and a in moving for a in equation.invars]
            with source_info_util.set_name_stack(equation.source_info.name_stack):
                results = self._results(equation, list(map(read, equation.invars)), flags)
            values.update(zip(equation.outvars, results, strict=True))
            moving.update(equation.outvars if any(flags) else ())
        return list(map(read, jaxpr.outvars))

    def _results(self, equation: Any, operands: list[Any], moves: list[bool]) -> list[Any]:
        name, results = equation.primitive.name, [each.aval for each in equation.outvars]
        floats = [aval for aval in results if _is_float(aval)]
        decides = name in _DECISIONS or (name == "convert_element_type" and not floats)
        # A nested solve has chosen its tolerances for its own precision.
        nested = name == "jaxcuts_sealed" and not self._widens
        typed = name in _TYPED or "callback" in name or nested
        if any(moves) and any(typed or aval.dtype.itemsize < 4 for aval in floats):
            self.rounded = True
        if typed or (decides and not any(moves)):
            operands = [as_type(a, v.aval) for a, v in zip(operands, equation.invars, strict=True)]
            return list(map(self._cast, bind(equation, operands), results))
        if name == "jaxcuts_sealed":
            with jax.enable_x64(equation.params["x64"]):
                inner = Recast(*next(iter(self._dtypes.items())))
            program = inner.program(equation.params["program"], moves)
            self.rounded |= inner.rounded
            params = {"program": program, "x64": True, "variants": None}
            return bind(equation.replace(params=params), operands)
        if name == "custom_vjp_call":
            return self._with_reverse_rule(equation, operands, moves)
        if name == "scan" and any(moves):
            moves = [flag or k in carried(equation) for k, flag in enumerate(moves)]
        elif name not in ("jit", "custom_jvp_call", "remat2"):
            moves = moves[1:] if name == "cond" else [any(moves)]
        params = {key: self._parameter(value, moves) for key, value in equation.params.items()}
        if name == "custom_jvp_call":
            params["jvp_jaxpr_fun"] = self._forward_rule(params["jvp_jaxpr_fun"])
        return bind(equation.replace(params=params), operands)

    def _parameter(self, value: Any, moves: list[bool]) -> Any:
        if isinstance(value, np.dtype):
            return self._dtypes.get(value, value)
        if hasattr(value, "eqns"):
            count = len(getattr(value, "jaxpr", value).invars)
            return self.program(value, moves if len(moves) == count else [any(moves)] * count)
        if isinstance(value, tuple) and any(hasattr(each, "eqns") for each in value):
            return jax.tree.map(lambda each: self._parameter(each, moves), value)
        return value

    def _forward_rule(self, rule: Any) -> Any:
        @functools.cache
        def recast(*zeros: bool) -> tuple[Any, ...]:
            with jax.enable_x64(self._x64):
                jaxpr, consts, *rest = rule.call_wrapped(*zeros)
                whole = jax.make_jaxpr(functools.partial(eval_jaxpr, jaxpr, consts))
                inputs = [*jaxpr.constvars, *jaxpr.invars][len(consts) :]
                closed = self.program(whole(*(atom.aval for atom in inputs)))
            return closed.jaxpr, closed.consts, *rest

        return linear_util.wrap_init(recast, debug_info=rule.debug_info)

    def _with_reverse_rule(self, equation: Any, operands: list[Any], moves: list[bool]) -> list:
        types = [atom.aval for atom in equation.invars]
        hidden = equation.params["num_consts"]
        inputs = [k for k, aval in enumerate(types) if k >= hidden and _is_float(aval)]
        outputs = [k for k, atom in enumerate(equation.outvars) if _is_float(atom.aval)]
        value = core.jaxpr_as_fun(self.program(equation.params["call_jaxpr"], moves))

        def pulled(at: list[Array], cotangents: list[Array]) -> list[Array]:
            def function(*some: Array) -> list[Array]:
                every = dict(enumerate(at)) | dict(zip(inputs, some, strict=True))
                results = bind(equation, list(every.values()))
                return [results[k] for k in outputs]

            return jax.vjp(function, *(at[k] for k in inputs))[1](cotangents)

        def forward(*at: Any) -> tuple[list[Array], tuple[Array, ...]]:
            if any(each.perturbed for each in at[:hidden]):
                raise TypeError("A `custom_vjp` has no derivative in a value that it closes over.")
            return value(*(at := custom_vjp_primal_tree_values(at))), at

        def backward(at: tuple[Array, ...], cotangents: list[Any]) -> tuple[Array | None, ...]:
            with jax.enable_x64(self._x64):
                rule = jax.make_jaxpr(pulled)(types, [equation.outvars[k].aval for k in outputs])
            given = (cotangents[k] for k in outputs)
            given = (c if isinstance(c, jax.Array) else jnp.zeros(c.shape, c.dtype) for c in given)
            rule = self.program(rule)
            found = dict(zip(inputs, eval_jaxpr(rule.jaxpr, rule.consts, *at, *given), strict=True))
            return tuple(map(found.get, range(len(types))))

        function = jax.custom_vjp(lambda *at: value(*at))
        function.defvjp(forward, backward, symbolic_zeros=True)
        return function(*operands)

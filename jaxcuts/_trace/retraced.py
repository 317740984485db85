"""A user's function as it is at this call, as an argument of a compiled program.

`jit` knows a function by its identity. It would miss a change in the data that the function reads,
and compile again for a new lambda. So each call traces the function, which costs about a
millisecond. The trace says which compiled program serves, and its arrays become operands.
"""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_jaxpr
from jax.extend import core
from jax.sharding import AbstractMesh, Mesh
from jaxtyping import Array, PyTree

from .._numerics.devices import manual_axes
from .closure import Range, range_of
from .concrete import FEWEST_VARIABLES, Concrete, concrete
from .interpret import equations

_RULES = ("custom_jvp", "custom_vjp")


def _is_array(leaf: Any) -> bool:
    return eqx.is_array(leaf) or isinstance(leaf, jax.ShapeDtypeStruct)


def _key(value: Any, by_identity: Hashable) -> Any:
    """What is equal for two programs, or parts of them, if they compute the same.

    A trace does not show what a callback does, so `by_identity` stands for each of those.
    """
    if hasattr(value, "eqns"):
        return _program_key(value, by_identity), _key(getattr(value, "consts", ()), by_identity)
    if isinstance(value, dict):
        return _key(list(value.items()), by_identity)
    if isinstance(value, tuple | list):
        return tuple(_key(item, by_identity) for item in value)
    if isinstance(value, jax.core.Tracer):  # pyright: ignore[reportAttributeAccessIssue]
        return object()
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        return value.dtype, _key(jax.random.key_data(value), by_identity)
    if isinstance(value, type | Mesh | AbstractMesh):
        return value
    if hasattr(value, "__array__"):
        return Concrete(np.asarray(value))
    if isinstance(value, float):
        return repr(value)  # NaN is not equal to itself.
    return by_identity if callable(value) else value


def _program_key(program: Any, by_identity: Hashable) -> Hashable:
    jaxpr = getattr(program, "jaxpr", program)
    places = {var: place for place, var in enumerate([*jaxpr.constvars, *jaxpr.invars])}

    def read(atoms: list[Any]) -> Hashable:
        return tuple(
            (_key(a.val, by_identity), a.aval) if isinstance(a, core.Literal) else places[a]
            for a in atoms
        )

    steps: list[Hashable] = [var.aval for var in places]
    for equation in jaxpr.eqns:
        params = equation.params
        if equation.primitive.name.startswith(_RULES):
            # A rule is a new object in each trace, so the line that defines it stands for it.
            params = {
                name: getattr(getattr(each, "debug_info", None), "func_src_info", None)
                if callable(each) or hasattr(each, "call_wrapped")
                else each
                for name, each in params.items()
            }
        steps.append((equation.primitive, read(equation.invars), _key(params, by_identity)))
        places.update({var: (len(steps), place) for place, var in enumerate(equation.outvars)})
    return tuple(steps), read(jaxpr.outvars)


def _signs(array: Any) -> Range | None:
    """All that a program may assume of an operand, or `None` if the program needs its entries."""
    if isinstance(array, jax.core.Tracer) or not getattr(array, "is_fully_addressable", True):  # pyright: ignore
        return -math.inf, math.inf
    low, high = range_of(array)
    whole = any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.integer, bool))
    if whole or low == high or (array.size >= FEWEST_VARIABLES and concrete(array)):
        return None
    tiny = float(jnp.finfo(jnp.float32).tiny)

    def below(value: float) -> float:
        return tiny if value >= tiny else 0.0 if value >= 0 else -math.inf

    return below(low), -below(-high)


@dataclass(frozen=True)
class _Source:
    """The function of the arrays among its arguments. It compares by its trace alone.

    Attributes:
        signs: `_signs` of each constant of that trace.
    """

    key: Hashable
    signs: tuple[Range | None, ...]
    function: Callable[..., PyTree] = field(compare=False)


class Retraced(eqx.Module):
    """Called, it is the function. Only the arrays among the arguments are read.

    Attributes:
        own: the arrays in the function itself, if it is a PyTree.
        operands: those that it reads from anywhere else, and that may change.
    """

    source: _Source = eqx.field(static=True)
    own: list[Array]
    operands: list[Array]

    @classmethod
    def of(cls, function: Callable[..., PyTree], *examples: PyTree) -> "Retraced":
        """The function, for arguments with these shapes and with these leaves other than arrays."""
        own = list(filter(_is_array, jax.tree.leaves(function)))
        leaves, structure = jax.tree.flatten((function, examples))
        others = [None if _is_array(leaf) else leaf for leaf in leaves]

        def on_arrays(*arrays: Array) -> PyTree:
            supply = iter(arrays)
            whole, arguments = structure.unflatten(
                [next(supply) if a is None else a for a in others]
            )
            return whole(*arguments)

        if manual_axes():
            # The types inside `shard_map` are not known yet, so no program is reused.
            return cls(_Source(object(), (), on_arrays), own, [])
        types: list[Any] = [
            jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=getattr(a, "weak_type", False))
            for a in filter(_is_array, leaves)
        ]
        traced, _, rest = eqx.filter_make_jaxpr(on_arrays)(*types)
        signs = tuple(map(_signs, traced.consts))
        if any(
            e.params["num_consts"] for e in equations(traced) if e.primitive.name.startswith(_RULES)
        ):
            signs = (None,) * len(signs)  # A rule would keep the array that it closes over.
        pairs, by_identity = list(zip(traced.consts, signs, strict=True)), (structure, *others)
        kept = [const for const, sign in pairs if sign is None]
        constants, shape = jax.tree.flatten(rest)
        key = _program_key(traced, by_identity), _key([kept, constants], by_identity), shape
        operands = [jnp.asarray(const) for const, sign in pairs if sign is not None]
        return cls(_Source(key, signs, on_arrays), own, operands)

    @property
    def ranges(self) -> dict[int, Range]:
        """By the identity of each operand, what is known of its entries."""
        return dict(zip(map(id, self.operands), filter(None, self.source.signs), strict=True))

    def __call__(self, *arguments: PyTree) -> PyTree:
        arrays = [*self.own, *filter(_is_array, jax.tree.leaves(arguments))]
        if not self.operands:
            return self.source.function(*arrays)
        traced, like, rest = eqx.filter_make_jaxpr(self.source.function)(*arrays)
        supply, pairs = iter(self.operands), zip(traced.consts, self.source.signs, strict=True)
        consts = [const if sign is None else next(supply) for const, sign in pairs]
        results = eval_jaxpr(traced.jaxpr, consts, *arrays)
        return eqx.combine(jax.tree.unflatten(jax.tree.structure(like), results), rest)

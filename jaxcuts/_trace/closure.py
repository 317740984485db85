"""A function as a PyTree of the arrays that it reads."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_jaxpr
from jaxtyping import Array, PyTree

from .._numerics.devices import axes_of, cast, per_device
from .concrete import FEWEST_VARIABLES, Concrete, concrete
from .recast import Recast, as_type
from .sharded import kept_apart, varying_as_read

Range = tuple[float, float]


def range_of(array: Any) -> Range:
    """The least and greatest entry, or the whole line if they are not known while tracing."""
    traced = isinstance(array, jax.core.Tracer)  # pyright: ignore
    if not traced and getattr(array, "is_fully_addressable", True):
        real = any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer, bool))
        if real and array.size > 0:
            entries = np.asarray(jax.device_get(array))
            low, high = float(entries.min()), float(entries.max())
            if low <= high:
                return low, high
    return -math.inf, math.inf


class Closed(eqx.Module):
    """A traced function of one PyTree of arrays, with all that it closed over as leaves.

    Equinox's own closure conversion refuses an argument whose sharding differs from the example's,
    and keeps traced values in its static part.

    Attributes:
        ranges: `range_of` each constant, taken before a NumPy array becomes a traced one.
        traced: whether each constant was traced. Any other cannot be differentiated.
        known: by their places, the constants that may show a sparsity pattern.
        data_eps: the precision in which it was traced, if it now computes in another.
    """

    jaxpr: Any = eqx.field(static=True)
    structure: Any = eqx.field(static=True)
    consts: list[Array]
    ranges: tuple[Range, ...] = eqx.field(static=True)
    traced: tuple[bool, ...] = eqx.field(static=True, kw_only=True)
    known: tuple[tuple[int, Concrete], ...] = eqx.field(static=True, default=(), kw_only=True)
    data_eps: float = eqx.field(static=True, default=0.0, kw_only=True)

    @classmethod
    def of(
        cls, function: Callable[[PyTree], PyTree], x: PyTree, given: Mapping[int, Range] = {}
    ) -> "Closed":
        """`given` has the ranges of some traced constants, by their identity."""
        x = varying_as_read(function, x)
        traced, like = jax.make_jaxpr(function, return_shape=True)(x)
        jaxpr, consts = kept_apart(traced, [jnp.asarray(const) for const in traced.consts])
        # Traced again with the constants as arguments, so that the static part holds no array.
        count = len(traced.consts)
        opened = jax.make_jaxpr(lambda consts, leaves: eval_jaxpr(jaxpr, consts[:count], *leaves))
        every = [*traced.consts, *consts[count:]]
        ranges = tuple(given.get(id(const)) or range_of(const) for const in every)
        leaves, known = jax.tree.leaves(x), ()
        if sum(map(jnp.size, leaves)) >= FEWEST_VARIABLES:
            known = tuple((k, c) for k, c in enumerate(map(concrete, traced.consts)) if c)
        return cls(
            opened(consts, leaves).jaxpr,
            jax.tree.structure(like),
            consts,
            ranges,
            traced=tuple(isinstance(c, jax.core.Tracer) for c in every),  # pyright: ignore
            known=known,  # pyright: ignore
        )

    @property
    def operands(self) -> list[Any]:
        """The constants, with those that are `known` as NumPy arrays, which a trace can read."""
        known = {place: each.entries for place, each in self.known}
        pairs = enumerate(zip(self.consts, self.jaxpr.invars, strict=False))
        return [as_type(known.get(place, const), atom.aval) for place, (const, atom) in pairs]

    def each(self, change: Callable[[Self], Self]) -> Self:
        """The function changed, and likewise any that it holds."""
        return change(self)

    def recast(self, change: Recast) -> Self:
        """The function in another precision. Its constants are converted as they are read."""
        moves = [place >= len(self.consts) for place in range(len(self.jaxpr.invars))]
        return replace(self, jaxpr=change.program(self.jaxpr, moves), data_eps=change.eps)

    def loaded(self) -> Self:
        """The function with its constants converted once."""
        types = [atom.aval for atom in self.jaxpr.invars]
        return replace(self, consts=list(map(as_type, self.consts, types)))

    def __call__(self, x: PyTree) -> Any:
        def as_traced(*arrays: Array) -> list[Array]:
            types = [axes_of(atom.aval) for atom in self.jaxpr.invars]
            return eval_jaxpr(self.jaxpr, [], *map(cast, arrays, types))

        results = per_device(as_traced, *self.operands, *jax.tree.leaves(x))
        return jax.tree.unflatten(self.structure, results)

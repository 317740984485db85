"""The pattern of a linear program's outputs.

A long sum that is then spread about, as in `x - x.mean()`, would make every row dense. Such an
entry is a hub: what follows reads it as a further variable, and its own gradient is kept in full.
"""

import itertools
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.extend import source_info_util
from scipy import sparse

from ..interpret import Rule, evaluate
from .constants import as_constant, folded
from .loops import LOOPS
from .moves import COPIES
from .rules import NoPattern, Reads, propagated

#: This many long sums of a program are hubs, and as many columns of an output may be set aside.
MOST_HUBS = 16
#: Beyond those, a hub reads at least this share of the variables, and there are at most this share
#: as many hubs as variables. The other long sums stay rows.
_HUB_SHARE = 0.25
#: A row or column is long if it has more entries than this, and than the root of its length.
_LEAST_LONG = 16
#: The search ends at an array of many entries that read, on average, this share of the variables.
_DENSE_SHARE = 0.5
#: For each primitive that only calls a program, the parameter that holds it.
_CALLS = {"checkpoint": "jaxpr", "closed_call": "call_jaxpr", "remat2": "jaxpr"}


class Hubs(NamedTuple):
    """Some entries of one result, which are the hubs numbered from `first`."""

    places: np.ndarray
    first: int


class Detected(NamedTuple):
    """What the outputs read.

    Attributes:
        matrices: for each output, a boolean matrix whose columns are the variables, then the hubs.
        hubs: by the number of the equation and of its result.
    """

    matrices: list[Any]
    hubs: dict[tuple[int, int], Hubs]

    @property
    def hub_count(self) -> int:
        return sum(len(each.places) for each in self.hubs.values())


def is_long(counts: np.ndarray, length: int) -> np.ndarray:
    """Which of these rows or columns have too many entries for a band."""
    return counts > max(_LEAST_LONG, length**0.5)


def numbered(program: Any, inputs: list[Any], rule: Rule, after: Callable[..., Any]) -> list[Any]:
    """As `evaluate`, with `after(key, result, type)` in place of each result."""
    numbers = itertools.count()

    def visit(equation: Any, operands: list[Any]) -> list[Any]:
        if (name := equation.primitive.name) in _CALLS:
            inner = equation.params[_CALLS[name]]
            closed = SimpleNamespace(
                jaxpr=getattr(inner, "jaxpr", inner), consts=getattr(inner, "consts", ())
            )
            return evaluate(closed, operands, visit)
        number, results = (
            next(numbers),
            zip(rule(equation, operands), equation.outvars, strict=True),
        )
        return [after((number, k), result, atom.aval) for k, (result, atom) in enumerate(results)]

    return evaluate(program, inputs, visit)


def _source(equation: Any) -> str:
    line = source_info_util.summarize(equation.source_info)
    return f"`{equation.primitive.name}`" + (f" at {line}" if line else "")


def detect(program: Any) -> Detected:
    """The pattern of a program of one vector. It raises `NoPattern` if that is dense."""
    (size,) = program.in_avals[0].shape
    found, most = Detected([], {}), max(MOST_HUBS, int(_HUB_SHARE * size))
    columns = size + most

    def run(inner: Any, inputs: list[Any]) -> list[Any]:
        return numbered(inner, inputs, rule, lambda key, result, aval: result)

    def rule(equation: Any, operands: list[Any]) -> list[Any]:
        operands = [each if isinstance(each, Reads) else as_constant(each) for each in operands]
        if equation.primitive.name in COPIES and len(operands) == len(equation.outvars):
            return operands
        if not any(isinstance(operand, Reads) for operand in operands):
            with np.errstate(all="ignore"):
                return folded(equation, operands)
        try:
            loop = LOOPS.get(equation.primitive.name)
            results = (loop and loop(equation, operands, run)) or propagated(equation, operands)
        except NoPattern:
            raise NoPattern(_source(equation)) from None
        for (matrix,) in results:
            if matrix.nnz > max(most, _DENSE_SHARE * matrix.shape[0]) * size:
                raise NoPattern(_source(equation))
        return results

    def cut(key: tuple[int, int], result: Any, aval: Any) -> Any:
        if not isinstance(result, Reads) or not jnp.issubdtype(
            getattr(aval, "dtype", bool), jnp.floating
        ):
            return result
        counts, first = np.diff(result.matrix.indptr), found.hub_count
        if (long := is_long(counts, size)).sum() > MOST_HUBS - first:
            long &= counts > most
        if not 0 < long.sum() <= most - first:
            return result
        found.hubs[key] = Hubs(places := np.flatnonzero(long), first)
        entries = np.ones(len(places), bool), (places, size + first + np.arange(len(places)))
        rest = result.taken(np.where(long, -1, np.arange(len(long))))
        return Reads(rest.matrix + sparse.csr_array(entries, rest.matrix.shape))

    identity = Reads(sparse.eye_array(size, columns, dtype=bool, format="csr"))
    for result, aval in zip(
        numbered(program, [identity], rule, cut), program.out_avals, strict=True
    ):
        empty = sparse.csr_array((aval.size, columns), dtype=bool)
        found.matrices.append(result.matrix if isinstance(result, Reads) else empty)
    return found

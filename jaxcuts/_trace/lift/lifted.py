"""A function with its kinks lifted, or the reason that they cannot be."""

import dataclasses
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from ..._numerics.devices import per_device
from ..closure import Closed
from .content import interned
from .graph import Graph, Node, in_order
from .levels import Kink, with_levels
from .origin import Origin
from .program import Level, Program
from .ranges import describe
from .read import Reader, is_debugging
from .repair import repaired, with_offset_norms
from .rules import respell


class Obstacle(NamedTuple):
    """Why a function cannot be lifted.

    Attributes:
        reason: a plain sentence.
        source: the user's line, as `file.py:12`.
        code: the text of that line.
    """

    reason: str
    source: str
    code: str


class Lifted(eqx.Module):
    """A function as a smooth one of x and of the levels of its kinks.

    Attributes:
        function: the user's function. Its constants are the only leaves.
        kinks: in the order of evaluation, so that inner ones are first.
    """

    function: Closed
    kinks: tuple[Kink, ...] = eqx.field(static=True)
    program: Program = eqx.field(static=True)

    def __call__(self, x: Float[Array, " size"]) -> Any:
        """The user's own function."""
        return self.function(x)

    def sweep(self, x: Float[Array, " size"], level: Level) -> Any:
        """The function with `level(index, arguments)` in place of each kink's value.

        No output falls as a level rises, if the traced weights have the signs of a convex
        function. A level has shape `(groups,)`. By the kind of kink, its arguments are:

        - `"pair"`: `(a, b)` for max(a, b), or `(a, b, c)` for the largest of
          p a + (1 - p) b + c p (1 - p) over 0 <= p <= 1. Each has shape `(groups,)`.
        - `"maximum"`, `"largest"` and `"norm"`: an array of shape `(branches, groups)`.
        - `"eigenvalue"`: symmetric matrices, of shape `(groups, branches, branches)`.
        """
        inputs = *self.function.operands, *jax.tree.leaves(x)
        results = per_device(lambda *arrays: self.program(arrays, level), *inputs)
        return jax.tree.unflatten(self.function.structure, results)


def _obstacle(reason: str, origin: Origin) -> Obstacle:
    return Obstacle(reason, origin.source, origin.code)


def _inputs(graph: Graph, function: Closed) -> list[Node]:
    nodes = []
    for place, variable in enumerate(function.jaxpr.invars):
        facts: dict[str, Any] = {"moves": True}
        if place < len(function.consts):
            facts = dict(zip(("low", "high"), function.ranges[place], strict=True))
        nodes.append(
            graph.leaf("input", variable.aval, given=True, params={"place": place}, **facts)
        )
    return nodes


def _without_values(function: Closed) -> Closed:
    """The function with a static part that is the same for every trace, whatever its data."""
    unknown = ((-math.inf, math.inf),) * len(function.consts)
    return dataclasses.replace(function, jaxpr=interned(function.jaxpr), ranges=unknown)


def _lift(
    graph: Graph, function: Closed, dtype: Any, cones: bool, convex: bool
) -> Lifted | Obstacle:
    reader = Reader(graph, convex)
    written = reader.read(function.jaxpr, _inputs(graph, function), None)
    for node in reader.effects:
        if node.fault is not None and not is_debugging(node.equation):
            return _obstacle(node.fault, node.origin)
    first = with_offset_norms(written) if cones else written
    outputs, signs = repaired(first, convex)
    if signs.offenders and first is not written:
        outputs, signs = repaired(written, convex)
    for node, reason in signs.offenders.items() if convex else ():
        return _obstacle(reason, node.origin)
    for node in signs.kinks:
        if not cones and node.op in ("eigenvalue", "norm"):
            return _obstacle("A norm or an eigenvalue needs a solver with cones.", node.origin)
    outputs = with_levels(outputs, signs.kinks, dtype)
    for node in in_order(outputs):
        # Such a kink has no level, as its operands cancelled, and no operation to compute it.
        if node.op in ("eigenvalue", "largest", "rounded") or (convex and node.op == "norm"):
            reason = signs.offenders.get(node, "A kink turned out not to depend on x.")
            return _obstacle(reason, node.origin)
    program = Program(outputs)
    return Lifted(_without_values(function), program.kinks, program)


def lift(
    function: Closed, x: Float[Array, " size"], *, cones: bool, convex: bool = True
) -> Lifted | Obstacle:
    """Find the kinks of a function whose outputs are all minimised or bounded above.

    Nothing is compiled or run. The signs of concrete constants come from `function.ranges`.

    Args:
        function: the traced function.
        x: its argument, of which only the dtype is read.
        cones: whether norms and eigenvalues may be kinks. Otherwise they are obstacles.
        convex: whether the function must be so. Otherwise what cannot be lifted stays in it.
    """
    graph = Graph(describe, respell, function.data_eps)
    try:
        # Intervals reach infinity, and trial values may leave a function's domain.
        with np.errstate(all="ignore"):
            return _lift(graph, function, x.dtype, cones, convex)
    except Exception as error:
        # A jaxpr can hold anything, and the cutting planes need not understand it.
        return _obstacle(f"The trace could not be read ({error!r}).", graph.origin)

"""Running a graph."""

from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..._numerics.devices import axes_of, cast, manual_axes
from ..interpret import bind
from .content import content
from .graph import Node, Shape, in_order

Level = Callable[[int, Any], Array]


class _Step(NamedTuple):
    """A node, without the graph. Its operands are places in the list of steps."""

    op: str
    operands: tuple[int, ...]
    shape: Shape
    dtype: Any
    params: dict[str, Any]
    equation: Any
    result: int


def _power(base: Array, exponent: float) -> Array:
    if exponent.is_integer():
        return lax.integer_pow(base, int(exponent))
    if abs(exponent) == 0.5:
        return lax.sqrt(base) if exponent > 0 else lax.rsqrt(base)
    return lax.pow(base, jnp.asarray(exponent, base.dtype))


def _factor(matrix: Array, data_eps: float) -> Array:
    """L with LL' = P, for a positive semidefinite P. It is NaN for any other."""
    limits = jnp.finfo(matrix.dtype)
    singular = ~jnp.isfinite(jnp.linalg.cholesky(lax.stop_gradient(matrix))).all()
    # The shift is within the rounding error of u'Pu itself.
    shift = len(matrix) * max(float(limits.eps), data_eps) * jnp.diag(matrix) + jnp.sqrt(
        limits.tiny
    )
    return jnp.linalg.cholesky(matrix + jnp.diag(jnp.where(singular, shift, 0)))


def _respelt(step: _Step, operands: list[Any]) -> Array:
    """The value of a node that has no equation."""
    op, params, first = step.op, step.params, operands[0]
    if op == "power":
        return _power(first, params["exponent"])
    if op == "ramp":
        return jnp.where(first <= 0, 0, _power(jnp.where(first <= 0, 1, first), params["exponent"]))
    if op == "broadcast_in_dim":
        return lax.broadcast_in_dim(first, step.shape, params["broadcast_dimensions"])
    if op == "reshape":
        return lax.reshape(first, step.shape)
    if op == "convert_element_type":
        return lax.convert_element_type(first, step.dtype)
    if op == "concatenate":
        return lax.concatenate(operands, params["dimension"])
    if op == "take":
        return jnp.asarray(first)[np.asarray(params["rows"])]
    if op == "norm":
        return jnp.sqrt(sum(jnp.sum(each**2, axis=0) for each in operands)).reshape(step.shape)
    if op == "factor":
        return _factor(first, **params)
    if op == "select_n":
        return lax.select_n(*(jnp.broadcast_to(operand, step.shape) for operand in operands))
    return getattr(lax, op)(*operands, **params)


def _bound(equation: Any, operands: list[Any]) -> list[Any]:
    """Inside `shard_map`, values vary over nothing but while an equation as traced reads them."""
    if not manual_axes():
        return bind(equation, operands)
    types = [axes_of(atom.aval) for atom in equation.invars]
    pairs = zip(operands, types, strict=True)
    return cast(bind(equation, [cast(jnp.asarray(a), axes) if axes else a for a, axes in pairs]))


class Program:
    """The steps that compute some nodes. It holds no traced value, and compares by content."""

    def __init__(self, outputs: Sequence[Node]) -> None:
        nodes = in_order(outputs)
        places = {node: place for place, node in enumerate(nodes)}
        self.kinks = tuple(node.params["kink"] for node in nodes if node.op == "level")
        self._outputs = [places[node] for node in outputs]
        self._steps = [
            _Step(
                op=node.op,
                operands=tuple(places[operand] for operand in node.operands),
                shape=node.shape,
                dtype=node.dtype,
                params={"data_eps": node.graph.data_eps} if node.op == "factor" else node.params,
                equation=node.equation,
                result=node.index,
            )
            for node in nodes
        ]

    @cached_property
    def _content(self) -> Hashable:
        # An equation's parameters are compared with it.
        steps = [step._replace(params={}) if step.equation else step for step in self._steps]
        return content((steps, self._outputs))

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Program) and self._content == other._content)

    def __hash__(self) -> int:
        return hash((self.kinks, len(self._steps)))

    def __repr__(self) -> str:
        return f"Program({len(self._steps)} steps)"

    def __call__(self, inputs: Sequence[Array], level: Level) -> list[Array]:
        values, results, kinks = [], {}, enumerate(self.kinks)
        for step in self._steps:
            operands = [values[place] for place in step.operands]
            if step.op == "input":
                value = inputs[step.params["place"]]
            elif step.op == "constant":
                value = step.params["value"]
            elif step.op == "level":
                index, kink = next(kinks)
                arrays = tuple(map(jnp.asarray, operands))
                value = level(index, arrays if kink.kind == "pair" else arrays[0])
            elif step.equation is None:
                value = _respelt(step, operands)
            else:
                # The results of one equation are separate steps.
                key = id(step.equation), step.operands
                if key not in results:
                    results[key] = _bound(step.equation, operands)
                value = results[key][step.result]
            values.append(value)
        return [jnp.asarray(values[place]) for place in self._outputs]

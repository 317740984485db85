"""A function as a graph in which equal expressions are one node."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..closure import range_of
from .origin import Origin

Shape = tuple[int, ...]
#: These are the same whether they come from an equation or from a respelling.
_PLAIN = {"abs", "add", "div", "max", "min", "mul", "neg", "sub"}
_ROUNDINGS = 8
_COMMUTATIVE = {"add", "max", "min", "mul"}


@dataclass(eq=False, repr=False)
class Node:
    """One array. Arithmetic on nodes and numbers makes new nodes."""

    graph: "Graph"
    op: str
    operands: tuple["Node", ...]
    shape: Shape
    dtype: Any
    params: dict[str, Any]
    origin: Origin
    #: The equation that computes it, and which result it is. A respelling has none.
    equation: Any = None
    index: int = 0
    #: Bounds on every entry. They still hold if a level is above its kink.
    low: float = -math.inf
    high: float = math.inf
    #: Whether it depends on x or on the function's constants, which may be differentiated.
    given: bool = False
    #: Whether it depends on x, and whether it does so other than affinely between its kinks.
    moves: bool = False
    curved: bool = False
    #: Why the operation is not known to be smooth, and whether any on the way from x is not.
    fault: str | None = None
    rough: bool = False
    #: Each node is made after its operands.
    serial: int = 0

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def real(self) -> bool:
        return bool(jnp.issubdtype(self.dtype, jnp.floating))

    @property
    def number(self) -> float | None:
        """The value of every entry, if the program itself fixes it."""
        return self.low if self.low == self.high and not self.given else None

    @property
    def rounding(self) -> float:
        """How closely two coefficients agree if they were written as equal decimals."""
        eps = float(np.finfo(np.float64 if self.dtype == np.float64 else "f").eps)
        return _ROUNDINGS * max(eps, self.graph.data_eps)

    def apply(self, op: str, *others: "Node | float", **params: Any) -> "Node":
        """An entrywise operation of which this is the first operand."""
        operands = (self, *map(self.like, others))
        shape = np.broadcast_shapes(*(operand.shape for operand in operands))
        dtype = np.dtype(bool) if op in ("eq", "ge", "gt") else operands[-1].dtype
        return self.graph.make(op, operands, shape, dtype, params)

    def arranged(self, op: str, shape: Iterable[int], *others: "Node", **params: Any) -> "Node":
        """An operation whose result has this shape."""
        return self.graph.make(op, (self, *others), tuple(shape), self.dtype, params)

    def like(self, value: "Node | float") -> "Node":
        """A number as a scalar of this dtype. A node is left as it is."""
        if isinstance(value, Node):
            return value
        return self.graph.constant(np.asarray(value, self.dtype))

    def astype(self, dtype: Any) -> "Node":
        if self.dtype == dtype:
            return self
        return self.graph.make("convert_element_type", (self,), self.shape, dtype, {})

    def broadcast(self, shape: Shape) -> "Node":
        """A scalar or an array of the same rank, stretched to this shape."""
        if self.shape == shape:
            return self
        axes = tuple(range(len(self.shape)))
        return self.arranged("broadcast_in_dim", shape, broadcast_dimensions=axes)

    def reshape(self, shape: Shape) -> "Node":
        return self if self.shape == shape else self.arranged("reshape", shape)

    def transpose(self, order: Sequence[int]) -> "Node":
        shape = tuple(self.shape[axis] for axis in order)
        long = [axis for axis in order if self.shape[axis] != 1]
        if long == sorted(long):
            return self.reshape(shape)
        return self.arranged("transpose", shape, permutation=tuple(order))

    def joined(self, axis: int, *others: "Node") -> "Node":
        shape = list(self.shape)
        shape[axis] += sum(other.shape[axis] for other in others)
        return self.arranged("concatenate", shape, *others, dimension=axis) if others else self

    def reduce(self, op: str, axes: Iterable[int], **params: Any) -> "Node":
        axes = tuple(sorted(axes))
        shape = [length for axis, length in enumerate(self.shape) if axis not in axes]
        return self.arranged(op, shape, axes=axes, **params) if axes else self

    def _arithmetic(self, op: str, other: "Node | float") -> "Node":
        """The result with numbers folded. It may lack the axes of an operand that is a number."""
        other = self.like(other)
        left, right = self.number, other.number
        if left is not None and right is not None:
            function = {"add": np.add, "sub": np.subtract, "mul": np.multiply, "div": np.divide}
            return self.like(float(function[op](left, right)))
        neutral = 0 if op in ("add", "sub") else 1
        if right == neutral or (left == 0 and neutral == 1):
            return self
        if op in _COMMUTATIVE and (left == neutral or right == 0):
            return other
        if op == "sub" and (left == 0 or self is other):
            return -other if left == 0 else self.like(0)
        if neutral == 1 and right == -1:
            return -self
        return -other if op == "mul" and left == -1 else self.apply(op, other)

    def __add__(self, other: "Node | float") -> "Node":
        return self._arithmetic("add", other)

    def __sub__(self, other: "Node | float") -> "Node":
        return self._arithmetic("sub", other)

    def __mul__(self, other: "Node | float") -> "Node":
        return self._arithmetic("mul", other)

    def __truediv__(self, other: "Node | float") -> "Node":
        return self._arithmetic("div", other)

    def __neg__(self) -> "Node":
        return self.apply("neg") if self.number is None else self.like(-self.number)

    def __pow__(self, exponent: float) -> "Node":
        return self if exponent == 1 else self.apply("power", exponent=float(exponent))


class Graph:
    """Makes nodes, each once.

    Attributes:
        origin: what new nodes are put down to.
        data_eps: as in `Closed`.
    """

    def __init__(
        self,
        describe: Callable[[Node], None],
        respell: Callable[[Node], Node | None] | None,
        data_eps: float,
    ) -> None:
        """`describe` fills in what is known of a new node. `respell` may give a better one."""
        self.describe, self.respell, self.origin = describe, respell, Origin()
        self.data_eps = data_eps
        self._nodes: dict[Any, Node] = {}
        self._count = 0

    def leaf(self, op: str, aval: Any, **facts: Any) -> Node:
        """An array that is given."""
        self._count += 1
        params = facts.pop("params", {})
        shape, dtype = getattr(aval, "shape", ()), getattr(aval, "dtype", np.dtype(bool))
        return Node(self, op, (), shape, dtype, params, self.origin, serial=self._count, **facts)

    def constant(self, value: Any, aval: Any = None) -> Node:
        """An array that the program holds."""
        aval = value if aval is None else aval
        plain = aval.shape == () and not jnp.issubdtype(aval.dtype, jnp.integer)
        if isinstance(value, bool | int | float | complex):
            value = np.asarray(value, aval.dtype)
        low, high = range_of(value)
        key = (aval.dtype, low) if plain and low == high else id(value)
        if key not in self._nodes:
            facts = {"low": low, "high": high, "params": {"value": value}}
            self._nodes[key] = self.leaf("constant", aval, **facts)
        return self._nodes[key]

    def make(
        self,
        op: str,
        operands: Sequence[Node],
        shape: Shape,
        dtype: Any,
        params: dict[str, Any],
        equation: Any = None,
        index: int = 0,
    ) -> Node:
        """The node of this operation, or one of equal value, shape and dtype."""
        serials = [operand.serial for operand in operands]
        settings: Any = () if op in _PLAIN else tuple(params.items())
        try:
            hash(settings)
        except TypeError:
            settings = id(equation)
        if equation is not None and equation.effects:
            settings = id(equation), self.origin
        key = op, *(sorted(serials) if op in _COMMUTATIVE else serials), settings, shape, dtype
        if (key, index) not in self._nodes:
            self._count += 1
            node = Node(self, op, tuple(operands), shape, dtype, params, self.origin, equation)
            node.index, node.serial = index, self._count
            self.describe(node)
            better = self.respell(node) if self.respell is not None and node.moves else None
            self._nodes[key, index] = node if better is None else better.broadcast(shape)
        return self._nodes[key, index]

    def remake(self, node: Node, operands: Sequence[Node]) -> Node:
        """The same operation on other operands of the same shapes."""
        if all(new is old for new, old in zip(operands, node.operands, strict=True)):
            return node
        self.origin = node.origin
        return self.make(
            node.op, operands, node.shape, node.dtype, node.params, node.equation, node.index
        )

    def substitute(self, roots: Sequence[Node], changes: dict[Node, Node]) -> list[Node]:
        """The roots with some nodes replaced, also within the replacements."""
        new: dict[Node, Node] = {}
        for node in in_order(roots, lambda n: (changes[n],) if n in changes else n.operands):
            if node in changes:
                new[node] = new[changes[node]]
            else:
                new[node] = self.remake(node, [new[operand] for operand in node.operands])
        return [new[root] for root in roots]


def in_order(
    roots: Sequence[Node], operands: Callable[[Node], Sequence[Node]] = lambda node: node.operands
) -> list[Node]:
    """All that the roots read, and the roots, each after its operands."""
    order, seen = [], set()
    pending = [(root, False) for root in reversed(roots)]
    while pending:
        node, ready = pending.pop()
        if ready:
            order.append(node)
        elif node not in seen:
            seen.add(node)
            pending += [(node, True), *((each, False) for each in reversed(operands(node)))]
    return order


def readers_of(nodes: Iterable[Node]) -> dict[Node, list[Node]]:
    """Which of these nodes read each node."""
    readers = defaultdict(list)
    for node in nodes:
        for operand in dict.fromkeys(node.operands):
            readers[operand].append(node)
    return readers

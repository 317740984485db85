"""Polynomials in the nodes of a graph, which show that two spellings have one value."""

import math
from collections import defaultdict
from collections.abc import Iterable

from .graph import Node

#: Nodes and their powers, which may be negative.
Monomial = frozenset[tuple[Node, int]]
#: Past this many terms, or this power, an expression stays whole.
_MOST_TERMS, _HIGHEST_POWER = 16, 4


class Unrecognised(Exception):
    """An expression is not of the form that was looked for."""


def _product(left: Monomial, right: Monomial) -> Monomial:
    powers = dict(left)
    for node, power in right:
        powers[node] = powers.get(node, 0) + power
    return frozenset((node, power) for node, power in powers.items() if power)


def _in_order(monomial: Monomial) -> list[tuple[Node, int]]:
    return sorted(monomial, key=lambda factor: factor[0].serial)


class Polynomial:
    """A sum of known multiples of monomials. It is false if it is zero.

    Attributes:
        like: a node of the dtype in which it is computed. Terms that cancel to within the rounding
            of that dtype are dropped.
    """

    def __init__(self, like: Node, terms: Iterable[tuple[Monomial, float]] = ()) -> None:
        sums, sizes = defaultdict(float), defaultdict(float)
        for monomial, scale in terms:
            if not math.isfinite(scale):
                raise Unrecognised
            sums[monomial] += scale
            sizes[monomial] += abs(scale)
        self.like, rounding = like, like.rounding
        self.terms = {key: s for key, s in sums.items() if abs(s) > rounding * sizes[key]}

    def of(self, value: "Polynomial | Node | float") -> "Polynomial":
        """A number, or a node kept whole, as a polynomial of this dtype."""
        if isinstance(value, Polynomial):
            return value
        term = (frozenset({(value, 1)}), 1.0) if isinstance(value, Node) else (frozenset(), value)
        return Polynomial(self.like, [term])

    def __bool__(self) -> bool:
        return bool(self.terms)

    def __add__(self, other: "Polynomial | float") -> "Polynomial":
        return Polynomial(self.like, [*self.terms.items(), *self.of(other).terms.items()])

    def __neg__(self) -> "Polynomial":
        return self * -1.0

    def __sub__(self, other: "Polynomial | float") -> "Polynomial":
        return self + -self.of(other)

    def __mul__(self, other: "Polynomial | float") -> "Polynomial":
        pairs = [(a, b) for a in self.terms.items() for b in self.of(other).terms.items()]
        return Polynomial(self.like, [(_product(a[0], b[0]), a[1] * b[1]) for a, b in pairs])

    def __pow__(self, exponent: int) -> "Polynomial":
        if len(self.terms) == 1 and exponent:
            ((monomial, scale),) = self.terms.items()
            raised = frozenset((node, power * exponent) for node, power in monomial)
            return Polynomial(self.like, [(raised, scale**exponent)])
        if not 0 <= exponent <= _HIGHEST_POWER:
            raise Unrecognised
        return math.prod([self] * exponent, start=self.of(1.0))

    @property
    def nodes(self) -> list[Node]:
        """Those in which it is a polynomial."""
        found = {node for monomial in self.terms for node, _ in monomial}
        return sorted(found, key=lambda node: node.serial)

    def coefficients(self, variable: Node, degree: int) -> list["Polynomial"]:
        """Those of the powers of a node, from 0 up to a degree that it must not exceed."""
        found = [[] for _ in range(degree + 1)]
        for monomial, scale in self.terms.items():
            power = dict(monomial).get(variable, 0)
            if not 0 <= power <= degree:
                raise Unrecognised
            found[power].append((monomial - {(variable, power)}, scale))
        return [Polynomial(self.like, terms) for terms in found]

    def node(self) -> Node:
        """Its value."""
        total = self.like.like(0)
        for monomial in sorted(self.terms, key=lambda m: [(n.serial, p) for n, p in _in_order(m)]):
            term = self.like.like(self.terms[monomial])
            for node, power in _in_order(monomial):
                factor = node.astype(self.like.dtype)
                factor = factor if abs(power) == 1 else factor ** abs(power)
                term = term * factor if power > 0 else term / factor
            total = total + term
        return total


def is_stretch(node: Node) -> bool:
    """Whether this is a broadcast that an entrywise operation would make by itself."""
    return node.op == "broadcast_in_dim" and len(node.operands[0].shape) in (0, len(node.shape))


def arithmetic(node: Node, operands: list[Polynomial]) -> Polynomial:
    """The result of an operation on polynomials."""
    op, first = node.op, operands[0]
    if is_stretch(node):
        return first
    if op == "neg":
        return -first
    if op in ("add", "sub"):
        return first + operands[1] if op == "add" else first - operands[1]
    if op == "mul" or (op == "div" and node.real):
        return first * (operands[1] if op == "mul" else operands[1] ** -1)
    if op == "power" and node.params["exponent"].is_integer():
        return first ** int(node.params["exponent"])
    raise Unrecognised


def _with_new_axes(node: Node, inner: Polynomial) -> Polynomial:
    """A broadcast, moved inside the arithmetic."""

    def moved(factor: Node) -> Node:
        if factor.shape not in ((), node.operands[0].shape):
            raise Unrecognised
        return node.graph.remake(node, [factor.astype(node.dtype)]) if factor.shape else factor

    terms = inner.terms.items()
    return Polynomial(inner.like, [(frozenset((moved(n), p) for n, p in m), s) for m, s in terms])


def expanded(node: Node, zero: Polynomial, depth: int = 8) -> Polynomial:
    """Data as a polynomial in the values that it is computed from, `depth` operations back."""
    if node.number is not None:
        return zero.of(node.number)
    if not (depth and node.real and 1 <= len(node.operands) <= 2):
        return zero.of(node)
    try:
        operands = [expanded(operand, zero, depth - 1) for operand in node.operands]
        if node.op == "broadcast_in_dim" and not is_stretch(node):
            return _with_new_axes(node, operands[0])
        result = arithmetic(node, operands)
    except Unrecognised:
        return zero.of(node)
    return result if len(result.terms) <= _MOST_TERMS else zero.of(node)

"""Entrywise functions of one value that are continuous and piecewise quadratic.

Huber's loss, a pinball loss by `where`, or `2 * abs(r) - relu(r)` is convex though its parts are
not. The whole is found piece by piece, and then written as a line, with a hinge for each jump in
its slope and a term for each piece that is curved. Each of these is convex if the whole is.
"""

import math
import operator
from collections.abc import Iterator
from typing import NamedTuple

from .graph import Node
from .missing import guarded
from .polynomial import Polynomial, Unrecognised, arithmetic, expanded, is_stretch

#: The most operations in such a function, and the most pieces.
_MOST_NODES, _MOST_PIECES = 48, 16
_COMPARISONS = {op: getattr(operator, op) for op in ("eq", "ge", "gt", "le", "lt", "ne")}
_ENTRYWISE = {*_COMPARISONS, *"abs add and div max min mul neg not or select_n sign sub".split()}


def _is_entrywise(node: Node) -> bool:
    if node.op == "convert_element_type":
        return not node.operands[0].real and node.dtype != bool
    if node.op == "power":
        return node.params["exponent"].is_integer()
    if node.op in ("and", "not", "or"):
        return node.dtype == bool
    return node.op in _ENTRYWISE or is_stretch(node)


class _Piece(NamedTuple):
    """The coefficients of a quadratic."""

    constant: Polynomial
    linear: Polynomial
    square: Polynomial

    def value(self, at: Polynomial) -> Polynomial:
        return self.constant + (self.linear + self.square * at) * at

    def slope(self, at: Polynomial) -> Polynomial:
        return self.linear + self.square * at * 2.0


class _Sweep:
    """Follows a function from left to right along its argument, the pivot.

    Attributes:
        assumed: the data that were taken to be nonnegative, to put the breakpoints in order.
    """

    def __init__(self, pivot: Node, nodes: list[Node]) -> None:
        self.pivot, self.nodes, self.zero = pivot, nodes, Polynomial(pivot)
        self.assumed: dict[Node, None] = {}
        self._at: Polynomial | None = None
        self._side = 0
        self._ahead: list[Polynomial] = []

    def _order(self, gap: Polynomial) -> int:
        """The sign of some data, where a value of zero may count as either."""
        if not gap:
            return 0
        value = gap.node()
        if value.low >= 0 or value.high <= 0:
            return 1 if value.low >= 0 else -1
        signs = {scale > 0 for scale in gap.terms.values()}
        unknown = [node for node in gap.nodes if node.low < 0]
        if len(signs) > 1 or any(math.isfinite(node.low) or node.high <= 0 for node in unknown):
            raise Unrecognised
        self.assumed.update(dict.fromkeys(unknown))
        return 1 if signs.pop() else -1

    def _sign(self, switch: Polynomial, strict: bool) -> int:
        """The sign of a line at the present place. A zero of it further on is noted."""
        offset, slope = switch.coefficients(self.pivot, 1)
        if not slope and not (strict and offset):
            return self._order(offset)
        leading = (slope or offset).node()
        if not (leading.low > 0 or leading.high < 0):
            raise Unrecognised
        place = 1
        if slope:
            root = -offset * slope**-1
            place = -1 if self._at is None else self._order(self._at - root) or self._side
            if place < 0:
                self._ahead.append(root)
        return place if leading.low > 0 else -place

    def _value(self, node: Node, operands: list[Polynomial]) -> Polynomial:
        op, first = node.op, operands[0]
        if op in _COMPARISONS:
            return first.of(float(_COMPARISONS[op](self._sign(first - operands[1], True), 0)))
        if op in ("max", "min"):
            larger = self._sign(first - operands[1], False) > 0
            return first if larger == (op == "max") else operands[1]
        if op == "abs" and self.pivot not in first.nodes:
            return expanded(first.node().apply("abs"), self.zero)
        if op == "abs":
            return -first if self._sign(first, False) < 0 else first
        if op == "sign":
            return first.of(float(self._sign(first, True)))
        if op == "select_n":
            if first.nodes or node.operands[0].dtype != bool:
                raise Unrecognised
            return operands[2 if first else 1]
        if op in ("and", "or"):
            both = first * operands[1]
            return both if op == "and" else first + operands[1] - both
        if op in ("convert_element_type", "not"):
            return -first + 1.0 if op == "not" else first
        return arithmetic(node, operands)

    def _piece(self, at: Polynomial | None, side: int) -> _Piece:
        """The function at a point (side 0), just right of it (side 1), or far left (`None`)."""
        self._at, self._side, self._ahead = at, side, []
        values = {self.pivot: self.zero.of(self.pivot)}
        for node in self.nodes:
            operands = [values[o] if o.moves else expanded(o, self.zero) for o in node.operands]
            values[node] = self._value(node, operands)
        return _Piece(*values[self.nodes[-1]].coefficients(self.pivot, 2))

    def _next_breakpoint(self) -> Polynomial | None:
        nearest = None
        for root in self._ahead:
            nearest = root if nearest is None or self._order(root - nearest) < 0 else nearest
        return nearest

    def pieces(self) -> tuple[list[_Piece], list[Polynomial]]:
        """The pieces, and the breakpoints between them."""
        if (self.pivot.rough or self.pivot.curved) and math.isfinite(self.pivot.low):
            # Held constant below the pivot's range, a rising function is a sum of rising terms.
            at = self.zero.of(self.pivot.low)
            pieces = [_Piece(self._piece(at, 0).value(at), self.zero, self.zero)]
        else:
            pieces = [self._piece(None, 0)]
            at = self._next_breakpoint()
        breakpoints = []
        for _ in range(_MOST_PIECES):
            if at is None:
                return pieces, breakpoints
            left, point, right = pieces[-1], self._piece(at, 0), self._piece(at, 1)
            if any(piece.value(at) - left.value(at) for piece in (point, right)):
                raise Unrecognised
            if any(new - old for new, old in zip(right, left, strict=True)):
                pieces.append(right)
                breakpoints.append(at)
            at = self._next_breakpoint()
        raise Unrecognised


def _rounded(first: Node, second: Node, width: Node, assumed: list[Node]) -> Node:
    """The kink of a Huber loss. It is NaN where the data are not as assumed, so a solve fails."""
    for node in assumed:
        width = node.apply("ge", 0).apply("select_n", width.like(math.nan), width)
    return first.apply("rounded", second, width, nonnegative=True)


def _respelt(sweep: _Sweep) -> Node:
    pieces, points = sweep.pieces()
    pivot, s = sweep.pivot, sweep.zero.of(sweep.pivot)
    if not points:
        constant, linear, square = (each.node() for each in pieces[0])
        terms, line = [(square * pivot + linear) * pivot + constant], sweep.zero
    else:
        terms, line = [], pieces[0].slope(points[0]) * (s - points[0]) + pieces[0].value(points[0])

    # A function that falls and then rises is convex in the pivot, but not in x if that is curved.
    if pivot.curved and points and any(p.slope(points[0]).node().low < 0 for p in pieces[:2]):
        raise Unrecognised

    def add_hinge(weight: Polynomial, argument: Node, exponent: int) -> None:
        if weight:
            terms.append(weight.node() * argument.apply("max", 0) ** exponent)

    for left, right, at in zip(pieces, pieces[1:], points, strict=False):
        add_hinge(right.slope(at) - left.slope(at), pivot - at.node(), 1)
    if points:
        add_hinge(pieces[0].square, points[0].node() - pivot, 2)
        add_hinge(pieces[-1].square, pivot - points[-1].node(), 2)
    inner = [each for each in zip(pieces[1:], points, points[1:], strict=False) if each[0].square]
    # Only the threshold of a Huber loss is sure to be meant as positive.
    threshold = (inner[0][2] - inner[0][1]).nodes if len(inner) == 1 and not terms else []
    if not set(sweep.assumed) <= set(threshold):
        raise Unrecognised
    for piece, start, end in inner:
        width, middle = end - start, (start + end) * 0.5
        weight, centred, offset = piece.square * width, pivot - middle.node(), (width * 0.25).node()
        if pivot.rough or pivot.curved:
            branches = centred * 2, pivot.like(0)
        else:
            # The same less a line, which in a Huber loss leaves no line to cancel in rounding.
            branches = centred - offset, -centred - offset
            line += weight * (s - middle + width * 0.25)
        terms.append(weight.node() * _rounded(*branches, width.node(), list(sweep.assumed)))
    return sum(terms, line.node())


def _sweeps(top: Node, offender: Node) -> list[_Sweep]:
    """For each value before the offender through which alone `top` reads x.

    One with no kink before it is best, and otherwise the latest, which has the most known of it.
    """
    frontier, inside, found = {top}, [], []
    while len(inside) < _MOST_NODES:
        node = max(frontier, key=lambda each: each.serial)
        if len(frontier) == 1 and offender in inside and node.dtype == top.dtype:
            found.append(_Sweep(node, inside[::-1]))
            if not node.rough:
                break
        if not _is_entrywise(node):
            break
        frontier = frontier - {node} | {operand for operand in node.operands if operand.moves}
        inside.append(node)
    return sorted(found, key=lambda sweep: sweep.pivot.rough)


def piecewise(offender: Node, readers: dict[Node, list[Node]]) -> Iterator[tuple[Node, Node]]:
    """The piecewise quadratics that hold the offender, from the outermost in, each respelt."""
    around = [offender] if _is_entrywise(offender) else []
    for node in around:
        if len(around) < _MOST_NODES:
            around += [each for each in readers[node] if _is_entrywise(each) and each not in around]
    for top in sorted(around, key=lambda node: -node.serial):
        for sweep in _sweeps(top, offender) if top.real else ():
            top.graph.origin = offender.origin
            try:
                yield top, guarded(_respelt(sweep), sweep.nodes).broadcast(top.shape)
            except Unrecognised:
                continue

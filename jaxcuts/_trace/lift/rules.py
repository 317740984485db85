"""One spelling for each expression, so that `d * d`, `d ** 2.0` and `abs(d) ** 2` are one node."""

import math
from collections import defaultdict
from collections.abc import Sequence

from .graph import Node, in_order
from .missing import cleaned, holes, is_missing
from .operations import COMPARISONS, KINKS, RESHAPES

#: How many sums and scalings deep two branches are compared.
_DEPTH = 6


def factors(node: Node) -> tuple[Node, Node]:
    """A weight that does not depend on x, and what it multiplies."""
    weight = node.like(1)
    while True:
        if node.op == "neg":
            weight, node = -weight, node.operands[0]
        elif node.op == "div" and not node.operands[1].moves:
            weight, node = weight / node.operands[1], node.operands[0]
        elif node.op == "mul" and not all(operand.moves for operand in node.operands):
            data, node = sorted(node.operands, key=lambda operand: operand.moves)
            weight = weight * data
        else:
            return weight, node


def _as_power(node: Node) -> tuple[Node, float]:
    if node.op == "power" and node.params["exponent"].is_integer():
        return node.operands[0], node.params["exponent"]
    return node, 1.0


def _common_power(left: Node, right: Node) -> Node | None:
    """The product, if both are multiples of powers of one value."""
    if not (left.moves and right.moves):
        return None
    (first, left), (second, right) = factors(left), factors(right)
    (base, p), (other, q) = _as_power(left), _as_power(right)
    if base is not other or min(p, q) < 0:
        return None
    weight = first**2 if first is second and first.number is None else first * second
    return weight * base ** (p + q)


def _mul(node: Node) -> Node | None:
    return _common_power(*node.operands)


def _dot_general(node: Node) -> Node | None:
    """`d @ d` is a sum of squares."""
    left, right = node.operands
    summed, shared = (tuple(map(tuple, pair)) for pair in node.params["dimension_numbers"])
    entrywise = summed[0] == summed[1] and shared[0] == shared[1] == tuple(sorted(shared[0]))
    entrywise = entrywise and len(node.shape) == len(shared[0])
    if not (entrywise and left.dtype == right.dtype == node.dtype):
        return None
    product = _common_power(left, right)
    return product and product.broadcast(left.shape).reduce("reduce_sum", summed[0])


def _power(node: Node) -> Node | None:
    (base,), exponent = node.operands, node.params["exponent"]
    even = exponent % 2 == 0
    if exponent == 1:
        return base
    if base.op == "power" and base.params["exponent"] > 0:
        (inner,), first = base.operands, base.params["exponent"]
        if first % 2 == 0 and not exponent.is_integer():
            return inner.apply("abs") ** (first * exponent)
        # A fractional power is defined only where its base is nonnegative.
        if exponent.is_integer() or not first.is_integer() or inner.low >= 0:
            return inner ** (first * exponent)
    if not (even and base.rough):
        return None
    if base.op == "abs":
        return base.operands[0] ** exponent
    if base.op in (*RESHAPES, "slice") and base.size <= base.operands[0].size:
        return node.graph.remake(base, [base.operands[0] ** exponent])
    weight, rest = factors(base)
    if rest is base:
        return None
    scale = weight**exponent
    return (scale if scale.number is None else node.like(scale.number)) * rest**exponent


def _abs(node: Node) -> Node | None:
    (operand,) = node.operands
    if not operand.real:
        parts = [
            node.graph.make(op, [operand], node.shape, node.dtype, {}) for op in ("real", "imag")
        ]
        return (parts[0] ** 2 + parts[1] ** 2) ** 0.5
    if operand.low >= 0 or operand.high <= 0:
        return operand if operand.low >= 0 else -operand
    weight, rest = factors(operand)
    return weight.apply("abs") * rest.apply("abs") if rest.rough and rest is not operand else None


def _neg(node: Node) -> Node | None:
    (operand,) = node.operands
    return operand.operands[0] if operand.op == "neg" else None


def _extreme(node: Node) -> Node | None:
    """A branch that always wins leaves no kink."""
    for above, below in (node.operands, node.operands[::-1]):
        if above.low >= below.high or above is below:
            return above if node.op == "max" else below
    return None


def _reduce_extreme(node: Node) -> Node | None:
    (operand,) = node.operands
    return operand.reshape(node.shape) if operand.size == node.size else None


def _clamp(node: Node) -> Node:
    lower, operand, upper = node.operands
    return operand.apply("max", lower).apply("min", upper)


def _difference(left: Node, right: Node) -> dict[Node | None, float]:
    """`left - right` as known multiples of nodes. The key `None` has the constant."""
    terms: dict[Node | None, float] = defaultdict(float)

    def expand(node: Node, scale: float, depth: int) -> None:
        op, numbers = node.op if depth else "", [operand.number for operand in node.operands]
        if node.number is not None:
            terms[None] += scale * node.number
        elif op in ("add", "sub"):
            expand(node.operands[0], scale, depth - 1)
            expand(node.operands[1], scale if op == "add" else -scale, depth - 1)
        elif op == "neg" or (op == "broadcast_in_dim" and not node.operands[0].shape):
            expand(node.operands[0], -scale if op == "neg" else scale, depth - 1)
        elif op == "mul" and numbers[0] is not None:
            expand(node.operands[1], scale * numbers[0], depth - 1)
        elif op in ("div", "mul") and numbers[1]:
            factor = numbers[1] if op == "mul" else 1 / numbers[1]
            expand(node.operands[0], scale * factor, depth - 1)
        else:
            terms[node] += scale

    expand(left, 1.0, _DEPTH)
    expand(right, -1.0, _DEPTH)
    return {term: scale for term, scale in terms.items() if scale != 0}


def _guarded_root(choice: Node, cases: list[Node]) -> Node | None:
    """where(s > 0, sqrt(where(s > 0, s, 1)), 0), written for a finite derivative, is sqrt(s)."""
    base, zero = choice.operands
    if choice.op not in ("eq", "gt", "le", "ne") or zero.number != 0 or base.low < 0:
        return None
    side = choice.op in ("gt", "ne")
    root = cases[side]
    if cases[not side].number != 0 or root.op != "power" or root.params["exponent"] <= 0:
        return None
    (inner,) = root.operands
    if inner.op == "select_n" and inner.operands[0] is choice:
        inner = inner.operands[1 + side]
    if inner is not base:
        return None
    found = holes(base) if choice.op == "gt" else {}
    root = cleaned(base, found) ** root.params["exponent"]
    return is_missing(found).apply("select_n", root, cases[0]) if found else root


def _select_n(node: Node, guard: bool = False) -> Node | None:
    """where(p > q, u, v) is max(u, v) if u - v is a positive multiple of p - q.

    Where p or q is NaN it is v. If v may be a number there, the maximum needs a guard, which would
    hide it from `piecewise`. So it is made only on request.
    """
    choice, *cases = node.operands
    if choice.number is not None:
        return cases[int(choice.number)]
    if not choice.moves or choice.op not in COMPARISONS:
        return None
    if (root := _guarded_root(choice, cases)) is not None or choice.op in ("eq", "ne"):
        return root
    switch, gap = _difference(*choice.operands), _difference(cases[1], cases[0])
    if not switch or switch.keys() != gap.keys():
        return None
    ratios = [gap[term] / switch[term] for term in switch]
    tolerance = node.rounding
    if not all(math.isfinite(r) and math.isclose(r, ratios[0], rel_tol=tolerance) for r in ratios):
        return None
    larger = (ratios[0] > 0) == (choice.op in ("ge", "gt"))
    otherwise, chosen = cases
    if found := holes(choice, but=otherwise):
        if not guard:
            return None
        loser = otherwise - 1 if larger else otherwise + 1
        chosen = is_missing(found).apply("select_n", cleaned(chosen, found), loser)
    return chosen.apply("max" if larger else "min", otherwise)


def guarded_extreme(node: Node) -> Node | None:
    """A `where` as a maximum or a minimum, though its comparison may meet a NaN in the data."""
    if node.op != "select_n" or not node.moves or not node.real:
        return None
    node.graph.origin = node.origin
    extreme = _select_n(node, guard=True)
    return extreme and extreme.broadcast(node.shape)


def with_extremes(roots: Sequence[Node]) -> Sequence[Node]:
    """The roots with every such `where` respelt."""
    changes = {node: new for node in in_order(roots) if (new := guarded_extreme(node))}
    return roots[0].graph.substitute(roots, changes) if changes else roots


def with_ramps(roots: Sequence[Node]) -> list[Node]:
    """The roots with each relu(r) ** p, for p >= 2, as one operation that has a derivative.

    As a kink it would have a multiplier that vanishes, which slows an interior-point method.
    """
    roots, changes = with_extremes(roots), {}
    for node in in_order(roots):
        if not (node.op == "power" and node.moves and node.params["exponent"] >= 2):
            continue
        (hinge,), exponent = node.operands, node.params["exponent"]
        if hinge.op == "max" or (hinge.op == "min" and exponent.is_integer()):
            zero, argument = sorted(hinge.operands, key=lambda operand: operand.moves)
            if zero.number == 0:
                node.graph.origin, sign = node.origin, KINKS[hinge.op]
                ramp = (argument * sign).apply("ramp", exponent=exponent) * sign**exponent
                changes[node] = ramp.broadcast(node.shape)
    return roots[0].graph.substitute(roots, changes) if changes else list(roots)


_RULES = {
    "abs": _abs,
    "clamp": _clamp,
    "dot_general": _dot_general,
    "max": _extreme,
    "min": _extreme,
    "mul": _mul,
    "neg": _neg,
    "power": _power,
    "reduce_max": _reduce_extreme,
    "reduce_min": _reduce_extreme,
    "select_n": _select_n,
}


def respell(node: Node) -> Node | None:
    """A better node of the same value, for a new one that depends on x."""
    if not node.real:
        return None
    if node.size == 0:
        return node.like(0)
    return _RULES[node.op](node) if node.op in _RULES else None

"""Interval arithmetic, which proves that a value is nonnegative or a weight negative.

A level may lie anywhere above its kink, so a convex kink of x has no upper bound here, and a
concave one no lower bound.
"""

import math
import sys

import jax.numpy as jnp
import numpy as np

from .graph import Node
from .operations import COMPARISONS, INCREASING, INDEXED, KINKS, SELECTIONS, fault, is_curved

Range = tuple[float, float]
_WHOLE = -math.inf, math.inf
_POSITIVE = sys.float_info.min
#: These mean the same for whole numbers.
_EXACT = SELECTIONS | set("abs add convert_element_type iota max min mul neg select_n sub".split())


def _product(left: Range, right: Range) -> Range:
    corners = [a * b if a and b else 0.0 for a in left for b in right]
    return min(corners), max(corners)


def _hull(ranges: list[Range]) -> Range:
    return min(low for low, _ in ranges), max(high for _, high in ranges)


def _magnitude(low: float, high: float) -> Range:
    return max(low, -high, 0.0), max(-low, high)


def _power(base: Range, exponent: float) -> Range:
    if exponent % 2 == 0:
        base = _magnitude(*base)
    elif not exponent.is_integer():
        base = max(base[0], 0.0), max(base[1], 0.0)
    if exponent < 0 and base[0] < 0 <= base[1]:
        return _WHOLE
    ends = [float(np.power(end + 0.0, exponent)) for end in base]
    return min(ends), max(ends)


def _comparison(op: str, left: Range, right: Range) -> Range:
    if op in ("le", "lt"):
        left, right = right, left
    if op in ("gt", "lt"):
        return float(left[0] > right[1]), float(left[1] > right[0])
    if op in ("ge", "le"):
        return float(left[0] >= right[1]), float(left[1] >= right[0])
    return 0.0, 1.0


def _sum(terms: Range, fewest: float, most: float) -> Range:
    return _product(terms, (fewest, most))


def _linear(node: Node, ranges: list[Range]) -> Range | None:
    op, first = node.op, ranges[0]
    if op in SELECTIONS:
        return _hull(ranges)
    if op in ("scatter-add", "scatter_add"):
        low, high = _sum(ranges[2], 0, node.operands[2].size)
        return first[0] + low, first[1] + high
    if op in INDEXED:
        fill = node.params.get("fill_value")
        filled = [] if fill is None or math.isnan(fill) else [(float(fill), float(fill))]
        return _hull([ranges[k] for k in INDEXED[op]] + filled)
    if op == "select_n":
        choice = node.operands[0].number
        return _hull(ranges[1:]) if choice is None else ranges[1 + int(choice)]
    if op == "convert_element_type":
        whole = not node.operands[0].real and np.dtype(node.dtype).kind == "i"
        return first if node.real or whole else None
    if op == "neg":
        return -first[1], -first[0]
    if op == "add":
        return first[0] + ranges[1][0], first[1] + ranges[1][1]
    if op == "sub":
        return first[0] - ranges[1][1], first[1] - ranges[1][0]
    if op == "reduce_sum":
        count = node.operands[0].size / max(node.size, 1)
        return _sum(first, count, count)
    if op in ("cumsum", "reduce_window_sum"):
        return _sum(first, 0, node.operands[0].size)
    return None


def _nonlinear(node: Node, ranges: list[Range]) -> Range | None:
    op, first = node.op, ranges[0]
    if op == "mul":
        return _product(*ranges)
    if op == "dot_general":
        summed = node.params["dimension_numbers"][0][0]
        count = math.prod(node.operands[0].shape[axis] for axis in summed)
        return _sum(_product(*ranges), count, count)
    if op == "div":
        return _product(first, _power(ranges[1], -1.0))
    if op == "power":
        return _power(first, node.params["exponent"])
    if op == "ramp" or (op == "pow" and first[0] >= 0):
        return 0.0, math.inf
    if op in INCREASING:
        low, high = (float(INCREASING[op](np.float64(end))) for end in first)
        return (max(low, _POSITIVE), max(high, _POSITIVE)) if op == "exp" else (low, high)
    if op == "cosh":
        return 1.0, math.inf
    if op == "increasing" and node.params["name"].startswith("logaddexp"):
        return max(low for low, _ in ranges), math.inf
    return None


def _kink(node: Node, ranges: list[Range]) -> Range:
    op, first = node.op, ranges[0]
    if op == "abs":
        return _magnitude(*first)
    if op in ("max", "min"):
        choose = max if op == "max" else min
        return choose(first[0], ranges[1][0]), choose(first[1], ranges[1][1])
    if op == "largest":
        return _sum(first, node.params["count"], node.params["count"])
    if op in ("reduce_max", "reduce_min"):
        return first
    return (0.0, math.inf) if op == "norm" or node.params.get("nonnegative") else _WHOLE


def _range(node: Node) -> Range | None:
    op, ranges = node.op, [(operand.low, operand.high) for operand in node.operands]
    if op in COMPARISONS:
        return _comparison(op, *ranges)
    if node.dtype == bool:
        return _hull(ranges) if op in SELECTIONS else (0.0, 1.0)
    if not node.real and not (jnp.issubdtype(node.dtype, jnp.signedinteger) and op in _EXACT):
        return None
    if op == "iota":
        return 0.0, node.shape[node.params["dimension"]] - 1.0
    if op in KINKS:
        low, high = _kink(node, ranges)
        if not node.moves:
            return low, high
        return (low, math.inf) if KINKS[op] > 0 else (-math.inf, high)
    return (_linear(node, ranges) or _nonlinear(node, ranges)) if ranges else None


def describe(node: Node) -> None:
    """Fill in what follows for a new node from its operands."""
    node.given = any(operand.given for operand in node.operands)
    node.moves = any(operand.moves for operand in node.operands)
    low, high = _range(node) or _WHOLE
    node.low = -math.inf if math.isnan(low) else low
    node.high = math.inf if math.isnan(high) else high
    if node.moves:
        node.curved = is_curved(node) or any(operand.curved for operand in node.operands)
        node.fault = fault(node)
        node.rough = node.fault is not None or any(operand.rough for operand in node.operands)

"""Roots of sums of squares, which are norms however the sum is spelt."""

import math
from itertools import permutations

import jax.numpy as jnp
import numpy as np
from jax import lax

from .graph import Node, Shape
from .polynomial import Unrecognised
from .rules import factors

#: A sum of squares, as arrays with one more axis than it has. That axis is first, and is summed.
Roots = list[Node]
_CLIP = lax.GatherScatterMode.CLIP


def _root(data: Node) -> Node:
    """The square root of data. It is NaN if a traced value is negative, so that a solve fails."""
    if data.number is not None and data.number >= 0:
        return data.like(math.sqrt(data.number))
    if data.op == "power" and data.params["exponent"] == 2:
        return data.operands[0].apply("abs")
    if data.high <= 0 or -math.inf < data.low < 0:
        raise Unrecognised
    # The floor keeps two derivatives finite at a weight of zero, and the chain rule exact.
    floor = 0.0 if data.low > 0 else math.sqrt(jnp.finfo(data.dtype).tiny)
    return (data + floor) ** 0.5


def _leading(node: Node, shape: Shape) -> Node:
    """An operand, stretched to the shape of its result and given a first axis of length 1."""
    return node.broadcast(shape).reshape((1, *shape))


def _stretched(roots: Roots, shape: Shape, axes: tuple[int, ...]) -> Roots:
    """The roots of a broadcast that puts their axes at these places."""
    placed = (0, *(axis + 1 for axis in axes))
    return [
        root
        if root.shape[1:] == shape
        else root.arranged("broadcast_in_dim", (root.shape[0], *shape), broadcast_dimensions=placed)
        for root in roots
    ]


def _within(operand: Node, shape: Shape) -> Roots:
    """The roots of an operand of an entrywise operation."""
    return _stretched(_roots(operand), shape, tuple(range(len(operand.shape))))


def _summed(roots: Roots, axes: list[int], shape: Shape) -> Roots:
    summed = [0, *(axis + 1 for axis in axes)]
    order = [*summed, *(axis for axis in range(len(summed) + len(shape)) if axis not in summed)]
    count = math.prod(shape)
    return [root.transpose(order).reshape((root.size // count, *shape)) for root in roots]


def _quadratic_form(left: Node, right: Node) -> Roots:
    """u'Pu is the sum of the squares of L'u, where P = LL'."""
    for (first, vector), (second, product) in permutations(map(factors, (left, right))):
        if product.op != "dot_general" or product.params["dimension_numbers"][1][0]:
            continue
        matrix, moving = sorted(product.operands, key=lambda operand: operand.moves)
        third, same = factors(moving)
        square = len(vector.shape) == len(product.shape) == 1 and matrix.shape == vector.shape * 2
        scalars = not (first.shape or second.shape or third.shape)
        if same is vector and square and scalars and not matrix.moves:
            if matrix.dtype == vector.dtype == product.dtype:
                factor = matrix.apply("mul", first * second * third).apply("factor")
                settings = {"dimension_numbers": (((0,), (0,)), ((), ())), "precision": "highest"}
                return [factor.arranged("dot_general", vector.shape, vector, **settings)]
    raise Unrecognised


def _weighted_sum(node: Node) -> Roots:
    """A product with a matrix of weights, as a sum of entrywise products."""
    summed, shared = node.params["dimension_numbers"]
    rank, start = len(node.shape), len(shared[0])
    shape = (*node.shape, *(node.operands[0].shape[axis] for axis in summed[0]))
    sides = []
    for side, operand in enumerate(node.operands):
        free = [a for a in range(len(operand.shape)) if a not in (*summed[side], *shared[side])]
        axes = (*range(len(shared[0])), *range(start, start + len(free)), *range(rank, len(shape)))
        ordered = operand.astype(node.dtype).transpose([*shared[side], *free, *summed[side]])
        sides.append(ordered.arranged("broadcast_in_dim", shape, broadcast_dimensions=axes))
        start += len(free)
    return _summed(_roots(sides[0].apply("mul", sides[1])), [*range(rank, len(shape))], node.shape)


def _segment_sum(node: Node) -> Roots:
    """Each segment's norm has every entry, and those of other segments are zero."""
    start, indices, terms = node.operands
    numbers, mode = node.params["dimension_numbers"], node.params["mode"]
    vectors = len(node.shape) == len(terms.shape) == 1 and indices.shape == (terms.size, 1)
    if not vectors or numbers.update_window_dims or indices.moves or mode == _CLIP:
        raise Unrecognised
    segments = node.graph.constant(np.arange(node.size, dtype=indices.dtype)[None])
    member = indices.apply("eq", segments).reshape((1, terms.size, node.size))
    columns = [root.reshape((*root.shape, 1)) for root in _roots(terms)]
    masked = [member.apply("select_n", node.like(0), column) for column in columns]
    return [*_roots(start), *_summed(masked, [0], node.shape)]


def _picked(node: Node) -> Roots:
    """A selection from arrays of single squares is the square of that selection."""
    operands = list(node.operands)
    if node.op == "gather" and (operands[1].moves or node.params["fill_value"] is not None):
        raise Unrecognised
    for place, operand in enumerate(operands[:1] if node.op == "gather" else operands):
        roots = _roots(operand)
        if len(roots) != 1 or roots[0].shape[0] != 1:
            raise Unrecognised
        operands[place] = roots[0].reshape(operand.shape)
    return [_leading(node.graph.remake(node, operands), node.shape)]


def _arranged(node: Node) -> Roots:
    """The roots of an operation that moves the entries of one operand."""
    op, params, roots = node.op, node.params, _roots(node.operands[0])
    if op == "broadcast_in_dim":
        return _stretched(roots, node.shape, params["broadcast_dimensions"])
    if op == "transpose":
        return [root.transpose([0, *(a + 1 for a in params["permutation"])]) for root in roots]
    if op == "squeeze" or (op == "reshape" and params.get("dimensions") is None):
        return [root.reshape((root.shape[0], *node.shape)) for root in roots]
    if op != "slice":
        raise Unrecognised
    return [
        root.arranged(
            "slice",
            (root.shape[0], *node.shape),
            start_indices=(0, *params["start_indices"]),
            limit_indices=(root.shape[0], *params["limit_indices"]),
            strides=params["strides"] and (1, *params["strides"]),
        )
        for root in roots
    ]


def _roots(node: Node) -> Roots:
    op, operands, shape = node.op, node.operands, node.shape
    moving = [operand for operand in operands if operand.moves]
    if not node.moves:
        return [] if node.number == 0 else [_leading(_root(node), shape)]
    if op == "power" and node.params["exponent"] == 2:
        return [_leading(operands[0], shape)]
    if op == "add":
        return [root for operand in operands for root in _within(operand, shape)]
    if op == "reduce_sum":
        (terms,) = operands
        if terms.op == "mul" and not shape and all(each.moves for each in terms.operands):
            return _quadratic_form(*terms.operands)
        return _summed(_roots(terms), list(node.params["axes"]), shape)
    if op == "dot_general" and len(moving) == 1:
        return _weighted_sum(node)
    if op == "dot_general" and not shape:
        return _quadratic_form(*operands)
    if len(moving) == 1 and (op == "mul" or (op == "div" and operands[0].moves)):
        scale = _leading(_root(operands[operands[0].moves]), shape)
        return [root.apply(op, scale) for root in _within(moving[0], shape)]
    if op == "select_n" and operands[0].dtype == bool and not operands[0].moves:
        choice, zero = _leading(operands[0], shape), node.like(0)
        masked = [choice.apply("select_n", root, zero) for root in _within(operands[1], shape)]
        return masked + [choice.apply("select_n", zero, r) for r in _within(operands[2], shape)]
    if op in ("concatenate", "gather", "rev", "stack"):
        return _picked(node)
    if op in ("scatter-add", "scatter_add"):
        return _segment_sum(node)
    if len(operands) != 1:
        raise Unrecognised
    return _arranged(node)


def as_norm(node: Node) -> Node | None:
    """A positive fractional power of a sum of squares, as a power of a norm."""
    if node.op != "power" or node.params["exponent"] <= 0 or node.params["exponent"].is_integer():
        return None
    (base,), exponent = node.operands, node.params["exponent"]
    node.graph.origin = node.origin
    if base.op == "max" and any(not each.moves and each.low >= 0 for each in base.operands):
        squares, floor = sorted(base.operands, key=lambda each: not each.moves)
        return (squares**exponent).apply("max", floor**exponent)
    try:
        first, *others = _roots(base)
    except Unrecognised:
        return None
    if not others and first.shape[0] == 1:
        return first.reshape(node.shape).apply("abs") ** (2 * exponent)
    return first.arranged("norm", node.shape, *others) ** (2 * exponent)

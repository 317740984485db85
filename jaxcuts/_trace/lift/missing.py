"""NaN in the data. A comparison with it is false, so a `where` may drop it, and a kink may not.

A respelling of such a `where` reads numbers in place of the NaN, and is overruled in those entries.
The masks depend on the data alone, so they hide no structure in x.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from .graph import Node, in_order
from .operations import COMPARISONS, INCREASING, POSITIVE_MAPS

#: Each mask is positive in entries that are NaN, and is listed with the data that make them so.
Holes = dict[Node, tuple[Node, ...]]

_ENTRYWISE = {*COMPARISONS, *INCREASING, *"abs add div max min mul neg power sub".split()}
_LOGIC = {"and": all, "not": lambda truths: not truths[0], "or": any}


def _total(found: Holes, like: Node) -> Node:
    return sum((mask.astype(like.dtype) for mask in found), like.like(0))


def _filled(datum: Node, missing: float, present: Node) -> Node:
    return datum.apply("eq", datum).apply("select_n", datum.like(missing), present)


def _is_filled(node: Node) -> bool:
    if node.op != "select_n" or node.operands[0].op != "eq":
        return False
    test, missing, present = node.operands
    return test.operands == (present, present) and missing.number is not None


def _is_total(node: Node) -> bool:
    """Whether an entrywise operation makes no NaN of finite numbers."""
    if node.op == "div":
        return node.operands[1].low > 0 or node.operands[1].high < 0
    if node.op == "power":
        return node.params["exponent"].is_integer()
    return not node.op.startswith("log")


def _holes(node: Node, inner: list[Holes]) -> Holes:
    op, operands = node.op, node.operands
    if not (node.real or op in COMPARISONS) or _is_filled(node):
        return {}
    stretches = op == "broadcast_in_dim" and not operands[0].shape
    spreads = stretches or (op in _ENTRYWISE and (node.moves or node.real))
    spread = {mask: data for each in inner if spreads for mask, data in each.items()}
    if not node.moves and node.real and not (spreads and _is_total(node)):
        if operands:
            sound = not any(inner) and (not node.given or op in (*POSITIVE_MAPS, "dot_general"))
        else:
            sound = node.low > -np.inf or node.high < np.inf
        return {} if sound else spread | {_filled(node, 1, node.like(0)): (node,)}
    if spreads or not node.moves:
        return spread
    if op == "select_n" and operands[0].moves:
        return {mask: data for mask, data in inner[1].items() if mask in inner[-1]}
    if op not in (*POSITIVE_MAPS, "reduce_max", "reduce_min") or not any(inner):
        return {}
    if any(operand.moves and not operand.real for operand in operands):
        return {}
    pairs = zip(inner, operands, strict=True)
    masks = [_total(each, o).broadcast(o.shape) if o.real else o for each, o in pairs]
    data = tuple(datum for each in inner for part in each.values() for datum in part)
    return {node.graph.remake(node, masks): tuple(dict.fromkeys(data))}


def holes(node: Node, but: Node | None = None) -> Holes:
    """Where the data may make a node NaN, or an operand of a comparison, and not the other node.

    A matrix that multiplies x is left out. A NaN in it spoils every derivative in any case.
    """
    found: dict[Node | None, Holes] = {None: {}}
    origin = node.graph.origin
    for each in in_order([node] if but is None else [node, but]):
        found[each] = _holes(each, [found[operand] for operand in each.operands])
    node.graph.origin = origin
    return {mask: data for mask, data in found[node].items() if mask not in found[but]}


def is_missing(found: Holes) -> Node:
    """True in each of these holes."""
    return _total(found, next(iter(found))).apply("gt", 0)


def _with(root: Node, changes: dict[Node, Node]) -> Node:
    """The root with some nodes replaced, though not within the replacements."""
    new, origin = dict(changes), root.graph.origin
    for node in in_order([root], lambda node: () if node in changes else node.operands):
        if node not in changes:
            new[node] = root.graph.remake(node, [new[operand] for operand in node.operands])
    root.graph.origin = origin
    return new[root]


def cleaned(node: Node, found: Holes) -> Node:
    """The node with numbers in these holes, which keep the data within their known ranges."""
    data = [datum for part in found.values() for datum in part]
    return _with(node, {d: _filled(d, min(max(1, d.low), d.high), d) for d in data})


def _decided(nodes: Sequence[Node], tests: Sequence[Node]) -> Node:
    """The last of the nodes, where these comparisons meet a NaN."""
    truths = {test: test.op == "ne" for test in tests}
    for node in nodes:
        if node.op in _LOGIC:
            known = [truths[operand] for operand in node.operands if operand in truths]
            if len(known) == len(node.operands) or (node.op == "or") in known:
                truths[node] = _LOGIC[node.op](known)
    return _with(nodes[-1], {n: n.like(truth).broadcast(n.shape) for n, truth in truths.items()})


def guarded(respelt: Node, nodes: Sequence[Node]) -> Node:
    """A respelling of the last of some entrywise nodes, made right where they compare a NaN."""
    met = {node: holes(node) for node in nodes if node.op in COMPARISONS}
    groups: dict[tuple[Node, ...], Holes] = defaultdict(dict)
    for found in met.values():
        for mask, data in found.items():
            groups[tuple(test for test in met if mask in met[test])][mask] = data
    guards = []
    for tests, found in groups.items():
        left = holes(otherwise := _decided(nodes, tests))
        if dropped := {mask: data for mask, data in found.items() if mask not in left}:
            respelt = cleaned(respelt, dropped)
            guards.append((is_missing(dropped), otherwise))
    for missing, otherwise in guards:
        respelt = missing.apply("select_n", respelt, otherwise)
    return respelt

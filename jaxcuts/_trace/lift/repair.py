"""Respelling what cannot be lifted as it stands, until nothing is left or nothing helps."""

from collections.abc import Sequence

from .graph import Node, in_order, readers_of
from .norms import as_norm
from .piecewise import piecewise
from .ranked import ranked
from .rules import guarded_extreme, with_extremes, with_ramps
from .signs import Signs, follow

#: Each round uncovers what lies within the expressions that the one before respelt.
_MOST_ROUNDS = 32


def _root(node: Node, signs: Signs) -> Node | None:
    if (norm := as_norm(node)) is not None:
        return norm
    # Where the operand touches zero a root has a convex kink, which no convex function falls with.
    falls = all(slope.sign < 0 for slope in signs.slopes[node])
    if falls and 0 < node.params["exponent"] < 1:
        node.graph.origin = node.origin
        return node.operands[0].apply("power", **node.params, smooth=True)
    return None


def _changes(offender: Node, signs: Signs, readers: dict[Node, list[Node]]) -> dict[Node, Node]:
    offender.graph.origin = offender.origin
    if offender.op in ("eigh", "sort", "svd", "top_k"):
        return ranked(offender, readers)
    if offender.op == "power":
        root = _root(offender, signs)
        return {} if root is None else {offender: root}
    for old, new in piecewise(offender, readers):
        return {} if old in in_order([new]) else {old: new}
    extreme = guarded_extreme(offender)
    return {} if extreme is None else {offender: extreme}


def _repaired(outputs: Sequence[Node], convex: bool) -> tuple[Sequence[Node], Signs]:
    signs = follow(outputs, convex)
    for _ in range(_MOST_ROUNDS):
        readers, changes = readers_of(in_order(outputs)), {}
        for offender in signs.offenders:
            changes |= _changes(offender, signs, readers)
        if not changes:
            break
        outputs = outputs[0].graph.substitute(outputs, changes)
        signs = follow(outputs, convex)
    outputs = with_ramps(outputs)
    return outputs, follow(outputs, convex)


def repaired(outputs: Sequence[Node], convex: bool = True) -> tuple[Sequence[Node], Signs]:
    """Outputs of the same values, and their signs. Any offender that is left is an obstacle."""
    first = with_extremes(outputs)
    found = _repaired(first, convex)
    # A `where` may be convex only as a part of a piecewise quadratic.
    return _repaired(outputs, convex) if found[1].offenders and first is not outputs else found


def with_offset_norms(outputs: Sequence[Node]) -> Sequence[Node]:
    """The outputs with sqrt(r @ r + c) as a norm. It is smooth, but as sharp as c is small."""
    roots = [node for node in in_order(outputs) if node.moves and node.op == "power"]
    smooth = [node for node in roots if node.fault is None and node.params["exponent"] == 0.5]
    changes = {node: norm for node in smooth if (norm := as_norm(node)) is not None}
    return outputs[0].graph.substitute(outputs, changes) if changes else outputs

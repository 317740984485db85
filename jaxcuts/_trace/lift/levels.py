"""Putting a level in place of each kink, with maxima of maxima folded into one."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from .graph import Node, Shape, in_order, readers_of
from .operations import KINKS


class Kink(NamedTuple):
    """Independent convex kinks of one kind.

    Attributes:
        kind: `"pair"`, `"maximum"`, `"largest"`, `"norm"` or `"eigenvalue"`.
        groups: how many there are.
        branches: 2 for a pair, the length of the reduced axis, or the order of the matrix.
        count: k in the sum of the k largest entries or eigenvalues, and otherwise 1.
        name: what the user would call it.
        source: the user's line, as `file.py:12`.
    """

    kind: str
    groups: int
    branches: int
    count: int  # pyright: ignore[reportIncompatibleMethodOverride]
    name: str
    source: str


#: An array and the axes over which its largest entry is taken. A scalar serves every group.
Part = tuple[Node, tuple[int, ...]]
_NAMES = {"max": "maximum", "min": "minimum", "reduce_max": "max", "reduce_min": "min"}
#: Library functions that name a kink better than the operation within them does.
_CALLERS = "huber_loss hinge_loss leaky_relu relu clip hypot std norm where".split()
#: So many like kinks from one line were made by a loop.
_FEWEST_IN_LOOP = 4


def columns(parts: Sequence[Part], groups: int) -> Node:
    """The parts as one array with a column for each group."""
    blocks = []
    for node, axes in parts:
        kept = [axis for axis in range(len(node.shape)) if axis not in axes]
        count = math.prod(node.shape[axis] for axis in axes)
        block = node.transpose([*axes, *kept]).reshape((count, node.size // count))
        blocks.append(block.broadcast((count, groups)))
    return blocks[0].joined(0, *blocks[1:])


def _long(shape: Shape) -> list[int]:
    return [axis for axis, length in enumerate(shape) if length != 1]


class _Folder:
    """Lists the branches of a maximum, and of those within it that nothing else reads."""

    def __init__(self, roots: Sequence[Node]) -> None:
        readers = readers_of(in_order(roots))
        self._private = {node for node in readers if len(readers[node]) == 1} - set(roots)

    def _may_open(self, node: Node) -> bool:
        return node.rough and node in self._private

    def entrywise(self, node: Node, sign: int, top: bool = False) -> list[Node]:
        """Arrays whose entrywise maximum is `sign * node`."""
        op, operands = node.op, node.operands
        if top or self._may_open(node):
            if op == "abs" and sign > 0:
                return [operands[0], -operands[0]]
            if op == ("max" if sign > 0 else "min"):
                return [each for side in operands for each in self._within(node, side, sign)]
            if op == "neg":
                return self.entrywise(operands[0], -sign)
            if op in ("add", "sub") and not all(operand.moves for operand in operands):
                signs = sign, sign if op == "add" else -sign
                place = int(operands[1].moves)
                inner = self._within(node, operands[place], signs[place])
                if len(inner) > 1:
                    return [each + operands[1 - place] * signs[1 - place] for each in inner]
        return [node if sign > 0 else -node]

    def _within(self, node: Node, operand: Node, sign: int) -> list[Node]:
        # A kink that is stretched would have its branches repeated.
        if operand.shape == node.shape:
            return self.entrywise(operand, sign)
        return [operand if sign > 0 else -operand]

    def parts(self, node: Node, axes: tuple[int, ...], sign: int, top: bool = False) -> list[Part]:
        """Parts whose maximum is that of `sign * node` over these axes."""
        op, operands = node.op, node.operands
        if top or self._may_open(node):
            if op == "neg":
                return self.parts(operands[0], axes, -sign)
            if op == ("reduce_max" if sign > 0 else "reduce_min"):
                inner = node.params["axes"]
                kept = [axis for axis in range(len(operands[0].shape)) if axis not in inner]
                merged = tuple(sorted([*inner, *(kept[axis] for axis in axes)]))
                return self.parts(operands[0], merged, sign)
            if (inner := self._moved(node, axes)) is not None:
                found = [part for each in operands for part in self.parts(each, inner, sign)]
                if len(found) > len(operands) or any(p[0].size > node.size for p in found):
                    return found
            elif op in ("max", "min") and all(each.shape in ((), node.shape) for each in operands):
                if KINKS[op] == sign:
                    sides = [(each, axes if each.shape else ()) for each in operands]
                    return [part for side in sides for part in self._side(node, *side, sign)]
        branches = self.entrywise(node, sign, top)
        return [
            (each.broadcast(node.shape), axes) if each.shape else (each, ()) for each in branches
        ]

    def _side(self, node: Node, side: Node, axes: tuple[int, ...], sign: int) -> list[Part]:
        if side.shape == node.shape:
            return self.parts(side, axes, sign)
        return [(side if sign > 0 else -side, ())]

    def _moved(self, node: Node, axes: tuple[int, ...]) -> tuple[int, ...] | None:
        """The same axes in the operands of an operation that only arranges them."""
        op, before = node.op, node.operands[0].shape
        if op == "concatenate":
            return axes if node.params["dimension"] in axes else None
        if op == "stack":
            new = node.params["axis"]
            return tuple(a - (a > new) for a in axes if a != new) if new in axes else None
        if op not in ("broadcast_in_dim", "reshape", "squeeze") or math.prod(before) != node.size:
            return None
        old, new = _long(before), _long(node.shape)
        if set(new) <= set(axes):
            return tuple(range(len(before)))
        permutes = op == "reshape" and node.params.get("dimensions") is not None
        if permutes or [before[a] for a in old] != [node.shape[a] for a in new]:
            return None
        return tuple(a for a, b in zip(old, new, strict=True) if b in axes)


def _name(node: Node) -> str:
    if node.op == "rounded":
        return "huber"
    if "name" in node.params:
        return node.params["name"]
    called = next((name for name in _CALLERS if name in node.origin.functions), None)
    return (called or _NAMES.get(node.op, node.op)).removesuffix("_loss")


def _arguments(node: Node, folder: _Folder) -> tuple[str, list[Node]]:
    """The kind of a kink, and what its level is given."""
    op, groups = node.op, node.size

    def flat(each: Node) -> Node:
        return each.broadcast((groups,)) if not each.shape else each.reshape((groups,))

    if op == "rounded":
        return "pair", [flat(each.broadcast(node.shape)) for each in node.operands]
    if op == "eigenvalue":
        (matrix,) = node.operands
        return op, [matrix.reshape((groups, *matrix.shape[-2:]))]
    if op == "largest":
        return op, [columns([(node.operands[0], node.params["axes"])], groups)]
    if op == "norm":
        return op, [columns([(operand, (0,)) for operand in node.operands], groups)]
    parts = folder.parts(node, (), KINKS[op], top=True)
    reduces = any(part.shape[axis] > 1 for part, axes in parts for axis in axes)
    if len(parts) == 2 and not reduces:
        return "pair", [flat(part) for part, _ in parts]
    return "maximum", [columns(parts, groups)]


def _levels(roots: Sequence[Node]) -> dict[tuple[Kink, int, int], list[Node]]:
    """The levels of each description, depth of nesting and number of arguments."""
    depths, found = {}, defaultdict(list)
    for node in in_order(roots):
        depths[node] = max((depths[operand] for operand in node.operands), default=0)
        if node.op == "level":
            depths[node] += 1
            found[node.params["kink"], depths[node], len(node.operands)].append(node)
    return found


def _merged(roots: Sequence[Node]) -> list[Node]:
    """The roots with one level for all those that a loop in Python made, to be compiled once."""
    changes = {}
    for (kink, *_), levels in _levels(roots).items():
        if len(levels) < _FEWEST_IN_LOOP:
            continue
        axis, size = int(kink.kind not in ("eigenvalue", "pair")), kink.groups
        sides = zip(*(level.operands for level in levels), strict=True)
        first, *others = (side[0].joined(axis, *side[1:]) for side in sides)
        kink = kink._replace(groups=size * len(levels))
        whole = first.arranged("level", (kink.groups,), *others, kink=kink)
        for start, level in zip(range(0, kink.groups, size), levels, strict=True):
            limits = {"start_indices": (start,), "limit_indices": (start + size,)}
            changes[level] = whole.arranged("slice", (size,), **limits)
    return roots[0].graph.substitute(roots, changes)


def with_levels(roots: Sequence[Node], kinks: Sequence[Node], dtype: object) -> list[Node]:
    """The roots with a `level` node for each kink. Its arguments and value have this dtype."""
    if not kinks:
        return list(roots)
    folder, changes = _Folder(roots), {}
    graph = roots[0].graph
    graph.respell = None
    for node in kinks:
        graph.origin = node.origin
        kind, arguments = _arguments(node, folder)
        first = arguments[0].shape
        branches = 2 if kind == "pair" else first[-1] if kind == "eigenvalue" else first[0]
        count = node.params.get("count", 1)
        kink = Kink(kind, node.size, branches, count, _name(node), node.origin.source)
        operands = [argument.astype(dtype) for argument in arguments]
        level = graph.make("level", operands, (node.size,), dtype, {"kink": kink})
        value = level.astype(node.dtype).reshape(node.shape)
        changes[node] = value if KINKS[node.op] > 0 else -value
    return _merged(graph.substitute(roots, changes))

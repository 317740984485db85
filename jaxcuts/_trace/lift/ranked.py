"""Sorted values, eigenvalues and singular values, of which the k largest have a convex sum.

Each entry of such an array is numbered by its group and its rank. The numbers are followed through
slices and the like, up to a sum, a maximum, or a slice that keeps only an extreme rank.
"""

import math
from typing import NamedTuple

import numpy as np

from .graph import Node
from .rules import factors

_REDUCTIONS = {"reduce_max", "reduce_min", "reduce_sum"}


def _transposed(matrices: Node) -> Node:
    rank = len(matrices.shape)
    return matrices.transpose([*range(rank - 2), rank - 1, rank - 2])


def _is_symmetrised(matrices: Node) -> bool:
    """Whether this is a multiple of M + M'."""
    weight, total = factors(matrices)
    if weight.shape or total.op != "add":
        return False
    rank = len(total.shape)
    return any(
        second.op == "transpose"
        and second.operands[0] is first
        and tuple(second.params["permutation"]) == (*range(rank - 2), rank - 1, rank - 2)
        for first, second in (total.operands, total.operands[::-1])
    )


def _as_eigh_reads(matrices: Node, lower: bool) -> Node:
    """The symmetric matrices that have this triangle."""
    if _is_symmetrised(matrices):
        return matrices
    triangle = np.tri(matrices.shape[-1], dtype=bool)
    kept = matrices.graph.constant(triangle if lower else triangle.T)
    kept = kept.reshape((1,) * (len(matrices.shape) - 2) + kept.shape)
    return kept.apply("select_n", _transposed(matrices), matrices)


def _dilation(matrices: Node) -> Node:
    """[[0, M], [M', 0]], whose eigenvalues are zeros and the singular values with both signs."""
    groups, rows, columns = matrices.shape
    upper, lower = (matrices.like(0).broadcast((groups, n, n)) for n in (rows, columns))
    return upper.joined(2, matrices).joined(1, _transposed(matrices).joined(2, lower))


class _Spectrum(NamedTuple):
    """Groups of values, each a vector's entries or a matrix's eigenvalues or singular values.

    Attributes:
        source: the vector or matrix of each group, along the first axis.
        length: how many values a group has.
    """

    kind: str
    source: Node
    length: int

    def total(self, groups: np.ndarray, count: int, sign: int) -> Node | None:
        """For these groups, the sum of the largest values if `sign` is 1, or else of the least."""
        source, whole = self.source, count == self.length
        if not np.array_equal(groups, np.arange(source.shape[0])):
            shape = groups.size, *source.shape[1:]
            source = source.arranged("take", shape, rows=tuple(groups.tolist()))
        if self.kind == "singular":
            if sign < 0 and not whole:
                return None
            name = "spectral norm" if count == 1 else "nuclear norm" if whole else "singular values"
            settings = {"count": count, "name": name, "nonnegative": True}
            return _dilation(source).arranged("eigenvalue", groups.shape, **settings)
        if whole and self.kind == "eigenvalues":
            identity = source.graph.constant(np.eye(count, dtype=source.dtype)[None])
            return source.apply("mul", identity).reduce("reduce_sum", (1, 2))
        if whole:
            return source.reduce("reduce_sum", (1,))
        if self.kind == "eigenvalues":
            return (source * sign).arranged("eigenvalue", groups.shape, count=count) * sign
        if count == 1:
            return source.reduce("reduce_max" if sign > 0 else "reduce_min", (1,))
        return (source * sign).reduce("largest", (1,), count=count) * sign


class _View(NamedTuple):
    """An array of ranked values times a scalar, or of the magnitudes of those.

    Attributes:
        places: for each entry, its group times the length of a group, plus its rank from the top.
    """

    places: np.ndarray
    weight: Node
    magnitudes: bool = False


def _spectrum(node: Node) -> tuple[_Spectrum, np.ndarray] | None:
    """What a result of `sort`, `top_k`, `eigh` or `svd` holds, and the places of its entries."""
    op, params, source = node.op, node.params, node.operands[0]
    if node.index != (op == "eigh") or not source.real or params.get("subset_by_index"):
        return None
    last = len(node.shape) - 1
    if op in ("sort", "top_k"):
        axis = params.get("dimension", params.get("axis", last)) % len(node.shape)
        length = source.shape[axis]
        source = source.transpose([*(a for a in range(last + 1) if a != axis), axis])
        spectrum = _Spectrum("entries", source.reshape((source.size // length, length)), length)
    elif op == "svd" or (op == "eigh" and params["sort_eigenvalues"]):
        source = _as_eigh_reads(source, params["lower"]) if op == "eigh" else source
        source = source.reshape((math.prod(node.shape[:-1]), *source.shape[-2:]))
        axis, length = last, node.shape[-1]
        spectrum = _Spectrum("singular" if op == "svd" else "eigenvalues", source, length)
    else:
        return None
    ranks = np.arange(node.shape[axis])[:: -1 if op in ("eigh", "sort") else 1]
    groups = np.arange(spectrum.source.shape[0]).reshape(node.shape[:axis] + node.shape[axis + 1 :])
    return spectrum, np.moveaxis(groups[..., None] * length + ranks, -1, axis)


def _selected(node: Node, places: np.ndarray) -> np.ndarray | None:
    """The places after an operation that only picks or arranges entries."""
    op, params = node.op, node.params
    if op == "slice":
        strides = params["strides"] or [1] * places.ndim
        return places[tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]
    if op == "rev":
        return np.flip(places, params["dimensions"])
    if op == "transpose":
        return places.transpose(params["permutation"])
    if op == "unstack":
        return np.take(places, node.index, params["axis"])
    if op == "squeeze" or (op == "reshape" and params.get("dimensions") is None):
        return places.reshape(node.shape)
    return None


def _passed(node: Node, operand: Node, view: _View) -> _View | None:
    """The view of a node, from that of its one operand that depends on x."""
    if node.op == "abs":
        return _View(view.places, view.weight.apply("abs"), magnitudes=True)
    if node.op == "neg":
        return view._replace(weight=-view.weight)
    if node.op in ("div", "mul"):
        other = node.operands[node.operands[0] is operand]
        if other.shape or (node.op == "div" and other is node.operands[0]):
            return None
        return view._replace(
            weight=view.weight * other if node.op == "mul" else view.weight / other
        )
    places = _selected(node, view.places)
    return None if places is None else view._replace(places=np.asarray(places))


def _reduced(op: str, axes: tuple[int, ...], view: _View, spectrum: _Spectrum) -> Node | None:
    """A reduction of a view, flattened, if it takes the same extreme ranks of every group."""
    length, weight = spectrum.length, view.weight
    ranks = np.unique(view.places % length)
    reduced = math.prod(view.places.shape[axis] for axis in axes)
    if reduced % ranks.size:
        return None
    rows = np.moveaxis(view.places, axes, range(-len(axes), 0)).reshape(-1, reduced)
    places = np.sort(rows, axis=1).reshape(-1, ranks.size)
    groups = places[:, 0] // length
    if not np.array_equal(places, groups[:, None] * length + ranks):
        return None
    if view.magnitudes and spectrum.kind != "singular":
        if spectrum.kind != "eigenvalues" or ranks.size < length:
            return None
        spectrum = spectrum._replace(kind="singular")
    if op == "reduce_sum":
        count, sign = ranks.size, 1 if ranks[-1] == ranks.size - 1 else -1
        extreme = sign > 0 or ranks[0] == length - count
    else:
        count, sign = 1, 1 if (op == "reduce_max") == (weight.low >= 0) else -1
        extreme = (weight.low >= 0 or weight.high <= 0) and (0 if sign > 0 else length - 1) in ranks
    total = spectrum.total(groups, count, sign) if extreme else None
    if total is None:
        return None
    shape = len(rows), reduced // ranks.size
    total = (total * weight).broadcast(total.shape).reshape(shape)
    return total.reduce(op, (1,)) if shape[1] > 1 else total


def ranked(offender: Node, readers: dict[Node, list[Node]]) -> dict[Node, Node]:
    """Kinks in place of what reads the offender, if that is an array of ranked values."""
    found = _spectrum(offender)
    if found is None:
        return {}
    spectrum, changes = found[0], {}
    pending = [(offender, _View(found[1], offender.like(1)))]
    while pending:
        node, view = pending.pop()
        if (single := _reduced("reduce_sum", (), view, spectrum)) is not None:
            changes[node] = single.reshape(node.shape)
            continue
        for reader in readers[node]:
            if sum(operand.moves for operand in reader.operands) > 1:
                continue
            if reader.op in _REDUCTIONS:
                total = _reduced(reader.op, tuple(reader.params["axes"]), view, spectrum)
                changes |= {} if total is None else {reader: total.reshape(reader.shape)}
            elif (passed := _passed(reader, node, view)) is not None:
                pending.append((reader, passed))
    return changes

"""What the results of a branch or of a scan read."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from ..interpret import carried
from .constants import MOST_ENTRIES
from .rules import NoPattern, Reads

#: From a program and what is known of its inputs, the same of its outputs.
Run = Callable[[Any, list[Any]], list[Any]]

#: An entry of a carry that remembers more steps than this is taken to remember them all.
_MOST_DELAYS = 4


def _size(aval: Any) -> int:
    return math.prod(getattr(aval, "shape", ()))


def _matrix(value: Any, rows: int, columns: int) -> Any:
    """What a value reads, which is nothing unless it moves."""
    if isinstance(value, Reads):
        return value.matrix
    return sparse.csr_array((rows, columns), dtype=bool)


def _stacked(matrices: list[Any], columns: int) -> Any:
    return sparse.vstack([_matrix(None, 0, columns), *matrices], format="csr")


def _columns(operands: list[Any]) -> int:
    return next(operand.matrix.shape[1] for operand in operands if isinstance(operand, Reads))


def _eye(size: int, offset: int = 0) -> Any:
    return sparse.eye_array(size, k=offset, dtype=bool, format="csr")


def _kron(steps: Any, matrix: Any) -> Any:
    steps = sparse.csr_array(steps)
    if steps.nnz * matrix.nnz > MOST_ENTRIES:
        raise NoPattern
    return sparse.csr_array(sparse.kron(steps, matrix, format="csr"), dtype=bool)


def _times(links: Any, matrix: Any) -> Any:
    targets, sources = links.nonzero()
    return Reads(matrix).through(targets, sources, links.shape[0]).matrix


def _through_branches(equation: Any, operands: list[Any], run: Run) -> list[Reads]:
    found = [_matrix(None, _size(atom.aval), _columns(operands)) for atom in equation.outvars]
    for branch in equation.params["branches"]:
        results = zip(found, run(branch, operands[1:]), strict=True)
        found = [matrix + _matrix(result, *matrix.shape) for matrix, result in results]
    return list(map(Reads, found))


class _Carry:
    """What a scan's carry reads, if at each step it becomes links · carry + fresh."""

    def __init__(self, start: Any, links: Any, fresh: Any, length: int, reverse: bool) -> None:
        width, self._length = start.shape[0], length
        first, last = (length - 1, 0) if reverse else (0, length - 1)
        lasting = np.ones(width, bool)
        for _ in range(_MOST_DELAYS):
            lasting = links @ lasting
        forever, brief = (
            Reads(_eye(width)).taken(np.where(mask, np.arange(width), -1)).matrix
            for mask in (lasting, ~lasting)
        )

        delay = _kron(_eye(length, 1 if reverse else -1), brief)
        onward = _kron(_eye(length), brief @ links)
        entering = _kron((np.arange(length) == first)[:, None], brief @ start) + delay @ fresh
        for _ in range(_MOST_DELAYS):
            entering = entering + delay @ _times(onward, entering)
        ever = start + _kron(np.ones((1, length), bool), _eye(width)) @ fresh
        while (wider := ever + _times(links, ever)).nnz > ever.nnz:
            ever = wider
        self._entering, self._ever = entering, forever @ ever
        self.final = (fresh + _times(onward, entering))[
            last * width : (last + 1) * width
        ] + self._ever

    def read_by(self, links: Any) -> Any:
        """What links · carry reads at each step."""
        recent = _times(_kron(_eye(self._length), links), self._entering)
        return recent + _kron(np.ones((self._length, 1), bool), _times(links, self._ever))


def _through_scan(equation: Any, operands: list[Any], run: Run) -> list[Reads] | None:
    """The body is read once, in terms of its own inputs, and then laid along the steps."""
    params, columns = equation.params, _columns(operands)
    body, length, kept = params["jaxpr"], params["length"], carried(equation)
    sizes = list(map(_size, body.in_avals))
    stacked = [_size(aval) * length for aval in body.out_avals[len(kept) :]]
    plain = [*sizes[kept.start : kept.stop], *stacked] == [_size(a.aval) for a in equation.outvars]
    if length < 2 or body.effects or len(sizes) != len(operands) or not plain:
        return None
    moves = [isinstance(operand, Reads) or k in kept for k, operand in enumerate(operands)]
    widths = (size * moving for size, moving in zip(sizes, moves, strict=True))
    edges = [0, *itertools.accumulate(widths)]
    inputs = [
        Reads(_eye(edges[-1])[edges[k] : edges[k + 1]])
        if moves[k]
        else operand
        if k < kept.start
        else None
        for k, operand in enumerate(operands)
    ]
    results = zip(run(body, inputs), body.out_avals, strict=True)
    local = [_matrix(result, _size(aval), edges[-1]) for result, aval in results]

    def given(matrix: Any) -> Any:
        """What one result of the body reads at each step, other than through the carry."""
        total = _matrix(None, length * matrix.shape[0], columns)
        for k in (k for k, moving in enumerate(moves) if moving and k not in kept):
            steps = np.ones((length, 1), bool) if k < kept.start else _eye(length)
            links = _kron(steps, matrix[:, edges[k] : edges[k + 1]])
            total = total + _times(links, operands[k].matrix)
        return total

    outputs = local[len(kept) :]
    if not kept:
        return [Reads(given(matrix)) for matrix in outputs]
    own, update = (
        slice(edges[kept.start], edges[kept.stop]),
        _stacked(local[: len(kept)], edges[-1]),
    )
    start = _stacked([_matrix(operands[k], sizes[k], columns) for k in kept], columns)
    carry = _Carry(start, update[:, own], given(update), length, params["reverse"])
    finals = [carry.final[edges[k] - own.start : edges[k + 1] - own.start] for k in kept]
    return [
        *map(Reads, finals),
        *(Reads(given(each) + carry.read_by(each[:, own])) for each in outputs),
    ]


#: The rules of the primitives that run programs.
LOOPS = {"cond": _through_branches, "scan": _through_scan}

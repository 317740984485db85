"""The solve with L as a list of terms, so that its program is the same for every pattern.

The vector has two halves. A front's L⁻¹ takes its own unknowns from the first half to the second,
and its rows of Lᵀ take them from there to the later unknowns of the first. The solve with Lᵀ runs
the same list backwards.
"""

import functools
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool

from .._numerics.pattern import ABSENT, REMEMBERED, Indices, Table
from .symbolic import Schedule

#: A CPU takes the terms that need not wait for each other in about this many passes. The last
#: is padded. An accelerator takes them in about one.
_PASSES = 4


@dataclass(frozen=True, eq=False)
class Sweep:
    """Each pass adds value × source to the target, for each of its terms at once.

    Attributes:
        values: reads them from the stacks, but for the `ones` of L⁻¹.
    """

    sources: Indices
    targets: Indices
    values: Table
    ones: Bool[np.ndarray, "passes width"]


@functools.lru_cache(REMEMBERED)
def sweep_of(schedule: Schedule, in_sequence: bool) -> Sweep:
    size, unknowns, start = len(schedule.positions), np.argsort(schedule.positions), 0
    phases: dict[tuple[int, bool], list[Indices]] = {}
    for stack, height in zip(schedule.stacks, schedule.heights, strict=True):
        both, width = np.concatenate(stack, axis=1), stack.shape[1]
        front, row, column = np.nonzero(
            (stack.own != ABSENT)[:, :, None] & (both != ABSENT)[:, None]
        )
        places = start + np.ravel_multi_index((front, row, column), stack.shape)
        own, other = size + unknowns[stack.own[front, row]], unknowns[both[front, column]]
        inverse = np.stack([other, own, places, row == column])[:, column <= row]
        later = np.stack([own, other, places, 0 * row])[:, column >= width]
        phases.setdefault((height, False), []).append(inverse)
        phases.setdefault((height, True), []).append(later)
        start += int(np.prod(stack.shape))
    terms = [np.concatenate(parts, axis=1) for parts in phases.values()]
    total = sum(each.shape[1] for each in terms)
    width = -(-total // (len(terms) * (_PASSES if in_sequence else 1)))

    def padded(terms: Indices) -> Indices:
        # A term would wait for the one before it if they had the same target.
        terms = terms[:, np.argsort(terms[0] + terms[1], kind="stable")]
        spare = np.arange(-terms.shape[1] % width) % size
        return np.concatenate([terms, [spare, spare, 0 * spare + ABSENT, 0 * spare]], axis=1)

    table = np.concatenate(list(map(padded, terms)), axis=1).astype(np.int32).reshape(4, -1, width)
    return Sweep(table[0], table[1], Table(table[2]), table[3] > 0)

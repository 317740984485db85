"""The choice among the orders of elimination, by their cost."""

import functools

import numpy as np

from .._numerics.pattern import REMEMBERED
from .._numerics.platform import is_for_cpu
from .dissected import Dissection
from .elimination import Elimination, Graph
from .ordering import Ordering
from .symbolic import INDEX_PRICE, Schedule

#: The most entries that a factorisation may store: 2 GB in float64.
MOST_ENTRIES = 250_000_000
#: A band this thin is a chain, for which no other order is tried.
_CHAIN = 24
#: The longest rows that are multiplied out, in each of the dissections that are tried.
_LONGEST = (2, 8, 64, np.inf)


def elimination_of(graph: Graph) -> Elimination | None:
    """The cheapest one for the platform, if any fits in memory."""
    return _cheapest(graph, is_for_cpu())


@functools.lru_cache(REMEMBERED)
def _cheapest(graph: Graph, in_sequence: bool) -> Elimination | None:
    plans: list[Elimination] = []
    if graph.lengths.max(initial=0) <= 4 * _CHAIN:
        band = Ordering.of(graph)
        if band.is_regular and (in_sequence or band.bandwidth == 0):
            plans.append(band)
        if band.bandwidth <= _CHAIN:
            return plans[0] if plans else _cyclic(band)
    # Of the limits that keep the same rows, one is enough.
    for longest in {np.sum(graph.lengths > each): each for each in _LONGEST}.values():
        least = min((plan.cost.work for plan in plans), default=INDEX_PRICE * MOST_ENTRIES)
        if INDEX_PRICE * graph.products(longest) < least:
            most = MOST_ENTRIES // 8
            plans += filter(None, [Dissection.of(graph, longest, most)])
    plans = [plan for plan in plans if plan.cost.entries <= MOST_ENTRIES]
    return min(plans, key=lambda plan: plan.cost.work, default=None)


def _cyclic(band: Ordering) -> Dissection | None:
    """Cyclic reduction: every other block of the band goes first, and so on among the rest."""
    blocks = 1 + np.arange(band.graph.size) // max(band.bandwidth, 1)
    order = band.into.indices[np.argsort(blocks & -blocks, kind="stable")]
    schedule = Schedule.of(band.graph.augmented(np.inf), order, MOST_ENTRIES)
    return schedule and Dissection(band.graph, np.inf, schedule)

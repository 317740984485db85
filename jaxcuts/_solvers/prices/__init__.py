"""Decomposition by prices: section 6 of Levin's paper.

- `market`: the blocks and their coupling, and what they answer at given prices.
- `master`: the cheapest average of the answers so far that meets the coupling.
- `search`: the choice of prices, by a cutting-plane solver and then by the master.
- `derivatives`: the smooth problem behind the final average.
"""

from .derivatives import averaged_decisions
from .market import Blocks, Market
from .search import PriceSearch

__all__ = ["Blocks", "Market", "PriceSearch", "averaged_decisions"]

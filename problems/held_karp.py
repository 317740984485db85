"""The Held-Karp bound of a travelling-salesman problem, as an oracle in SciPy."""

import numpy as np
from scipy.sparse.csgraph import minimum_spanning_tree


def one_tree(prices, distances):
    """Minus the bound that these node prices give, and a subgradient of that."""
    costs = distances + prices[:, None] + prices[None, :]
    # SciPy reads a zero as a missing edge, so the costs are made positive.
    tree = minimum_spanning_tree(np.triu(costs[1:, 1:] - costs.min() + 1, 1)).tocoo()
    nearest = 1 + np.argsort(costs[0, 1:])[:2]
    tails, heads = np.r_[tree.row + 1, 0, 0], np.r_[tree.col + 1, nearest]
    degrees = np.bincount(np.r_[tails, heads], minlength=len(prices))
    return 2 * prices.sum() - costs[tails, heads].sum(), 2.0 - degrees

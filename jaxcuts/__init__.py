"""Certified nonsmooth convex and min-max optimisation for JAX."""

from ._core.results import RESULTS
from ._core.solution import Solution
from ._problems.minimax import minimax

__version__ = "0.1.0"

__all__ = ["RESULTS", "Solution", "minimax"]

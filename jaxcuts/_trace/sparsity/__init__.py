"""Sparse Jacobians: the pattern from the trace, and the values from a few coloured products."""

from .colouring import sparse_slopes_of
from .rules import NoPattern

__all__ = ["NoPattern", "sparse_slopes_of"]

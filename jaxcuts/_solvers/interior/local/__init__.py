"""Local minima of a problem that need not be convex, by the same terms and Newton systems."""

from .solver import LocalCuts

__all__ = ["LocalCuts"]

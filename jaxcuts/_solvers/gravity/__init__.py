"""Levin's method of centres of gravity.

- `space`: the coordinates that the equalities leave free, and the trial box in them.
- `region`: the polytope that still holds a minimiser, and its centre.
- `solver`: the cuts, their certificate, and warm starts.
"""

from .solver import CentreOfGravity

__all__ = ["CentreOfGravity"]

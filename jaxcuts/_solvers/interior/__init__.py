"""`PrimalDualCuts`: a primal-dual interior-point method on a function with its kinks lifted.

`build` states the problem as a `model`, and `start` finds the first iterate. A step is `newton`,
`direction` and `search`, and `certificate` and `failures` judge it. `polish` ends on the active
set, which `derivative` differentiates.
"""

from .solver import PrimalDualCuts

__all__ = ["PrimalDualCuts"]

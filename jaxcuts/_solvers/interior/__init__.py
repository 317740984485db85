"""`PrimalDualCuts`: a primal-dual interior-point method on a function with its kinks lifted.

`build` states the problem as a `model`, `scale` equilibrates it, and `start` finds the first
iterate. A `step` solves the equations of `newton` with the regularisation of `proximal`, and its
length comes from `search`. `certificate` and `verdict` judge it. The solve ends on a `face`, which
`derivative` differentiates, both with the system of `tied`. The numbers are in `settings`.
"""

from .solver import PrimalDualCuts

__all__ = ["PrimalDualCuts"]

"""Renegar's radial methods, from "'Efficient' subgradient methods for general convex optimization".

Seen from an interior point, the centre, every direction meets the boundary of the feasible set
once. The gauge of a direction is the reciprocal of how far it gets: it is the paper's 1/α, or
1 − λ_min. Minimising it over the directions that lower the objective by a given depth solves the
problem, and no constraint is left but the equalities.
"""

from .smoothed import SmoothedRadial
from .subgradient import RadialSubgradient

__all__ = ["RadialSubgradient", "SmoothedRadial"]

"""Random problems whose optimum is planted, for the property tests and the soak.

A family makes a problem of a fixed shape from `Traits`, solves it through the public interface,
and names the promises that a solution breaks. The data are small integers and powers of two
wherever the optimality conditions need them to cancel, so the optimum is exact in float32 too.
"""

from .blocks import Decompose
from .cones import Conic
from .family import Family, Traits
from .kinks import Kinked, Norms
from .matrices import Auxiliary, Chain, Programme
from .monotone import Equilibrium
from .pieces import FindPoint, Minimax, Minimise, OneHessian, Warped
from .verdicts import Infeasible, InfeasibleCone, Unbounded

__all__ = [
    "Auxiliary",
    "Chain",
    "Conic",
    "Decompose",
    "Equilibrium",
    "Family",
    "FindPoint",
    "Infeasible",
    "InfeasibleCone",
    "Kinked",
    "Minimax",
    "Minimise",
    "Norms",
    "OneHessian",
    "Programme",
    "Traits",
    "Unbounded",
    "Warped",
]

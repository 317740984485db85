"""Finding the kinks of a traced function, and the smooth function that is left without them.

`read` turns the jaxpr into a graph, in which `rules` give each expression one spelling. `signs`
follows monotonicity back from the outputs, and names what cannot be lifted as it stands. `repair`
spells some of that another way: as a `piecewise` quadratic, as `ranked` values, or as one of the
`norms`. `levels` then puts a level in place of each kink, and a `program` runs the result.
"""

from .levels import Kink
from .lifted import Lifted, Obstacle, lift

__all__ = ["Kink", "Lifted", "Obstacle", "lift"]

"""The homogeneous analytic-centre cutting-plane method of Péton and Vial.

- `centre`: approximate analytic centres of a cone (their section 4).
- `reentry`: the step back inside after several central cuts (their section 3).
- `embedding`: a problem's variables as a position in that cone, and the first set K.
- `rows`: its cuts and bounds as half-spaces, and `several`: where several cuts come from.
- `region`: the localisation set that these make, and `step`: one change of it.
- `monotone`: what differs for a variational inequality.
- `solver`: scheme (2.2), with its `state` and the `watch` for a stall.
"""

from .monotone import Pairing, VariationalInequality
from .solver import HomogeneousACCPM

__all__ = ["HomogeneousACCPM", "Pairing", "VariationalInequality"]

"""A warm start that needs no earlier solve."""

from typing import ClassVar

import equinox as eqx
from jaxtyping import PyTree

from .._core.solution import Multipliers


class WarmStart(eqx.Module):
    """A guess of the answer, to pass as `warm_start`.

    It holds only what you put in it, so it can be the carry of a `lax.scan` from the first step.

    Attributes:
        x: shaped like `x0`. It need not meet the constraints.
        multipliers: guesses of those of the constraints. Any that are left out count as zero.
        weights: for `minimax`, a guess of the pieces' weights.
    """

    x: PyTree
    multipliers: Multipliers = eqx.field(default_factory=Multipliers)
    weights: PyTree = None

    _memory: ClassVar[None] = None

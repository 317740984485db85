"""The term that serves each kind of kink that `lift` finds."""

from jaxtyping import PyTree

from .._trace.lift import Kink
from .eigenvalue import Eigenvalue, Eigenvalues
from .huber import Huber
from .largest import Largest
from .maximum import Maximum
from .norm import Norm
from .pair import Pair
from .term import Term


def term_for(kink: Kink, arguments: PyTree) -> Term:
    """The term for a kink whose arguments have these values at the start."""
    if kink.kind == "pair":
        return (Pair if len(arguments) == 2 else Huber).of(arguments)
    if kink.kind == "maximum":
        return Maximum.of(arguments)
    if kink.kind == "largest":
        return Largest.of(arguments, kink.count)
    if kink.kind == "norm":
        return Norm.of(arguments)
    return Eigenvalue.of(arguments) if kink.count == 1 else Eigenvalues.of(arguments, kink.count)

"""jaxcuts behind the interfaces of CVXPY, Optimistix, Optax and SciPy."""

from typing import TYPE_CHECKING, Any

from .._core.extras import import_extra
from ._cvxpy import from_cvxpy
from ._optax import WorstGroupState, worst_group
from ._scipy import fminimax

if TYPE_CHECKING:
    from ._optimistix import KinkAdjoint, Minimiser

__all__ = ["KinkAdjoint", "Minimiser", "WorstGroupState", "fminimax", "from_cvxpy", "worst_group"]


def __getattr__(name: str) -> Any:
    """The classes that extend those of Optimistix exist only once it has been imported."""
    if name not in ("KinkAdjoint", "Minimiser"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    import_extra("optimistix", "optimistix", f"`jaxcuts.compat.{name}`")
    from . import _optimistix

    return getattr(_optimistix, name)

"""jaxcuts behind the interfaces of CVXPY, Optimistix, Optax and SciPy."""

from typing import TYPE_CHECKING, Any

from .._core.extras import import_extra
from ._cvxpy import from_cvxpy
from ._optax import WorstGroupState, worst_group, worst_group_ascent
from ._scipy import fminimax

if TYPE_CHECKING:
    from ._optimistix import KinkAdjoint, Minimiser

__all__ = [
    "KinkAdjoint",
    "Minimiser",
    "WorstGroupState",
    "fminimax",
    "from_cvxpy",
    "worst_group",
    "worst_group_ascent",
]


def __getattr__(name: str) -> Any:
    """The classes that extend those of Optimistix exist only once it has been imported."""
    if name not in ("KinkAdjoint", "Minimiser"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    version = import_extra("optimistix", "optimistix", f"`jaxcuts.compat.{name}`").__version__
    if version.startswith("0.0."):
        raise ImportError(
            f"`jaxcuts.compat.{name}` needs Optimistix 0.1.0 or later, not {version}."
        )
    from . import _optimistix

    return getattr(_optimistix, name)

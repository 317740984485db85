"""A CVXPY problem as a JAX function.

`model` turns the expression trees into `terms`, by the table of `atoms`, over the `unknowns` that
the solver sees. `layer` hands them to `minimise`, which finds their kinks as in any other function.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from ..._core.extras import import_extra

if TYPE_CHECKING:
    from .layer import Layer


def from_cvxpy(
    problem: Any, parameters: Sequence[Any], variables: Sequence[Any], **keywords: Any
) -> "Layer":
    """A JAX function from the values of a CVXPY problem's parameters to those of its variables.

    The function works under `jit`, `vmap` and `grad`. A value with one more axis than its
    parameter is a batch, as for a `CvxpyLayer`. Its method `solution(*values)` returns the whole
    `Solution`, with the tuple of variables as its `x`.

    Args:
        problem: a `cvxpy.Problem` that follows the DCP rules. It need not follow those of DPP.
        parameters: all of its `Parameter`s, in the order in which the function takes their values.
        variables: the `Variable`s whose optimal values the function returns, as a tuple.
        **keywords: for `jaxcuts.minimise`, such as `solver`, `max_steps` and `throw`.

    Raises:
        ValueError: if the problem is not DCP, or has an atom, a constraint or an attribute that is
            not supported. The message names it.
    """
    import_extra("cvxpy", "cvxpy", "`jaxcuts.compat.from_cvxpy`")
    from .layer import Layer

    return Layer(problem, parameters, variables, keywords)

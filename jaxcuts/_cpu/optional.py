"""Whether the rewrite runs at all. Plain JAX takes its place if it is off, absent or broken."""

import os
import warnings
from collections.abc import Callable

from jaxtyping import Array

Function = Callable[..., list[Array]]

#: The environment variable that switches the rewrite off. It is read when a solve is compiled.
SWITCH = "JAXCUTS_CPU_KERNELS"
_OFF = ("0", "false", "no", "off")


def has_kernels() -> bool:
    """Whether the rewrite is switched on, and this JAX has all that it needs."""
    if os.environ.get(SWITCH, "").strip().lower() in _OFF:
        return False
    try:
        # The rewrite rests on experimental modules, so importing jaxcuts must not import it.
        from .kernel import can_ask_for_kernels
    except (ImportError, AttributeError):
        return False
    return can_ask_for_kernels()


def in_kernels_or_else(function: Function, plain: Function, *arrays: Array) -> list[Array]:
    """`function` rewritten for a CPU, or `plain`, which gives the same results, if that raises."""
    from .kernel import in_kernels

    try:
        return in_kernels(function, *arrays)
    except Exception as error:
        # A fault in the function itself is raised again here, with no warning.
        results = plain(*arrays)
        warnings.warn(
            f"jaxcuts could not rewrite a solve for the CPU ({error!r}), so it runs as plain JAX. "
            f"That changes only speed and rounding. Set {SWITCH}=0 to skip the attempt.",
            RuntimeWarning,
            stacklevel=2,
        )
        return results

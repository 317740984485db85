"""The size of the function, on which the default `atol` rests."""

from typing import Any

import jax.numpy as jnp

from .report import Scalar

#: The least tolerance, in units in the last place of the terms that make up the function.
_ROUNDING_UNITS = 8
#: A function with no size of its own gets this power of the precision times its change over a
#: unit step.
_LAST_RESORT_POWER = 1.5


def rounded_share(eps: float, rtol: Any) -> Any:
    """The share of its terms that a size must be, for `rtol` times it to exceed their rounding."""
    return _ROUNDING_UNITS * eps / rtol


def function_size(
    *,
    start: Scalar,
    best: Scalar,
    terms: Scalar,
    unit_step: Scalar,
    rtol: Scalar,
    least_share: float = 0.0,
) -> Scalar:
    """`Report.size`. With span = max(|start|, start − best) and ε the precision, it is

        min(unit_step, max(clip(terms, √rtol · span, span), 8 ε terms / rtol, ε^1.5 unit_step)).

    The first entry does not depend on the unit of x. It follows the function down from a distant
    start, but not to zero, so an optimum of zero can be certified. The second keeps the tolerance
    above the function's rounding. The third serves a start that is the optimum, with value zero.

    Args:
        start: the objective at the start. One that is not finite counts as zero.
        best: the best objective so far, likewise.
        terms: the size of the terms that make up the objective near the best point, such as
            |f| + Σ |slope_i x_i|.
        unit_step: |f| plus its change over a unit step, near the start.
        rtol: the solver's relative tolerance.
        least_share: takes the place of 8 ε / rtol if it is more, as it is for rounded data.
    """
    eps = float(jnp.finfo(unit_step.dtype).eps)
    start, best = (jnp.where(jnp.isfinite(value), value, 0) for value in (start, best))
    span = jnp.maximum(jnp.abs(start), start - best)
    rtol = jnp.maximum(rtol, eps)
    own = jnp.fmin(jnp.fmax(terms, jnp.sqrt(rtol) * span), span)
    share = jnp.maximum(rounded_share(eps, rtol), least_share)
    floor = jnp.fmax(share * terms, eps**_LAST_RESORT_POWER * unit_step)
    return jnp.minimum(unit_step, jnp.maximum(own, floor))

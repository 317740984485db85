"""How far from the anchor, and how deep in the model, the next centre is sought."""

from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._core.evidence import runaway_limit
from ..._core.report import Scalar, Vector
from ..._numerics.cut_store import norm, positive

_LEAST_BOUND_WEIGHT, _MOST_BOUND_WEIGHT = 2.0, 1e3
#: A weight changes by at least the first of these factors, and grows by at most the second.
_GENTLE, _STRONG = 1.3, 4.0
#: A weight falls to no less than this share in one step, as in Kiwiel's proximity control.
_LEAST_SHARE = 0.1
#: The proximal weight falls by this further factor after a step too small to matter.
_LOOSENING = 3.0
#: A cut whose linearisation error is this many times the predicted fall shows a curved function.
_CURVED = 3.0
#: Variables whose slopes are within this factor of the steepest are taken to share its unit.
_SAME_UNIT = 10.0


class Steering(eqx.Module):
    """The parameters of the centre, which follow how well the model predicts.

    Attributes:
        proximity: the weight of the proximal term.
        bound_weight: the weight on the upper bound. A heavy one suits a model that is exact, as
            on a polyhedral function, and a light one suits a function that curves away from it.
        penalty: the slope of the exact penalty on the most violated inequality.
        steepest: the largest slope seen in each variable, which stands for the variable's unit.
    """

    proximity: Scalar
    bound_weight: Scalar
    penalty: Scalar
    steepest: Vector

    @classmethod
    def first(cls, slope: Vector, distance: Scalar) -> "Steering":
        """Parameters with which the first step goes about `distance`."""
        steepness = positive(norm(slope))
        bound_weight = jnp.full_like(steepness, _LEAST_BOUND_WEIGHT)
        return cls(steepness / distance, bound_weight, 2 * steepness, jnp.abs(slope))

    @property
    def metric(self) -> Vector:
        """The length of a unit step in each variable: at most 1."""
        ratio = _SAME_UNIT * self.steepest / positive(jnp.max(self.steepest))
        eps = float(jnp.finfo(ratio.dtype).eps)
        # A slope that is mere rounding says no more of a variable's unit than a zero does.
        return jnp.where(ratio > 4 * _SAME_UNIT * eps, jnp.minimum(ratio, 1), 1)

    def seeing(self, slope: Vector) -> "Steering":
        """With one more slope, which counts for no more than all the earlier ones together."""
        known = norm(self.steepest)
        factor = jnp.where(known > 0, jnp.minimum(1, known / positive(norm(slope))), 1)
        return replace(self, steepest=jnp.maximum(self.steepest, factor * jnp.abs(slope)))

    def after(
        self, step: Vector, predicted: Scalar, gained: Scalar, error: Scalar, negligible: Array
    ) -> "Steering":
        """The parameters after a step.

        A gain sets the proximal weight by Kiwiel's quadratic interpolation. Without one, it rises
        if the new cut came from too far away to say much about the anchor, and otherwise falls if
        the proximal term was what held the step back.

        Args:
            step: from the old anchor to the point that was asked.
            predicted: the decrease that the model promised, which is positive.
            gained: the decrease that the oracle gave.
            error: how far the new cuts pass below the function at the old anchor.
            negligible: whether the promise was too small to matter. All that the certificate
                then lacks is a smaller slope, which takes cuts from further away.
        """
        fitted = 2 * (1 - gained / predicted)
        remoteness = jnp.where((gained > 0) | negligible, 0, jnp.maximum(error, 0) / predicted)
        held = self.proximity * norm(self.metric * step) ** 2 > predicted / 4
        factor = jnp.where(held, 1 / _GENTLE, jnp.ones_like(fitted))
        factor = jnp.where(remoteness > 1, jnp.clip(remoteness**0.25, _GENTLE, _STRONG), factor)
        factor = jnp.where(gained > 0, jnp.clip(fitted, _LEAST_SHARE, 1), factor)
        bound_weight = jnp.where(fitted < 1, _STRONG * self.bound_weight, self.bound_weight)
        bound_weight = jnp.where(remoteness > _CURVED, _LEAST_SHARE * bound_weight, bound_weight)
        return replace(
            self,
            proximity=self.proximity * jnp.where(negligible, factor / _LOOSENING, factor),
            bound_weight=jnp.clip(bound_weight, _LEAST_BOUND_WEIGHT, _MOST_BOUND_WEIGHT),
        )

    def retreating(self, predicted: Scalar, step: Vector) -> "Steering":
        """Parameters that shorten a step which left the function's domain, or nearly overflowed."""
        length = positive(norm(self.metric * step))
        return replace(
            self, proximity=_STRONG * jnp.maximum(self.proximity, predicted / length / length)
        )

    def penalised(self, weak: Bool[Array, ""], used: Scalar, slope: Scalar) -> "Steering":
        """Raise a penalty too `weak` to hold the centre in, and lower one that is mostly spare.

        `used` is the part of it that the multipliers take. It is not lowered below `slope`.
        """
        most = runaway_limit(positive(norm(self.steepest)))
        lowered = jnp.maximum(self.penalty * jnp.maximum(_STRONG * used, _LEAST_SHARE), slope)
        penalty = jnp.where(slope > 0, jnp.minimum(self.penalty, lowered), self.penalty)
        return replace(
            self, penalty=jnp.where(weak, jnp.minimum(_STRONG * self.penalty, most), penalty)
        )

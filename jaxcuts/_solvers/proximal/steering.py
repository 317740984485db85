"""How far from the anchor, and how deep in the model, the next centre is sought."""

from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._core.report import Scalar, Vector
from ..._numerics.cut_store import norm, positive

LEAST_EMPHASIS = 2.0
_MOST_EMPHASIS = 1e3
#: Variables whose slopes are within this factor of the steepest are taken to share its unit.
_SAME_UNIT = 10.0


class Steering(eqx.Module):
    """The parameters of the centre, which follow how well the model predicts.

    Attributes:
        stiffness: the weight of the proximal term.
        emphasis: the weight on the upper bound. A heavy one suits a model that is exact, as on a
            polyhedral function, and a light one suits a function that curves away from it.
        penalty: the slope of the exact penalty on the most violated inequality.
        steepest: the largest slope seen in each variable, which stands for the variable's unit.
    """

    stiffness: Scalar
    emphasis: Scalar
    penalty: Scalar
    steepest: Vector

    @classmethod
    def first(cls, slope: Vector, distance: Scalar) -> "Steering":
        """Parameters with which the first step goes about `distance`."""
        steepness = positive(norm(slope))
        emphasis = jnp.full_like(steepness, LEAST_EMPHASIS)
        return cls(steepness / distance, emphasis, 2 * steepness, jnp.abs(slope))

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
        self, step: Vector, predicted: Scalar, gained: Scalar, error: Scalar, fine: Array
    ) -> "Steering":
        """The parameters after a step.

        A gain sets the stiffness by Kiwiel's quadratic interpolation. Without one, it rises if the
        new cut came from too far away to say much about the anchor, and otherwise falls if the
        proximal term was what held the step back.

        Args:
            step: from the old anchor to the point that was asked.
            predicted: the decrease that the model promised, which is positive.
            gained: the decrease that the oracle gave.
            error: how far the new cuts pass below the function at the old anchor.
            fine: whether the promise was too small to matter. All that the certificate then
                lacks is a smaller slope, which takes cuts from further away.
        """
        fitted = 2 * (1 - gained / predicted)
        remoteness = jnp.where((gained > 0) | fine, 0, jnp.maximum(error, 0) / predicted)
        held = self.stiffness * norm(self.metric * step) ** 2 > predicted / 4
        factor = jnp.where(held, 1 / 1.3, jnp.ones_like(fitted))
        factor = jnp.where(remoteness > 1, jnp.clip(remoteness**0.25, 1.3, 4), factor)
        factor = jnp.where(gained > 0, jnp.clip(fitted, 0.1, 1), factor)
        emphasis = jnp.where(fitted < 1, 4 * self.emphasis, self.emphasis)
        emphasis = jnp.where(remoteness > 3, emphasis / 10, emphasis)
        return replace(
            self,
            stiffness=self.stiffness * jnp.where(fine, factor / 3, factor),
            emphasis=jnp.clip(emphasis, LEAST_EMPHASIS, _MOST_EMPHASIS),
        )

    def retreating(self, predicted: Scalar, step: Vector) -> "Steering":
        """Parameters that shorten a step which left the function's domain, or nearly overflowed."""
        length = positive(norm(self.metric * step))
        return replace(self, stiffness=4 * jnp.maximum(self.stiffness, predicted / length / length))

    def pressing(self, weak: Bool[Array, ""], used: Scalar, slope: Scalar) -> "Steering":
        """Raise a penalty too `weak` to hold the centre in, and lower one that is mostly spare.

        `used` is the part of it that the multipliers take. It is not lowered below `slope`.
        """
        most = positive(norm(self.steepest)) / jnp.finfo(slope.dtype).eps ** 1.5
        lowered = jnp.maximum(self.penalty * jnp.maximum(4 * used, 0.1), slope)
        penalty = jnp.where(slope > 0, jnp.minimum(self.penalty, lowered), self.penalty)
        return replace(self, penalty=jnp.where(weak, jnp.minimum(4 * self.penalty, most), penalty))

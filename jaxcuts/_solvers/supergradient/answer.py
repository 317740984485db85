"""What an inner solver returns."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from ..._core.report import Duals, Scalar, Vector
from ..._core.results import RESULTS


class Answer(eqx.Module):
    """A nearly least point of the weighted sum, and what it proves.

    Attributes:
        bound: no feasible point within `radius` of `x` has a smaller weighted sum.
        slope: the slope left over in the variables that `radius` limits, and zero in the others.
        duals: the weights asked about, and the multipliers of the constraints.
        result: `max_steps`, unless the inner solver met a failure.
    """

    x: Vector
    feasible: Bool[Array, ""]
    bound: Scalar
    radius: Scalar
    slope: Vector
    stationarity: Scalar
    duals: Duals
    result: RESULTS
    calls: Int[Array, ""]
    newton_steps: Int[Array, ""]

    @classmethod
    def blank(cls, x: Vector, duals: Duals) -> "Answer":
        """An answer that proves nothing."""
        far, none = jnp.full((), jnp.inf, x.dtype), jnp.zeros((), jnp.int32)
        return cls(
            x,
            jnp.array(True),
            -far,
            far,
            jnp.zeros_like(x),
            far,
            duals,
            RESULTS.max_steps,
            none,
            none,
        )

    def bound_near(self, x: Vector) -> Scalar:
        """The bound for the points within `radius` of another `x`."""
        return self.bound + jnp.minimum(0, self.slope @ (x - self.x))

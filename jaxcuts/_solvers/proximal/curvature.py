"""Second derivatives from autodiff, which turn the model into that of a bundle-Newton method.

Each cut is replaced by the tangent, at the anchor, of its quadratic expansion, and the weighted
mean of the Hessians joins the proximal term. Such tangents need not lie below the function, so
they only choose the points: the bound always rests on the cuts themselves.
"""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._core.problem import Problem
from ..._core.report import Vector
from ..._numerics.cut_store import Cuts
from ..cutting.branches import row_of
from ..cutting.centre import Model, convex_root


class Curvature(eqx.Module):
    """The Hessian of each stored cut's row at its point.

    Attributes:
        patience: how many more steps without a gain the quadratics are trusted for. At zero they
            are given up for good, and the cuts alone finish the proof.
    """

    hessians: Float[Array, "cuts size size"]
    patience: Int[Array, ""]

    @classmethod
    def blank(cls, capacity: int, x: Vector) -> "Curvature":
        return cls(jnp.zeros((capacity, x.size, x.size), x.dtype), jnp.int32(x.size + 3))

    def after(
        self,
        problem: Problem,
        point: Vector,
        new: Cuts,
        slots: Array,
        moved: Bool[Array, ""],
        negligible: Array,
    ) -> "Curvature":
        """With the Hessians of the `new` cuts from `point`, which went into `slots`."""
        row = row_of(problem.fn, problem.inequality)
        hessians = jax.vmap(jax.hessian(row), (None, 0))(point, new.source)
        hessians = jnp.where(jnp.all(jnp.isfinite(hessians), (1, 2), keepdims=True), hessians, 0)
        patience = jnp.where(moved, point.size + 3, self.patience - 1)
        return Curvature(
            self.hessians.at[slots].set(hessians, mode="drop"),
            jnp.where(negligible | (self.patience == 0), 0, patience),
        )

    def typical(self, weights: Float[Array, " cuts"]) -> Float[Array, " size"]:
        """The weighted curvature along each variable."""
        return weights @ jnp.diagonal(self.hessians, axis1=1, axis2=2)

    def bend(self, model: Model, cuts: Cuts, factor: Array, weights: Array, x: Vector) -> Model:
        """`model` at the anchor `x`, in which each cut was multiplied by `factor`."""
        factor = jnp.where(cuts.valid & (self.patience > 0), factor, 0)
        offset, error = x[None] - cuts.point, model.error[: cuts.size]
        turn = factor[:, None] * jnp.einsum("cij,cj->ci", self.hessians, offset)
        rise = jnp.sum(turn * offset, axis=1) / 2
        # A quadratic that passes above the function at the anchor is wrong there.
        sound = (rise >= 0) & (rise <= 1.001 * error + model.resolution)
        return replace(
            model,
            slope=model.slope.at[: cuts.size].add(jnp.where(sound[:, None], turn, 0)),
            error=model.error.at[: cuts.size].add(jnp.where(sound, -jnp.minimum(rise, error), 0)),
            bend=convex_root(jnp.tensordot(factor * weights, self.hessians, 1)),
        )

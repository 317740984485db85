"""Each constraint of CVXPY as rows that are zero, or at most zero."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.scipy import special
from jaxtyping import Array

from .model import Model, known, refuse
from .terms import Term


def _binding(constraint: Any) -> np.ndarray:
    """Which rows of an inequality have no infinite limit."""
    free = np.zeros(constraint.shape, bool)
    for side, infinity in zip(constraint.args, (-np.inf, np.inf), strict=True):
        if (value := known(side)) is not None:
            free |= value == infinity
    return ~free


def _exponential(x: Array, y: Array, z: Array) -> Array:
    """y exp(x / y) <= z."""
    return x + special.rel_entr(y, z)


def _power(x: Array, y: Array, z: Array, share: Array) -> Array:
    """|z| <= x^share y^(1 - share)."""
    x, y, z, share = (array.ravel() for array in (x, y, z, share))
    return jnp.abs(z) - jnp.exp(share * jnp.log(x) + (1 - share) * jnp.log(y))


def _inequality(model: Model, constraint: Any) -> Term:
    name, args = type(constraint).__name__, constraint.args
    if name == "Inequality" and not (rows := _binding(constraint)).all():
        return Term(lambda gap: gap.ravel()[np.flatnonzero(rows)], model.term(constraint.expr))
    if name in ("Inequality", "NonNeg", "NonPos"):
        return model.term(-constraint.expr if name == "NonNeg" else constraint.expr)
    if name == "ExpCone":
        return Term(_exponential, model.term(args[0]), *map(model.positive, args[1:]))
    if name in ("PowCone3D", "PowCone3DApprox"):
        sides = *map(model.positive, args[:2]), model.term(args[2])
        return Term(_power, *sides, model.term(constraint.alpha))

    def second_order(bound: Array, x: Array) -> Array:
        axis = constraint.axis if x.ndim > 1 else None
        return jnp.sqrt(jnp.sum(x**2, axis)).ravel() - bound.ravel()

    def power_of_many(bases: Array, z: Array, shares: Array) -> Array:
        mean = jnp.exp(jnp.sum(shares * jnp.log(bases), constraint.axis))
        return jnp.abs(z).ravel() - mean.ravel()

    if name == "SOC":
        return Term(second_order, *map(model.term, args))
    if name == "PowConeND":
        sides = model.positive(args[0]), model.term(args[1])
        return Term(power_of_many, *sides, model.term(constraint.alpha))
    raise refuse(f"the constraint `{name}`")


def constrain(model: Model, constraints: list[Any]) -> None:
    """Add these constraints to the model, and all that their atoms and earlier ones need."""
    model.pending += constraints
    while model.pending:
        constraint = model.pending.pop(0)
        name = type(constraint).__name__
        if name in ("Equality", "Zero"):
            model.equalities.append(model.term(constraint.expr))
        elif name == "PSD":
            model.semidefinite(model.term(constraint.expr))
        else:
            model.inequalities.append(_inequality(model, constraint))

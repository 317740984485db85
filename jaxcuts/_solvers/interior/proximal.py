"""The regularisation of the proximal method of multipliers, which makes a `KKT` definite."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from ..._core.report import Scalar, Vector
from ..._linalg.kkt import KKT, Side, Soft, Ties, first_definite
from ..._linalg.solvers import KKTSolver, solver_for
from ..._numerics.null_space import noise, reciprocal
from ..._numerics.slopes import Slopes
from . import settings
from .model import Model
from .scale import Sizes


def dual_regularisation(model: Model, like: Array) -> float:
    """δ. Rounded data may contradict themselves, and that must not drive the multipliers far."""
    eps = float(jnp.finfo(like.dtype).eps)
    return max(eps**settings.HALF_DIGITS, settings.ROUNDING * model.problem.data_eps)


def ties_of(model: Model, sizes: Sizes, slopes: Slopes) -> Ties:
    """These rows, to be held exactly."""
    delta = dual_regularisation(model, sizes.value)
    return Ties(slopes, reciprocal(delta * sizes.compliance(slopes)))


def system_of(
    model: Model,
    sizes: Sizes,
    hessian: Slopes | None,
    diagonal: Vector,
    soft: Sequence[Soft],
    ties: Sequence[Ties],
    solver: KKTSolver,
) -> KKT:
    """The system with its natural sizes. What only the data's rounding resists is singular."""
    delta, eps = dual_regularisation(model, diagonal), float(jnp.finfo(diagonal.dtype).eps)
    unit = Side(jnp.sqrt(sizes.metric), [jnp.sqrt(reciprocal(delta * t.stiffness)) for t in ties])
    rounded = (settings.CANCELLATION * model.problem.data_eps) ** 2
    return KKT(
        hessian, diagonal, soft, ties, solver, unit, max(settings.CANCELLATION * eps, rounded)
    )


def pinning(model: Model, like: Vector) -> Vector | float:
    """A stiffness that holds each variable whose bounds leave no room."""
    rigid = float(jnp.finfo(like.dtype).tiny) ** -0.75
    return 0.0 if model.free is None else jnp.where(model.free, 0, rigid).astype(like.dtype)


class Regularised(NamedTuple):
    """A factorised system, and the share `shift` of its natural size that the Hessian was given."""

    kkt: KKT
    shift: Scalar
    sound: Bool[Array, ""] | bool


def regularised(
    model: Model,
    sizes: Sizes,
    hessian: Slopes | None,
    soft: Sequence[tuple[Soft, Slopes]],
    ties: Sequence[Ties],
    damping: Vector,
    running: Bool[Array, ""],
    attempt: Int[Array, ""] | None = None,
) -> Regularised:
    """The system of a convex problem, with the least shift of its Hessian that makes it definite.

    Rounded data can make a singular Hessian indefinite, or leave it a trace of curvature that puts
    the optimum far off. Either gets a shift beyond that rounding. `soft` has each block's root.

    Given the number of an `attempt`, only that shift is tried, and the result may not be `sound`.
    """
    eps, data_eps = float(jnp.finfo(damping.dtype).eps), model.problem.data_eps
    roots = [root for _, root in soft] + [each.root() for each in ties]
    curvature = jnp.zeros_like(damping) if hessian is None else jnp.abs(hessian.diagonal())
    natural = curvature if model.structure.quadratic and model.polyhedral else sizes.metric
    diagonal, form = damping + pinning(model, damping), solver_for([hessian, *roots])

    def shift(attempt: Array) -> Scalar:
        second = max(settings.SHIFT_GROWTH**2 * eps, settings.CANCELLATION * data_eps)
        grown = second * settings.SHIFT_GROWTH ** (attempt - 2).astype(damping.dtype)
        return jnp.where(attempt > 1, grown, 0)

    def factor(attempt: Array) -> tuple[KKTSolver, Bool[Array, ""]]:
        units = jnp.where(attempt > 0, settings.NOISE, settings.ROUNDING).astype(damping.dtype)
        solver = form.factor(hessian, roots, diagonal + shift(attempt) * natural, units)
        sound = solver.is_definite()
        if hessian is not None and data_eps > eps:
            # Inverse iteration leans towards the direction of least stiffness.
            step = solver.solve(force := jnp.sqrt(curvature) * noise(damping.shape, damping.dtype))
            trace = (settings.ROUNDING * data_eps) ** 2 * (curvature @ step**2)
            sound &= ~(step @ force < trace)
        return solver, sound

    if attempt is None:
        (solver, attempt), sound = first_definite(factor, settings.MOST_SHIFTS, running), True
    else:
        solver, sound = factor(attempt)
    blocks, diagonal = [rows for rows, _ in soft], diagonal + shift(attempt) * natural
    kkt = system_of(model, sizes, hessian, diagonal, blocks, ties, solver)
    return Regularised(kkt, shift(attempt), sound)

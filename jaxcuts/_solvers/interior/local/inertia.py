"""Newton's matrix made positive definite, and the way down from a saddle."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from ...._core.report import Scalar, Vector
from ...._linalg.kkt import first_definite
from ...._linalg.solvers import KKTSolver, solver_for
from ...._numerics.box import beside
from .. import settings
from ..model import Model, Point
from ..newton import Equations, System
from ..proximal import pinning, system_of

#: A shift that is too small grows by this factor, at most so often.
SHIFT_GROWTH, _MOST_SHIFTS = 8, 60
_MOST_ITERATIONS = 50


def metric(x: Vector) -> Vector:
    """The diagonal D, in which a step of length 1 changes x by its own size, or by 1."""
    return jnp.maximum(1, jnp.abs(x)) ** -2


def shifted(
    model: Model, point: Point, shift: Scalar, running: Bool[Array, ""]
) -> tuple[System, Scalar]:
    """The equations with δ D added to the Hessian, and δ: `shift`, or as much more as they need."""
    equations = Equations.at(model, point, jnp.ones_like(point.x))
    hessian, roots = equations.hessian, [root for _, root in equations.soft]
    rest, form = equations.rounding + pinning(model, point.x), solver_for([hessian, *roots])

    def grown(attempt: Array) -> Scalar:
        return shift * SHIFT_GROWTH ** attempt.astype(shift.dtype)

    def factor(attempt: Array) -> tuple[KKTSolver, Bool[Array, ""]]:
        diagonal = rest + grown(attempt) * metric(point.x)
        solver = form.factor(hessian, roots, diagonal, settings.ROUNDING)
        return solver, solver.is_definite(exactly=True)

    solver, attempt = first_definite(factor, _MOST_SHIFTS, running)
    damping = grown(attempt) * metric(point.x)
    kkt = system_of(
        model,
        equations.sizes,
        hessian,
        rest + damping,
        [rows for rows, _ in equations.soft],
        [],
        solver,
    )
    return equations.system(damping, attempt < _MOST_SHIFTS, kkt), grown(attempt)


def way_down(system: System, shift: Scalar) -> Vector:
    """A force that moves x a length of 1 along negative curvature, found by inverse iteration.

    With K v = force, the curvature without the shift is v · force − δ.
    """
    x = system.linear.point.x
    diagonal = metric(x)

    def advance(carry: tuple[Vector, Vector, Array]) -> tuple[Vector, Vector, Array]:
        force = diagonal * carry[0]
        move = system.kkt.solver.solve(force)
        scale = lax.rsqrt(diagonal @ move**2)
        return scale * move, scale * force, carry[2] + 1

    def go_on(carry: tuple[Vector, Vector, Array]) -> Bool[Array, ""]:
        negative = carry[0] @ carry[1] < shift * (1 - 1 / (2 * SHIFT_GROWTH))
        return (carry[2] == 0) | ~negative & (carry[2] < _MOST_ITERATIONS)

    first = beside(x) / jnp.max(jnp.abs(beside(x))), jnp.zeros_like(x), jnp.zeros((), jnp.int32)
    return lax.while_loop(go_on, advance, first)[1]

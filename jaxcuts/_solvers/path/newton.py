"""Newton's equations for a centre, with the level and the equalities eliminated.

With a stiffness w for each row, the level drops out once the w-weighted mean gradient of the
pieces is subtracted from each of them. What is left is one positive definite system in x.
"""

from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._core.problem import Problem
from ..._core.report import Scalar, Vector
from ..._numerics.control import only_if
from ..._numerics.factor import Square, cho_solve, diagonal_of, semidefinite_root, upper_factor
from .rows import Point, Rows, Slopes, Stacked, extent


class Direction(eqx.Module):
    """A solution of the equations.

    Attributes:
        step: the change in x.
        rise: the change in each row's linear model, less that of the level for a piece.
        level: the change in the level.
        duals: the duals after a full step.
    """

    step: Vector
    rise: Stacked
    level: Scalar
    duals: Stacked


class System(eqx.Module):
    """The factorised equations at one point.

    Attributes:
        give: for each smooth row, `1 / sqrt(stiffness)`.
        mean: the mean gradient of the pieces, or any constant slope if the level is held.
        scaled: each smooth row's gradient, less the mean for a piece, times `sqrt(stiffness)`.
        diagonal: the damping plus the stiffness of the bounds.
        steep: for each variable, the size of the rows' gradients under the duals.
        factor: its upper triangle is a root of the matrix, on the steps that the equalities allow.
        delicate: whether the matrix was too ill-conditioned to be formed.
        flat: whether in some direction the damping is about all the stiffness that there is.
        convex: false if the Hessian proved to be indefinite.
    """

    problem: Problem
    rows: Rows
    level_held: bool = eqx.field(static=True)
    stiffness: Stacked
    give: Float[Array, " smooth"]
    mean: Vector
    scaled: Slopes
    hessian: Square | None
    diagonal: Vector
    damping: Vector
    steep: Vector
    factor: Square
    delicate: Bool[Array, ""]
    flat: Bool[Array, ""]
    convex: Bool[Array, ""]

    def _rise(self, step: Vector) -> Stacked:
        return self.rows.with_bounds(self.problem, (step @ self.scaled) * self.give, step)

    def force(self, pull: Stacked) -> Vector:
        """The rows' gradients, less the mean, summed with the weights `pull`."""
        smooth = self.scaled @ (pull[: self.rows.smooth] * self.give)
        return smooth + self.rows.on_bounds(self.problem, pull, -1)

    def _multiply(self, step: Vector) -> Vector:
        product = self.scaled @ (step @ self.scaled) + self.diagonal * step
        return product if self.hessian is None else product + self.hessian @ step

    def invert(self, force: Vector) -> Vector:
        """The step that balances `force` and leaves the equalities as they are."""
        if self.rows.equalities is not None:
            basis = self.rows.equalities.basis
            return basis @ cho_solve(self.factor, force @ basis)
        if self.rows.free is not None:
            force = jnp.where(self.rows.free, force, 0)
        return cho_solve(self.factor, force)

    def _direction(self, step: Vector, pull: Stacked | None) -> Direction:
        """The direction of this step, with the level at which the weights sum to 1."""
        rise, level, piece = self._rise(step), jnp.zeros((), step.dtype), self.rows.piece
        if not self.level_held:
            excess = -1 if pull is None else jnp.sum(piece * pull) - 1
            lift = excess / jnp.sum(piece * self.stiffness)
            rise, level = rise - piece * lift, lift + jnp.sum(self.mean * step)
        duals = self.stiffness * rise if pull is None else pull + self.stiffness * rise
        return Direction(step, rise, level, duals)

    def solve(self, pull: Stacked | None, repair: Vector | None) -> Direction:
        """The step after which the duals `pull + stiffness * rise` are stationary.

        `repair` is any step that meets the equalities. `pull` is `None` for zero.
        """
        force = self.mean if pull is None else self.mean + self.force(pull)
        if repair is None:
            return self._direction(self.invert(-force), pull)
        return self._direction(repair + self.invert(-force - self._multiply(repair)), pull)

    def refine(self, direction: Direction) -> Direction:
        """Remove the rounding error that a long step on a nearly flat axis leaves in the duals."""

        def correct(old: Direction) -> Direction:
            left = self.mean + self.force(old.duals) + self.damping * old.step
            if self.hessian is not None:
                left = left + self.hessian @ old.step
            # A blunter factor, or the correction would take as long a step, and err as much.
            matrix = self.factor.T @ self.factor
            blunt = 10 * len(matrix) * jnp.finfo(matrix.dtype).eps * diagonal_of(matrix)
            factor = upper_factor(matrix + jnp.diag(blunt))
            new = self._direction(replace(self, factor=factor).invert(-left), old.duals)
            return Direction(
                old.step + new.step, old.rise + new.rise, old.level + new.level, new.duals
            )

        return only_if(self.delicate, correct, direction)


def factorise(
    problem: Problem,
    rows: Rows,
    point: Point,
    slopes: Slopes,
    hessian: Square | None,
    damping: Vector,
    running: Bool[Array, ""],
    held: Vector | None = None,
) -> System:
    """Factorise `hessian + Σ stiffness · gradient gradientᵀ + diag(damping)`.

    With `held` the level is no unknown, and that vector is added to the slope.
    """
    # Dividing is slow, and the rest of the step uses the same reciprocal.
    stiffness = point.duals * (1 / point.slack)
    size, dtype = len(slopes), slopes.dtype
    eps = float(jnp.finfo(dtype).eps)
    piece, smooth = rows.piece[: rows.smooth], stiffness[: rows.smooth]
    root = jnp.sqrt(jnp.maximum(smooth, jnp.finfo(dtype).tiny))
    if held is None:
        mean = slopes @ (piece * smooth / jnp.sum(piece * smooth))
        scaled = (slopes - mean[:, None] * piece[None, :]) * root[None, :]
    else:
        mean, scaled = held, slopes * root[None, :]
    matrix = jnp.inner(scaled, scaled)
    spread = diagonal_of(matrix)
    # Near a centre the stiffness is dual² over the mean of dual × slack.
    steep = jnp.abs(mean) + jnp.sqrt(spread * point.total / len(stiffness))
    # This much damping keeps the slope's rounding error from steering x along a flat axis.
    terms = jnp.sum(steep * jnp.abs(point.x)) + point.total
    least = 100 * eps * steep * jnp.maximum(1 / extent(point.x), steep / terms)
    damping = damping + least
    diagonal = damping + rows.on_bounds(problem, stiffness, 1)
    total = spread + diagonal
    if hessian is not None:
        matrix, total = matrix + hessian, total + jnp.abs(diagonal_of(hessian))
    # A variable that nothing depends on gets any positive pivot, and so a step of zero.
    diagonal, total = jnp.where(total > 0, diagonal, 1), jnp.where(total > 0, total, 1)
    identity = jnp.eye(size, dtype=dtype)
    matrix = matrix + identity * diagonal[None, :]

    def allowed(columns: Array) -> Array:
        if rows.equalities is not None:
            return columns @ rows.equalities.basis
        return columns if rows.free is None else jnp.where(rows.free[None, :], columns, 0)

    fixed, pivots, damped = jnp.zeros(size, dtype), total, damping
    if rows.free is not None:
        fixed = (~rows.free).astype(dtype)
        matrix = allowed(allowed(matrix).T) + identity * fixed[None, :]
        pivots = total @ allowed(identity) ** 2 + fixed
        damped = damping @ allowed(identity) ** 2
    factor = upper_factor(matrix)
    delicate = running & ~jnp.all(diagonal_of(factor) ** 2 > 10 * size**0.5 * eps * pivots)

    def orthogonally(_: tuple[Square, Array]) -> tuple[Square, Array]:
        # The roots are stacked and never multiplied out, which doubles the digits that survive.
        blocks, convex, ridge = [scaled], jnp.asarray(True), diagonal
        if hessian is not None:
            # A nearly linear function's Hessian is a difference of larger terms, and may be
            # indefinite by their rounding. The least damping covers that.
            curved, convex = semidefinite_root(hessian + jnp.diag(least))
            blocks, ridge = [*blocks, curved], jnp.maximum(diagonal - least, 0)
        ridge += eps**1.75 * spread
        stacked = allowed(jnp.concatenate([*blocks, jnp.diag(jnp.sqrt(ridge))], axis=1).T)
        if rows.free is not None:
            stacked = jnp.concatenate([stacked, jnp.diag(fixed)])
        return jnp.linalg.qr(stacked, mode="r"), convex

    factor, convex = only_if(delicate, orthogonally, (factor, jnp.asarray(True)))
    return System(
        problem,
        rows,
        held is not None,
        stiffness,
        1 / root,
        mean,
        scaled,
        hessian,
        diagonal,
        damping,
        steep,
        factor,
        delicate,
        jnp.any(diagonal_of(factor) ** 2 < 100 * damped),
        convex,
    )

"""Newton's equations for a centre, with the level and the equalities eliminated.

With a stiffness w for each row, the level drops out once the w-weighted mean gradient of the
pieces is subtracted from each of them. What is left is one positive definite system in x.
"""

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Bool, Float

from ..._core.problem import Problem
from ..._core.report import Scalar, Vector
from ..._numerics.control import only_if
from ..._numerics.factor import semidefinite_root
from .rows import Rows, Slopes, Stacked

Square = Float[Array, "size size"]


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
        mean: the mean gradient of the pieces, or zero if the level is held.
        scaled: each smooth row's gradient, less the mean for a piece, times `sqrt(stiffness)`.
        diagonal: the stiffness of the bounds, and the damping.
        spread: the diagonal of `scaled @ scaled.T`.
        factor: a lower triangular root of the matrix, on the steps that the equalities allow.
        delicate: whether the matrix was too ill-conditioned to be formed.
        convex: false if the Hessian proved to be indefinite.
    """

    problem: Problem
    rows: Rows
    stiffness: Stacked
    root: Float[Array, " smooth"]
    mean: Vector
    scaled: Slopes
    hessian: Square | None
    diagonal: Vector
    spread: Vector
    factor: Square
    delicate: Bool[Array, ""]
    convex: Bool[Array, ""]

    def _rise(self, step: Vector) -> Stacked:
        return self.rows.with_bounds(self.problem, (step @ self.scaled) / self.root, step)

    def force(self, pull: Stacked) -> Vector:
        """The rows' gradients, less the mean, summed with the weights `pull`."""
        smooth = self.scaled @ (pull[: self.rows.smooth] / self.root)
        return smooth + self.rows.on_bounds(self.problem, pull, -1)

    def _multiply(self, step: Vector) -> Vector:
        product = self.scaled @ (step @ self.scaled) + self.diagonal * step
        return product if self.hessian is None else product + self.hessian @ step

    def invert(self, force: Vector) -> Vector:
        """The step that balances `force` and leaves the equalities as they are."""
        if self.rows.equalities is not None:
            basis = self.rows.equalities.basis
            return basis @ cho_solve((self.factor, True), force @ basis)
        if self.rows.free is not None:
            force = jnp.where(self.rows.free, force, 0)
        return cho_solve((self.factor, True), force)

    def solve(self, pull: Stacked | None, repair: Vector | None) -> Direction:
        """The step after which the duals `pull + stiffness * rise` are stationary.

        `repair` is any step that meets the equalities. `pull` is `None` for zero.
        """
        piece = self.rows.piece
        force = self.mean if pull is None else self.mean + self.force(pull)
        if repair is None:
            step = self.invert(-force)
        else:
            step = repair + self.invert(-force - self._multiply(repair))
        excess = -1 if pull is None else jnp.sum(piece * pull) - 1
        lift = excess / jnp.sum(piece * self.stiffness)
        rise = self._rise(step) - piece * lift
        duals = self.stiffness * rise if pull is None else pull + self.stiffness * rise
        return Direction(step, rise, lift + self.mean @ step, duals)

    def refine(self, direction: Direction, damping: Vector) -> Direction:
        """Remove the rounding error that a long step along a nearly flat axis leaves in the duals."""
        piece = self.rows.piece

        def correct(old: Direction) -> Direction:
            left = self.mean + self.force(old.duals) + damping * old.step
            if self.hessian is not None:
                left = left + self.hessian @ old.step
            step = self.invert(-left)
            lift = (jnp.sum(piece * old.duals) - 1) / jnp.sum(piece * self.stiffness)
            rise = self._rise(step) - piece * lift
            level = old.level + lift + self.mean @ step
            return Direction(
                old.step + step, old.rise + rise, level, old.duals + self.stiffness * rise
            )

        return only_if(self.delicate, correct, direction)


def factorise(
    problem: Problem,
    rows: Rows,
    slopes: Slopes,
    hessian: Square | None,
    stiffness: Stacked,
    damping: Vector,
    running: Bool[Array, ""],
    *,
    hold_level: bool = False,
) -> System:
    """Factorise `hessian + Σ stiffness · gradient gradientᵀ + diag(damping)`."""
    size, dtype = len(slopes), slopes.dtype
    eps = float(jnp.finfo(dtype).eps)
    piece, smooth = rows.piece[: rows.smooth], stiffness[: rows.smooth]
    mean = jnp.zeros(size, dtype)
    if not hold_level:
        mean = slopes @ (piece * smooth / jnp.sum(piece * smooth))
    root = jnp.sqrt(jnp.maximum(smooth, jnp.finfo(dtype).tiny))
    scaled = (slopes - mean[:, None] * piece[None, :]) * root[None, :]
    matrix = scaled @ scaled.T
    spread = jnp.diagonal(matrix)
    diagonal = damping + rows.on_bounds(problem, stiffness, 1)
    total = spread + diagonal
    if hessian is not None:
        matrix, total = matrix + hessian, total + jnp.abs(jnp.diagonal(hessian))
    # A variable that nothing depends on gets any positive pivot, and so a step of zero.
    diagonal, total = jnp.where(total > 0, diagonal, 1), jnp.where(total > 0, total, 1)
    identity = jnp.eye(size, dtype=dtype)
    matrix = matrix + identity * diagonal[None, :]

    def allowed(columns: Array) -> Array:
        if rows.equalities is not None:
            return columns @ rows.equalities.basis
        return columns if rows.free is None else jnp.where(rows.free[None, :], columns, 0)

    held, pivots = jnp.zeros(size, dtype), total
    if rows.free is not None:
        held = (~rows.free).astype(dtype)
        matrix = allowed(allowed(matrix).T) + identity * held[None, :]
        pivots = total @ allowed(identity) ** 2 + held
    factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
    delicate = running & ~jnp.all(jnp.diagonal(factor) ** 2 > 10 * size**0.5 * eps * pivots)

    def orthogonally(_: tuple[Square, Array]) -> tuple[Square, Array]:
        # The roots are stacked and never multiplied out, which doubles the digits that survive.
        # The ridge keeps rounding errors from steering along an axis that is exactly flat.
        ridge = diagonal + eps**1.5 * (spread + damping)
        blocks, convex = [scaled.T], jnp.asarray(True)
        if hessian is not None:
            curved, convex = semidefinite_root(hessian)
            blocks.append(curved.T)
        stacked = allowed(jnp.concatenate([*blocks, jnp.diag(jnp.sqrt(ridge))]))
        if rows.free is not None:
            stacked = jnp.concatenate([stacked, jnp.diag(held)])
        return jnp.linalg.qr(stacked, mode="r").T, convex

    factor, convex = only_if(delicate, orthogonally, (factor, jnp.asarray(True)))
    return System(
        problem,
        rows,
        stiffness,
        root,
        mean,
        scaled,
        hessian,
        diagonal,
        spread,
        factor,
        delicate,
        convex,
    )

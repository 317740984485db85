"""The linear algebra of Newton's equations, for a step and for a derivative alike."""

import abc
import functools
from collections.abc import Callable, Sequence
from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from .control import only_if
from .equalities import Elimination, eliminate
from .factor import SHIFT_GROWTH, Square, cho_solve, diagonal_of, semidefinite_root, upper_factor
from .slopes import DenseSlopes, DiagonalSlopes, Rows, Slopes, Vector

#: A pivot below this many times its rounding error sends the factorisation to QR.
SOUND_PIVOT = 10.0
#: The rounding error of K, in units in the last place of its diagonal, for one variable.
NOISE_UNITS = 2.0
#: A direction is flat if its pivot is less than this many times the damping.
FLAT_PIVOT = 100.0
#: A column depends on others if they make it up to this many units in the last place of the data.
_DEPENDENT_UNITS = 4
#: Such a dependence is looked for if coefficients up to this size could hide it.
_COEFFICIENT = 100
#: Relative to the diagonal, the least shift that the QR factorisation can resolve: ε to this power.
_LEAST_SHIFT_POWER = 1.75

#: Given a solver for K, whether its solutions hint that K is ill-conditioned.
Doubt = Callable[[Callable[[Vector], Vector]], Bool[Array, ""]]


def no_doubt(solve: Callable[[Vector], Vector]) -> Bool[Array, ""]:
    """Leave the verdict to the pivots."""
    return jnp.asarray(False)


class Factor(eqx.Module):
    """A factorisation of K = H + Σ RᵀR + diag(damping), on the steps that the equalities allow.

    Attributes:
        ill_conditioned: whether K was too ill-conditioned to be formed. Its solutions then gain
            from refinement.
        flat: whether in some direction the damping is about all the stiffness that there is.
        convex: false if H proved to be indefinite. A diagonal above it has then taken its place.
    """

    ill_conditioned: Bool[Array, ""]
    flat: Bool[Array, ""]
    convex: Bool[Array, ""]

    @abc.abstractmethod
    def solve(self, force: Vector) -> Vector:
        """The step that balances `force` and leaves the equalities as they are."""

    @abc.abstractmethod
    def shifted(self) -> "Factor":
        """That of K plus its own rounding error, which takes no long step along a flat axis."""


class KKTSolver(eqx.Module):
    """How K is stored and factorised, which is known at trace time, with the equalities.

    Attributes:
        free: the variables that are neither pinned nor solved for, if there may be others.
        equalities: A, the slopes of the equalities, if there are any.
        indefinite: whether H is expected to be so. `factor` then tries once, with K raised by its
            rounding error, and the factor is `convex` only if that was positive definite.
        data_eps: the precision of the data, if that is coarser than the arithmetic's.
    """

    free: Bool[Array, " size"] | None
    equalities: Slopes | None
    indefinite: bool = eqx.field(static=True, default=False, kw_only=True)
    data_eps: float = eqx.field(static=True, default=0.0, kw_only=True)

    @abc.abstractmethod
    def repair(self, residual: Rows) -> Vector:
        """A step with A step = −residual, if the equalities are consistent."""

    @abc.abstractmethod
    def multipliers(self, slope: Vector) -> Rows:
        """ν such that slope + Aᵀν is zero, if there is one."""

    def cancelling(self, slope: Vector, among: Array, wanted: Bool[Array, ""]) -> Rows | None:
        """If `wanted`, a further ν that clears what `multipliers` left of a slope `among` some
        variables, at the expense of the others. `None` stands for zero.
        """
        return None

    @abc.abstractmethod
    def conflict(self, errors: Rows) -> Rows:
        """The residuals that such errors in the equalities can leave, if some of those repeat."""

    @abc.abstractmethod
    def is_inconsistent(self, residual: Rows, allowed: Rows) -> Bool[Array, ""]:
        """Whether no step brings every residual within what is `allowed`."""

    @abc.abstractmethod
    def is_convex(self, hessian: Slopes, shift: Vector) -> Bool[Array, ""]:
        """False if H + diag(shift) has negative curvature along a step that is allowed."""

    @abc.abstractmethod
    def borne(self, stiffness: Vector) -> Vector:
        """For each variable, what the equalities pass on to it of the others' `stiffness`.

        The factor's rounding falls on a variable in this measure, however little it has of its own.
        """

    @abc.abstractmethod
    def factor(
        self,
        hessian: Slopes | None,
        roots: Sequence[Slopes],
        damping: Vector,
        rounding: Vector,
        running: Bool[Array, ""],
        doubt: Doubt = no_doubt,
    ) -> Factor:
        """Factorise K.

        Args:
            hessian: H, or `None` for zero.
            roots: each R.
            damping: the diagonal to add.
            rounding: the part of the damping that makes up for the rounding error of H.
            running: if false, the result is not used, and no rare branch is taken for it.
            doubt: a second test, for the pivots can miss a weak direction: one is small only if
                its own variable moves much along there.
        """


class DenseFactor(Factor):
    """The upper triangle of `upper` is a root of K, in the basis of the allowed steps."""

    solver: "DenseKKT"
    upper: Square

    def solve(self, force: Vector) -> Vector:
        return self.solver.solved(self.upper, force)

    def shifted(self) -> "DenseFactor":
        upper = jnp.triu(self.upper)
        matrix = upper.T @ upper
        shift = SOUND_PIVOT * len(matrix) * jnp.finfo(matrix.dtype).eps * diagonal_of(matrix)
        return replace(self, upper=upper_factor(matrix + jnp.diag(shift)))


class DenseKKT(KKTSolver):
    """One dense matrix with a row for each variable, from which the equalities are eliminated."""

    elimination: Elimination | None

    @classmethod
    def of(
        cls, equalities: Slopes | None, pinned: Bool[Array, " size"] | None, data_eps: float = 0.0
    ) -> "DenseKKT":
        if equalities is None:
            return cls(None if pinned is None else ~pinned, None, None, data_eps=data_eps)
        matrix = equalities.dense().T
        pinned = jnp.zeros(matrix.shape[1], bool) if pinned is None else pinned
        elimination = eliminate(matrix, pinned, data_eps)
        return cls(elimination.free, equalities, elimination, data_eps=data_eps)

    def repair(self, residual: Rows) -> Vector:
        assert self.elimination is not None
        return -self.elimination.solve @ residual

    def multipliers(self, slope: Vector) -> Rows:
        assert self.elimination is not None
        return -slope @ self.elimination.solve

    def conflict(self, errors: Rows) -> Rows:
        assert self.elimination is not None
        # A row that is not solved for is a sum of those that are, and collects their errors.
        return errors + jnp.abs(self.elimination.matrix @ self.elimination.solve) @ errors

    def is_inconsistent(self, residual: Rows, allowed: Rows) -> Bool[Array, ""]:
        assert self.elimination is not None
        matrix, solve = self.elimination.matrix, self.elimination.solve
        left = residual - matrix @ (solve @ residual)
        return jnp.any(jnp.abs(left) > allowed + jnp.abs(matrix) @ (jnp.abs(solve) @ allowed))

    def is_convex(self, hessian: Slopes, shift: Vector) -> Bool[Array, ""]:
        if isinstance(hessian, DiagonalSlopes) and self.free is None:
            return ~jnp.any(hessian.entries + shift < 0)
        matrix = hessian.dense() + jnp.diag(jnp.where(shift > 0, shift, 1))
        if self.free is not None:
            # An eliminated variable can swamp the others' shift with its rounding.
            matrix, eps = self._reduced(matrix), float(jnp.finfo(shift.dtype).eps)
            matrix += jnp.diag(jnp.where(self.free, eps**0.5 * jnp.abs(diagonal_of(matrix)), 1))
        return jnp.isfinite(upper_factor(matrix)[-1, -1]) | ~jnp.all(jnp.isfinite(shift))

    def restricted(self, rows: Float[Array, "rows size"]) -> Float[Array, "rows size"]:
        """Linear functions of a step, as functions of the free variables."""
        if self.elimination is not None:
            return self.elimination.restricted(rows)
        return rows if self.free is None else jnp.where(self.free[None, :], rows, 0)

    def solved(self, upper: Square, force: Vector) -> Vector:
        """The step that balances `force`, from a root of K."""
        step = cho_solve(upper, self.restricted(force[None, :])[0])
        return step if self.elimination is None else self.elimination.step(step)

    def _reduced(self, matrix: Square) -> Square:
        """A quadratic form, likewise."""
        if self.elimination is not None:
            return self.elimination.reduced(matrix)
        assert self.free is not None
        return jnp.where(self.free[:, None], self.restricted(matrix), 0)

    def borne(self, stiffness: Vector) -> Vector:
        """For each free variable, the stiffness of those that it moves, before any terms cancel.

        Their own would miss a step whose effects on them cancel, as collinear columns of A allow.
        """
        if self.elimination is None:
            return jnp.zeros_like(stiffness)
        return stiffness @ self.elimination.squares

    def factor(
        self,
        hessian: Slopes | None,
        roots: Sequence[Slopes],
        damping: Vector,
        rounding: Vector,
        running: Bool[Array, ""],
        doubt: Doubt = no_doubt,
    ) -> DenseFactor:
        size, dtype = len(damping), damping.dtype
        eps, identity = float(jnp.finfo(dtype).eps), jnp.eye(size, dtype=dtype)
        blocks = [root.matrix for root in roots if isinstance(root, DenseSlopes)]
        diagonal = sum((r.squares() for r in roots if not isinstance(r, DenseSlopes)), damping)
        grams = [jnp.inner(block, block) for block in blocks]
        spread = sum(map(diagonal_of, grams), jnp.zeros_like(damping))
        curvature = jnp.zeros_like(damping) if hessian is None else jnp.abs(hessian.diagonal())
        total = spread + diagonal + curvature
        # A variable that nothing depends on gets any positive pivot, and so a step of zero.
        diagonal, total = jnp.where(total > 0, diagonal, 1), jnp.where(total > 0, total, 1)
        matrix = sum(
            grams + ([] if hessian is None else [hessian.dense()]), identity * diagonal[None, :]
        )
        fixed = jnp.zeros_like(damping)
        if self.free is not None:
            fixed = jnp.where(self.free, self.borne(rounding + NOISE_UNITS * eps * curvature), 1)
            shares = self.restricted(identity) ** 2
            matrix = self._reduced(matrix) + identity * fixed[None, :]
            total, damping = total @ shares + fixed, damping @ shares
            curvature = jnp.where(self.free, curvature + self.borne(curvature), 0)
        if self.indefinite:
            noise = NOISE_UNITS * size**0.5 * eps * total
            upper = upper_factor(matrix + identity * noise[None, :])
            flat = jnp.any(diagonal_of(upper) ** 2 < FLAT_PIVOT * (damping + noise))
            weak = flat | doubt(functools.partial(self.solved, upper))
            return DenseFactor(weak, flat, jnp.isfinite(upper[-1, -1]), solver=self, upper=upper)
        upper = upper_factor(matrix)
        dependent = (_DEPENDENT_UNITS * self.data_eps) ** 2 * curvature
        # A pivot hides a dependence whose coefficients are large, so the QR has the last word.
        least = SOUND_PIVOT * size**0.5 * eps * total + _COEFFICIENT**2 * dependent
        sound = diagonal_of(upper) ** 2 > least
        ill_conditioned = running & (~jnp.all(sound) | doubt(functools.partial(self.solved, upper)))

        def by_qr(_: tuple[Square, Array]) -> tuple[Square, Array]:
            # The roots are stacked and never multiplied out, which doubles the digits that survive.
            columns, convex, shift = blocks, jnp.asarray(True), diagonal
            if hessian is not None:
                curved, convex = semidefinite_root(
                    hessian.dense() + jnp.diag(rounding), self.data_eps
                )
                above = jnp.sqrt(hessian.magnitudes(jnp.ones_like(rounding)))
                curved = jnp.where(convex, curved, jnp.diag(above))
                columns, shift = [*columns, curved], jnp.maximum(diagonal - rounding, 0)
            shift += eps**_LEAST_SHIFT_POWER * spread
            stacked = self.restricted(jnp.concatenate([*columns, jnp.diag(jnp.sqrt(shift))], 1).T)
            if self.free is not None:
                stacked = jnp.concatenate([stacked, jnp.diag(jnp.sqrt(fixed))])
            upper = jnp.linalg.qr(stacked, mode="r")
            if self.data_eps > eps:
                # A column that the others make up, but for the rounding of the data, is damped.
                # Its squared distance from all of them is one over its diagonal entry of K⁻¹.
                errors = jnp.sqrt(dependent)[:, None] * solve_triangular(upper, identity)
                shift = SHIFT_GROWTH * self.data_eps * curvature
                shift = jnp.where(jnp.sum(errors**2, axis=1) > 1, shift, 0)
                upper = jnp.linalg.qr(jnp.concatenate([upper, jnp.diag(jnp.sqrt(shift))]), mode="r")
            return upper, convex

        upper, convex = only_if(ill_conditioned, by_qr, (upper, jnp.asarray(True)))
        flat = jnp.any(diagonal_of(upper) ** 2 < FLAT_PIVOT * damping)
        return DenseFactor(ill_conditioned, flat, convex, solver=self, upper=upper)

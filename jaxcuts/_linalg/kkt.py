"""The KKT system, for a step, for the solve on a face and for a derivative alike.

    (H + diag(diagonal) + Σ Jᵀ W J) step + Σ Cᵀ multipliers = force,      C step = rises

The rows J resist with a stiffness W, and the ties C hold exactly. A `KKTSolver` factorises the
proximal system, in which each tie is a stiff row and the diagonal is raised by its rounding error.
That needs no rank condition. Refinement then removes both changes, by conjugate gradients.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int

from .._numerics.control import finite
from .._numerics.slopes import Rows, Slopes, Vector
from .solvers import KKTSolver

Scalar = Float[Array, ""]


class Soft(NamedTuple):
    """J, and the product with W."""

    slopes: Slopes
    stiffness: Callable[[Rows], Rows]


class Ties(NamedTuple):
    """C, and each row's stiffness in the factors. It is zero for a row that is not held."""

    slopes: Slopes
    stiffness: Rows

    def root(self) -> Slopes:
        return self.slopes.scaled(jnp.sqrt(self.stiffness))


class Side(NamedTuple):
    """A right-hand side or a residual, with an array of `rises` for each block of ties."""

    force: Vector
    rises: list[Rows]

    def within(self, tolerance: "Side") -> Bool[Array, ""]:
        """Whether every single row is."""
        return jnp.all(jnp.abs(ravel_pytree(self)[0]) <= ravel_pytree(tolerance)[0])


class Unknowns(NamedTuple):
    """A solution.

    Attributes:
        rises: J step, summed over the corrections. Taken from the whole step, its rounding error
            would be a force as large as the stiffness.
    """

    step: Vector
    multipliers: list[Rows]
    rises: list[Rows]


class _Search(NamedTuple):
    """Conjugate gradients, on flat vectors. An iterate is a residual and then its solution.

    Attributes:
        energy: the last residual times its proximal solution.
    """

    best: Vector
    last: Vector
    direction: Vector
    energy: Scalar
    passes: Int[Array, ""]


@dataclass(frozen=True)
class KKT:
    """The equations at the top of this file, and their factors.

    Attributes:
        unit: the force and the rises of a step of natural length 1.
        resolution: a direction with less than this share of its natural stiffness is singular.
            Refinement would follow nothing but rounding along it.
    """

    hessian: Slopes | None
    diagonal: Vector
    soft: Sequence[Soft]
    ties: Sequence[Ties]
    solver: KKTSolver
    unit: Side
    resolution: float

    def natural(self, length: Scalar) -> Side:
        """The force and the rises of a step of this length."""
        return jax.tree.map(lambda rows: length * rows, self.unit)

    def length(self, side: Side) -> Scalar:
        """The reverse."""
        return jnp.linalg.norm(finite(ravel_pytree(side)[0] / ravel_pytree(self.unit)[0]))

    def _proximal(self, side: Side) -> tuple[Unknowns, list[Rows]]:
        force, pairs = side.force, list(zip(self.ties, side.rises, strict=True))
        for ties, rise in pairs:
            force += ties.slopes.combined(ties.stiffness * rise)
        step = self.solver.solve(force)
        met = [ties.slopes.along(step) for ties in self.ties]
        forces = [ties.stiffness * (a - b) for a, (ties, b) in zip(met, pairs, strict=True)]
        return Unknowns(step, forces, [rows.slopes.along(step) for rows in self.soft]), met

    def proximal(self, side: Side) -> Unknowns:
        """The solution by the factors alone. It is linear, and JAX can transpose it."""
        return self._proximal(side)[0]

    def proximal_error(self, found: Unknowns) -> Side:
        """About the size of that solution's residual, at no cost of a product."""
        pairs = zip(self.ties, found.multipliers, strict=True)
        return Side(self.solver.shift * found.step, [finite(a / b.stiffness) for b, a in pairs])

    def force(self, found: Unknowns) -> Vector:
        """The left side of the first equation."""
        force = self.diagonal * found.step
        if self.hessian is not None:
            force += self.hessian.along(found.step)
        for rows, rise in zip(self.soft, found.rises, strict=True):
            force += rows.slopes.combined(rows.stiffness(rise))
        for ties, multipliers in zip(self.ties, found.multipliers, strict=True):
            force += ties.slopes.combined(multipliers)
        return force

    def solve(
        self, side: Side, tolerance: Side, passes: int, wanted: Bool[Array, ""]
    ) -> tuple[Unknowns, Side]:
        """The solution and its residual, refined until each row of that is within `tolerance`.

        If the equations have no solution, the residual is the part of `side` that they cannot meet,
        and the unknowns have drifted along the proof of that. Unless `wanted`, they are zero.
        """
        (target, as_side), most = ravel_pytree(side), ravel_pytree(tolerance)[0]
        weights = ravel_pytree((1 / self.solver.shift, [t.stiffness for t in self.ties]))[0]
        zeros = [[each.slopes.zeros() for each in blocks] for blocks in (self.ties, self.soft)]
        none, as_unknowns = ravel_pytree(Unknowns(jnp.zeros_like(side.force), *zeros))
        rows, size, unit = len(target), len(none), ravel_pytree(self.unit)[0]

        def refine(old: _Search) -> _Search:
            direction, first = (
                ravel_pytree(self._proximal(as_side(old.last[:rows])))[0],
                old.passes == 0,
            )
            energy = old.last[:rows] @ direction[:rows]
            # The first pass is the proximal step in full, and the search begins from there.
            direction += jnp.where(old.passes > 1, finite(energy / old.energy), 0) * old.direction
            image = jnp.concatenate([self.force(as_unknowns(direction[:size])), direction[size:]])
            length = jnp.where(first, 1, energy / (image @ direction[:rows]))
            last = old.last + length * jnp.concatenate([-image, direction[:size]])
            # The residuals do not fall steadily, so the least on the line to the best is kept.
            apart, left = last - old.best, old.best[:rows]
            gain = -(weights * left) @ apart[:rows]
            share = jnp.where(first, 1, gain / ((weights * apart[:rows]) @ apart[:rows]))
            moved = self.resolution * jnp.linalg.norm(length * unit * direction[:rows])
            sound = first | (moved < self.length(as_side(left))) & jnp.isfinite(share)
            best = jnp.where(sound, old.best + share * apart, old.best)
            done = jnp.all(jnp.abs(best[:rows]) <= most) | ~sound
            return _Search(best, last, direction, energy, jnp.where(done, passes, old.passes + 1))

        start, count = jnp.concatenate([target, none]), jnp.where(wanted, 0, passes)
        still = jnp.zeros(size + rows - len(side.force), none.dtype)
        first = _Search(start, start, still, none[0], count.astype(jnp.int32))
        best = lax.while_loop(lambda search: search.passes < passes, refine, first).best
        return as_unknowns(best[rows:]), as_side(best[:rows])


def first_definite(
    attempt: Callable[[Int[Array, ""]], tuple[KKTSolver, Bool[Array, ""]]],
    most: int,
    wanted: Bool[Array, ""],
) -> tuple[KKTSolver, Int[Array, ""]]:
    """The factors of the first of the attempts 0, 1, … that says it is sound, and its number."""

    def again(carry: tuple) -> tuple:
        solver, sound = attempt(carry[1] + 1)
        return solver, carry[1] + 1, wanted & ~sound & jnp.isfinite(jnp.sum(solver.shift))

    count = jnp.asarray(-1, jnp.int32)
    like = jax.eval_shape(lambda: attempt(count)[0])
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), like)
    first = blank, count, jnp.asarray(True)
    return lax.while_loop(lambda c: c[2] & (c[1] < most), again, first)[:2]

"""The rows of the cone: the stored cuts, then the bounds, then the ceiling of a `Sum`'s terms.

A cut says `height(x) <= level`, and the objective's level is its best value. If each term of a
`Sum` gives its own cuts, their level is the term's own s, and the ceiling is `Σ s <= best value`.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._core.problem import Problem
from ..._core.report import Scalar, Vector
from ..._core.solver import AbstractSolver
from ..._numerics.box import pinned
from ..._numerics.cut_store import Cuts
from ..cutting import Record, Sizes
from .embedding import ByTerm

#: The shares of their tolerances by which a goal, and a constraint, are relaxed. That gives an
#: interior to a feasible set that has none.
_GOAL_RELAXATION, _ROW_RELAXATION = 1 / 8, 1 / 16


def _bound_slopes(problem: Problem, x: Vector) -> Float[Array, "bounds size"]:
    """The gradients of the rows `lower - x` and `x - upper`, for the sides that the problem has."""
    identity = jnp.eye(x.size, dtype=x.dtype)
    sides = ((problem.lower, -identity), (problem.upper, identity))
    return jnp.concatenate([identity[:0], *(rows for bound, rows in sides if bound is not None)])


def _bound_room(problem: Problem, record: Record, x: Vector) -> Float[Array, " bounds"]:
    """The slack of those rows, and inf for a variable that has no room."""
    movable = ~pinned(x, problem.lower, problem.upper)
    below = [] if problem.lower is None else [jnp.where(movable, x - problem.lower, jnp.inf)]
    above = [] if problem.upper is None else [jnp.where(movable, problem.upper - x, jnp.inf)]
    room = jnp.concatenate([x[:0], *below, *above])
    if problem.equality is None:
        return room
    # Equalities may leave no point strictly inside the bounds. One that x has not passed
    # therefore stands back, by so little that clipping x keeps the equalities, and takes a small
    # share of the tolerance, as an inequality does.
    allowed = _ROW_RELAXATION * record.equality_tolerance[:, None]
    leverage = x.size * jnp.abs(record.normals) / allowed
    leverage = jnp.tile(jnp.max(leverage, axis=0), len(room) // x.size)
    return room + 1 / jnp.where((room <= 0) & (leverage > 0), leverage, jnp.inf)


def cut_rises(cuts: Cuts, terms: int) -> Float[Array, "cuts terms"]:
    """The slopes in s of the rows of `cuts`."""
    own = cuts.source[:, None] == jnp.arange(terms, dtype=cuts.source.dtype)[None]
    return -(own & cuts.valid[:, None]).astype(cuts.slope.dtype)


def slopes(problem: Problem, cuts: Cuts, terms: int) -> Float[Array, "rows size"]:
    """The slopes in x of all the rows."""
    bounds = _bound_slopes(problem, cuts.point[0])
    return jnp.pad(jnp.concatenate([cuts.slope, bounds]), ((0, terms), (0, 0)))


def is_ceiling(rows: int, terms: int) -> Bool[Array, " rows"]:
    """The ceiling counts once for each term, to balance the cuts that push s up."""
    return jnp.arange(rows) >= rows - terms


def term_heights(cuts: Cuts, x: Vector, otherwise: ByTerm) -> ByTerm:
    """The highest cut of each term at `x`."""
    heights = jnp.where(cuts.valid, cuts.heights(x), -jnp.inf)
    highest = jax.ops.segment_max(heights, cuts.source, otherwise.size)
    return jnp.where(jnp.isfinite(highest), highest, otherwise)


def _level(solver: AbstractSolver, problem: Problem, record: Record) -> Scalar:
    """The value that the objective must beat, and inf if there is none yet."""
    level = jnp.where(record.best.feasible, record.best.objective, jnp.inf)
    if problem.goal is None:
        return level
    return problem.goal + _GOAL_RELAXATION * solver.tolerance(jnp.zeros_like(level), record.size)


def cut_room(
    solver: AbstractSolver, problem: Problem, record: Record, cuts: Cuts, x: Vector, s: ByTerm
) -> Float[Array, " cuts"]:
    """How far each cut lies below its level at (x, s), and inf if it has none yet."""
    sizes, level = Sizes.of(problem, x), _level(solver, problem, record)
    if s.size:
        level = jnp.where(record.best.feasible, s[sizes.term_of(cuts.source)], jnp.inf)
    if sizes.inequalities:
        allowed = record.row_tolerance[jnp.maximum(cuts.source - sizes.pieces, 0)]
        level = jnp.where(cuts.source < sizes.pieces, level, _ROW_RELAXATION * allowed)
    return jnp.where(cuts.valid, level - cuts.heights(x), jnp.inf)


def room(
    solver: AbstractSolver, problem: Problem, record: Record, cuts: Cuts, x: Vector, s: ByTerm
) -> Float[Array, " rows"]:
    """The slack of all the rows at (x, s)."""
    ceiling = jnp.full_like(s, _level(solver, problem, record) - jnp.sum(s))
    of_cuts = cut_room(solver, problem, record, cuts, x, s)
    return jnp.concatenate([of_cuts, _bound_room(problem, record, x), ceiling])

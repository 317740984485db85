"""The first iterate: that of an earlier solution if it helps, and else a cold one."""

from collections.abc import Sequence
from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from ..._core.report import Duals, Report, Scalar, Start
from ..._core.results import RESULTS, first_result
from ..._core.solver import AbstractSolver
from ..._numerics.box import extent, inside
from ..._numerics.control import finite, select
from . import settings
from .certificate import (
    Scales,
    leftover,
    shortfall,
    standing,
)
from .cold import (
    Survey,
    cold_point,
    exact_point,
    finite_norm,
    first_scales,
    first_solve,
    interior_point,
    is_contradictory,
    without_empty_rows,
)
from .model import Model, Point
from .scale import equilibrated


class Memory(eqx.Module):
    """What a later solve can use.

    Attributes:
        point: the last iterate, from which an `unfinished` solve goes on.
        duals: those of the kinks at the answer.
        sizes: `Scales.start` and `Scales.unit_step`.
    """

    point: Point
    duals: tuple[Array, ...]
    sizes: tuple[Scalar, Scalar]
    unfinished: Bool[Array, ""]

    @classmethod
    def of(
        cls, model: Model, point: Point, duals: tuple, scales: Scales, unfinished: Array
    ) -> "Memory":
        return cls(point, duals[: model.kinks], (scales.start, scales.unit_step), unfinished)


def earlier_duals(model: Model, given: Duals, memory: Memory | None) -> list[Array | None]:
    """Each term's dual from a warm start, or `None` where it has none."""
    duals: list[Array | None] = [None] * len(model.terms)
    if memory is not None:
        for k, dual in enumerate(memory.duals):
            duals[k] = jnp.where(jnp.all(jnp.isfinite(dual)), dual, model.terms[k].even_dual())
    sides = [side for side in (given.lower, given.upper) if side is not None]
    outer = {model.inequality: given.inequality}
    if given.weights is not None and model.problem.goal is None:
        outer[model.top] = given.weights[:, None]
    if model.bounds is not None and len(sides) == len(model.terms[model.bounds].even_dual()):
        outer[model.bounds] = jnp.stack(sides)
    if model.equality is not None and given.equality is not None:
        duals[model.equality] = finite(given.equality)
    for k, dual in outer.items():
        if k is not None and dual is not None:
            term = model.terms[k]
            dual = jnp.maximum(finite(dual), 0) * term.cone.unit  # pyright: ignore
            dual = term.normalised(dual, None)
            duals[k] = jnp.where(jnp.all(jnp.isfinite(dual)), dual, term.even_dual())
    return duals


def _warm(
    solver: AbstractSolver, model: Model, survey: Survey, cold: Point, cold_barrier: Scalar
) -> Point:
    """The earlier point and duals, moved inward as far as their gap on this problem warrants."""
    point, problem = survey.point, model.problem
    x, duals = point.x, point.duals
    # x is expected to move by a small share of its size against the dual residual.
    gap = shortfall(model, point) + settings.SMALL * finite_norm(leftover(model, point)) * extent(x)
    if model.inequality is not None and point.rows is not None:
        # A constraint that had no weight and is now violated costs what it would in a cold start.
        gap += cold.duals[model.inequality] @ jnp.maximum(point.rows, 0)
    if (k := model.bounds) is not None:
        gap -= jnp.sum(model.terms[k].pairing(duals[k], x))
    gap = jnp.maximum(gap, settings.NEGLIGIBLE * solver.tolerance(point.objective, cold_barrier))
    gap = jnp.maximum(gap, jnp.finfo(x.dtype).eps ** 1.5 * cold_barrier)
    degree = model.degree(cold)
    if k is not None:
        wanted = jnp.max(jnp.where(duals[k] > 0, gap / (x.size * duals[k]), 0), axis=0)
        most = settings.NEGLIGIBLE * extent(x) * jnp.sqrt(gap / cold_barrier)
        x = inside(
            x, problem.lower, problem.upper, jnp.where(wanted > 0, jnp.minimum(wanted, most), most)
        )
    warm = interior_point(model, survey, x, gap / degree, extent(x / survey.units), duals)
    usable = (gap < cold_barrier * degree) & jnp.isfinite(warm.value + model.complementarity(warm))
    return select(usable, warm, cold)


def fitting(memory: PyTree, point: Point) -> Memory | None:
    """The memory, if it comes from a problem of the same shape."""
    if not isinstance(memory, Memory):
        return None
    old, new = (jax.tree.map(lambda a: (a.shape, a.dtype), each) for each in (memory.point, point))
    return memory if jax.tree.leaves(old) == jax.tree.leaves(new) else None


def _resumed(model: Model, memory: Memory) -> tuple[Point, Bool[Array, ""]]:
    """The last iterate on this problem, and whether this is the very problem that it came from."""
    last, problem = memory.point, model.problem
    x = inside(last.x, problem.lower, problem.upper)
    point, _ = model.point(x, lambda k, at: model.terms[k].settle(at, last.variables[k]))
    change = jnp.abs(point.value - last.value) + jnp.abs(point.objective - last.objective)
    change += jnp.abs(model.complementarity(point) - model.complementarity(last))
    noise = settings.ROUNDING * jnp.finfo(x.dtype).eps * jnp.abs(last.value)
    return point, change <= model.complementarity(last) / settings.FAR + noise


def begin(
    solver: AbstractSolver, model: Model, start: Start
) -> tuple[Model, Point, Scales, Report]:
    """The model to use, the first iterate, the scales, and the report of the user's own point."""

    def surveyed(duals: Sequence[Array | None]) -> Survey:
        point = exact_point(model, start.x, duals)
        return Survey(point, model.row_slopes(point.x, point.levels, point.duals), units)

    units = equilibrated(model, start.x)
    survey = surveyed([None] * len(model.terms))
    scales = first_scales(solver, model, survey)
    model = without_empty_rows(model, survey, scales)
    step, convex = first_solve(model, start.x, units)
    point, barrier = cold_point(model, survey, step)
    if start.duals is not None:
        memory = fitting(start.memory, point)
        survey = surveyed(earlier_duals(model, start.duals, memory))
        point = _warm(solver, model, survey, point, barrier)
        if memory is not None:
            last, unchanged = _resumed(model, memory)
            # Where the answer still stands, the last iterate is better centred than any near it.
            tolerance = solver.tolerance(survey.point.objective, memory.sizes[1])
            gaps = model.complementarity(last), model.complementarity(point)
            stands = (gaps[0] > 0) & (jnp.maximum(*gaps) <= tolerance)
            point = select((memory.unfinished | stands) & unchanged, last, point)
            first, unit_step = select(unchanged, memory.sizes, (scales.start, scales.unit_step))
            scales = replace(scales, start=first, unit_step=unit_step)
    result = first_result(
        (is_contradictory(model, survey, scales), RESULTS.infeasible), (~convex, RESULTS.nonconvex)
    )
    return model, point, scales, replace(standing(model, survey.point, scales), result=result)

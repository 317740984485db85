"""One basic step of scheme (2.2) once the oracle has answered, and the certificate after it."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._core.evidence import runaway_limit
from ..._core.problem import Problem
from ..._core.report import Report, Scalar, Vector
from ..._core.solver import AbstractSolver
from ..._numerics.cut_store import Cuts, norm, positive
from ..cutting import Record, certify
from . import monotone, rows
from .centre import ByRow, recentre
from .region import Region
from .state import State

#: This many Newton steps a call may also move the cuts in.
_PUSHES = 6
#: A cut that lies within this share of the tolerance below its level is central.
_CENTRAL = 1 / 16
#: The K of an equilibrium grows once it has travelled this many radii.
_CRAWL = 4.0
#: K may grow this far past the distance at which a solve ends as `unbounded`.
_BEYOND_RUNAWAY = 100.0


class Settings(NamedTuple):
    """The solver's options of the same names, in the problem's dtype."""

    deep: Bool[Array, ""]
    centring: Scalar
    accuracy: Scalar


def _too_small(problem: Problem, record: Record, region: Region) -> Bool[Array, ""]:
    """Whether the best point suggests that K will bind."""
    if not problem.is_operator:
        position = region.position_of(record.best.x)[: record.origin.size]
        return region.cone.length(position) > 1 / 2
    # A mean wanders inside any set. One that has led K this far would go on crawling.
    crawls = norm(region.embedding.local(record.best.x - record.origin)) > _CRAWL
    # A set that grew at every step would outrun its cuts, and carry the mean away.
    return crawls & (record.calls % 2 == 0)


def cut(
    solver: AbstractSolver,
    settings: Settings,
    problem: Problem,
    state: State,
    record: Record,
    new: Cuts,
    running: Bool[Array, ""],
) -> tuple[Region, ByRow]:
    """The region centred with the `new` cuts, and its rows' weights in their own units."""
    old, (deep, centring, accuracy) = state.region, settings
    room = rows.cut_room(solver, problem, record, new, state.x, old.levels)
    # A query from elsewhere than the centre may have only a shallow cut to give.
    elsewhere = jnp.any(new.point != state.x[None], axis=1)
    new = new.only(deep | elsewhere | (room <= _CENTRAL * record.tolerance(solver)))
    region, entry, reentry, opposed = old.enter(new, room, centring, accuracy)

    # The user's own K is trusted until it has had to grow.
    trusted = (old.embedding.axes is not None) & (old.radius == 1)
    grow = state.thin | (_too_small(problem, record, region) & ~trusted)
    limit = _BEYOND_RUNAWAY * runaway_limit(record.length)
    region = region.renewed(record.best.x, grow, limit, old.centre.blur())

    room = rows.room(solver, problem, record, region.cuts, region.locate(problem), region.levels)
    distance = region.distances(room, region.steepness)
    cone, depth = region.placed(distance, entry * old.radius / region.radius)
    is_cut = jnp.arange(len(room)) < region.cuts.size
    depth = jnp.where(deep | ~is_cut, depth, 0)
    centre = recentre(cone, centring, depth, _PUSHES, ~is_cut & ~region.is_ceiling, running)

    # Central cuts with no interior between them are a certificate by themselves, and so is a
    # cut that has no slope and leaves no room.
    weights = jnp.where(reentry.has_interior, centre.weights(), opposed)
    weights = weights / positive(jnp.max(weights)) / positive(region.steepness)
    level = jnp.isneginf(distance) & (region.steepness == 0)
    level &= region.of_objective(problem) | ~record.best.feasible
    weights = jnp.where(jnp.any(level), level.astype(weights.dtype), weights)
    return replace(region, centre=centre), weights


def certificate(
    solver: AbstractSolver,
    problem: Problem,
    record: Record,
    region: Region,
    weights: ByRow,
    x: Vector,
    steep: Vector,
) -> Report:
    """The report that `weights` give. `x` is where the region's centre is."""
    cuts, terms = region.cuts, region.terms
    if terms:
        # The terms' weights agree only up to the force of K, and the bound needs them equal.
        mass = jax.ops.segment_sum(weights[: cuts.size], cuts.source, terms)
        factor = (jnp.mean(mass) / positive(mass)).at[cuts.source].get(mode="fill", fill_value=1)
        weights = weights.at[: cuts.size].multiply(factor)
    force, weights = weights @ rows.slopes(problem, cuts, terms), weights[: cuts.size]
    equality = None
    if problem.equality is not None:
        clash = ~record.meets_equalities(problem, x) & ~record.best.feasible
        equality = region.embedding.elimination.multipliers(force, problem.equality(x), clash)
        weights = jnp.where(clash, 0, weights)
    report = certify(solver, problem, record, cuts, weights, equality=equality, split=terms > 0)
    if not problem.is_operator:
        return report
    return monotone.gap_report(report, cuts, steep, record.meets_equalities(problem, report.x))

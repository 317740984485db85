"""A problem made of functions, as the epigraph of its objective over its feasible set."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..._core.evidence import runaway_limit
from ..._core.minorant import RADII, certified_radius, radius_by_variable
from ..._core.problem import weighted_sum
from ..._core.report import Scalar, Start, Vector
from ..._core.size import function_size
from ..._numerics.box import sides
from ..._numerics.control import only_if, select
from ..._numerics.null_space import (
    NullSpace,
    independent_rows,
    noise,
    reciprocal,
    transpose,
)
from . import scaling
from .bundle import Bundle, Cut
from .epigraph_state import Centre, Frame, Memory, Record
from .geometry import Flag, Hit, Outlook, Point, Probe, Proof, Rows, Stage, blank, epsilon, largest
from .ray import CLEARANCE, Crossing, cross
from .rows import RowGeometry

#: The share of the gap that a stage aims to leave.
_SHRINK = 0.15
#: The logarithm of a slope may differ from the typical one by this much through chance.
_CHANCE = 1.0
#: The logarithm of a length changes by at most this much in a stage, beside the others.
_MOST_CHANGE = 4.0
#: A bound holds as if the optimum were at least this far away.
_LEAST_DISTANCE = 10.0


class EpigraphGeometry(RowGeometry):
    """The stages, the rays and the proofs of a problem made of functions."""

    def begin(self, start: Start, memory: PyTree) -> tuple[Centre, Point, Record]:
        x, eps = start.x, epsilon(start.x)
        values = self.rows(x)
        point = self.candidate(x, values, self.rounding(x))
        slope = self.steepness(x)
        objective = jnp.abs(jnp.nan_to_num(jnp.max(values[: self.pieces]), posinf=0, neginf=0))
        size = jnp.maximum(objective, jnp.sum(slope))
        height = jnp.maximum(largest(slope), eps**0.5 * size)
        centre = Centre(
            x=x,
            height=jnp.where(height > 0, height, 1),
            allowance=jnp.zeros_like(values),
            aim=jnp.ones_like(size),
            pressure=jnp.full_like(values, 1 / values.size),
        )
        none = jnp.zeros(values.size + self.residual(x).size, x.dtype)
        zero, zeros = jnp.zeros_like(size), jnp.zeros_like(x)
        void = Proof(x, zero - jnp.inf, zeros, zeros, self.split(none))
        record = Record(
            proof=void,
            size=size,
            span=objective,
            kept=independent_rows(lambda step: self.linear(jnp.where(self.fixed, 0, step)), x),
            bundle=Bundle.empty(Cut(x, zero, x, none, zero)),
            first=x,
            level=zero + jnp.inf,
            steepest=slope,
            squares=zeros,
            probes=zero,
            lengths=zeros + 1,
        )
        fits = isinstance(memory, Memory) and memory.multipliers.shape[1:] == none.shape
        if fits:
            memory = jax.tree.map(lambda leaf: leaf.astype(x.dtype), memory)
            centre, record = self._resume(centre, record, point, memory)
            values = self.rows(centre.x)
        return replace(centre, allowance=self.allowance(centre.x, values)), point, record

    def _resume(
        self, centre: Centre, record: Record, point: Point, old: Memory
    ) -> tuple[Centre, Record]:
        """Start from an earlier solve's centre, and take its cuts again on today's data."""

        def cut(x: Vector, multipliers: Rows) -> Cut:
            x = self.within_bounds(x)
            value, slope = jax.value_and_grad(self.lagrangian)(x, multipliers)
            made = Cut(x, value, slope, multipliers, jnp.sum(multipliers[: self.pieces]))
            sound = jnp.isfinite(value) & jnp.all(jnp.isfinite(slope))
            return select(sound, made, blank(lambda: made))

        cuts = jax.lax.map(lambda pair: cut(*pair), (old.points, old.multipliers))
        resumed = replace(
            record,
            bundle=replace(record.bundle, cuts=cuts),
            first=old.first,
            size=jnp.minimum(old.size, jnp.maximum(record.size, old.size * epsilon(old.x) ** 0.25)),
            span=jnp.maximum(old.span, record.span),
            steepest=old.steepest,
            lengths=old.lengths,
        )
        resumed = only_if(point.feasible, lambda record: self._mix(record, point), resumed)
        moved = replace(
            centre, x=self.within_bounds(old.x), height=old.height, pressure=old.pressure
        )
        sound = (
            jnp.all(jnp.isfinite(old.x * old.lengths)) & (old.height > 0) & (old.height < jnp.inf)
        )
        return select(sound, (moved, resumed), (centre, record))

    def remember(self, centre: Centre, record: Record, solved: Flag) -> Memory:
        # A finished solve is restarted for new data, whose optimum is not this near.
        x = centre.x + jnp.where(solved, 0.001 * (record.first - centre.x), 0)
        height = jnp.maximum(
            centre.height, 0.01 * jnp.minimum(record.size, jnp.abs(record.proof.value))
        )
        height = jnp.where(solved, height, centre.height)
        cuts = record.bundle.cuts
        return Memory(
            x,
            height,
            centre.pressure,
            record.first,
            record.size,
            record.span,
            record.steepest,
            record.lengths * height / centre.height,
            cuts.point,
            cuts.multipliers,
        )

    def open(
        self, centre: Centre, record: Record, best: Point, tolerance: Scalar, searching: Flag
    ) -> tuple[Stage, Record]:
        x, eps = centre.x, epsilon(centre.x)
        values, residual, rounding = self.rows(x), self.residual(x), self.rounding(x)
        touching = jnp.all(jnp.abs(residual) <= rounding) & jnp.all(centre.allowance == 0)
        mending, searching = ~searching & ~touching, searching | ~touching
        objective = jnp.max(values[: self.pieces])
        slopes = jnp.sqrt(record.squares * reciprocal(record.probes))
        grain = jnp.abs(objective) + centre.height * jnp.linalg.norm(slopes * x)
        least = jnp.maximum(0.1 * tolerance, 100 * eps * grain)
        height = jnp.where(searching, centre.height, jnp.maximum(centre.height, least))
        top = jnp.where(self.is_piece & ~searching, objective + height, centre.allowance)
        fall = jnp.where(
            searching, centre.aim * centre.allowance, jnp.where(self.is_piece, height, 0)
        )
        rays = self.rays(x, values, top, fall, searching)

        # The metric evens out the curvature of the gauge: a bound's is known, and the rest is
        # taken from the slopes of the last stage, ignoring differences that may be chance.
        seen = slopes > 0
        logs = jnp.log(jnp.where(seen, jnp.maximum(slopes, eps**0.75 * largest(slopes)), 1))
        typical = jnp.sum(logs) / jnp.maximum(jnp.sum(seen.astype(x.dtype)), 1)
        excess = jnp.where(seen, logs - typical, 0)
        earlier = jnp.log(record.lengths) - jnp.mean(jnp.log(record.lengths))
        relative = jnp.clip(excess, -_CHANCE, _CHANCE) - excess
        relative = jnp.clip(relative, earlier - _MOST_CHANGE, earlier + _MOST_CHANGE)
        # Where the metric lags behind the slopes, no length may overshoot on the steepest of them.
        overshoot = jnp.max(jnp.where(seen, relative + excess, 0)) - _CHANCE
        lengths = jnp.exp(relative - typical - jnp.maximum(overshoot - _MOST_CHANGE, 0))
        lengths = jnp.where(jnp.any(seen), _SHRINK * lengths, record.lengths)
        pressure = jnp.sqrt(centre.pressure + 0.01 / values.size) * reciprocal(rays.slack)
        walls = jnp.sum(pressure[self.functions :].reshape(-1, x.size), axis=0)
        metric = jnp.where(self.fixed, 0, 1 / (1 / lengths + walls))

        def scaled(step: Vector) -> Rows:
            return self.linear(metric * step)

        space = NullSpace.of(scaled, x, record.kept)
        repair = jnp.where(searching, -centre.aim * residual, 0)
        point = self.candidate(x, values, rounding, ~searching)
        level = jnp.where(jnp.isfinite(record.level), record.level, point.objective)
        frame = Frame(
            centre=replace(centre, height=height),
            rays=rays,
            metric=metric,
            space=space,
            rounding=2 * rounding,
            anchor=space.project(scaled, jnp.zeros_like(x), repair)[0],
            lowest=level - runaway_limit(record.size + jnp.abs(level)),
        )
        rows = reciprocal(centre.pressure @ centre.pressure)
        first = jnp.clip(self.wiggle(x) * reciprocal(metric), -1e-3, 1e-3)
        if self.kinked:
            # The last stage ended on its kinks, from which no line search gets anywhere.
            # To mend rounding in the equalities it stays there, since a move would add more.
            aside = 0.1 * noise(x.shape, x.dtype) / x.size**0.5
            first = jnp.where(seen & ~mending, aside, first)
        stage = Stage(
            searching=searching,
            touching=touching,
            broken=~jnp.all(rays.slack > 0) | (~searching & ~jnp.isfinite(objective)),
            holding=~searching & (centre.height <= least),
            softness=_SHRINK / (CLEARANCE + jnp.log(jnp.clip(rows, 1, values.size))),
            first=first,
            point=point,
            calls=jnp.ones((), jnp.int32),
            frame=frame,
        )
        zeros = jnp.zeros_like(x)
        return stage, replace(
            record, level=level, lengths=lengths, squares=zeros, probes=0 * height
        )

    def _shoot(
        self, frame: Frame, shift: Vector, softness: Scalar | None, searching: Flag | bool
    ) -> tuple[Crossing, Vector, Point, tuple[Cut, Vector], Vector, Array]:
        """The crossing, the gauge's gradient, the point, its cut, the direction and the calls."""

        def scaled(step: Vector) -> Rows:
            return self.linear(frame.metric * step)

        rays = frame.rays
        shift = frame.anchor + frame.space.project(scaled, shift, passes=1)[0]
        direction = frame.metric * shift
        low, high = sides(direction, self.lower, self.upper)
        room = jnp.where(direction > 0, high - rays.centre, rays.centre - low)
        floor = jnp.max(jnp.abs(direction) * reciprocal(room))
        crossing, calls = cross(self.rows, self.within_bounds, rays, direction, floor, softness)

        x = crossing.x
        own = self.slope(x, crossing.multipliers, searching)
        slope = own + self.bound_slope(self.split(crossing.multipliers), x)
        gradient, pull = frame.space.project(scaled, frame.metric * slope)
        cut = Cut(
            point=x,
            value=weighted_sum(crossing.multipliers, crossing.values) + pull @ self.residual(x),
            slope=slope + transpose(self.linear, x)(pull),
            multipliers=jnp.concatenate([crossing.multipliers, pull]),
            mass=jnp.sum(crossing.multipliers[: self.pieces]),
        )
        travel = 16 * epsilon(x) * frame.space.norms * jnp.linalg.norm(shift) / crossing.at
        found = jnp.isfinite(crossing.gauge) & ~jnp.asarray(searching)
        # With variables in very different units, that estimate would excuse a real violation.
        rounding = jnp.minimum(frame.rounding + travel, 2 * self.rounding(x))
        point = self.candidate(x, crossing.values, jnp.maximum(frame.rounding, rounding), found)
        point = replace(
            point,
            infeasibility=jnp.where(jnp.isfinite(crossing.gauge), point.infeasibility, jnp.inf),
        )
        return crossing, gradient, point, (cut, own), direction, calls + 1

    def probe(self, stage: Stage, shift: Vector) -> Probe:
        frame, searching = stage.frame, stage.searching
        crossing, gradient, point, cut, direction, calls = self._shoot(
            frame, shift, stage.softness, searching
        )
        old, length = frame.centre, 1 / crossing.at
        progress = jnp.where(searching, jnp.minimum(old.aim * length, 1), 0)
        # The share of the slack that is left, times the depth reached, is the depth that remains.
        remains = crossing.clearance * length * length
        arrives = progress >= 1
        aim = jnp.minimum(old.aim * remains * reciprocal(1 - progress), 1)
        centre = Centre(
            x=jnp.where(arrives, self.within_bounds(old.x + direction / old.aim), crossing.x),
            height=jnp.where(searching, old.height, old.height * jnp.maximum(remains, 0.01)),
            allowance=old.allowance * (1 - progress),
            # Rounding drifts the centres off the equalities, and the search then starts afresh.
            aim=jnp.where(searching & ~arrives, aim, 1),
            pressure=crossing.shares,
        )
        # With no row in sight the ray is as long as a stage allows.
        unopposed = jnp.sum(crossing.shares) < 0.1
        return Probe(
            value=crossing.gauge,
            gradient=gradient,
            point=point,
            centre=centre,
            progress=progress,
            centred=unopposed | (largest(gradient) == 0),
            endless=point.objective < frame.lowest,
            calls=calls,
            cut=cut,
        )

    def reach(self, record: Record, best: Point) -> Vector:
        """How far a proof lets each variable move.

        A variable along which every slope so far was tiny may be on a far larger scale than the
        rest, so it is given the distance over which such a slope would matter. So may one that is
        large itself.
        """
        x = best.x
        travelled = jnp.minimum(largest(x - record.first), largest(x))
        radius = certified_radius(travelled, jnp.maximum(RADII * _LEAST_DISTANCE, jnp.abs(x)))
        change = (jnp.abs(best.objective) + jnp.minimum(1, record.size)) / x.size
        return radius_by_variable(radius, change, record.steepest)

    def size(self, record: Record, best: Point, rtol: Scalar) -> Scalar:
        objective = jnp.where(best.feasible, best.objective, 0)
        return function_size(
            start=record.span,
            best=objective,
            terms=jnp.abs(objective) + record.steepest @ jnp.abs(best.x),
            unit_step=record.size,
            rtol=rtol,
        )

    def _mix(self, record: Record, best: Point) -> Record:
        x, bundle, reach = best.x, record.bundle, self.reach(record, best)
        weights = self.mixture(bundle, best, reach)
        duals = self.split(weights @ bundle.cuts.multipliers)
        # The bounds do best with the multipliers that the rest of the slope calls for.
        slope = weights @ bundle.cuts.slope - self.bound_slope(duals, x)
        value = weights @ bundle.cuts.at(x)
        low, high = sides(x, self.lower, self.upper)
        if duals.lower is not None:
            value = value + weighted_sum(duals.lower, x - low)
            duals = replace(duals, lower=jnp.where(jnp.isfinite(low), jnp.maximum(slope, 0), 0))
        if duals.upper is not None:
            value = value + weighted_sum(duals.upper, high - x)
            duals = replace(duals, upper=jnp.where(jnp.isfinite(high), jnp.maximum(-slope, 0), 0))
        value = value - 4 * epsilon(x) * (weights @ jnp.abs(bundle.cuts.value))
        value = jnp.where(weights @ bundle.cuts.mass > 0.5, value, -jnp.inf)
        proof = self.stronger(record.proof, Proof(x, value, slope, reach, duals), x)
        return replace(record, proof=proof, bundle=bundle.after_mixing(weights))

    def learn(self, record: Record, cut: PyTree, usable: Flag, best: Point, now: Flag) -> Record:
        cut, own = cut
        sound = jnp.all(jnp.isfinite(own)) & (largest(own) > 0)
        own = jnp.where(sound, own, 0)
        # A cut that is nearly all constraint says nothing of the objective's slope.
        telling = usable & (cut.mass > 0.01 * jnp.sum(cut.multipliers[: self.functions]))
        record = replace(
            record,
            bundle=record.bundle.add(cut, usable & jnp.isfinite(cut.value)),
            steepest=jnp.maximum(
                record.steepest, jnp.where(telling, jnp.abs(own) * reciprocal(cut.mass), 0)
            ),
            squares=record.squares + own**2,
            probes=record.probes + sound.astype(own.dtype),
        )
        due = usable & best.feasible & (now | record.bundle.is_stale)
        return only_if(due, lambda record: self._mix(record, best), record)

    def view(self, centre: Centre, record: Record, ceiling: Any, lengths: Vector | None) -> Outlook:
        x, calls = centre.x, 1
        values, slope = self.rows(x), self.steepness(x)
        objective = jnp.max(values[: self.pieces])
        rise = largest(slope if lengths is None else slope * lengths)
        height = jnp.maximum(rise, epsilon(x) ** 0.5 * jnp.abs(objective))
        level, given = objective + jnp.where(height > 0, height, 1), jnp.asarray(False)
        if ceiling is not None:
            given = jnp.asarray(ceiling, x.dtype) > objective
            level = jnp.where(given, jnp.asarray(ceiling, x.dtype), level)
        if lengths is None and 1 < x.size <= scaling.MOST_MEASURED:
            lengths, level, measuring = scaling.measured(self, x, slope, level, given)
            calls += measuring
        top, fall = jnp.where(self.is_piece, level, 0), self.is_piece.astype(x.dtype)
        metric = jnp.where(self.fixed, 0, jnp.ones_like(x) if lengths is None else lengths)
        frame = Frame(
            centre=centre,
            rays=self.rays(x, values, top, fall, False),
            metric=metric,
            space=NullSpace.of(lambda step: self.linear(metric * step), x, record.kept),
            rounding=2 * self.rounding(x),
            anchor=jnp.zeros_like(x),
            lowest=level - runaway_limit(record.size + jnp.abs(level)),
        )
        return Outlook(frame, jnp.zeros_like(x), level, calls)

    def cast(self, view: Frame, direction: Vector, depth: Scalar) -> Hit:
        frame = replace(view, rays=replace(view.rays, fall=depth * view.rays.fall))
        crossing, gradient, point, cut, _, calls = self._shoot(frame, direction, None, False)
        return Hit(crossing.gauge, gradient, point, point.objective < view.lowest, calls, cut)

    def learn_hit(self, record: Record, hit: Hit, length: Scalar, best: Point, now: Flag) -> Record:
        usable = jnp.isfinite(hit.gauge) & jnp.all(jnp.isfinite(hit.gradient))
        return self.learn(record, hit.cut, usable, best, now)

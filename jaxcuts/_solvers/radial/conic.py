"""A conic problem seen from a centre: its gauge is an eigenvalue, known in closed form.

A stage maps its centre to the cone's identity, and smooths the largest eigenvalue γ of minus the
direction to min over τ of τ − μ Σ log(τ − γᵢ). The minimiser of that lies on the ray through a
point of the central path, which makes a good next centre and gives a feasible dual.
"""

import functools
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from ..._core.problem import Problem
from ..._core.report import Duals, Scalar, Start, Vector
from ..._numerics.control import only_if, select
from ..._numerics.null_space import NullSpace, independent_rows, reciprocal, row_norms, transpose
from ..._numerics.product_cone import ProductCone
from .conic_state import Frame, Memory, Record, View
from .geometry import (
    UNEVEN,
    Flag,
    Geometry,
    Hit,
    Outlook,
    Point,
    Probe,
    Proof,
    Rows,
    Stage,
    epsilon,
    largest,
)

#: The share of the gap that a stage aims to leave.
_SHRINK = 0.15
#: A stage ends when its gradient is this short in the barrier's norm.
_CENTRED = 0.7


class ConicProblem(Problem):
    """`fn` is the one row ⟨c, x⟩, and the multiplier of `lower`, the cone's apex, is the cone's."""

    cone: ProductCone = eqx.field(static=True, kw_only=True)


def _soft_margin(distances: Array, total: Scalar) -> Scalar:
    """The δ with Σ 1/(δ + distances) = total. The least distance is 0."""

    def newton(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        margin, _, count = carry
        shares = margin / (margin + distances)
        # The reciprocal of the sum is concave and nearly linear, so this rises fast to the root.
        step = (jnp.sum(shares) / (total * margin) - 1) * jnp.sum(shares) / jnp.sum(shares**2)
        return margin * (1 + step), step, count + 1

    enough = epsilon(total) ** 0.6
    return lax.while_loop(
        lambda carry: (carry[1] > enough) & (carry[2] < 50),
        newton,
        (1 / total, jnp.ones_like(total), jnp.zeros((), jnp.int32)),
    )[0]


class ConicGeometry(Geometry):
    """A centre is a point inside the cone. A call is one decomposition of every block."""

    search_depth, memory, window = 0.85, 10, 15

    def __init__(self, problem: ConicProblem) -> None:
        super().__init__(problem)
        assert problem.lower is not None
        self.cone, self.zero = problem.cone, jnp.zeros_like(problem.lower)
        self.identity = self.cone.identity(self.zero)
        self.cost = self.cone.symmetrise(jax.grad(problem.objective)(self.zero))
        self.target = -self.residual(self.zero)

    def _transform(self, root: Vector, x: Vector) -> Vector:
        """The cone's symmetry; a free entry is just multiplied by its entry of `root`."""
        return jnp.where(self.cone.free, root * x, self.cone.transform(root, x))

    def _unscaled(self, x: Vector) -> Rows:
        return self.linear(self.cone.symmetrise(x))

    def _rounding(self, x: Vector) -> Rows:
        """The residual that rounding alone explains at points like `x`."""
        terms = row_norms(lambda signs: self.linear(self.cone.magnitudes(x) * signs), x)
        return 16 * epsilon(x) * (terms + jnp.abs(self.target))

    def _point(self, x: Vector, rounding: Rows, inside: Flag | bool = True) -> Point:
        residual = jnp.abs(self.residual(x))
        feasible = jnp.all(residual <= rounding) & inside
        return Point.of(x, self.cost @ x, largest(residual), feasible)

    def _falls(self, step: Vector) -> Flag:
        """Whether the cost falls along a ray by more than a ray of optimal points may seem to."""
        return self.cost @ step < -(epsilon(step) ** 0.5) * (jnp.abs(self.cost) @ jnp.abs(step))

    def _noticed(self, x: Vector) -> Vector:
        """How far each variable must move to change its rows by their size at `x`; 0 with none."""
        weights = reciprocal(self._rounding(x)) * 16 * epsilon(x)
        columns = row_norms(lambda signs: transpose(self.linear, x)(weights * signs), weights)
        return reciprocal(columns)

    def _prove(self, multipliers: Rows, x: Vector) -> Proof:
        """Weak duality. What keeps the slack out of the dual cone is the proof's slope."""
        slack = self.cost + transpose(self._unscaled, x)(multipliers)
        spectrum = self.cone.decompose(slack)
        outside = jnp.where(
            self.cone.free, slack, spectrum.compose(jnp.minimum(spectrum.values, 0))
        )
        terms = jnp.abs(self.target) @ jnp.abs(multipliers) + jnp.abs(self.cost) @ jnp.abs(x)
        value = outside @ x - self.target @ multipliers - 2 * epsilon(x) * terms
        duals = Duals(
            weights=jnp.ones(1, x.dtype),
            equality=None if self.problem.equality is None else multipliers,
            lower=slack - outside,
        )
        # A variable with small coefficients must move far before its rows notice.
        reach = epsilon(x) ** -0.2 * jnp.maximum(largest(x), self._noticed(x) / 10)
        return Proof(x, value, outside, reach, duals)

    def begin(self, start: Start, memory: PyTree) -> tuple[Vector, Point, Record]:
        x = self.cone.symmetrise(start.x)
        scale = largest(self.target * reciprocal(row_norms(self.linear, x)))
        scale = jnp.where(scale > 0, scale, 1)
        spectrum = self.cone.decompose(x)
        noise = 8 * epsilon(x) * largest(spectrum.values) if self.cone.mixes else 0
        floor = jnp.where(largest(x) > 0, 0.1 * scale, scale)
        lifted = jnp.where(self.cone.free, x, spectrum.compose(jnp.maximum(spectrum.values, floor)))
        centre = first = jnp.where(spectrum.least > noise, x, lifted)
        point = self._point(x, self._rounding(x), spectrum.least >= -noise)
        point = replace(point, infeasibility=jnp.maximum(point.infeasibility, -spectrum.least))
        if isinstance(memory, Memory) and memory.centre.shape == x.shape:
            old = jax.tree.map(lambda leaf: leaf.astype(x.dtype), memory)
            usable = self.cone.decompose(old.centre).least > 0
            centre, first = select(usable, (old.centre, old.first), (centre, first))
        multipliers = jnp.zeros_like(self.target)
        if start.duals is not None and start.duals.equality is not None:
            multipliers = jnp.nan_to_num(start.duals.equality)
        terms = jnp.abs(self.cost) @ jnp.abs(first)
        record = Record(
            proof=self._prove(multipliers, jnp.where(start.duals is None, centre, x)),
            size=jnp.where(terms > 0, terms, largest(self.cost) * largest(first)),
            kept=independent_rows(self._unscaled, x),
            first=first,
            stages=jnp.asarray(2 * isinstance(memory, Memory), jnp.int32),
            extent=30 * jnp.maximum(scale, largest(first)),
            pull=jnp.zeros_like(multipliers),
            mass=jnp.zeros_like(scale),
            steps=jnp.zeros((), jnp.int32),
        )
        if start.duals is None:
            # With no multipliers the slack is c, which proves something only if it is in the cone.
            void = jnp.where(jnp.any(record.proof.slope != 0), -jnp.inf, record.proof.value)
            record = replace(record, proof=replace(record.proof, value=void))
        return centre, point, record

    def remember(self, centre: Vector, record: Record, solved: Flag) -> Memory:
        # A finished solve is restarted for new data, whose path is not this near the boundary.
        return Memory(centre + jnp.where(solved, 0.05 * (record.first - centre), 0), record.first)

    def open(
        self, centre: Vector, record: Record, best: Point, tolerance: Scalar, searching: Flag
    ) -> tuple[Stage, Record]:
        eps = epsilon(centre)
        spectrum = self.cone.decompose(centre)
        rank = max(spectrum.values.size, 1)
        # Free entries should cost nothing to move, but too large a scale would ruin the factor.
        free_scale = eps**-0.125 * jnp.maximum(largest(centre), record.extent / 30)
        root = jnp.where(self.cone.free, free_scale, spectrum.compose(jnp.sqrt(spectrum.values)))

        def scaled(step: Vector) -> Rows:
            return self.linear(self._transform(root, step))

        space = NullSpace.of(scaled, centre, record.kept)
        residual, rounding = self.residual(centre), self._rounding(centre)
        touching = jnp.all(jnp.abs(residual) <= rounding)
        searching = searching | ~touching
        whole_cost = self._transform(root, self.cost)
        (cost, inward, repair), (cost_pull, inward_pull, _) = jax.vmap(
            lambda point, target: space.project(scaled, point, target)
        )(
            jnp.stack([whole_cost, self.identity, self.zero]),
            jnp.stack([0 * residual, 0 * residual, -residual]),
        )

        # The slope of what the stage lowers: the objective, or the share of the residual left.
        slope = jnp.where(searching, -repair * reciprocal(repair @ repair), cost)
        unit = largest(slope)
        normal = slope * reciprocal(unit)
        square = normal @ normal
        top = jnp.maximum(largest(self.cone.decompose(normal).values), eps**0.5)
        # On the central path `unit * top` is the barrier weight and this is the depth left.
        depth = (1 - _SHRINK) * unit * square / top
        depth = jnp.where(searching, jnp.minimum(depth, 1), depth)
        weight = _SHRINK * unit * top
        extent = jnp.maximum(record.extent, jnp.sum(spectrum.values) / (2 * rank))
        frame = Frame(
            centre=centre,
            root=root,
            space=space,
            rounding=2 * rounding,
            anchor=-depth * reciprocal(unit * square) * normal,
            normal=jnp.where(searching, 0, normal * reciprocal(jnp.sqrt(square))),
            depth=depth,
            damping=jnp.where(self.cone.free, 0, centre) / extent,
        )

        # The slack nearest to a multiple of the centre's inverse.
        nearest = unit * jnp.where(normal @ inward > 0, square * reciprocal(normal @ inward), top)
        proof = self._prove(cost_pull - nearest * inward_pull, centre)
        point = self._point(centre, rounding, ~searching & (spectrum.least > 0))
        proof = self.stronger(record.proof, proof, best.or_better(point).x)
        record = replace(
            record,
            proof=select(searching, record.proof, proof),
            first=jnp.where(record.stages < 2, centre, record.first),
            stages=record.stages + (~searching).astype(jnp.int32),
            extent=extent,
        )
        level = ~searching & (unit <= 4 * eps * largest(whole_cost))
        stage = Stage(
            searching=searching,
            touching=touching,
            broken=level | ~(spectrum.least > 0) | ~jnp.isfinite(depth),
            holding=jnp.asarray(False),
            softness=jnp.where(depth > 0, weight * reciprocal(depth + rank * weight), 1),
            first=self.zero,
            point=point,
            calls=jnp.asarray(3, jnp.int32),
            frame=frame,
        )
        return stage, record

    def probe(self, stage: Stage, shift: Vector) -> Probe:
        frame, softness, eps = stage.frame, stage.softness, epsilon(shift)

        def along_level(vector: Vector, passes: int) -> Vector:
            vector, _ = frame.space.project(
                lambda step: self.linear(self._transform(frame.root, step)), vector, passes=passes
            )
            return vector - (frame.normal @ vector) * frame.normal

        direction = frame.anchor + along_level(self.cone.symmetrise(shift), 1)
        spectrum = self.cone.decompose(direction)
        if spectrum.values.size == 0:
            gauge, margin, slacks = jnp.zeros_like(softness), softness, spectrum.values
        else:
            gauge, distances = -spectrum.least, spectrum.values - spectrum.least
            margin = _soft_margin(distances, 1 / softness + frame.damping @ self.identity)
            slacks = distances + margin
        soft = gauge + margin
        barrier = frame.damping @ (direction + soft * self.identity) - jnp.sum(jnp.log(slacks))
        gradient = along_level(softness * (frame.damping - spectrum.compose(1 / slacks)), 3)
        local = jnp.where(self.cone.free, 1, spectrum.compose(jnp.sqrt(slacks)))
        decrement = jnp.linalg.norm(self._transform(local, gradient)) / softness

        arrives = stage.searching & (frame.depth > 0) & (gauge <= 0.9 * frame.depth)
        arrives = arrives | (stage.searching & (frame.depth > 0) & (soft <= frame.depth))
        step = self._transform(frame.root, direction)
        length = (1 - 16 * eps) * reciprocal(gauge)
        edge = frame.centre + length * step
        return Probe(
            value=soft + softness * barrier,
            gradient=gradient,
            point=self._point(edge, frame.rounding + self._rounding(edge), ~stage.searching),
            centre=frame.centre + step * reciprocal(jnp.where(arrives, frame.depth, soft)),
            progress=jnp.where(arrives, 1, frame.depth * reciprocal(soft)),
            centred=decrement <= _CENTRED,
            endless=~stage.searching & (gauge <= eps * largest(direction)),
            falls=self._falls(step),
            calls=jnp.ones((), jnp.int32),
        )

    def _stretch(self, root: Vector, metric: Vector, z: Vector) -> Vector:
        """The step in x of a direction. It is self-adjoint: a block has a root or a metric."""
        return self._transform(root, metric * self.cone.symmetrise(z))

    def view(self, centre: Vector, record: Record, ceiling: Any, lengths: Vector | None) -> Outlook:
        spectrum, free = self.cone.decompose(centre), self.cone.free
        root = jnp.where(free, 1, self.identity)
        if lengths is None:
            # In the barrier's own inner product at the centre, the gauge has M ≤ 1.
            typical = jnp.where(largest(spectrum.values) > 0, largest(spectrum.values), 1)
            moves = self._noticed(centre)
            moves = jnp.where(free & (moves > 0), moves, typical)
            sizes = jnp.concatenate([spectrum.values, moves])
            uneven = largest(sizes) > UNEVEN * jnp.min(sizes)
            own = spectrum.compose(jnp.sqrt(jnp.abs(spectrum.values)))
            root = jnp.where(uneven & ~free, own, root)
            metric = jnp.where(uneven & free, moves, 1)
        else:
            metric = self.cone.symmetrise(lengths)

        def scaled(z: Vector) -> Rows:
            return self.linear(self._stretch(root, metric, z))

        space, whole = (
            NullSpace.of(scaled, centre, record.kept),
            self._stretch(root, metric, self.cost),
        )
        cost, multipliers = space.project(scaled, whole)
        cost = jnp.where(largest(cost) > 16 * epsilon(cost) * largest(whole), cost, 0)
        view = View(
            centre=centre,
            root=root,
            metric=metric,
            inverse_root=spectrum.compose(reciprocal(jnp.sqrt(jnp.abs(spectrum.values)))),
            space=space,
            rounding=2 * self._rounding(centre),
            cost=cost,
            cost_multipliers=multipliers,
        )
        return Outlook(view, -cost * reciprocal(cost @ cost), self.cost @ centre, 1)

    def cast(self, view: View, direction: Vector, depth: Scalar) -> Hit:
        eps, stretch = epsilon(direction), functools.partial(self._stretch, view.root, view.metric)

        def scaled(z: Vector) -> Rows:
            return self.linear(stretch(z))

        # Thousands of steps would otherwise add up their rounding.
        shift, _ = view.space.project(scaled, self.cone.symmetrise(direction), passes=1)
        direction = stretch(shift)
        spectrum = self.cone.decompose(self.cone.transform(view.inverse_root, direction))
        values = spectrum.values
        chosen = jnp.arange(values.size) == (jnp.argmin(values) if values.size else 0)
        inward = spectrum.compose(chosen.astype(values.dtype))
        outward = -stretch(self.cone.transform(view.inverse_root, inward))
        gradient, multipliers = view.space.project(scaled, outward)
        mass = -(gradient @ view.cost) * reciprocal(view.cost @ view.cost)
        gradient = gradient + mass * view.cost
        gauge = -spectrum.least
        length = (1 - 16 * eps) * reciprocal(gauge)
        step = length * direction
        travel = 16 * eps * view.space.norms * length * jnp.linalg.norm(shift)
        # With variables in very different units, that estimate would excuse a real violation.
        rounding = view.rounding + jnp.minimum(travel, 16 * self._rounding(view.centre + step))
        return Hit(
            gauge=gauge,
            gradient=jnp.where(largest(gradient) > 16 * eps * largest(outward), gradient, 0),
            point=self._point(view.centre + step, rounding),
            endless=(gauge <= 0) & (largest(direction) > 0),
            falls=self._falls(direction),
            calls=jnp.ones((), jnp.int32),
            cut=(multipliers + mass * view.cost_multipliers, mass),
        )

    def learn_hit(self, record: Record, hit: Hit, length: Scalar, best: Point, now: Flag) -> Record:
        # The subgradients nearly cancel over a run, so their sum is nearly a dual slack. Later
        # steps count for more, because the early ones still travel.
        steps = record.steps + 1
        fade = (1 - 1 / (steps + 1).astype(length.dtype)) ** 2
        length = jnp.where(length > 0, length, (record.mass == 0).astype(length.dtype))
        pull = fade * record.pull + length * hit.cut[0]
        mass = fade * record.mass + length * hit.cut[1]

        def renew(proof: Proof) -> Proof:
            return self.stronger(proof, self._prove(pull / mass, best.x), best.x)

        proof = only_if((now | (steps % 100 == 0)) & (mass > 0), renew, record.proof)
        return replace(record, proof=proof, pull=pull, mass=mass, steps=steps)

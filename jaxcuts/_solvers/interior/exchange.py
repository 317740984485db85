"""A first try for a small, strictly convex quadratic programme: a dual active-set method.

It costs a fraction of the interior-point steps. Its answer is certified on the function itself,
as theirs is, and is dropped unless its active set is beyond doubt.
"""

import math
from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._core.problem import Problem
from ..._core.report import AbstractInverse, Report, Start, Vector
from ..._core.results import RESULTS, first_result
from ..._numerics.box import pinned, sides
from ..._numerics.factor import Square, diagonal_of, inverse_root
from ..._numerics.slopes import Slopes
from ..._numerics.working_set import Pivoting, Programme, Slots, Values, WorkingSet, largest
from . import settings
from .answer import evidence_of, with_active
from .base import AbstractPathSolver
from .build import Modelled
from .certificate import Scales, certify, measured
from .cold import Survey, exact_point, first_scales
from .faces import faces_at
from .model import Model, Point
from .polish import fixed_by
from .programme import Stack
from .scale import Sizes
from .start import Memory, earlier_duals, fitting


class Frame(eqx.Module):
    """With `x = centre + root @ u`, the Hessian in u is the identity.

    Attributes:
        first: the point at the start, with even duals.
        centre: the minimiser under those duals. Unlike the start, it is near the data.
        even: those duals as multipliers of the programme.
        slopes: those of each term's rows at the centre.
        norms: the lengths by which the programme's rows are divided.
    """

    first: Point
    hessian: Slopes
    root: Square
    centre: Vector
    even: Values
    slopes: tuple[Slopes, ...]
    norms: Values
    programme: Programme

    def point(self, multipliers: Values) -> Vector:
        """The x that minimises the Lagrangian."""
        return self.centre - self.root @ (self.programme.slopes @ (multipliers - self.even))


class State(eqx.Module):
    """`left` counts down the pivots."""

    model: Model
    frame: Frame
    pivoting: Pivoting
    left: Int[Array, ""]


class Factors(AbstractInverse):
    """The exchange's own inverse, which spares the derivative a factorisation.

    Attributes:
        numbers: the root and the working set's floats. A CPU copies one long row fastest.
    """

    size: int = eqx.field(static=True)
    members: Int[Array, " slots"]
    numbers: Float[Array, " numbers"]

    @classmethod
    def of(cls, frame: Frame, held: WorkingSet, marks: Slots, usable: Array) -> "Factors":
        parts = frame.root, held.rows, held.inverse, marks, held.gather(1 / frame.norms)
        return cls(usable, len(frame.root), held.members, jnp.concatenate([*map(jnp.ravel, parts)]))

    def __call__(self, target: Vector) -> Vector:
        size, slots = self.size, len(self.members)
        shapes = (size, size), (slots, size), (slots, slots), (slots,), (slots,)
        parts = lax.split(self.numbers, [math.prod(shape) for shape in shapes])
        root, rows, inverse, marks, scales = map(jnp.reshape, parts, shapes)
        held, (force, rise) = WorkingSet(self.members, rows, inverse), jnp.split(target, [size])
        move, change = held.balance(force @ root, scales * held.gather(rise), marks)
        return jnp.concatenate([root @ move, held.scatter(scales * change, len(rise))])


def _frame(model: Model, x: Vector) -> Frame:
    duals: list[Array | None] = [None] * len(model.terms)
    hessian, bent = model.hessian, None
    if (top := model.top) is not None:
        # A piece that `jnp.where` has replaced by a number lacks the Hessian, and takes no part.
        ones, fn = jnp.ones_like(x), model.pieces
        _, bend = jax.jvp(lambda x: jax.jvp(fn, (x,), (ones,))[1], (x,), (ones,))
        bent = ((bend > 0) & ~jnp.isneginf(fn(x))).astype(x.dtype)
        duals[top] = (weights := bent * (1 / jnp.sum(bent)))[:, None]
        hessian = model.jacobian(lambda x: jax.vjp(fn, x)[1](weights)[0], x)
    assert hessian is not None
    first, root = exact_point(model, x, duals), inverse_root(hessian.dense())
    stack, centre = Stack(model, first), x - root @ (first.slope @ root)
    slopes = model.row_slopes(centre, first.levels, first.duals)
    turned, (low, high), pieces = stack.slopes(slopes, root), stack.intervals(), None
    squares = jnp.sum(turned**2, axis=0)
    if bent is not None:
        places = range(len(model.terms))
        pieces = stack.joined([k == top for k in places])
        high = jnp.where(stack.joined([bent[:, None] if k == top else 1 for k in places]), high, 0)
        # The pieces are compared with each other, so they share one scale.
        squares = jnp.where(pieces > 0, jnp.max(pieces * squares), squares)
    norms = jnp.sqrt(jnp.where(squares > 0, squares, 1))
    programme = Programme(turned * (1 / norms)[None, :], low * norms, high * norms, pieces)
    even = stack.multipliers(first.duals) * norms
    return Frame(first, hessian, root, centre, even, slopes, norms, programme)


def _cold(frame: Frame, heights: Values) -> Values:
    """Each kink on the side on which the centre lies, and all the weight on the highest piece."""
    _, low, high, pieces = frame.programme
    multipliers = jnp.where(jnp.isfinite(high - low), jnp.where(heights > 0, high, low), 0)
    if pieces is None:
        return multipliers
    highest, _ = largest(jnp.where((pieces > 0) & (high > 0), heights, -jnp.inf))
    return jnp.where(lax.iota(jnp.int32, len(low)) == highest, frame.norms, multipliers)


def _warm(stack: Stack, frame: Frame, start: Start, cold: Values) -> Values:
    """The earlier multipliers where there are any, with those that are nearly at a limit on it."""
    assert start.duals is not None
    _, low, high, pieces = frame.programme
    given = earlier_duals(stack.model, start.duals, fitting(start.memory, frame.first))
    duals = [
        a if b is None else b for a, b in zip(stack.duals(cold / frame.norms), given, strict=True)
    ]
    found = jnp.clip(stack.multipliers(duals) * frame.norms, low, high)
    near = settings.NEGLIGIBLE**2 * jnp.minimum(jnp.max(found), high - low)
    found = jnp.where(found - low <= near, low, jnp.where(high - found <= near, high, found))
    if (k := stack.model.equality) is not None:
        found *= stack.joined([j != k for j in range(len(duals))])  # They come in by pivots.
    if pieces is None:
        return found
    total = (pieces / frame.norms) @ found
    return jnp.where(total > 0, jnp.where(pieces > 0, found / total, found), cold)


class Exchange(AbstractPathSolver[State]):
    """Each step brings a violated row into the working set, or drops one that is in its way."""

    def init(self, problem: Problem, start: Start) -> State:
        assert isinstance(start, Modelled)
        model = start.model.on(problem)
        frame = _frame(model, start.x)
        stack, programme = Stack(model, frame.first), frame.programme
        heights = stack.values(frame.centre) / frame.norms
        multipliers = _cold(frame, heights)
        if start.duals is not None:
            multipliers = _warm(stack, frame, start, multipliers)
        values = heights - (programme.slopes @ (multipliers - frame.even)) @ programme.slopes
        pivoting = Pivoting.start(programme, multipliers, values)
        left = jnp.asarray(settings.PIVOTS * len(pivoting.weights), jnp.int32)
        if isinstance(start.memory, Memory):
            left = jnp.where(start.memory.unfinished, 0, left)  # Its interior-point steps resume.
        state = State(start.model, frame, pivoting, left)

        def recalling(state: State) -> Bool[Array, ""]:
            return (state.pivoting.urgency == jnp.inf) & (state.left > 0)

        if start.duals is None:
            return state
        return lax.while_loop(recalling, lambda s: self.step(problem, s, recalling(s)), state)

    def step(self, problem: Problem, state: State, running: Bool[Array, ""]) -> State:
        pivoting = state.pivoting.pivot(state.frame.programme, running)
        return replace(state, pivoting=pivoting, left=state.left - 1)

    def report(self, problem: Problem, state: State) -> Report:
        """The loop reads its result alone, unless there is a history to keep."""
        model, frame, multipliers = state.model.on(problem), state.frame, state.pivoting.multipliers
        stack, x = Stack(model, frame.first), frame.point(multipliers)
        # x minimises the Lagrangian, whose value is therefore a bound.
        multipliers, values = multipliers / frame.norms, stack.values(x)
        outer = stack.joined([k == model.bounds for k in range(len(model.terms))])
        bound = exact_point(model, x, stack.duals(multipliers)).value + outer @ (
            multipliers * values
        )
        x = jnp.clip(x, *sides(x, problem.lower, problem.upper))
        rows = replace(problem.rows(x), weights=None)
        rows = replace(rows, equality=None if rows.equality is None else jnp.abs(rows.equality))
        violation = jnp.max(jnp.concatenate([x[:0], *jax.tree.leaves(rows)]), initial=0)
        go_on, objective = (state.pivoting.urgency > 0) & (state.left > 0), problem.objective(x)
        return Report.at(
            x,
            objective,
            lower_bound=jnp.where(violation > 0, bound, jnp.minimum(bound, objective)),
            feasible=violation == 0,
            infeasibility=violation,
            result=first_result((~go_on, RESULTS.uncertified)),
        )

    def finish(self, problem: Problem, state: State, report: Report) -> Report:
        """Correct the answer once on the function itself, against rounding, and certify it."""
        model, frame, pivoting = state.model.on(problem), state.frame, state.pivoting
        stack, programme, held = Stack(model, frame.first), frame.programme, pivoting.held
        pieces = jnp.zeros_like(frame.norms) if programme.pieces is None else programme.pieces
        marks, multipliers = held.gather(pieces), pivoting.multipliers
        x, inside = frame.point(multipliers), pivoting.open == 0

        duals, values = stack.duals(multipliers / frame.norms), stack.values(x)
        slope = exact_point(model, x, duals).slope + model.on_bounds(duals)
        rise = -held.gather(_above_level(values / frame.norms, pieces, inside))
        move, change = held.balance(-slope @ frame.root, rise, marks)
        multipliers += held.scatter(change, len(multipliers))
        exact, ties = x + frame.root @ move, stack.split(inside.astype(x.dtype))
        for k, rows in enumerate(stack.rows(x)[: len(model.for_derivative().terms)]):
            if k != model.top:
                exact = fixed_by(frame.slopes[k].scaled(ties[k]), rows, x, exact)
        if (k := model.bounds) is not None:
            limits = jnp.sum(ties[k] * model.terms[k].limits, axis=0)  # pyright: ignore
            exact = jnp.where(jnp.any(ties[k] > 0, axis=0), limits, exact)
        x = jnp.clip(exact, *sides(x, problem.lower, problem.upper))

        duals = stack.duals(multipliers / frame.norms)
        if model.top is not None:
            duals[model.top] = model.terms[model.top].normalised(duals[model.top], None)
        point = exact_point(model, x, duals)
        scales = self._scales(stack, frame, point, multipliers / frame.norms)
        clear = (pivoting.urgency == 0) & _is_clear(stack, state, point, scales, multipliers, move)
        clear &= held.drift(marks) < jnp.finfo(x.dtype).eps ** settings.DRIFT_DIGITS
        best = replace(
            certify(self, model, point, scales, None),
            result=first_result((~clear, RESULTS.stalled)),
            # At the start, at the centre, and before and after the correction.
            oracle_calls=jnp.asarray(4, jnp.int32),
            trusted=clear,
            doubted=~clear,
        )
        faces = faces_at(model, point, (), x, point.duals, stack.active(inside, duals))
        best = with_active(model, faces, best)
        evidence = evidence_of(model, faces, point, scales, best, ~clear)
        return replace(
            best,
            evidence=replace(evidence, inverse=Factors.of(frame, held, marks, clear)),
            memory=Memory.of(model, point, point.duals, scales, jnp.asarray(False)),
        )

    def _scales(self, stack: Stack, frame: Frame, point: Point, multipliers: Values) -> Scales:
        model, first = stack.model, frame.first
        steep, parts = jnp.abs(point.slope), stack.split(jnp.abs(multipliers))
        for k, slopes in enumerate(frame.slopes):
            if k != model.bounds:
                steep += slopes.entrywise(jnp.abs).combined(parts[k])
        units = jnp.ones_like(steep)
        scales = replace(
            first_scales(self, model, Survey(point, frame.slopes, units)),
            start=first.objective,
            unit_step=jnp.maximum(jnp.abs(first.objective), jnp.sum(jnp.abs(first.slope))),
            # The optimum is as near as rounding lets it be.
            reach=jnp.zeros_like(point.value),
        )
        sizes = Sizes.at(point.x, steep, frame.hessian, units)
        return measured(self, scales, model, point, frame.hessian, sizes)


def _above_level(values: Values, pieces: Values, inside: Bool[Array, " rows"]) -> Values:
    """The rows, with each piece measured from the highest that is held."""
    level = jnp.max(jnp.where(inside & (pieces > 0), values, -jnp.inf))
    return jnp.where(pieces > 0, values - level, values)


def _is_clear(
    stack: Stack, state: State, point: Point, scales: Scales, multipliers: Values, move: Vector
) -> Bool[Array, ""]:
    """Whether every slack and multiplier is further from its limit than rounding could move it.

    A tie is left to the interior-point steps, which share the weight out among the rows in it.
    """
    frame, held, inside = state.frame, state.pivoting.held, state.pivoting.open == 0
    (_, low, high, pieces), problem, x = frame.programme, stack.model.problem, point.x
    eps, squares = float(jnp.finfo(x.dtype).eps), frame.root**2
    # The error of u, from the last correction and from the rounding of the slope.
    error = jnp.linalg.norm(move) + eps * jnp.sqrt(jnp.sum(scales.sizes.terms**2 @ squares))
    values, noise = stack.values(x) / frame.norms, jnp.zeros_like(low)
    if pieces is not None:
        values = _above_level(values, pieces, inside)
        noise = pieces * settings.ROUNDING * eps * scales.magnitude / frame.norms
    absent = stack.intervals()
    absent, slack = absent[0] == absent[1], jnp.where(multipliers > low, values, -values)
    clear = jnp.all(inside | absent | (slack > settings.ROUNDING * (error + noise)))
    # Were a member dropped, its row would move by its multiplier over its entry of the inverse.
    give, room = (
        jnp.abs(diagonal_of(held.inverse)),
        jnp.minimum(multipliers - low, high - multipliers),
    )
    doubt = settings.ROUNDING * (error * jnp.sqrt(give) + held.gather(noise) * give)
    clear &= jnp.all(~held.taken | (held.gather(room) > doubt))
    condition = jnp.sum(jnp.abs(frame.hessian.diagonal()) @ squares)
    size = jnp.sqrt(scales.magnitude + scales.size)
    sound = (eps * condition < eps**settings.DRIFT_DIGITS) & (
        error <= eps**settings.THIRD_DIGITS * size
    )
    return clear & sound & ~jnp.any(pinned(x, problem.lower, problem.upper))

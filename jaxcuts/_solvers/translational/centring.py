"""Newton's method for the centre of a level set: Goldstein's global form, and a practical one.

The potential is φ(x) = Σ ln slack_i(x), over the pieces, the inequalities and the bounds. Its
Newton system is the primal-dual one in which the pieces are inequalities below the level, and each
dual is in proportion to 1 / slack.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Literal

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._core.report import Scalar, Vector
from ..._core.results import RESULTS, first_result
from ..._core.solver import AbstractSolver
from ..._numerics.box import beside, extent, inside, pinned
from ..._numerics.control import only_if, select
from ..._terms.inequality import Inequality
from ..._terms.term import Variables
from ..interior import verdict
from ..interior.certificate import Scales, leftover, measure
from ..interior.model import Model, Point
from ..interior.newton import Equations, System
from . import third

Slacks = Float[Array, " rows"]
Newton = Literal["halley", "plain", "global"]

_MOST_NEWTON_STEPS, _MOST_TRIALS = 200, 40
#: The global method's steps are far shorter. A centre that takes more ends the solve.
_MOST_GLOBAL_STEPS = 100_000
#: A trial is halved this many times, and from then on cut to a tenth.
_HALVINGS = 4
#: A step must keep this share of each slack, and gain this share of what its slope promises.
_KEPT_SLACK, _ARMIJO = 0.05, 0.1
#: A tether is taken to leave at least this share of a step.
_SHORTEST = 1e-3
#: The rounding error of the potential, in units in the last place of its terms.
_ROUNDING_UNITS = 8
#: Down a long valley even a free Newton step gains only about a slack, so what the tether and the
#: least damping hold back counts this many times towards the distance of the optimum.
_TETHER_MARGIN, _DAMPING_MARGIN = 1000, 100
#: A decrement that keeps this share of the last one has stopped converging.
_STAGNANT = 0.95


class LevelSet(eqx.Module):
    """The set to centre, and how exactly.

    Attributes:
        level: the paper's R.
        tether: the weight of ½‖x - start‖² against φ, which gives an unbounded set a centre.
        decrement: a Newton decrement that is small enough.
        slope_limit: the paper's g(θ)/θ, if test (1) is to be used.
        origin: the extent of the solve's start.
        newton: the solver's option.
    """

    level: Scalar
    tether: Scalar
    decrement: float = eqx.field(static=True)
    slope_limit: Scalar | None
    origin: Scalar
    newton: Newton = eqx.field(static=True)


class Centre(eqx.Module):
    """A point on its way to the centre. Its duals are those that the last Newton step predicts."""

    point: Point
    path: third.Path
    scales: Scales
    decrement: Scalar
    steps: Int[Array, ""]
    calls: Int[Array, ""]
    done: Bool[Array, ""]
    result: RESULTS


def _slacks(model: Model, x: Vector, level: Scalar) -> list[Array]:
    """Those of each term, with 1 for a row that is absent."""
    arguments = model.direct(x, ()).arguments
    return [
        term.cone.filled((level if k == model.top else 0) - term.point(arguments[k]))  # pyright: ignore
        for k, term in enumerate(model.terms)
    ]


def _flat(arrays: list[Array]) -> Slacks:
    return jnp.concatenate([array.ravel() for array in arrays])


def point_at(model: Model, x: Vector, level: Scalar, duals: list[Array] | None = None) -> Point:
    """The point below this level with these duals, or those of a centre, scaled to be feasible."""
    slacks = _slacks(model, x, level)
    if duals is None:
        duals = [term.cone.inverse(s) for term, s in zip(model.terms, slacks, strict=True)]  # pyright: ignore
    scale = 1 / jnp.sum(duals[0])
    if model.equality is not None:
        slacks[model.equality] *= 0
    return model.point(x, lambda k, _: (level, Variables(slacks[k], scale * duals[k])))[0]


def _potential(model: Model, slacks: Slacks) -> third.Potential:
    """φ(x, R), less its value where the slacks are these, so that no power of one overflows."""
    return lambda x, level: jnp.sum(jnp.log(_flat(_slacks(model, x, level)) / slacks))


def _global_length(
    model: Model, potential: Callable[[Vector], Scalar], x: Vector, slope: Vector, tether: Scalar
) -> Scalar:
    """Goldstein's min(1, μ² / (L ‖∇φ‖)), with μ and L taken at `x`."""
    free = ~pinned(x, model.problem.lower, model.problem.upper)
    least, _, bound = third.constants(potential, x, free)
    return jnp.fmin(1, (least + tether) ** 2 / (bound * jnp.linalg.norm(jnp.where(free, slope, 0))))


def _backtrack(
    model: Model,
    start: Vector,
    step: Vector,
    bend: Vector,
    longest: Scalar,
    trials: int,
    passes: Callable[[Scalar, Vector], Bool[Array, ""]],
    running: Bool[Array, ""],
) -> tuple[Scalar, Vector, Int[Array, ""]]:
    """The first length t at which start + t·step + t²·bend `passes`, or zero; its x; the trials."""

    def shorten(trial: tuple) -> tuple:
        length, _, count, _ = trial
        length = jnp.where(count == 0, longest, length * jnp.where(count < _HALVINGS, 0.5, 0.1))
        x = inside(
            start + length * (step + length * bend), model.problem.lower, model.problem.upper
        )
        return length, x, count + 1, passes(length, x)

    length, x, count, passed = lax.while_loop(
        lambda trial: running & ~trial[3] & (trial[2] < trials),
        shorten,
        (jnp.zeros_like(longest), start, jnp.zeros((), jnp.int32), jnp.asarray(False)),
    )
    return jnp.where(passed, length, 0), jnp.where(passed, x, start), count


def _held_back(system: System, stiff: Vector, away: Vector) -> Scalar:
    """How much longer the step would be without a tether of this stiffness, stretched to `away`.

    Moving the anchor to x again and again gives a geometric series, whose ratio is the tether's
    share of the curvature.
    """
    first = system.kkt.solver.solve(stiff * away)
    one, two = jnp.max(jnp.abs(first)), jnp.max(jnp.abs(system.kkt.solver.solve(stiff * first)))
    return one / jnp.fmax(1 - two / one, _SHORTEST)


def centre(
    solver: AbstractSolver,
    model: Model,
    start: Point,
    scales: Scales,
    goal: LevelSet,
    guess: Vector | None,
    running: Array,
) -> Centre:
    """Take Newton steps from `start`, which is inside the level set, to an inexact centre.

    They begin at `guess` instead, if its potential is higher.
    """
    level, eps = goal.level, float(jnp.finfo(start.x.dtype).eps)
    held = replace(model, terms=(Inequality(model.terms[0].cone), *model.terms[1:]))  # pyright: ignore
    nothing = [None] * len(model.terms)

    is_global = goal.newton == "global"
    most_steps = _MOST_GLOBAL_STEPS if is_global else _MOST_NEWTON_STEPS

    def go_on(old: Centre) -> Bool[Array, ""]:
        return running & ~old.done & (old.steps < most_steps)

    def newton_step(old: Centre) -> Centre:
        point = point_at(model, old.point.x, level)
        if (k := model.equality) is not None:
            # The last multipliers leave less to the equalities' refinement.
            duals = [old.point.duals[j] if j == k else d for j, d in enumerate(point.duals)]
            point = point_at(model, point.x, level, duals)
        x, away = point.x, point.x - start.x
        barrier = model.complementarity(point) / model.degree(point)
        stiff = jnp.full_like(x, barrier * goal.tether)
        system = Equations.at(held, point, old.scales.units).factorised(stiff, go_on(old))
        direction = system.solve(nothing, nothing, stiff * away, 0.0, go_on(old))  # pyright: ignore
        scales = measure(solver, old.scales, system)
        slope = leftover(model, point) / barrier
        squared = jnp.abs((slope + goal.tether * away) @ direction.step)
        noise = _ROUNDING_UNITS * eps * (scales.magnitude + jnp.abs(level)) / barrier
        centred = jnp.asarray(False)
        if goal.slope_limit is not None:
            room = jnp.minimum(level - point.objective, 1)
            centred = jnp.linalg.norm(slope) <= room * goal.slope_limit

        slacks, broken = _flat(_slacks(model, x, level)), ~jnp.isfinite(squared)
        potential, step = _potential(model, slacks), jnp.where(broken, beside(x), direction.step)

        def solve(force: Vector) -> Vector:
            return system.kkt.solver.solve(barrier * force)

        bend, longest = jnp.zeros_like(x), jnp.ones_like(level)
        if is_global:
            pull = slope + goal.tether * away
            longest = _global_length(model, lambda x: potential(x, level), x, pull, goal.tether)
        elif goal.newton == "halley":
            bend = third.correction(potential, solve, x, level, direction.step, squared)

        def passes(length: Scalar, trial: Vector) -> Bool[Array, ""]:
            ratio = _flat(_slacks(model, trial, level)) / slacks
            if is_global:
                return jnp.all(ratio > 0)
            rise = jnp.sum(jnp.log(jnp.where(ratio > 0, ratio, 1)))
            rise -= goal.tether * (trial - x) @ (away + (trial - x) / 2)
            enough = rise >= _ARMIJO * length * squared - noise
            return jnp.all(ratio > _KEPT_SLACK) & (broken | enough)

        trials, wanted = 1 if is_global else _MOST_TRIALS, go_on(old) & ~centred
        length, moved, calls = _backtrack(model, x, step, bend, longest, trials, passes, wanted)
        duals = [d + change.dual for d, change in zip(point.duals, direction.changes, strict=True)]
        signed = [dual for k, dual in enumerate(duals) if k != model.equality]
        new = point_at(
            model, moved, level, select(jnp.all(_flat(signed) >= 0), duals, list(point.duals))
        )
        travelled = jnp.where(go_on(old), extent(moved) / goal.origin, 0)
        on_level = replace(system, linear=replace(system.linear, model=model))
        result = first_result(
            (verdict.contradicts_convexity(system, new, scales), RESULTS.nonconvex),
            (broken & (old.steps > 1), RESULTS.nonfinite),
            (
                verdict.is_unbounded(on_level, scales, moved - start.x, travelled),
                RESULTS.unbounded,
            ),
            (is_global & (old.steps + 1 >= most_steps), RESULTS.stalled),
        )
        reach = jnp.max(jnp.abs(moved - start.x)) + jnp.max(jnp.abs(step))
        reach += _TETHER_MARGIN * _held_back(system, stiff, away + step)
        reach += _DAMPING_MARGIN * _held_back(system, system.damping, away + step)
        reach = first.scales.next_reach(reach, jammed=(length == 0) & ~centred)
        # `noise` is only a ceiling on the rounding, so the steps go on while they still converge.
        decrement = jnp.sqrt(squared)
        floored = (decrement <= noise / _ROUNDING_UNITS) & (decrement > _STAGNANT * old.decrement)
        done = (length == 0) | (decrement <= goal.decrement) | floored
        path = old.path
        if not is_global:
            room, curved = level - point.objective, goal.newton == "halley"
            path = only_if(
                done, lambda _: third.Path.at(potential, solve, x, level, room, curved), path
            )
        return Centre(
            point=new,
            path=path,
            scales=select(broken, old.scales, replace(scales, reach=reach)),
            decrement=decrement,
            steps=old.steps + (~centred).astype(jnp.int32),
            calls=old.calls + calls,
            done=done | (result != RESULTS.max_steps),
            result=result,
        )

    zero = jnp.zeros((), jnp.int32)
    unknown = jnp.full_like(level, jnp.inf)
    begin, calls = start.x, zero
    if guess is not None:
        guess = inside(guess, model.problem.lower, model.problem.upper)
        ratio = _flat(_slacks(model, guess, level)) / _flat(_slacks(model, begin, level))
        rise = jnp.sum(jnp.log(jnp.where(ratio > 0, ratio, 1)))
        rise -= goal.tether * jnp.sum((guess - begin) ** 2) / 2
        begin = jnp.where(jnp.all(ratio > _KEPT_SLACK) & (rise > 0), guess, begin)
        calls += 1
    first = Centre(
        # A Newton step reads only the x of its point.
        point=replace(start, x=begin),
        path=third.Path.unknown(begin),
        scales=scales,
        decrement=unknown,
        steps=zero,
        calls=calls,
        done=jnp.asarray(False),
        result=RESULTS.max_steps,
    )
    return lax.while_loop(go_on, newton_step, first)

"""The weighted sum minimised within bounds, with no matrix: by Optax, or by truncated Newton.

A point that is only nearly least proves nothing by itself. Both methods therefore end in the same
certificate: conjugate gradients find the Newton step, and the bound allows for what the slope
could gain over ten times that distance.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array, Bool, Int, PyTree

from ..._core.flatten import flatten
from ..._core.minorant import RADII, Minorant, certified_radius
from ..._core.problem import Problem, weighted_sum
from ..._core.report import Duals, Scalar, Vector
from ..._core.results import RESULTS, first_result
from ..._numerics.box import downhill_room, inside, sides
from ..._numerics.control import select
from ..._trace.structure import is_affine
from .answer import Answer
from .ascent import Weights
from .oracle import WeightedProblem

_PRODUCTS = 1000
_NEWTON_STEPS = 50
_HALVINGS = 60
_FIRST_ROUND = 8


class _Conjugate(NamedTuple):
    step: Vector
    residual: Vector
    direction: Vector
    steps: Int[Array, ""]
    curved: Bool[Array, ""]


def _newton_step(
    product: Callable[[Vector], Vector], slope: Vector, limit: Scalar, running: Bool[Array, ""]
) -> tuple[Vector, Bool[Array, ""], Int[Array, ""]]:
    """The Newton step, whether it is accurate, and the Hessian products that it took.

    A rough step is enough once `|slope| |step|`, which only grows, has passed `limit`.
    """
    largest = jnp.max(jnp.abs(slope))
    unit = slope / jnp.where(largest > 0, largest, 1)
    length = jnp.linalg.norm(unit)
    # A variable of tiny curvature has a tiny slope too, and shows only late in the iteration.
    tight = 1e-8 if jnp.finfo(slope.dtype).bits > 32 else 1e-4

    def go_on(c: _Conjugate) -> Bool[Array, ""]:
        hopeless = (largest * length) * (largest * jnp.linalg.norm(c.step)) > limit
        unsolved = jnp.linalg.norm(c.residual) > jnp.where(hopeless, 0.1, tight) * length
        return running & c.curved & unsolved & (c.steps < _PRODUCTS)

    def advance(c: _Conjugate) -> _Conjugate:
        image = product(c.direction)
        curvature, squares = c.direction @ image, c.residual @ c.residual
        curved = curvature > 0
        stride = jnp.where(curved, squares / jnp.where(curved, curvature, 1), 0)
        residual = c.residual - stride * image
        direction = residual + (residual @ residual) / squares * c.direction
        return _Conjugate(c.step + stride * c.direction, residual, direction, c.steps + 1, curved)

    start = _Conjugate(0 * unit, -unit, -unit, jnp.zeros((), jnp.int32), jnp.array(True))
    end = lax.while_loop(go_on, advance, start)
    return largest * end.step, jnp.linalg.norm(end.residual) <= tight * length, end.steps


def _pressed(problem: Problem, x: Vector, slope: Vector) -> Bool[Array, " size"]:
    """The variables that a bound keeps from moving downhill."""
    downhill = x - jnp.sign(slope) * (1 + jnp.abs(x))
    return (slope != 0) & (inside(downhill, problem.lower, problem.upper) == x)


def _certify(
    problem: Problem, weights: Weights, x: Vector, limit: Scalar, running: Bool[Array, ""]
) -> tuple[Answer, Scalar, Vector]:
    """The answer at `x`, the weighted sum there, and a step downhill."""
    lower, upper = problem.lower, problem.upper
    both = jax.value_and_grad(lambda x: weighted_sum(weights, problem.fn(x)))
    (value, slope), linear = jax.linearize(both, x)
    room = downhill_room(slope, x, lower, upper)
    pressed = _pressed(problem, x, slope)
    free = jnp.where(pressed, 0, slope)
    step, accurate, products = _newton_step(
        lambda v: jnp.where(pressed, 0, linear(v)[1]), free, limit / RADII, running
    )
    # Curvature can fade, so check that the sum has stopped falling at the edge of the radius.
    edge = inside(x + RADII * step, lower, upper)
    accurate &= both(edge)[1] @ (edge - x) >= 1e-3 * jnp.minimum(0, free @ (edge - x))
    radius, tangent = certified_radius(jnp.linalg.norm(step)), Minorant(x, value, slope)
    low, high = sides(x, lower, upper)
    # Many sides at once allow more than the ball does, so only those that are pressed on count.
    touched = jnp.where(pressed, low, -jnp.inf), jnp.where(pressed, high, jnp.inf)
    local = tangent.bound(x, *touched, radius, euclidean=True).gain
    whole = tangent.bound(x, lower, upper, jnp.full_like(radius, jnp.inf)).gain
    local = jnp.where(accurate & jnp.isfinite(local), local, jnp.inf)
    everywhere = whole <= jnp.maximum(local, limit)
    gain = jnp.where(everywhere, whole, local)
    finite = jnp.isfinite(value) & jnp.all(jnp.isfinite(slope))
    endless = jnp.any(jnp.isinf(room)) & is_affine(problem.fn, x)
    answer = Answer(
        x=x,
        feasible=jnp.array(True),
        bound=jnp.where(finite, value - gain, -jnp.inf),
        radius=jnp.where(everywhere, jnp.inf, radius),
        slope=jnp.where(everywhere, 0, free),
        stationarity=jnp.max(jnp.abs(free)),
        duals=Duals(
            weights=weights,
            lower=None if lower is None else jnp.where(pressed, jnp.maximum(slope, 0), 0),
            upper=None if upper is None else jnp.where(pressed, jnp.maximum(-slope, 0), 0),
        ),
        result=first_result((~finite, RESULTS.nonfinite), (endless, RESULTS.inner_failed)),
        calls=products + 2,
        newton_steps=jnp.zeros((), jnp.int32),
    )
    # With no curvature to size the step, go to the bounds, or as far again as x is from zero.
    scale = jnp.where(jnp.isfinite(high - low), high - low, 1 + jnp.abs(x))
    return answer, value, jnp.where(free @ step < 0, step, -jnp.sign(free) * scale)


def _unfinished(answer: Answer, value: Scalar, accuracy: Scalar) -> Bool[Array, ""]:
    return (answer.result == RESULTS.max_steps) & ~(value - answer.bound <= accuracy)


def truncated_newton_answer(
    problem: Problem, weights: Weights, last: Answer, accuracy: Scalar, running: Bool[Array, ""]
) -> Answer:
    """Projected Newton steps from the last answer, each halved until the sum falls."""

    def advance(carry: tuple[Answer, Vector, Array]) -> tuple[Answer, Vector, Array]:
        before, x, _ = carry
        answer, value, step = _certify(problem, weights, x, accuracy, carry[2])
        going = carry[2] & _unfinished(answer, value, accuracy)

        def halve(trial: tuple[Vector, Array, Array]) -> tuple[Vector, Array, Array]:
            length = jnp.exp2(-trial[2].astype(x.dtype))
            point = inside(x + length * step, problem.lower, problem.upper)
            return point, weighted_sum(weights, problem.fn(point)) < value, trial[2] + 1

        x, fell, trials = lax.while_loop(
            lambda trial: going & ~trial[1] & (trial[2] < _HALVINGS),
            halve,
            (x, jnp.array(False), jnp.zeros((), jnp.int32)),
        )
        steps = before.newton_steps + fell.astype(jnp.int32)
        answer = replace(answer, calls=before.calls + answer.calls + trials, newton_steps=steps)
        return answer, x, fell & (steps < _NEWTON_STEPS)

    return lax.while_loop(
        lambda c: c[2], advance, (Answer.blank(last.x, last.duals), last.x, running)
    )[0]


class _Descent(NamedTuple):
    x: Vector
    state: PyTree
    steps: Int[Array, ""]
    best: Vector
    least: Scalar


def optax_answer(
    optimiser: optax.GradientTransformation,
    max_steps: int,
    problem: WeightedProblem,
    weights: Weights,
    last: Answer,
    accuracy: Scalar,
    running: Bool[Array, ""],
) -> Answer:
    """Projected steps of `optimiser` from the last answer, checked at doubling intervals.

    The optimiser's state starts afresh, since what it remembers is of another weighted sum.
    """
    assert problem.shapes is not None
    tree, dtype = problem.shapes.unflatten, last.x.dtype
    update = optax.with_extra_args_support(optimiser).update

    def total(parameters: PyTree) -> Scalar:
        x = flatten(parameters, dtype)
        # A line search may look past the bounds. The projection leaves the slope as it is.
        fixed = lax.stop_gradient(x)
        x = inside(fixed, problem.lower, problem.upper) + (x - fixed)
        return weighted_sum(weights, problem.fn(x))

    def descend(d: _Descent) -> _Descent:
        value, slope = jax.value_and_grad(total)(tree(d.x))
        flat = flatten(slope, dtype)
        slope = tree(jnp.where(_pressed(problem, d.x, flat), 0, flat))
        # Optax's line searches mix integers with floats.
        with jax.numpy_dtype_promotion("standard"):
            change, state = update(
                slope, d.state, tree(d.x), value=value, grad=slope, value_fn=total
            )
        state = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), state, d.state)
        x = inside(d.x + flatten(change, dtype), problem.lower, problem.upper)
        best, least = select(value <= d.least, (d.x, value), (d.best, d.least))
        return _Descent(x, state, d.steps + 1, best, least)

    def one_round(carry: tuple[Answer, _Descent, Array]) -> tuple[Answer, _Descent, Array]:
        before, descent, going = carry
        end = jnp.minimum(jnp.maximum(2 * descent.steps, _FIRST_ROUND), max_steps)
        descent = lax.while_loop(lambda d: going & (d.steps < end), descend, descent)
        final = end == max_steps
        limit = jnp.where(final, 100, 1).astype(dtype) * accuracy
        answer, value, _ = _certify(problem, weights, descent.best, limit, going)
        answer = replace(answer, calls=before.calls + answer.calls)
        return answer, descent, ~final & _unfinished(answer, value, accuracy)

    state = jax.tree.map(jnp.asarray, optimiser.init(tree(last.x)))
    start = _Descent(last.x, state, jnp.zeros((), jnp.int32), last.x, jnp.full((), jnp.inf, dtype))
    answer, descent, _ = lax.while_loop(
        lambda carry: carry[2], one_round, (Answer.blank(last.x, last.duals), start, running)
    )
    return replace(answer, calls=answer.calls + descent.steps)

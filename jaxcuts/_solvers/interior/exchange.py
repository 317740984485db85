"""A first try for many pieces with one constant Hessian, such as squared distances to points.

Their minimax problem is a quadratic programme, which an exchange of active pieces solves at a
fraction of the path's cost. The answer is certified on the function itself, as the path's is.
"""

import math
from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._core.problem import Problem, weighted_sum
from ..._core.report import AbstractInverse, Report, Scalar, Start, Vector
from ..._core.results import RESULTS, first_result
from ..._core.size import function_size
from ..._numerics.control import entry
from ..._numerics.factor import Square, diagonal_of, inverse_root
from ..._numerics.working_set import Slots, WorkingSet
from ..._trace.derivatives import gradients, jacobian
from ..._trace.structure import shares_hessian
from .base import AbstractPathSolver
from .build import model_of
from .certificate import Scales, by_kind, certify
from .model import Model, kinks_of
from .start import Memory, exact_point

Pieces = Float[Array, " pieces"]

#: With more variables, the exchanges would far outnumber the path's steps.
MOST_VARIABLES = 30
#: With fewer pieces than this for each that can be active, the gain would not repay the compiling.
LEAST_CHOICE = 4
#: The rounding error of a piece, in units in the last place of its terms.
_ROUNDING_UNITS = 16


def suits_exchange(problem: Problem, x: Vector) -> bool:
    """Whether tracing shows the problem to be of this kind."""
    extras = problem.lower, problem.upper, problem.inequality, problem.equality, problem.smoothing
    if any(extra is not None for extra in (*extras, problem.goal)):
        return False
    if kinks_of(problem.fn) or x.size > MOST_VARIABLES:
        return False
    many = jax.eval_shape(lambda: problem.fn(x)).size >= LEAST_CHOICE * (x.size + 1)
    return many and shares_hessian(problem.fn, x)


class State(eqx.Module):
    """With `x = centre + root @ y`, the Hessian of each piece in y is the identity.

    Attributes:
        even: equal weights on the pieces that have it. One that `jnp.where` has masked has none.
        centre: the minimiser of their mean. Unlike the start, it is near the data.
        slopes: the pieces' gradients there.
        curved: the square roots of the Hessian's diagonal.
        floor: that mean's least value, where `ceiling` is the objective at the start.
        below: how far each piece that is held was below the highest, at the reported point.
    """

    model: Model
    even: Pieces
    centre: Vector
    slopes: Float[Array, "size pieces"]
    root: Square
    curved: Vector
    floor: Scalar
    ceiling: Scalar
    held: WorkingSet
    below: Slots
    report: Report


class Factors(AbstractInverse):
    """The exchange's own inverse, which spares the derivative a factorisation.

    Attributes:
        numbers: the root and the working set's floats. A CPU copies one long row fastest.
    """

    size: int = eqx.field(static=True)
    members: Int[Array, " slots"]
    numbers: Float[Array, " numbers"]

    @classmethod
    def of(cls, root: Square, held: WorkingSet) -> "Factors":
        parts = [part.ravel() for part in (root, held.rows, held.weights, held.inverse)]
        usable = held.drift() < jnp.finfo(root.dtype).eps ** 0.4
        return cls(usable, len(root), held.members, jnp.concatenate(parts))

    def __call__(self, target: Vector) -> Vector:
        size, slots = self.size, len(self.members)
        shapes = (size, size), (slots, size), (slots,), (slots, slots)
        parts = lax.split(self.numbers, [math.prod(shape) for shape in shapes])
        root, *arrays = map(jnp.reshape, parts, shapes)
        held, (force, rise) = WorkingSet(self.members, *arrays), jnp.split(target, [size])
        move, change = held.balance(force @ root, held.gather(rise))
        return jnp.concatenate([root @ move, held.scatter(change, len(rise))])


def _recalled(problem: Problem, state: State, weights: Array) -> WorkingSet:
    """The answer over the pieces that had weight in a warm start, from their model alone."""
    largest, chosen = lax.top_k(weights.astype(jnp.float32), state.centre.size + 1)
    heights = jnp.where(largest > 1e-4 * largest[0], problem.fn(state.centre)[chosen], -jnp.inf)
    return WorkingSet.settled(chosen, heights, state.slopes[:, chosen].T @ state.root)


class Exchange(AbstractPathSolver[State]):
    """Each step evaluates the pieces, and brings the highest one into the working set."""

    def init(self, problem: Problem, start: Start) -> State:
        x = start.x
        model, values, ones = model_of(problem, x).on(None), problem.fn(x), jnp.ones_like(x)
        _, bend = jax.jvp(lambda x: jax.jvp(problem.fn, (x,), (ones,))[1], (x,), (ones,))
        bent = ((bend > 0) & ~jnp.isneginf(values)).astype(x.dtype)
        even = bent * (1 / jnp.sum(bent))

        def mean_slope(x: Vector) -> Vector:
            return jax.vjp(problem.fn, x)[1](even)[0]

        slope, hessian = mean_slope(x), jacobian(mean_slope, x)
        root, top = inverse_root(hessian), jnp.max(values)
        tilt = slope @ root
        centre, floor = x - root @ tilt, weighted_sum(even, values) - tilt @ tilt / 2
        # A path that ran out of steps is resumed.
        resumes = isinstance(start.memory, Memory) and start.memory.unfinished
        result = first_result((jnp.asarray(resumes), RESULTS.stalled))
        size = jnp.maximum(jnp.abs(top), jnp.sum(jnp.abs(slope)))
        report = Report.at(x, top, size=size, result=result, oracle_calls=2)
        slopes, curved = gradients(problem.fn, centre), jnp.sqrt(diagonal_of(hessian))
        held = WorkingSet.empty(x)
        state = State(
            model, even, centre, slopes, root, curved, floor, top, held, held.weights, report
        )
        if start.duals is None or start.duals.weights is None:
            return state
        return replace(state, held=_recalled(problem, state, start.duals.weights))

    def step(self, problem: Problem, state: State, running: Bool[Array, ""]) -> State:
        held, calls = state.held, state.report.oracle_calls + 1
        x = state.centre + state.root @ held.point
        values = problem.fn(x)
        survey = held.survey(values)
        # x minimises the pieces under the weights so far, unless a masked one has some.
        duals = jnp.where(jnp.any(held.taken), held.scatter(held.weights, len(values)), state.even)
        exact = jnp.all((duals == 0) | (state.even > 0))
        bound = jnp.where(exact, weighted_sum(duals, values), -jnp.inf)

        row = entry(state.slopes, survey.highest, 1) @ state.root
        held = held.enter(survey, row, running & ~survey.done)
        # Where the slopes dwarf the gap, the problem is nearly linear or full of ties. Exchanges
        # are then many and lose digits, and the path is as quick.
        gap = jnp.minimum(survey.top, state.ceiling) - state.floor
        curved = row @ row <= 4 * (x.size + 1) * gap
        go_on = curved & ~survey.done & (calls <= 4 * len(held.members))
        report = Report.at(
            x,
            survey.top,
            lower_bound=jnp.minimum(bound, survey.top),
            size=state.report.size,
            result=first_result((~go_on, RESULTS.uncertified)),
            oracle_calls=calls,
        )
        return replace(state, held=held, below=survey.below, report=report)

    def report(self, problem: Problem, state: State) -> Report:
        return state.report

    def finish(self, problem: Problem, state: State, report: Report) -> Report:
        """Level the pieces that are held once more, against rounding, and certify that point."""
        held, model, root = state.held, state.model.on(problem), state.root
        change = held.response(-state.below)
        x, weights = state.report.x - root @ (change @ held.rows), held.weights + change
        duals = held.scatter(weights / jnp.sum(weights), len(state.even))
        point = exact_point(model, x, [duals[:, None]])
        top, slope = point.objective, point.slope
        slack = top - point.pieces

        # In y, these are the size of the gradients that are held, and that of x.
        steep = jnp.sqrt(held.weights @ jnp.sum(held.rows**2, axis=1))
        far, none = state.curved @ jnp.abs(x), x[:0]
        reach = jnp.max(jnp.abs(root @ (slope @ root)))
        magnitude, terms = jnp.abs(top) + steep * (steep + far), state.curved * (steep + far)
        sizes, rtol = (state.ceiling, state.report.size), self.relative_tolerance(x.dtype)
        size = function_size(
            start=sizes[0], best=top, terms=magnitude, unit_step=sizes[1], rtol=rtol
        )
        scales = Scales(*sizes, size, magnitude, magnitude, terms, terms, reach, none, none)
        # A tie is left to the path, which shares the weight out among the pieces in it. Were a
        # piece dropped, it would rise by its weight over its entry of the inverse.
        noise = _ROUNDING_UNITS * jnp.finfo(x.dtype).eps * magnitude
        noise += 4 * jnp.max(held.gather(slack))
        clear = jnp.all((duals > 0) | (slack > noise))
        firm = weights > jnp.abs(noise * diagonal_of(held.inverse))
        clear &= jnp.all(~held.taken | firm & (held.gather(state.even) > 0))
        return replace(
            certify(self, model, point, scales, None),
            active=by_kind(model, (duals[:, None] > 0,), clear),
            result=first_result((~clear, RESULTS.stalled)),
            oracle_calls=state.report.oracle_calls + 1,
            trusted=clear,
            evidence=Factors.of(root, held),
            memory=Memory(point, (), sizes, jnp.asarray(False)),
        )

"""The outer iteration: ask the inner solver, store its answer, move the weights."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, PyTree

from ..._core.evidence import SLOW_GAP_SHARE, contradiction
from ..._core.flatten import Shapes
from ..._core.problem import Problem, weighted_sum
from ..._core.report import Duals, Report, Scalar, Start, Vector
from ..._core.results import RESULTS, first_result
from ..._core.size import function_size
from ..._core.solver import AbstractSolver, check_range, number
from ..._numerics.control import only_if, select
from ..._trace.retraced import Retraced
from .answer import Answer
from .ascent import Shares, Weights, model_step, scaled_step
from .dense import newton_answer
from .matrix_free import optax_answer, truncated_newton_answer
from .oracle import WeightedProblem, carried_by_oracle, flat_oracle
from .state import Memory, State, first_state
from .store import Candidate, Store

#: The most variables for which Newton's method forms a Hessian: with bounds alone, and at all.
_DENSE_SIZE, _CONSTRAINED_SIZE = 300, 5000
#: The parts of the gap that are given up to the barrier, and to the inner solver's error.
_BARRIER_PART, _INNER_PART = 0.05, 0.02
#: The steps allowed without progress: while the inner solver fails, and beyond the store's size.
_RETREATS, _FURTHER_STEPS = 20, 31


def _is_optimiser(inner: Any) -> bool:
    return isinstance(inner, optax.GradientTransformation)


def _weighted(problem: Problem) -> WeightedProblem:
    assert isinstance(problem, WeightedProblem), "`minimax` calls `extend` before it solves."
    return problem


class ScaledSupergradient(AbstractSolver[State]):
    """Sturm and Zhang's dual method, for minimax problems too large for a Hessian.

    It raises h(y) + μ Σ ln y, where h(y) is the least value of the weighted sum y · f(x), and
    returns a mixture of the minimisers. The weighted sum must have a minimum. `rtol` is 1e-3 by
    default, and only `objective` has a derivative.

    Attributes:
        inner: what minimises the weighted sum. `None` is Newton's method. An Optax optimiser takes
            bounds but no other constraint. A function `inner(weights, args) -> x` is trusted to
            return an exact minimiser over the feasible set, which only it need know.
        step_size: the paper's t, as a number or an Optax schedule, cut to 1/2. If given, the
            weights take the published step. By default they follow a mixture of supergradients.
        barrier: the paper's μ. By default it shrinks with the gap. A fixed one can leave a gap of μ
            for each piece. With a `step_size` it may be 0, which is not proved to converge.
        store_size: how many inner answers are kept. The default is at most 128.
        inner_steps: the most steps of an Optax optimiser for one set of weights.
    """

    inner: Any = None
    step_size: Any = eqx.field(default=None, kw_only=True)
    barrier: Any = eqx.field(default=None, converter=number, kw_only=True)
    store_size: int | None = eqx.field(default=None, static=True, kw_only=True)
    inner_steps: int = eqx.field(default=1000, static=True, kw_only=True)

    kinds: ClassVar[tuple[str, ...]] = ("minimax",)
    default_rtol: ClassVar[tuple[float, float]] = (1e-3, 1e-3)

    def __check_init__(self) -> None:
        if not (self.inner is None or _is_optimiser(self.inner) or callable(self.inner)):
            raise TypeError(
                "`inner` must be None, an Optax optimiser such as `optax.adam(1e-2)`, or a "
                f"function `inner(weights, args) -> x`, but is {self.inner!r}."
            )
        if not callable(self.step_size):
            check_range("step_size", self.step_size, 0, 1)
        check_range("barrier", self.barrier, 0, allow_low=True)
        if self.step_size is None and isinstance(self.barrier, np.ndarray) and self.barrier == 0:
            raise ValueError(
                "`barrier=0` is the paper's affine-scaling step, and needs a `step_size`. The "
                "default step needs a positive barrier."
            )
        check_range("store_size", self.store_size, 2)
        check_range("inner_steps", self.inner_steps, 0)

    def _retraced(self, pieces: Callable[[], PyTree], args: PyTree) -> "ScaledSupergradient":
        if not callable(self.inner):
            return self
        return replace(self, inner=Retraced.of(self.inner, pieces(), args))

    def extend(
        self, problem: Problem, x: Vector, shapes: Shapes, pieces: Shapes, args: PyTree
    ) -> Problem:
        if not callable(self.inner):
            return WeightedProblem.of(problem, shapes, None)
        oracle = flat_oracle(self.inner, shapes, pieces, args, x.dtype)
        return WeightedProblem.of(problem, shapes, oracle)

    def check(self, problem: Problem, x: Vector) -> None:
        if problem.inequality is None and problem.equality is None:
            return
        if _is_optimiser(self.inner):
            raise ValueError(
                "An Optax inner solver takes `lower` and `upper`, but no `inequality` or "
                "`equality`. Leave `inner` out, pass a function that respects the constraints, or "
                "use SmoothedRadial."
            )
        if self.inner is None and x.size > _CONSTRAINED_SIZE:
            raise ValueError(
                f"With `inequality` or `equality` the default inner solver is dense, and takes at "
                f"most {_CONSTRAINED_SIZE} variables, but there are {x.size}. Pass a function as "
                "`inner`, or use SmoothedRadial."
            )

    def default_max_steps(self, problem: Problem, x: Vector) -> int:
        if self.step_size is not None:
            return 20_000
        return 300 if _is_optimiser(self.inner) else 2000

    def init(self, problem: Problem, start: Start) -> State:
        return first_state(_weighted(problem), start, self.store_size)

    def _ask(
        self, problem: WeightedProblem, state: State, accuracy: Scalar, running: Array
    ) -> tuple[Answer, Candidate]:
        """The inner solver's answer for `state.weights`, and its point, valued."""
        weights, x = state.weights, state.last.x
        question = (problem, weights, state.last, accuracy, running)
        if problem.oracle is not None:
            answer = Answer.blank(problem.oracle(weights), Duals(weights))
        elif self.inner is not None:
            answer = optax_answer(self.inner, self.inner_steps, *question)
        elif x.size > _DENSE_SIZE and problem.inequality is None and problem.equality is None:
            answer = truncated_newton_answer(*question)
        else:
            answer = newton_answer(*question)
        point = Candidate.at(problem, answer.x)
        if problem.oracle is None:
            point = replace(point, feasible=answer.feasible & (answer.result == RESULTS.max_steps))
        else:
            bound, zero = weighted_sum(weights, point.values), jnp.zeros((), x.dtype)
            answer = replace(answer, bound=bound, stationarity=zero, calls=answer.calls + 1)
        rounding = 4 * jnp.finfo(x.dtype).eps * weighted_sum(weights, jnp.abs(point.values))
        return replace(answer, bound=answer.bound - rounding), point

    def _size(self, state: State) -> Scalar:
        """`Report.size`. With an oracle it is the spread of the pieces, which has no unit of x."""
        if state.steepness is None:
            return state.size
        objective = jnp.where(state.best.usable, state.best.objective, 0)
        return function_size(
            start=state.memory.span,
            best=objective,
            terms=jnp.abs(objective) + state.steepness @ jnp.abs(state.best.x),
            unit_step=state.size,
            rtol=self.relative_tolerance(objective.dtype),
        )

    def _working_gap(self, state: State, level: Scalar) -> Scalar:
        """The scale of what is left to gain, which sets the barrier and the inner accuracy."""
        best, size = state.best, self._size(state)
        info = jnp.finfo(size.dtype)
        objective = jnp.where(jnp.isfinite(best.objective), best.objective, 0)
        floor = self.tolerance(objective, size) + 8 * info.eps * jnp.abs(objective)
        gap = jnp.where(best.usable & jnp.isfinite(level), objective - level, 0)
        return jnp.maximum(gap, jnp.maximum(floor, float(info.tiny) ** 0.5))

    def _barrier(self, weights: Weights, gap: Scalar) -> Scalar:
        if self.barrier is not None:
            return jnp.asarray(self.barrier, gap.dtype)
        return _BARRIER_PART * gap / jnp.sum((weights > 0).astype(gap.dtype))

    def _recentre(self, state: State, store: Store, gap: Scalar, answered: Array) -> Memory:
        """Move the centre and change the stride, by how much of the promised rise came about."""
        centre, stride = state.memory.centre, state.memory.stride
        logs = jnp.log(jnp.where(centre > 0, state.weights, 1) / jnp.where(centre > 0, centre, 1))
        repulsion = self._barrier(centre, gap) * jnp.sum(logs)
        rise = store.model(state.weights) - store.model(centre) + repulsion
        promise = jnp.maximum(state.promise + repulsion, 0) if self.step_size is None else 0
        # The first weights were not proposed by the model, so they say nothing of the stride.
        stride = jnp.select(
            [~answered, state.calls == 1, rise >= 0.5 * promise, rise < 0],
            [0.1 * stride, stride, 2 * stride, 0.7 * stride],
            stride,
        )
        centre = jnp.where(answered & (rise >= 0.1 * promise), state.weights, centre)
        stride, steps = jnp.clip(stride, 1e-9, 1e6), state.memory.steps + 1
        return replace(state.memory, store=store, centre=centre, stride=stride, steps=steps)

    def _advance(
        self, state: State, memory: Memory, point: Candidate, gap: Scalar, running: Array
    ) -> tuple[Weights, Shares]:
        """The next weights, and the best mixture of the stored answers."""
        store, centre = memory.store, memory.centre
        barrier = self._barrier(centre, gap)
        # The barrier's curvature, μ/y², is Dikin's scaling. Damping by 1/y² too would freeze
        # the small weights, so the damping is 1/y.
        stiffness = 1 / (memory.stride * jnp.where(centre > 0, centre, 1))
        known = jnp.any(store.held)
        held = store.held.at[0].set(store.held[0] | ~known)
        weights, shares = model_step(
            (store.values - jnp.where(known, store.model(centre), 0)) / gap,
            held,
            centre,
            stiffness if self.step_size is None else 0 * stiffness,
            barrier / gap if self.step_size is None else _BARRIER_PART / centre.size + 0 * gap,
            _BARRIER_PART / jnp.sum(held.astype(gap.dtype)),
            running,
        )
        if self.step_size is None:
            return weights, shares
        length = self.step_size(state.memory.steps) if callable(self.step_size) else self.step_size
        values = jnp.where(point.usable, point.values, 0)
        return scaled_step(state.weights, values, barrier, jnp.asarray(length, gap.dtype)), shares

    def step(self, problem: Problem, state: State, running: Bool[Array, ""]) -> State:
        problem, store, size = _weighted(problem), state.memory.store, state.size
        exact = problem.oracle is not None
        gap = self._working_gap(state, store.model(state.memory.centre))
        answer, point = self._ask(problem, state, _INNER_PART * gap, running)
        if exact:
            # The start may say nothing of the function's size on the oracle's set.
            first = point.usable & ~jnp.any(store.held)
            size = jnp.where(first, jnp.maximum(size, point.objective - answer.bound), size)

        # Row 0 keeps the latest mixture, which sums up the answers that have been dropped. An
        # oracle's rows must stay its own answers, so that it can be asked for them again.
        row = store.spare_row(0 if exact else 1)
        store = store.put(row, point, state.weights)
        memory = self._recentre(state, store, gap, point.usable)
        best = select(point.beats(state.best), point, state.best)
        level = store.model(memory.centre)
        gap = self._working_gap(replace(state, best=best, size=size), level)
        weights, shares = self._advance(state, memory, point, gap, running)
        store = replace(store, shares=shares)
        mixed = replace(Candidate.at(problem, store.mixture()), feasible=jnp.any(store.held))
        source = None
        if exact:
            alone = replace(store, shares=jax.nn.one_hot(row, len(shares), dtype=gap.dtype))
            source = select(point.beats(state.best), alone, state.source)
            source = select(mixed.usable & mixed.beats(best), store, source)
        best = select(mixed.usable & mixed.beats(best), mixed, best)

        higher = answer.bound_near(best.x) >= state.proof.bound_near(best.x)
        proof = select(point.usable & higher, answer, state.proof)
        certified = best.objective - proof.bound_near(best.x)
        state = State(
            weights=weights,
            memory=replace(memory, store=store if exact else store.put(0, mixed, state.weights)),
            promise=store.model(weights) - level,
            best=best,
            source=source,
            last=select(point.usable, answer, state.last),
            proof=proof,
            size=size,
            steepness=state.steepness,
            progress=state.progress.after_gap(certified, share=SLOW_GAP_SHARE),
            calls=state.calls + answer.calls,
            newton_steps=state.newton_steps + answer.newton_steps,
            result=state.result,
        )
        return replace(state, result=self._diagnose(problem, state, store, answer, point, mixed))

    def _diagnose(
        self,
        problem: Problem,
        state: State,
        store: Store,
        answer: Answer,
        point: Candidate,
        mixed: Candidate,
    ) -> RESULTS:
        """The failure that this step has shown, if any."""
        best, proof, exact = state.best, state.proof, state.source is not None
        bound, scale = proof.bound_near(best.x), jnp.abs(best.objective) + state.size
        tolerance = self.tolerance(best.objective, self._size(state))

        # A convex function lies below its chords.
        chord = jnp.max(jnp.where(state.weights > 0, store.shares @ store.values, -jnp.inf))

        def bulges(terms: Scalar) -> Bool[Array, ""]:
            return contradiction(mixed.objective - chord, terms, tolerance, scale).clear

        def beyond_rounding(_: Array) -> Bool[Array, ""]:
            slope = jnp.nan_to_num(jax.grad(problem.objective)(mixed.x))
            return bulges(jnp.abs(chord) + jnp.abs(slope) @ jnp.abs(mixed.x))

        bent = mixed.usable & bulges(jnp.abs(chord))
        if not exact:
            bent &= only_if(bent, beyond_rounding, bent)

        # A stored point may lie beyond the proof's radius, so each has a bound of its own.
        promised = jnp.where(store.held, jax.vmap(proof.bound_near)(store.points), -jnp.inf)
        weights = cast(Array, proof.duals.weights)
        excess, terms = promised - store.values @ weights, jnp.abs(store.values) @ weights
        slight, clear = map(jnp.any, contradiction(excess, terms, tolerance, scale))

        adapts = self.step_size is None
        # Weights at which the inner solver fails are retreated from, while there is a way back.
        retreats = jnp.isfinite(bound) & ~state.progress.stalled(_RETREATS) & adapts
        fails = ~point.usable & ~retreats
        gap = best.objective - bound
        rounded = (tolerance < gap) & (gap <= jnp.finfo(gap.dtype).eps ** 0.5 * scale)
        stuck = state.progress.stalled(len(store.held) + _FURTHER_STEPS) & rounded & adapts
        return first_result(
            (bent | (answer.result == RESULTS.nonconvex), RESULTS.nonconvex),
            (fails & (answer.result != RESULTS.max_steps), answer.result),
            (fails & ~jnp.isfinite(point.objective), RESULTS.nonfinite),
            (fails | (slight & exact), RESULTS.inner_failed),
            (clear, RESULTS.nonconvex),
            (slight | stuck, RESULTS.stalled),
        )

    def report(self, problem: Problem, state: State) -> Report:
        best, proof, source = state.best, state.proof, state.source
        objective, bound = best.objective, proof.bound_near(best.x)
        if source is not None:
            # The start need not lie in the function's domain, since the oracle does not use it.
            objective = jnp.where(jnp.isfinite(objective), objective, jnp.inf)
        return Report.at(
            best.x,
            objective,
            lower_bound=jnp.where(best.usable, jnp.minimum(bound, objective), bound),
            radius=proof.radius,
            size=self._size(state),
            feasible=best.feasible,
            infeasibility=best.infeasibility,
            stationarity=proof.stationarity,
            duals=proof.duals,
            result=state.result,
            oracle_calls=state.calls,
            newton_steps=state.newton_steps,
            evidence=None if source is None else (source.asked, source.shares),
            memory=state.memory if source is None else replace(state.memory, store=source),
        )

    def finish(self, problem: Problem, state: State, report: Report) -> Report:
        unproved = report.feasible & jnp.isneginf(report.lower_bound)
        gives_up = unproved & (report.result == RESULTS.max_steps) & _is_optimiser(self.inner)
        refuted = report.result == RESULTS.inner_failed
        return replace(
            report,
            result=RESULTS.where(gives_up, RESULTS.uncertified, report.result),
            lower_bound=jnp.where(refuted, -jnp.inf, report.lower_bound),
        )

    def local_problem(self, problem: Problem, report: Report) -> Problem:
        problem = _weighted(problem)
        return problem if problem.oracle is None else carried_by_oracle(problem, *report.evidence)

    def refuses_derivative(self, problem: Problem, differentiate: str) -> str | None:
        if differentiate == "objective":
            return None
        return (
            "ScaledSupergradient does not find the active pieces exactly, so it cannot "
            'differentiate x or the weights. Pass `differentiate="objective"` for the derivative '
            "of the optimal value, or use PrimalDualCuts."
        )

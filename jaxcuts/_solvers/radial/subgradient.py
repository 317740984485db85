"""Renegar's Algorithms A and B, which on a conic problem are his Algorithms 2 and 1."""

from dataclasses import replace
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..._core.problem import Problem
from ..._core.report import Scalar, Start, Vector
from ..._core.results import RESULTS, first_result
from ..._core.solver import check_range, number
from ..._numerics.control import select
from ..._numerics.null_space import noise, reciprocal
from . import stages
from .base import AbstractRadial, geometry_of
from .conic import ConicGeometry, ConicProblem
from .geometry import Count, Flag, Geometry, Point, epsilon, largest
from .scaling import as_lengths, flat_lengths

_SEARCH_MEMORY = 10


class _State(eqx.Module):
    """The iterate, and the centre from which it is seen.

    Attributes:
        level: the centre's level: f̂, or c·e.
        direction, depth: the next iterate less the centre, in x and in the level.
    """

    centre: PyTree
    view: PyTree
    level: Scalar
    direction: Vector
    depth: Scalar
    best: Point
    record: PyTree
    steps: Count
    failures: Count
    calls: Count
    result: RESULTS


class _Memory(eqx.Module):
    geometry: PyTree
    direction: Vector
    depth: Scalar
    steps: Count


class RadialSubgradient(AbstractRadial):
    """The subgradient method on the gauge, as published. Every point that it reports is feasible.

    Its error is relative to the fall from the centre's level to the optimum, f̂ − f*. It needs no
    Lipschitz constant, and the objective may be +inf outside its domain. A step is one search along
    a ray. The default `rtol` is 1e-3; a solve that ends with no bound that tight is `uncertified`.

    Attributes:
        accuracy: ε, the relative error that Algorithms A and 2 aim for. By default it falls as
            1/√(k + 2) with the step k.
        optimal_value: f*, which selects Algorithms B and 1. It sets the steps, and proves nothing.
        ceiling: f̂, for `minimise` and `minimax`. By default, or if it is not above the objective at
            the interior point, it is that objective plus the largest entry of its gradient there,
            in the units of `scaling`.
        scaling: a typical length for each variable, shaped like x. Steps are taken in the inner
            product Σ u v / length², so `scaling=1` gives the plain one. By default that is used
            unless the variables prove to be badly scaled.
    """

    accuracy: Any = eqx.field(default=None, converter=number, kw_only=True)
    optimal_value: Any = eqx.field(default=None, converter=number, kw_only=True)
    ceiling: Any = eqx.field(default=None, converter=number, kw_only=True)
    scaling: Any = eqx.field(default=None, converter=as_lengths, kw_only=True)

    default_rtol: ClassVar[tuple[float, float]] = (1e-3, 1e-3)

    def __check_init__(self) -> None:
        check_range("accuracy", self.accuracy, 0, 1)
        check_range("optimal_value", self.optimal_value, -jnp.inf)
        check_range("ceiling", self.ceiling, -jnp.inf)
        if self.accuracy is not None and self.optimal_value is not None:
            raise ValueError("Give `accuracy` or `optimal_value`: each sets the steps by itself.")

    def check(self, problem: Problem, x: Vector) -> None:
        if self.ceiling is not None and isinstance(problem, ConicProblem):
            raise ValueError("`ceiling` does not apply to `conic`, whose level is ⟨c, interior⟩.")

    def default_max_steps(self, problem: Problem, x: Vector) -> int:
        return 20_000

    def init(self, problem: Problem, start: Start) -> _State:
        geometry, memory = geometry_of(problem, start.x), start.memory
        resumes = isinstance(memory, _Memory)
        start = replace(start, memory=memory.geometry if resumes else None)
        search = stages.begin(geometry, start, _SEARCH_MEMORY)
        if isinstance(problem, ConicProblem) or not (
            problem.inequality is None and problem.equality is None
        ):
            search = stages.find_interior(geometry, search, self)
        lengths = flat_lengths(self.scaling, start.x)
        view, downhill, level, calls = geometry.view(
            search.centre, search.record, self.ceiling, lengths
        )
        best = search.best

        # Any depth will do, as the first step moves out to the boundary.
        depth = search.record.size
        if not isinstance(geometry, ConicGeometry):
            depth = level - problem.objective(search.centre.x)
        depth = jnp.where(depth > 0, depth, 1)
        steps = jnp.zeros((), jnp.int32)
        direction = depth * downhill
        if resumes:
            old = jax.tree.map(
                lambda leaf: leaf.astype(depth.dtype), (memory.direction, memory.depth)
            )
            usable = jnp.all(jnp.isfinite(old[0])) & (old[1] > 0) & (memory.steps > 0)
            direction, depth, steps = select(
                usable, (*old, memory.steps), (direction, depth, steps)
            )
        if self.optimal_value is not None:
            wanted = level - jnp.asarray(self.optimal_value, level.dtype)
            wanted = jnp.where(wanted > 0, wanted, depth)
            direction, depth = direction * wanted / depth, wanted
        return _State(
            centre=search.centre,
            view=view,
            level=level,
            direction=direction,
            depth=depth,
            best=best,
            record=search.record,
            steps=steps,
            failures=jnp.zeros_like(steps),
            calls=search.calls + calls,
            result=first_result(
                (search.result != RESULTS.max_steps, search.result),
                (~jnp.isfinite(level), RESULTS.nonfinite),
            ),
        )

    def step(self, problem: Problem, state: _State, running: Flag) -> _State:
        geometry, eps = geometry_of(problem, state.direction), epsilon(state.depth)
        hit = geometry.cast(state.view, state.direction, state.depth)
        best = state.best.or_better(hit.point)
        sound = jnp.isfinite(hit.gauge) & jnp.all(jnp.isfinite(hit.gradient))
        gauge = jnp.where(sound & (hit.gauge > 0), hit.gauge, 1)
        gradient = jnp.where(sound, hit.gradient, 0)

        if self.optimal_value is None:
            # The iterate starts on the boundary, and returns to it whenever α reaches 4/3.
            stretch = jnp.where((gauge <= 3 / 4) | (state.steps == 0), 1 / gauge, 1)
            falling = (state.steps + 2).astype(gauge.dtype) ** -0.5
            fall = (
                falling if self.accuracy is None else jnp.asarray(self.accuracy, gauge.dtype)
            ) / 2
            reached = jnp.asarray(False)
        else:
            stretch, fall = jnp.ones_like(gauge), gauge - 1
            reached = sound & (fall <= 64 * eps)
            reached = reached | (best.objective <= jnp.asarray(self.optimal_value, gauge.dtype))
        length = fall * reciprocal(gradient @ gradient)
        direction = stretch * state.direction - length * gradient
        # On a kink that autodiff cannot handle, try a point beside it.
        reach = jnp.maximum(largest(best.x), 1) * reciprocal(largest(state.view.metric))
        beside = eps**0.5 * reach * noise(direction.shape, gauge.dtype)
        failures = jnp.where(sound, 0, state.failures + 1)

        # A subgradient of zero at the boundary means that the point is optimal.
        ends = reached | (sound & (largest(gradient) == 0) & (stretch <= 1) & (state.steps > 0))
        result = first_result(
            (hit.endless, RESULTS.where(hit.falls, RESULTS.unbounded, RESULTS.uncertified)),
            (failures > 3, RESULTS.nonfinite),
            (ends & best.feasible, RESULTS.uncertified),
        )
        return replace(
            state,
            direction=jnp.where(sound, direction, direction + beside),
            depth=stretch * state.depth,
            best=best,
            record=geometry.learn_hit(state.record, hit, length, best, ends),
            steps=state.steps + sound.astype(jnp.int32),
            failures=failures,
            calls=state.calls + hit.calls,
            result=result,
        )

    def remember(self, geometry: Geometry, state: _State, solved: Array) -> _Memory:
        # The centre never moves, so a warm start takes it as it is.
        memory = geometry.remember(state.centre, state.record, jnp.asarray(False))
        return _Memory(memory, state.direction, state.depth, state.steps)

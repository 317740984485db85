"""What the outer iteration carries, and how it starts or resumes."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int, PyTree

from ..._core.evidence import Progress
from ..._core.report import Duals, Scalar, Start, Vector
from ..._core.results import RESULTS
from ..._numerics.control import select
from .answer import Answer
from .ascent import Weights, normalised
from .oracle import WeightedProblem
from .store import Candidate, Store

#: The most rows, and the most numbers, in the default store.
_STORE_ROWS, _STORE_ENTRIES = 128, 2**24


class Memory(eqx.Module):
    """What a warm start resumes from.

    Attributes:
        centre: the weights that the next step starts from.
        stride: how far a step may go, relative to the gap.
        steps: the steps taken, for the schedule.
        span: the magnitude of the objective at the start, or at the warm start's own start.
    """

    store: Store
    centre: Weights
    stride: Scalar
    steps: Int[Array, ""]
    span: Scalar


class State(eqx.Module):
    """The paper's y is `weights`: those that the inner solver is asked about next.

    Attributes:
        promise: the rise of the dual function that the model expects from the centre to `weights`.
        best: the best point.
        source: with an oracle, the answers whose mixture is `best`.
        last: the latest answer, from which the inner solver starts.
        proof: the answer with the highest bound.
        size: the size of the function near the start.
        steepness: the magnitude of the objective's slope there. An oracle's set may hide it.
    """

    weights: Weights
    memory: Memory
    promise: Scalar
    best: Candidate
    source: Store | None
    last: Answer
    proof: Answer
    size: Scalar
    steepness: Vector | None
    progress: Progress
    calls: Int[Array, ""]
    newton_steps: Int[Array, ""]
    result: RESULTS


def _same_layout(old: PyTree, new: Memory) -> bool:
    """Whether a warm start's memory is of this solver, with the same shapes and dtype."""

    def layout(tree: PyTree) -> list[tuple[Any, Any]]:
        return [(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(tree)]

    return isinstance(old, Memory) and layout(old) == layout(new)


def first_state(problem: WeightedProblem, start: Start, store_size: int | None) -> State:
    """Equal weights and an empty store, or those of the warm start, valued afresh."""
    oracle, dtype = problem.oracle, start.x.dtype
    zero, none = jnp.zeros((), dtype), jnp.zeros((), jnp.int32)
    best = Candidate.at(problem, start.x)
    live = ~jnp.isneginf(best.values)
    weights = uniform = normalised(live.astype(dtype))

    def interior(old: Weights) -> Weights:
        least = float(jnp.finfo(dtype).eps) ** 2 * uniform
        return normalised(jnp.where(live, jnp.fmax(old, least), 0))

    if start.duals is not None and start.duals.weights is not None:
        weights = interior(start.duals.weights)
    sizes = (live.size, start.x.size)
    rows = min(2 * min(sizes) + 8, _STORE_ROWS, max(_STORE_ENTRIES // sum(sizes), 4))
    size = jnp.nan_to_num(jnp.abs(best.objective), posinf=0)
    store = Store.empty(store_size or rows, start.x, weights)
    memory = Memory(store, weights, stride=zero + 1, steps=none, span=size)
    resumes = _same_layout(start.memory, memory)
    if resumes:
        old = start.memory.store
        points = old.points if oracle is None else lax.map(oracle, old.asked)
        store = old.renewed(problem, points, live)
        centre, span = interior(start.memory.centre), jnp.maximum(start.memory.span, size)
        memory = replace(start.memory, store=store, centre=centre, span=span)

    steepness = None
    if oracle is None:
        slope = jax.grad(lambda x: problem.fn(x)[jnp.argmax(best.values)])(best.x)
        steepness = jnp.nan_to_num(jnp.abs(slope), posinf=0)
        size = size + jnp.max(steepness)
        memory = replace(memory, store=memory.store.put(0, best, weights))
        duals = jax.tree.map(jnp.zeros_like, problem.rows(start.x))
    else:
        # Only the oracle knows the feasible set, so no other point can be trusted to lie in it.
        best = replace(best, feasible=jnp.array(False), infeasibility=zero + jnp.inf)
        duals = Duals()
        if resumes:
            mixed = Candidate.at(problem, memory.store.mixture())
            best = select(jnp.any(memory.store.shares > 0), mixed, best)
            spread = jnp.max(memory.store.values) - jnp.min(memory.store.values)
            size = jnp.maximum(size, spread)
    blank = Answer.blank(start.x, replace(duals, weights=weights))
    return State(
        weights=weights,
        memory=memory,
        promise=zero,
        best=best,
        source=None if oracle is None else memory.store,
        last=blank,
        proof=blank,
        size=jnp.nan_to_num(size, posinf=0),
        steepness=steepness,
        progress=Progress.start(dtype),
        calls=none + 1,
        newton_steps=none,
        result=RESULTS.max_steps,
    )

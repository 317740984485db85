"""The state of the scheme, and how a warm start resumes it."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PyTree

from ..._core.problem import Problem
from ..._core.report import Report, Scalar, Vector
from ..._core.solver import AbstractSolver
from ..._numerics.control import select
from ..cutting import Answer, Record, fingerprint
from .region import Region
from .watch import Watch


class Call(eqx.Module):
    """An oracle call, by which the same oracle can be recognised."""

    x: Vector
    values: Vector

    @classmethod
    def of(cls, problem: Problem, answer: Answer) -> "Call":
        own = answer.cuts.slope[0] if problem.is_operator else answer.terms
        return cls(answer.x, jnp.concatenate([own, answer.inequality]))


class State(eqx.Module):
    """Where the scheme stands.

    Attributes:
        x: the point that the centre stands for.
        report: the certificate from the centre's weights.
        thin: whether the weighted slacks are within the tolerance, so that only the slope which
            K takes up can keep the gap open.
        proximity: the largest μ_k, if the solver stops on it.
        steep: for an equilibrium, its operator's `monotone.steepening`.
        earlier: the warm start's state, if its shapes fit.
        confirming: whether that state is of the same problem, so that the next call repeats its
            latest one.
    """

    record: Record
    region: Region
    x: Vector
    report: Report
    watch: Watch
    thin: Bool[Array, ""]
    proximity: Scalar
    newton_steps: Int[Array, ""]
    steep: Vector
    latest: Call
    confirming: Bool[Array, ""]
    earlier: "State | None" = None


class Memory(eqx.Module):
    """A final state. `digest` names its problem, and `strictness` its feasibility tolerance."""

    state: State
    digest: Array
    strictness: Scalar

    @classmethod
    def of(cls, solver: AbstractSolver, problem: Problem, state: State) -> "Memory":
        strictness = solver.feasibility_tolerance(jnp.ones((), state.x.dtype))
        return cls(replace(state, earlier=None), fingerprint(problem, state.x), strictness)


def offered(solver: AbstractSolver, problem: Problem, state: State, memory: PyTree) -> State:
    """A first state that will resume from `memory`, if its cuts are of this very problem."""

    def form(tree: PyTree) -> list[tuple]:
        return [(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(tree)]

    if not isinstance(memory, Memory) or form(memory.state) != form(state):
        return state
    now = Memory.of(solver, problem, state)
    same = jnp.all(memory.digest == now.digest) & (memory.state.record.calls > 0)
    if problem.inequality is not None or problem.equality is not None:
        # Points that passed as feasible then might not pass now.
        same &= memory.strictness <= now.strictness
    return replace(state, confirming=same, earlier=memory.state)


def resumed(solver: AbstractSolver, before: State, after: State) -> State:
    """`after`, or the earlier state if the call between the two confirmed it.

    A host oracle can change without a trace in the problem, which is why it is asked again.
    """
    earlier = before.earlier
    if earlier is None:
        return after
    agrees = jnp.isclose(
        after.latest.values,
        earlier.latest.values,
        rtol=256 * jnp.finfo(after.x.dtype).eps,
        atol=earlier.record.tolerance(solver),
        equal_nan=True,
    )
    counted = replace(
        earlier,
        record=replace(earlier.record, calls=after.record.calls),
        watch=earlier.watch.rested(),
        newton_steps=after.newton_steps,
    )
    return replace(select(before.confirming & jnp.all(agrees), counted, after), earlier=earlier)

"""The solve as a differentiable function of the problem."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from .._numerics.control import gated, zero_unless
from .instance import as_instance
from .loop import Options, Outcome
from .precision import loaded
from .problem import Problem
from .report import AbstractImplicit, Duals, Scalar, Vector
from .results import RESULTS, is_any
from .rooted import guarded
from .sensitivity import LocalRows
from .solver import AbstractSolver

T = TypeVar("T")


@eqx.filter_custom_jvp
def moving_rows(problem: Problem, *, assumed: bool = True) -> Duals:
    """`Problem.moving`: the kinds of row whose data are being differentiated.

    Outside a derivative, those of the objective and the inequalities are `assumed` to be.
    """
    return Duals(*map(jnp.asarray, (assumed, assumed, False, False, False)))


@moving_rows.def_jvp
def _(primals: tuple, tangents: tuple, *, assumed: bool = True) -> tuple[Duals, Duals]:
    names = "fn", "inequality", "equality", "lower", "upper"
    own = Duals(*(bool(jax.tree.leaves(getattr(tangents[0], name))) for name in names))  # pyright: ignore
    return jax.tree.map(jnp.logical_or, own, moving_rows(*primals, assumed=False)), Duals()


@eqx.filter_custom_jvp
def with_derivatives(
    problem: Problem, solver: AbstractSolver, outcome: Outcome, options: Options
) -> Outcome:
    """The outcome of a solve, whose report's `x`, `objective` and `duals` move with the problem."""
    return outcome


@with_derivatives.def_jvp
def _(primals: tuple, tangents: tuple) -> tuple[Outcome, Outcome]:
    problem, solver, _, options = primals
    # The rule calls the function that it differentiates, which gives it derivatives of any order.
    outcome = with_derivatives(*primals)
    no_tangent = jax.tree.map(lambda _: None, outcome)
    moving = jax.tree.map(lambda t: t is not None, tangents[0], is_leaf=lambda t: t is None)
    if not any(jax.tree.leaves(moving)):
        return outcome, no_tangent
    refusal = solver.refuses_derivative(problem, options.differentiate)
    if refusal is not None:
        raise ValueError(refusal)

    report = outcome.report
    usable = is_any(
        report.result, RESULTS.success, RESULTS.uncertified, RESULTS.max_steps, RESULTS.stalled
    )
    leaves, structure = jax.tree.flatten(problem, is_leaf=lambda leaf: leaf is None)
    motions = structure.flatten_up_to(tangents[0])
    places = [place for place, motion in enumerate(motions) if motion is not None]
    data_dot = [motions[place] for place in places]

    def problem_of(data: list[Array]) -> Problem:
        changed = dict(zip(places, data, strict=True))
        return loaded(structure.unflatten([changed.get(k, leaf) for k, leaf in enumerate(leaves)]))

    def along(tangent: Callable[..., T], *more: PyTree) -> T:
        """`tangent(data, data_dot, *more)`, as one instance's work.

        Masked in there, data that a batch shares are not copied for each instance.
        """

        def masked(data_dot: list[Array], *more: PyTree) -> T:
            # Both ends are masked: in reverse mode a failed instance turns even a zero into NaN,
            # which would reach a parameter that it shares with the rest of its batch.
            data = gated(usable, [leaves[place] for place in places])
            return tangent(data, zero_unless(usable, data_dot), *more)

        return as_instance(masked, data_dot, *more, linear=True)

    implicit = report.evidence
    if not isinstance(implicit, AbstractImplicit):
        implicit = LocalRows(solver, lax.stop_gradient(report))
    if options.throw:
        implicit = guarded(implicit, report, usable)

    def linearised(data: list[Array], data_dot: list[Array]) -> tuple[Vector, Duals]:
        def answer(data: list[Array]) -> tuple[Vector, Duals]:
            return implicit.answer(problem_of(data), implicit.state(problem_of(data)))

        return jax.jvp(answer, (data,), (data_dot,))[1]

    def envelope(data: list[Array], data_dot: list[Array], x_dot: Vector | None) -> Scalar:
        moves = options.differentiate == "all"
        x, state = report.x, implicit.state(problem_of(data if moves else lax.stop_gradient(data)))
        _, dot = jax.jvp(lambda d: implicit.lagrangian(problem_of(d), state), (data,), (data_dot,))
        if problem.smoothing is None:
            return dot
        # A centre is not a minimum, so the envelope theorem does not hold there.
        _, full = jax.jvp(lambda d, x: problem_of(d).objective(x), (data, x), (data_dot, x_dot))
        return jnp.where(problem.smoothing > 0, full, dot)

    x_dot = duals_dot = None
    with jax.default_matmul_precision("highest"):
        if options.differentiate == "all" or problem.smoothing is not None:
            x_dot, duals_dot = along(linearised)
        objective_dot = along(envelope, None if problem.smoothing is None else x_dot)

    report_dot = replace(no_tangent.report, objective=objective_dot)
    if options.differentiate == "all":
        report_dot = replace(report_dot, x=x_dot, duals=duals_dot)
    return outcome, replace(no_tangent, report=zero_unless(usable, report_dot))

"""The answer of a solve that has ended, polished and ready for a derivative."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._core.problem import Problem
from ..._core.report import Duals, Report
from ..._core.results import RESULTS, is_any
from ..._core.solver import AbstractSolver
from ..._numerics.box import pinned
from ..._numerics.control import select
from ..._numerics.devices import barrier
from ..._terms.term import Mask
from .certificate import Scales, by_kind, certify
from .cold import exact_point
from .derivative import ActiveSet, Centre
from .face import Faces, faces_at, polish
from .model import Model, Point
from .start import Memory


def _evidence(
    model: Model, faces: Faces, point: Point, scales: Scales, report: Report, singular: Array
) -> Any:
    """The answer as an implicit function of the problem."""
    problem, duals, active = model.problem, report.duals, report.active
    if problem.smoothing is not None and not model.lifted:
        return None  # The problem's own rows describe the centre.
    assert active is not None
    held = Duals(lower=active.lower, upper=active.upper)
    if duals.lower is not None and duals.upper is not None:
        # A variable with no room is held by the one bound that it presses on.
        fixed, down = pinned(report.x, problem.lower, problem.upper), duals.lower >= duals.upper
        held = replace(held, lower=held.lower | fixed & down, upper=held.upper | fixed & ~down)  # pyright: ignore
    bare = model.for_derivative()
    faces = Faces(faces.faces[: len(bare.terms)], faces.counted[: len(bare.terms)])
    duals = replace(duals, weights=None, inequality=None, equality=None)
    exact = ActiveSet(bare, faces, report.x, duals, held, scales.sizes, singular)
    if problem.smoothing is None:
        return exact
    return Centre(model.on(None), point, scales, problem.smoothing > 0, exact)


def _better(solver: AbstractSolver, problem: Problem, old: Report, new: Report) -> Report:
    """The polished report, with the older bound if that is enough: it rests on less rounding."""
    bound, radius = (
        jnp.minimum(old.lower_bound, new.lower_bound),
        jnp.minimum(old.radius, new.radius),
    )
    modest = replace(new, lower_bound=bound, radius=radius)
    return select(problem.is_solved(modest, solver.tolerance(new.objective, new.size)), modest, new)


def finished(
    solver: AbstractSolver,
    model: Model,
    point: Point,
    active: tuple[Mask, ...],
    scales: Scales,
    report: Report,
) -> Report:
    """The best report, polished where that keeps its certificate, and ready for a derivative."""
    problem = model.problem
    at_centre = jnp.asarray(False) if problem.smoothing is None else problem.smoothing > 0
    wanted = is_any(report.result, RESULTS.success, RESULTS.stalled) & ~at_centre
    stalled = report.result == RESULTS.stalled
    found = polish(model, point, active, scales, wanted, stalled)
    faces = faces_at(model, point, found.x, found.duals, found.active)
    # Signs within rounding of zero were accepted, and the faces make those duals feasible.
    exact = exact_point(model, found.exact, [face.dual for face in faces.faces])
    new = _better(solver, problem, report, certify(solver, model, exact, scales, report))
    solved = problem.is_solved(new, solver.tolerance(new.objective, new.size))
    # A function may have no slope on its bound, as x log x has none at 0.
    guarded = ~jnp.isfinite(exact.value + jnp.sum(exact.slope))
    # Without the barrier, the compiler repeats the certificate for each field that it selects.
    new, guarded, accepted = barrier((new, guarded, found.verified & solved & ~guarded))

    # `max_steps` hands the verdict on a solve that had stalled back to the loop.
    result = RESULTS.where(accepted & stalled, RESULTS.max_steps, report.result)
    new = replace(new, oracle_calls=report.oracle_calls, newton_steps=report.newton_steps)
    best = select(accepted, new, report)
    duals, chosen = select(found.verified, (exact.duals, found.active), (point.duals, active))
    trusted = at_centre | (found.verified & found.regular & (accepted | guarded))
    best, unfinished = (
        replace(best, result=result, trusted=trusted),
        report.result == RESULTS.max_steps,
    )
    return completed(model, point, duals, chosen, scales, best, found.singular, unfinished)


def completed(
    model: Model,
    point: Point,
    duals: tuple[Array, ...],
    active: tuple[Mask, ...],
    scales: Scales,
    report: Report,
    singular: Bool[Array, ""],
    unfinished: Bool[Array, ""],
) -> Report:
    """The report with its active set, and with what a derivative and a warm start need."""
    faces = faces_at(model, point, report.x, duals, active)
    report = replace(
        report,
        active=by_kind(model, tuple(face.active for face in faces.faces), jnp.asarray(True)),
        memory=Memory(point, duals[: model.kinks], (scales.start, scales.unit_step), unfinished),
    )
    return replace(report, evidence=_evidence(model, faces, point, scales, report, singular))

"""The answer of a solve that has ended, polished and ready for a derivative."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._core.problem import Problem
from ..._core.report import Duals, Report
from ..._core.results import RESULTS, is_any
from ..._core.solver import AbstractSolver
from ..._numerics.box import pinned
from ..._numerics.control import finite, select
from ..._numerics.devices import barrier
from ..._terms.term import Mask
from .certificate import Scales, by_kind, certify
from .cold import exact_point
from .derivative import ActiveSet, Centre
from .faces import Faces, faces_at
from .model import Model, Point
from .polish import polish
from .sharp import sharp_near
from .start import Memory


def evidence_of(
    model: Model,
    faces: Faces,
    point: Point,
    scales: Scales,
    report: Report,
    singular: Array,
    sharp: Array | None = None,
) -> Any:
    """The answer as an implicit function of the problem.

    `sharp` marks the bounds on which the function has no slope.
    """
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
    faces = faces._make(tuple(part[: len(bare.terms)]) for part in faces)
    duals = replace(duals, weights=None, inequality=None, equality=None)
    compliance = None
    if model.bounds is not None and not model.structure.quadratic:
        yields = False if sharp is None else jnp.any(sharp, axis=0)

        def of(on: Array, dual: Array, row: Array) -> Array:
            return jnp.where(on & yields, finite(1 / (scales.sizes.metric - dual / row)), 0)

        compliance = jax.tree.map(of, held, duals, problem.bound_rows(report.x))
        compliance = replace(compliance, lower=jax.tree.map(jnp.negative, compliance.lower))
    exact = ActiveSet(bare, faces, report.x, duals, held, scales.sizes, singular, compliance)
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
    gap = jnp.fmax(finite(report.gap), point.objective - report.objective)
    sharp, active = sharp_near(model, point, active, scales, gap)
    found, apexes = polish(model, point, sharp, active, scales, wanted, stalled), sharp.apexes
    faces = faces_at(model, point, apexes, found.x, found.duals, found.active)
    # Signs within rounding of zero were accepted, and the faces make those duals feasible.
    exact = exact_point(model, found.exact, [face.dual for face in faces.faces])
    new = _better(solver, problem, report, certify(solver, model, exact, scales, report))
    tolerance = solver.tolerance(new.objective, new.size)
    # A function may have no slope on its face, as a p-norm has none at 0.
    smooth = jnp.isfinite(exact.value + jnp.sum(exact.slope))
    # Without the barrier, the compiler repeats the certificate for each field that it selects.
    new, smooth, accepted = barrier(
        (new, smooth, found.verified & problem.is_solved(new, tolerance) & smooth)
    )
    tolerance += sharp.cost
    for apex in apexes:
        tolerance = jnp.where(jnp.any(apex.groups), 0, tolerance)  # Its only test is its value.
    verified = found.verified & (accepted | ~(exact.objective > report.objective + tolerance))

    new = replace(new, oracle_calls=report.oracle_calls, newton_steps=report.newton_steps)
    best = replace(
        select(accepted, new, report),
        # `max_steps` hands the verdict on a solve that had stalled back to the loop.
        result=RESULTS.where(accepted & stalled, RESULTS.max_steps, report.result),
        trusted=at_centre | verified & found.regular,
        doubted=~(at_centre | verified),
    )
    duals, chosen = select(found.verified, (exact.duals, found.active), (point.duals, active))
    x = jnp.where(verified & smooth, exact.x, report.x)
    faces = faces_at(model, point, apexes, x, duals, chosen)
    best = with_active(model, faces, best)
    return replace(
        best,
        evidence=evidence_of(
            model, faces, point, scales, replace(best, x=x), found.singular, sharp.bounds
        ),
        memory=Memory.of(model, point, duals, scales, report.result == RESULTS.max_steps),
    )


def with_active(model: Model, faces: Faces, report: Report) -> Report:
    """The report with its active set."""
    active = tuple(face.active for face in faces.faces)
    return replace(report, active=by_kind(model, active, jnp.asarray(True)))

"""The finish on the active set.

The last predictor guesses which slacks are zero. On that face the problem is smooth, with
equalities alone, and Newton's method solves it to the last digits. The signs of its duals and
slacks then show whether the guess was right, and where it was not the guess is changed.
"""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int, PyTree

from ..._core.report import Scalar, Vector
from ..._linalg.kkt import Side
from ..._numerics.box import inside, sides
from ..._numerics.control import select
from ..._numerics.null_space import reciprocal
from ..._numerics.slopes import Rows, Slopes
from ..._terms.term import Groups, Mask, spread
from . import settings
from .certificate import Scales
from .faces import Faces, faces_at
from .model import Levels, Model, Point, has_weight
from .persistence import persists
from .sharp import Sharp
from .tied import Tied


class Polished(eqx.Module):
    """A guess of the active set, and the solution on it.

    Attributes:
        exact: x with the variables that one active row fixes set to their exact values.
        tried: the bounds that some guess has held, if the model has any and is not quadratic.
        length: that of the last Newton step on this guess, relative to x.
        verified: whether Newton's method converged, with every sign right.
        regular: whether besides the face is not about to change, and x is the only solution.
        singular: whether the face may have a flat direction.
    """

    x: Vector
    exact: Vector
    duals: tuple[Array, ...]
    active: tuple[Mask, ...]
    tried: Mask | None
    length: Scalar
    rounds: Int[Array, ""]
    done: Bool[Array, ""]
    verified: Bool[Array, ""]
    regular: Bool[Array, ""]
    singular: Bool[Array, ""]


def _predicted(
    model: Model, faces: Faces, x: Vector, step: Vector, multipliers: Sequence[Rows]
) -> tuple[Sequence[PyTree], list[Array]]:
    """The arguments after a step, by their linear model, and the duals there."""

    def total(shifts: Levels, x: Vector) -> tuple[Scalar, tuple[PyTree, ...]]:
        swept = faces.sweep(model, x, shifts)
        tied = sum(jnp.sum(v * tie) for v, tie in zip(multipliers, faces.ties(swept), strict=True))
        return faces.lagrangian(model, swept) + tied, swept.arguments

    both = jax.jvp(lambda x: jax.grad(total, has_aux=True)(model.no_shifts(), x), (x,), (step,))
    weights, arguments = jax.tree.map(jnp.add, *both)
    duals = []
    for k, (face, forces) in enumerate(zip(faces.faces, multipliers, strict=True)):
        if k < model.kinks:
            forces /= spread(jnp.where(has_weight(weights[k]), weights[k], jnp.inf), forces)
        duals.append(face.moved(arguments[k], forces))
    return arguments, duals


def _tie_errors(model: Model, faces: Faces, arguments: Sequence[PyTree]) -> list[Groups]:
    """Branches are compared by their values, so a constant that they share blurs their ties."""
    errors = []
    for k, (term, face) in enumerate(zip(model.terms, faces.faces, strict=True)):
        compares = k < model.kinks or k == model.top
        level = face.level(arguments[k]) if compares else jnp.zeros_like(term.degree)
        errors.append(2 * jnp.finfo(level.dtype).eps * jnp.abs(level))
    return errors


def _least(arrays: Sequence[Array], like: Array) -> Scalar:
    return jnp.min(jnp.array([jnp.inf, *map(jnp.min, arrays)], like.dtype))


def fixed_by(ties: Slopes, values: Rows, x: Vector, otherwise: Vector) -> Vector:
    """For each variable the root of the ties that read it alone, if there are any."""
    reads, ones = ties.entrywise(lambda entry: (entry != 0).astype(x.dtype)), jnp.ones_like(x)
    alone = reads.along(ones) == 1
    count = reads.combined(alone.astype(x.dtype))
    moves = jnp.where(alone, values / jnp.where(alone, ties.along(ones), 1), 0)
    root = x - reads.combined(moves) / jnp.maximum(count, 1)
    # What is left of a variable that goes to zero is the rounding of that difference.
    root = jnp.where(jnp.abs(root) <= 2 * jnp.finfo(x.dtype).eps * jnp.abs(x), 0, root)
    return jnp.where(count > 0, root, otherwise)


def _round(
    model: Model,
    point: Point,
    sharp: Sharp,
    scales: Scales,
    thorough: Array,
    running: Array,
    old: Polished,
) -> Polished:
    """One Newton step on the face, and the changes to the guess that it calls for."""
    problem, x, eps = model.problem, old.x, float(jnp.finfo(old.x.dtype).eps)
    close, doubt = eps**settings.THIRD_DIGITS, eps**settings.HALF_DIGITS
    faces = faces_at(model, point, sharp.apexes, x, old.duals, old.active)

    def on_face(x: Vector, model: Model = model) -> tuple[Scalar, list[Rows]]:
        swept = faces.sweep(model, x)
        return faces.lagrangian(model, swept), faces.ties(swept)

    conditions = jax.grad(on_face, has_aux=True)
    slope, ties = conditions(x)
    unsigned = {k: apex.groups for k, apex in enumerate(sharp.apexes)}
    stays = False
    if sharp.bounds is not None and (k := model.bounds) is not None:
        unsigned[k] = sharp.bounds & faces.faces[k].active
        stays = jnp.any(unsigned[k], axis=0)
    quadratic = model.structure.quadratic and model.polyhedral
    slopes = faces.tie_slopes(model)
    unknown = [k for k, known in enumerate(slopes) if known is None]

    def wanted(x: Vector) -> tuple[Vector | None, dict[int, Rows]]:
        slope, ties = conditions(x)
        return None if quadratic else slope, {k: ties[k] for k in unknown}

    hessian, found = model.jacobian(wanted, x) if unknown or not quadratic else (None, {})
    hessian = model.hessian if quadratic else hessian
    slopes = [found[k] if known is None else known for k, known in enumerate(slopes)]
    system = Tied.of(model, scales.sizes, hessian, slopes, running)
    # A constant that is added to the function must not loosen the tests below.
    size = jnp.minimum(scales.magnitude + scales.size, jnp.sum(scales.sizes.metric))
    size = system.length(x) + jnp.sqrt(size)
    (step, multipliers, _), left = system.solve(Side(-slope, [-tie for tie in ties]), size, running)
    # Too many rows are held if they contradict each other. The first whose dual runs out must go.
    rounding = system.rounding(settings.CANCELLATION * size)
    run = jnp.where(left._replace(force=0 * x).within(rounding), 0, 1 / doubt).astype(x.dtype)
    together = zip(multipliers, system.kkt.ties, left.rises, strict=True)
    multipliers = [each - run * held.stiffness * unmet for each, held, unmet in together]
    arguments, duals = _predicted(model, faces, x, step, multipliers)
    step = jnp.where(stays, 0, step)

    # Each margin is measured against its size at the iterate, where it is positive.
    before, ratios, weighed = model.direct(point.x, point.levels).arguments, [], []
    errors = _tie_errors(model, faces, arguments)
    steep = jnp.sqrt(jnp.sum(scales.sizes.steep**2 / scales.sizes.metric))
    for k, (face, counted) in enumerate(zip(faces.faces, faces.counted, strict=True)):
        margins, unit = (
            face.margins(arguments[k], duals[k]),
            jnp.abs(face.margins(before[k], point.duals[k])),
        )
        if k in unsigned:
            margins = jnp.where(spread(unsigned[k], margins), jnp.inf, margins)
        ratios.append(jnp.where(jnp.isinf(margins) | (unit == 0), jnp.inf, margins / unit))
        # A dual that is lost in the rounding of the slope has no sign, however it compares.
        natural = 1
        if k in (model.inequality, model.bounds):
            natural = steep * reciprocal(system.kkt.unit.rises[k])
            if not model.structure.quadratic:
                # Where the curvature is all but infinite, so is that natural size.
                plain = jnp.max(scales.sizes.steep * scales.units) / close
                natural = jnp.fmin(
                    natural, plain * lax.rsqrt(slopes[k].row_squares(scales.units**2))
                )
            natural = spread(natural, margins)
        least = jnp.where(face.active, close**2 * natural, spread(errors[k], margins))
        clear = jnp.where(margins < least, 0, ratios[k])
        weighed.append(jnp.where(spread(counted, margins) | model.structure.curved, clear, jnp.inf))
    # A linear model has the duals only to about the length of its step, so Newton's method goes on.
    length, unsure = system.length(step) / size, _least(ratios, x) < -doubt
    if not quadratic:
        error = jnp.minimum(settings.FAR * length, settings.NEGLIGIBLE)
        ratios = [
            r + jnp.where(f.active, error, 0) for f, r in zip(faces.faces, ratios, strict=True)
        ]
    # Where the active set is about to change, rounding may show a wrong sign on either face.
    doubt += jnp.where(2 * old.rounds < settings.MOST_ROUNDS, 0, close)
    # A kink with no weight holds nothing. If the step crosses it, the next has the other branch.
    crossed = _least(ratios, x) < -doubt
    ratios = [
        jnp.where(spread(c, r), r, jnp.inf) for c, r in zip(faces.counted, ratios, strict=True)
    ]
    moved, tried = x + step, old.tried
    if tried is not None and (k := model.bounds) is not None:
        # Newton's step may overshoot a bound that has been let go, as for x^1.5. It is cut short.
        held = faces.faces[k].active
        over, tried = tried & ~held & (ratios[k] < -doubt) & (ratios[k] > -1), tried | held
        ratios[k] = jnp.where(over, jnp.inf, ratios[k])
        nearer = x + (1 - settings.SMALL) * (inside(moved, problem.lower, problem.upper) - x)
        moved = jnp.where(jnp.any(over, axis=0), nearer, moved)
    worst = _least(ratios, x)
    wrong = worst < -doubt
    # A step that nothing held back breaks many signs. Only the first row in its way is changed.
    limit = jnp.where(worst < -1 / settings.SMALL, worst * (1 - doubt), -doubt)
    active = tuple(
        face.active ^ (ratio < limit) for face, ratio in zip(faces.faces, ratios, strict=True)
    )

    converged = left.within(rounding) & (quadratic or length <= close)
    # In a curved valley the first steps need not shrink.
    stuck = ~(length < settings.CONTRACTION * old.length) & (quadratic or ~(length > close))
    exact = moved
    for k, (each, values) in enumerate(zip(slopes, ties, strict=True)):
        if k != model.top:
            exact = fixed_by(each, values, x, exact)
    blur = list(map(spread, errors, ties))
    singular = system.is_singular(blur, close / settings.NEGLIGIBLE * size, running & ~wrong)
    lasting = persists(system, lambda model: conditions(x, model), size, running & ~wrong)
    return Polished(
        x=jnp.where(wrong, point.x, inside(moved, problem.lower, problem.upper)),
        exact=jnp.clip(exact, *sides(x, problem.lower, problem.upper)),
        duals=select(wrong, point.duals, tuple(duals)),
        active=active,
        tried=tried,
        length=jnp.where(crossed, jnp.inf, length),
        rounds=old.rounds + 1,
        done=~crossed & (jnp.where(thorough, length <= close**2, converged) & ~unsure | stuck),
        verified=~crossed & converged,
        regular=(_least(weighed, x) > close) & ~singular & lasting,
        singular=singular | wrong,
    )


def polish(
    model: Model,
    point: Point,
    sharp: Sharp,
    active: tuple[Mask, ...],
    scales: Scales,
    wanted: Bool[Array, ""],
    thorough: Bool[Array, ""],
) -> Polished:
    """The solution on the active set, from an iterate and a guess. Unless `wanted`, that guess.

    If `thorough`, the steps go on until only rounding is left of the slope. A solve that has
    stalled needs that, since it has no certificate to keep.
    """

    def go_on(found: Polished) -> Bool[Array, ""]:
        return wanted & ~found.done & (found.rounds < settings.MOST_ROUNDS)

    no: Any = jnp.asarray(False)
    length, rounds = jnp.full_like(point.value, jnp.inf), jnp.zeros((), jnp.int32)
    tried = None if model.bounds is None or model.structure.quadratic else active[model.bounds]
    first = Polished(point.x, point.x, point.duals, active, tried, length, rounds, no, no, no, ~no)
    return lax.while_loop(
        go_on, lambda old: _round(model, point, sharp, scales, thorough, go_on(old), old), first
    )

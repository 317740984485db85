"""The quadratic program that the branches make of a problem, and its active rows.

    minimise  Σ_terms max_j (value_j + slope_j · d)  +  ½ dᵀ H d  +  max(0, penalty_r · row_r(d))

on the equalities. The rows r are the branches of the inequalities, and the bounds. The penalty is
exact, and makes every constraint one more piece of a maximum. So one test serves all: a row is
*tight* if it is level with its maximum to rounding, and *firm* if it keeps its weight as the
barrier falls (Tapia's indicator). At a strictly complementary solution the two are the same.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._core.problem import Problem
from ..._core.report import Scalar, Vector
from ..._numerics.box import pinned
from ..._numerics.cut_store import Groups, norm, positive
from ..._numerics.equalities import Flat
from ..._numerics.factor import Square
from .branches import Expansion
from .centre import Centre, Model, convex_root, recentre
from .query import Sizes

#: The rounding of a value, in units in the last place of the terms that make it up.
_ROUNDING_UNITS = 8
#: A slack below this many times the rounding does not show that a row is inactive.
_CLOSE = 8
#: An expansion is used only if the curvature changes by less than this share along it.
_CURVATURE_CHANGE = 0.02
#: Slopes that differ by less than this many square roots of the precision are one slope.
_SAME_SLOPE = 3.0
#: The two duality gaps at which the weights are compared, as shares of the rounding.
_GAPS = (1e-2, 1e-4)
#: Between them an active row keeps its weight, a degenerate one a tenth of it, and an inactive one
#: a hundredth. These shares part the three.
_FIRM_SHARE, _INACTIVE_SHARE = 0.5, 0.04
#: The penalty is this many times the most that the multipliers can add up to.
_PENALTY_MARGIN = 4.0
#: The least curvature on the active rows, in units in the last place of the greatest.
_LEAST_CURVATURE = 1e4
#: Ties are believed if rounding is below this share of the objective's change over the size of x.
_RESOLVED = 1e-4


class Scales(NamedTuple):
    """What the solve has shown of the problem's scales.

    Attributes:
        tolerance: that of the objective, and positive.
        pull: for each variable, the sum of |multiplier × slope| over the constraints.
    """

    tolerance: Scalar
    pull: Vector


class LocalModel(NamedTuple):
    """The program at a point. Its rows are the cuts, the bounds, and the zero of the penalty.

    Attributes:
        factor: what each row was multiplied by.
        exact: the rows that are expanded branches. The other cuts only keep the step finite.
        close: the rows of which rounding leaves it open whether they are tight.
        touches: whether the branches reach the objective at the point, so that none is missing.
        rounding: that of the objective.
        steepness: a typical slope for each variable, which stands for its unit.
    """

    model: Model
    factor: Float[Array, " rows"]
    exact: Bool[Array, " rows"]
    tight: Bool[Array, " rows"]
    close: Bool[Array, " rows"]
    touches: Bool[Array, ""]
    rounding: Scalar
    steepness: Vector

    def solve(
        self, running: Bool[Array, ""]
    ) -> tuple[Centre, Bool[Array, " rows"], Bool[Array, ""]]:
        """The solution, the firm rows, and whether it is clearly strictly complementary."""

        def nearer(centre: Centre, share: Scalar) -> tuple[Centre, Array]:
            model = replace(self.model, resolution=share * self.rounding)
            centre = recentre(model, centre, running)
            return centre, centre.weights

        shares = jnp.asarray(_GAPS, self.rounding.dtype)
        blank = Centre.blank(self.steepness, len(self.factor), 0, len(self.model.normals))
        centre, (before, after) = lax.scan(nearer, blank, shares)
        firm = self.model.valid & (after > _FIRM_SHARE * before)
        degenerate = ~firm & (after > _INACTIVE_SHARE * before)
        return centre, firm, jnp.all((firm == self.tight) & ~self.close & ~degenerate)

    def tangent_space(
        self, firm: Bool[Array, " rows"], y: Vector
    ) -> tuple[Square, Bool[Array, ""], Bool[Array, ""]]:
        """The projection on the steps that keep the firm rows level, in units of 1 / `steepness`.

        Also returns whether these rows determine the solution `y`: the Hessian is positive definite
        on those steps, the rows are not nearly dependent, and
        no row can be firm merely because rounding hides its slack. Last comes whether the curvature
        on those steps is drowned by that across them, as beside a norm of zero.
        """
        model, eps = self.model, float(jnp.finfo(self.rounding.dtype).eps)
        slopes = jnp.where(firm[:, None], model.slope / self.steepness[None], 0)
        slopes /= jnp.where(model.groups.index < model.groups.count - 1, 1, positive(norm(slopes)))[
            :, None
        ]
        count = positive(model.groups.total(firm.astype(slopes.dtype)))
        mean = model.groups.spread(model.groups.total(slopes) / count[:, None])
        normals = model.normals / self.steepness[None]
        rows = (
            jnp.where(firm[:, None], slopes - mean, 0),
            normals / positive(norm(normals))[:, None],
            jnp.diag(~model.free).astype(slopes.dtype),
        )
        _, values, axes = jnp.linalg.svd(jnp.concatenate(rows), full_matrices=False)
        level = values <= _SAME_SLOPE * eps**0.5
        basis = jnp.where(level[:, None], axes, 0)
        root = (model.bend / self.steepness[None]) @ basis.T
        # Curvature below the proximal term's has not decided where x lies.
        noise = _LEAST_CURVATURE * eps * jnp.max(norm(model.bend.T) / self.steepness) ** 2
        proximal = jnp.max(model.proximity / self.steepness**2)
        least = jnp.maximum(noise, proximal)
        curvature = jnp.linalg.eigvalsh(root.T @ root + jnp.diag(jnp.where(level, 0, 2 * least)))
        # Slopes alone decide between independent rows. Dependent ones rest on their values too.
        differences = jnp.sum(firm) - model.groups.count + jnp.sum(norm(normals) > 0)
        independent = differences + jnp.sum(~model.free) <= jnp.sum(~level)
        resolved = self.rounding <= _RESOLVED * self.steepness @ jnp.maximum(1, jnp.abs(y))
        # The derivative's solve squares the condition number of the rows, and then once more.
        distinct = jnp.all(level | (values > eps**0.25))
        curved = curvature[0] > least
        drowned = ~curved & (noise > proximal)
        return basis.T @ basis, curved & distinct & (independent | resolved), drowned


def _repeated(found: Expansion, exact: Array, steepness: Vector, distance: Array) -> Array:
    """The branches that a nearer cut of the same row also gives."""
    eps = float(jnp.finfo(steepness.dtype).eps)
    slopes = jnp.where(exact[:, None], found.slope, 0) / steepness[None]
    error = jnp.max(jnp.abs(found.third) / steepness[None], axis=1) / 4
    difference = jnp.max(jnp.abs(slopes[:, None] - slopes[None]), axis=2)
    same = difference <= _SAME_SLOPE * eps**0.5 + error[:, None] + error[None]
    source, rank = found.tangents.source, jnp.argsort(jnp.argsort(distance))
    same &= (source[:, None] == source[None]) & (rank[None] < rank[:, None])
    return exact & jnp.any(same & exact[None], axis=1)


def _bound_rows(problem: Problem, y: Vector) -> tuple[Array, Array]:
    """The value and slope of each bound, lower ones first, and then of the penalty's zero."""
    identity = jnp.eye(y.size, dtype=y.dtype)
    given = [(b, sign) for b, sign in ((problem.lower, -1), (problem.upper, 1)) if b is not None]
    fixed = pinned(y, problem.lower, problem.upper)
    values = [jnp.where(fixed, -jnp.inf, sign * (y - bound)) for bound, sign in given]
    slopes = [sign * identity for _, sign in given]
    zero = jnp.zeros_like(identity[:1])
    return jnp.concatenate([*values, zero[:, 0]]), jnp.concatenate([*slopes, zero])


def build(
    problem: Problem,
    found: Expansion,
    actual: Float[Array, " rows"],
    hessian: Square,
    y: Vector,
    flat: Flat,
    scales: Scales,
    last: Bool[Array, " cuts"],
    level: Bool[Array, ""],
) -> LocalModel:
    """The program at `y`.

    Args:
        problem: the problem.
        found: the branches at `y`.
        actual: the value there of each term, and then of each inequality.
        hessian: that of the Lagrangian.
        y: the point.
        flat: the equalities.
        scales: those of the solve.
        last: the cuts that yield to any other cut of their branch.
        level: whether to make the tight rows exactly level, so that rounding picks none of them.
    """
    cuts, sizes = found.tangents, Sizes.of(problem, y)
    eps, terms = float(jnp.finfo(y.dtype).eps), actual.size - sizes.inequalities
    of_objective, row = cuts.source < sizes.pieces, sizes.row_of(cuts.source, terms)
    offset = y[None] - cuts.point

    def rounding_of(value: Array, slope: Array, length: Array) -> Array:
        return _ROUNDING_UNITS * eps * (jnp.abs(value) + jnp.sum(jnp.abs(slope) * length, axis=1))

    floor = eps**0.5 * scales.tolerance
    noise = rounding_of(cuts.value, cuts.slope, jnp.abs(y)[None] + jnp.abs(offset))
    exact = cuts.valid & jnp.isfinite(found.value) & jnp.all(jnp.isfinite(found.slope), axis=1)
    exact &= jnp.abs(jnp.sum(found.third * offset, axis=1)) <= (
        _CURVATURE_CHANGE * found.second + eps**0.5 * noise
    )
    # A branch that passes above the function has been carried beyond where it holds.
    exact &= found.value <= actual[row] + noise + floor
    value = jnp.where(exact, found.value, cuts.heights(y))
    slope = jnp.where(exact[:, None], found.slope, cuts.slope)

    slack = jnp.maximum(actual[row] - value, 0)
    near = jnp.where(cuts.valid & of_objective, scales.tolerance / (scales.tolerance + slack), 0)
    steepness = jnp.max(near[:, None] * jnp.abs(slope), axis=0) + scales.pull
    steepness += jnp.sqrt(scales.tolerance * jnp.abs(jnp.diag(hessian)))
    steepness += scales.tolerance / jnp.maximum(1, jnp.abs(y))
    rounding = _ROUNDING_UNITS * eps * (jnp.sum(jnp.abs(actual[:terms])) + steepness @ jnp.abs(y))
    rounding += floor
    distance = jnp.where(last, jnp.inf, jnp.abs(offset) @ steepness)
    valid = cuts.valid & ~_repeated(found, exact, steepness, distance)

    bound_value, bound_slope = _bound_rows(problem, y)
    finite, more = jnp.isfinite(bound_value), (0, bound_value.size)
    bound_value = jnp.where(finite, bound_value, 0)
    value, slope = jnp.append(value, bound_value), jnp.concatenate([slope, bound_slope])
    valid, exact = jnp.append(valid, finite), jnp.append(exact, finite)
    noise = jnp.append(noise, rounding_of(bound_value, bound_slope, jnp.abs(y)[None]))
    of_objective = jnp.pad(of_objective, more)
    index: Int[Array, " rows"] = jnp.where(of_objective, jnp.pad(row, more), terms)
    groups = Groups(index, terms + 1)

    # No multiplier times its row's slope exceeds `steepness`, and at most n rows need one.
    relative = jnp.max(jnp.abs(slope) / steepness[None], axis=1)
    factor = jnp.where(of_objective, 1, _PENALTY_MARGIN * (y.size + 1) / positive(relative))
    constant = ~of_objective & (relative == 0)
    height, noise = jnp.where(constant, 0, factor * value), factor * noise
    valid &= ~constant.at[-1].set(False)
    noise += jnp.where(of_objective, floor, rounding)
    height = jnp.where(level & ~of_objective & (jnp.abs(height) <= noise), 0, height)
    height = jnp.where(exact, height, height - scales.tolerance - noise)
    tops = groups.highest(height, valid)
    touches = jnp.sum(actual[:terms] - tops[:terms]) <= rounding
    error = groups.spread(tops) - height
    tight = valid & exact & (error <= noise)
    # A branch from far away may be tight only by its own, coarser rounding.
    close = valid & exact & (error > jnp.minimum(noise, rounding)) & (error <= _CLOSE * noise)
    residual = jnp.zeros(0, y.dtype) if problem.equality is None else problem.equality(y)
    model = Model(
        slope=jnp.where(valid[:, None], factor[:, None] * slope, 0),
        error=jnp.where(valid & ~(level & tight), error, 0),
        groups=groups,
        valid=valid,
        # With this weight, the rounding of a slope moves the objective by about the tolerance.
        proximity=eps * steepness * (steepness / (scales.tolerance + rounding)),
        bend=convex_root(hessian),
        room=slope[:0],
        side=slope[:0, :1],
        free=~pinned(y, problem.lower, problem.upper),
        normals=flat.normals,
        residual=jnp.where(level, 0, flat.mix @ residual),
        bound_weight=jnp.full((), jnp.inf, y.dtype),
        resolution=rounding,
    )
    return LocalModel(model, factor, exact, tight, close, touches, rounding, steepness)

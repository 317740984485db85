"""A guess of the active set, and the smooth problem that it leaves."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..._core.report import Scalar, Vector
from ..._numerics.slopes import Rows, Slopes
from ..._terms.term import Face, Groups, Mask, spread
from .model import Levels, Model, Point, Swept, has_weight
from .sharp import Apex


class Faces(NamedTuple):
    """Each term's face, and which of its groups have weight. The others hold no ties."""

    faces: Sequence[Face]
    counted: Sequence[Mask]
    apexes: Sequence[Apex]

    def level(self, k: int, arguments: PyTree) -> Groups:
        level = self.faces[k].level(arguments)
        return (
            jnp.where(self.apexes[k].groups, self.apexes[k].level, level) if self.apexes else level
        )

    def sweep(self, model: Model, x: Vector, shifts: Levels | None = None) -> Swept:
        """The evaluation in which each kink is the smooth function that it is on its face."""
        return model.sweep(
            x, lambda k, at: self.level(k, at) + (0 if shifts is None else shifts[k])
        )

    def held(self) -> list[Mask]:
        return [f.held & spread(c, f.held) for f, c in zip(self.faces, self.counted, strict=True)]

    def ties(self, swept: Swept) -> list[Rows]:
        together = zip(self.faces, self.held(), swept.arguments, strict=True)
        return [jnp.where(held, face.ties(at), 0) for face, held, at in together]

    def tie_slopes(self, model: Model) -> list[Slopes | None]:
        """Those of each term's ties, where the model's constant slopes give them."""
        found: list[Slopes | None] = []
        for face, held, rows in zip(self.faces, self.held(), model.slopes, strict=True):
            slopes = None if rows is None else face.tie_slopes(rows)
            found.append(None if slopes is None else slopes.scaled(held.astype(face.dual.dtype)))
        return found

    def lagrangian(self, model: Model, swept: Swept) -> Scalar:
        duals = [face.dual for face in self.faces]
        total = model.total(swept, duals) + model.paired(swept, duals, model.bounds)
        for apex, face, at in zip(self.apexes, self.faces, swept.arguments, strict=False):
            total += jnp.sum(jnp.where(apex.groups, apex.weight * face.level(at), 0))
        return total


def faces_at(
    model: Model,
    point: Point,
    apexes: Sequence[Apex],
    x: Vector,
    duals: Sequence[Array],
    active: Sequence[Mask],
) -> Faces:
    """The faces of a guess at x. A kink with no weight there takes the branch that x gives it."""

    def built(counted: Sequence[Mask] | None) -> Faces:
        faces = []
        found = Faces(faces, counted or (), apexes)

        def level(k: int, arguments: PyTree) -> Groups:
            dual, chosen = duals[k], active[k]
            if k < len(apexes):
                chosen |= spread(apexes[k].groups, chosen)
            if counted is not None and k < model.kinks:
                own = model.terms[k].subgradient(arguments)
                dual, chosen = (
                    jnp.where(spread(counted[k], a), a, b)
                    for a, b in zip((dual, chosen), own, strict=True)
                )
            faces.append(model.terms[k].face(arguments, dual, chosen))
            return found.level(k, arguments) if k < model.kinks else faces[k].level(arguments)

        swept = model.sweep(x, level)
        for k in range(model.kinks, len(model.terms)):
            level(k, swept.arguments[k])
        return found

    weights = model.weights(point)
    if any(model.structure.nested) or model.structure.curved:
        first = built(None)
        found = jax.grad(lambda t: first.lagrangian(model, first.sweep(model, x, t)))(
            model.no_shifts()
        )
        weights = *found, *weights[model.kinks :]
    return built([has_weight(weight) for weight in weights])

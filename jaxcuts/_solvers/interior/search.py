"""How far the iteration moves along its direction."""

import abc

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int, PyTree

from ..._core.report import Scalar, Vector
from ..._numerics.box import inside
from ..._terms.term import Groups, Variables, inner
from . import settings
from .model import Model, Point, Swept, summed


class Line(eqx.Module):
    """A direction, as the linear model has it.

    Attributes:
        x: the change of x over a full step.
        changes: likewise each term's, but with the new duals themselves, however far x moves.
        longest: the share of a full step that keeps the slacks positive.
        allowed: the error that the model may make on a full step, for the fall that it promises.
        noise: the rounding error of the Lagrangian.
        yielded: the excess that a full step leaves each inequality, for its regularisation.
    """

    x: Vector
    changes: tuple[Variables, ...]
    longest: Scalar
    allowed: Scalar
    noise: Scalar
    yielded: Array | None = None

    def offset(self, length: Scalar) -> Vector:
        """The change of x over a step of this length."""
        return length * self.x

    def planned(self, start: Point, k: int, length: Scalar) -> Variables:
        """A term's variables after a step of this length."""
        old, change = start.variables[k], self.changes[k]
        free = None if old.free is None else old.free + length * change.free  # pyright: ignore
        return Variables(old.slack + length * change.slack, change.dual, free)

    def point(self, model: Model, start: Point, length: Scalar) -> tuple[Point, Swept]:
        """The iterate there."""

        def place(k: int, arguments: PyTree) -> tuple[Groups, Variables]:
            planned = self.planned(start, k, length)
            if k == model.inequality and model.slopes[k] is not None:
                return arguments, planned  # Affine rows could differ from it only by rounding.
            return model.terms[k].settle(arguments, planned)

        problem = model.problem
        return model.point(
            inside(start.x + self.offset(length), problem.lower, problem.upper), place
        )


class Step(eqx.Module):
    """Where a search ends, the share of the full step that led there, and the trials made."""

    point: Point
    length: Scalar
    trials: Int[Array, ""]


class Search(eqx.Module):
    """A rule for the step length."""

    @abc.abstractmethod
    def __call__(self, model: Model, start: Point, line: Line, running: Bool[Array, ""]) -> Step:
        """The next iterate. Unless `running`, it is not used."""


class FullStep(Search):
    """As far as the slacks allow. It suits a quadratic, for which Newton's model is exact."""

    def __call__(self, model: Model, start: Point, line: Line, running: Bool[Array, ""]) -> Step:
        point, _ = line.point(model, start, line.longest)
        return Step(point, line.longest, jnp.ones((), jnp.int32))


class Backtracking(Search):
    """Shorter and shorter steps, until for the Lagrangian L with the duals of the start

        L(new) − L(start) − slope · (new − start) + Σ dual · (slack − planned slack)
            ≤ length · allowed + noise.

    With one smooth piece that is Armijo's rule. If no length passes, x stays where it is.
    """

    def _error_ratio(
        self, model: Model, start: Point, line: Line, length: Scalar, new: Point, swept: Swept
    ) -> Scalar:
        """The left side over the right."""
        value = model.total(swept, start.duals)
        value -= model.overshoot(swept, new.levels, start.duals, start.weights)
        errors, allowed = (
            [value - start.value - jnp.nan_to_num(start.slope) @ (new.x - start.x)],
            line.allowed,
        )
        for k, weight in enumerate(model.weights(start)):
            if k < model.kinks or k == model.top:
                added = new.variables[k].slack - line.planned(start, k, length).slack
                errors.append(weight * inner(new.variables[k].dual, added))
        if (k := model.inequality) is not None and start.excess is not None:
            # A row whose dual has grown is charged at the new price.
            old, dual = start.variables[k].dual, jnp.maximum(start.duals[k], new.duals[k])
            missed = swept.arguments[k] + line.planned(start, k, length).slack
            missed -= length * line.yielded  # pyright: ignore[reportOperatorIssue]
            errors.append((dual - old) * jnp.maximum(missed - (1 - length) * start.excess, 0))
            # Curvature may undo a part of what the step does for the excess.
            allowed += settings.CONTRACTION * jnp.sum(dual * jnp.abs(start.excess))
        error = summed(errors, length)
        ratio = jnp.where(error > 0, error / (length * allowed + line.noise), 0)
        return jnp.where(jnp.isfinite(error + new.value), ratio, jnp.inf)

    def __call__(self, model: Model, start: Point, line: Line, running: Bool[Array, ""]) -> Step:
        def go_on(carry: tuple[Step, Scalar]) -> Bool[Array, ""]:
            return running & (carry[1] > 1) & (carry[0].trials <= settings.MOST_TRIALS)

        def shorten(carry: tuple[Step, Scalar]) -> tuple[Step, Scalar]:
            last, ratio = carry
            length = last.length * jnp.clip(
                settings.GENTLEST_CUT / ratio, settings.SMALL, settings.GENTLEST_CUT
            )
            length = jnp.where(last.trials == 0, line.longest, length)
            # The last trial has no length, and gives x its new duals.
            length = jnp.where(last.trials == settings.MOST_TRIALS, 0, length)
            point, swept = line.point(model, start, length)
            ratio = self._error_ratio(model, start, line, length, point, swept)
            return Step(point, length, last.trials + 1), ratio

        stay = Step(start, jnp.zeros_like(line.longest), jnp.zeros((), jnp.int32))
        return lax.while_loop(go_on, shorten, (stay, jnp.full_like(line.longest, jnp.inf)))[0]

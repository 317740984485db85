"""The Euclidean norm of each group: the least t with (t, −r) in the second-order cone."""

from dataclasses import replace
from typing import ClassVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from .._numerics.control import at_least
from .._numerics.slopes import Rows
from .cone import Basis, Complementarity, Cone
from .epigraph import Epigraph, EpigraphScaling
from .term import Face, Groups, Mask, Scalar, Scaling, Variables, inner


def _length(tail: Array) -> Groups:
    """The norm, with a derivative of zero at zero."""
    squares = inner(tail, tail)
    return jnp.where(squares == 0, 0, jnp.sqrt(jnp.where(squares == 0, 1, squares)))


def _direction(tail: Array) -> Array:
    length = _length(tail)
    return tail / jnp.where(length > 0, length, 1)[None]


def _joined(head: Groups, tail: Array) -> Array:
    return jnp.concatenate([head[None], tail])


def _unit_form(point: Array) -> tuple[Array, Groups]:
    """The point over √det, and √det, where det = head² − ‖tail‖² is kept above its rounding."""
    head, length = point[0], _length(point[1:])
    inside = at_least(head - length, jnp.finfo(point.dtype).eps * head)
    size = jnp.sqrt(inside) * jnp.sqrt(head + length)
    return point / size[None], size


def _boosted(axis: Array, vector: Array, sign: int) -> Array:
    """The hyperbolic rotation that takes E to `axis`, whose det is 1, or with −1 its inverse."""
    along = sign * inner(axis[1:], vector[1:])
    shift = sign * (vector[0] + along / (1 + axis[0]))
    return _joined(axis[0] * vector[0] + along, vector[1:] + axis[1:] * shift[None])


def _product(left: Array, right: Array) -> Array:
    """The Jordan product."""
    return _joined(inner(left, right), left[:1] * right[1:] + right[:1] * left[1:])


class _Boost(Basis):
    """The Nesterov-Todd scaling W, a hyperbolic rotation times `size`."""

    axis: Array
    size: Groups

    def primal(self, slack: Array) -> Array:
        return _boosted(self.axis, slack, -1) / self.size[None]

    def dual(self, dual: Array) -> Array:
        return _boosted(self.axis, dual, 1) * self.size[None]

    def from_primal(self, slack: Array) -> Array:
        return self.dual(slack)

    def from_dual(self, dual: Array) -> Array:
        return self.primal(dual)


class _SecondOrderScaling(Complementarity):
    """`scaled` is the point that both the slack and the dual become, and `det` its determinant."""

    variables: Variables
    scaled: Array
    det: Groups

    def _paired(self, variables: Variables) -> Array:
        return _product(self.basis.primal(variables.slack), self.basis.dual(variables.dual))

    def pull(self, target: Groups | None, predictor: Variables | None) -> Array:
        residual = -self._paired(self.variables)
        if predictor is not None:
            residual -= self._paired(predictor)
        first, rest = residual[0] + (0 if target is None else target), residual[1:]
        # Division by `scaled`, in the sense of the Jordan product.
        head = (self.scaled[0] * first - inner(self.scaled[1:], rest)) / self.det
        tail = (rest - self.scaled[1:] * head[None]) / self.scaled[:1]
        return self.basis.from_dual(_joined(head, tail))


class _Stretched(Basis):
    """A boost after a scaling of each entry."""

    boost: _Boost
    scale: Array

    def primal(self, slack: Array) -> Array:
        return self.boost.primal(slack / self.scale)

    def from_dual(self, dual: Array) -> Array:
        return self.boost.from_dual(dual) / self.scale


class _Compliant(Complementarity):
    """The scaling in series with a compliance d for each entry of the tail.

    With w the boost's axis, β its size and J = diag(1, −I), the inverse scaling β² (2 w wᵀ − J)
    plus diag(0, d) is again of that form once each entry is rescaled. Only its first entry differs,
    by `excess`, and that adds to the level's compliance alone.
    """

    plain: Complementarity
    excess: Groups

    @classmethod
    def of(cls, plain: Complementarity, compliance: Array) -> "_Compliant":
        assert isinstance(boost := plain.basis, _Boost)
        scale = jnp.sqrt(1 + compliance / boost.size[None] ** 2)
        tail = boost.axis[1:] / scale
        head = jnp.sqrt(1 + inner(tail, tail))
        first = boost.axis[0] / head
        basis = _Stretched(_Boost(_joined(head, tail), boost.size), _joined(first, scale))
        return cls(basis, plain.stiffness, plain, boost.size**2 * jnp.maximum(first**2 - 1, 0))

    def pull(self, target: Groups | None, predictor: Variables | None) -> Array:
        boost = self.plain.basis
        return self(boost.from_primal(boost.dual(self.plain.pull(target, predictor))))


class SecondOrderCone(Cone):
    """Points (head, tail) with head ≥ ‖tail‖. `like` has the shape of a tail."""

    like: Array

    @property
    def unit(self) -> Array:
        return _joined(jnp.ones_like(self.like[0]), jnp.zeros_like(self.like))

    def largest(self, point: Array) -> Groups:
        return point[0] + _length(point[1:])

    def inverse(self, slack: Array) -> Array:
        unit, size = _unit_form(slack)
        return _joined(unit[0], -unit[1:]) / size[None]

    def log(self, slack: Array) -> Groups:
        return jnp.log(_unit_form(slack)[1])

    def slack(self, level: Groups, point: Array, least: Array) -> Array:
        least_head = _length(point[1:]) + jnp.maximum(least[0] - _length(least[1:]), 0)
        return _joined(at_least(level - point[0], least_head), -point[1:])

    def off_centre(self, variables: Variables, target: Groups) -> Array:
        return _product(variables.dual, variables.slack) - target[None] * self.unit

    def rate(self, point: Array, change: Array) -> Scalar:
        unit, size = _unit_form(point)
        return jnp.max(self.largest(-_boosted(unit, change, -1)) / size)

    def linearised(self, variables: Variables, compliance: Array | None) -> Complementarity:
        # A derivative passes through the residual alone, which is zero at a centre.
        slack, dual = lax.stop_gradient((variables.slack, variables.dual))
        (slack, slack_size), (dual, dual_size) = _unit_form(slack), _unit_form(dual)
        gamma = jnp.sqrt((1 + jnp.maximum(inner(slack, dual), 1)) / 2)
        axis = _joined(slack[0] + dual[0], slack[1:] - dual[1:]) / (2 * gamma[None])
        tail = (gamma + dual[0])[None] * slack[1:] + (gamma + slack[0])[None] * dual[1:]
        scaled = _joined(gamma, tail / (slack[0] + dual[0] + 2 * gamma)[None])
        basis, det = _Boost(axis, jnp.sqrt(slack_size / dual_size)), slack_size * dual_size
        ones = jnp.ones_like(scaled)
        return _SecondOrderScaling(basis, ones, variables, scaled * jnp.sqrt(det)[None], det)


class Norm(Epigraph):
    """Its arguments have the shape (entries, groups). A group is active if its norm is zero."""

    polyhedral: ClassVar[bool] = False
    second_order: SecondOrderCone

    @classmethod
    def of(cls, arguments: Array) -> "Norm":
        return cls(SecondOrderCone(jnp.zeros_like(arguments)))

    @property
    def cone(self) -> SecondOrderCone:
        return self.second_order

    def point(self, arguments: PyTree) -> Array:
        return _joined(jnp.zeros_like(arguments[0]), arguments)

    def from_rows(self, rows: Rows) -> Array:
        return self.point(rows)

    def to_rows(self, dual: Array) -> Rows:
        return dual[1:]

    def pairing(self, dual: Array, arguments: PyTree) -> Groups:
        return inner(dual[1:], arguments)

    def scaling(self, arguments: PyTree, variables: Variables, inner: PyTree | None) -> Scaling:
        plain = self.cone.linearised(variables, None)
        if inner is None:
            return EpigraphScaling.of(self, plain)
        # An inner level's weight is in proportion to its entry of the dual.
        dual = variables.dual[1:]
        compliance = jnp.abs(inner / jnp.where(dual == 0, jnp.inf, dual))
        weights = _Compliant.of(plain, lax.stop_gradient(compliance))
        scaling = EpigraphScaling.of(self, weights)
        return replace(scaling, compliance=scaling.compliance + weights.excess)

    def no_rows(self) -> Mask:
        return jnp.zeros(self.degree.shape, bool)

    def indicator(self, arguments: PyTree, variables: Variables, predictor: Variables) -> Array:
        """That of the slack's larger eigenvalue, which is paired with the dual's smaller one."""
        frame = _joined(jnp.ones_like(arguments[0]), -_direction(variables.dual[1:]))
        kept = inner(frame, predictor.dual) / inner(frame, variables.dual)
        return kept - inner(frame, predictor.slack) / inner(frame, variables.slack)

    def subgradient(self, arguments: PyTree) -> tuple[Array, Mask]:
        return _joined(jnp.ones_like(arguments[0]), _direction(arguments)), _length(arguments) == 0

    def face(self, arguments: PyTree, dual: Array, active: Mask) -> Face:
        active |= _length(arguments) == 0
        within = dual[1:] / jnp.maximum(_length(dual[1:]), 1)[None]
        tail = jnp.where(active[None], within, _direction(arguments))
        held = jnp.broadcast_to(active[None], tail.shape)
        return _NormFace(active, _joined(jnp.ones_like(dual[0]), tail), held)


class _NormFace(Face):
    """At the apex every entry is a tie. Elsewhere the norm is smooth."""

    def level(self, arguments: PyTree) -> Groups:
        smooth = _length(jnp.where(self.held, 0, arguments))
        return jnp.where(self.active, inner(self.dual[1:], arguments), smooth)

    def ties(self, arguments: PyTree) -> Rows:
        return arguments

    def moved(self, arguments: PyTree, multipliers: Rows) -> Array:
        tail = jnp.where(self.held, self.dual[1:] + multipliers, _direction(arguments))
        return _joined(self.dual[0], tail)

    def margins(self, arguments: PyTree, dual: Array) -> Array:
        return jnp.where(self.active, 1 - _length(dual[1:]), inner(self.dual[1:], arguments))

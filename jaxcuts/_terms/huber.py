"""The larger of two values, rounded off by a parabola: Huber's loss and its relatives.

With a width c, the value is the largest of p a + (1 − p) b + c p (1 − p) over 0 ≤ p ≤ 1. It is
also the least of max(a − c ν, b + c ν) + c (ν² + ¼) over ν, so it is a pair with one free unknown.
"""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._numerics.slopes import Rows, Slopes
from .pair import Pair, PairScaling
from .term import Face, Groups, Mask, Scaling, Variables


def _shifted(arguments: PyTree, free: Groups) -> tuple[PyTree, Groups]:
    """The arguments of the plain pair, and what is added to its level."""
    a, b, width = arguments
    return (a - width * free, b + width * free), width * (free**2 + 1 / 4)


def _best_free(arguments: PyTree) -> Groups:
    a, b, width = arguments
    inside = jnp.abs(a - b) < width
    return jnp.where(inside, (a - b) / jnp.where(inside, width, 1), jnp.sign(a - b)) / 2


class Huber(Pair):
    """Its arguments are a tuple (a, b, width). The width does not depend on x."""

    polyhedral: ClassVar[bool] = False

    def _plain(self) -> Pair:
        return Pair(self.finite, self.present)

    def value(self, arguments: PyTree) -> Groups:
        return self.minorant(self.subgradient(arguments)[0], arguments)

    def minorant(self, dual: Array, arguments: PyTree) -> Groups:
        return self.pairing(dual, arguments) + arguments[2] * dual[0] * dual[1]

    def subgradient(self, arguments: PyTree) -> tuple[Array, Mask]:
        free = _best_free(arguments)
        dual = jnp.stack([1 / 2 + free, 1 / 2 - free])
        return dual, dual > 0

    def with_dual(self, variables: Variables, dual: Array) -> Variables:
        return variables

    def start(self, arguments: PyTree, margin: Groups) -> tuple[Groups, Variables]:
        a, b, width = arguments
        free = (a - b) / (2 * (width + jnp.abs(a - b) + 2 * margin))
        shifted, added = _shifted(arguments, free)
        level, variables = self._plain().start(shifted, margin)
        return level + added, variables._replace(free=free)

    def settle(self, arguments: PyTree, planned: Variables) -> tuple[Groups, Variables]:
        assert planned.free is not None
        shifted, added = _shifted(arguments, planned.free)
        level, variables = self._plain().settle(shifted, planned)
        return level + added, variables

    def scaling(self, arguments: PyTree, variables: Variables, inner: PyTree | None) -> Scaling:
        pair = self._plain().scaling(arguments, variables, inner)
        assert isinstance(pair, PairScaling) and variables.free is not None
        return _HuberScaling.of(pair, arguments[2], variables)

    def face(self, arguments: PyTree, dual: Array, active: Mask) -> Face:
        dual, active = self.subgradient(arguments)
        return _HuberFace(active, dual, jnp.zeros_like(active[0]), self)


class _HuberScaling(Scaling):
    """Stationarity in ν gives dν = residual + ρ · lag + d, where d is the pair's response.

    The pair sees the rise r − 2 c dν, so the parabola is a further spring in series.
    """

    pair: PairScaling
    width: Groups
    softening: Groups
    lag: Groups
    residual: Groups

    @classmethod
    def of(cls, pair: PairScaling, width: Groups, variables: Variables) -> "_HuberScaling":
        softening = 1 / (1 + 2 * width * pair.stiffness)
        assert variables.free is not None
        lag, residual = ((p[0] - p[1]) / 2 - variables.free for p in (pair.mean, variables.dual))
        shift = (1 - softening) * lag
        return cls(
            mean=pair.mean - jnp.stack([shift, -shift]),
            compliance=pair.compliance + 2 * width * lag**2 * softening,
            pair=pair,
            width=width,
            softening=softening,
            lag=lag,
            residual=residual,
        )

    def _free(self, pull: Array | None, rise: Rows, growth: Groups | None) -> Groups:
        known = (0 if pull is None else self.residual) + (
            0 if growth is None else growth * self.lag
        )
        return self.softening * (known + self.pair.response(pull, rise))

    def root(self, slopes: Slopes, weight: Groups) -> Slopes:
        return self.pair.root(slopes, weight * self.softening)

    def pull(self, target: Groups | None, predictor: Variables | None) -> Array:
        return self.pair.pull(target, predictor)

    def offset(self, pull: Array) -> Groups:
        free = self._free(pull, jnp.zeros_like(self.lag), None)
        return self.pair.offset(pull) - 2 * self.width * self.lag * free

    def response(self, pull: Array | None, rise: Rows) -> Rows:
        if pull is not None:
            rise = rise - 2 * self.width * self.residual
        return self.softening * self.pair.response(pull, rise)

    def recover(
        self, pull: PyTree, rise: Rows, offset: Groups, growth: Groups | None, extra: PyTree
    ) -> Variables:
        free = self._free(pull, rise, growth)
        offset = jnp.zeros_like(offset) if pull is None else self.pair.offset(pull)
        offset -= 0 if growth is None else growth * self.pair.compliance
        change = self.pair.recover(pull, rise - 2 * self.width * free, offset, growth, extra)
        return change._replace(free=free)


class _HuberFace(Face):
    """The function has a slope everywhere, so it needs no ties."""

    term: Huber

    def level(self, arguments: PyTree) -> Groups:
        return self.term.value(arguments)

    def ties(self, arguments: PyTree) -> Rows:
        return jnp.zeros_like(arguments[0])

    def moved(self, arguments: PyTree, multipliers: Rows) -> Array:
        return self.term.subgradient(arguments)[0]

    def margins(self, arguments: PyTree, dual: Array) -> Array:
        return jnp.full_like(dual, jnp.inf)

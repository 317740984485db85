"""The one derivative rule: an answer is a root, which moves so that its residual stays zero."""

import abc
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, PyTree

from .._numerics.root import known_root
from .problem import Problem
from .report import AbstractImplicit, Report, Vector
from .throw import on_error, refused_if

Linear = Callable[[Vector], Vector]


UNVERIFIED = (
    "The solve succeeded, but the derivative of x could not be verified and may be wrong. Rescale "
    "the variables, add a small quadratic term, tighten `rtol`, or pass `smoothing`. If "
    "`jaxcuts.explain` names a line that is not lifted, respell it. To take the derivative as it "
    "is, pass `throw=False` and read `derivative_trusted`. For that of `objective` alone, pass "
    '`differentiate="objective"`.'
)


class Guard(eqx.Module):
    """Raises for a derivative that is `doubted`, or `trusted` though its equations are not met."""

    doubted: Bool[Array, ""]
    trusted: Bool[Array, ""]

    def __call__(self, target: Vector, found: Vector, met: Bool[Array, ""]) -> Vector:
        # A zero asks for nothing, and a NaN is the caller's own.
        asked = jnp.any(target != 0) & jnp.all(jnp.isfinite(target))
        return refused_if(found, asked & (self.doubted | self.trusted & ~met), UNVERIFIED, True)


class Rooted(AbstractImplicit):
    """A solver says what the residual is, and how to invert its derivative.

    The unknowns are one vector, because the transpose needs all of it to be linear, and a part may
    be zero.
    """

    guard: Guard | None = eqx.field(default=None, kw_only=True)

    @abc.abstractmethod
    def known(self) -> PyTree:
        """The unknowns at the answer."""

    @abc.abstractmethod
    def residual(self, problem: Problem, state: Any) -> PyTree:
        """What is zero there, shaped like the unknowns."""

    @abc.abstractmethod
    def solve(self, problem: Problem, state: Any, linear: Linear, target: Vector) -> Vector:
        """The inverse of `linear`, which is the residual's derivative at `state`."""

    def under(self, guard: Guard) -> "Rooted":
        return replace(self, guard=guard)

    def checked(self, target: Vector, found: Vector, met: Bool[Array, ""]) -> Vector:
        """What `solve` has `found`, forward or in reverse, given whether it `met` its equations."""
        return found if self.guard is None else self.guard(target, found, met)

    def unflattened(self, flat: Vector) -> Any:
        return ravel_pytree(self.known())[1](flat)

    def state(self, problem: Problem) -> Any:
        flat = ravel_pytree(self.known())[0]
        return self.unflattened(known_root((self, problem), flat, residual=_residual, solve=_solve))


def guarded(implicit: PyTree, report: Report, usable: Bool[Array, ""]) -> Any:
    """The same, where each linear solve raises unless it is verified. One that is unused cannot."""
    if on_error() == "off":
        return implicit
    doubted = False if report.doubted is None else report.doubted
    guard = Guard(usable & doubted, usable & (True if report.trusted is None else report.trusted))

    def is_rooted(node: Any) -> bool:
        return isinstance(node, Rooted)

    return jax.tree.map(
        lambda n: n.under(guard) if is_rooted(n) else n, implicit, is_leaf=is_rooted
    )


def _residual(data: tuple[Rooted, Problem], flat: Vector) -> Vector:
    return ravel_pytree(data[0].residual(data[1], data[0].unflattened(flat)))[0]


def _solve(data: tuple[Rooted, Problem], flat: Vector, linear: Linear, target: Vector) -> Vector:
    return data[0].solve(data[1], data[0].unflattened(flat), linear, target)

"""The one derivative rule: an answer is a root, which moves so that its residual stays zero."""

import abc
from collections.abc import Callable
from typing import Any

from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree

from .._numerics.root import known_root
from .problem import Problem
from .report import AbstractImplicit, Vector

Linear = Callable[[Vector], Vector]


class Rooted(AbstractImplicit):
    """A solver says what the residual is, and how to invert its derivative.

    The unknowns are one vector, because the transpose needs all of it to be linear, and a part may
    be zero.
    """

    @abc.abstractmethod
    def known(self) -> PyTree:
        """The unknowns at the answer."""

    @abc.abstractmethod
    def residual(self, problem: Problem, state: Any) -> PyTree:
        """What is zero there, shaped like the unknowns."""

    @abc.abstractmethod
    def solve(self, problem: Problem, state: Any, linear: Linear, target: Vector) -> Vector:
        """The inverse of `linear`, which is the residual's derivative at `state`."""

    def unflattened(self, flat: Vector) -> Any:
        return ravel_pytree(self.known())[1](flat)

    def state(self, problem: Problem) -> Any:
        flat = ravel_pytree(self.known())[0]
        return self.unflattened(known_root((self, problem), flat, residual=_residual, solve=_solve))


def _residual(data: tuple[Rooted, Problem], flat: Vector) -> Vector:
    return ravel_pytree(data[0].residual(data[1], data[0].unflattened(flat)))[0]


def _solve(data: tuple[Rooted, Problem], flat: Vector, linear: Linear, target: Vector) -> Vector:
    return data[0].solve(data[1], data[0].unflattened(flat), linear, target)

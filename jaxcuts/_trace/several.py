"""A scalar function that gives several cuts at each point, to a solver that can take them."""

from collections.abc import Callable
from dataclasses import fields, replace
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .closure import Closed


class SeveralCuts(eqx.Module):
    """A user's function of `(x, args)`. It is the largest of the values that `cuts` returns.

    Each of those, with its gradient, makes an affine function below this one. They need not be the
    same functions from one point to the next.
    """

    cuts: Callable[[PyTree, PyTree], Float[Array, " cuts"]]

    def rows(self, x: PyTree, args: PyTree = None) -> Float[Array, " cuts"]:
        """The cuts, highest first, so that the first row is always the function itself."""
        values = self.cuts(x, args)
        return values[jnp.argsort(values, descending=True)]

    def __call__(self, x: PyTree, args: PyTree = None) -> Float[Array, ""]:
        return self.rows(x, args)[0]


class WithRows(Closed):
    """Such a function once it is traced, with its `rows` beside it."""

    rows: Closed

    def each(self, change: Callable[[Any], Any]) -> "WithRows":
        return replace(change(self), rows=change(self.rows))

    @classmethod
    def beside(cls, function: Closed, rows: Closed) -> "WithRows":
        known = {field.name: getattr(function, field.name) for field in fields(function)}
        return cls(**known, rows=rows)

"""The free entries of a variable, with their bounds and their start."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .terms import Term, evaluate

#: The place of an entry that is always zero.
ZERO = -1


def symmetric_places(shape: tuple[int, ...]) -> np.ndarray:
    """The places of symmetric matrices that are stored by their upper triangles."""
    entries = np.arange(math.prod(shape)).reshape(shape)
    _, places = np.unique(np.minimum(entries, entries.swapaxes(-1, -2)), return_inverse=True)
    return places.reshape(shape)


def sparse_places(shape: tuple[int, ...], indices: Any) -> np.ndarray:
    """The places of an array that is zero but at these indices."""
    free = np.zeros(shape, bool)
    free[tuple(indices)] = True
    return np.where(free, np.cumsum(free).reshape(shape) - 1, ZERO)


class Unknown:
    """A vector that the solver finds, and the array that it stands for.

    Attributes:
        places: for each entry of the array, its index in the vector, or `ZERO`.
        vector: the leaf whose value is the vector.
        array: the term of the array.
        limits: terms that bound the array from below, and terms that bound it from above.
        positive: which entries of the vector the domain of an atom keeps above zero.
        definite: 1 or -1 for a matrix that starts positive or negative definite, and otherwise 0.
    """

    def __init__(self, shape: tuple[int, ...], places: np.ndarray | None = None) -> None:
        self.vector = Term()
        if places is None:
            places = np.arange(math.prod(shape)).reshape(shape)
            self.array = Term(lambda vector: vector.reshape(shape), self.vector)
        elif np.any(places == ZERO):
            self.array = Term(lambda vector: jnp.pad(vector, (1, 0))[self.places + 1], self.vector)
        else:
            self.array = Term(lambda vector: vector[self.places], self.vector)
        self.places = places
        self.limits: tuple[list[Term], list[Term]] = [], []
        self.positive = np.zeros(places.max(initial=ZERO) + 1, bool)
        self.definite = 0

    def _greatest(self, vector: Array, arrays: list[Array]) -> Array:
        """The largest of a vector and of all that the arrays hold in each of its places."""
        free = np.flatnonzero(self.places != ZERO)
        places = self.places.ravel()[free]
        for array in arrays:
            entries = jnp.broadcast_to(array, self.places.shape).ravel()[free]
            # A `maximum` would halve the derivative of a bound that ties.
            entries = jnp.full_like(vector, -jnp.inf).at[places].max(entries)
            vector = jnp.where(entries >= vector, entries, vector)
        return vector

    def box(self, parameters: dict[Term, Array], dtype: Any) -> tuple[Array, Array]:
        """The bounds of the vector, for these values of the parameters."""
        lows, highs = (evaluate(terms, parameters, dtype) for terms in self.limits)
        lower = self._greatest(jnp.asarray(np.where(self.positive, 0, -np.inf), dtype), lows)
        return lower, -self._greatest(jnp.full_like(lower, -jnp.inf), [-high for high in highs])

    def start(self, lower: Array, upper: Array) -> Array:
        """A point that is well inside the bounds, where every atom is finite."""
        margin = jnp.minimum(1, (upper - lower) / 2)
        vector = jnp.clip(0, lower + margin, upper - margin)
        if not self.definite:
            return vector
        # A dominant diagonal makes it definite.
        diagonal = self.places.diagonal(axis1=-2, axis2=-1)
        dominant = 1 + jnp.abs(vector[self.places]).sum(-1)
        return vector.at[diagonal].set(self.definite * dominant)

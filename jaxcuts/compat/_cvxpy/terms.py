"""Arrays that are yet to be computed from the values of the unknowns and the parameters."""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array


class Term:
    """A function of other terms. One with no function is a leaf, whose value is given."""

    def __init__(self, function: Callable[..., Any] | None = None, *operands: "Term") -> None:
        self.function, self.operands = function, operands


class Constant(Term):
    """Known numbers, which take the dtype of the solve."""

    def __init__(self, value: Any) -> None:
        super().__init__()
        self.value = np.asarray(value, float)


def evaluate(terms: Sequence[Term], leaves: dict[Term, Any], dtype: Any) -> list[Array]:
    """The values of some terms. What they share is computed once."""
    values = dict(leaves)

    def value(term: Term) -> Array:
        if isinstance(term, Constant):
            return jnp.asarray(term.value.astype(dtype))
        if term not in values and term.function is not None:
            values[term] = term.function(*map(value, term.operands))
        return values[term]

    return [value(term) for term in terms]

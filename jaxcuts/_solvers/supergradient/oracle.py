"""The user's own minimiser of the weighted sum, as part of the problem."""

from collections.abc import Callable
from dataclasses import fields, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from ..._core.flatten import Shapes, as_arrays, flatten, split_variables
from ..._core.problem import Function, Problem
from ..._core.report import Vector
from ..._trace.closure import Closed
from .ascent import Shares


class WeightedProblem(Problem):
    """A minimax problem with what its inner solver needs.

    Attributes:
        shapes: those of the user's variables, in which an Optax optimiser sees them.
        oracle: from flat weights to a flat minimiser, if the user gave one.
    """

    shapes: Shapes | None = None
    oracle: Function | None = None

    @classmethod
    def of(cls, problem: Problem, shapes: Shapes, oracle: Function | None) -> "WeightedProblem":
        known = {field.name: getattr(problem, field.name) for field in fields(problem)}
        return cls(**known, shapes=shapes, oracle=oracle)


def flat_oracle(
    inner: Callable[[PyTree, PyTree], PyTree],
    x: Shapes,
    pieces: Shapes,
    args: PyTree,
    dtype: np.dtype,
) -> Function:
    """`inner` on flat vectors, as a PyTree of all that it reads."""

    def oracle(weights: Float[Array, " pieces"]) -> Vector:
        answer = inner(pieces.unflatten(weights), args)
        variables = split_variables(as_arrays(answer, integers=True))[0]
        if Shapes.of(variables) != x:
            raise ValueError(
                f"`inner(weights, args)` must return a point shaped like `x0`, "
                f"{x.structure.unflatten(x.shapes)}, but returned {jax.tree.map(np.shape, answer)}."
            )
        return flatten(variables, dtype)

    return Closed.of(oracle, jnp.zeros(pieces.size, dtype))


def carried_by_oracle(
    problem: WeightedProblem, asked: Float[Array, "answers pieces"], shares: Shares
) -> Problem:
    """The problem in which x moves as the mixture of the oracle's answers does.

    The oracle's feasible set may depend on the data, and nothing else reveals how.
    """
    assert problem.oracle is not None
    mixture = shares @ jax.vmap(problem.oracle)(asked)
    return replace(problem, fn=lambda x: problem.fn(x + (mixture - lax.stop_gradient(mixture))))

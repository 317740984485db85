"""NumPy code for some pieces and their Jacobian, as a JAX function with two derivatives."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from .._trace.host import call_back

Evaluate = Callable[[np.ndarray], tuple[np.ndarray, Callable[[], np.ndarray]]]


def _on_host(function: Callable[[np.ndarray], np.ndarray], shape: tuple[int, ...]) -> Callable:
    like = jax.ShapeDtypeStruct(shape, np.float64)
    return lambda x: call_back(function, like, function, x)


def _with_derivative(value: Callable, derivative: Callable) -> Callable[[Array], Array]:
    function = jax.custom_jvp(value)
    function.defjvp(lambda at, along: (function(*at), derivative(*at) @ along[0]))
    return function


def smooth_on_host(
    evaluate: Evaluate, start: np.ndarray, lower: Any, upper: Any
) -> Callable[[Array], Array]:
    """The pieces in float64. Their second derivatives are differences of the Jacobian."""

    def curvature(x: np.ndarray) -> np.ndarray:
        steps = np.finfo(float).eps ** 0.5 * np.maximum(1, np.abs(x))
        ahead, behind = np.minimum(steps, upper - x), np.minimum(steps, x - lower)
        steps, here = np.where(ahead >= behind, ahead, -behind), evaluate(x)[1]()
        changes = np.stack([evaluate(x + move)[1]() - here for move in np.diag(steps)], axis=-1)
        found = changes / np.where(steps == 0, 1, steps)
        return (found + found.swapaxes(1, 2)) / 2

    shape = evaluate(np.clip(start, lower, upper))[0].size, start.size
    slopes = _with_derivative(
        _on_host(lambda x: evaluate(x)[1](), shape), _on_host(curvature, (*shape, start.size))
    )
    return _with_derivative(_on_host(lambda x: evaluate(x)[0], shape[:1]), slopes)

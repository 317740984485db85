"""Holding the values of parameters to their attributes, on which the DCP rules have relied."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import lax
from jax.core import eval_context
from jaxtyping import Array

from ..._core.throw import refused_if
from .matrices import asymmetric, symmetric
from .model import Model
from .terms import evaluate

#: Whether an array breaks a rule, in any entry.
Test = Callable[[Array], Array]

#: The error of a matrix that was computed in float32, as a share of each entry's own scale.
_COMPUTED = 1e-4
#: The error of one number, in units of the last place, and what CVXPY allows at any scale.
_UNITS, _ABSOLUTE = 4, 1e-10
_SIGNS = {"nonneg": 1, "pos": 1, "nonpos": -1, "neg": -1}


def _noise(value: Array) -> Array:
    """What cancellation may leave of the largest entries in one that should be zero."""
    largest = jnp.where(jnp.isfinite(value), abs(value), 0).max(initial=0)
    return _UNITS * jnp.finfo(value.dtype).eps * largest + _ABSOLUTE


def _outside(low: Any, high: Any, value: Array) -> Array:
    def beyond(limit: Any, sign: int) -> Array:
        limit = limit.toarray() if scipy.sparse.issparse(limit) else limit
        limit = np.broadcast_to(sign * np.inf if limit is None else limit, value.shape)
        margin = _UNITS * np.finfo(np.float32).eps * np.nan_to_num(abs(limit), posinf=0)
        return sign * value > (sign * limit + margin).astype(value.dtype) + _noise(value)

    return beyond(low, -1) | beyond(high, 1)


def _is_asymmetric(value: Array) -> Array:
    return asymmetric(value, _COMPUTED, _COMPUTED, _noise(value))


def _indefinite(sign: int, value: Array) -> Array:
    diagonal = abs(value.diagonal(axis1=-2, axis2=-1))
    roots = jnp.sqrt(_COMPUTED * diagonal + _noise(value))
    scaled = sign * symmetric(value) / roots[..., None] / roots[..., None, :]
    return _is_asymmetric(value).any() | (jnp.linalg.eigvalsh(scaled) < -1).any()


def _fractional(mask: np.ndarray, value: Array) -> Array:
    return (abs(value - jnp.round(value)) > _noise(value)) & mask


def _mask(shape: tuple[int, ...], indices: Any) -> np.ndarray:
    """CVXPY gives entries as a tuple with an array for each axis, or as a list of places."""
    mask = np.zeros(shape or (1,), bool)
    mask[indices if isinstance(indices, tuple) else tuple(np.transpose(indices))] = True
    return mask.reshape(shape)


def _tests(parameter: Any) -> Iterator[tuple[str, Test]]:
    """Each attribute that the parameter has, with its test."""
    attributes, shape = parameter.attributes, parameter.shape
    limits = {name: (0, None) if sign > 0 else (None, 0) for name, sign in _SIGNS.items()}
    tests: dict[str, Test] = {n: functools.partial(_outside, *limits[n]) for n in limits}
    tests |= {"PSD": functools.partial(_indefinite, 1), "NSD": functools.partial(_indefinite, -1)}
    tests["symmetric"] = _is_asymmetric
    yield from ((name, test) for name, test in tests.items() if attributes[name])
    if parameter.bounds is not None:
        yield "bounds", functools.partial(_outside, *parameter.bounds)
    if attributes["diag"] or attributes["sparsity"] is not False:
        free = np.diag_indices(shape[0]) if attributes["diag"] else tuple(parameter.sparse_idx)
        reach = np.where(_mask(shape, free), np.inf, 0)
        yield (
            "diag" if attributes["diag"] else "sparsity",
            functools.partial(_outside, -reach, reach),
        )
    for name in ("boolean", "integer"):
        if len(indices := getattr(parameter, f"{name}_idx")):
            mask = _mask(shape, indices)
            yield name, functools.partial(_fractional, mask)
            if name == "boolean":
                yield name, lambda value, mask=mask: _outside(0, 1, value) & mask


class Check:
    """A test of an expression of parameters, and the error for values that fail it."""

    def __init__(self, model: Model, expression: Any, test: Test, message: str) -> None:
        ids, term = [each.id for each in expression.parameters()], model.term(expression)
        self._places, self._message = [list(model.parameters).index(i) for i in ids], message

        def fails(*values: Array) -> Array:
            leaves = {model.parameters[i]: value for i, value in zip(ids, values, strict=True)}
            with jax.default_matmul_precision("highest"):
                return test(evaluate([term], leaves, values[0].dtype)[0]).any()

        def any_fails(axes: tuple[int | None, ...], *values: Array) -> Array:
            return (jax.vmap(fails, axes) if 0 in axes else fails)(*values).any()

        self._fails, self._any_fails = fails, jax.jit(any_fails, static_argnums=0)

    def passes_now(self, args: list[Array], axes: list[int | None]) -> bool:
        """False if the values are traced. It raises if they are not, and fail."""
        values = [args[place] for place in self._places]
        if any(isinstance(value, jax.core.Tracer) for value in values):  # pyright: ignore
            return False
        with eval_context():
            if self._any_fails(tuple(axes[place] for place in self._places), *values):
                raise ValueError(self._message)
        return True

    def guarded(self, args: list[Array], throw: bool) -> list[Array]:
        """The same values. If they fail, reading them raises an error, or else they are NaN."""
        failed = self._fails(*(lax.stop_gradient(args[place]) for place in self._places))
        return [
            refused_if(value, failed, self._message, throw) if place in self._places else value
            for place, value in enumerate(args)
        ]


def checks_of(model: Model, parameters: list[Any]) -> list[Check]:
    """Those of the parameters' attributes, and of the matrices that atoms need to be symmetric."""
    checks = [
        Check(model, each, test, f"The value of `{each.name()}` breaks its attribute `{name}`.")
        for each in parameters
        for name, test in _tests(each)
    ]
    for each in model.mirrored:
        message = f"An atom needs `{each}` to be symmetric, but its value is not."
        checks.append(Check(model, each, _is_asymmetric, message))
    return checks


def with_declared_sign(parameter: Any, value: Array) -> Array:
    """The value, with zeros where rounding has left the wrong sign, and the same derivative."""
    if not (parameter.is_nonneg() or parameter.is_nonpos()):
        return value
    wrong = value < 0 if parameter.is_nonneg() else value > 0
    return value - lax.stop_gradient(jnp.where(wrong, value, 0))

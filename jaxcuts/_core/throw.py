"""Raising a solve's failure as an error, under `jit` too."""

from dataclasses import replace
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import Array, Bool, PyTree

from .._numerics.control import batch_max, checking_leaks, zero_unless
from .loop import Outcome
from .results import RESULTS, is_any

T = TypeVar("T")


def checked(outcome: Outcome) -> Outcome:
    """The same outcome, which raises on a failure if any public output or tangent is read."""
    report = outcome.report

    def fields(*names: str) -> dict[str, PyTree]:
        return {name: getattr(report, name) for name in names}

    # A check keeps all that it guards alive, so what a derivative reads has one of its own.
    answer = fields("x", "objective", "duals", "size", "result")
    # These are never read alone, and need none.
    private = fields("active", "evidence", "memory")
    rest = replace(outcome, report=replace(report, **dict.fromkeys(answer | private)))
    # Failures have the higher codes.
    result = jax.tree.map(batch_max, report.result)
    failed = ~is_any(result, RESULTS.success, RESULTS.uncertified)
    # The second check waits for the first, so an error is raised once.
    answer, failed = _error_if((answer, failed), failed, result)
    rest = _error_if(rest, failed, result)
    return replace(rest, report=replace(rest.report, **answer, **private))


def _error_if(tree: T, failed: Bool[Array, ""], result: RESULTS) -> T:
    if not checking_leaks():
        return result.error_if(tree, failed)

    # Equinox's check has the clearer message, but it keeps the caller's frames, which the leak
    # checker reports.
    (code,), structure = jax.tree.flatten(result)

    def check(failed: Array, code: Array) -> np.ndarray:
        if failed:
            raise RuntimeError(RESULTS[structure.unflatten([np.asarray(code)])])
        return np.ones((), bool)

    return zero_unless(jax.pure_callback(check, jax.ShapeDtypeStruct((), bool), failed, code), tree)

"""`minimax` with the conventions of `scipy.optimize`."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .._core.extras import import_extra
from .._core.results import RESULTS
from .._core.solver import AbstractSolver
from .._problems.black_box import oracle
from .._problems.common import UserFunction
from .._problems.minimax import minimax
from .._problems.minimise import minimise
from .._solvers.interior import PrimalDualCuts
from .._solvers.proximal import ProximalACCPM
from .._trace.structure import is_affine


def _read_bounds(bounds: Any) -> dict[str, Any]:
    if bounds is None:
        return {}
    if hasattr(bounds, "lb"):
        return {"lower": np.asarray(bounds.lb, float), "upper": np.asarray(bounds.ub, float)}
    return {
        "lower": np.array([-np.inf if low is None else low for low, _ in bounds], float),
        "upper": np.array([np.inf if high is None else high for _, high in bounds], float),
    }


def _as_range(constraint: Any) -> tuple[Callable[[Array], Any], Any, Any]:
    """Any of SciPy's three kinds of constraint as `low <= function(x) <= high`."""
    if isinstance(constraint, dict):
        if constraint.get("type") not in ("eq", "ineq"):
            raise ValueError(f'A constraint\'s "type" must be "eq" or "ineq": {constraint!r}.')
        high = 0 if constraint["type"] == "eq" else np.inf
        return lambda x: constraint["fun"](x, *constraint.get("args", ())), 0, high
    if hasattr(constraint, "A"):
        matrix = constraint.A.toarray() if hasattr(constraint.A, "toarray") else constraint.A
        return lambda x: jnp.asarray(matrix, x.dtype) @ x, constraint.lb, constraint.ub
    if hasattr(constraint, "fun"):
        return constraint.fun, constraint.lb, constraint.ub
    raise TypeError(
        f"A constraint is a LinearConstraint, a NonlinearConstraint or a dict, not {constraint!r}."
    )


def _read_constraints(constraints: Any) -> dict[str, UserFunction]:
    listed = constraints if isinstance(constraints, list | tuple) else [constraints]
    ranges = [_as_range(constraint) for constraint in listed]

    def rows(x: Array) -> tuple[list[Array], list[Array]]:
        inequalities, equalities = [], []
        for function, low, high in ranges:
            values = jnp.ravel(jnp.asarray(function(x)))
            low, high = (np.broadcast_to(np.asarray(s, float), values.shape) for s in (low, high))
            equal = low == high
            below, above = np.isfinite(high) & ~equal, np.isfinite(low) & ~equal
            inequalities += [values[below] - high[below], low[above] - values[above]]
            equalities.append(values[equal] - low[equal])
        return inequalities, equalities

    if not ranges:
        return {}
    return {"inequality": lambda x, _: rows(x)[0], "equality": lambda x, _: rows(x)[1]}


def _mirrored(absolute: Any, count: int) -> np.ndarray:
    """The indices of the pieces that are taken in absolute value."""
    mask = np.asarray(absolute)
    if mask.dtype == bool and mask.shape in ((), (count,)):
        return np.flatnonzero(np.broadcast_to(mask, count))
    if mask.dtype.kind in "iu" and mask.ndim == 0 and 0 <= mask <= count:
        return np.arange(int(mask))
    raise ValueError(
        f"`absolute` must be a boolean, a count up to {count}, or {count} booleans: {absolute!r}."
    )


def fminimax(
    fun: Callable[..., Any],
    x0: ArrayLike | Sequence[float],
    args: tuple = (),
    *,
    jac: Callable[..., Any] | None = None,
    absolute: bool | int | Sequence[bool] = False,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    maxiter: int | None = None,
    solver: AbstractSolver | None = None,
) -> Any:
    """Minimise the largest entry of the convex `fun(x, *args)`, in float64.

    Args:
        fun: returns the pieces. It is written with `jax.numpy`, unless `jac` is given.
        x0: the start, a vector.
        args: further arguments of `fun` and `jac`.
        jac: returns the Jacobian of `fun`. Both are then NumPy code, solved as a black box.
        absolute: the pieces to take in absolute value, which must be affine: `True` for all, a
            count of leading pieces, or a mask.
        bounds: a `scipy.optimize.Bounds`, or a `(low, high)` pair for each variable.
        constraints: `LinearConstraint`s, `NonlinearConstraint`s or dicts, as SciPy's `minimize`
            takes them. They must describe a convex set, and be written with `jax.numpy`.
        tol: the relative tolerance of the default solver.
        maxiter: the step limit.
        solver: a jaxcuts solver, in place of the default.

    Returns:
        A `scipy.optimize.OptimizeResult`. `fun` is the largest piece and `fvec` holds all of them.
        It also has `x`, `success`, `status`, `message`, `nit`, `nfev`, `maxcv`, `lower_bound`,
        `gap`, and the jaxcuts `solution`. Without `jac` it has `weights`, one for each piece.
    """
    optimize = import_extra("scipy.optimize", "scipy", "`jaxcuts.compat.fminimax`")
    if tol is not None and solver is not None:
        raise ValueError("Pass `tol` or `solver`, not both: a solver holds its own `rtol`.")
    args = args if isinstance(args, tuple) else (args,)
    start = np.atleast_1d(np.asarray(x0, float))
    if start.ndim != 1:
        raise ValueError(f"`x0` must be a vector, but has shape {start.shape}.")

    def traced(x: Array) -> Array:
        return jnp.ravel(jnp.asarray(fun(x, *args)))

    def largest(x: np.ndarray, _: None) -> tuple[float, np.ndarray]:
        assert jac is not None
        values = np.ravel(fun(x, *args))
        signs = np.ones(values.size)
        mirrored = _mirrored(absolute, values.size)
        signs[mirrored] = np.where(values[mirrored] < 0, -1, 1)
        top = np.argmax(signs * values)
        slopes = np.reshape(jac(x, *args), (values.size, x.size))
        return signs[top] * values[top], signs[top] * slopes[top]

    keywords = {**_read_bounds(bounds), **_read_constraints(constraints)}
    keywords.update(max_steps=maxiter, throw=False)
    extra = {}
    with jax.enable_x64(True):
        if jac is not None:
            solver = solver or ProximalACCPM(rtol=tol)
            sol = minimise(oracle(largest, host=True), start, solver=solver, **keywords)
        else:
            try:
                count = jax.eval_shape(traced, start).size
            except jax.errors.JAXTypeError as error:
                raise TypeError(
                    "JAX cannot trace `fun`. Write it with `jax.numpy`, or pass `jac`."
                ) from error
            mirrored = _mirrored(absolute, count)
            if mirrored.size == count and not is_affine(traced, jnp.asarray(start)):
                raise ValueError(
                    "`absolute` needs affine pieces: the absolute value of any other is not convex."
                )

            def pieces(x: Array, _: None) -> tuple[Array, Array]:
                values = traced(x)
                return values, -values[mirrored]

            sol = minimax(pieces, start, solver=solver or PrimalDualCuts(rtol=tol), **keywords)
            extra["weights"] = np.array(sol.weights[0])
            extra["weights"][mirrored] += np.asarray(sol.weights[1])
        x = np.array(sol.x)
        return optimize.OptimizeResult(
            x=x,
            fun=float(sol.objective),
            fvec=np.ravel(np.asarray(fun(x, *args))),
            success=bool(sol.success),
            status=int(jax.tree.leaves(sol.result)[0]),
            message=RESULTS[sol.result],
            nit=int(sol.stats.steps),
            nfev=int(sol.stats.oracle_calls),
            maxcv=float(sol.infeasibility),
            lower_bound=float(sol.lower_bound),
            gap=float(sol.gap),
            solution=sol,
            **extra,
        )

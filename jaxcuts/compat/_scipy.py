"""`minimax` with the conventions of `scipy.optimize`."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .._core.extras import import_extra
from .._core.foreign import readable
from .._core.results import RESULTS
from .._core.solver import AbstractSolver
from .._problems.black_box import oracle
from .._problems.minimax import minimax
from .._problems.minimise import minimise
from .._solvers.interior import PrimalDualCuts
from .._solvers.proximal import ProximalACCPM
from .._trace.calling import UserFunction
from .._trace.structure import is_affine
from ._smooth_host import Evaluate, smooth_on_host

#: Slopes that differ by less than this share may be one slope, taken by finite differences.
_SAME_SLOPES = 1e-4
#: A difference over this share of a step must be so much closer to one matrix to rule out another.
_SHORT_STEP, _CLOSER = 1e-5, 1e-2
_BY_ROWS = (
    "The Jacobian needs a row for each piece and a column for each variable, which is the "
    "transpose of MATLAB's gradients."
)
_NOT_AFFINE = (
    "`absolute` needs affine pieces: the absolute value of any other is not convex. For a local "
    "minimum, pass `convex=False`."
)


def _read_bounds(bounds: Any) -> dict[str, Any]:
    if bounds is None:
        return {}
    if hasattr(bounds, "lb"):
        return {"lower": np.asarray(bounds.lb, float), "upper": np.asarray(bounds.ub, float)}

    def limit(value: Any, absent: float) -> float:
        if np.size(value) != 1:
            raise ValueError(f"Each limit in `bounds` must be one number or `None`, not {value!r}.")
        return absent if value is None else np.asarray(value, float).item()

    return {
        "lower": np.array([limit(low, -np.inf) for low, _ in bounds]),
        "upper": np.array([limit(high, np.inf) for _, high in bounds]),
    }


def _as_range(constraint: Any) -> tuple[Callable[[Array], Any], Any, Any]:
    """Any of SciPy's three kinds of constraint as `low <= function(x) <= high`."""
    if isinstance(constraint, dict):
        kind = str(constraint.get("type")).lower()
        if kind not in ("eq", "ineq"):
            raise ValueError(f'A constraint\'s "type" must be "eq" or "ineq": {constraint!r}.')
        high = 0 if kind == "eq" else np.inf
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
    constraints = () if constraints is None else constraints
    several = isinstance(constraints, Iterable) and not isinstance(constraints, dict)
    listed = constraints if several else [constraints]
    ranges = [_as_range(constraint) for constraint in listed]

    def rows(x: Array) -> tuple[list[Array], list[Array]]:
        inequalities, equalities = [], []
        for function, low, high in ranges:
            try:
                values = jnp.ravel(jnp.asarray(function(x)))
            except jax.errors.JAXTypeError as error:
                raise TypeError(
                    "JAX cannot trace a constraint. Write it with `jax.numpy`."
                ) from error
            if values.dtype == bool:
                raise TypeError(
                    'A constraint returned True or False. Return a number: 0 for "eq", and at '
                    'least 0 for "ineq".'
                )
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


def _evaluator(fun: Callable[..., Any], jac: Callable[..., Any] | bool, args: tuple) -> Evaluate:
    """A function that gives the pieces at x, and a way to get their Jacobian there."""

    def on_either(function: Callable[..., Any], x: np.ndarray) -> Any:
        try:
            return function(x, *args)
        except AttributeError:  # It may use what only JAX's arrays have, such as `x.at`.
            return function(jnp.asarray(x), *args)

    def evaluate(x: np.ndarray) -> tuple[np.ndarray, Callable[[], np.ndarray]]:
        answer = on_either(fun, x)
        values = np.asarray(answer if callable(jac) else answer[0], float)

        def slopes() -> np.ndarray:
            matrix = np.asarray(readable(on_either(jac, x) if callable(jac) else answer[1]), float)
            shape = values.size, x.size
            long = [tuple(n for n in each if n != 1) for each in (shape, (*values.shape, x.size))]
            if matrix.squeeze().shape not in long:
                raise ValueError(f"{_BY_ROWS} That is shape {shape}, but it has {matrix.shape}.")
            return matrix.reshape(shape)

        return values.ravel(), slopes

    return evaluate


def _check_affine(slopes: list[np.ndarray]) -> None:
    """Raise unless the mirrored pieces have the same slopes at all of these points."""
    for later in slopes[1:]:
        size = np.abs(slopes[0]).max(axis=1, keepdims=True, initial=0)
        if np.any(np.abs(later - slopes[0]) > _SAME_SLOPES * size):
            raise ValueError(_NOT_AFFINE)


def _beside(x: np.ndarray, lower: Any, upper: Any) -> np.ndarray:
    """Another point within the bounds, in no special direction."""
    step = (1 + np.abs(x)) * (1 + np.cos(np.arange(x.size)) / 2) / 10
    ahead, behind = np.minimum(step, (upper - x) / 2), np.minimum(step, (x - lower) / 2)
    return x + np.where(ahead >= behind, ahead, -behind)


def _check_jacobian(evaluate: Evaluate, x: np.ndarray, lower: Any, upper: Any) -> None:
    """Raise if it is transposed. Where it is square, only a difference of the pieces shows that."""
    values, slopes = evaluate(x)
    values, matrix = values.copy(), slopes().copy()
    if values.size == x.size > 1:
        step = _SHORT_STEP * (_beside(x, lower, upper) - x)
        change = evaluate(x + step)[0] - values
        given, transposed = (np.abs(change - each @ step).max() for each in (matrix, matrix.T))
        if transposed < _CLOSER * given:
            raise ValueError(f"{_BY_ROWS} The slopes of `fun` are those of its transpose.")


def fminimax(
    fun: Callable[..., Any],
    x0: ArrayLike | Sequence[float],
    args: tuple = (),
    *,
    jac: Callable[..., Any] | bool | str | None = None,
    absolute: bool | int | Sequence[bool] = False,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    maxiter: int | None = None,
    solver: AbstractSolver | None = None,
    convex: bool = True,
) -> Any:
    """Minimise the largest entry of `fun(x, *args)`, in float64.

    Args:
        fun: returns the pieces. It is written with `jax.numpy`, unless `jac` is given.
        x0: the start, a vector.
        args: further arguments of `fun` and `jac`.
        jac: returns the Jacobian of `fun`, with a row for each piece. Both are then NumPy code, and
            if `convex` a black box. With `True`, `fun` returns the pieces and their Jacobian. With
            `False` or the name of a finite difference, JAX finds it.
        absolute: the pieces to take in absolute value: `True` for all, a count of leading pieces,
            or a mask.
        bounds: a `scipy.optimize.Bounds`, or a `(low, high)` pair for each variable.
        constraints: `LinearConstraint`s, `NonlinearConstraint`s or dicts, as SciPy's `minimize`
            takes them. They must be written with `jax.numpy`.
        tol: the relative tolerance of the default solver.
        maxiter: the step limit.
        solver: a jaxcuts solver, in place of the default.
        convex: whether the problem is so, with affine equalities and `absolute` pieces. With
            `False` any smooth functions will do, and the answer is a local minimum.

    Returns:
        A `scipy.optimize.OptimizeResult`. `fun` is the largest piece and `fvec` holds all of them.
        It also has `x`, `success`, `status`, `message`, `nit`, `nfev`, `maxcv`, `lower_bound`,
        `gap`, and the jaxcuts `solution`. Unless it is solved as a black box it has `weights`.
    """
    optimize = import_extra("scipy.optimize", "scipy", "`jaxcuts.compat.fminimax`")
    if tol is not None and solver is not None:
        raise ValueError("Pass `tol` or `solver`, not both: a solver holds its own `rtol`.")
    args = args if isinstance(args, tuple) else (args,)
    start = np.atleast_1d(np.asarray(x0, float))
    if start.ndim != 1:
        raise ValueError(f"`x0` must be a vector, but has shape {start.shape}.")

    if not (jac is None or callable(jac) or jac in (True, False, "2-point", "3-point", "cs")):
        raise ValueError(f"`jac` must be a function, a boolean or `None`, but is {jac!r}.")
    jac = False if jac is None or isinstance(jac, str) else jac

    def traced(x: Array) -> Array:
        return jnp.ravel(jnp.asarray(fun(x, *readable(args))))

    def by_autodiff(x: np.ndarray) -> tuple[np.ndarray, Callable[[], np.ndarray]]:
        point = jnp.asarray(x)
        return np.asarray(traced(point)), lambda: np.asarray(jax.jacfwd(traced)(point))

    evaluate = _evaluator(fun, jac, args) if jac else by_autodiff

    def largest(x: np.ndarray, _: None) -> tuple[float, np.ndarray]:
        values, slopes = evaluate(x)
        signs = np.ones(values.size)
        mirrored = _mirrored(absolute, values.size)
        signs[mirrored] = np.where(values[mirrored] < 0, -1, 1)
        top = np.argmax(signs * values)
        return signs[top] * values[top], signs[top] * slopes()[top]

    keywords = {**_read_bounds(bounds), **_read_constraints(constraints)}
    keywords.update(max_steps=maxiter, throw=False)
    lower, upper, extra = keywords.get("lower", -np.inf), keywords.get("upper", np.inf), {}
    with jax.enable_x64(True):
        if jac:
            _check_jacobian(evaluate, np.clip(start, lower, upper), lower, upper)
        if jac and convex:
            solver = solver or ProximalACCPM(rtol=tol)
            sol = minimise(oracle(largest, host=True), start, solver=solver, **keywords)
        else:
            smooth = smooth_on_host(evaluate, start, lower, upper) if jac else traced
            try:
                count = jax.eval_shape(smooth, start).size
            except jax.errors.JAXTypeError as error:
                raise TypeError(
                    "JAX cannot trace `fun`. Write it with `jax.numpy`, or pass `jac`."
                ) from error
            mirrored = _mirrored(absolute, count)
            if convex and mirrored.size == count and not is_affine(traced, jnp.asarray(start)):
                raise ValueError(_NOT_AFFINE)

            def pieces(x: Array, _: None) -> tuple[Array, Array]:
                values = smooth(x)
                return values, -values[mirrored]

            sol = minimax(
                pieces, start, solver=solver or PrimalDualCuts(rtol=tol), convex=convex, **keywords
            )
            extra["weights"] = np.array(sol.weights[0])
            extra["weights"][mirrored] += np.asarray(sol.weights[1])
        x = np.array(sol.x)
        values, _ = evaluate(x)
        if (mirrored := _mirrored(absolute, values.size)).size and convex:
            # No trace shows that a black box is affine, or some pieces among others. Slopes do.
            points = x, _beside(x, lower, upper), (x + np.clip(start, lower, upper)) / 2
            _check_affine([evaluate(point)[1]()[mirrored] for point in points])
        return optimize.OptimizeResult(
            x=x,
            fun=float(sol.objective),
            fvec=values,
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

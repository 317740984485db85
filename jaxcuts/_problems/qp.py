"""Minimise a quadratic that is given as matrices."""

from typing import Any, Literal, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike

from .._core.compiled import compiled
from .._core.flatten import as_arrays
from .._core.loop import Options
from .._core.problem import Problem
from .._core.report import Scalar, Vector
from .._core.solution import Solution
from .._core.solve import solve
from .._core.solver import AbstractSolver
from .._core.throw import refused_if
from .._solvers.interior import PrimalDualCuts
from .._solvers.interior.relaxed import LeastViolation
from .choice import read_smoothing
from .common import Inputs, Layout, read_inputs, read_options
from .keywords import entry_point
from .matrices import Entries, is_sparse, is_triangle, product
from .warm_start import WarmStart

#: A limit of this size stands for none, as it does in other solvers' files. It is 1e20, less the
#: rounding of float32.
_NO_LIMIT = 0.999e20
_TRIANGLE = (
    "`P` has entries on only one side of its diagonal, but `qp` needs the whole symmetric matrix. "
    "From a triangle T, that is T + T.T less the diagonal of T."
)


class _Data(NamedTuple):
    P: Any
    q: Array
    G: Any
    h: Array | None
    A: Any
    b: Array | None


@entry_point("PrimalDualCuts")
def qp(
    P: Any,
    q: Any,
    G: Any = None,
    h: ArrayLike | None = None,
    A: Any = None,
    b: ArrayLike | None = None,
    *,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    solver: AbstractSolver | None = None,
    smoothing: ArrayLike = 0.0,
    max_steps: int | None = None,
    warm_start: Solution | WarmStart | None = None,
    history: bool = False,
    progress: bool = False,
    throw: bool = True,
    differentiate: Literal["all", "objective"] = "all",
    compute_dtype: DTypeLike | None = None,
) -> Solution:
    """Minimise ½ xᵀP x + q · x subject to `G x <= h`, `A x == b` and the bounds.

    Each matrix is dense, a `scipy.sparse` matrix or a BCOO. A limit that is infinite, or at least
    1e20 in size, is no limit.

    Args:
        P: symmetric and positive semidefinite, with both triangles. `None` makes it linear.
        q: a vector, which x is shaped like.
        G: the inequalities' matrix, given with `h`.
        h: their limits.
        A: the equalities' matrix, given with `b`.
        b: their right-hand side.
        lower: a lower bound on x, broadcast against it.
        upper: an upper bound, likewise.
        solver: `PrimalDualCuts()` by default.

    The other keywords are those of `minimise`.

    Returns:
        The point and its certificate. If the result is `infeasible`, x is a point within the bounds
        whose largest violation is least.
    """
    solver = PrimalDualCuts() if solver is None else solver
    options = read_options(
        "minimise", solver, max_steps, history, progress, throw, differentiate, compute_dtype
    )
    q = cast(Array, _vector("q", q))
    data = _Data(_matrix("P", P, len(q), len(q)), q, *_rows("Gh", G, h, q), *_rows("Ab", A, b, q))
    with jax.ensure_compile_time_eval():
        triangular = False if data.P is None else is_triangle(data.P)
    if isinstance(triangular, jax.core.Tracer):  # pyright: ignore[reportAttributeAccessIssue]
        data = data._replace(q=refused_if(q, jnp.asarray(triangular), _TRIANGLE, throw))
    elif triangular:
        raise ValueError(_TRIANGLE)
    inputs = read_inputs(
        np.zeros(len(q), bool),
        data,
        options,
        lower=lower,
        upper=upper,
        inequality=None if data.G is None else _inequality,
        equality=None if data.A is None else _equality,
        warm_start=warm_start,
    )
    return _qp(inputs, read_smoothing(smoothing, solver), solver, options)


def _array(name: str, value: Any) -> Any:
    with jax.ensure_compile_time_eval():
        array = as_arrays(
            np.asarray(value) if isinstance(value, np.matrix) else value, integers=True
        )
    if not eqx.is_array(array) or jnp.iscomplexobj(array):
        raise TypeError(f"`{name}` must be an array of real numbers, but is {value!r}.")
    return array


def _vector(name: str, value: Any) -> Any:
    array = _array(name, value)
    if sum(length != 1 for length in array.shape) > 1:
        raise ValueError(
            f"`{name}` must be a vector, but has shape {array.shape}. Use `jax.vmap` for a batch."
        )
    return array.reshape(-1)


def _matrix(name: str, value: Any, rows: int, columns: int) -> Any:
    if value is None:
        return None
    matrix: Any = Entries.of(value) if is_sparse(value) else _array(name, value)
    if (
        not isinstance(matrix, Entries)
        and matrix.ndim < 2
        and rows <= 1
        and matrix.size == rows * columns
    ):
        matrix = matrix.reshape(rows, columns)
    if tuple(matrix.shape) != (rows, columns):
        raise ValueError(
            f"`{name}` must have shape {(rows, columns)}, but has shape {matrix.shape}."
        )
    return matrix


def _rows(names: str, matrix: Any, side: Any, q: Array) -> tuple[Any, Any]:
    if (matrix is None) != (side is None):
        raise ValueError(f"`{names[0]}` and `{names[1]}` must be given together.")
    if side is None:
        return None, None
    side = _vector(names[1], side)
    return _matrix(names[0], matrix, len(side), len(q)), side


def _objective(x: Vector, data: _Data) -> Scalar:
    linear = data.q.astype(x.dtype)
    return x @ (linear if data.P is None else linear + product(data.P, x) / 2)


def _inequality(x: Vector, data: _Data) -> Array:
    assert data.h is not None
    limits = data.h.astype(x.dtype)
    return product(data.G, x) - jnp.where(limits >= _NO_LIMIT, jnp.inf, limits)


def _equality(x: Vector, data: _Data) -> Array:
    assert data.b is not None
    return product(data.A, x) - data.b.astype(x.dtype)


@compiled
def _qp(
    inputs: Inputs, smoothing: ArrayLike | None, solver: AbstractSolver, options: Options
) -> Solution:
    layout = Layout(inputs)
    constraints = layout.constraints
    for name, sign in (("lower", -1), ("upper", 1)):
        if name in constraints:
            none = sign * constraints[name] >= _NO_LIMIT
            constraints[name] = jnp.where(none, sign * jnp.inf, constraints[name])
    smoothing = None if smoothing is None else jnp.asarray(smoothing, layout.dtype)
    problem = Problem(
        "minimise", layout.convert("P", _objective)[0], smoothing=smoothing, **constraints
    )
    if type(solver) is PrimalDualCuts and not options.throw:
        solver = LeastViolation(rtol=solver.rtol, atol=solver.atol)
    return layout.solution(solve(problem, solver, layout.start(), options))

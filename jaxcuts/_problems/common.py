"""What the entry points share: reading the user's input, and flattening it.

An entry point calls `read_options`, `read_inputs` and `retraced`, which see concrete values, and
then a `compiled` function that makes a `Layout`, builds its `Problem` and solves it.
"""

import numbers
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jax.typing import DTypeLike
from jaxtyping import Array, PyTree

from .._core.flatten import Held, Shapes, as_arrays, flatten, split_variables, working_dtype
from .._core.loop import Options
from .._core.report import Duals, Start, Vector
from .._core.solution import Multipliers, Solution
from .._core.solver import AbstractSolver
from .._numerics.box import inside
from .._numerics.devices import vary, varying_axes
from .._trace.calling import UserFunction, call, check_function, returns_truths
from .._trace.closure import Closed
from .._trace.indices import check_indices
from .._trace.retraced import Retraced
from .._trace.several import SeveralCuts, WithRows
from .._trace.structure import is_affine
from .black_box import Sum
from .bounds import broadcast_bound, check_bounds, read_bound
from .warm_start import WarmStart


def read_options(
    kind: str,
    solver: AbstractSolver,
    max_steps: int | None,
    history: bool,
    progress: bool,
    throw: bool,
    differentiate: str,
    compute_dtype: DTypeLike | None,
) -> Options:
    """Check the keywords that every entry point takes."""
    if isinstance(solver, type) and issubclass(solver, AbstractSolver):
        raise TypeError(f"`solver` must be an instance: write `{solver.__name__}()`.")
    if not isinstance(solver, AbstractSolver):
        raise TypeError(f"`solver` must be a jaxcuts solver, but is {solver!r}.")
    if kind not in solver.kinds:
        served = ", ".join(f"`{name}`" for name in solver.kinds)
        raise ValueError(
            f"{type(solver).__name__} does not fit `{kind}`: it is a solver for {served}. "
            "Leave `solver` out to get the default."
        )
    if max_steps is not None:
        whole = isinstance(max_steps, numbers.Integral) and not isinstance(max_steps, bool)
        if not whole or max_steps < 1:
            raise ValueError(
                f"`max_steps` must be a positive Python integer, but is {max_steps!r}."
            )
        max_steps = int(max_steps)
    if differentiate not in ("all", "objective"):
        raise ValueError(f'`differentiate` must be "all" or "objective", but is {differentiate!r}.')
    if compute_dtype is not None:
        if compute_dtype not in (float, "float32", "float64", np.float32, np.float64):
            raise ValueError(
                f"`compute_dtype` must be float32, float64 or None, but is {compute_dtype!r}."
            )
        compute_dtype = np.dtype(compute_dtype).name
    flags = bool(history), bool(progress), bool(throw)
    return Options(max_steps, *flags, differentiate, compute_dtype)


def comparison_error(name: str) -> TypeError:
    """The error for a function that states a condition, where it should give a number."""
    forms = "For `a == b` return `a - b`."
    if name != "equality":
        forms = "For `a <= b` return `a - b`, and for `a >= b` return `b - a`."
    return TypeError(
        f"`{name}` returned True or False, which does not say how far x is from meeting the "
        f"condition. {forms}"
    )


class Inputs(eqx.Module):
    """The user's start, data and constraints, with Python numbers turned into arrays."""

    x0: PyTree
    args: PyTree
    lower: PyTree
    upper: PyTree
    inequality: UserFunction | None
    equality: UserFunction | None
    warm_start: Solution | WarmStart | None


def read_inputs(
    x0: PyTree,
    args: PyTree,
    options: Options,
    *,
    lower: PyTree = None,
    upper: PyTree = None,
    inequality: UserFunction | None = None,
    equality: UserFunction | None = None,
    warm_start: Solution | WarmStart | None = None,
) -> Inputs:
    """Check the start and the constraints."""
    with jax.ensure_compile_time_eval():
        lower = read_bound("lower", lower, x0, -np.inf)
        upper = read_bound("upper", upper, x0, np.inf)
        x0, args = as_arrays(x0, integers=True), as_arrays(args, integers=False)
    variables, _ = split_variables(x0)
    if any(jnp.iscomplexobj(leaf) for leaf in jax.tree.leaves(variables)):
        raise TypeError("`x0` is complex. Pass its real and imaginary parts as real variables.")
    if Shapes.of(variables).size == 0:
        raise ValueError(f"`x0` is empty: it has no numbers to optimise in {x0!r}.")
    for name, function in (("inequality", inequality), ("equality", equality)):
        if function is not None:
            check_function(name, function)
    if options.throw:
        check_bounds(lower, upper, variables)
    if warm_start is not None:
        if not isinstance(warm_start, Solution | WarmStart):
            raise TypeError("`warm_start` must be an earlier `Solution`, or `WarmStart(x)`.")
        _check_warm("x", split_variables(warm_start.x)[0], Shapes.of(variables))
    return Inputs(x0, args, lower, upper, inequality, equality, warm_start)


def _is_narrow(leaf: Any) -> bool:
    real = eqx.is_inexact_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating)
    return real and (getattr(leaf, "weak_type", False) or jnp.finfo(leaf.dtype).bits < 32)


def widened(args: PyTree, dtype: Any) -> PyTree:
    """The user's data, with weakly typed and half-precision floats in this dtype."""
    return jax.tree.map(lambda leaf: leaf.astype(dtype) if _is_narrow(leaf) else leaf, args)


def examples(x: PyTree, args: PyTree) -> tuple[PyTree, PyTree]:
    """Arguments with the types that the user's functions will get."""
    variables, constants = split_variables(x)
    dtype = working_dtype(variables, args)
    like = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, dtype), variables)

    def typed(leaf: Any) -> Any:
        return jax.ShapeDtypeStruct(leaf.shape, dtype) if _is_narrow(leaf) else leaf

    return eqx.combine(like, constants), jax.tree.map(typed, args)


def retraced(function: Any, inputs: Inputs) -> tuple[Any, Inputs]:
    """The function and the constraints as they are now. They keep what in `args` is no array."""
    x, args = examples(inputs.x0, inputs.args)

    def now(function: Any) -> Any:
        if isinstance(function, Sum):
            return Sum(now(function.fn))
        if isinstance(function, SeveralCuts):
            return SeveralCuts(now(function.cuts))
        return None if function is None else Retraced.of(Partial(call, function), x, args)

    constraints = {name: now(getattr(inputs, name)) for name in ("inequality", "equality")}
    return now(function), replace(inputs, args=eqx.filter(inputs.args, eqx.is_array), **constraints)


def _check_warm(name: str, earlier: PyTree, shapes: Shapes) -> None:
    if Shapes.of(earlier) != shapes:
        raise ValueError(
            f"`warm_start` is of another shape: its {name} has shape "
            f"{jax.tree.map(np.shape, earlier)}, where this problem has "
            f"{shapes.structure.unflatten(shapes.shapes)}."
        )


class Layout:
    """The map between the user's PyTrees and a flat problem. It lives for one trace.

    Attributes:
        x0: the flat start, as the user gave it.
        args: the user's data, with half precision widened.
        constraints: the keywords of `Problem` that state the constraints.
    """

    def __init__(self, inputs: Inputs, convex: bool = True) -> None:
        variables, self._constants = split_variables(inputs.x0)
        self.dtype = working_dtype(variables, inputs.args)
        self.shapes = Shapes.of(variables)
        self.args = widened(inputs.args, self.dtype)
        self.x0 = flatten(variables, self.dtype)
        self._warm_start = inputs.warm_start
        self._row_shapes: dict[str, Shapes] = {}
        self.constraints: dict[str, Any] = {}
        for name, absent in (("lower", -np.inf), ("upper", np.inf)):
            if (bound := getattr(inputs, name)) is not None:
                bound = broadcast_bound(name, bound, variables, absent)
                self.constraints[name] = flatten(bound, self.dtype)
                self._row_shapes[name] = self.shapes
        self.x0 = vary(self.x0, varying_axes(inputs))
        for name in ("inequality", "equality"):
            if (function := getattr(inputs, name)) is not None:
                converted, self._row_shapes[name] = self.convert(name, function)
                if self._row_shapes[name].size > 0:
                    self.constraints[name] = converted
        equality = self.constraints.get("equality")
        if convex and equality is not None and not is_affine(equality, self.x0):
            raise ValueError(
                "`equality` must be affine in x, but it is nonlinear: its derivative depends on x. "
                "A convex constraint belongs in `inequality`. For a local minimum, pass "
                "`convex=False` to `minimise` or `minimax`."
            )

    def rebuild(self, x: Array) -> PyTree:
        """The user's x from a flat vector, or from a stack of them."""
        return eqx.combine(self.shapes.unflatten(x), self._constants)

    def convert(self, name: str, function: UserFunction) -> tuple[Closed, Shapes]:
        """`function` on flat vectors, as a PyTree of all that it reads, and its output's shape."""
        seen = []

        def flat_function(x: Vector) -> Array:
            output = call(function, self.rebuild(x), self.args)
            leaves = jax.tree.leaves(output)
            if output is None or not all(eqx.is_array_like(leaf) for leaf in leaves):
                raise TypeError(f"`{name}` must return numbers, but returned {output!r}.")
            if any(jnp.iscomplexobj(leaf) for leaf in leaves):
                raise TypeError(f"`{name}` must return real numbers, but returned complex ones.")
            if any(jnp.result_type(leaf) == jnp.bool_ for leaf in leaves):
                raise comparison_error(name)
            seen.append(Shapes.of(output))
            return flatten(output, self.dtype)

        inner = function.fn if isinstance(function, Sum) else function
        closed = Closed.of(
            flat_function, self.x0, inner.ranges if isinstance(inner, Retraced) else {}
        )
        check_indices(flat_function, self.x0)
        if returns_truths(closed.jaxpr):
            raise comparison_error(name)
        if isinstance(function, SeveralCuts):
            closed = WithRows.beside(closed, self.convert(name, function.rows)[0])
        return closed, seen[-1]

    def start(self, weights: Shapes | None = None) -> Start:
        """The start, from `warm_start` if there is one. `weights` is the shape of the pieces."""
        lower, upper = self.constraints.get("lower"), self.constraints.get("upper")
        warm = self._warm_start
        if warm is None:
            # On a bound or beyond it, a function that the bound guards is at its worst.
            nearest = inside(self.x0, lower, upper)
            size = jnp.abs(nearest)
            least = jnp.maximum(0.01, 100 * jnp.finfo(self.dtype).eps * size)
            margin = jnp.maximum(least, jnp.minimum(jnp.abs(nearest - self.x0), 0.01 * size))
            moved = inside(nearest, lower, upper, margin)
            return Start(jnp.where(nearest == self.x0, self.x0, moved))
        duals = {}
        for name, shapes in {"weights": weights, **self._row_shapes}.items():
            earlier = warm.weights if name == "weights" else getattr(warm.multipliers, name)
            if earlier is not None and shapes is not None and shapes.size > 0:
                _check_warm(name, earlier, shapes)
                duals[name] = flatten(earlier, self.dtype)
        x = flatten(split_variables(warm.x)[0], self.dtype)
        x = jnp.where(jnp.all(jnp.isfinite(x)), x, self.x0)
        return Start(inside(x, lower, upper), Duals(**duals), warm._memory)

    def solution(self, flat: Solution, weights: Shapes | None = None) -> Solution:
        """A solution in the user's shapes. `weights` is the shape of the pieces."""

        def shaped(duals: Array | None, shapes: Shapes | None) -> PyTree:
            if shapes is None or (duals is None and shapes.size > 0):
                return None
            return shapes.unflatten(jnp.zeros(0, self.dtype) if duals is None else duals)

        rows = {k: shaped(getattr(flat.multipliers, k), s) for k, s in self._row_shapes.items()}
        return replace(
            flat,
            _x=Held(self.rebuild(flat.x)),
            weights=shaped(flat.weights, weights),
            multipliers=Multipliers(**rows),
            history=flat.history and replace(flat.history, _x=Held(self.rebuild(flat.history.x))),
        )

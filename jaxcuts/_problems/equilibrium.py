"""Solve a monotone variational inequality."""

from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import PyTree

from .._core.compiled import compiled
from .._core.flatten import Shapes, split_variables
from .._core.loop import Options
from .._core.solution import Solution
from .._core.solve import solve
from .._core.solver import AbstractSolver
from .._solvers.homogeneous import HomogeneousACCPM, Pairing, VariationalInequality
from .._trace.calling import UserFunction, call, check_function
from .common import Inputs, Layout, read_inputs, read_options, retraced
from .keywords import entry_point


@entry_point("HomogeneousACCPM")
def equilibrium(
    operator: UserFunction,
    x0: PyTree,
    args: PyTree = None,
    *,
    solver: AbstractSolver | None = None,
    lower: PyTree = None,
    upper: PyTree = None,
    inequality: UserFunction | None = None,
    equality: UserFunction | None = None,
    max_steps: int | None = None,
    warm_start: Solution | None = None,
    history: bool = False,
    progress: bool = False,
    throw: bool = True,
    differentiate: Literal["all", "objective"] = "all",
    compute_dtype: DTypeLike | None = None,
) -> Solution:
    """Find a feasible x with `operator(x, args) · (y - x) >= 0` for every feasible y.

    Args:
        operator: returns a PyTree shaped like x, such as each player's gradient of their own cost.
            It must be monotone, `(F(x) - F(y)) · (x - y) >= 0`, and need not be a gradient.
        x0: the start, any PyTree. It need not meet the constraints.
        args: data for `operator` and the constraints, any PyTree.
        solver: `HomogeneousACCPM()` by default.

    The other keywords are those of `minimise`.

    Returns:
        The point and the constraints' multipliers. `objective` bounds the gap function, the largest
        `F(y) · (x - y)` over feasible y, and `lower_bound` is 0.
    """
    solver = HomogeneousACCPM() if solver is None else solver
    options = read_options(
        "equilibrium", solver, max_steps, history, progress, throw, differentiate, compute_dtype
    )
    check_function("operator", operator)
    inputs = read_inputs(
        x0,
        args,
        options,
        lower=lower,
        upper=upper,
        inequality=inequality,
        equality=equality,
        warm_start=warm_start,
    )
    return _equilibrium(*retraced(operator, inputs), solver, options)


@compiled
def _equilibrium(
    operator: UserFunction, inputs: Inputs, solver: AbstractSolver, options: Options
) -> Solution:
    layout = Layout(inputs)

    def shaped_like_x(x: PyTree, args: Any) -> PyTree:
        value = call(operator, x, args)
        if isinstance(value, list | tuple) and eqx.is_array(x):
            value = jnp.asarray(value)
        value = split_variables(value)[0]
        if Shapes.of(value) != layout.shapes:
            raise ValueError(
                f"`operator` must return one number for each variable, shaped like x, "
                f"{layout.shapes.structure.unflatten(layout.shapes.shapes)}, but returned shape "
                f"{jax.tree.map(np.shape, value)}. To minimise a function, call `minimise`."
            )
        return value

    flat, _ = layout.convert("operator", shaped_like_x)
    problem = VariationalInequality(
        "equilibrium", Pairing(flat), symmetric=False, **layout.constraints
    )
    return layout.solution(solve(problem, solver, layout.start(), options))

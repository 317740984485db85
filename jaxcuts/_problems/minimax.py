"""Minimise the largest of several convex pieces."""

from typing import Literal

import equinox as eqx
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import ArrayLike, PyTree

from .._core.compiled import compiled
from .._core.loop import Options
from .._core.problem import Problem
from .._core.solution import Solution
from .._core.solve import solve
from .._core.solver import AbstractSolver
from .._solvers.interior import PrimalDualCuts
from .._trace.calling import UserFunction, check_function
from .choice import Choice, read_convex, read_smoothing
from .common import Inputs, Layout, examples, read_inputs, read_options, retraced
from .keywords import entry_point
from .warm_start import WarmStart


@entry_point("PrimalDualCuts")
def minimax(
    fn: UserFunction,
    x0: PyTree,
    args: PyTree = None,
    *,
    solver: AbstractSolver | None = None,
    lower: PyTree = None,
    upper: PyTree = None,
    inequality: UserFunction | None = None,
    equality: UserFunction | None = None,
    smoothing: ArrayLike = 0.0,
    convex: bool = True,
    max_steps: int | None = None,
    warm_start: Solution | WarmStart | None = None,
    history: bool = False,
    progress: bool = False,
    throw: bool = True,
    differentiate: Literal["all", "objective"] = "all",
    compute_dtype: DTypeLike | None = None,
) -> Solution:
    """Minimise the largest of the convex pieces `fn(x, args)`.

    Args:
        fn: returns the pieces, as any array or PyTree. A piece that is -inf is ignored.
        x0: the start, any PyTree. It need not meet the constraints.
        args: data for `fn` and the constraints, any PyTree.
        solver: `PrimalDualCuts()` by default.
        lower: a lower bound on x, broadcast against it. Functions are called only within it.
        upper: an upper bound, likewise.
        inequality: a convex function, with `inequality(x, args) <= 0` in every entry.
        equality: an affine function, with `equality(x, args) == 0` in every entry.
        smoothing: if positive, return the centre at which each weight times its slack has this
            value. It is smooth in the data, and optimal within `smoothing` for each row.
        convex: with `False`, the functions need not be convex nor `equality` affine, and the answer
            is a local minimum. Nothing global is claimed: `lower_bound` is -inf.
        max_steps: the step limit. The solver chooses it by default.
        warm_start: an earlier `Solution` or a `WarmStart` to start from, in place of `x0`.
        history: whether to record the best point and the bound after each step.
        progress: whether to draw a progress bar.
        throw: whether a failure raises an error. Otherwise it is only reported in `result`.
        differentiate: `"objective"` treats x and the duals as constants, and needs no linear solve.
        compute_dtype: that of the solver's arithmetic. By default it is float64 for a solver that
            factorises a matrix, except on a TPU. The results have the dtype of the input.

    Returns:
        The point, its certificate, and the weight of each piece.
    """
    checked = PrimalDualCuts() if solver is None else solver
    options = read_options(
        "minimax", checked, max_steps, history, progress, throw, differentiate, compute_dtype
    )
    check_function("fn", fn)
    convex = read_convex(convex, fn, inequality)
    smoothed = read_smoothing(smoothing, solver)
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
    (x, args), (fn, inputs) = examples(inputs.x0, inputs.args), retraced(fn, inputs)
    solver = solver and solver._retraced(lambda: eqx.filter_eval_shape(fn, x, args), args)
    return _minimax(fn, inputs, smoothed, solver, options, convex)


@compiled
def _minimax(
    fn: UserFunction,
    inputs: Inputs,
    smoothing: ArrayLike | None,
    solver: AbstractSolver | None,
    options: Options,
    convex: bool,
) -> Solution:
    layout = Layout(inputs, convex)
    pieces, shapes = layout.convert("fn", fn)
    if shapes.size == 0:
        raise ValueError("`fn` returned no pieces, so there is no largest one to minimise.")
    smoothing = None if smoothing is None else jnp.asarray(smoothing, layout.dtype)
    problem = Problem("minimax", pieces, smoothing=smoothing, **layout.constraints)
    if solver is not None:
        problem = solver.extend(problem, layout.x0, layout.shapes, shapes, layout.args)
    choice = Choice(solver, PrimalDualCuts(), convex)
    return layout.solution(solve(problem, choice, layout.start(shapes), options), shapes)

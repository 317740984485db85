"""Minimise a convex function with kinks."""

from dataclasses import replace
from typing import Literal

import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import ArrayLike, PyTree

from .._core.compiled import compiled
from .._core.loop import Options
from .._core.problem import Problem
from .._core.solution import Solution
from .._core.solve import solve
from .._core.solver import AbstractSolver
from .._solvers.proximal import ProximalACCPM
from .._trace.calling import UserFunction, check_function
from .black_box import Sum
from .choice import Choice, read_convex, read_smoothing
from .common import Inputs, Layout, read_inputs, read_options, retraced
from .keywords import entry_point
from .warm_start import WarmStart


@entry_point("PrimalDualCuts")
def minimise(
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
    """Minimise the convex scalar `fn(x, args)`, which need not be smooth.

    Args:
        fn: a JAX function, a `Sum` of terms, or an `oracle`.
        x0: the start, any PyTree. It need not meet the constraints.
        args: data for `fn` and the constraints, any PyTree.
        solver: by default `PrimalDualCuts()` if the kinks can be lifted, which `explain` reports,
            and otherwise `ProximalACCPM()`.
        lower: a lower bound on x, broadcast against it. No function is called outside the bounds.
        upper: an upper bound, likewise.
        inequality: a convex function, with `inequality(x, args) <= 0` in every entry.
        equality: an affine function, with `equality(x, args) == 0` in every entry.
        smoothing: if positive, return the centre at which each dual times its slack has this
            value. It is smooth in the data, and optimal within `smoothing` for each branch.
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
        The point and its certificate.
    """
    checked = ProximalACCPM() if solver is None else solver
    options = read_options(
        "minimise", checked, max_steps, history, progress, throw, differentiate, compute_dtype
    )
    check_function("fn", fn)
    convex = read_convex(convex, fn, inequality)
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
    return _minimise(
        *retraced(fn, inputs), read_smoothing(smoothing, solver), solver, options, convex
    )


@compiled
def _minimise(
    fn: UserFunction,
    inputs: Inputs,
    smoothing: ArrayLike | None,
    solver: AbstractSolver | None,
    options: Options,
    convex: bool,
) -> Solution:
    layout = Layout(inputs, convex)
    rows, shapes = layout.convert("fn", fn.fn if isinstance(fn, Sum) else fn)
    if shapes.size == 0:
        raise ValueError("`fn` returned no numbers, so there is nothing to minimise.")
    if shapes.size > 1 and not isinstance(fn, Sum):
        raise ValueError(
            f"`minimise` needs a scalar, but `fn` returned shape "
            f"{shapes.structure.unflatten(shapes.shapes)}. Pass `jaxcuts.Sum(fn)` to minimise the "
            "sum of the entries, or call `minimax` to minimise the largest. If `fn` returns a "
            "value and a subgradient, pass `jaxcuts.oracle(fn)`."
        )
    groups = jnp.arange(shapes.size, dtype=jnp.int32) if shapes.size > 1 else None
    smoothing = None if smoothing is None else jnp.asarray(smoothing, layout.dtype)
    problem = Problem("minimise", rows, smoothing=smoothing, **layout.constraints)
    problem = replace(problem, groups=groups, group_count=shapes.size)
    total = None if groups is None else layout.convert("fn", fn)[0]
    choice = Choice(solver, ProximalACCPM(), convex, total)
    return layout.solution(solve(problem, choice, layout.start(), options))


minimize = minimise

"""Many independent blocks, tied only by limits on their total usage."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, PyTree

from .._core.compiled import compiled
from .._core.flatten import Held, Shapes, as_arrays, flatten, working_dtype
from .._core.loop import Options
from .._core.report import Duals, Report, Start, Vector
from .._core.solution import Multipliers, Solution
from .._core.solve import solve
from .._core.solver import AbstractSolver
from .._numerics.box import inside
from .._solvers.cutting import AbstractCuttingPlanes
from .._solvers.prices import Blocks, Market, PriceSearch, averaged_decisions
from .._solvers.prices.market import Replies
from .._solvers.proximal import ProximalACCPM
from .._trace.calling import check_function
from .._trace.retraced import Retraced
from .bounds import broadcast_bound
from .common import _check_warm, examples, read_options, widened
from .keywords import entry_point

Block = Callable[[PyTree, PyTree], tuple]


@entry_point("ProximalACCPM")
def decompose(
    block: Block,
    args: PyTree,
    limit: PyTree,
    *,
    equal: PyTree = False,
    prices: PyTree = None,
    solver: AbstractSolver | None = None,
    max_steps: int | None = None,
    warm_start: Solution | None = None,
    history: bool = False,
    progress: bool = False,
    throw: bool = True,
    differentiate: Literal["all", "objective"] = "all",
    compute_dtype: DTypeLike | None = None,
) -> Solution:
    """Minimise the blocks' total cost, subject to their total usage being at most `limit`.

    Args:
        block: `block(prices, args_b)` returns the `(decision, cost, usage)` of one block that
            minimises `cost + prices · usage`. Both `prices` and `usage` are shaped like `limit`.
            If there is no minimum it returns a direction of endless descent, with the cost and
            usage of one unit of it, and `True` as a fourth output. So it does if the least cost is
            finite, but is only approached along that direction. It is called under `vmap`.
        args: a PyTree of arrays, each with one leading entry for each block.
        limit: an array or PyTree. A row whose limit is +inf is left free.
        equal: where true, the usage must equal the limit, and the price may be negative.
        prices: where to start, broadcast against `limit`. The default is near zero.
        solver: a cutting-plane solver, `ProximalACCPM()` by default.
        max_steps: the step limit. A step calls every block once.
        warm_start: an earlier `Solution` to start from, in place of `prices`.
        history: whether to record the prices (as `history.x`), the cost and the dual value.
        progress: whether to draw a progress bar.
        throw: whether a failure raises an error. Otherwise it is only reported in `result`.
        differentiate: `"objective"` treats the decisions and the prices as constants.
        compute_dtype: that of the solver's arithmetic. By default it is float64 for a solver that
            factorises a matrix, except on a TPU. The results have the dtype of the input.

    Returns:
        `x` is a weighted average of the blocks' decisions, and `objective` the same average of
        their costs. The prices are `multipliers.coupling`, and `lower_bound` is their dual value.
    """
    solver = ProximalACCPM() if solver is None else solver
    options = read_options(
        "decompose", solver, max_steps, history, progress, throw, differentiate, compute_dtype
    )
    assert isinstance(solver, AbstractCuttingPlanes)
    check_function("block", block)
    with jax.ensure_compile_time_eval():
        limit, equal, prices = (
            as_arrays(t, integers=True) for t in (limit, _listed(equal), prices)
        )
        args = _listed(as_arrays(args, integers=False))
    _check_blocks(args)
    if limit is None or not all(eqx.is_array(leaf) for leaf in jax.tree.leaves(limit)):
        raise TypeError(f"`limit` must be numbers, but is {limit!r}.")
    if any(jnp.iscomplexobj(leaf) for leaf in jax.tree.leaves((limit, prices))):
        raise TypeError("`limit` and `prices` must be real, but one is complex.")
    memory = None
    if warm_start is not None:
        if not isinstance(warm_start, Solution) or warm_start.multipliers.coupling is None:
            raise TypeError("`warm_start` must be a `Solution` of `decompose`. See also `prices`.")
        prices, memory = warm_start.multipliers.coupling, warm_start._memory
        _check_warm("prices", prices, Shapes.of(limit))
    search = PriceSearch(solver, rtol=solver.rtol, atol=solver.atol)
    block, args = _retraced(block, args, limit, prices), eqx.filter(args, eqx.is_array)
    return _decompose(block, args, limit, equal, prices, memory, search, options)


def _retraced(block: Block, args: PyTree, limit: PyTree, prices: PyTree) -> Retraced:
    def first(leaf: Any) -> Any:
        return jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype) if hasattr(leaf, "dtype") else leaf

    like, (args, _) = examples(limit, (args, prices))
    try:
        return Retraced.of(block, like, jax.tree.map(first, args))
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise TypeError(
            "`block` could not be traced. Branch with `jnp.where`, and call NumPy or other host "
            'code through `jax.pure_callback(..., vmap_method="sequential")`.'
        ) from error


def _listed(tree: PyTree) -> PyTree:
    """Lists of Python integers or booleans as arrays."""

    def is_list(node: Any) -> bool:
        leaves = jax.tree.leaves(node) if isinstance(node, list) else []
        return bool(leaves) and all(isinstance(leaf, int) for leaf in leaves)

    return jax.tree.map(lambda n: np.asarray(n) if is_list(n) else n, tree, is_leaf=is_list)


def _check_blocks(args: PyTree) -> None:
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(args) if eqx.is_array(leaf)]
    counts = {shape[:1] for shape in shapes}
    if len(counts) != 1 or counts & {(), (0,)}:
        raise ValueError(
            "Every array in `args` needs one leading entry for each block, and there must be at "
            f"least one, but their shapes are {shapes}. Let `block` close over shared data."
        )


def _per_row(name: str, value: PyTree, limit: PyTree, dtype: Any) -> Vector:
    try:
        return flatten(broadcast_bound(name, value, limit, 0.0), dtype)
    except ValueError as error:
        raise ValueError(
            f"`{name}` does not broadcast against `limit`: its shape is "
            f"{jax.tree.map(np.shape, value)}, and not {jax.tree.map(np.shape, limit)}."
        ) from error


def _read_reply(reply: Any, rows: Shapes, dtype: Any) -> Replies:
    """One block's answer, checked and made flat."""
    if not isinstance(reply, tuple | list) or len(reply) not in (3, 4):
        raise TypeError(
            "`block` must return `(decision, cost, usage)`, and may add whether that is a ray, "
            f"but it returned {reply!r}."
        )
    decision, cost, usage, *ray = reply
    for name, scalar in zip(("cost", "ray flag"), (cost, *ray), strict=False):
        if not eqx.is_array_like(scalar) or np.size(scalar) != 1:  # pyright: ignore
            raise ValueError(f"A block's {name} must be a single number, but is {scalar!r}.")
    if any(jnp.iscomplexobj(leaf) for leaf in jax.tree.leaves(reply)):
        raise TypeError("`block` must return real numbers, but returned complex ones.")
    flat = flatten(usage, dtype)
    listed = isinstance(usage, list | tuple) and rows.shapes == ((flat.size,),)
    if not (Shapes.of(usage) == rows or listed or flat.size == rows.size == 1):
        raise ValueError(
            f"A block's usage has shape {jax.tree.map(np.shape, usage)}, but must be shaped like "
            f"`limit`, {rows.structure.unflatten(rows.shapes)}."
        )
    return (
        jax.tree.map(lambda leaf: jnp.asarray(leaf).astype(dtype), decision),
        flatten(cost, dtype)[0],
        _padded(flat, 0.0),
        jnp.asarray(ray[0]).reshape(()).astype(bool) if ray else None,
    )


def _padded(rows: Vector, filler: float) -> Vector:
    """With no coupling at all, one row that is free stands in."""
    return rows if rows.size else jnp.full(1, filler, rows.dtype)


def _decided(differentiate: str, market: Market, report: Report, solution: Solution) -> Solution:
    """The solver's x is the prices, and the user's is the decisions."""
    decisions = Held(averaged_decisions(market, report, differentiate))
    return replace(solution, _x=decisions, weights=None, multipliers=Multipliers(coupling=report.x))


@compiled
def _decompose(
    block: Block,
    args: PyTree,
    limit: PyTree,
    equal: PyTree,
    prices: PyTree,
    memory: PyTree,
    search: PriceSearch,
    options: Options,
) -> Solution:
    dtype, rows = working_dtype(args, limit, prices), Shapes.of(limit)
    args = widened(args, dtype)

    def replies(prices: Vector) -> Replies:
        def reply(data: PyTree) -> Replies:
            return _read_reply(block(rows.unflatten(prices), data), rows, dtype)

        return eqx.filter_vmap(reply)(args)

    free = _padded(_per_row("equal", equal, limit, dtype), 0.0) != 0
    lower = jnp.where(free, -jnp.inf, 0).astype(dtype)
    x = _padded(_per_row("prices", prices, limit, dtype), 0.0)
    # Many blocks are at their worst at a price of zero.
    x = jnp.where(x > lower, x, 0.01) if memory is None else inside(x, lower, None)
    blocks = Blocks.of(replies, _padded(flatten(limit, dtype), np.inf))
    market = Market("decompose", blocks, lower=lower)
    start = Start(x, None if memory is None else Duals(), memory)
    flat = solve(market, search, start, options, functools.partial(_decided, options.differentiate))

    def shaped(prices: Array) -> PyTree:
        return rows.unflatten(jnp.where(jnp.isnan(prices), prices, blocks.charged(prices)))

    history = flat.history and replace(flat.history, _x=Held(shaped(flat.history.x)))
    multipliers = Multipliers(coupling=shaped(flat.multipliers.coupling))
    return replace(flat, multipliers=multipliers, history=history)

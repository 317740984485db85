"""Minimise a linear function over the part of an affine space that lies in a cone."""

from dataclasses import replace
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import JAXSparse
from jax.typing import DTypeLike
from jaxtyping import Array, PyTree

from .._core.compiled import compiled
from .._core.flatten import Shapes, as_arrays, flatten
from .._core.listener import tell
from .._core.loop import Options
from .._core.report import Vector
from .._core.solution import Solution
from .._core.solve import solve
from .._core.solver import AbstractSolver
from .._numerics.product_cone import ProductCone
from .._solvers.interior import PrimalDualCuts
from .._solvers.interior.conic import DualForm
from .._solvers.radial import SmoothedRadial
from .._solvers.radial.conic import ConicProblem
from .._trace.lift import Obstacle
from .._trace.retraced import Retraced
from .._trace.structure import is_affine
from ..cones import AbstractCone
from .common import Inputs, Layout, examples, read_inputs, read_options
from .keywords import entry_point
from .matrices import Entries

#: A solver keeps about seventy arrays of this size, which in float64 take 17 GB.
_MOST_ENTRIES = 30_000_000


@entry_point("PrimalDualCuts")
def conic(
    c: PyTree,
    A: Any,
    b: PyTree,
    cone: PyTree,
    *,
    interior: PyTree = None,
    solver: AbstractSolver | None = None,
    max_steps: int | None = None,
    warm_start: Solution | None = None,
    history: bool = False,
    progress: bool = False,
    throw: bool = True,
    differentiate: Literal["all", "objective"] = "all",
    compute_dtype: DTypeLike | None = None,
) -> Solution:
    """Minimise ⟨c, x⟩ subject to `A x = b`, with x in `cone`.

    Args:
        c: the cost, any PyTree of arrays. x is shaped like it.
        A: a dense or sparse matrix on x flattened (leaves in order, each by rows), or a linear
            function of x. `None`, with `b=None`, if there are no equalities.
        b: the right-hand side, shaped like `A`'s output.
        cone: one of `jaxcuts.cones`, or a PyTree of them shaped like `c`, which is their product.
        interior: for a radial solver, a point with `A x = b` strictly inside the cone. If there
            is none, or it is not such a point, the solver searches for one.
        solver: by default `PrimalDualCuts()`. With `interior`, a cone of your own, or a problem
            past that solver's size limit, it is `SmoothedRadial()`.
        max_steps: the step limit. The solver chooses it by default.
        warm_start: an earlier `Solution` to start from.
        history: whether to record the best point and the bound after each step.
        progress: whether to draw a progress bar.
        throw: whether a failure raises an error. Otherwise it is only reported in `result`.
        differentiate: `"objective"` treats x and the duals as constants, and needs no linear solve.
        compute_dtype: that of the solver's arithmetic. By default it is float64 for a solver that
            factorises a matrix, except on a TPU. The results have the dtype of the input.

    Returns:
        The point and its certificate. With y `multipliers.equality`, `multipliers.cone` is the
        dual slack c + Aᵀy.
    """
    solver = SmoothedRadial() if solver is None and interior is not None else solver
    checked = PrimalDualCuts() if solver is None else solver
    options = read_options(
        "conic", checked, max_steps, history, progress, throw, differentiate, compute_dtype
    )
    if (
        size := sum(leaf.size for leaf in jax.tree.leaves(c) if eqx.is_array(leaf))
    ) > _MOST_ENTRIES:
        raise ValueError(
            f"x has {size:,} entries, which is past the memory limit of `conic`: {_MOST_ENTRIES:,}."
        )
    if (A is None) != (b is None):
        raise ValueError("`A` and `b` must be given together, or both be `None`.")
    if hasattr(A, "tocoo"):
        A = Entries.of(A)
    with jax.ensure_compile_time_eval():
        c, A, b, interior = (as_arrays(tree, integers=True) for tree in (c, A, b, interior))
    for name, tree in (
        ("c", c),
        ("b", b),
        ("interior", interior),
        ("A", None if callable(A) else A),
    ):
        if any(eqx.is_array(leaf) and jnp.iscomplexobj(leaf) for leaf in jax.tree.leaves(tree)):
            raise TypeError(f"`{name}` is complex, but `conic` takes real numbers.")
    shapes = Shapes.of(c)
    if shapes.size == 0 or not all(map(eqx.is_array, jax.tree.leaves(c))):
        raise ValueError(f"`c` must be an array or a PyTree of arrays, not empty, but is {c!r}.")
    if interior is not None and Shapes.of(interior) != shapes:
        raise ValueError(
            f"`interior` must be shaped like `c`, {jax.tree.map(np.shape, c)}, but has shape "
            f"{jax.tree.map(np.shape, interior)}."
        )
    product = _read_cone(cone, c)
    if not (A is None or callable(A) and not _is_matrix(A)):
        _check_matrix(A, b, shapes.size)
    x0 = (
        jax.tree.map(lambda leaf: np.zeros(np.shape(leaf), bool), c)
        if interior is None
        else interior
    )
    if callable(A) and not _is_matrix(A):
        A = Retraced.of(A, examples(x0, (c, A, b))[0])
    equality = None if A is None else _residual
    inputs = read_inputs(x0, (c, A, b), options, equality=equality, warm_start=warm_start)
    return _conic(inputs, product, solver, options)


def _is_matrix(A: Any) -> bool:
    return eqx.is_array(A) or isinstance(A, Entries | JAXSparse)


def _check_matrix(A: Any, b: PyTree, size: int) -> None:
    if not _is_matrix(A):
        raise TypeError(f"`A` must be a matrix or a linear function, but is {A!r}.")
    wanted = (Shapes.of(b).size, size)
    if tuple(A.shape) != wanted:
        raise ValueError(
            f"`A` must have shape {wanted}, a row for each entry of `b` and a column for each "
            f"entry of `c`, but has shape {tuple(A.shape)}."
        )


def _read_cone(cone: PyTree, c: PyTree) -> ProductCone:
    """One cone for each leaf of `c`. A cone that stands for a subtree serves each of its leaves."""

    def is_cone(node: Any) -> bool:
        return isinstance(node, AbstractCone)

    def spread(one: Any, subtree: PyTree) -> list[AbstractCone]:
        return [one] * len(jax.tree.leaves(subtree))

    given, structure = jax.tree.flatten(cone, is_leaf=is_cone)
    for one in given or [cone]:
        if isinstance(one, type) and issubclass(one, AbstractCone):
            raise TypeError(f"A cone must be an instance: write `{one.__name__}()`.")
        if not is_cone(one):
            raise TypeError(
                f"`cone` must be made of the cones in `jaxcuts.cones`, but holds {one!r}."
            )
    try:
        subtrees = structure.flatten_up_to(c)
    except (TypeError, ValueError):
        raise ValueError(
            f"`cone` must be shaped like `c`, but it is {cone!r} and `c` has shape "
            f"{jax.tree.map(np.shape, c)}."
        ) from None
    cones = [one for pair in zip(given, subtrees, strict=True) for one in spread(*pair)]
    shapes = Shapes.of(c).shapes
    for one, shape in zip(cones, shapes, strict=True):
        one.check(shape)
    return ProductCone(tuple(cones), shapes)


def _cost(x: PyTree, data: tuple) -> Array:
    flat = flatten(x, jax.tree.leaves(x)[0].dtype)
    return flatten(data[0], flat.dtype) @ flat


def _residual(x: PyTree, data: tuple) -> PyTree:
    """A x − b, shaped like b."""
    _, A, b = data
    dtype, shapes = jax.tree.leaves(x)[0].dtype, Shapes.of(b)
    if _is_matrix(A):
        image = (A if isinstance(A, Entries) else A.astype(dtype)) @ flatten(x, dtype)
    else:
        image = A(x)
        if Shapes.of(image).size != shapes.size:
            raise ValueError(
                f"`A` returned shape {jax.tree.map(np.shape, image)}, but `b` has shape "
                f"{jax.tree.map(np.shape, b)}."
            )
    return shapes.unflatten(flatten(image, dtype) - flatten(b, dtype))


def _chosen(problem: ConicProblem, x: Vector, solver: AbstractSolver | None) -> AbstractSolver:
    if isinstance(solver, PrimalDualCuts):
        return DualForm(rtol=solver.rtol, atol=solver.atol)
    if solver is not None:
        return solver
    if (misfit := DualForm().misfit(problem, x)) is None:
        return DualForm()
    tell(Obstacle(misfit, "", ""))
    return SmoothedRadial()


@compiled
def _conic(
    inputs: Inputs, cone: ProductCone, solver: AbstractSolver | None, options: Options
) -> Solution:
    layout = Layout(replace(inputs, equality=None))
    if inputs.equality is not None:
        if not is_affine(layout.convert("A", _residual)[0], layout.x0):
            raise ValueError("`A` must be linear in x, but its derivative depends on x.")
        layout = Layout(inputs)
    cost, _ = layout.convert("c", _cost)
    apex = jnp.where(cone.free, -jnp.inf, jnp.zeros_like(layout.x0))
    problem = ConicProblem("conic", cost, lower=apex, cone=cone, **layout.constraints)
    flat = solve(problem, _chosen(problem, layout.x0, solver), layout.start(), options)
    solution, slack = layout.solution(flat), layout.shapes.unflatten(flat.multipliers.lower)
    return replace(solution, multipliers=replace(solution.multipliers, cone=slack))

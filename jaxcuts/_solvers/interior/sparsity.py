"""The choice between the dense and the sparse `KKTSolver`, from their costs at trace time."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from ..._core.problem import Problem
from ..._core.report import Scalar, Vector
from ..._linalg.bordered import with_border
from ..._linalg.elimination import Cost, Graph
from ..._linalg.planning import MOST_ENTRIES, elimination_of
from ..._linalg.symbolic import LOOP_PRICE
from ..._numerics.platform import traced_for
from ..._terms.kinds import term_for
from ..._terms.term import Groups, spread, total
from ..._trace.concrete import FEWEST_VARIABLES
from ..._trace.lift import Kink
from ..._trace.sparsity import NoPattern, sparse_slopes_of
from . import settings
from .model import kinks_of, outputs

MOST_VARIABLES = 10_000
#: Sparse factors may take as many multiplications as the largest dense ones.
_MOST_WORK = MOST_VARIABLES**3 // 6


class Form(NamedTuple):
    """A way to solve Newton's equations, in words that follow "solved as", and its cost."""

    sparse: bool
    words: str
    cost: Cost


def _rows_of(kink: Kink) -> int:
    return kink.groups * {"pair": 1, "eigenvalue": kink.branches**2}.get(kink.kind, kink.branches)


def count_rows(problem: Problem, x: Vector) -> int:
    """The rows of the pieces, the kinks and the constraints, without the bounds."""
    shapes = jax.eval_shape(lambda: replace(problem.rows(x), lower=None, upper=None))
    rows = sum(leaf.size for leaf in jax.tree.leaves(shapes))
    return rows + sum(map(_rows_of, kinks_of(problem.fn) + kinks_of(problem.inequality)))


def dense_fits(size: int, rows: int) -> bool:
    """Whether the dense solver is within its memory limit."""
    return size <= MOST_VARIABLES and size * (size + rows) <= MOST_ENTRIES


def _sketch(problem: Problem, x: Vector, unknown: Scalar) -> tuple[Scalar, list[Array]]:
    """A Lagrangian and some roots with the patterns of the true ones. The values mean nothing."""
    kinks, roots = kinks_of(problem.fn) + kinks_of(problem.inequality), []

    def mixed(rows: Array) -> Array:
        return rows if rows.ndim == 1 else rows + spread(total(rows), rows)

    def level(k: int, arguments: PyTree) -> Groups:
        term = term_for(kinks[k], lax.stop_gradient(arguments))
        roots.append(mixed(term.rows(arguments := term.masked(arguments))))
        return term.passed_on(term.pairing(term.even_dual() + unknown, arguments))

    pieces, rows = outputs(problem, x, level)
    roots += [mixed(pieces[:, None])] if len(pieces) > 1 else []
    roots += [] if rows is None else [rows]
    roots += [] if problem.equality is None else [problem.equality(x)]
    return jnp.sum(pieces) + (0 if rows is None else jnp.sum(rows)), roots


def _sparse_form(problem: Problem, x: Vector) -> Form:
    """It raises `NoPattern` with the reason if there is none."""
    found = []

    def trace(x: Vector) -> None:
        unknown = x[0]
        # The rows come first: they are the quicker to trace, and the likelier to be dense.
        roots = sparse_slopes_of(lambda x: _sketch(problem, x, unknown)[1], x, strict=True)
        slope = jax.grad(lambda x: _sketch(problem, x, unknown)[0])
        hessian = sparse_slopes_of(slope, x, strict=True)
        found.extend([Graph.of(x.size, hessian, roots), sum(a.rank for a in (hessian, *roots))])

    jax.eval_shape(trace, x)
    # Every platform gets the same form, since their programs share what they find.
    with traced_for("cpu"):
        plan = elimination_of(found[0])
    if plan is None:
        raise NoPattern("rows that overlap too much")
    border, cost = with_border(plan, found[1])
    if cost.entries > MOST_ENTRIES or cost.work > _MOST_WORK:
        raise NoPattern("rows that overlap too much")
    return Form(True, f"{plan} and a dense border of {border:,}" if border else str(plan), cost)


def form_of(problem: Problem, x: Vector) -> Form:
    """The cheaper form among those that fit. If none does, it is the dense one."""
    size, rows = x.size, count_rows(problem, x)

    def dense(reason: str) -> Form:
        cost = Cost(size**2 * (size // 6 + rows + 2 * LOOP_PRICE), size * (size + rows))
        return Form(False, f"a dense matrix: {reason}", cost)

    if size < FEWEST_VARIABLES:
        return dense(f"no pattern is looked for with fewer than {FEWEST_VARIABLES}")
    try:
        sparse = _sparse_form(problem, x)
    except NoPattern as error:
        return dense(f"the pattern is made dense by {error}")
    other = dense("its sparse factors would cost more")
    cheaper = settings.SPARSE_GAIN * sparse.cost.work < other.cost.work
    return sparse if cheaper or not dense_fits(size, rows) else other


def describe_sparsity(problem: Problem, x: Vector) -> str:
    """Which `KKTSolver` a lifted problem gets, why, and at what cost. Nothing is compiled."""
    _, words, (work, entries) = form_of(problem, x)
    return (
        f"Newton's equations in {x.size:,} variables are solved as {words}. A step costs about "
        f"{work:.0e} multiplications and {entries * x.dtype.itemsize / 1e6:.2g} MB."
    )

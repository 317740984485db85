"""The choice between the dense and the banded `KKTSolver`, from their costs at trace time."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from ..._core.problem import Problem
from ..._core.report import Scalar, Vector
from ..._linalg.ordering import Ordering
from ..._numerics.sparse import SparseSlopes
from ..._terms.kinds import term_for
from ..._terms.term import Groups, spread, total
from ..._trace.concrete import FEWEST_VARIABLES
from ..._trace.lift import Kink
from ..._trace.sparsity import NoPattern, sparse_slopes_of
from . import settings
from .model import kinks_of, outputs

MOST_VARIABLES = 10_000
#: The most entries allowed in the Newton matrix and the Jacobian together: 2 GB in float64.
MOST_ENTRIES = 250_000_000
#: A band may take as many multiplications as the largest dense factorisation.
_MOST_WORK = MOST_VARIABLES**3 // 6


class Cost(NamedTuple):
    """The multiplications of one factorisation, and the entries that are stored for it."""

    work: int
    entries: int


class Band(NamedTuple):
    """The form that Newton's matrix can be given."""

    bandwidth: int
    border: int
    cost: Cost

    @property
    def fits(self) -> bool:
        return self.cost.entries <= MOST_ENTRIES and self.cost.work <= _MOST_WORK

    def __str__(self) -> str:
        border = f" and a dense border of {self.border}" if self.border else ""
        return f"a bandwidth of {self.bandwidth:,}{border}"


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
        roots.append(mixed(term.rows(arguments)))
        return term.pairing(term.even_dual() + unknown, arguments)

    pieces, rows = outputs(problem, x, level)
    roots += [mixed(pieces[:, None])] if len(pieces) > 1 else []
    roots += [] if rows is None else [rows]
    roots += [] if problem.equality is None else [problem.equality(x)]
    return jnp.sum(pieces) + (0 if rows is None else jnp.sum(rows)), roots


def _products(slopes: SparseSlopes) -> int:
    """The size of the table from which SᵀS is summed."""
    pattern = slopes.pattern
    height = int(np.bincount(pattern.columns).max(initial=0))
    return pattern.width * height * pattern.shape[1]


def _band(size: int, hessian: SparseSlopes | None, roots: list[SparseSlopes]) -> Band:
    products = sum(map(_products, roots))
    if settings.BAND_COPIES * products > MOST_ENTRIES:
        raise NoPattern("rows that overlap too much")
    ordering, every = Ordering.of(size, hessian, roots), [hessian, *roots]
    border = len(ordering.border) + 2 * sum(each.rank for each in every if each is not None)
    width = ordering.bandwidth + 1 + border
    work = size * width**2 + products + (settings.BORDER_WORK if border else 0)
    return Band(
        ordering.bandwidth, border, Cost(work, settings.BAND_COPIES * (size * width + products))
    )


def _traced(function: Callable[[Vector], Band], x: Vector) -> Band:
    found = []
    jax.eval_shape(lambda x: found.append(function(x)), x)
    return found[0]


def find_band(problem: Problem, x: Vector) -> Band | str:
    """The band of Newton's matrix, or the operation that makes it dense."""

    def band(x: Vector) -> Band:
        unknown = x[0]
        # The rows come first: they are the quicker to trace, and the likelier to be dense.
        roots = sparse_slopes_of(lambda x: _sketch(problem, x, unknown)[1], x, strict=True)
        slope = jax.grad(lambda x: _sketch(problem, x, unknown)[0])
        hessian = sparse_slopes_of(slope, x, strict=True)
        return _band(x.size, hessian, roots)

    try:
        return _traced(band, x)
    except NoPattern as error:
        return str(error)


class Sparsity(NamedTuple):
    """Whether the solver is the banded one, and the reason as a clause."""

    banded: bool
    reason: str


def sparsity_of(problem: Problem, x: Vector) -> Sparsity:
    """The cheaper `KKTSolver` among those that fit."""
    if x.size < FEWEST_VARIABLES:
        return Sparsity(False, f"no pattern is looked for with fewer than {FEWEST_VARIABLES}")
    if isinstance(band := find_band(problem, x), str):
        return Sparsity(False, f"the pattern is made dense by {band}")
    size, rows = x.size, count_rows(problem, x)
    work = size**2 * (size // 6 + rows)
    if band.fits and (settings.BAND_PRICE * band.cost.work < work or not dense_fits(size, rows)):
        return Sparsity(True, f"the best order found gives {band}")
    return Sparsity(False, f"the best order found gives {band}, which is too wide")


def describe_sparsity(problem: Problem, x: Vector) -> str:
    """A sentence on which `KKTSolver` a lifted problem gets, and why. Nothing is compiled."""
    banded, reason = sparsity_of(problem, x)
    form = "a band" if banded else "a dense matrix"
    return f"Newton's equations in {x.size:,} variables are solved as {form}: {reason}."

"""A sparse Jacobian from a few products: variables that no row reads together move at once."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.interpreters import partial_eval
from jaxtyping import Array, Float, PyTree
from scipy import sparse

from ..._numerics.pattern import ABSENT, REMEMBERED, Indices, Pattern, Table
from ..._numerics.slopes import Rows, Slopes, Vector
from ..._numerics.sparse import LowRank, SparseSlopes
from ..derivatives import slopes_of
from ..interpret import bind
from .detect import MOST_HUBS, Detected, detect, is_long, numbered
from .rules import NoPattern

#: A dense column has at least this many times the entries of the average one.
_DENSE_COLUMN = 8
#: With no pattern, slopes are written out for at most this many variables.
_MOST_DENSE = 10_000


class TracedSlopes(SparseSlopes):
    """Sparse slopes that stay so under a linear map, whose own trace shows what it mixes."""

    def mapped(self, linear: Callable[[Rows], Array]) -> Slopes:
        step = jnp.zeros(self.pattern.shape[1], self.values.dtype)
        try:
            return sparse_slopes_of(lambda step: linear(self.along(step)), step, strict=True)
        except NoPattern:
            return super().mapped(linear)


@functools.lru_cache(REMEMBERED)
def _colours(pattern: Pattern) -> Indices:
    """For each column in turn, the first colour that none of its rows has yet."""
    columns = pattern.matrix.tocsc()
    starts, owners = columns.indptr.tolist(), columns.indices.tolist()
    taken, colours = [0] * pattern.shape[0], []
    for start, stop in zip(starts, starts[1:], strict=False):
        rows, used = owners[start:stop], 0
        for row in rows:
            used |= taken[row]
        lowest = ~used & (used + 1)
        for row in rows:
            taken[row] |= lowest
        colours.append(lowest.bit_length() - 1)
    return np.array(colours, np.int32)


def _linearised(function: Callable[[Vector], PyTree], x: Vector) -> tuple[Any, PyTree]:
    """The derivative as a program that also computes its own coefficients, indices included."""
    trace = jax.make_jaxpr(lambda step: jax.linearize(function, x)[1](step), return_shape=True)
    program, like = trace(x)
    needed, _ = partial_eval.dce_jaxpr(program.jaxpr, [True] * len(program.out_avals), True)
    return type(program)(needed, program.consts), like


def _run(program: Any, found: Detected, step: Vector, given: Array | None) -> tuple[list, list]:
    """The outputs and the hubs. What reads a hub sees its `given` value, if there is one."""
    seen = []

    def cut(key: tuple[int, int], result: Array, aval: Any) -> Array:
        if (hubs := found.hubs.get(key)) is None:
            return result
        seen.append(Table(hubs.places)(result).astype(step.dtype))
        if given is None:
            return result
        sources = np.full(aval.size, ABSENT)
        sources[hubs.places] = hubs.first + np.arange(len(hubs.places))
        new = jnp.where(sources == ABSENT, result.ravel(), Table(sources)(given).astype(aval.dtype))
        return new.reshape(aval.shape)

    return numbered(program, [step], bind, cut), seen


def _hub_gradients(program: Any, found: Detected, x: Vector) -> Float[Array, "hubs size"]:
    _, pull = jax.vjp(
        lambda step: jnp.concatenate(_run(program, found, step, None)[1]), jnp.zeros_like(x)
    )
    return jax.vmap(pull)(jnp.eye(found.hub_count, dtype=x.dtype))[0]


def _decoded(matrix: Any, products: Array, colours: Indices, gradients: Any) -> TracedSlopes:
    """One output's slopes, from its product with each colour and then with each hub."""
    size, count, shape = len(colours), matrix.shape[0], products.shape[1:]
    entries, products = Pattern.of(matrix[:, :size]), products.reshape(len(products), count)
    counts = np.bincount(entries.columns, minlength=size)
    dense = is_long(counts, count) & (counts > _DENSE_COLUMN * counts.mean())
    shared = np.flatnonzero(dense & (dense.sum() <= MOST_HUBS))
    parts, pattern = [], entries
    if len(shared):
        inner = ~np.isin(entries.columns, shared)
        kept = np.ones(inner.sum(), bool), (entries.rows[inner], entries.columns[inner])
        pattern = Pattern.of(sparse.csr_array(kept, entries.shape))
        columns = jnp.where(matrix[:, shared].toarray().T, products[colours[shared]], 0)
        parts.append((columns, jax.nn.one_hot(shared, size, dtype=products.dtype)))
    if len(hubs := np.unique(matrix[:, size:].tocoo().col)):
        left = products[colours.max() + 1 + hubs]
        parts.append((jnp.where(matrix[:, size + hubs].toarray().T, left, 0), gradients[hubs]))
    low_rank = LowRank(*map(jnp.concatenate, zip(*parts, strict=True))) if parts else None
    values = pattern.table(colours[pattern.columns].astype(int) * count + pattern.rows)(products)
    return TracedSlopes(pattern, shape, values, low_rank, tuple(shared.tolist()))


def sparse_slopes_of(
    function: Callable[[Vector], PyTree], x: Vector, *, strict: bool = False
) -> PyTree:
    """The derivative of each output, as `SparseSlopes`.

    If the trace shows no pattern they are dense ones, or with `strict` it raises `NoPattern`.
    """
    program, like = _linearised(function, x)
    if not program.out_avals:
        return like
    try:
        found = detect(program)
    except NoPattern as error:
        if strict:
            raise
        if x.size > _MOST_DENSE:
            raise ValueError(
                f"A derivative in {x.size:,} variables is made dense by {error}, and is past the "
                f"memory limit of {_MOST_DENSE:,} variables."
            ) from None
        return slopes_of(function, x)
    colours = _colours(Pattern(sparse.vstack([each[:, : x.size] for each in found.matrices])))
    first_hub = int(colours.max()) + 1

    def product(number: Array) -> list[Array]:
        hubs = first_hub + jnp.arange(found.hub_count, dtype=jnp.int32)
        step, given = ((number == each).astype(x.dtype) for each in (colours, hubs))
        return [jnp.asarray(each) for each in _run(program, found, step, given)[0]]

    products = jax.vmap(product)(jnp.arange(first_hub + found.hub_count, dtype=jnp.int32))
    gradients = _hub_gradients(program, found, x) if found.hubs else None
    slopes = [
        _decoded(*each, colours, gradients) for each in zip(found.matrices, products, strict=True)
    ]
    return jax.tree.unflatten(jax.tree.structure(like), slopes)

"""Forms of a few operations that are several times faster on a CPU when the arrays are small.

A library call would cost more than its arithmetic, and XLA sums a vector one entry at a time.
The barriers keep XLA from merging these forms with their neighbours, which undoes the gain.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import lax
from jax.experimental.layout import Layout, with_layout_constraint
from jaxtyping import Array, Float

from .._numerics.control import entry, fori_loop, with_entry
from .._numerics.factor import diagonal_of

Matrix = Float[Array, "rows columns"]
Axes = tuple[Sequence[int], Sequence[int]]
Form = Callable[..., Array | list[Array]]

#: XLA reduces this many entries in one pass, and it is the most rows that the loops here take.
SHORT = 32
LANES = 16
#: XLA hands a reduction of this many entries to a library, and with it to other threads.
LIBRARY_ENTRIES = 4096
#: A larger operation repays a library and its threads.
MOST_ENTRIES = 2**14
#: The most terms that are written out one by one.
MOST_TERMS = 8
#: XLA multiplies this many rows by a vector at once.
TILE = 8
#: So few rows are taken one by one.
FEW_ROWS = 3
REDUCTIONS = {
    "reduce_sum": (lax.reduce_sum, lax.add),
    "reduce_max": (lax.reduce_max, lax.max),
    "reduce_min": (lax.reduce_min, lax.min),
    "reduce_and": (lax.reduce_and, lax.bitwise_and),
    "reduce_or": (lax.reduce_or, lax.bitwise_or),
}


def is_small_matrix(aval: Any) -> bool:
    """Whether this is the type of a matrix of floats that suits the forms here."""
    floats = aval.dtype.name in ("float32", "float64")
    return floats and aval.ndim == 2 and 0 < aval.size <= MOST_ENTRIES


def written_out(array: Array) -> Array:
    """The same array, written out once and in row order."""
    if array.ndim > 1:
        array = with_layout_constraint(array, Layout(tuple(range(array.ndim))))
    return lax.optimization_barrier(array)


def _fold(name: str, vector: Array) -> Array:
    """Reduce a vector in `LANES` strands, which fit the processor's vector registers."""
    reduce, combine = REDUCTIONS[name]
    if len(vector) <= SHORT:
        return reduce(vector, (0,))
    lanes = LANES * -(-len(vector) // (LANES * SHORT))
    # Strands that leave no remainder spare an operation.
    lanes = next((n for n in range(lanes, SHORT + 1, 4) if len(vector) % n == 0), lanes)
    whole = len(vector) - len(vector) % lanes
    strands = reduce(lax.slice_in_dim(vector, 0, whole).reshape(-1, lanes), (0,))
    total = _fold(name, lax.optimization_barrier(strands))
    if whole == len(vector):
        return total
    return combine(total, _fold(name, lax.slice_in_dim(vector, whole, None)))


def reduce_along(name: str, array: Array, axis: int) -> Array:
    """Reduce one axis, in slices that XLA keeps to itself and takes in one pass."""
    reduce, combine = REDUCTIONS[name]
    length = array.shape[axis]
    most = min(SHORT, (LIBRARY_ENTRIES - 1) * length // array.size)
    if length > MOST_TERMS * most:
        return reduce(array, (axis,))
    parts = jnp.array_split(array, -(-length // most), axis)
    total = functools.reduce(combine, [reduce(part, (axis,)) for part in parts])
    # A transposition that joined the sum would have it read across the rows.
    return written_out(total) if total.ndim > 1 else total


def _outer_products(left: Matrix, right: Matrix) -> Matrix:
    """`left.T @ right`."""
    left, right = written_out(left), written_out(right)
    if len(left) <= SHORT and left.size * right.shape[1] <= MOST_ENTRIES:
        return reduce_along("reduce_sum", left[:, :, None] * right[:, None, :], 0)
    count, rest = divmod(len(left), MOST_TERMS)

    def add(total: Matrix, start: Array | int, terms: int) -> Matrix:
        parts = [
            lax.dynamic_slice_in_dim(a, start, terms, 0, allow_negative_indices=False)
            for a in (left, right)
        ]
        return sum((a[:, None] * b[None, :] for a, b in zip(*parts, strict=True)), total)

    total = jnp.zeros((left.shape[1], right.shape[1]), left.dtype)
    if count:
        total = fori_loop(0, count, lambda j, total: add(total, j * MOST_TERMS, MOST_TERMS), total)
    return add(total, count * MOST_TERMS, rest)


def _row_by_row(left: Matrix, right: Matrix, start: int) -> Matrix:
    """`left @ right.T`, with zeros for the rows before `start`."""
    left, blank = written_out(left), jnp.zeros((len(left), len(right)), left.dtype)
    return fori_loop(
        start, len(left), lambda j, done: with_entry(done, j, right @ entry(left, j)), blank
    )


def _inner_products(left: Matrix, right: Matrix) -> Matrix:
    """`left @ right.T`."""
    if len(left) > len(right):
        return _inner_products(right, left).T
    return _row_by_row(left, written_out(right), 0)


def _gram(rows: Matrix) -> Matrix:
    """`rows @ rows.T`, of which the blocks above the diagonal are copies."""
    rows, size, blocks = written_out(rows), len(rows), []
    for start in range(0, size, TILE):
        block = _row_by_row(rows, written_out(rows[start : start + TILE]), start)
        blocks.append(jnp.pad(block, ((0, 0), (start, size - start - block.shape[1]))))
    lower = written_out(functools.reduce(jnp.add, blocks))
    row, column = (lax.broadcasted_iota(jnp.int32, lower.shape, axis) for axis in (0, 1))
    return written_out(jnp.where(row >= column, lower, lower.T))


def _cholesky(matrix: Matrix) -> Matrix:
    """The factor `L` of the top square, and below it any further rows times `L⁻ᵀ`.

    As with LAPACK, what lies above the diagonal means nothing.
    """
    size, columns = matrix.shape[1], written_out(matrix.T)

    def advance(j: Array, upper: Matrix) -> Matrix:
        # Each term of a sum waits for the last, and several short sums wait side by side.
        terms = jnp.array_split(entry(upper, j, 1)[:, None] * upper, -(-size // MOST_TERMS))
        row = entry(columns, j) - sum(jnp.sum(part, axis=0) for part in terms)
        row = lax.optimization_barrier(row)
        return with_entry(upper, j, row * (1 / jnp.sqrt(entry(row, j))))

    upper = fori_loop(0, size, advance, jnp.zeros_like(columns))
    return jnp.where(upper[-1, size - 1] > 0, upper, jnp.nan).T


def _inverse_root(matrix: Matrix) -> Matrix:
    """One sweep for the factor and its inverse, since most of a sweep goes on waiting."""
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    return _cholesky(jnp.concatenate([matrix.T, identity], axis=1).T)[len(matrix) :]


def _substitute(triangle: Matrix, targets: Matrix, lower: bool, transpose: bool) -> Matrix:
    size, forward, pivots = len(targets), lower != transpose, diagonal_of(triangle)

    def sweep(advance: Callable[[Array, Any], Any], start: Any) -> Any:
        return fori_loop(0, size, lambda j, a: advance(j if forward else size - 1 - j, a), start)

    if targets.shape[1] == 1:
        triangle, inverse = written_out(triangle), written_out(1 / pivots)

        def by_entry(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            # The other triangle reaches only entries that are done, so it needs no mask.
            left, done = carry
            found = written_out(entry(left, j) * entry(inverse, j))
            column = entry(triangle, j, int(not transpose))
            return left - found * column, with_entry(done, j, found)

        return sweep(by_entry, (targets[:, 0], jnp.zeros_like(pivots)))[1][:, None]

    columns = triangle if transpose else triangle.T
    after = lax.iota(jnp.int32, size)[None, :] - lax.iota(jnp.int32, size)[:, None]
    # Row j holds the multiples of entry j that the other entries lose.
    shares = jnp.where(after > 0 if forward else after < 0, columns * (1 / pivots)[:, None], 0)

    def by_row(j: Array, left: Matrix) -> Matrix:
        taken = jnp.sum(entry(shares, j, 1)[:, None] * left, axis=0)
        return with_entry(left, j, written_out(entry(left, j) - taken))

    return sweep(by_row, targets) / pivots[:, None]


def small_product(summed: Axes, left: Array, right: Array) -> Array:
    """`dot_general` with no batch axes, and with each operand's free axes made one."""
    # Computed in its merged shape, an operand would divide for the index of each entry.
    operands = [
        written_out(array) if array.ndim > 2 or len(axes) > 1 else array
        for array, axes in zip((left, right), summed, strict=True)
    ]
    free = [[k for k in range(operands[s].ndim) if k not in summed[s]] for s in (0, 1)]
    length = math.prod(left.shape[k] for k in summed[0])
    rows = [operands[s].transpose(*free[s], *summed[s]).reshape(-1, length) for s in (0, 1)]
    columns = [operands[s].transpose(*summed[s], *free[s]).reshape(length, -1) for s in (0, 1)]
    side = int(len(rows[1]) > len(rows[0]))
    matrix, vector, axes = operands[side], rows[1 - side][0], list(summed[side])
    if len(rows[side]) == 1:
        return _fold("reduce_sum", rows[side][0] * vector)
    leading = axes == list(range(len(axes)))
    if len(rows[1 - side]) > 1:
        if leading or length <= SHORT:
            return _outer_products(*columns)
        return _inner_products(*rows)
    # A matrix that is stored in its own shape serves its other readers too.
    if leading:
        matrix = written_out(written_out(matrix).reshape(length, -1))
        if len(matrix) <= SHORT and matrix.size < LIBRARY_ENTRIES:
            # XLA's own product stores its partial sums, and takes the last columns one by one.
            return jnp.sum(vector[:, None] * matrix, axis=0)
        return written_out(vector) @ matrix
    if axes == list(range(matrix.ndim - len(axes), matrix.ndim)):
        return written_out(written_out(matrix).reshape(-1, length)) @ written_out(vector)
    if len(axes) == 1 and axes[0] < matrix.ndim - 1 and length <= SHORT:
        return reduce_along(
            "reduce_sum", matrix * lax.broadcast_in_dim(vector, matrix.shape, axes), *axes
        )
    return written_out(rows[side]) @ written_out(vector)


def _outer(left: Array, right: Array) -> Array:
    """`dot_general` with no axes to sum or share, which joins the operations that read it."""
    shape = left.shape + right.shape
    axes = range(left.ndim), range(left.ndim, len(shape))
    return lax.mul(*map(lax.broadcast_in_dim, (left, right), (shape, shape), axes))


def _vector_of(*scalars: Array) -> Array:
    """`stack` as one operation, where XLA would compile one for each entry."""
    places, vector = lax.iota(jnp.int32, len(scalars)), lax.broadcast(scalars[0], [len(scalars)])
    for place, scalar in enumerate(scalars[1:], 1):
        vector = lax.select(places == place, lax.broadcast(scalar, vector.shape), vector)
    return written_out(vector)


def _rows_of(*rows: Array) -> Array:
    """`stack` as a choice among the rows, which is vectorised where a concatenation is not."""
    shape = (len(rows), *rows[0].shape)
    places = lax.broadcasted_iota(jnp.int32, shape, 0)
    chosen = lax.broadcast(rows[0], shape[:1])
    for place, row in enumerate(rows[1:], 1):
        chosen = lax.select(places == place, lax.broadcast(row, shape[:1]), chosen)
    return chosen


def _reduce_all(name: str, array: Array) -> Array:
    """Reduce every axis. Flattened, a few rows would need a division for each entry's index."""
    if array.ndim > 1 and len(array) <= FEW_ROWS:
        array = functools.reduce(
            REDUCTIONS[name][1], [lax.index_in_dim(array, k) for k in range(len(array))]
        )
    return _fold(name, array.ravel())


def _entries_of(vector: Array) -> list[Array]:
    """`unstack` as an operation for each entry, which joins those that read it."""
    return [lax.index_in_dim(vector, place, keepdims=False) for place in range(len(vector))]


def small_form(equation: Any, repeated: bool = False) -> Form | None:
    """A function of the operands that gives the equation's results faster, if there is one.

    If `repeated`, the operands are all one array.
    """
    name, params = equation.primitive.name, equation.params
    if name == "stack" and equation.outvars[0].aval.ndim == 1 and len(equation.invars) <= 2 * SHORT:
        return _vector_of
    if name == "stack" and params["axis"] == 0 and len(equation.invars) <= FEW_ROWS:
        return _rows_of
    if name == "concatenate" and len(equation.invars) > 2:
        joined = equation.outvars[0].aval
        if joined.ndim == 1 and joined.size <= MOST_ENTRIES:
            # Fused with its readers, it would choose a part anew for each entry.
            return lambda *parts: written_out(lax.concatenate(parts, 0))
    if name == "unstack" and equation.invars[0].aval.ndim == 1:
        return _entries_of
    if name == "jit" and params["name"] == "jaxcuts_inverse_root":
        name = "inverse_root" if len(equation.invars) == len(equation.outvars) == 1 else name
    if name not in ("dot_general", "cholesky", "inverse_root", "triangular_solve", *REDUCTIONS):
        return None
    types = [atom.aval for atom in (*equation.invars, *equation.outvars)]
    shapes, dtypes = [each.shape for each in types], {each.dtype.name for each in types}
    plain = dtypes in ({"float32"}, {"float64"}, {"bool"} if name in REDUCTIONS else None)
    if not plain or not all(0 < math.prod(shape) <= MOST_ENTRIES for shape in shapes):
        return None
    if name == "dot_general":
        summed, shared = params["dimension_numbers"]
        length = math.prod(shapes[0][k] for k in summed[0])
        if not (summed[0] or shared[0]):
            return _outer
        long_rows = len(shapes[0]) == 2 and TILE < shapes[0][0] <= SHORT < length
        if repeated and long_rows and (*summed[0], *summed[1], *shared[0]) == (1, 1):
            return lambda rows, _: _gram(rows)
        if not shared[0] and min(map(math.prod, shapes[:2])) <= SHORT * length:
            return lambda left, right: small_product(summed, left, right).reshape(shapes[-1])
    elif name in REDUCTIONS:
        axes, size = params["axes"], math.prod(shapes[0])
        if not axes:
            return lambda array: array
        if math.prod(shapes[1]) == 1 and size > SHORT:
            return lambda array: _reduce_all(name, array).reshape(shapes[1])
        large = size >= LIBRARY_ENTRIES or shapes[0][axes[0]] > SHORT
        if len(axes) == 1 and (large or len(shapes[1]) > 1):
            return lambda array: reduce_along(name, array, *axes)
    elif len(shapes[0]) == 2 and shapes[0][0] <= SHORT:
        if name != "triangular_solve":
            return _cholesky if name == "cholesky" else _inverse_root
        if params["left_side"] and not params["unit_diagonal"]:
            return lambda a, b: _substitute(a, b, params["lower"], params["transpose_a"])
    return None

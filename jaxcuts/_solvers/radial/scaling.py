"""The computational inner product, ⟨u, v⟩ = Σ u_i v_i / length_i², for a problem of functions.

The steps needed grow as (D̄ / r̂)²: the diameter of a level set over the room around the centre,
both in that inner product. So each variable's length is the width of the level set along it.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from ..._core.flatten import as_arrays, flatten, split_variables
from ..._core.report import Scalar, Vector
from .geometry import UNEVEN, Count, Flag, largest
from .rows import RowGeometry

#: With more variables than this the widths cost too many calls, and are not measured.
MOST_MEASURED = 1000
#: A width is a power of two, whose exponent is found by so many halvings of this range.
_HALVINGS, _EXPONENTS = 6, 32
#: The widths and the default level depend on each other, and are found in turn so many times.
_ROUNDS = 3


def as_lengths(value: Any) -> PyTree:
    """Field converter for `scaling`: new numbers then do not recompile."""
    if value is None:
        return None
    with jax.ensure_compile_time_eval():
        lengths = split_variables(as_arrays(value, integers=True))[0]
    leaves = jax.tree.leaves(lengths)
    known = [np.asarray(leaf) for leaf in leaves if not isinstance(leaf, jax.core.Tracer)]  # pyright: ignore
    if not leaves or not all(np.all((leaf > 0) & np.isfinite(leaf)) for leaf in known):
        raise ValueError(f"`scaling` must hold positive, finite lengths, but is {value!r}.")
    return lengths


def flat_lengths(scaling: PyTree, x: Vector) -> Vector | None:
    """The user's lengths, one for each variable."""
    if scaling is None:
        return None
    lengths = flatten(scaling, x.dtype)
    if lengths.size not in (1, x.size):
        raise ValueError(
            f"`scaling` must be one number, or shaped like x, which has {x.size} entries, but has "
            f"shape {jax.tree.map(np.shape, scaling)}."
        )
    return jnp.broadcast_to(lengths, x.shape)


def _widths(geometry: RowGeometry, x: Vector, level: Scalar) -> Vector:
    """How far each variable can move alone, on its longer side, with the objective below `level`.

    One that is fixed, or meets no limit, gets the largest of the others' widths.
    """
    top, unit = jnp.where(geometry.is_piece, level, 0), jnp.maximum(1, jnp.abs(x))

    def holds(step: Vector) -> Flag:
        point = geometry.within_bounds(x + step)
        return jnp.all(point == x + step) & jnp.all(geometry.rows(point) <= top)

    def exponent(index: Array) -> Scalar:
        axis = jnp.where(jnp.arange(x.size) == index, unit, 0)

        def halve(turn: Array, low: Scalar) -> Scalar:
            middle = low + _EXPONENTS * 0.5 ** turn.astype(x.dtype)
            fits = jax.vmap(holds)(jnp.exp2(middle) * jnp.stack([axis, -axis]))
            return jnp.where(jnp.any(fits), middle, low)

        return lax.fori_loop(0, _HALVINGS, halve, jnp.full((), -_EXPONENTS, x.dtype))

    exponents = lax.map(exponent, jnp.arange(x.size))
    known, widths = (exponents < _EXPONENTS - 1) & ~geometry.fixed, unit * jnp.exp2(exponents)
    widest = largest(jnp.where(known, widths, 0))
    return jnp.where(known, widths, jnp.where(widest > 0, widest, 1))


def measured(
    geometry: RowGeometry, x: Vector, slope: Vector, level: Scalar, given: Flag
) -> tuple[Vector, Scalar, Count]:
    """The lengths at the centre `x`, the level to go with them, and the calls that they took.

    Widths that are nearly even give way to the plain inner product. Otherwise the level, unless it
    is `given`, becomes the objective plus the largest entry of its `slope` in the new units.
    """
    objective = jnp.max(geometry.rows(x)[: geometry.pieces])

    def measure(carry: tuple[Vector, Scalar, Count, Flag]) -> tuple[Vector, Scalar, Count, Flag]:
        _, level, rounds, _ = carry
        widths = _widths(geometry, x, level)
        uneven = (largest(widths) > UNEVEN * jnp.min(widths)) | (rounds > 0)
        higher = objective + largest(slope * widths)
        again = uneven & ~given & (higher > objective) & (rounds + 1 < _ROUNDS)
        lengths = jnp.where(uneven, widths, 1)
        return lengths, jnp.where(again, higher, level), rounds + 1, again

    first = jnp.ones_like(x), level, jnp.zeros((), jnp.int32), jnp.asarray(True)
    lengths, level, rounds, _ = lax.while_loop(lambda carry: carry[3], measure, first)
    return lengths, level, 2 * _HALVINGS * x.size * rounds

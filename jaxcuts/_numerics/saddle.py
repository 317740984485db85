"""Least-norm solutions of the saddle-point system `H u + Cᵀ v = a`, `C u = b`.

Either block may be singular. The caller scales them so that `H` and `CᵀC` are comparable.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .control import only_if
from .factor import Square, diagonal_of, inverse_root

Pair = tuple[Float[Array, " size"], Float[Array, " rows"]]
Rows = Float[Array, "rows size"]
Share = float | Float[Array, ""]


def _pseudo_inverse_root(hessian: Square, rows: Rows) -> Square:
    """`R` with `R Rᵀ` the pseudo-inverse of `H + CᵀC`, which is never formed."""
    eps = float(jnp.finfo(hessian.dtype).eps)
    curvature, axes = jnp.linalg.eigh(hessian)
    curvature = jnp.where(curvature > len(hessian) * eps * curvature[-1], curvature, 0)
    stack = jnp.concatenate([rows, jnp.sqrt(curvature)[:, None] * axes.T])
    _, values, right = jnp.linalg.svd(jnp.linalg.qr(stack, mode="r"))
    kept = values > eps**0.75 * values[0]
    return right.T * jnp.where(kept, 1 / jnp.where(kept, values, 1), 0)[None, :]


def _gram_solver(rows: Rows, resolution: Share) -> Callable[[Array], Array]:
    """The pseudo-inverse of `rows @ rows.T`, from the Gram matrix of the cheaper side.

    Dividing by the shifted matrix magnifies whatever lies in its null space. So the divisions
    come in pairs, with a product before and after that clears it.
    """
    few = 0 < 2 * len(rows) <= rows.shape[1]
    gram = rows @ rows.T if few else rows.T @ rows
    root = inverse_root(gram + resolution * jnp.eye(len(gram), dtype=gram.dtype))

    def twice(vector: Array) -> Array:
        return root @ ((root @ (vector @ root)) @ root)

    def cleared(vector: Array) -> Array:
        return rows @ (vector @ rows)  # The rounding in `gram` would leave some of it.

    if few:
        return lambda vector: cleared(twice(cleared(twice(cleared(vector)))))
    return lambda vector: rows @ twice(vector @ rows)


def _symmetric_solver(hessian: Square, rows: Rows, resolution: Share) -> Callable[[Pair], Pair]:
    size, dtype = len(hessian), hessian.dtype
    identity = jnp.eye(size, dtype=dtype)
    merged = hessian + rows.T @ rows
    unused = diagonal_of(merged) <= 0
    root = inverse_root(merged + jnp.where(unused[None, :], identity, 0))
    regular = jnp.sum(root**2) < 0.1 / ((size + 10) * float(jnp.finfo(dtype).eps))
    root = only_if(~regular, lambda _: _pseudo_inverse_root(hessian, rows), root)
    root = jnp.where(unused[:, None], 0, root)
    # In these coordinates the rows' Gram matrix has its eigenvalues in [0, 1].
    whitened = rows @ root
    divide = _gram_solver(whitened, resolution)

    def solve(target: Pair) -> Pair:
        a, b = target
        free = a @ root + b @ whitened
        v = divide(whitened @ free - b)
        return root @ (free - v @ whitened), v

    return solve


def _general_solver(hessian: Square, rows: Rows, resolution: Share) -> Callable[[Pair], Pair]:
    corner = jnp.zeros((len(rows), len(rows)), rows.dtype)
    inverse = jnp.linalg.pinv(jnp.block([[hessian, rows.T], [rows, corner]]), rtol=resolution)

    def solve(target: Pair) -> Pair:
        u, v = jnp.split(inverse @ jnp.concatenate(target), [len(hessian)])
        return u, v

    return solve


def saddle_product(hessian: Square, rows: Rows, pair: Pair) -> Pair:
    """`(a, b)` from `(u, v)`."""
    u, v = pair
    return hessian @ u + v @ rows, rows @ u


def solve_saddle(
    hessian: Square, rows: Rows, target: Pair, *, symmetric: bool, resolution: Share
) -> tuple[Pair, Float[Array, ""]]:
    """`(u, v)` from `(a, b)`, and what it leaves of `a`, as a share of both.

    Rows that are dependent to within `resolution` count as dependent.
    """
    solve = (_symmetric_solver if symmetric else _general_solver)(hessian, rows, resolution)
    first = solve(target)
    left = jax.tree.map(jnp.subtract, target, saddle_product(hessian, rows, first))
    found = jax.tree.map(jnp.add, first, solve(left))
    unmet = jnp.linalg.norm(target[0] - saddle_product(hessian, rows, found)[0])
    return found, unmet / jnp.linalg.norm(jnp.concatenate(target))

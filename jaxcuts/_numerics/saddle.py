"""Least-norm solutions of the saddle-point system `H u + Cᵀ v = a`, `C u = b`.

Either block may be singular. The caller scales them so that `H` and `CᵀC` are comparable.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from .control import only_if

Pair = tuple[Float[Array, " size"], Float[Array, " rows"]]
Square = Float[Array, "size size"]
Rows = Float[Array, "rows size"]


def _inverse_root(matrix: Square) -> Square:
    """`R` with `R Rᵀ` the inverse of a positive definite matrix, and NaN for any other."""
    factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
    return solve_triangular(factor, jnp.eye(len(matrix), dtype=matrix.dtype), lower=True).T


def _pseudo_inverse_root(hessian: Square, rows: Rows) -> Square:
    """`R` with `R Rᵀ` the pseudo-inverse of `H + CᵀC`, which is never formed."""
    eps = float(jnp.finfo(hessian.dtype).eps)
    curvature, axes = jnp.linalg.eigh(hessian)
    curvature = jnp.where(curvature > len(hessian) * eps * curvature[-1], curvature, 0)
    stack = jnp.concatenate([rows, jnp.sqrt(curvature)[:, None] * axes.T])
    _, values, right = jnp.linalg.svd(jnp.linalg.qr(stack, mode="r"))
    kept = values > eps**0.75 * values[0]
    return right.T * jnp.where(kept, 1 / jnp.where(kept, values, 1), 0)[None, :]


def _symmetric_solver(hessian: Square, rows: Rows, resolution: float) -> Callable[[Pair], Pair]:
    size, dtype = len(hessian), hessian.dtype
    identity = jnp.eye(size, dtype=dtype)
    merged = hessian + rows.T @ rows
    unused = jnp.diag(merged) <= 0
    root = _inverse_root(merged + jnp.where(unused[None, :], identity, 0))
    regular = jnp.sum(root**2) < 0.1 / ((size + 10) * float(jnp.finfo(dtype).eps))
    root = only_if(~regular, lambda _: _pseudo_inverse_root(hessian, rows), root)
    root = jnp.where(unused[:, None], 0, root)
    # In these coordinates the rows' Gram matrix has its eigenvalues in [0, 1].
    whitened = rows @ root
    gram_root = _inverse_root(whitened.T @ whitened + resolution * identity)
    gram_inverse = gram_root @ gram_root.T

    def solve(target: Pair) -> Pair:
        a, b = target
        free = a @ root + b @ whitened
        v = whitened @ (gram_inverse @ (gram_inverse @ ((whitened @ free - b) @ whitened)))
        return root @ (free - v @ whitened), v

    return solve


def _general_inverse(hessian: Square, rows: Rows, resolution: float) -> Array:
    corner = jnp.zeros((len(rows), len(rows)), rows.dtype)
    return jnp.linalg.pinv(jnp.block([[hessian, rows.T], [rows, corner]]), rtol=resolution)


def solve_saddle(
    hessian: Square, rows: Rows, target: Pair, *, symmetric: bool, resolution: float
) -> Pair:
    """Solve for `(u, v)`, differentiably to any order.

    Rows that are dependent to within `resolution` are treated as dependent.
    """
    size = len(hessian)

    def halves(z: Array) -> Pair:
        return z[:size], z[size:]

    def multiply(z: Array) -> Array:
        u, v = halves(z)
        return jnp.concatenate([hessian @ u + v @ rows, rows @ u])

    # The factors only invert `multiply`, through which the derivatives pass.
    fixed = lax.stop_gradient((hessian, rows))
    if symmetric:
        forward = backward = _symmetric_solver(*fixed, resolution)
    else:
        inverse = _general_inverse(*fixed, resolution)

        def apply(matrix: Array) -> Callable[[Pair], Pair]:
            return lambda z: halves(matrix @ jnp.concatenate(z))

        forward, backward = apply(inverse), apply(inverse.T)

    def refined(
        solve: Callable[[Pair], Pair],
    ) -> Callable[[Callable[[Array], Array], Array], Array]:
        def run(multiply: Callable[[Array], Array], target: Array) -> Array:
            z = jnp.concatenate(solve(halves(target)))
            return z + jnp.concatenate(solve(halves(target - multiply(z))))

        return run

    # One vector, because the transpose needs all of the target to be linear, and half may be zero.
    return halves(
        lax.custom_linear_solve(
            multiply,
            jnp.concatenate(target),
            refined(forward),
            refined(backward),
            symmetric=symmetric,
        )
    )

"""Ridge regression by orthogonal projection, in the smaller of its two spaces."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float


class Ridge:
    """Minimises ‖matrix · z − target‖² + ‖z − prior‖² for many right-hand sides.

    The normal equations would square the condition number, and so leave the stationarity
    condition `z − prior = matrixᵀ · residual` wrong by the square root of the precision. Taking
    both `z` and the residual from one orthogonal projection keeps it to the precision itself.
    The cost is `(rows + n) · min(rows, n)²`.
    """

    def __init__(self, matrix: Float[Array, "rows n"]) -> None:
        rows, n = matrix.shape
        self._wide = rows < n
        tall = matrix.T if self._wide else matrix
        identity = jnp.eye(min(rows, n), dtype=matrix.dtype)
        reflectors, self._scales = jnp.linalg.qr(jnp.concatenate([tall, identity]), mode="raw")
        self._reflectors = reflectors.T

    def solve(
        self, target: Float[Array, " rows"], prior: Float[Array, " n"]
    ) -> tuple[Float[Array, " n"], Float[Array, " rows"]]:
        """Returns `z` and the residual `target − matrix · z`."""
        if self._wide:
            change, residual = self._project(-prior, target)
            return prior + change, residual
        fitted, z = self._project(target, prior)
        return z, target - fitted

    def _project(self, top: Array, bottom: Array) -> tuple[Array, Array]:
        stacked = jnp.concatenate([top, bottom])[:, None]
        rotated = lax.linalg.ormqr(self._reflectors, self._scales, stacked, transpose=True)
        rotated = rotated.at[bottom.size :].set(0)
        projection = lax.linalg.ormqr(self._reflectors, self._scales, rotated)[:, 0]
        return projection[: top.size], projection[top.size :]

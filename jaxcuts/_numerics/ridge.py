"""Ridge regression by orthogonal projection, in the smaller of its two spaces."""

import jax.numpy as jnp
from jaxtyping import Array, Float


class Ridge:
    """Minimises ‖matrix · z − target‖² + ‖z − prior‖² for many right-hand sides.

    The normal equations would square the condition number, and so leave the
    stationarity condition `z − prior = matrixᵀ · residual` wrong by the square root of
    the precision. Taking both `z` and the residual from one orthogonal projection
    keeps it to the precision itself. The cost is `(rows + n) · min(rows, n)²`.
    """

    def __init__(self, matrix: Float[Array, "rows n"]) -> None:
        rows, n = matrix.shape
        self._wide = rows < n
        tall = matrix.T if self._wide else matrix
        identity = jnp.eye(min(rows, n), dtype=matrix.dtype)
        self._basis, _ = jnp.linalg.qr(jnp.concatenate([tall, identity]))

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
        projection = self._basis @ (jnp.concatenate([top, bottom]) @ self._basis)
        return projection[: top.size], projection[top.size :]

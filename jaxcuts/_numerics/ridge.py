"""Ridge regression by orthogonal projection, in the smaller of its two spaces."""

import equinox as eqx
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float


class Ridge(eqx.Module):
    """Minimises ‖matrix · z − target‖² + ‖z − prior‖² for many right-hand sides.

    The normal equations would square the condition number, and so leave the stationarity
    condition `z − prior = matrixᵀ · residual` wrong by the square root of the precision. Taking
    both `z` and the residual from one orthogonal projection keeps it to the precision itself.
    The cost is `(rows + n) · min(rows, n)²`.
    """

    _matrix: Float[Array, "rows n"]
    _factor: Float[Array, "rank rank"]
    _reflectors: Float[Array, "rank stacked"]
    _triangle: Float[Array, "rank rank"]

    def __init__(self, matrix: Float[Array, "rows n"]) -> None:
        rows, n = matrix.shape
        self._matrix = matrix
        tall = matrix.T if self._wide else matrix
        identity = jnp.eye(min(rows, n), dtype=matrix.dtype)
        packed, scales = jnp.linalg.qr(jnp.concatenate([tall, identity]), mode="raw")
        self._factor = packed[:, : len(packed)].T
        # Q = I − Vᵀ T⁻¹ V costs one product, where forming Q would cost another factorisation.
        self._reflectors = jnp.triu(packed, 1) + jnp.eye(*packed.shape, dtype=matrix.dtype)
        self._triangle = jnp.triu(self._reflectors @ self._reflectors.T, 1) + jnp.diag(1 / scales)

    @property
    def _wide(self) -> bool:
        return self._matrix.shape[0] < self._matrix.shape[1]

    def leverage(self) -> Float[Array, " rows"]:
        """How much each row's fitted value follows its own target: from 0, if redundant, to 1."""
        rows = jnp.eye(len(self._factor), dtype=self._factor.dtype) if self._wide else self._matrix
        squares = jnp.sum(solve_triangular(self._factor, rows.T, 1) ** 2, axis=0)
        return jnp.clip(1 - squares if self._wide else squares, 0, 1)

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
        def reflect(vector: Array, transpose: bool) -> Array:
            parts = solve_triangular(self._triangle, self._reflectors @ vector, int(transpose))
            return vector - parts @ self._reflectors

        rotated = reflect(jnp.concatenate([top, bottom]), True)
        projection = reflect(rotated.at[bottom.size :].set(0), False)
        return projection[: top.size], projection[top.size :]

"""Whether a face survives a small change of the data. If it does not, x has no derivative."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from ..._core.report import Duals, Scalar, Vector
from ..._linalg.kkt import Side
from ..._numerics.control import finite
from ..._numerics.null_space import noise
from ..._numerics.slopes import Rows
from ..._trace.closure import Closed
from . import settings
from .model import Model
from .tied import Tied


def _change(function: PyTree, moves: Array | bool) -> PyTree:
    """A patternless change of each array that could be differentiated, of about its own size."""

    def of(node: Any) -> Any:
        if isinstance(node, Closed):
            none = jax.tree.map(lambda _: None, node)
            pairs = zip(node.consts, node.traced, strict=True)
            return replace(none, consts=[of(const) if traced else None for const, traced in pairs])
        if not eqx.is_inexact_array(node):
            return None
        sizes = jnp.abs(finite(node))
        typical = jnp.where((mean := jnp.mean(sizes)) > 0, mean, 1)
        return jnp.where(moves, (sizes + typical) * noise(node.shape, node.dtype), 0)

    return jax.tree.map(of, function, is_leaf=lambda node: isinstance(node, Closed))


def persists(
    system: Tied,
    conditions: Callable[[Model], tuple[Vector, list[Rows]]],
    size: Scalar,
    wanted: Bool[Array, ""],
) -> Bool[Array, ""]:
    """Whether x can follow such a change, with every tie kept and under a force of a usual size.

    It cannot where more rows meet than there is room for, or where the data are at the end of
    their domain. Equalities move only as a step could move them, since x would otherwise not exist.

    Args:
        conditions: the slope of the Lagrangian, and the ties.
        size: the natural length of x.
    """
    model, kkt, metric = system.model, system.kkt, system.sizes.metric
    problem = model.problem
    moving: Any = problem.moving or Duals(True, True, False, False, False)  # pyright: ignore

    def of(fn: Any, inequality: Any) -> tuple[Vector, list[Rows]]:
        return conditions(model.on(replace(problem, fn=fn, inequality=inequality)))

    changes = _change(problem.fn, moving.weights), _change(problem.inequality, moving.inequality)
    force, rises = 0 * metric, [0 * ties.stiffness for ties in kkt.ties]
    if jax.tree.leaves(changes):
        found = eqx.filter_jvp(of, (problem.fn, problem.inequality), changes)[1]
        # Only a bound lets x reach the end of the function's domain.
        may_soar = model.bounds is not None and not model.structure.quadratic
        force = found[0] if may_soar and found[0] is not None else force
        rises = [a if b is None else b for a, b in zip(rises, found[1], strict=True)]
    step = size * noise(metric.shape, metric.dtype) / jnp.sqrt(metric)
    if (k := model.equality) is not None:
        rises[k] = jnp.where(moving.equality, kkt.ties[k].slopes.along(step), 0)
    if (k := model.bounds) is not None:
        rises[k] = jnp.where(moving.lower | moving.upper, -step, 0)
    rises = [jnp.where(t.stiffness > 0, finite(r), 0) for t, r in zip(kkt.ties, rises, strict=True)]
    usual = kkt.natural(size * jnp.finfo(size.dtype).eps ** -settings.THIRD_DIGITS)
    return Side(force, []).within(usual._replace(rises=[])) & system.can_follow(rises, wanted)

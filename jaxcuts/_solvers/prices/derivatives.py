"""Derivatives of a decomposition, from the columns that its answer averages.

Each column is asked for again, at its own prices shifted as the optimal ones move. Autodiff then
sees the smooth branch of the blocks that gave it.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..._core.problem import Problem
from ..._core.report import Duals, Report, Scalar, Vector
from ..._core.results import RESULTS, is_any
from ..._numerics.control import gated
from .market import Blocks, Column, Market


class Evidence(NamedTuple):
    """The basic columns. A place without weight repeats the heaviest, which is finite."""

    prices: Float[Array, "columns rows"]
    block: Int[Array, " columns"]
    decisions: PyTree


def _asked_again(blocks: Blocks, points: Array, block: Array) -> tuple[Column, PyTree]:
    return jax.vmap(blocks.ask)(points, block)


class _Dual(Problem):
    """Minimise −h. The objective that is reported is h, so the envelope theorem changes sign."""

    def lagrangian(self, x: Vector, duals: Duals) -> Scalar:
        return -super().lagrangian(x, duals)


def local_dual(market: Market, report: Report) -> Problem:
    """The dual as the largest of the basic points' branches, subject to those of the rays."""
    evidence: Evidence = report.evidence
    # At higher orders `report.x` moves with the data, but the branches must not move with it.
    answer = lax.stop_gradient(report.x)

    def branches(prices: Vector) -> Array:
        points = evidence.prices + (prices - answer)[None]
        columns, _ = _asked_again(market.blocks, points, evidence.block)
        return -columns.value(prices)

    rays = None if report.duals.inequality is None else branches
    return _Dual("decompose", branches, inequality=rays, lower=market.lower)


def why_not_differentiable(market: Market) -> str | None:
    """Why the blocks have no derivative in the prices, if they have none."""
    blocks = market.blocks
    try:
        jax.eval_shape(lambda p: jax.jvp(lambda q: blocks.replies(q)[:3], (p,), (p,)), blocks.limit)
    except (ValueError, NotImplementedError) as error:
        return (
            "The derivatives of `x` and of the prices need those of `block`, which has none. For "
            'the derivative of `objective`, pass `differentiate="objective"`. '
            f"Differentiating `block` gave: {error}"
        )
    return None


@eqx.filter_custom_jvp
def _stored(moving: tuple[Blocks, Array], evidence: Evidence) -> PyTree:
    """The decisions as they were stored, with the derivative of asking for them again."""
    return evidence.decisions


@_stored.def_jvp
def _stored_jvp(primals: tuple, tangents: tuple) -> tuple[PyTree, PyTree]:
    moving, evidence = primals
    # A derivative rule is traced after the entry point has returned, and so outside its precision.
    with jax.default_matmul_precision("highest"):
        _, motion = eqx.filter_jvp(
            lambda moving: _asked_again(moving[0], moving[1], evidence.block)[1],
            (moving,),
            (tangents[0],),
        )
    return _stored(moving, evidence), motion


def _gated_numbers(usable: Bool[Array, ""], tree: PyTree) -> PyTree:
    numbers, rest = eqx.partition(tree, eqx.is_inexact_array)
    return eqx.combine(gated(usable, numbers), rest)


def averaged_decisions(market: Market, report: Report, differentiate: str) -> PyTree:
    """The primal answer."""
    evidence: Evidence = report.evidence
    duals, decisions = report.duals, evidence.decisions
    assert duals.weights is not None
    weights = duals.weights if duals.inequality is None else duals.weights + duals.inequality
    if differentiate == "all":
        usable = is_any(report.result, RESULTS.success, RESULTS.max_steps, RESULTS.stalled)
        points = evidence.prices + (report.x - lax.stop_gradient(report.x))[None]
        decisions = _gated_numbers(
            usable, _stored(_gated_numbers(usable, (market.blocks, points)), evidence)
        )
    return jax.tree.map(
        lambda leaf: jnp.tensordot(weights, leaf, 1, precision="highest"), decisions
    )

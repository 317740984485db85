"""Conic problems with known optima."""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from jaxcuts import cones

from .published import load


class Conic(NamedTuple):
    c: Any
    A: np.ndarray
    b: np.ndarray
    cone: Any
    optimum: float


def sdplib(name):
    """An SDPLIB problem as a minimisation, with a tuple of blocks."""
    data = load(f"sdplib/{name}")
    blocks = [np.zeros((len(data["c"]) + 1, size, size)) for size in data["block_sizes"]]
    for k, block, i, j, value in zip(
        *(data[key] for key in ("mat", "block", "row", "col", "val")), strict=True
    ):
        blocks[block][k, i, j] = blocks[block][k, j, i] = value
    matrix = np.concatenate([block[1:].reshape(len(block) - 1, -1) for block in blocks], axis=1)
    cost = tuple(-block[0] for block in blocks)
    return Conic(cost, matrix, data["c"], cones.PSD(), -float(data["published_optimum"]))


def netlib(name):
    """A Netlib problem in standard form, with a slack for each inequality and upper bound."""
    data = load(f"netlib/{name}")
    assert not data["lb"].any()
    capped = np.isfinite(data["ub"])
    rows = np.concatenate([data["A_ub"], np.eye(len(capped))[capped]])
    matrix = np.block(
        [[rows, np.eye(len(rows))], [data["A_eq"], np.zeros((len(data["b_eq"]), len(rows)))]]
    )
    target = np.concatenate([data["b_ub"], data["ub"][capped], data["b_eq"]])
    cost = np.concatenate([data["c"], np.zeros(len(rows))])
    return Conic(cost, matrix, target, cones.Nonnegative(), float(data["optimum"]))


def planted(seed, free=0, nonnegative=0, second_order=(0, 3), psd=0, rows=5):
    """A problem with a planted primal-dual solution and an interior."""
    rng = np.random.default_rng(seed)
    blocks = {}  # The cone, the optimum, its dual slack, and an interior point.
    if free:
        blocks["free"] = (
            cones.Free(),
            rng.normal(size=free),
            np.zeros(free),
            rng.normal(size=free),
        )
    if nonnegative:
        size, basic = (
            rng.uniform(0.5, 2, nonnegative),
            np.arange(nonnegative) < min(rows - free, nonnegative // 2),
        )
        blocks["nonnegative"] = (cones.Nonnegative(), size * basic, size * ~basic, size[::-1])
    if second_order[0]:
        tail = rng.normal(size=(second_order[0], second_order[1] - 1))
        head = np.linalg.norm(tail, axis=1, keepdims=True)
        points = (
            np.hstack([head, tail]),
            np.hstack([head, -tail]),
            np.hstack([2 + head, tail[::-1] / 10]),
        )
        blocks["second_order"] = (cones.SecondOrder(), *points)
    if psd:
        frame = scipy.linalg.qr(rng.normal(size=(psd, psd)))[0]
        values, basic = rng.uniform(0.5, 2, psd), np.arange(psd) < 2
        spectra = (values * basic, values * ~basic, values[::-1])
        blocks["psd"] = (cones.PSD(), *(frame * spectrum @ frame.T for spectrum in spectra))
    names = sorted(blocks)
    x, slack, interior = (np.concatenate([blocks[n][k].ravel() for n in names]) for k in (1, 2, 3))
    matrix, inward = rng.normal(size=(rows, x.size)), interior - x
    matrix -= np.outer(matrix @ inward, inward) / (inward @ inward)
    flat = slack - matrix.T @ rng.normal(size=rows)
    parts = np.split(flat, np.cumsum([blocks[n][1].size for n in names])[:-1])
    cost = {n: part.reshape(blocks[n][1].shape) for n, part in zip(names, parts, strict=True)}
    return Conic(cost, matrix, matrix @ x, {n: blocks[n][0] for n in names}, flat @ x)

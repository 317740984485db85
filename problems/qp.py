"""The public linear and quadratic programmes in the form that `qp` takes."""

import numpy as np
from scipy import sparse

from .published import load


def programme(name):
    """The matrices of a file such as "qp/hs52", the bounds as keywords, and all of its arrays."""
    data = load(name)
    size, low, high = len(data["q"]), data["row_lower"], data["row_upper"]
    square, rows = (
        sparse.csr_matrix((data[f"{key}_val"], (data[f"{key}_row"], data[f"{key}_col"])), shape)
        for key, shape in (("P", (size, size)), ("A", (len(low), size)))
    )
    equal = low == high
    above, below = ~equal & np.isfinite(high), ~equal & np.isfinite(low)
    inequalities = sparse.vstack([rows[above], -rows[below]]), np.r_[high[above], -low[below]]
    matrices = square, data["q"], *inequalities, rows[equal], low[equal]
    return matrices, {"lower": data["lower"], "upper": data["upper"]}, data


def maros_meszaros(name):
    """The matrices, the bounds as keywords, the objective's constant, and the optimum."""
    matrices, bounds, data = programme(f"qp/{name}")
    return matrices, bounds, float(data["r"]), float(data["optimum"])

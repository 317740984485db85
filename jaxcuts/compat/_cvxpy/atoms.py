"""Each atom of CVXPY as a JAX function, spelt so that `lift` reads its kinks.

A function takes the atom and the values of its operands. Its result has the atom's entries, and
may lack axes of length 1.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.scipy import special
from jaxtyping import Array

from . import matrices

Rule = Callable[..., Array]
#: These only pick and arrange the entries of their one operand.
SELECTIONS = set("Promote diag_mat index reshape special_index transpose upper_tri".split())
WRAPS = {f"{kind}_wrap" for kind in "nonneg nonpos nsd psd skew_symmetric symmetric".split()}
#: The atoms that CVXPY 1.10 has renamed, with the names that the tables here use.
_RENAMED = {"HuberAtom": "huber", "PerspectiveAtom": "perspective"}


def name_of(expression: Any) -> str:
    """The name of its atom, in any version of CVXPY."""
    name = type(expression).__name__
    return _RENAMED.get(name, name)


def selected(atom: Any, places: np.ndarray) -> np.ndarray:
    """What a selection makes of an array of indices."""
    return np.asarray(atom.numeric([places])).astype(int).reshape(atom.shape)


def _gather(atom: Any, x: Array) -> Array:
    return x.ravel()[selected(atom, np.arange(x.size).reshape(x.shape))]


def _index(atom: Any, x: Array) -> Array:
    # CVXPY writes the stop of a slice that runs back to the first entry as None or as -1.
    key = [slice(s.start, None if s.stop == -1 else s.stop, s.step) for s in atom.key]
    return x[tuple(key)] if len(key) == x.ndim else _gather(atom, x)


def _plain(function: Callable[..., Array]) -> Rule:
    return lambda atom, *operands: function(*operands)


def _entrywise(function: Callable[[Array, Array], Array]) -> Rule:
    def rule(atom: Any, *operands: Array) -> Array:
        stretched = (jnp.broadcast_to(x, atom.shape) if x.ndim else x for x in operands)
        return functools.reduce(function, stretched)

    return rule


def _along(function: Callable[..., Array]) -> Rule:
    return lambda atom, x: function(x, axis=atom.axis)


def _matmul(atom: Any, left: Array, right: Array) -> Array:
    if not (left.ndim and right.ndim):
        return left * right
    with jax.numpy_rank_promotion("allow"):
        return left @ right


def _rows(atom: Any, x: Any, order: str = "C") -> Any:
    """The operand with the reduced axes last, as one."""
    axes = range(x.ndim) if atom.axis is None else (np.atleast_1d(atom.axis) % x.ndim).tolist()
    axes = axes if order == "C" else axes[::-1]
    moved = x.transpose([*(axis for axis in range(x.ndim) if axis not in axes), *axes])
    return moved.reshape(*moved.shape[: x.ndim - len(axes)], -1)


def _largest(ascending: Array, count: float) -> Array:
    """The sum of the last entries. A fractional count is between two such sums."""
    whole, part = math.floor(count), count % 1
    shares = [(k, share) for k, share in ((whole, 1 - part), (whole + 1, part)) if k and share]
    return sum((share * ascending[..., -k:].sum(-1) for k, share in shares), jnp.asarray(0.0))


def _dotsort(atom: Any, x: Array, weights: Array) -> Array:
    """A multiple of the sum, plus each sum of the k largest times a step in the sorted weights."""
    padding = (0, x.size - weights.size)
    ascending, weights = jnp.sort(x.ravel()), jnp.sort(jnp.pad(weights.ravel(), padding))
    places = np.arange(1, x.size)
    if not atom.args[1].parameters():
        steps = np.diff(np.sort(np.pad(np.ravel(atom.args[1].value), padding)))
        places = places[np.flatnonzero(steps)]
    terms = (abs(weights[k] - weights[k - 1]) * ascending[k:].sum() for k in places.tolist())
    return sum(terms, weights[0] * x.sum())


def _cummax(atom: Any, x: Array) -> Array:
    axis = 0 if atom.axis is None else atom.axis
    x = jnp.moveaxis(x.ravel() if atom.axis is None else x, axis, -1)[..., None, :]
    earlier = np.tri(x.shape[-1], dtype=bool).reshape((1,) * (x.ndim - 2) + x.shape[-1:] * 2)
    # The later entries give way to a value that is never the largest.
    return jnp.moveaxis(jnp.where(earlier, x, x[..., :1] - 1).max(-1), -1, axis)


def _power(atom: Any, x: Array, exponent: Array) -> Array:
    if atom.p.parameters():
        return x**exponent
    known = float(atom.p_used)
    return x ** (int(known) if known.is_integer() else known)


def _pnorm(atom: Any, x: Array) -> Array:
    """For any p but 2, the operand is nonnegative."""
    if atom.p == 2:
        return jnp.sqrt(jnp.sum(x**2, atom.axis))
    return jnp.exp(jnp.log(jnp.sum(x ** float(atom.p), atom.axis)) / float(atom.p))


def weighted_places(atom: Any) -> np.ndarray:
    """For each geometric mean, where the entries that have a weight are in the flat operand."""
    (operand,) = atom.args
    places = _rows(atom, np.arange(operand.size).reshape(operand.shape), "F")
    return places[..., np.flatnonzero(atom._keep)]


def _geometric_mean(atom: Any, x: Array) -> Array:
    return jnp.exp(jnp.log(x.ravel()[weighted_places(atom)]) @ np.array(atom.w, x.dtype))


def _huber(atom: Any, x: Array, threshold: Any) -> Array:
    return 2 * jnp.asarray(optax.huber_loss(x, delta=threshold))


def _identity(matrix: Array) -> Array:
    return jnp.eye(len(matrix), dtype=matrix.dtype)


def _relative_entropy(first: Array, second: Array) -> Array:
    return jnp.sum(first * (matrices.logarithm(first) - matrices.logarithm(second)))


AFFINE: dict[str, Rule] = {
    **dict.fromkeys(SELECTIONS, _gather),
    **dict.fromkeys((*WRAPS, "conj", "hermitian_wrap", "real"), lambda atom, x: x),
    **dict.fromkeys(("Promote", "broadcast_to"), lambda atom, x: jnp.broadcast_to(x, atom.shape)),
    **dict.fromkeys(("conv", "convolve"), lambda atom, a, b: jnp.convolve(a.ravel(), b.ravel())),
    "AddExpression": _entrywise(operator.add),
    "Concatenate": lambda atom, *parts: jnp.concatenate(parts, atom.axis),
    "DivExpression": _entrywise(operator.truediv),
    "Hstack": lambda atom, *parts: jnp.hstack(parts),
    "MulExpression": _matmul,
    "NegExpression": _plain(jnp.negative),
    "Sum": _along(jnp.sum),
    "Trace": lambda atom, x: jnp.diagonal(x, axis1=-2, axis2=-1).sum(-1),
    "Vstack": lambda atom, *parts: jnp.vstack(parts),
    "cumsum": _along(jnp.cumsum),
    "diag_vec": lambda atom, x: jnp.diag(x.ravel(), atom.k),
    "imag": _plain(jnp.zeros_like),
    "index": _index,
    "kron": _plain(jnp.kron),
    "multiply": _entrywise(operator.mul),
    "reshape": lambda atom, x: x.reshape(atom.shape, order=atom.order),
    "transpose": lambda atom, x: x.transpose(atom.axes),
}

CURVED: dict[str, Rule] = {
    **dict.fromkeys(("GeoMean", "GeoMeanApprox"), _geometric_mean),
    **dict.fromkeys(("Pnorm", "PnormApprox"), _pnorm),
    **dict.fromkeys(("Power", "PowerApprox"), _power),
    "MatrixFrac": _plain(matrices.matrix_fraction),
    "QuadForm": lambda atom, x, matrix: x.ravel() @ jnp.atleast_2d(matrix) @ x.ravel(),
    "abs": _plain(jnp.abs),
    "cummax": _cummax,
    "dotsort": _dotsort,
    "entr": _plain(special.entr),
    "exp": _plain(jnp.exp),
    "huber": _huber,
    "kl_div": _entrywise(special.kl_div),
    "lambda_max": lambda atom, x: jnp.linalg.eigvalsh(x)[..., -1],
    "lambda_sum_largest": lambda atom, x: _largest(jnp.linalg.eigvalsh(x), float(atom.k)),
    "log": _plain(jnp.log),
    "log1p": _plain(jnp.log1p),
    "log_det": _plain(matrices.log_det),
    "log_sum_exp": _along(jax.nn.logsumexp),
    "logistic": _plain(jax.nn.softplus),
    "max": _along(jnp.max),
    "maximum": _entrywise(jnp.maximum),
    "min": _along(jnp.min),
    "minimum": _entrywise(jnp.minimum),
    "norm1": lambda atom, x: jnp.abs(x).sum(atom.axis),
    "normNuc": lambda atom, x: jnp.linalg.norm(jnp.atleast_2d(x), "nuc"),
    "norm_inf": lambda atom, x: jnp.abs(x).max(atom.axis),
    "quad_over_lin": lambda atom, x, y: jnp.sum(x**2, atom.axis) / y.reshape(()),
    "quantum_rel_entr": _plain(_relative_entropy),
    "rel_entr": _entrywise(special.rel_entr),
    "sigma_max": lambda atom, x: jnp.linalg.norm(jnp.atleast_2d(x), 2),
    "sum_largest": lambda atom, x: _largest(jnp.sort(_rows(atom, x)), float(atom.k)),
    "tr_inv": lambda atom, x: matrices.matrix_fraction(_identity(x), x),
    "von_neumann_entr": lambda atom, x: -jnp.sum(x * matrices.logarithm(x)),
    "xexp": lambda atom, x: x * jnp.exp(x),
}

#: Neither convex nor concave, so that the DCP rules allow them only on parameters.
OF_DATA: dict[str, Rule] = {
    **{name: _plain(getattr(jnp, name)) for name in "asinh atanh cos sin sinh tan tanh".split()},
    "Prod": _along(jnp.prod),
    "cumprod": _along(jnp.cumprod),
    "normcdf": _plain(special.ndtr),
    "one_minus_pos": lambda atom, x: 1 - x,
}

ATOMS = AFFINE | CURVED | OF_DATA

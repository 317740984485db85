"""What is known of each operation: whether it is smooth, and which way it moves."""

import numpy as np

from .graph import Node

#: Each entry of the result is an entry of an operand.
RESHAPES = {"broadcast_in_dim", "reshape", "squeeze", "transpose"}
SELECTIONS = RESHAPES | set("concatenate rev slice split stack take tile unstack".split())
#: These place the entries of some of their operands. The rest are indices.
INDEXED = {
    **dict.fromkeys(("dynamic_slice", "gather"), (0,)),
    **dict.fromkeys(("scatter", "scatter-add", "scatter_add"), (0, 2)),
    **dict.fromkeys(("dynamic_update_slice", "pad"), (0, 1)),
}
SUMS = {"add", "cumsum", "reduce_sum", "reduce_window_sum"}
PRODUCTS = {"conv_general_dilated", "dot_general", "mul"}
#: Linear, and nondecreasing in every operand that is not an index.
POSITIVE_MAPS = {*SELECTIONS, *INDEXED, *SUMS, "convert_element_type", "select_n"}
_LINEAR = POSITIVE_MAPS | set("complex conj fft imag neg real scatter-sub sub".split())
#: Linear in each operand that is not an index.
_SPARSE = {"bcoo_dot_general", "bcoo_todense", "bcsr_dot_general"}

#: Smooth increasing functions of one entry, in NumPy.
INCREASING = {
    "asinh": np.arcsinh,
    "atan": np.arctan,
    "exp": np.exp,
    "exp2": np.exp2,
    "expm1": np.expm1,
    "log": np.log,
    "log1p": np.log1p,
    "logistic": lambda value: 1 / (1 + np.exp(-value)),
    "sinh": np.sinh,
    "tanh": np.tanh,
}
#: `smooth` stands for a call that is known to be, and `increasing` for one that is that too.
_SMOOTH = {
    *_LINEAR,
    *PRODUCTS,
    *_SPARSE,
    *INCREASING,
    "increasing",
    "ramp",
    "shift",
    "smooth",
} | set(
    """atanh cholesky cos cosh cumlogsumexp cumprod digamma div erf erf_inv erfc lgamma
    polygamma reduce_prod sin tan triangular_solve""".split()
)
#: Smooth but for the end of their domain, where a curved operand can touch it and make a kink.
_ROOTS = {"acos", "acosh", "asin", "cbrt", "pow", "power"}

#: The kinks that a level can stand for: 1 if convex, and -1 if concave.
KINKS = {
    **dict.fromkeys(("abs", "eigenvalue", "largest", "max", "norm", "reduce_max", "rounded"), 1),
    **dict.fromkeys(("min", "reduce_min"), -1),
}
COMPARISONS = {"eq", "ge", "gt", "le", "lt", "ne"}

_SORTED = (
    "Sorted values are lifted only as the largest or least, or as the sum of the k largest or "
    "least."
)
_SPECTRUM = (
    "Eigenvalues and singular values are lifted only as the largest or least, or as the sum of the "
    "k largest or least. For a positive semidefinite X, bound `-eigvalsh(X)[0]` alone."
)
_CALLBACK = "A callback reads x, and the trace does not show what it computes."
_REASONS = {
    **dict.fromkeys(("sort", "top_k"), _SORTED),
    **dict.fromkeys(("eigh", "svd"), _SPECTRUM),
    **dict.fromkeys(("io_callback", "pure_callback"), _CALLBACK),
    **{op: f"`{op}` of x makes a jump." for op in ("ceil", "floor", "rem", "round", "sign")},
    "cond": "A `cond` holds a kink, or chooses its branch by x.",
    "custom_vjp_call": "A `custom_vjp` reads x, and has no forward derivative.",
    "oracle": "An oracle gives subgradients, but no second derivatives.",
    "scan": "A loop holds an operation on x that is not smooth. Kinks in loops are not lifted.",
    "stop_gradient": "`stop_gradient` hides a dependence on x.",
    "while": "A `while_loop` reads x, and has no reverse derivative.",
}


def _root_fault(node: Node) -> str | None:
    base, exponent = node.operands[0], node.params.get("exponent")
    if not base.curved or node.params.get("smooth"):
        return None
    if exponent is not None and (exponent.is_integer() or exponent < 0):
        return None
    if node.op in ("cbrt", "pow", "power") and base.low > 0:
        return None
    if base.op in KINKS and exponent is not None and exponent > 1:
        return None
    return (
        "A root or fractional power may have a kink where its operand is zero, and it is not the "
        "root of a sum of squares."
    )


def fault(node: Node) -> str | None:
    """Why an operation on x is not known to be smooth."""
    op, operands = node.op, node.operands
    if op in KINKS:
        return "A kink."
    if op in _ROOTS:
        return _root_fault(node)
    if op == "select_n" and operands[0].moves:
        return "A `where` switches on x, and its branches are not known to meet in a convex kink."
    if op in INDEXED and any(o.moves for k, o in enumerate(operands) if k not in INDEXED[op]):
        return "An index depends on x."
    if op in (*COMPARISONS, "and", "not", "or"):
        return "A comparison of x makes a jump."
    if op == "convert_element_type" and not (node.real or np.dtype(node.dtype).kind == "c"):
        return "A conversion to whole numbers makes a jump."
    if op in _SMOOTH:
        return None
    return _REASONS.get(op, f"`{op}` is applied to x, and is not known to be smooth.")


def is_curved(node: Node) -> bool:
    """Whether the operation itself is neither affine in what moves nor a kink."""
    if node.op in (*PRODUCTS, *_SPARSE):
        return sum(operand.moves for operand in node.operands) > 1
    if node.op in ("div", "triangular_solve"):
        return node.operands[node.op == "div"].moves
    if "affine" in node.params:
        return not node.params["affine"][node.index]
    return node.op not in _LINEAR and node.op not in KINKS

"""Which way the outputs move with each value, followed from the outputs back to the kinks.

A level may replace a convex kink only if no output falls as it rises. A traced weight has no sign,
so it is taken to have the one that makes this true, and the solver checks that when it runs.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from .graph import Node, in_order
from .operations import INCREASING, KINKS, POSITIVE_MAPS, PRODUCTS, RESHAPES


class Slope(NamedTuple):
    """The sign of a derivative: `sign`, times the signs of some traced weights."""

    sign: int
    weights: frozenset[Node] = frozenset()


UP, DOWN = frozenset({Slope(1)}), frozenset({Slope(-1)})
EITHER = UP | DOWN
#: Past this many products of weights on the way to one value, its direction counts as unknown.
_MOST_SLOPES = 64
_RISING = {*POSITIVE_MAPS, *INCREASING, "cumlogsumexp", "erf", "increasing", "ramp"}
_CONCAVE_BRANCH = (
    "This kink is convex only in an argument that is affine in x or has a known sign, and its "
    "argument is not known to be either."
)


class Signs(NamedTuple):
    """What the pass found."""

    #: The slopes of the outputs in each node that has a kink or a fault at or before it.
    slopes: dict[Node, frozenset[Slope]]
    kinks: list[Node]
    #: The nodes that cannot be lifted as they stand, and why. The outermost are first.
    offenders: dict[Node, str]


def _times(left: frozenset[Slope], right: frozenset[Slope]) -> frozenset[Slope]:
    return frozenset(Slope(a.sign * b.sign, a.weights ^ b.weights) for a in left for b in right)


def _sign(node: Node) -> frozenset[Slope]:
    """The sign of a value's entries."""
    if node.low >= 0 or node.high <= 0:
        return UP if node.low >= 0 else DOWN
    if node.moves or math.isfinite(node.high - node.low):
        return EITHER
    if node.op in RESHAPES or node.op == "convert_element_type":
        return _sign(node.operands[0])
    if node.op == "neg":
        return _times(DOWN, _sign(node.operands[0]))
    if node.op in ("div", "mul"):
        return _times(*map(_sign, node.operands))
    return frozenset({Slope(1, frozenset({node}))})


def _power_slope(base: Node, exponent: float) -> frozenset[Slope]:
    direction = UP if exponent > 0 else DOWN
    if not exponent.is_integer():
        return direction
    if exponent % 2 == 0:
        return _times(direction, _sign(base))
    return direction if exponent > 0 or base.low >= 0 or base.high <= 0 else EITHER


def _slope(node: Node, place: int, convex: bool) -> frozenset[Slope]:
    """The sign of a smooth operation's derivative in one operand."""
    op, operands = node.op, node.operands
    if op == "shift":
        return frozenset()
    if not node.real:
        return EITHER
    if op in _RISING:
        return UP
    if op in ("neg", "sub"):
        return UP if op == "sub" and place == 0 else DOWN
    if op == "power":
        return _power_slope(operands[0], node.params["exponent"])
    if op == "cosh":
        return _sign(operands[0])
    if not convex and op in ("div", "mul") and (op == "mul" or place == 0):
        return _sign(operands[1 - place])
    if op not in (*PRODUCTS, "div", "pow") or operands[1 - place].moves:
        return EITHER
    other = operands[1 - place]
    if op == "pow" and place == 1:
        return UP if other.low >= 1 else DOWN if 0 <= other.low <= other.high <= 1 else EITHER
    if op == "pow":
        return _sign(other) if operands[0].low >= 0 else EITHER
    if op == "div" and place == 1:
        return _times(_sign(other), _power_slope(operands[1], -1.0))
    return _sign(other)


def _kink_slope(node: Node, operand: Node) -> frozenset[Slope]:
    """The slope of the outputs in a kink's operands, given that it enters the right way."""
    if node.op in ("abs", "norm"):
        return _sign(operand)
    return EITHER if node.op == "eigenvalue" else UP if KINKS[node.op] > 0 else DOWN


def _wrong_way(node: Node, slopes: frozenset[Slope]) -> str:
    if any(Slope(-sign, weights) in slopes for sign, weights in slopes):
        return (
            "The function is not known to move one way with this kink: it enters with both signs, "
            "is multiplied by another function of x, or passes through one that is not monotone."
        )
    kind, verb = ("convex", "falls") if KINKS[node.op] > 0 else ("concave", "rises")
    return f"The function {verb} with this {kind} kink, so that the kink bends the wrong way."


def _has_concave_branch(node: Node) -> bool:
    """Whether a kink both rises and falls with an operand that is not affine."""
    even = node.op in ("abs", "eigenvalue", "norm")
    return even and any(o.curved and _kink_slope(node, o) == EITHER for o in node.operands)


def _left_as_it_is(node: Node, found: Signs) -> None:
    """Keep levels out of all that an offender reads."""
    for operand in node.operands:
        found.slopes[operand] = EITHER


def follow(outputs: Sequence[Node], convex: bool = True) -> Signs:
    """The kinks that levels can replace.

    For a `convex` function, what only an offender reads is left out. For any other, a branch need
    not be convex, and an offender stays in the function, so all kinks within it are offenders too.
    """
    found = Signs(defaultdict(frozenset, dict.fromkeys(outputs, UP)), [], {})
    doubtful = []
    assumed: dict[frozenset[Node], int] = {frozenset(): 1}
    for node in reversed(in_order(outputs, lambda node: node.operands if node.rough else ())):
        slopes = found.slopes[node]
        if not (node.rough and slopes):
            continue
        if node.op in KINKS:
            needed = {Slope(sign * KINKS[node.op], weights) for sign, weights in slopes}
            # With no convexity to go by, a traced weight is taken to be positive.
            needed = needed if convex else {Slope(sign) for sign, _ in needed}
            trial = dict(assumed)
            if any(trial.setdefault(weights, sign) != sign for sign, weights in needed):
                found.offenders[node] = _wrong_way(node, slopes)
                if not convex:
                    _left_as_it_is(node, found)
                continue
            if convex and _has_concave_branch(node):
                # Its operand is still looked at, since abs(eigvalsh(X)) may be respelt as a whole.
                found.offenders[node] = _CONCAVE_BRANCH
            assumed = trial
            found.kinks.append(node)
            if any(sign < 0 and all(w.op == "input" for w in weights) for sign, weights in needed):
                doubtful.append(node)
        elif node.fault is not None:
            found.offenders[node] = node.fault
            if not convex:
                _left_as_it_is(node, found)
            continue
        for place, operand in enumerate(node.operands):
            if not operand.rough:
                continue
            if node.op in KINKS:
                passed = _kink_slope(node, operand)
            else:
                passed = _times(slopes, _slope(node, place, convex))
            passed |= found.slopes[operand]
            found.slopes[operand] = passed if len(passed) <= _MOST_SLOPES else EITHER
    # In abs(r) - w * relu(r), w is more likely positive, with the other kink making up for it.
    if convex and len(found.kinks) > 1:
        found.offenders.update({node: _wrong_way(node, found.slopes[node]) for node in doubtful})
    return found

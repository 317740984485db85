"""From a jaxpr to a graph, with its calls opened."""

import operator
from collections.abc import Sequence
from typing import Any

import jax
from jax.extend import core

from ..interpret import carried, programs
from .graph import Graph, Node
from .operations import KINKS
from .origin import Origin, is_from_jax, name_of
from .program import Program
from .ranges import describe
from .rules import respell, with_ramps

_IDENTITIES = set(
    """copy copy_p device_put jaxcuts_cast name optimization_barrier pvary
    sharding_constraint""".split()
)
_CALLS = {"checkpoint", "closed_call", "core_call", "custom_jvp_call", "jit", "remat2"}
_EXPONENTS = {"rsqrt": -0.5, "sqrt": 0.5, "square": 2.0}
#: Library functions that are smooth in their domain, though they are written with kinks.
_INCREASING = {"log_ndtr", "logaddexp", "logaddexp2", "logit", "logsumexp_impl"}
_SMOOTH = _INCREASING | set(
    """cho_solve det entr inv kl_div log1mexp log_softmax logsumexp ndtr rel_entr slogdet softmax
    softmax_cross_entropy_with_integer_labels softmax_deprecated solve xlog1py xlogx
    xlogy""".split()
)
#: What those are written with.
_GUARDS = {*KINKS, *"and eq ge gt is_finite le lt ne not or select_n sign stop_gradient".split()}


def is_debugging(equation: Any) -> bool:
    """Whether the equation only shows its operands to the user."""
    return equation.primitive.name.startswith("debug_")


class Reader:
    """Adds programs to a graph.

    Attributes:
        convex: whether whatever is not smooth will be lifted. If not, the user's own derivative
            rules are always kept.
        effects: the nodes that must be computed though nothing reads them.
    """

    def __init__(self, graph: Graph, convex: bool = True) -> None:
        self.graph, self.convex = graph, convex
        self.effects: list[Node] = []

    def read(self, program: Any, inputs: Sequence[Node], origin: Origin | None) -> list[Node]:
        """The outputs of a jaxpr. `origin` is given if it is within one of JAX's own functions."""
        jaxpr = getattr(program, "jaxpr", program)
        consts = zip(getattr(program, "consts", ()), jaxpr.constvars, strict=True)
        nodes = {var: self.graph.constant(value, var.aval) for value, var in consts}
        nodes.update(zip(jaxpr.invars, inputs, strict=True))

        def node(atom: Any) -> Node:
            literal = isinstance(atom, core.Literal)
            return self.graph.constant(atom.val, atom.aval) if literal else nodes[atom]

        for equation in jaxpr.eqns:
            operands = [node(atom) for atom in equation.invars]
            results = self._results(equation, operands, origin or Origin(equation))
            nodes.update(zip(equation.outvars, results, strict=True))
        return [node(atom) for atom in jaxpr.outvars]

    def _results(self, equation: Any, operands: list[Node], origin: Origin) -> list[Node]:
        op, params = equation.primitive.name, equation.params
        moves = any(operand.moves for operand in operands)
        if op in _IDENTITIES:
            return operands
        if op in _CALLS:
            return self._call(equation, operands, origin)
        if op == "convert_element_type" and operands[0].dtype == params["new_dtype"]:
            return operands
        if op == "reshape" and params["dimensions"] is None:
            if operands[0].shape == params["new_sizes"]:
                return operands[:1]
        exponent = params["y"] if op == "integer_pow" else _EXPONENTS.get(op)
        if op == "pow" and operands[0].shape == equation.outvars[0].aval.shape:
            exponent = operands[1].number
        if exponent is not None and operands[0].real:
            self.graph.origin = origin
            return [operands[0] ** exponent]
        if moves and (flow := _smooth_flow(equation, operands)) is not None:
            return self._whole("smooth", flow[0], operands, origin, affine=flow[1])
        if op == "add_any":
            op = "add"
        elif op in ("integer_pow", "square"):
            op = "smooth"
        elif op in _GUARDS and _switches(op, operands) and origin.functions & _SMOOTH:
            # The value does not depend on the shift of a softmax, and so neither does any sign.
            op = "shift" if op == "stop_gradient" else "smooth"
        return self._whole(op, equation, operands, origin)

    def _whole(
        self, op: str, equation: Any, operands: list[Node], origin: Origin, **params: Any
    ) -> list[Node]:
        """The results of an equation that stays as it is."""
        self.graph.origin = origin
        params = {**equation.params, **params}
        if op != equation.primitive.name:
            params["primitive"] = equation.primitive
        results = []
        for index, atom in enumerate(equation.outvars):
            shape, dtype = getattr(atom.aval, "shape", ()), getattr(atom.aval, "dtype", bool)
            results.append(self.graph.make(op, operands, shape, dtype, params, equation, index))
        if equation.effects:
            self.effects += results or [self.graph.make(op, operands, (), bool, params, equation)]
        return results

    def _call(self, equation: Any, operands: list[Node], origin: Origin) -> list[Node]:
        op, (body, *_) = equation.primitive.name, programs(equation)
        name = equation.params.get("name") or name_of(body)
        moves = any(operand.moves for operand in operands)
        keeps_rule = op == "custom_jvp_call" or name.startswith("jaxcuts_")
        if keeps_rule and not moves:
            return self._whole(op, equation, operands, origin)
        if keeps_rule and origin.in_oracle:
            return self._whole("oracle", equation, operands, origin)
        from_jax, plain = is_from_jax(body), name.lstrip("_")
        if from_jax and moves and plain in _SMOOTH and (keeps_rule or plain != "logsumexp"):
            # Further operands of `logsumexp` are weights, which may be negative.
            increasing = plain in _INCREASING and (plain != "logsumexp_impl" or len(operands) == 1)
            kind = "increasing" if increasing else "smooth"
            linear = plain.endswith("solve") and not operands[0].moves
            affine = (linear,) * len(equation.outvars)
            return self._whole(kind, equation, operands, origin, name=plain, affine=affine)
        if from_jax and moves and plain == "hypot" and op == "jit":
            self.graph.origin = origin.inside(name)
            return [_hypot(operands, equation.outvars[0].aval)]
        if keeps_rule and not any(operand.rough for operand in operands):
            if (outputs := _smooth_outputs(body, operands)) is not None:
                return self._whole("smooth", equation, operands, origin, affine=_affine(outputs))
        if keeps_rule and not (self.convex or from_jax):
            return self._whole(op, equation, operands, origin)
        inner = origin.inside(name) if from_jax else None
        return self.read(body, operands, inner)


def _affine(*alternatives: Any) -> tuple[bool, ...]:
    """Which outputs are affine in x in each of some programs."""
    return tuple(not any(n.curved for n in nodes) for nodes in zip(*alternatives, strict=True))


def _smooth_flow(equation: Any, operands: list[Node]) -> tuple[Any, tuple[bool, ...]] | None:
    """For a smooth loop or branch on data: its equation, and which of its results are affine."""
    op, params = equation.primitive.name, equation.params
    if op == "cond" and not operands[0].moves:
        branches = [_smooth_outputs(body, operands[1:]) for body in params["branches"]]
        return None if None in branches else (equation, _affine(*branches))
    for respelt in (False, True) if op == "scan" else ():
        outputs = _smooth_outputs(params["jaxpr"], operands, carried(equation), respelt)
        if outputs is not None:
            loop = _with_body(equation, outputs) if respelt else equation
            return None if loop is None else (loop, _affine(outputs))
    return None


def _switches(op: str, operands: list[Node]) -> bool:
    """Whether a guard depends on x."""
    if op == "select_n":
        return operands[0].moves
    return any(operand.moves for operand in operands) and (op != "abs" or operands[0].low < 0)


def _hypot(operands: list[Node], result: Any) -> Node:
    sides = [operand.astype(result.dtype) for operand in operands]
    rank = len(result.shape)
    first, second = (side.reshape((1,) * (rank - len(side.shape)) + side.shape) for side in sides)
    return (first**2).apply("add", second**2) ** 0.5


def _smooth_outputs(
    body: Any, operands: list[Node], carry: range = range(0), respelt: bool = False
) -> list[Node] | None:
    """The outputs of a program if it is smooth in x, as it is written or as it is respelt."""
    facts: list[dict[str, Any]] = [
        {"moves": operand.moves, "curved": operand.curved}
        | ({} if place in carry else {"low": operand.low, "high": operand.high})
        for place, operand in enumerate(operands)
    ]
    while True:
        reader = Reader(Graph(describe, respell if respelt else None, operands[0].graph.data_eps))
        inputs = [
            reader.graph.leaf("input", variable.aval, given=True, params={"place": k}, **facts[k])
            for k, variable in enumerate(getattr(body, "jaxpr", body).invars)
        ]
        outputs = reader.read(body, inputs, None)
        outputs = with_ramps(outputs) if respelt else outputs
        effects = [each for each in reader.effects if not is_debugging(each.equation)]
        if any(node.rough for node in (*outputs, *effects)):
            return None
        # What is true of a carry after one step may be true of it before the next.
        news = [
            (place, fact)
            for place, output in zip(carry, outputs, strict=False)
            for fact in ("moves", "curved")
            if getattr(output, fact) and not facts[place][fact]
        ]
        if not news:
            return outputs
        for place, fact in news:
            facts[place][fact] = True


def _with_body(equation: Any, outputs: list[Node]) -> Any:
    """A `scan` with a body that computes these nodes, or `None` if its types would change."""
    body = equation.params["jaxpr"]
    if equation.effects:
        return None
    program = Program(outputs)
    new = jax.make_jaxpr(lambda *inputs: program(inputs, lambda _, a: a))(*body.in_avals)
    types = ([aval.update(weak_type=False) for aval in each.out_avals] for each in (new, body))
    if new.consts or not operator.eq(*types):
        return None
    return equation.replace(params={**equation.params, "jaxpr": new})

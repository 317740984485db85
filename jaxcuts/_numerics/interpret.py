"""Running a traced program with some of its operations replaced."""

from collections.abc import Callable
from typing import Any

from jax.extend import core

Rule = Callable[[Any, list[Any]], list[Any]]


def bind(equation: Any, operands: list[Any]) -> list[Any]:
    """The results of an equation as it stands."""
    primitive = equation.primitive
    with equation.ctx.manager:
        results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return list(results) if primitive.multiple_results else [results]


def evaluate(program: Any, inputs: list[Any], rule: Rule) -> list[Any]:
    """The outputs of a closed jaxpr, where `rule(equation, operands)` gives each one's results.

    It goes inside `jit`, but not inside loops and branches.
    """
    jaxpr = program.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*program.consts, *inputs], strict=True))

    def read(atoms: list[Any]) -> list[Any]:
        return [atom.val if isinstance(atom, core.Literal) else values[atom] for atom in atoms]

    for equation in jaxpr.eqns:
        operands = read(equation.invars)
        if equation.primitive.name == "jit":
            results = evaluate(equation.params["jaxpr"], operands, rule)
        else:
            results = rule(equation, operands)
        values.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)

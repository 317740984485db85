"""Running a traced program with some of its operations replaced."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

from jax.extend import core, source_info_util

Rule = Callable[[Any, list[Any]], list[Any]]


def at_source(equation: Any) -> AbstractContextManager[None]:
    """Within this, new operations are put down to the line of code that made `equation`."""
    return source_info_util.user_context(equation.source_info.traceback)


def bind(equation: Any, operands: list[Any]) -> list[Any]:
    """The results of an equation as it stands."""
    primitive = equation.primitive
    with equation.ctx.manager, at_source(equation):
        results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return list(results) if primitive.multiple_results else [results]


def evaluate(program: Any, inputs: list[Any], rule: Rule) -> list[Any]:
    """The outputs of a closed jaxpr, where `rule(equation, operands)` gives each one's results.

    It goes inside `jit`, but not inside loops and branches. A `jit` whose name starts with
    `jaxcuts_` stays whole, so that a rule can replace it.
    """
    jaxpr = program.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*program.consts, *inputs], strict=True))

    def read(atoms: list[Any]) -> list[Any]:
        return [atom.val if isinstance(atom, core.Literal) else values[atom] for atom in atoms]

    for equation in jaxpr.eqns:
        operands = read(equation.invars)
        if equation.primitive.name == "jit" and not equation.params["name"].startswith("jaxcuts_"):
            results = evaluate(equation.params["jaxpr"], operands, rule)
        else:
            results = rule(equation, operands)
        values.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)

"""Reading a traced program, and running it with some of its operations replaced."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import Any

import jax
from jax.extend import core, source_info_util

Rule = Callable[[Any, list[Any]], list[Any]]


def programs(equation: Any) -> list[Any]:
    """The loop bodies, branches and functions that the equation calls."""
    return [a for a in jax.tree.leaves(list(equation.params.values())) if hasattr(a, "eqns")]


def equations(jaxpr: Any) -> Iterator[Any]:
    """Every equation, those inside loops, branches and calls included."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in programs(equation):
            yield from equations(inner)


def operations(jaxpr: Any) -> Iterator[str]:
    """The name of each of those."""
    return (equation.primitive.name for equation in equations(jaxpr))


def carried(equation: Any) -> range:
    """Which operands of a `scan` its body returns, as its first results."""
    params = equation.params
    if "num_consts" in params:
        consts, carry = params["num_consts"], params["num_carry"]
    else:
        consts, carry, _ = map(len, params["ft_in"].unpack())
    return range(consts, consts + carry)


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

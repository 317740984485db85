"""The function that `from_cvxpy` returns."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import cvxpy as cp
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._core.compiled import filter_jit
from ..._core.flatten import Held, working_dtype
from ..._core.solution import Solution
from ..._problems.minimise import minimise
from .constraints import constrain
from .declared import Check, checks_of, with_declared_sign
from .model import Model
from .terms import Term, evaluate

#: The keywords of `minimise` that the problem itself decides.
_TAKEN = ("args", "equality", "inequality", "lower", "upper", "warm_start")


def _check(problem: Any, parameters: list[Any], variables: list[Any], keywords: Any) -> None:
    if not isinstance(problem, cp.Problem):
        raise TypeError(f"`problem` must be a `cvxpy.Problem`, but is {problem!r}.")
    if not problem.variables():
        raise ValueError("`problem` has no variables.")
    for part in (problem.objective, *problem.constraints):
        if not part.is_dcp():
            raise ValueError(
                f"`{part}` does not follow CVXPY's DCP rules. A parameter that multiplies a convex "
                "expression needs a sign, as in `Parameter(nonneg=True)`."
            )
    for name, leaves in (("parameters", parameters), ("variables", variables)):
        own = {id(leaf) for leaf in getattr(problem, name)()}
        for leaf in leaves:
            if id(leaf) not in own:
                raise ValueError(f"`{name}` holds `{leaf}`, which is not among the problem's.")
    if len({parameter.id for parameter in parameters}) < len(parameters):
        raise ValueError("`parameters` holds one of them twice.")
    for name in _TAKEN:
        if name in keywords:
            raise TypeError(f"`from_cvxpy` takes no `{name}`: the problem decides it.")


def _maximised(solution: Solution) -> Solution:
    """From the minimum of -f. What bounds a maximum from below is the value at a feasible point."""
    objective, feasible = -solution.objective, solution.success | (solution.infeasibility == 0)
    if (history := solution.history) is not None:
        unknown = jnp.minimum(history.lower_bound, -jnp.inf)
        history = replace(history, objective=-history.objective, lower_bound=unknown)
    bound = jnp.where(feasible & jnp.isfinite(objective), lax.stop_gradient(objective), -jnp.inf)
    return replace(solution, objective=objective, lower_bound=bound, history=history)


class Layer:
    """Solves a CVXPY problem for given values of its parameters."""

    def __init__(
        self, problem: Any, parameters: Sequence[Any], variables: Sequence[Any], keywords: Any
    ) -> None:
        parameters, variables = list(parameters), list(variables)
        _check(problem, parameters, variables, keywords)
        self._parameters, self._keywords = parameters, keywords
        model = self._model = Model(parameters)
        goal, self._maximises = problem.objective.expr, isinstance(problem.objective, cp.Maximize)
        objective = model.term(-goal if self._maximises else goal)
        self._wanted = [model.term(variable) for variable in variables]
        constrain(model, problem.constraints)
        self._checks = checks_of(model, parameters)
        # The same function objects in every call, so that the solve is compiled once.
        self.objective = lambda x, args: self._evaluate([objective], x, args)[0].reshape(())
        self.rows = {
            name: lambda x, args, terms=terms: self._evaluate(terms, x, args)
            for name, terms in (("inequality", model.inequalities), ("equality", model.equalities))
            if terms
        }
        self._compiled = filter_jit(self._solve)

    def _evaluate(self, terms: list[Term], x: list[Array], args: list[Array]) -> list[Array]:
        vectors = [unknown.vector for unknown in self._model.unknowns.values()]
        leaves = zip((*vectors, *self._model.parameters.values()), (*x, *args), strict=True)
        return evaluate(terms, dict(leaves), x[0].dtype)

    def start(self, args: list[Array]) -> tuple[list[Array], dict[str, list[Array]]]:
        """The start, and the bounds as keywords of `minimise`."""
        given = dict(zip(self._model.parameters.values(), args, strict=True))
        dtype, unknowns = working_dtype(args), self._model.unknowns.values()
        boxes = [unknown.box(given, dtype) for unknown in unknowns]
        bounds = {}
        if any(unknown.limits[0] or unknown.positive.any() for unknown in unknowns):
            bounds["lower"] = [lower for lower, _ in boxes]
        if any(unknown.limits[1] for unknown in unknowns):
            bounds["upper"] = [upper for _, upper in boxes]
        x0 = [u.start(*lax.stop_gradient(box)) for u, box in zip(unknowns, boxes, strict=True)]
        return x0, bounds

    def _solve(self, args: list[Array], checks: list[Check], keywords: dict[str, Any]) -> Solution:
        for check in checks:
            args = check.guarded(args, keywords.get("throw", True))
        args = list(map(with_declared_sign, self._parameters, args))
        x0, bounds = self.start(args)
        solution = minimise(self.objective, x0, args, **bounds, **self.rows, **keywords)

        def variables(x: list[Array]) -> Held:
            return Held(tuple(self._evaluate(self._wanted, x, args)))

        if (history := solution.history) is not None:
            history = replace(history, _x=jax.vmap(variables)(history.x))
        solution = replace(solution, _x=variables(solution.x), history=history)
        return _maximised(solution) if self._maximises else solution

    def __call__(self, *values: Any) -> tuple[Array, ...]:
        """The optimal values of the variables."""
        return self.solution(*values).x

    def solution(self, *values: Any) -> Solution:
        """The whole `Solution`, with the tuple of variables as its `x`.

        `objective` has the problem's own sign. The optimum is at most `gap` below it for
        `Minimize`, and at most `gap` above it for `Maximize`.
        """
        if len(values) != len(self._parameters):
            raise TypeError(
                f"The layer takes a value for each of {len(self._parameters)} parameters, but got "
                f"{len(values)}."
            )
        with jax.ensure_compile_time_eval():
            arrays, axes = [jnp.asarray(value) for value in values], []
        for array, parameter in zip(arrays, self._parameters, strict=True):
            if jnp.iscomplexobj(array) or parameter.shape not in (array.shape, array.shape[1:]):
                raise ValueError(
                    f"`{parameter.name()}` needs real numbers of shape {parameter.shape}, or a "
                    f"batch of those, but its value is {array.dtype} of shape {array.shape}."
                )
            axes.append(None if array.shape == parameter.shape else 0)
        with jax.ensure_compile_time_eval():
            args = [array.astype(working_dtype(arrays)) for array in arrays]
            later = [check for check in self._checks if not check.passes_now(args, axes)]
        if 0 in axes:
            return jax.vmap(lambda args: self._compiled(args, later, self._keywords), (axes,))(args)
        return self._compiled(args, later, self._keywords)

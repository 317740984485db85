"""From a flat problem to its solution, in the precision that suits the solver."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PyTree

from .._numerics.box import inside, sides
from .._numerics.devices import per_device
from .implicit import moving_rows, with_derivatives
from .instance import as_instance
from .listener import Planned, tell
from .loop import Options, run
from .precision import in_dtype, loaded, recast
from .problem import Problem
from .report import Report, Start, Vector
from .sealed import once, seal
from .solution import Solution, assemble
from .solver import AbstractSolver
from .throw import checked
from .words import is_packed, packed, unpacked

#: From the problem, its report and the solution, the solution to return.
Amend = Callable[[Any, Report, Solution], Solution]


class Chooser(Protocol):
    """A PyTree that chooses a solver. It reads the problem in the dtype of the solve."""

    @property
    def factorises(self) -> bool: ...

    def _planned(self, problem: Problem, x: Vector) -> tuple[Problem, AbstractSolver]: ...


Plan = AbstractSolver | Chooser


def _solved(
    given: tuple[Problem, Plan, Start], dtype: Any, packs: bool, options: Options, amend: Amend
) -> Solution:
    (problem, plan, start), own = in_dtype(given, dtype), given[2].x.dtype
    if is_packed(start.memory):
        start = replace(start, memory=unpacked(start.memory, dtype) if packs else None)
    if dtype != own:
        start = replace(start, x=inside(start.x, problem.lower, problem.upper))
        problem = replace(problem, data_eps=float(jnp.finfo(own).eps))
    problem, solver = plan._planned(problem, start.x)
    solver.check(problem, start.x)
    tell(Planned(problem, solver, start.x))

    def found() -> PyTree:
        outcome = as_instance(lambda: run(loaded(problem), solver, start, options))
        return checked(outcome) if options.throw else outcome

    whole = once(found)
    # A derivative keeps all that it is given.
    outcome = replace(whole, report=replace(whole.report, memory=None), history=None)
    outcome = replace(with_derivatives(problem, solver, outcome, options), history=whole.history)
    report = outcome.report
    if jnp.finfo(dtype).bits < jnp.finfo(own).bits:
        # The solver saw the bounds rounded.
        x = report.x.astype(own)
        x += lax.stop_gradient(jnp.clip(x, *sides(x, given[0].lower, given[0].upper)) - x)
        outcome = replace(outcome, report=replace(report, x=x))
    elif dtype != own:
        # After `unbounded`, x may be beyond the range of its own dtype.
        x, most = report.x, float(jnp.finfo(own).max)
        x = jnp.where(jnp.abs(x) > most, jnp.sign(x) * most, x)
        outcome = replace(outcome, report=replace(report, x=x))
    solution = amend(problem, report, assemble(outcome, solver.public_duals(problem, report)))
    memory = packed(whole.report.memory) if packs else whole.report.memory
    return replace(in_dtype(replace(solution, _memory=None), own), _memory=memory)


def _solve(given: tuple[Problem, Plan, Start], options: Options, amend: Amend) -> Solution:
    own = given[2].x.dtype
    dtype = jnp.dtype(options.compute_dtype or (jnp.float64 if given[1].factorises else own))
    changed = None if dtype == own else recast(given, own, dtype)
    dtype, structure = own if changed is None else dtype, jax.tree.structure(changed)
    wide = dtype.itemsize > own.itemsize

    def solved(dtype: Any, given: tuple[Problem, Plan, Start]) -> Solution:
        given = given if dtype == own else structure.unflatten(jax.tree.leaves(given))
        # Some accelerators multiply float32 matrices with half of the digits unless told otherwise.
        with jax.default_matmul_precision("highest"):
            return _solved(given, dtype, wide, options, amend)

    narrow = functools.partial(solved, own) if wide and options.compute_dtype is None else None
    return seal(functools.partial(solved, dtype), given, wide or jax.enable_x64.value, narrow)


def solve(
    problem: Problem,
    plan: Plan,
    start: Start,
    options: Options,
    amend: Amend = lambda problem, report, solution: solution,
) -> Solution:
    """The solution in flat arrays of the start's dtype, with implicit derivatives."""
    problem = replace(problem, moving=moving_rows(problem))
    return per_device(lambda given: _solve(given, options, amend), (problem, plan, start))

"""Keywords that other libraries take, and where each goes here."""

import difflib
import functools
import inspect
from collections.abc import Callable
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

_TOLERANCE = (
    "A tolerance belongs to the solver, as in `solver=jaxcuts.{solver}(rtol=1e-5, atol=0)`. "
    "`jaxcuts.explain` names the solver that a problem gets by default."
)
_ADVICE = {
    ("rtol", "atol", "tol", "tolerance", "ftol", "xtol", "gtol", "eps_abs", "eps_rel"): _TOLERANCE,
    ("maxiter", "max_iter", "max_iters", "maxfev", "iterations"): "Write `max_steps`.",
    ("bounds", "lb", "ub"): "Write `lower` and `upper`.",
    ("constraints",): "Write `inequality(x, args) <= 0` and `equality(x, args) == 0` as functions.",
    ("method",): "Pass an instance as `solver`, as in `solver=jaxcuts.{solver}()`.",
    ("options",): "`max_steps` is a keyword, and the other options belong to the `solver`.",
    ("jac", "grad", "hess"): "JAX finds the derivatives. For your own, see `jaxcuts.oracle`.",
    ("has_aux",): "Return only the value, and compute the rest from `sol.x`.",
    ("verbose", "disp", "callback"): "See `progress` and `history`.",
}


def entry_point(solver: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Has an entry point say what to write in place of a keyword that it lacks.

    `solver` is the name of one that the advice can show.
    """

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        known = inspect.signature(function).parameters.keys()

        @functools.wraps(function)
        def entry(*args: P.args, **keywords: P.kwargs) -> T:
            for name in sorted(keywords.keys() - known):
                advice = [text for names, text in _ADVICE.items() if name in names]
                advice += [f"Did you mean `{k}`?" for k in difflib.get_close_matches(name, known)]
                hint = f" {advice[0].format(solver=solver)}" if advice else ""
                raise TypeError(f"`{function.__name__}` has no keyword `{name}`.{hint}")
            return function(*args, **keywords)

        return entry

    return decorate

"""How a solve can end."""

import equinox as eqx
from jaxtyping import Array, Bool


class RESULTS(eqx.Enumeration):
    """How a solve ended. `RESULTS[sol.result]` is the message."""

    success = "success: the answer is certified within the tolerance."
    uncertified = (
        "uncertified: this method has no stopping proof here, and used its budget. x is feasible. "
        "Raise `max_steps` for a better point, or choose a solver that certifies."
    )
    max_steps = (
        "max_steps: the solver ran out of steps. Raise `max_steps`, or pass this solution as "
        "`warm_start` (`throw=False` returns it). If a piece given to `minimax` has kinks, use "
        "`minimise`."
    )
    stalled = (
        "stalled: precision ran out before the tolerance was met. Loosen `rtol` or `atol`, rescale "
        "the problem, or pass float64 data (`jax_enable_x64`). If a piece "
        "given to `minimax` has kinks, use `minimise`. `throw=False` returns the best point."
    )
    infeasible = (
        "infeasible: no point meets the constraints. Check the signs (`inequality(x, args) <= 0`), "
        "and that `lower <= upper`."
    )
    unbounded = (
        "unbounded: the objective falls without limit. Add bounds, a constraint or a regulariser."
    )
    nonfinite = (
        "nonfinite: a function or its derivative gave NaN or infinity. Check the data and `x0`, "
        "and keep x in the function's domain with `lower` and `upper`."
    )
    nonconvex = (
        "nonconvex: a function lies below one of its tangents, so no bound can be trusted. Check "
        "that it is convex in x, and that any subgradient that you supply is right. For a local "
        "minimum of a function that is not convex, pass `convex=False` to `minimise` or `minimax`."
    )
    no_interior = (
        "no_interior: the feasible set has no interior point, which a radial solver needs. State "
        "the constraints that always hold with equality as equalities, or use another solver."
    )
    inner_failed = (
        "inner_failed: ScaledSupergradient found no minimum of the weighted sum of the pieces. "
        "That sum is unbounded unless the pieces are coercive or the feasible set is compact: add "
        "bounds or a regulariser, or use PrimalDualCuts. If `inner` is your own function, check "
        "that it returns a feasible minimiser."
    )
    locally_infeasible = (
        "locally_infeasible: the constraints are violated at x, and no small step lessens that. "
        "They may be met elsewhere, so try another `x0`, and check the signs "
        "(`inequality(x, args) <= 0`)."
    )


def is_any(result: RESULTS, *members: RESULTS) -> Bool[Array, ""]:
    """Whether `result` is one of `members`."""
    found = result == members[0]
    for member in members[1:]:
        found = found | (result == member)
    return found


def first_result(*cases: tuple[Bool[Array, ""], RESULTS]) -> RESULTS:
    """The result of the first case whose test holds, or else `max_steps`, which means "go on"."""
    result = RESULTS.max_steps
    for test, member in reversed(cases):
        result = RESULTS.where(test, member, result)
    return result


def name_of(result: RESULTS) -> str:
    """The name of one concrete result, with which its message starts."""
    return RESULTS[result].partition(":")[0]

"""The black-box solvers as an Optimistix minimiser."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import optimistix as optx
from jaxtyping import Array, Bool, PyTree

from .._core.results import RESULTS, is_any
from .._core.solution import Solution
from .._core.solver import AbstractSolver
from .._problems.black_box import Sum
from .._problems.minimise import minimise
from .._solvers.proximal import ProximalACCPM
from .._trace.calling import call, terms_of

_KEYWORDS = ("lower", "upper", "differentiate", "warm_start", "compute_dtype")
_FUNCTIONS = ("inequality", "equality")
#: The option by which the adjoint hands the step limit to the minimiser.
_LIMIT = "jaxcuts_max_steps"
#: Optimistix calls a solve successful only if it has converged, which `uncertified` does not show.
_UNFINISHED = (RESULTS.uncertified, RESULTS.max_steps, RESULTS.stalled)


class Minimiser(optx.AbstractMinimiser):
    """A jaxcuts solver for `optimistix.minimise`, for convex functions with kinks.

    It must be used with `adjoint=KinkAdjoint()`. `options` may hold `lower`, `upper`, `inequality`,
    `equality`, `differentiate`, `warm_start` and `compute_dtype`, as `jaxcuts.minimise` takes them.
    The solution's `state` is the jaxcuts `Solution`, with the bound and the exact result.

    Attributes:
        solver: any solver of `jaxcuts.minimise`. It holds the tolerances. With `None`,
            `jaxcuts.minimise` chooses.
    """

    solver: AbstractSolver | None = eqx.field(default_factory=ProximalACCPM)

    @property
    def rtol(self) -> Any:  # pyright: ignore[reportIncompatibleVariableOverride]
        return getattr(self.solver, "rtol", None)

    @property
    def atol(self) -> Any:  # pyright: ignore[reportIncompatibleVariableOverride]
        return getattr(self.solver, "atol", None)

    @property
    def norm(self) -> Callable[[PyTree], Array]:  # pyright: ignore
        return optx.max_norm

    def init(
        self, fn: Callable, y: PyTree, args: PyTree, options: dict[str, Any], *_: Any, **__: Any
    ) -> Solution:
        """The whole solve, since jaxcuts has its own loop and its own derivative."""
        if _LIMIT not in options:
            raise ValueError(
                "Pass `adjoint=jaxcuts.compat.KinkAdjoint()` with this minimiser. The default "
                "adjoint differentiates ∇f = 0, and at a kink that is silently wrong."
            )
        if unknown := set(options) - {_LIMIT, *_KEYWORDS, *_FUNCTIONS}:
            raise ValueError(
                f"`options` may hold {', '.join(_KEYWORDS + _FUNCTIONS)}, not {sorted(unknown)}."
            )
        keywords = {name: options[name] for name in _KEYWORDS if name in options}
        for name in _FUNCTIONS:
            if options.get(name) is not None:
                keywords[name] = lambda x, _, name=name: call(options[name], x, args)

        def value(x: PyTree, _: None = None) -> Array:
            return fn(_like(y, x), args)[0]

        # Optimistix has traced the function, so only its trace still shows a `Sum`.
        is_sum = jax.eval_shape(lambda y: terms_of(value, y), y) is not None
        return minimise(
            Sum(lambda x, _: terms_of(value, x)) if is_sum else value,
            y,
            solver=self.solver,
            max_steps=options[_LIMIT],
            throw=False,
            **keywords,  # pyright: ignore[reportArgumentType]
        )

    def step(self, *_: Any, **__: Any) -> Any:
        raise TypeError("This minimiser solves in `init`, so it cannot be stepped.")

    def terminate(
        self, fn: Callable, y: PyTree, args: PyTree, options: Any, state: Solution, tags: Any
    ) -> tuple[Bool[Array, ""], optx.RESULTS]:
        result = optx.RESULTS.nonlinear_divergence
        for members, translated in (
            ((RESULTS.success,), optx.RESULTS.successful),
            (_UNFINISHED, optx.RESULTS.nonlinear_max_steps_reached),
            ((RESULTS.nonfinite,), optx.RESULTS.nonfinite),
        ):
            result = optx.RESULTS.where(is_any(state.result, *members), translated, result)
        return jnp.array(True), result

    def postprocess(
        self,
        fn: Callable,
        y: PyTree,
        aux: Any,
        args: PyTree,
        options: Any,
        state: Solution,
        tags: Any,
        result: Any,
    ) -> tuple[PyTree, Any, dict[str, Any]]:
        x = _like(y, state.x)
        return x, fn(x, args)[1], {"num_steps": state.stats.steps, "gap": state.gap}


def _like(start: PyTree, x: PyTree) -> PyTree:
    """`x` in the dtypes of `start`, for which Optimistix has traced the function."""
    return jax.tree.map(lambda old, new: new.astype(old.dtype), start, x)


class KinkAdjoint(optx.AbstractAdjoint):
    """Differentiates the optimality conditions of the final cuts, which also hold at a kink."""

    def apply(self, primal_fn: Callable, rewrite_fn: Callable, inputs: PyTree, tags: Any) -> PyTree:
        fn, solver, y0, args, options, max_steps, *rest = inputs
        while isinstance(solver, optx.BestSoFarMinimiser):
            # jaxcuts returns its best point already, and takes no steps for the wrapper to watch.
            solver = solver.solver
        if not isinstance(solver, Minimiser):
            raise TypeError("`KinkAdjoint` works only with `jaxcuts.compat.Minimiser`.")

        def no_loop(go_on: Callable, body: Callable, carry: PyTree, **_: Any) -> PyTree:
            return carry

        options = {**options, _LIMIT: max_steps}
        return primal_fn((fn, solver, y0, args, options, max_steps, *rest, no_loop))

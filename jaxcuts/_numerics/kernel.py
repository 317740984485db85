"""Asking XLA to compile a whole computation, loops included, as one CPU kernel.

XLA's CPU runtime otherwise launches each fused operation by itself, which costs more than the
arithmetic of a small problem. The request changes no result, and XLA declines it where the
computation needs a library.
"""

from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
from jax.experimental import xla_metadata

T = TypeVar("T")

#: Only these are trusted inside a kernel. Anything else may need the runtime's services.
PLAIN = frozenset(
    """abs add add_any and argmax argmin atan2 broadcast_in_dim cbrt ceil clamp closed_call
    concatenate cond convert_element_type copy cos cosh custom_jvp_call custom_vmap_call div
    dot_general dynamic_slice dynamic_update_slice eq erf erfc exp exp2 expm1 floor gather
    ge gt integer_pow iota is_finite jit le log log1p logistic lt max min mul ne neg not
    optimization_barrier or pad pow pvary reduce_and reduce_max reduce_min reduce_or
    reduce_prod reduce_sum rem reshape rev round rsqrt scan select_n sign sin sinh slice
    split sqrt square squeeze stack stop_gradient sub tan tanh tile transpose unstack while
    xla_metadata_call xor""".split()
)


def has_kernels() -> bool:
    """Whether the platform is a CPU, and this JAX can pass the request on."""
    return jax.default_backend() == "cpu" and hasattr(xla_metadata, "xla_metadata_call")


def one_kernel(function: Callable[..., T]) -> Callable[..., T]:
    """`function` of arrays, with the request attached. It needs `has_kernels()`."""
    call: Any = xla_metadata.xla_metadata_call
    return call(function, xla_cpu_small_call=True, inlineable=False)


def operations(jaxpr: Any) -> Iterator[str]:
    """The name of every operation, those inside loops, branches and calls included."""
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        for inner in jax.tree.leaves(list(equation.params.values())):
            if hasattr(inner, "eqns"):
                yield from operations(inner)


def fits_one_kernel(jaxpr: Any) -> bool:
    """Whether `one_kernel` may be applied to this program."""
    return has_kernels() and PLAIN.issuperset(operations(jaxpr))

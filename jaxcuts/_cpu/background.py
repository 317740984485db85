"""Making large arrays on other CPU threads, while the program gets on with earlier work.

The first touch of fresh memory is slow: for a gradient with respect to large data, it can cost a
tenth of the solve. XLA has no request to run work aside, but when more than eight operations are
ready at once it hands the later half to its thread pool. Tokens fill that queue. If XLA changes
its rule, the arrays are the same and are made in turn.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
from jax.experimental import xla_metadata
from jaxtyping import Array, Int

from .kernel import as_one_kernel

T = TypeVar("T")
Count = Int[Array, ""]

TOKENS = range(10)
#: The allocator tends to reuse smaller blocks, which are then quick to clear.
LEAST_BYTES = 2**25


def in_background(make: Callable[[], T]) -> tuple[T, Callable[[Count], Count]]:
    """`make()`, and an identity function to apply to the counter of the loop that needs it.

    That keeps the tokens alive. Any work that reused their memory would wait for the arrays.
    """

    def queued() -> tuple[list[Count], T]:
        return [as_one_kernel(lambda k=k: jnp.asarray(k))() for k in TOKENS], make()

    request: Any = xla_metadata.xla_metadata_call
    tokens, arrays = request(queued, inlineable=False)()
    return arrays, lambda count: sum(tokens, count) - sum(TOKENS)

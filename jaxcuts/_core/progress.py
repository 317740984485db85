"""The progress bar."""

import functools
import threading
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Float, Int

from .extras import import_extra

Status = tuple[Bool[Array, ""], Int[Array, ""], Float[Array, ""]]
_open_bars: dict[int, Any] = {}
_lock = threading.Lock()


@custom_vmap
def _slowest(running: Array, steps: Array, gap: Array) -> Status:
    """Under `vmap`, one status for the whole batch, so that it draws one bar."""
    return running, steps, gap


@_slowest.def_vmap
def _(axis_size: int, batched: list[bool], *status: Array) -> tuple[Status, tuple[bool, ...]]:
    running, steps, gap = (
        part if has_axis else jnp.broadcast_to(part, (axis_size,))
        for part, has_axis in zip(status, batched, strict=True)
    )
    shown = running | ~jnp.any(running)
    steps, gap = jnp.where(shown, steps, 0), jnp.where(shown, gap, -jnp.inf)
    return _slowest(jnp.any(running), jnp.max(steps), jnp.nanmax(gap)), (False, False, False)


def _draw(tqdm: Any, max_steps: int, running: Array, steps: Array, gap: Array) -> None:
    going, count, text = bool(running), int(steps), f"gap={float(gap):.2e}"
    # The devices of a sharded batch call from their own threads, and share a bar.
    with _lock:
        if max_steps not in _open_bars:
            _open_bars[max_steps] = tqdm(total=max_steps, desc="jaxcuts", unit="step")
        bar = _open_bars[max_steps]
        bar.set_postfix_str(text, refresh=False)
        bar.update(count - bar.n)
        if not going:
            bar.total = bar.n
            _open_bars.pop(max_steps).close()


def show_progress(running: Array, steps: Array, gap: Array, max_steps: int) -> None:
    """Move the bar to this step, and close it once nothing is `running`."""
    tqdm = import_extra("tqdm.auto", "progress", "`progress=True`").tqdm
    jax.debug.callback(functools.partial(_draw, tqdm, max_steps), *_slowest(running, steps, gap))

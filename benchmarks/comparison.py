"""What the comparisons with other solvers share: our own runs, and the ratios."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .timing import least_times, prepared_afresh, time_ratios

ACCURACY = {"float64": 1e-6, "float32": 1e-3}
#: A solver that misses the accuracy on more instances than this is shown, but is not the fastest.
MOST_MISSES = 0.1
EVERY_CORE = "`jc.batch`"


class Timing(NamedTuple):
    """Microseconds for an instance, and the share of wrong answers."""

    micros: float
    misses: float = 0.0

    def __str__(self):
        return f"{self.micros:,.0f}" + (f" ({self.misses:.0%} off)" if self.misses >= 0.005 else "")


class Row(NamedTuple):
    """Each solver's timing, alone and with the gradient; our ratio of those; compile times."""

    solves: dict
    slopes: dict
    cost: float | None
    compiling: tuple


def on_cpu():
    return jax.default_backend() == "cpu"


def gradient_of(solve):
    return jax.grad(lambda data: jnp.sum(solve(data)))


def our_runs(solve, data, gradients):
    """The solution, the seconds without and with the gradient, their ratio, and compile times."""
    functions = [solve, gradient_of(lambda d: solve(d).x)][: 1 + gradients]
    programs, compiling = zip(*(prepared_afresh(jax.vmap(f), data) for f in functions), strict=True)
    answers, seconds = zip(*least_times(*programs, seconds=1.0), strict=True)
    cost = time_ratios(programs[1], programs[0], seconds=1.0)[1] if gradients else None
    return answers[0], seconds, cost, compiling


def best_of(timings):
    return min(timings, key=lambda timing: (timing.misses > MOST_MISSES, timing.micros))


def speed_up(timings, ours="jaxcuts"):
    """Over the fastest peer that is accurate, or NaN if there is none."""
    peers = [timing for name, timing in timings.items() if name not in ("jaxcuts", EVERY_CORE)]
    fastest = min((t.micros for t in peers if t.misses <= MOST_MISSES), default=np.nan)
    return fastest / timings.get(ours, Timing(np.nan)).micros

"""Timing, and tables of it."""

import pathlib
import statistics
import time

DOCS = pathlib.Path(__file__).resolve().parents[1] / "docs"


def device():
    """Where JAX computes, as Moreau names it."""
    import jax

    return "cpu" if jax.default_backend() == "cpu" else "cuda"


def _rounds(calls, seconds):
    """Each call's answer, and their times. They take turns, so that a slow spell falls on all."""
    answers, rounds = [None] * len(calls), []
    while len(rounds) < 2 or (sum(map(sum, rounds)) < seconds * len(calls) and len(rounds) < 200):
        rounds.append([])
        for index, call in enumerate(calls):
            began = time.perf_counter()
            answer = call()
            rounds[-1].append(time.perf_counter() - began)
            answers[index] = answer
    return answers, rounds


def least_times(*calls, seconds=2.0):
    """Each call's answer and least time."""
    answers, rounds = _rounds(calls, seconds)
    return list(zip(answers, map(min, zip(*rounds, strict=True)), strict=True))


def time_ratios(call, base, seconds=2.0):
    """The quartiles of one call's time over the other's, within a round.

    Two least times may come from different spells of a shared machine, so their ratio wanders.
    """
    return statistics.quantiles([a / b for a, b in _rounds((call, base), seconds)[1]])


def prepared(function, *arguments):
    """A call of the compiled function that waits for its answer."""
    import jax  # The peers' worker processes start sooner without it.

    arguments = jax.block_until_ready(jax.device_put(arguments))
    # Users call the jitted function, which shares this program and has a quicker dispatch.
    jitted = jax.jit(function)
    jitted.lower(*arguments).compile()
    return lambda: jax.block_until_ready(jitted(*arguments))


def prepared_afresh(function, *arguments):
    """As `prepared`, and the time to trace, lower and compile it with JAX's caches emptied."""
    import jax

    jax.clear_caches()
    began = time.perf_counter()
    return prepared(function, *arguments), time.perf_counter() - began


def compile_and_time(function, *arguments, seconds=2.0):
    """The compiled function's answer and least time."""
    return least_times(prepared(function, *arguments), seconds=seconds)[0]


def table(header, rows):
    """A Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def write_section(page, name, text):
    """Put the text between the marks of this name in a page of the manual."""
    path, opening, closing = DOCS / page, f"<!-- {name} -->", f"<!-- end {name} -->"
    before, rest = path.read_text("utf-8").split(opening)
    path.write_text(f"{before}{opening}\n{text}\n{closing}{rest.split(closing)[1]}", "utf-8")

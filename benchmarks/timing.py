"""Timing of compiled functions."""

import time

import jax


def compile_and_time(function, *arguments, seconds=2.0):
    """The answer, the least time of a call, and the time to trace and compile."""
    arguments = jax.block_until_ready(jax.device_put(arguments))
    began = time.perf_counter()
    compiled = jax.jit(function).lower(*arguments).compile()
    compiling, times = time.perf_counter() - began, []
    while len(times) < 2 or (sum(times) < seconds and len(times) < 200):
        began = time.perf_counter()
        answer = jax.block_until_ready(compiled(*arguments))
        times.append(time.perf_counter() - began)
    return answer, min(times), compiling


def table(header, rows):
    """A Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)

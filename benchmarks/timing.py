"""Timing, and tables of it."""

import time


def least_times(*calls, seconds=2.0):
    """Each call's answer and least time. They take turns, so that a slow spell falls on all."""
    answers, rounds = [None] * len(calls), []
    while len(rounds) < 2 or (sum(map(sum, rounds)) < seconds * len(calls) and len(rounds) < 200):
        rounds.append([])
        for index, call in enumerate(calls):
            began = time.perf_counter()
            answer = call()
            rounds[-1].append(time.perf_counter() - began)
            answers[index] = answer
    return list(zip(answers, map(min, zip(*rounds, strict=True)), strict=True))


def compile_and_time_each(functions, *arguments, seconds=2.0):
    """For each function the answer, the least time of a call, and the time to trace and compile."""
    import jax  # The peers' worker processes start sooner without it.

    arguments, calls, compiling = jax.block_until_ready(jax.device_put(arguments)), [], []
    for function in functions:
        began = time.perf_counter()
        compiled = jax.jit(function).lower(*arguments).compile()
        compiling.append(time.perf_counter() - began)
        calls.append(lambda compiled=compiled: jax.block_until_ready(compiled(*arguments)))
    runs = least_times(*calls, seconds=seconds)
    return [(*run, took) for run, took in zip(runs, compiling, strict=True)]


def compile_and_time(function, *arguments, seconds=2.0):
    """The same for one function."""
    return compile_and_time_each([function], *arguments, seconds=seconds)[0]


def table(header, rows):
    """A Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)

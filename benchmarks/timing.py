"""Timing that is fair to each side of a ratio."""

import time

import jax


def seconds(function):
    """The wall time of one call, and its result."""
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - start, result


def best_seconds(functions, rounds=7):
    """The least time of each function, compiled first and run in turn so that noise hits all."""
    for function in functions:
        seconds(function)
    times = [[seconds(function)[0] for function in functions] for _ in range(rounds)]
    return [min(column) for column in zip(*times, strict=True)]

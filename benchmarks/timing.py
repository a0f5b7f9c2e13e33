"""Timing that is fair to each side of a ratio."""

import concurrent.futures
import multiprocessing
import resource
import sys
import time


def seconds(function):
    """The wall time of one call, and its result."""
    import jax  # not at the top, so that a cold run can time its own imports

    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - start, result


def best_seconds(functions, rounds=7):
    """The least time of each function, compiled first and run in turn so that noise hits all."""
    for function in functions:
        seconds(function)
    times = [[seconds(function)[0] for function in functions] for _ in range(rounds)]
    return [min(column) for column in zip(*times, strict=True)]


def in_new_process(function, *arguments):
    """So that nothing is compiled yet, and peak memory is the call's own."""
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, context) as pool:
        return pool.submit(function, *arguments).result()


def peak_megabytes():
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6

"""Timing, and the data that is timed."""

import statistics
import time

import jax
import numpy as np


def seconds(function):
    start = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - start


def warm(function, budget=1.0):
    """The median time over about ``budget`` seconds of calls, and at least three."""
    times = []
    while len(times) < 3 or sum(times) < budget:
        times.append(seconds(function))
    return statistics.median(times)


def cold(function):
    """The first call's time, with nothing compiled."""
    jax.clear_caches()
    return seconds(function)


def cold_and_warm(function, budget=1.0):
    return cold(function), warm(function, budget)


def in_turns(*functions, rounds=5):
    """Each function's median warm time, taken in turns so that all meet the same machine load."""
    times = [[warm(function) for function in functions] for _ in range(rounds)]
    return [statistics.median(each) for each in zip(*times, strict=True)]


def show(time):
    return f"{time:.2f} s" if time >= 1 else f"{1000 * time:.3g} ms"


def verdict(ratio, target, at_most=False):
    """A ratio with its target."""
    met = ratio <= target if at_most else ratio >= target
    aim = f"{'≤' if at_most else '≥'} {target:g}: {'met' if met else '**missed**'}"
    return f"{ratio:.{1 if ratio > 2 else 2}f}x ({aim})"


def regression(n, p, seed=0):
    """An intercept, normal regressors and errors that are MA(1) with growing variance."""
    rng = np.random.default_rng(seed)
    x = np.column_stack([np.ones(n), rng.normal(size=(n, p - 1))])
    shocks = rng.normal(size=n + 1)
    return x.sum(axis=1) + (shocks[1:] + 0.4 * shocks[:-1]) * np.linspace(1, 2, n), x

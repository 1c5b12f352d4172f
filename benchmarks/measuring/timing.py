"""Timing that keeps compilation apart, warms up, and waits for the device."""

import time
from collections.abc import Callable, Mapping
from typing import Any

import jax


def seconds(call: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def race(calls: Mapping[str, Callable[[], Any]], quick: bool) -> dict[str, float]:
    """The best time of each call, after a warm-up. They take turns, so all meet the same load."""
    for call in calls.values():
        seconds(call)
    times: dict[str, list[float]] = {name: [] for name in calls}
    for turn in range(1 if quick else 40):
        for name, call in calls.items():
            # A short call is more at the mercy of other load, and cheap to repeat.
            if turn < 2 or sum(times[name]) < 2:
                times[name].append(seconds(call))
    return {name: min(taken) for name, taken in times.items()}


def compile_seconds(fun: Callable[..., Any], *inputs: Any) -> float:
    """The time to trace, lower and compile `fun` from cold caches."""
    jax.clear_caches()
    return seconds(lambda: jax.jit(fun).lower(*inputs).compile())


def working_megabytes(compiled: Any) -> float:
    """What a compiled program allocates besides its inputs and results."""
    return compiled.memory_analysis().temp_size_in_bytes / 1e6

"""Timing that keeps compilation apart, warms up, and waits for the device."""

import time
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from jqn.execution.cache import forget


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
            if turn < 2 or sum(times[name]) < 1:
                times[name].append(seconds(call))
    return {name: min(taken) for name, taken in times.items()}


def empty_caches() -> None:
    jax.clear_caches()
    forget()


def compile_seconds(fun: Callable[..., Any], *inputs: Any) -> list[float]:
    """The times to trace, to lower and to compile `fun`, from cold caches."""
    empty_caches()
    marks = [time.perf_counter()]
    stage: Any = jax.jit(fun)
    for step, given in (("trace", inputs), ("lower", ()), ("compile", ())):
        stage = getattr(stage, step)(*given)
        marks.append(time.perf_counter())
    return np.diff(marks).tolist()


def working_megabytes(compiled: Any) -> float:
    """What a compiled program allocates besides its inputs and results."""
    return compiled.memory_analysis().temp_size_in_bytes / 1e6

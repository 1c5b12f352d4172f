"""Compile for an A100 without one, and count what a pass of a loop asks of it."""

import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
from jax.experimental import topologies

from benchmarks.report import Unavailable

MARK = "the_objective"
_LAUNCHES = frozenset({"copy", "copy-start", "custom-call", "fusion", "sort"})


class Count(NamedTuple):
    launches: int
    branches: int  # for which the host waits on the device


def compile_for_a100(fun: Callable[..., Any], shape: tuple[int, ...], dtype: Any) -> str:
    limits = (Path(__file__).parent / "a100.txtpb").read_text()
    try:
        machine = topologies.get_topology_desc(
            platform="cuda", target_config=limits, topology="1x1x1"
        )
    except (RuntimeError, NotImplementedError) as error:
        raise Unavailable("XLA's CUDA plug-in is missing. Run make bench-launches.") from error
    sharding = jax.sharding.SingleDeviceSharding(machine.devices[0])
    inputs = jax.ShapeDtypeStruct(shape, dtype, sharding=sharding)
    return jax.jit(fun).lower(inputs).compile().as_text() or ""


def counts_per_evaluation(text: str, scope: str = "") -> list[Count]:
    """Of each innermost loop around operations traced in the scope `MARK`, the leanest first.

    Only loops that were themselves traced in `scope` count.
    """
    pattern = r"^(?:ENTRY )?%([\w.-]+) [^\n]*\{\n(.*?)^\}"
    bodies = {name: body.splitlines() for name, body in re.findall(pattern, text, re.M | re.S)}

    def within(line: str, fused: bool) -> Iterator[str]:
        """`line`, and the lines of all that it calls."""
        yield line
        if fused or _kind(line) not in _LAUNCHES:
            for name in re.findall(r"%([\w.-]+)", line.partition("), ")[2]):
                for inner in bodies.get(name, ()):
                    yield from within(inner, fused)

    def evaluates(line: str) -> bool:
        return _kind(line) == "while" and any(
            MARK in inner for inner in list(within(line, True))[1:]
        )

    loops = [line for body in bodies.values() for line in body if evaluates(line)]
    loops = [loop for loop in loops if scope in loop]
    innermost = [loop for loop in loops if sum(map(evaluates, within(loop, False))) == 1]
    return sorted(_count(list(within(loop, False)), bodies) for loop in innermost)


def _count(lines: list[str], bodies: dict[str, list[str]]) -> Count:
    condition = re.findall(r"condition=%([\w.-]+)", lines[0])[0]
    known = "known_trip_count" in lines[0]
    # XLA runs a loop of known length without its test.
    kinds = [_kind(line) for line in lines if not (known and line in bodies[condition])]
    open_loops = sum(_kind(line) == "while" and "known_trip_count" not in line for line in lines)
    return Count(sum(kind in _LAUNCHES for kind in kinds), kinds.count("conditional") + open_loops)


def _kind(line: str) -> str:
    found = re.search(r"[\])}] ([a-z-]+)\(", line)
    return found[1] if found else ""

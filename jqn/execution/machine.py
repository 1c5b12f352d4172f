"""What a plan needs to know of the machine."""

import functools
import math
import os
from pathlib import Path
from typing import NamedTuple


class Machine(NamedTuple):
    """Where a program will run."""

    platform: str
    cores: int = 1  # that Python threads may use; inside a compiled program there are none
    # Whether XLA may be asked for single kernels. Not if it may split the program over devices,
    # nor if the program is exported, to be compiled by who knows which XLA.
    kernels: bool = False
    eager: bool = False  # whether jqn compiles the program itself, outside any `jit`


def count_cores() -> int:
    """The cores that the process may run on, and that its container's quota pays for."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(
        1,
        math.ceil(min([allowed or 1, *quotas(Path("/sys/fs/cgroup"), Path("/proc/self/cgroup"))])),
    )


@functools.cache
def quotas(groups: Path, own: Path) -> list[float]:
    """The limits, in cores, of the process's control group and of those above it."""
    folders = {groups, groups / "cpu"}
    for line in _words(own):
        _, controllers, path = [*line.split(":", 2), "", ""][:3]
        if controllers == "" or "cpu" in controllers.split(","):
            inner = Path(path.lstrip("/"))
            folders |= {groups / controllers / part for part in (inner, *inner.parents)}
    limits = (
        _words(folder / "cpu.max")
        or _words(folder / "cpu.cfs_quota_us") + _words(folder / "cpu.cfs_period_us")
        for folder in folders
    )
    # "max" and −1 stand for no limit.
    return [int(v[0]) / int(v[1]) for v in limits if len(v) == 2 and all(map(str.isdigit, v))]


def _words(path: Path) -> list[str]:
    try:
        return path.read_text().split()
    except OSError:
        return []

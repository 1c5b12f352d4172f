"""What a plan needs to know of the machine."""

import functools
import math
import os
import sys
from pathlib import Path
from typing import NamedTuple

import jax

_GROUPS, _OWN_GROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


class Machine(NamedTuple):
    """Where a program will run."""

    platform: str
    cores: int = 1  # that Python threads may use; inside a compiled program there are none
    # Whether XLA may be asked for single kernels. Not if it may split the program over devices,
    # nor if the program is exported, to be compiled by who knows which XLA.
    kernels: bool = False
    brief: bool = False  # whether jqn compiles the program itself, for a run of few iterations
    memory: float = math.inf  # in bytes; an accelerator refuses too much by itself


def default_machine() -> Machine:
    platform = jax.default_backend()
    return Machine(platform, memory=host_memory() if platform == "cpu" else math.inf)


def host_memory() -> float:
    """The bytes that the machine has, and that the process's limits let it take."""
    if sys.platform == "win32":
        return math.inf
    import resource

    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    limits += [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    for folder in _control_groups(_GROUPS, _OWN_GROUPS, "memory"):
        words = _words(folder / "memory.max") + _words(folder / "memory.limit_in_bytes")
        limits += map(int, filter(str.isdigit, words))
    return min(limit for limit in limits if limit > 0)


def count_cores() -> int:
    """The cores that the process may run on, and that its container's quota pays for."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(1, math.ceil(min([allowed or 1, *quotas(_GROUPS, _OWN_GROUPS)])))


@functools.cache
def quotas(groups: Path, own: Path) -> list[float]:
    """The limits, in cores, of the process's control group and of those above it."""
    limits = (
        _words(folder / "cpu.max")
        or _words(folder / "cpu.cfs_quota_us") + _words(folder / "cpu.cfs_period_us")
        for folder in _control_groups(groups, own, "cpu")
    )
    # "max" and −1 stand for no limit.
    return [int(v[0]) / int(v[1]) for v in limits if len(v) == 2 and all(map(str.isdigit, v))]


def _control_groups(groups: Path, own: Path, controller: str) -> set[Path]:
    """The folders of the process's control group, and of those above it."""
    folders = {groups, groups / controller}
    for line in _words(own):
        _, controllers, path = [*line.split(":", 2), "", ""][:3]
        if controllers == "" or controller in controllers.split(","):
            inner = Path(path.lstrip("/"))
            folders |= {groups / controllers / part for part in (inner, *inner.parents)}
    return folders


def _words(path: Path) -> list[str]:
    try:
        return path.read_text().split()
    except OSError:
        return []

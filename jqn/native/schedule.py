"""The order of each block's jobs. Those with the same loops are fused into one *sweep*."""

import collections
import heapq
import math
from typing import Any, NamedTuple

from jqn.native.analysis import Vectors
from jqn.native.graph import Block, Control, Node
from jqn.native.jobs import Job, job_for, stored_behind

# A sweep with more running totals would keep them on the stack.
MOST_TOTALS = 12


class Schedule(NamedTuple):
    """A step is a sweep, or one job of any other kind."""

    steps: list[list[Job]]
    last_read: dict[Node, float]  # the step; ∞ for an output


def outputs_of(control: Control, k: int) -> list[Node]:
    """What block number `k` gives."""
    if control.carries:
        return [carry.inputs[1] for carry in control.carries]
    return [result.inputs[len(control.conditions) + k] for result in control.results]


class Scheduler:
    """`schedules` gets an entry for each block that is asked for, and for those within it."""

    def __init__(self, stored: list[Node], vectors: Vectors) -> None:
        self.vectors = vectors
        self.schedules: dict[Block, Schedule] = {}
        self.captured: dict[Block, set[Node]] = {}  # what it reads from outside
        self._members: dict[Block, dict[Any, int]] = collections.defaultdict(dict)
        for node in stored:
            if node.control:
                self._members[node.control.parent][node.control] = node.number
            elif node.op not in ("empty", "input", "row"):
                self._members[node.block][node] = node.number
        needed = set(stored)
        for control in {node.control for node in stored} - {None}:
            control.carries = [v for v in control.carries if v in needed]
            control.results = [v for v in control.results if v in needed]

    def schedule(self, block: Block, outputs: Any) -> None:
        jobs = [self._job(member, number) for member, number in self._members[block].items()]
        steps = _in_order(jobs)
        last_read: dict[Node, float] = {}
        for k, step in enumerate(steps):
            for job in step:
                last_read |= dict.fromkeys(
                    (*job.reads, *getattr(job.node, "results", [job.node])), k
                )
        last_read |= dict.fromkeys(stored_behind(outputs), math.inf)
        self.schedules[block] = Schedule(steps, last_read)
        self.captured[block] = {node for node in last_read if node.block is not block}

    def _job(self, member: Any, number: int) -> Job:
        if isinstance(member, Node):
            return job_for(member, self.vectors)
        reads = stored_behind([*member.conditions, *(carry.inputs[0] for carry in member.carries)])
        for k, block in enumerate(member.blocks):
            self.schedule(block, outputs_of(member, k))
            reads += self.captured[block]
        return Job(member, number, {source: set() for source in reads})


def _in_order(jobs: list[Job]) -> list[list[Job]]:
    """List scheduling. Jobs without loops go first, which lets more of the others become ready
    together. Updates go last, so that they can overwrite their base."""
    writers = {job.node: job for job in jobs}
    readers, waiting = collections.defaultdict(list), {}
    for job in jobs:
        sources = {writers.get(v.control if v.op == "result" else v) for v in job.reads} - {None}
        waiting[job] = len(sources)
        for source in sources:
            readers[source].append(job)
    places = {job: k for k, job in enumerate(jobs)}
    ready: list[tuple[Any, Job]] = []

    def release(job: Job) -> None:
        is_update = getattr(job.node, "op", "") == "update"
        heapq.heappush(
            ready, ((0 if job.is_light else 1 + is_update, job.number, places[job]), job)
        )

    def finish(job: Job) -> None:
        for reader in readers[job]:
            waiting[reader] -= 1
            if not waiting[reader]:
                release(reader)

    for job in jobs:
        if not waiting[job]:
            release(job)
    steps = []
    while ready:
        steps.append(step := [heapq.heappop(ready)[1]])
        finish(step[0])
        while step[0].loops and (joining := [entry for entry in ready if _joins(entry[1], step)]):
            ready.remove(first := min(joining))
            heapq.heapify(ready)
            step.append(first[1])
            finish(first[1])
    return steps


def _joins(job: Job, sweep: list[Job]) -> bool:
    if job.loops != sweep[0].loops:
        return False
    totals = sum(v.node.size for v in (job, *sweep) if v.is_total)
    return (totals <= MOST_TOTALS or not job.is_total) and all(
        not earlier.is_total and job.keeps_step_with(earlier, earlier.node)
        for earlier in sweep
        if earlier.node in job.reads
    )

"""The loops of a sweep: one or several jobs over one domain."""

import contextlib
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from jqn.native.affine import LANE, Index, variable
from jqn.native.entries import Entries
from jqn.native.graph import Node, identity_of
from jqn.native.jobs import MOST_ENTRIES, Job
from jqn.native.llvm.arithmetic import convert
from jqn.native.llvm.code import INDEX
from jqn.native.llvm.flow import Variable, counting
from jqn.native.llvm.memory import Buffer
from jqn.native.llvm.values import Value, lane_numbers

# A longer sum is taken in blocks of about the root of its length. Its rounding error then grows
# as the fourth root of the length, and not as the square root.
MOST_IN_ONE_SUM = 64
# A light body is repeated up to this many operations, since each addition to a running total has to
# wait for the one before.
UNROLLED_WEIGHT = 16

# A running total: its job, and the index of its entry.
Total = tuple[Job, Index]


class Sweep:
    """Writes `jobs`, each into its buffer in `targets`. One that has none there is small, or is
    read only within this sweep."""

    def __init__(self, entries: Entries, jobs: list[Job], targets: Mapping[Node, Buffer]) -> None:
        self.entries, self.code, self.jobs, self.targets = entries, entries.code, jobs, targets
        self.first = jobs[0]
        self.tile: list[dict[int, Any]] = [{}]  # the places along the outer loops
        self.totals: list[Total] = []

    def write(self) -> None:
        with self._outer_loops():
            self.totals = [
                (job, index)
                for job in self.jobs
                if job.is_total
                for places in self.tile
                for index in _unrolled(job, range(len(job.node.shape)), places)
            ]
            for (job, index), total in zip(self.totals, self._inner_loops(()), strict=True):
                if job.vector in job.inner:
                    total = _joined(job, [total.lane(k) for k in range(self.code.width)])
                self._store(job, index, total)

    def _trips(self, axis: int) -> int:
        return -(-self.first.domain[axis] // (self.code.width if axis == self.first.vector else 1))

    def _place(self, axis: int, trip: Any) -> Any:
        return trip * self.code.width + variable(LANE) if axis == self.first.vector else trip

    @contextlib.contextmanager
    def _outer_loops(self) -> Iterator[None]:
        """The last of them is tiled, so that several totals share what they load."""
        job = self.first
        with contextlib.ExitStack() as loops:
            for axis in job.outer:
                trips, size = self._trips(axis), 1
                if axis == job.outer[-1] and job.weight <= 4:
                    room = MOST_ENTRIES // len(
                        list(_unrolled(job, range(len(job.node.shape)), dict.fromkeys(job.outer)))
                    )
                    size = -(-trips // -(-trips // room))
                start: Any = 0
                if trips > size:
                    count = loops.enter_context(counting(self.code, 0, trips, size))
                    # The last tile overlaps the one before.
                    start = variable(count.min(trips - size) if trips % size else count)
                self.tile = [
                    v | {axis: self._place(axis, start + k)} for v in self.tile for k in range(size)
                ]
            yield

    def _inner_loops(self, places: Index) -> list[Value]:
        """The totals over the inner loops that follow these `places`."""
        if len(places) == len(self.first.inner):
            return self._body(places)
        axis = self.first.inner[len(places)]
        trips, is_last = self._trips(axis), len(places) + 1 == len(self.first.inner)
        copies = min(max(UNROLLED_WEIGHT // self._weight(), 1), 4, trips) if is_last else 1

        def some_trips(first: Any, count: int) -> list[list[Value]]:
            return [
                self._inner_loops((*places, self._place(axis, first + k))) for k in range(count)
            ]

        def whole_loop(start: Any, stop: Any) -> list[Value]:
            return self._loop(start, stop, copies, lambda k: some_trips(variable(k), copies))

        if trips < 2 * copies:
            return self._merged(some_trips(0, trips))
        whole = trips - trips % copies
        if self.totals and whole > MOST_IN_ONE_SUM * copies:
            block = math.isqrt(whole // copies) * copies
            found = self._loop(0, whole, block, lambda k: [whole_loop(k, (k + block).min(whole))])
        else:
            found = whole_loop(0, whole)
        return self._merged([found, *some_trips(whole, trips - whole)])

    def _weight(self) -> int:
        sizes = (
            math.prod(n for k, n in enumerate(v.domain) if k not in v.outer + v.inner)
            for v in self.jobs
        )
        return len(self.tile) * sum(
            n * (job.weight + 1) for n, job in zip(sizes, self.jobs, strict=True)
        )

    def _loop(self, start: Any, stop: Any, step: int, terms: Callable[[Value], Any]) -> list[Value]:
        running = [
            Variable(
                self.code,
                job.node.dtype,
                job.node.varying or job.vector is not None,
                _identity(job),
            )
            for job, _ in self.totals
        ]
        with counting(self.code, start, stop, step) as count:
            for total, (job, _), term in zip(
                running, self.totals, self._merged(terms(count)), strict=True
            ):
                total.set(_joined(job, [total.get(), term]))
        return [total.get() for total in running]

    def _merged(self, parts: list[list[Value]]) -> list[Value]:
        return [_joined(job, terms) for (job, _), *terms in zip(self.totals, *parts, strict=True)]

    def _body(self, places: Index) -> list[Value]:
        """One iteration. It stores last, since a job may overwrite what another reads."""
        entries, found = self.entries, []
        outside, within = self.code.mask, self._lanes_within(places)
        self.code.mask = outside if within is None else within
        for job in self.jobs:
            at, rank = dict(zip(job.inner, places, strict=True)), len(job.node.shape)
            if job.node.op == "update":
                _, piece, *starts = job.node.inputs
                for index in _unrolled(job, range(len(job.domain)), at):
                    found.append(
                        (job, entries.located(job.node, starts, index), entries.read(piece, index))
                    )
            elif not job.is_total:
                for index in _unrolled(job, range(rank), at):
                    found.append((job, index, value := self._entry(job, index, at)))
                    entries.remember(job.node, index, value)
        terms = []
        for job, index in self.totals:
            term = self._entry(job, index, dict(zip(job.inner, places, strict=True)))
            terms.append(
                term.spread(job.vector is not None)
                if within is None
                else within.where(term, _identity(job))
            )
        self.code.mask = outside
        for job, index, value in found:
            self._store(job, index, value, within if job.node.op == "update" else None)
        return terms

    def _entry(self, job: Job, index: Index, places: Mapping[int, Any]) -> Value:
        """Of a reduction, all its terms within this iteration."""
        reduced = _unrolled(job, range(len(index), len(job.domain)), places)
        terms = [self.entries.compute(job.node, index + rest) for rest in reduced]
        return _joined(job, terms)

    def _lanes_within(self, places: Index) -> Value | None:
        """The lanes of a vector along an inner axis that lie within the domain; None for all."""
        job, width = self.first, self.code.width
        if job.vector not in job.inner or not (length := job.domain[job.vector]) % width:
            return None
        place = places[job.inner.index(job.vector)]
        left = length - self.entries.value_of(place + variable(LANE) * -1)
        if left.number is not None and left.number >= width:
            return None
        kind = INDEX if self.code.mask_bytes == 8 else "int32"
        return lane_numbers(self.code, np.dtype(kind)) < convert(left, kind)

    def _store(self, job: Job, index: Index, value: Value, mask: Value | None = None) -> None:
        if (target := self.targets.get(job.node)) is not None:
            protects = target.varying and target.mask is not self.code.mask
            target.store(index, value, self.code.mask if protects else mask)
        elif job.is_total or not job.inner:
            self.entries.registers.setdefault(job.node, {})[index] = value


def _unrolled(job: Job, among: range, places: Mapping[int, Any]) -> Iterator[Index]:
    """Each index over these axes of the domain, with `places` along its loops."""
    return itertools.product(*([places[k]] if k in places else range(job.domain[k]) for k in among))


def _identity(job: Job) -> Any:
    return identity_of(job.node.params[0], job.node.dtype)


def _joined(job: Job, terms: list[Value]) -> Value:
    """Pairwise. A few terms go in sequence instead, so that LLVM can fuse multiply-adds."""
    if len(terms) > 4:
        terms = [_joined(job, terms[: len(terms) // 2]), _joined(job, terms[len(terms) // 2 :])]
    return functools.reduce(lambda a, b: a.apply(job.node.params[0], a, b), terms)

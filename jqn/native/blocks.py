"""Blocks, loops and branches, and the buffer of each node in them.

A node takes over the buffer of one that nothing will read again, so that a large array changes in
place on its way through loops and branches. Under a mask, a store to a buffer from outside leaves
the inactive lanes as they were. So each lane behaves as a program of its own would.
"""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from jqn.native.analysis import stored_copy
from jqn.native.entries import Entries, indices_of
from jqn.native.graph import Block, Control, Node
from jqn.native.jobs import Job, job_for
from jqn.native.llvm.flow import Variable, do_while, only_if
from jqn.native.llvm.memory import Buffer, Scratch
from jqn.native.llvm.values import Value
from jqn.native.schedule import Schedule, Scheduler, outputs_of
from jqn.native.sweeps import Sweep

# Where a block leaves an output: a buffer, or for a small one a variable for each entry.
Cell = Buffer | list[Variable]


class _Owner:
    """The buffers that one block may write, each with the node that it holds."""

    def __init__(self, scratch: Scratch, schedule: Schedule, lent: dict[Buffer, Any]) -> None:
        self.scratch, self.last_read, self.lent = scratch, schedule.last_read, lent
        self.holds, self.step = dict(lent), 0
        self.wanted: dict[Node, Buffer] = {}  # the cell in which a node will end up

    def claim(
        self, node: Node, choices: Iterable[Any], may_overwrite: Callable[[Node], bool]
    ) -> tuple[Buffer, Node | None]:
        """A buffer for `node`, and what it held. `may_overwrite` judges a node whose last reader
        is this step."""
        for buffer in choices:
            if buffer in self.holds and buffer.varying == node.varying:
                held = self.holds[buffer]
                last = self.last_read.get(held, -1)
                if last < self.step or (last == self.step and may_overwrite(held)):
                    break
        else:
            buffer, held = self.scratch.take(node.shape, node.dtype, node.varying), None
        self.holds[buffer] = node
        return buffer, held

    def give_back(self, until: float) -> None:
        """Its own buffers whose nodes are read no later than that step."""
        for buffer, held in list(self.holds.items()):
            if buffer not in self.lent and self.last_read.get(held, -1) <= until:
                self.scratch.give_back(buffer)
                del self.holds[buffer]


class Writer:
    """Writes the scheduled blocks. `goes_on()` says whether nobody has asked the code to stop."""

    def __init__(
        self, entries: Entries, scheduler: Scheduler, goes_on: Callable[[], Value]
    ) -> None:
        self.entries, self.code, self.buffers = entries, entries.code, entries.buffers
        self.scheduler, self.vectors, self.goes_on = scheduler, scheduler.vectors, goes_on

    @contextlib.contextmanager
    def block(self, block: Block, outputs: Any = (), lent: Any = None) -> Iterator[None]:
        """Write its steps. Its buffers last until the context ends. `outputs` has pairs of a cell
        and a node, and `lent` the cells that it may write early, each with the node in it."""
        schedule = self.scheduler.schedules[block]
        owner = _Owner(self.entries.scratch, schedule, lent or {})
        for cell, node in outputs:
            while isinstance(cell, Buffer) and node is not None and node.block is block:
                owner.wanted.setdefault(node, cell)
                node = _overwritten_by(node)
        for owner.step, jobs in enumerate(schedule.steps):
            first = jobs[0].node
            if isinstance(first, Control):
                (self._loop if first.carries else self._branch)(first, owner)
            elif jobs[0].is_light and self.vectors.is_small(first) and first.op != "reduce":
                entries = {k: self.entries.compute(first, k) for k in indices_of(first.shape)}
                self.entries.registers[first] = entries
            else:
                self._sweep(jobs, owner)
            if owner.holds:
                owner.give_back(owner.step)
        yield
        owner.give_back(float("inf"))

    def copy(self, node: Node, target: Buffer, scalar: bool = False) -> None:
        if node.op != "empty" and self.buffers.get(node) is not target:
            copy = stored_copy(node, node.block)
            Sweep(self.entries, [job_for(copy, self.vectors, scalar)], {copy: target}).write()

    def _sweep(self, jobs: list[Job], owner: _Owner) -> None:
        targets = {}
        for job in jobs:
            node, wanted = job.node, owner.wanted.get(job.node)
            if self.vectors.is_small(node) or owner.last_read[node] == owner.step:
                continue
            if node.op == "update":
                base = node.inputs[0]
                choices = self.buffers.get(base), wanted
                targets[node] = owner.claim(node, choices, lambda held: held is base)[0]  # noqa: B023
                self.copy(base, targets[node])
                continue

            def in_step(held: Node, job: Job = job) -> bool:
                return not job.is_total and all(v.keeps_step_with(job, held) for v in jobs)

            targets[node] = owner.claim(node, [wanted], in_step)[0]
        Sweep(self.entries, jobs, targets).write()
        self.buffers |= targets

    def _loop(self, loop: Control, owner: _Owner) -> None:
        code, (block,) = self.code, loop.blocks
        results = {result.inputs[0]: result for result in loop.results}
        cells: dict[Node, Any] = {}
        for carry in loop.carries:
            first, result = carry.inputs[0], results.get(carry, carry)
            if self.vectors.is_small(carry):
                cells[carry] = self._variables(carry, first)
                continue
            owner.last_read.setdefault(result, owner.step)
            own = () if first in self.scheduler.captured[block] else (first,)
            choices = self.buffers.get(first), owner.wanted.get(result)
            cells[carry] = owner.claim(result, choices, own.__contains__)[0]
            self.copy(first, cells[carry])
        (going,) = cells[loop.carries[0]]
        if going.vector and code.mask is not None:
            going.set(going.get() & code.mask)

        def condition() -> Value:
            return going.get() if loop.is_bounded else going.get().any() & self.goes_on()

        surely = loop.carries[0].inputs[0].value
        with (
            contextlib.nullcontext() if surely else only_if(going.get()),
            do_while(code, condition),
        ):
            code.mask = going.get() if going.vector else code.mask
            for carry, cell in cells.items():
                self._take_from(cell, carry)
            lent = {cell: carry for carry, cell in cells.items() if isinstance(cell, Buffer)}
            self._fill(
                block,
                list(zip(cells.values(), outputs_of(loop, 0), strict=True)),
                lent,
                going.vector,
            )
        for carry, result in results.items():
            self._take_from(cells[carry], result)

    def _branch(self, branch: Control, owner: _Owner) -> None:
        code = self.code
        captured = {node for block in branch.blocks for node in self.scheduler.captured[block]}
        cells: list[Any] = []
        lent, defaults = {}, {}
        for result in branch.results:
            if self.vectors.is_small(result):
                # What a side only passes on is the default, so that side need not set it.
                given = result.inputs[len(branch.blocks) :]
                defaults[result] = next(
                    (v for v in given if v.block.depth <= branch.parent.depth), None
                )
                cells.append(self._variables(result, defaults[result]))
                continue
            passed = [self.buffers.get(v) for v in _passed_on(result) if v in captured]
            passed.sort(key=lambda buffer: buffer not in owner.lent)
            cell, lent[cell] = owner.claim(
                result, [owner.wanted.get(result), *passed], captured.__contains__
            )
            cells.append(cell)
        for k, (block, condition) in enumerate(zip(branch.blocks, branch.conditions, strict=True)):
            outputs = [
                (cell, node)
                for cell, node, result in zip(
                    cells, outputs_of(branch, k), branch.results, strict=True
                )
                if node is not defaults.get(result)
                and not (
                    self.buffers.get(node) is cell and not self.scheduler.schedules[block].steps
                )
            ]
            if not outputs:
                continue
            holds = self.entries.read(condition, ())
            holds = holds & code.mask if holds.vector and code.mask is not None else holds
            with only_if(holds):
                code.mask = holds if holds.vector else code.mask
                self._fill(block, outputs, lent, holds.vector)
        for cell, result in zip(cells, branch.results, strict=True):
            self._take_from(cell, result)

    def _fill(
        self, block: Block, outputs: list[Any], lent: dict[Buffer, Any], masked: bool
    ) -> None:
        """Write a block, and leave each output in its cell."""
        scratch = self.entries.scratch
        with self.block(block, outputs, lent):
            moves = [
                (cell, v)
                for cell, v in outputs
                if isinstance(cell, Buffer) and self.buffers.get(v) is not cell
            ]
            # An output that lies in another's cell is moved aside first.
            aside = {
                v: self.buffers[v]
                for _, v in moves
                if any(self.buffers.get(v) is cell for cell, _ in moves)
            }
            for node in aside:
                self.copy(node, spare := scratch.take(node.shape, node.dtype, node.varying))
                self.buffers[node] = spare
            for cell, node in moves:
                self.copy(node, cell)
            for node, before in aside.items():
                scratch.give_back(self.buffers[node])
                self.buffers[node] = before
            for cell, node in outputs:
                if not isinstance(cell, Buffer):
                    for variable, index in zip(cell, indices_of(node.shape), strict=True):
                        variable.set(
                            self.entries.read(node, index), self.code.mask if masked else None
                        )

    def _variables(self, node: Node, first: Node | None) -> list[Variable]:
        firsts = (
            0 if first is None else self.entries.read(first, k) for k in indices_of(node.shape)
        )
        return [Variable(self.code, node.dtype, node.varying, value) for value in firsts]

    def _take_from(self, cell: Cell, node: Node) -> None:
        if isinstance(cell, Buffer):
            self.buffers[node] = cell
        else:
            values = (variable.get() for variable in cell)
            self.entries.registers[node] = dict(zip(indices_of(node.shape), values, strict=True))


def _overwritten_by(node: Node) -> Node | None:
    """The node whose buffer this one would take over."""
    if node.op == "result" and node.control.carries:
        return node.inputs[0].inputs[0]
    return node.inputs[0] if node.op == "update" else None


def _passed_on(result: Node) -> Iterator[Node]:
    """The nodes that a branch may give as its `result`, as they are or changed in place."""
    pending: list[Node | None] = [result]
    seen = set()
    while pending:
        if (node := pending.pop()) is not None and node not in seen:
            seen.add(node)
            yield node
            if node is result or node.block.depth > result.block.depth:
                is_branch = node.op == "result" and not node.control.carries
                pending += (
                    node.inputs[len(node.control.blocks) :]
                    if is_branch
                    else [_overwritten_by(node)]
                )

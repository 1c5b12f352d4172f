"""The work for one stored node: what it reads, and which axes of its domain become loops."""

import dataclasses
import math
from typing import Any

from jqn.native.affine import Index, axes, substitute, terms_of, variable
from jqn.native.analysis import Vectors
from jqn.native.graph import Control, Node, Shape
from jqn.native.llvm.memory import layout, longest_axis

# A loop's body is unrolled over short axes: for up to this many entries of the result, and this
# many terms of a reduction in all.
MOST_ENTRIES, MOST_TERMS = 8, 36

# Stands for a part of an index that is known only when the program runs.
_UNKNOWN = variable("unknown")


@dataclasses.dataclass(eq=False)
class Job:
    """The domain of a reduction is its operand's shape, and that of an update is its piece's."""

    node: Any  # or a `Control`
    number: int
    # The stored nodes that it reads, each at these functions of the domain's axes.
    reads: dict[Node, set[Index]] = dataclasses.field(default_factory=dict)
    domain: Shape = ()
    outer: Shape = ()  # the loops over the kept axes of a reduction, from the outermost on
    inner: Shape = ()  # all other loops
    vector: int | None = None  # the axis along which vectors lie
    weight: int = 0  # the operations for one entry of the domain

    @property
    def loops(self) -> tuple[Any, ...] | None:
        """Jobs may share their loops if this is the same. None if it has none to share."""
        if self.outer or not self.inner or self.node.op == "update":
            return None
        return tuple((self.domain[axis], axis == self.vector) for axis in self.inner)

    @property
    def is_light(self) -> bool:
        return not (self.outer or self.inner or isinstance(self.node, Control))

    @property
    def is_total(self) -> bool:
        """Whether its entries are complete only after its inner loops."""
        return self.node.op == "reduce" and any(axis >= len(self.node.shape) for axis in self.inner)

    def keeps_step_with(self, writer: "Job", read: Node) -> bool:
        """Whether it reads only entries of `read` that `writer` writes in the same iteration."""
        theirs = dict(zip(writer.inner, self.inner, strict=True))
        return all(
            place == variable(theirs[axis])
            if axis in theirs
            else not any(v in self.inner or v == "unknown" for v, _ in terms_of(place))
            for index in self.reads.get(read, ())
            for axis, place in enumerate(index)
        )


def job_for(node: Node, vectors: Vectors, scalar: bool = False) -> Job:
    """A job that is `scalar` touches no entry outside its arrays."""
    job, terms = Job(node, node.number), node.inputs
    job.domain = (
        node.inputs[node.op == "update"].shape if node.op in ("reduce", "update") else node.shape
    )
    index = axes(len(job.domain))
    if node.op == "update":
        job.reads[terms[0]], terms = set(), terms[1:]
    if vectors.is_small(node) and node.op != "reduce":
        job.reads = {source: set() for source in stored_behind(node.inputs)}
        return job
    _note_reads(job, node if node.op == "view" else None, terms, index)
    # XLA's buffers are not padded, so a vector load could run past their end.
    if vectors.in_turn and not scalar and not any(v.op in ("input", "row") for v in job.reads):
        job.vector = _vector_axis(job, vectors)
    kept = len(node.shape) if node.op == "reduce" else len(job.domain)
    loops, entries = _loops(job, range(kept), MOST_ENTRIES)
    reduced, _ = _loops(job, range(kept, len(job.domain)), min(MOST_TERMS // entries, MOST_ENTRIES))
    job.outer, job.inner = (loops, reduced) if reduced else ((), loops)
    return job


def stored_behind(nodes: Any) -> list[Node]:
    """The stored nodes that are read for these."""
    found = ([v] if v.stored else stored_behind(v.inputs) for v in dict.fromkeys(nodes))
    return [node for some in found for node in some]


def _note_reads(job: Job, view: Node | None, sources: Any, index: Index) -> None:
    """Follow inlined nodes to the stored ones."""
    job.weight += view is None
    # A repeated operand is followed once, or else each square would double the work.
    for k, source in enumerate(sources if view else dict.fromkeys(sources)):
        at = index if source.shape else ()
        if view is not None and k == 0:
            moved = dict(view.params[1])
            at = substitute(view.params[0], index)
            at = tuple(place + _UNKNOWN * (axis in moved) for axis, place in enumerate(at))
        if source.stored:
            job.reads.setdefault(source, set()).add(at)
        elif source.inputs:
            _note_reads(job, source if source.op == "view" else None, source.inputs, at)


def _loops(job: Job, among: range, most: int) -> tuple[Shape, int]:
    """The axes that become loops if the shortest are unrolled, and the entries of those."""
    loops, entries = [], 1
    for axis in sorted(among, key=lambda axis: (job.domain[axis], -axis)):
        if axis != job.vector and entries * job.domain[axis] <= most:
            entries *= job.domain[axis]
        else:
            loops.append(axis)
    return tuple(sorted(loops, key=lambda axis: (axis == job.vector, axis))), entries


def _vector_axis(job: Job, vectors: Vectors) -> int | None:
    """The quickest among those that are reduced, or are contiguous in the result."""
    node, width = job.node, vectors.width
    choices: list[Any] = []
    if not vectors.is_small(node):
        place = (node.params[0] if node.op == "update" else axes(len(node.shape)))[
            longest_axis(node.shape)
        ]
        choices = [axis for axis, factor in terms_of(place) if factor == 1]
    if node.op != "reduce":
        # Jobs of one shape then have the same loops, and can share them.
        return next(iter(choices), None)
    # What is in registers would have to pass through memory to become a vector.
    if not all(map(vectors.is_small, job.reads)):
        choices += range(len(node.shape), len(job.domain))

    def cost(axis: int) -> float:
        length, scattered = job.domain[axis], 0
        for source, indices in job.reads.items():
            strides = layout(source.shape, width)[0]
            for index in indices:
                step = sum(
                    dict(terms_of(k)).get(axis, 0) * n for k, n in zip(index, strides, strict=True)
                )
                scattered += step not in (0, 1)
        vectors_in_all = math.prod(job.domain) / length * -(-length // width)
        across_lanes = node.size * 6 * (axis >= len(node.shape))
        return vectors_in_all * (job.weight + 1 + scattered * 2 * width) + across_lanes

    return min((axis for axis in choices if job.domain[axis] > 1), key=cost, default=None)

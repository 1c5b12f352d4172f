"""Which nodes are needed, which of them vary between runs, and which are stored.

A node that is not stored is *inlined*: each entry is computed where it is read.
"""

import collections
from collections.abc import Callable, Iterable
from typing import NamedTuple

from jqn.native.graph import Block, Node

# An inlined expression is written by recursion, which Python limits.
MOST_NESTED = 24
# An expression of the index alone is computed again by each reader, up to this many operations.
MOST_REPEATED = 4

_ALWAYS_STORED = frozenset(
    {"carry", "empty", "input", "reduce", "result", "row", "table", "update"}
)
_CHEAP = frozenset(
    {"add", "and", "convert", "eq", "ge", "gt", "le", "lt", "ne", "not", "or", "sub", "where"}
)


class Vectors(NamedTuple):
    """How a program uses vectors of `width` lanes: one run in each, or along an axis."""

    width: int
    in_turn: bool

    def is_small(self, node: Node) -> bool:
        """Whether each of its entries has a register of its own."""
        return node.size <= (4 if self.in_turn else 8)


def needed_by(outputs: Iterable[Node]) -> list[Node]:
    """In the order in which they were made."""
    return sorted(_reached(outputs, lambda node: node.inputs), key=lambda node: node.number)


def varying_among(nodes: list[Node]) -> set[Node]:
    readers = collections.defaultdict(list)
    for node in nodes:
        for source in node.inputs:
            readers[source].append(node)
    return _reached((node for node in nodes if node.op == "row"), readers.__getitem__)


def _reached(first: Iterable[Node], neighbours: Callable[[Node], Iterable[Node]]) -> set[Node]:
    pending, found = list(first), set()
    while pending:
        if (node := pending.pop()) not in found:
            found.add(node)
            pending += neighbours(node)
    return found


def mark_stored(nodes: list[Node], outputs: list[Node], vectors: Vectors) -> list[Node]:
    """Store a node if inlining would compute its entries more than once. Gives the stored nodes."""
    free = _computed_from_the_index(nodes)
    # A count of 2 means "more than once". Carries, broadcasts and reads from other blocks count so.
    reads = collections.Counter(outputs)
    for node in nodes:
        if node.op == "carry":
            reads.update(node.inputs[:2] * 2)
    for node in reversed(nodes):
        node.stored = _must_store(node, vectors) or not (
            reads[node] <= 1 or node in free or _is_plain_view(node)
        )
        times = 1 if node.stored else reads[node]
        if node.op == "view" and (
            node.size > node.inputs[0].size or any(v.shape for v in node.inputs[1:])
        ):
            times = 2
        for source in set(node.inputs):
            reads[source] += times if source.block is node.block else 2
    nesting: dict[Node, int] = {}
    for node in nodes:
        depth = 1 + max((nesting.get(source, 0) for source in node.inputs), default=0)
        node.stored |= depth > MOST_NESTED
        nesting[node] = 0 if node.stored else depth
    return [v for node in nodes if node.stored for v in (*_store_operands(node, vectors), node)]


def _must_store(node: Node, vectors: Vectors) -> bool:
    if node.op in ("constant", "iota") or (node.op == "empty" and vectors.is_small(node)):
        return False
    if node.op == "view" and len(node.inputs) == 1 and vectors.is_small(node.inputs[0]):
        return False
    return node.op in _ALWAYS_STORED or vectors.is_small(node) or node.op == "copy"


def _is_plain_view(node: Node) -> bool:
    """Whether it only moves an address, so that a copy of it would be no quicker to read."""
    return node.op == "view" and not any(v.varying or v.shape for v in node.inputs[1:])


def _computed_from_the_index(nodes: list[Node]) -> dict[Node, int]:
    """Nodes such as an identity matrix, each with its number of operations."""
    costs: dict[Node, int] = {}
    for node in nodes:
        if node.op in ("constant", "empty", "iota") or not node.shape:
            costs[node] = 0
        elif (node.op in _CHEAP or node.op == "view") and all(v in costs for v in node.inputs):
            cost = (node.op != "view") + sum(costs[v] for v in node.inputs)
            costs |= {node: cost} if cost <= MOST_REPEATED else {}
    return costs


def _store_operands(node: Node, vectors: Vectors) -> list[Node]:
    """Loops, branches and updates hand whole buffers on. Gives the copies that this calls for."""
    if vectors.is_small(node):
        return []
    places: dict[int, Block] = {}
    if node.op == "carry":
        places = {0: node.control.parent, 1: node.block}
    elif node.op == "result":
        places = dict(
            enumerate(node.control.blocks[: len(node.inputs) - 1], len(node.control.conditions))
        )
    elif node.op == "update":
        # The base is written in place, so the piece must be read out of it first.
        overlaps = node.inputs[0] in _reached(
            node.inputs[1:2], lambda v: () if v.stored else v.inputs
        )
        places = dict.fromkeys(range(1 + overlaps), node.block)
    inputs, copies = list(node.inputs), []
    for k, block in places.items():
        if not inputs[k].stored or (node.op == "update" and k == 1):
            inputs[k] = copy = stored_copy(inputs[k], block)
            copy.number = node.number
            copy.varying |= node.varying and copy.shape == node.shape
            copies.append(copy)
    node.inputs = tuple(inputs)
    return copies


def stored_copy(node: Node, block: Block) -> Node:
    copy = Node(node.graph, "copy", (node,), (), node.shape, node.dtype)
    copy.block, copy.varying, copy.stored = block, node.varying, True
    return copy

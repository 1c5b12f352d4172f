"""A program as a graph of a few kinds of node, each an array of real numbers, integers or booleans.

    constant   one number in every entry; a `table` has a few different ones
    iota       the index along one axis
    input      an array from outside; a `row` of one belongs to a run
    view       another node at an affine index, which `starts` may shift
    update     a base, with a piece in place of its entries at such an index
    reduce     the last axes of a node, or of a product of two, joined by an operation
    empty      an array that updates will fill
    carry      a variable of a loop; a `result` is its last value, or what a branch gives

Any other node is pointwise, and has its name in llvm/pointwise.py. Equal nodes are merged as they
are made, and a node that does not change within a loop is placed before it.
"""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jqn.native.affine import Index, axes, substitute
from jqn.native.llvm.code import BOOL, INDEX
from jqn.native.operators import Operators

Shape = tuple[int, ...]
# By axis: an integer node, and the most that it may be, or None if it is surely in range.
Starts = Mapping[int, tuple["Node", int | None]]

_TESTS = frozenset({"eq", "ge", "gt", "is_finite", "le", "lt", "ne"})


@dataclasses.dataclass(eq=False)
class Block:
    """The nodes that run together: the body of a loop, or one side of a branch."""

    depth: int
    repeats: bool
    trips: int = 1  # how often it runs, as far as that is known
    is_open: bool = True


@dataclasses.dataclass(eq=False)
class Control:
    """A loop, whose first carry says whether to go on; or a branch, with a condition for each
    block."""

    parent: Block
    blocks: list[Block]
    conditions: Sequence["Node"] = ()
    carries: Sequence["Node"] = ()
    results: Sequence["Node"] = ()
    is_bounded: bool = True


class Node(Operators):
    """The inputs of a carry are its first value, its next one and the loop's condition. Those of a
    branch's result are the conditions, and then the outputs of the blocks."""

    __slots__ = (
        *("graph", "op", "inputs", "params", "shape", "dtype", "size"),
        *("block", "number", "control", "varying", "stored"),
    )

    def __init__(
        self, graph: "Graph", op: str, inputs: Any, params: Any, shape: Shape, dtype: np.dtype
    ) -> None:
        self.graph, self.op, self.inputs, self.params = graph, op, inputs, params
        self.shape, self.dtype, self.size = shape, dtype, math.prod(shape)
        self.block, self.number = graph.blocks[-1], len(graph.nodes)
        self.control: Any = None
        self.varying = self.stored = False
        graph.nodes.append(self)

    @property
    def value(self) -> Any:
        """The number in every entry, or None."""
        return self.params[0] if self.op == "constant" else None

    def apply(self, name: str, *operands: Any) -> "Node":
        return self.graph.pointwise(name, *operands)

    def astype(self, dtype: Any) -> "Node":
        dtype = np.dtype(dtype)
        if dtype == self.dtype:
            return self
        if self.value is not None and (dtype.kind == "f" or self.dtype.kind != "f"):
            with np.errstate(all="ignore"):
                return self.graph.constant(self.value.astype(dtype), dtype, self.shape)
        return self.graph.pointwise("convert", self, params=(dtype,), dtype=dtype)

    def broadcast(self, shape: Shape) -> "Node":
        """As NumPy does."""
        return self.view(shape, axes(len(shape))[len(shape) - len(self.shape) :])

    def view(self, shape: Shape, mapping: Index, starts: Starts | None = None) -> "Node":
        """The node whose entry at an index is this one's at `mapping`, plus the `starts`."""
        if self.value is not None or 0 in shape:
            return self.graph.constant(0 if 0 in shape else self.value, self.dtype, shape)
        mapping, moving, limits = _located(self.shape, shape, mapping, starts)
        if not moving and self.op == "view" and len(self.inputs) == 1:
            return self.inputs[0].view(shape, substitute(self.params[0], mapping))
        if not moving and shape == self.shape and mapping == _own_index(shape):
            return self
        return self.graph.node("view", (self, *moving), (mapping, limits), shape, self.dtype)

    def update(self, piece: "Node", mapping: Index, starts: Starts | None = None) -> "Node":
        """With the entries of `piece`, each at its `mapping` plus the `starts`."""
        if not piece.size:
            return self
        mapping, moving, limits = _located(self.shape, piece.shape, mapping, starts)
        if piece.shape == self.shape and mapping == _own_index(self.shape):
            return piece
        inputs = self, piece, *moving
        return Node(self.graph, "update", inputs, (mapping, limits), self.shape, self.dtype)


def _own_index(shape: Shape) -> Index:
    return tuple(k if n > 1 else 0 for k, n in zip(axes(len(shape)), shape, strict=True))


def _located(whole: Shape, part: Shape, mapping: Index, starts: Starts | None) -> tuple[Any, ...]:
    """The mapping with all that is known in it, the starts that are not, and their axes with their
    limits. The index along an axis of length 1 is 0."""
    places, moving, limits = list(substitute(mapping, _own_index(part))), [], []
    for axis, (start, limit) in (starts or {}).items():
        if start.value is not None:
            places[axis] += (
                int(start.value) if limit is None else min(max(int(start.value), 0), limit)
            )
        elif limit != 0:
            moving.append(start)
            limits.append((axis, limit))
    return (
        tuple(k if n > 1 else 0 for k, n in zip(places, whole, strict=True)),
        moving,
        tuple(limits),
    )


def identity_of(operation: str, dtype: np.dtype) -> Any:
    if operation in ("max", "min") and dtype != BOOL:
        low, high = (
            (-np.inf, np.inf) if dtype.kind == "f" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
        )
        return low if operation == "max" else high
    return ~dtype.type(0) if operation == "and" else operation in ("mul", "min")


class Graph:
    """Makes the nodes of one program."""

    def __init__(self, inputs: int) -> None:
        self.inputs = inputs  # their number; the `arrays` follow them
        self.blocks = [Block(0, False)]  # those that are open
        self.nodes: list[Node] = []
        self.arrays: dict[Any, tuple[int, np.ndarray]] = {}  # that the program holds, numbered
        self._known: dict[Any, Node] = {}

    def node(self, op: str, inputs: Any, params: Any, shape: Shape, dtype: np.dtype) -> Node:
        key = op, inputs, params, shape, dtype
        found = self._known.get(key)
        if found is None or not found.block.is_open:
            found = self._known[key] = Node(self, op, inputs, params, shape, dtype)
            # Out of loops, but out of no branch around them, which may skip the work.
            depth = max((v.block.depth for v in inputs), default=-1)
            loops = (block for block in self.blocks[depth + 1 :] if block.repeats)
            if loop := next(loops, None):
                found.block = self.blocks[loop.depth - 1]
        return found

    def constant(self, number: Any, dtype: Any, shape: Shape = ()) -> Node:
        number = np.dtype(dtype).type(number)
        # Its bytes tell 0 from −0.
        return self.node("constant", (), (number, number.tobytes()), shape, number.dtype)

    def iota(self, shape: Shape, axis: int, dtype: Any) -> Node:
        if shape[axis] == 1 or 0 in shape:
            return self.constant(0, dtype, shape)
        return (
            self.node("iota", (), (), (shape[axis],), INDEX)
            .astype(dtype)
            .view(shape, (axes(len(shape))[axis],))
        )

    def empty(self, shape: Shape, dtype: np.dtype) -> Node:
        return (
            Node(self, "empty", (), (), shape, dtype)
            if all(shape)
            else self.constant(0, dtype, shape)
        )

    def pointwise(self, name: str, *given: Any, params: Any = (), dtype: Any = None) -> Node:
        """Operands broadcast, and a Python number takes the dtype of the last node."""
        nodes = [v for v in given if isinstance(v, Node)]
        shapes = {v.shape for v in nodes if v.shape}
        shape = np.broadcast_shapes(*shapes) if len(shapes) > 1 else next(iter(shapes), ())
        like = nodes[-1].dtype
        dtype = dtype or (BOOL if name in _TESTS else like)
        if 0 in shape:
            return self.constant(0, dtype, shape)
        inputs = [v if isinstance(v, Node) else self.constant(v, like) for v in given]
        if name == "where" and (inputs[0].value is not None or inputs[1] is inputs[2]):
            return inputs[1 if inputs[0].value else 2].broadcast(shape)
        operands = tuple(v.broadcast(shape) if v.shape not in (shape, ()) else v for v in inputs)
        return self.node(name, operands, params, shape, dtype)

    def reduce(self, operation: str, kept: int, *factors: Node) -> Node:
        """Over all axes but the first `kept`."""
        terms = factors[0]
        shape = terms.shape[:kept]
        if not terms.size:
            return self.constant(identity_of(operation, terms.dtype), terms.dtype, shape)
        if terms.size == math.prod(shape):
            index = axes(kept) + (0,) * (len(terms.shape) - kept)
            a, *b = (factor.view(shape, index) for factor in factors)
            return a * b[0] if b else a
        return self.node("reduce", factors, (operation,), shape, terms.dtype)

    @contextlib.contextmanager
    def block(self, repeats: bool, trips: int = 1) -> Iterator[Block]:
        self.blocks.append(Block(len(self.blocks), repeats, trips * self.blocks[-1].trips))
        yield self.blocks[-1]
        self.blocks.pop().is_open = False

    def loop(self, body: Callable[[Any], Any], first: Any, trips: int | None = None) -> Any:
        """Apply `body` to a pytree of nodes, for as long as its first leaf is true."""
        firsts, tree = jax.tree.flatten(first)
        with self.block(repeats=True, trips=trips or 1) as block:
            carries = [Node(self, "carry", (), (), v.shape, v.dtype) for v in firsts]
            nexts = jax.tree.leaves(body(jax.tree.unflatten(tree, carries)))
        loop, found = Control(self.blocks[-1], [block], carries=carries, is_bounded=bool(trips)), []
        for carry, start, after in zip(carries, firsts, nexts, strict=True):
            carry.inputs, carry.control = (start, after, carries[0]), loop
            found.append(
                start if after is carry or not start.size else self._result(loop, (carry,))
            )
        return jax.tree.unflatten(tree, found)

    def repeat(self, count: int, body: Callable[[Node, Any], Any], first: Any, unroll: bool) -> Any:
        """`body(k, carried)` for each k in `range(count)`."""
        if unroll or count <= 1:
            for k in range(count):
                first = body(self.constant(k, INDEX), first)
            return first

        def step(carried: Any) -> Any:
            _, k, rest = carried
            return k + 1 < count, k + 1, body(k, rest)

        return self.loop(step, (self.constant(True, BOOL), self.constant(0, INDEX), first), count)[
            2
        ]

    def branch(self, conditions: Sequence[Node], sides: Sequence[Callable[[], Any]]) -> Any:
        """The pytree of the side whose condition holds. Exactly one must."""
        branch, outputs = Control(self.blocks[-1], [], conditions), []
        for side in sides:
            with self.block(repeats=False) as block:
                leaves, tree = jax.tree.flatten(side())
            branch.blocks.append(block)
            outputs.append(leaves)
        results = [
            each[0] if len(set(each)) == 1 else self._result(branch, (*conditions, *each))
            for each in zip(*outputs, strict=True)
        ]
        return jax.tree.unflatten(tree, results)

    def _result(self, control: Control, inputs: tuple[Node, ...]) -> Node:
        if not inputs[-1].size:
            return self.constant(0, inputs[-1].dtype, inputs[-1].shape)
        result = Node(self, "result", inputs, (), inputs[-1].shape, inputs[-1].dtype)
        result.control, control.results = control, [*control.results, result]
        return result

"""Cholesky factors and triangular solves, row by row."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jqn.native.graph import Graph, Node
from jqn.native.llvm.code import INDEX
from jqn.native.operators import Unsupported
from jqn.native.rules.indexing import row, with_row
from jqn.native.rules.reductions import product
from jqn.native.rules.shapes import transpose
from jqn.native.rules.table import rule

# Past this many rows, LAPACK is well ahead.
MOST_ROWS = 48
# Up to this many, the loop over them is unrolled.
MOST_UNROLLED = 3


def _each_matrix(of_one: Callable[..., Node], *stacks: Node) -> Node:
    """`of_one`, whose result is shaped like its last operand, over any leading axes."""
    graph, last = stacks[0].graph, stacks[-1]
    if stacks[0].shape[-1] > MOST_ROWS:
        raise Unsupported(f"it factors a matrix of over {MOST_ROWS} rows")
    if len(last.shape) == 2 or not last.size:
        return of_one(*stacks) if last.size else last

    def step(k: Node, found: Node) -> Node:
        return with_row(found, k, _each_matrix(of_one, *(row(v, k) for v in stacks)))

    return graph.repeat(last.shape[0], step, graph.empty(last.shape, last.dtype), unroll=False)


def _transposed(matrix: Node) -> Node:
    return transpose(matrix.graph, matrix, permutation=(1, 0))


def _combination(weights: Node, rows: Node) -> Node:
    return product(weights, rows, (((0,), (0,)), ((), ())))


@rule("cholesky")
def _cholesky(graph: Graph, matrices: Node) -> Node:
    """As LAPACK does, it reads the lower triangle, and fails as a whole."""

    def of_one(matrix: Node) -> Node:
        n = matrix.shape[0]
        places = graph.iota((n,), 0, INDEX)

        def fill(k: Node, upper: Node) -> Node:
            rest = row(matrix, k, 1) - _combination(row(upper, k, 1), upper)
            return with_row(upper, k, (places >= k).where(rest * (1 / row(rest, k).sqrt()), 0))

        upper = graph.repeat(n, fill, graph.constant(0, matrix.dtype, (n, n)), n <= MOST_UNROLLED)
        return (upper.view((), (n - 1, n - 1)) > 0).where(_transposed(upper), np.nan)

    return _each_matrix(of_one, matrices)


@rule("triangular_solve")
def _triangular_solve(
    graph: Graph,
    matrices: Node,
    sides: Node,
    *,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    conjugate_a: bool,
    unit_diagonal: bool,
) -> Node:
    def of_one(matrix: Node, b: Node) -> Node:
        flipped = transpose_a == left_side
        solve = functools.partial(
            _substitute, _transposed(matrix) if flipped else matrix, lower != flipped, unit_diagonal
        )
        return solve(b) if left_side else _transposed(solve(_transposed(b)))

    return _each_matrix(of_one, matrices, sides)


def _substitute(matrix: Node, lower: bool, unit: bool, b: Node) -> Node:
    """Solve for each column of `b`, with one triangle of `matrix`."""
    graph, n = matrix.graph, matrix.shape[0]
    places = graph.iota((n,), 0, INDEX)

    def fill(count: Node, found: Any) -> Node:
        k = count if lower else n - 1 - count
        weights = row(matrix, k)
        rest = row(b, k) - _combination(
            (places < k if lower else places > k).where(weights, 0), found
        )
        return with_row(found, k, rest if unit else rest * (1 / row(weights, k)))

    return graph.repeat(n, fill, graph.constant(0, b.dtype, b.shape), n <= MOST_UNROLLED)

"""How a program should use vectors, or whether it is so large that XLA should take it.

The choice depends on the program alone, so that a run has the same bits in a batch of any length.
"""

import collections
import math

from jqn.native.analysis import Vectors, varying_among
from jqn.native.graph import Node
from jqn.native.llvm.machine import vector_bytes
from jqn.native.operators import Unsupported

# The most entries in an array. On one core, XLA is no faster even at these sizes. But it can give
# a lone run every core, and it multiplies a shared matrix by all runs at once, without a copy.
MOST_ENTRIES_ALONE, MOST_ENTRIES = 2**17, 2**21
# A product of matrices may have this many times as many terms.
TERMS_PER_ENTRY = 32
# Side by side, an array takes a vector for each entry. From the first size on, it leaves the
# fastest cache; past the second, it takes too much memory.
FITS_CACHE, MOST_SIDE_BY_SIDE = 2**9, 2**16


def choose_vectors(nodes: list[Node], is_batch: bool, in_turn: bool | None) -> Vectors:
    """The layout of vectors, or else `Unsupported`. Tests pass `in_turn` to force one."""
    most = MOST_ENTRIES if is_batch else MOST_ENTRIES_ALONE
    for node in nodes:
        if node.size > most * (TERMS_PER_ENTRY if node.op == "view" else 1):
            raise Unsupported(f"it has an array of {node.size:,} entries")
    sizes = collections.Counter(node.dtype.itemsize for node in nodes if node.dtype.kind == "f")
    # A few numbers in float64 should not halve the lanes of work in float32.
    width = vector_bytes() // (8 if 4 * sizes[8] > sizes[4] else 4)
    if in_turn is None:
        in_turn = is_batch and _is_quicker_in_turn(varying_among(nodes), width)
    return Vectors(width, in_turn or not is_batch)


def _is_quicker_in_turn(varying: set[Node], width: int) -> bool:
    """In turn, vectors are partly empty. Side by side they are full, but miss the cache."""
    work = [node for node in varying if node.size and node.op != "view"]
    largest = max((node.size for node in work), default=0)
    entries = vectors = 0
    for node in work:
        domain = node.inputs[node.op == "update"] if node.op in ("reduce", "update") else node
        length = max(domain.shape, default=1)
        entries += node.block.trips * domain.size
        vectors += node.block.trips * domain.size // length * math.ceil(length / width)
    # Fitted to BFGS and L-BFGS with 30 to 10,000 unknowns.
    slowdown = min(max(largest / FITS_CACHE, 1) ** 0.4, 3)
    return largest > MOST_SIDE_BY_SIDE or vectors * width < slowdown * entries

"""From a traced program to a graph, by one rule for each primitive.

To add a primitive, write a function under `@rule` in the file for its kind, and give it a row in
tests/native/primitives.py.
"""

from jqn.native.rules import composites, factors, indexing, pointwise, reductions, shapes
from jqn.native.rules.programs import translate

__all__ = ["composites", "factors", "indexing", "pointwise", "reductions", "shapes", "translate"]

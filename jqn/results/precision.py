"""Work in float64 though JAX's flag is off, and hand the arrays back as NumPy's.

With the flag off, a float64 array of JAX's would warn and be rounded as soon as it is used.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jqn.common.settings import jax_settings
from jqn.common.unstable import enable_x64, is_transformed
from jqn.results.result import Result

T = TypeVar("T")


def can_switch_to_float64() -> bool:
    """Whether the flag is off, and the results can be brought to the host."""
    if jax.dtypes.canonicalize_dtype(float) == np.float64 or is_transformed():
        return False
    device: Any = jnp.asarray(jax_settings().witness).device
    return jax.process_count() == 1 and device.platform in ("cpu", "gpu")


def in_float64(work: Callable[[], T]) -> T:
    with enable_x64(True):
        return jax.tree.map(_on_host, work(), is_leaf=lambda node: isinstance(node, Result))


def _on_host(node: Any) -> Any:
    if isinstance(node, Result):
        return jax.tree.map(_on_host, node).with_runaway(_on_host(node.runaway))
    return np.array(node)[()] if isinstance(node, jax.Array) else node

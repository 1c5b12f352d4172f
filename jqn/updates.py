"""The updates as pure functions of a symmetric matrix, the step `s` and the gradient change `y`.

`sr1`, `dfp`, `bfgs` and `huang` update the inverse Hessian H, so that `H₊y = s`. Their `_direct`
twins update the Hessian `B = H⁻¹`, so that `B₊s = y`. Where an update is not safe, each returns
its matrix unchanged. The solver runs the same formulas.
"""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jqn.common.numerics import divide, dot
from jqn.methods import formulas

__all__ = ["bfgs", "bfgs_direct", "dfp", "dfp_direct", "huang", "huang_direct", "sr1", "sr1_direct"]


def sr1(H: ArrayLike, s: ArrayLike, y: ArrayLike) -> Array:
    """`H + wwᵀ/wᵀy` with `w = s − Hy`, skipped unless `|wᵀy| > √ε·‖w‖‖y‖`.

    Examples:
        >>> print(jqn.updates.sr1([[1.0]], [1.0], [4.0]))
        [[0.25]]
    """
    return formulas.sr1(*_read(H, s, y))


def dfp(H: ArrayLike, s: ArrayLike, y: ArrayLike) -> Array:
    """`H − Hy(Hy)ᵀ/yᵀHy + ssᵀ/sᵀy`, skipped unless `sᵀy > 0`.

    Examples:
        >>> print(jqn.updates.dfp([[1.0]], [1.0], [4.0]))
        [[0.25]]
    """
    return huang(H, s, y, 1.0, 0.0)


def bfgs(H: ArrayLike, s: ArrayLike, y: ArrayLike) -> Array:
    """`H + (1 + yᵀHy/sᵀy)·ssᵀ/sᵀy − (s(Hy)ᵀ + (Hy)sᵀ)/sᵀy`, skipped unless `sᵀy > 0`.

    Examples:
        >>> print(jqn.updates.bfgs([[1.0]], [1.0], [4.0]))
        [[0.25]]
    """
    return formulas.bfgs(*_read(H, s, y))


def huang(
    H: ArrayLike, s: ArrayLike, y: ArrayLike, phi: ArrayLike = 1.0, theta: ArrayLike = 0.5
) -> Array:
    """`φ(H − Hy(Hy)ᵀ/yᵀHy + θ·yᵀHy·vvᵀ) + ssᵀ/sᵀy` with `v = s/sᵀy − Hy/yᵀHy`.

    Examples:
        >>> print(jqn.updates.huang([[1.0]], [1.0], [4.0], phi=2.0, theta=0.5))
        [[0.25]]
    """
    return formulas.huang(*_read(H, s, y), phi, theta)


def sr1_direct(B: ArrayLike, s: ArrayLike, y: ArrayLike) -> Array:
    """The inverse of `sr1(B⁻¹, s, y)`: SR1 is its own dual.

    Examples:
        >>> print(jqn.updates.sr1_direct([[1.0]], [1.0], [4.0]))
        [[4.]]
    """
    return sr1(B, y, s)


def dfp_direct(B: ArrayLike, s: ArrayLike, y: ArrayLike) -> Array:
    """The inverse of `dfp(B⁻¹, s, y)`: the BFGS formula with `s` and `y` swapped.

    Examples:
        >>> print(jqn.updates.dfp_direct([[1.0]], [1.0], [4.0]))
        [[4.]]
    """
    return bfgs(B, y, s)


def bfgs_direct(B: ArrayLike, s: ArrayLike, y: ArrayLike) -> Array:
    """The inverse of `bfgs(B⁻¹, s, y)`: the DFP formula with `s` and `y` swapped.

    Examples:
        >>> print(jqn.updates.bfgs_direct([[1.0]], [1.0], [4.0]))
        [[4.]]
    """
    return dfp(B, y, s)


def huang_direct(
    B: ArrayLike, s: ArrayLike, y: ArrayLike, phi: ArrayLike = 1.0, theta: ArrayLike = 0.5
) -> Array:
    """The inverse of `huang(B⁻¹, s, y, phi, theta)`. It needs `yᵀB⁻¹y`, so it costs O(n³).

    The dual has `1/φ` and `(1 − θ)/(1 + aθ)`, where `a = sᵀBs·yᵀB⁻¹y/(sᵀy)² − 1`.

    Examples:
        >>> print(jqn.updates.huang_direct([[1.0]], [1.0], [4.0], phi=2.0, theta=0.5))
        [[4.]]
    """
    B, y, s, Bs = _read(B, y, s)
    sy = dot(s, y)
    a = divide(dot(s, Bs), sy) * divide(dot(y, jnp.linalg.solve(B, y)), sy) - 1
    return formulas.huang(B, y, s, Bs, 1 / phi, (1 - theta) / (1 + a * theta))


def _read(matrix: ArrayLike, u: ArrayLike, v: ArrayLike) -> tuple[Array, Array, Array, Array]:
    """The arguments in one float dtype, and `matrix @ v`."""
    arrays = [jnp.asarray(a) for a in (matrix, u, v)]
    matrix, u, v = (a.astype(jnp.result_type(*arrays, 1.0)) for a in arrays)
    if u.ndim != 1 or v.shape != u.shape or matrix.shape != 2 * u.shape:
        raise ValueError(
            "An update takes an n×n matrix, and s and y of length n, but the shapes are "
            f"{matrix.shape}, {u.shape} and {v.shape}. For a batch, use jax.vmap."
        )
    return matrix, u, v, dot(matrix, v)

"""SR1, DFP, BFGS and Huang's (1970) family.

BFGS is due to Broyden, Fletcher, Goldfarb and Shanno, each in 1970. Chapter 6 of Nocedal and Wright
(2006) derives the first three.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jqn.common.numerics import dot
from jqn.common.settings import is_traced, require, settings
from jqn.methods import formulas
from jqn.methods.dense import QuasiNewton, Secant
from jqn.searches import LineSearch, Wolfe


@settings
class SR1(QuasiNewton):
    """The symmetric rank-one update (Davidon, 1959): `H₊ = H + wwᵀ/wᵀy` with `w = s − Hy`.

    Where that would cost H its positive definiteness, it falls back on the BFGS update. With
    `hess_inv0` it never does: H may then turn indefinite, and an uphill direction is reversed.

    Examples:
        >>> round(float(jqn.minimize(jnp.cosh, 1.0, method=jqn.SR1()).fun), 4)
        1.0
    """

    def update(self, H: Array, secant: Secant) -> Array:
        s, y, Hy, sBs, textbook = secant
        # H stays positive definite exactly when sᵀBs or yᵀHy is below sᵀy, and nearly
        # singular when only just so.
        definite = jnp.minimum(sBs, dot(y, Hy)) < 0.75 * dot(s, y)
        return lax.cond(textbook | definite, formulas.sr1, formulas.bfgs, H, s, y, Hy)


@settings
class DFP(QuasiNewton):
    """Davidon's (1959) and Fletcher and Powell's (1963) update: `H₊ = H − Hy(Hy)ᵀ/yᵀHy + ssᵀ/sᵀy`.

    Examples:
        >>> round(float(jqn.minimize(jnp.cosh, 1.0, method=jqn.DFP()).fun), 4)
        1.0
    """

    def default_search(self) -> LineSearch:
        # DFP corrects a poor H slowly unless its steps are nearly exact.
        return Wolfe(c2=0.1)

    def _self_correction(self) -> Any:
        return 0.0

    def update(self, H: Array, secant: Secant) -> Array:
        return formulas.huang(H, secant.s, secant.y, secant.Hy, 1.0, 0.0)


@settings
class BFGS(QuasiNewton):
    """The default: `H₊ = H + (1 + yᵀHy/sᵀy)·ssᵀ/sᵀy − (s(Hy)ᵀ + (Hy)sᵀ)/sᵀy`.

    Examples:
        >>> round(float(jqn.minimize(jnp.cosh, 1.0, method=jqn.BFGS()).fun), 4)
        1.0
    """

    def update(self, H: Array, secant: Secant) -> Array:
        return formulas.bfgs(H, secant.s, secant.y, secant.Hy)


@settings
class Huang(QuasiNewton):
    """Huang's family: `H₊ = φ(H − Hy(Hy)ᵀ/yᵀHy + θ·yᵀHy·vvᵀ) + ssᵀ/sᵀy`.

    Here `v = s/sᵀy − Hy/yᵀHy`. Huang(1, 0) is DFP and Huang(1, 1) is BFGS. Both `phi` and
    `theta` may be traced.

    Examples:
        >>> round(float(jqn.minimize(jnp.cosh, 1.0, method=jqn.Huang(1.0, 0.8)).fun), 4)
        1.0
    """

    phi: Any = 1.0
    theta: Any = 0.5

    def __post_init__(self) -> None:
        super().__post_init__()
        require("phi", self.phi, lambda p: (p > 0) & np.isfinite(p), "Use phi > 0; 1 is usual.")
        require("theta", self.theta, np.isfinite, "Use a finite theta; [0, 1] is usual.")

    def default_search(self) -> LineSearch:
        # From DFP's search to BFGS's, so that both ends are those methods in full.
        fraction = self._self_correction()
        return Wolfe(c2=0.1 * (1 - fraction) + 0.9 * fraction)

    def _self_correction(self) -> Any:
        return (jnp if is_traced(self.theta) else np).clip(self.theta, 0.0, 1.0)

    def update(self, H: Array, secant: Secant) -> Array:
        return formulas.huang(H, secant.s, secant.y, secant.Hy, self.phi, self.theta)

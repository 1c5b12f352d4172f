"""The curvature at a point, and the error bars that follow from it. Neither depends on units."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jqn.common.lapack import one_at_a_time
from jqn.common.linalg import inverse_gram, with_infinities
from jqn.common.modes import dense_hessian
from jqn.common.numerics import dot
from jqn.derivatives.spectrum import Spectrum, spectrum_of, unit_diagonal_scale
from jqn.derivatives.tangents import is_live, tangent_by_any_mode
from jqn.inputs.objective import Objective

# The entries of Jacobians that a batch holds at once: a CPU's cache full.
JACOBIAN_ENTRIES = 2**16


def hessian_at(objective: Objective, x: Array, params: list[Array]) -> Array:
    return dense_hessian(lambda x: objective(x, params).grad, x, objective.hessian_mode(x, params))


def hessian_eps(objective: Objective, x: Array, params: list[Array]) -> float:
    """The relative error of the Hessian's entries."""
    by_differences = objective.hessian_mode(x, params) == "differences"
    return min(objective.x_eps, objective.value_eps) ** (2 / 3 if by_differences else 1)


def principal_curvatures(
    objective: Objective, x: Array, params: list[Array], hessian: Array, scale: Array
) -> Spectrum:
    return spectrum_of(
        hessian,
        scale,
        objective(x, params).grad,
        lambda step: hessian_at(objective, x + step, params),
        hessian_eps(objective, x, params),
    )


def covariance_of_likelihood(objective: Objective, x: Array, params: list[Array]) -> Array:
    """The inverse Hessian."""
    hessian = hessian_at(objective, x, params)
    scale = unit_diagonal_scale(lax.stop_gradient(hessian))
    found = principal_curvatures(objective, *lax.stop_gradient((x, params, hessian)), scale)
    loose = found.along_ridge | (found.curvatures < 0)

    def along_loose(weights: Array | float) -> Array:
        return dot(jnp.where(loose, weights, 0)[None, :] * found.axes, found.axes.T)

    # With a curvature of 1 along the loose axes the matrix has an inverse, and that a derivative.
    mended = scale[:, None] * hessian * scale[None, :] + along_loose(1 - found.curvatures)
    projector = along_loose(jnp.ones_like(scale))
    inverse = one_at_a_time(jnp.linalg.inv)(mended) - projector
    undetermined = jnp.diag(projector) > max(1e-10, 100 * objective.value_eps)
    return with_infinities(scale[:, None] * inverse * scale[None, :], undetermined)


def unit_covariance(objective: Objective, x: Array, params: list[Array]) -> tuple[Array, Array]:
    """`(JᵀJ)⁻¹`, which is the covariance if each residual has an error of 1; and the cost."""
    point = objective(x, params, linearise=True)
    assert point.columns is not None
    return inverse_gram(point.columns, objective.value_eps), point.value


def unit_covariances(
    objective: Objective, batched: tuple[bool, ...], params: list[Array], x: Array
) -> Array:
    """That of a vector `x`, or of each of its rows with a row of each of the `batched` params."""

    def of_one(x: Array, rows: dict[int, Array]) -> Array:
        its_params = [rows.get(k, param) for k, param in enumerate(params)]
        return unit_covariance(objective, objective.layout.join([x]), its_params)[0]

    if x.ndim == 1:
        return of_one(x, {})
    rows = x, {k: param for k, param in enumerate(params) if batched[k]}
    entries = x.size * (objective.residual_count or 0)
    most = JACOBIAN_ENTRIES * (1 if jax.default_backend() == "cpu" else 2**10)
    if not isinstance(entries, int) or entries <= most:
        return jax.vmap(of_one)(*rows)
    # Equal parts, so that they share one program.
    parts = min(-(-entries // most), len(x))
    picks = jnp.minimum(jnp.arange(parts * -(-len(x) // parts)), len(x) - 1).reshape(parts, -1)
    found = lax.map(lambda k: jax.vmap(of_one)(*jax.tree.map(lambda v: v[k], rows)), picks)
    return found.reshape(-1, *found.shape[2:])[: len(x)]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def known_covariances(
    objective: Objective, batched: tuple[bool, ...], params: list[Array], x: Array, known: Array
) -> Array:
    """`unit_covariances`, where LM has left them behind. Only a derivative computes them again."""
    return known


def _known_covariances_jvp(
    objective: Objective, batched: tuple[bool, ...], primals: Any, tangents: Any
) -> tuple[Array, Array]:
    inputs, dots = [*primals[0], primals[1]], [*tangents[0], tangents[1]]
    moving = [k for k, dot in enumerate(dots) if is_live(dot)]

    def again(moved: list[Array]) -> Array:
        *params, x = (dict(enumerate(inputs)) | dict(zip(moving, moved, strict=True))).values()
        return unit_covariances(objective, batched, params, x)

    given = [inputs[k] for k in moving], [dots[k] for k in moving]
    if objective.may_lack_a_mode:
        return known_covariances(objective, batched, *primals), tangent_by_any_mode(again, *given)
    return jax.jvp(again, given[:1], given[1:])


known_covariances.defjvp(_known_covariances_jvp, symbolic_zeros=True)


def scaled_to_residuals(covariance: Array, cost: Array, count: Any) -> Array:
    """A unit covariance, for the error that `count` residuals of this `cost` show."""
    freedom, known = jnp.asarray(count - len(covariance), cost.dtype), covariance != jnp.inf
    scaled = jnp.where(known, covariance, 0) * (2 * cost / jnp.maximum(freedom, 1))
    return jnp.where(known & (freedom > 0), scaled, jnp.inf)

"""The curvature at a point, and the error bars that follow from it. Neither depends on units."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jqn.common.lapack import one_at_a_time
from jqn.common.linalg import inverse_gram, with_infinities
from jqn.common.numerics import divide, dot, max_norm
from jqn.inputs.objective import Objective

# The entries of Jacobians that a batch holds at once: a CPU's cache full.
JACOBIAN_ENTRIES = 2**16


class Principal(NamedTuple):
    """The eigenvalues and axes of a Hessian whose rows and columns are multiplied by `scale`."""

    curvatures: Array
    axes: Array
    rounding: Array  # the error in a curvature
    newton: Array  # the way from the stationary point to x, along the axes that have a curvature
    fickle: Array  # whether that way changes a curvature by much, as near x⁴ or beside a ridge

    @property
    def flat(self) -> Array:
        return jnp.abs(self.curvatures) <= self.rounding


def hessian_at(objective: Objective, x: Array, params: list[Array]) -> Array:
    # A custom_vjp has no forward mode, and a while_loop no reverse mode.
    differentiate = jax.jacrev if objective.is_reverse_only else jax.jacfwd
    return differentiate(lambda x: objective(x, params).grad)(x)


def principal_curvatures(
    objective: Objective, x: Array, params: list[Array], hessian: Array, scale: Array
) -> Principal:
    curvatures, axes = one_at_a_time(jnp.linalg.eigh)(scale[:, None] * hessian * scale[None, :])
    rounding = 8 * x.size**0.5 * objective.value_eps * max_norm(curvatures)
    ways = scale[:, None] * axes
    slopes = dot(objective(x, params).grad, ways)
    newton = dot(ways, jnp.where(jnp.abs(curvatures) <= rounding, 0, divide(slopes, curvatures)))
    later = jnp.sum(ways * dot(hessian_at(objective, x - newton, params), ways), axis=0)
    fickle = ~(jnp.abs(later - curvatures) <= jnp.abs(curvatures) / 4)
    return Principal(curvatures, axes, rounding, newton, fickle)


def covariance_of_likelihood(objective: Objective, x: Array, params: list[Array]) -> Array:
    """The inverse Hessian."""
    hessian = hessian_at(objective, x, params)
    diagonal = lax.stop_gradient(jnp.abs(jnp.diag(hessian)))
    scale = lax.rsqrt(jnp.where(diagonal > 0, diagonal, 1))
    found = principal_curvatures(objective, *lax.stop_gradient((x, params, hessian)), scale)
    # Beside a ridge of minima the least curvature is small, and an artefact of the distance.
    loose = (found.curvatures <= found.rounding) | (found.fickle & (found.curvatures < 1e-3))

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


@known_covariances.defjvp
def _known_covariances_jvp(
    objective: Objective, batched: tuple[bool, ...], primals: Any, tangents: Any
) -> tuple[Array, Array]:
    again = functools.partial(unit_covariances, objective, batched)
    return jax.jvp(again, primals[:2], tangents[:2])


def scaled_to_residuals(covariance: Array, cost: Array, count: Any) -> Array:
    """A unit covariance, for the error that `count` residuals of this `cost` show."""
    freedom, known = jnp.asarray(count - len(covariance), cost.dtype), covariance != jnp.inf
    scaled = jnp.where(known, covariance, 0) * (2 * cost / jnp.maximum(freedom, 1))
    return jnp.where(known & (freedom > 0), scaled, jnp.inf)

"""Hard stationary points: saddles, symmetric starts, degenerate corners, ridges and tails.

Each family is written in natural units z. The solver sees `x = origin + unit·z`, and f in a random
unit too. NumPy judges the ends in float64, from closed forms.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.random import Generator

import jqn

METHODS = "sr1", "dfp", "huang", "ssbfgs", "ssbroyden", "lbfgs", "newton"
ROUTES = "cold", "warm", "as_optax", "a wide box", "an idle constraint", *METHODS


class Family(NamedTuple):
    """`loss(z, *data)`, with a row of `starts` and of each array in `data` for each problem."""

    loss: Callable[..., Array]
    data: tuple[np.ndarray, ...]
    starts: np.ndarray
    is_minimum: Callable[[np.ndarray], np.ndarray] | None  # of each row; None if there is none
    nonnegative: bool = False


def _quartic(z: Array, H: Array) -> Array:
    return 1 + z @ H @ z / 2 + jnp.sum(z**4) / 4


def _is_quartic_minimum(H: np.ndarray, z: np.ndarray, free: Any = True) -> np.ndarray:
    free, identity = np.broadcast_to(free, z.shape), np.eye(z.shape[1])
    grad, hessian = np.einsum("bij,bj->bi", H, z) + z**3, H + 3 * z[:, None] ** 2 * identity
    hessian = np.where(free[:, None] & free[..., None], hessian, identity)
    level = np.all(np.where(free, np.abs(grad), -grad) < 1e-2, axis=1)
    return level & (np.linalg.eigvalsh(hessian)[:, 0] > -1e-2)


def saddles(rng: Generator, count: int, n: int) -> Family:
    """Small integers give pivots of exactly 0."""
    H = np.triu(rng.integers(-1, 2, (count, n, n)), 1) * 1.0
    H = H + H.swapaxes(1, 2) + rng.integers(0, 4, (count, 1, n)) * np.eye(n)
    return Family(_quartic, (H,), np.zeros((count, n)), functools.partial(_is_quartic_minimum, H))


def corners(rng: Generator, count: int, n: int) -> Family:
    """Every bound is degenerate, and only one pair of unknowns leads down."""
    H, rows = rng.integers(0, 4, (count, n, n)) * 1.0, np.arange(count)
    H, i = H + H.swapaxes(1, 2) + np.eye(n), rng.integers(0, n, count)
    j = (i + rng.integers(1, n, count)) % n
    H[rows, i, j] = H[rows, j, i] = -1.2 * np.sqrt(H[rows, i, i] * H[rows, j, j])

    def is_minimum(z: np.ndarray) -> np.ndarray:
        return (z.max(axis=1) > 0.1) & _is_quartic_minimum(H, z, z > 1e-3)

    return Family(_quartic, (H,), np.zeros((count, n)), is_minimum, nonnegative=True)


def factors(rng: Generator, count: int, n: int) -> Family:
    """A penalised factorisation of rank 2, from 0. Its least value follows from the SVD."""
    A = rng.normal(size=(count, n // 4, n // 4))
    sizes = np.linalg.svd(A, compute_uv=False)
    least = np.sum(sizes**2, axis=1) - np.sum(np.maximum(sizes[:, :2] - 0.5, 0) ** 2, axis=1)

    def loss(z: Any, A: Any) -> Any:
        U, V = z.reshape(2, -1, 2)
        return ((A - U @ V.T) ** 2).sum() + z @ z / 2

    def is_minimum(z: np.ndarray) -> np.ndarray:
        return np.array(list(map(loss, z, A))) < least * (1 + 1e-4) + 1e-4

    return Family(loss, (A,), np.zeros((count, n)), is_minimum)


def mixtures(rng: Generator, count: int, _: int) -> Family:
    """Two Gaussians of one width, whose means start together."""
    y = rng.normal(size=(count, 2, 30)) + rng.uniform(4, 8, (count, 1, 1)) * [[0], [1]]

    def loss(z: Array, y: Array) -> Array:
        squares = ((y.reshape(-1, 1) - z[None, :2]) / jnp.exp(z[2])) ** 2 / 2
        return jnp.sum(z[2] - jnp.logaddexp(-squares[:, 0], -squares[:, 1]))

    def is_minimum(z: np.ndarray) -> np.ndarray:
        return np.all(np.abs(np.sort(z[:, :2]) - y.mean(axis=2)) < 0.4, axis=1)

    return Family(loss, (y,), np.zeros((count, 3)), is_minimum)


def networks(rng: Generator, count: int, n: int) -> Family:
    """Three linear layers from 0, where two derivatives vanish. Their minima are a ridge."""
    target = rng.choice([-1, 1], count) * rng.uniform(0.5, 2, count)

    def loss(z: Any, target: Any) -> Any:
        return 1 + (z.reshape(3, -1).prod(0).sum() - target) ** 2

    def is_minimum(z: np.ndarray) -> np.ndarray:
        return np.array(list(map(loss, z, target))) < 1 + 1e-4

    return Family(loss, (target,), np.zeros((count, n)), is_minimum)


def _turned(rng: Generator, count: int, n: int, first_two: Callable[..., Array]) -> Any:
    """`first_two` of two coordinates, plus a bowl in the others. A reflection turns some."""
    normal = rng.normal(size=(count, n)) * (rng.random((count, 1)) < 0.5)
    normal /= np.maximum(np.linalg.norm(normal, axis=1, keepdims=True), 1e-9)

    def turn(z: Any, normal: Any) -> Any:
        return z - 2 * normal * (z * normal).sum(-1, keepdims=True)

    def loss(z: Array, normal: Array, level: Array) -> Array:
        u = turn(z, normal)
        return level + first_two(u[0], u[1]) + jnp.sum((u[2:] - 1) ** 2) / n

    data = normal, rng.uniform(-3, 3, count)
    return loss, data, turn(rng.uniform(0.5, 1.5, (count, n)), normal), lambda z: turn(z, normal)


def ridges(rng: Generator, count: int, n: int) -> Family:
    loss, data, starts, turn = _turned(rng, count, n, lambda a, b: (a * b - 2) ** 2)
    return Family(loss, data, starts, lambda z: np.abs(turn(z)[:, :2].prod(1) - 2) < 1e-2)


def flat_minima(rng: Generator, count: int, n: int) -> Family:
    loss, data, starts, turn = _turned(rng, count, n, lambda a, b: (a - 2) ** 4 + b**2)
    return Family(loss, data, starts, lambda z: np.abs(turn(z)[:, 0] - 2) < 0.1)


def tails(rng: Generator, count: int, n: int) -> Family:
    loss, data, starts = _turned(rng, count, n, lambda a, b: jnp.exp(-a) + b**2)[:3]
    return Family(loss, data, starts, None)


def valleys(rng: Generator, count: int, n: int) -> Family:
    """The floor is a hyperbola, along which f falls for ever."""
    loss, data, starts = _turned(rng, count, n, lambda a, b: (a * b - 1) ** 2 + b**2)[:3]
    return Family(loss, data, starts, None)


# Each with its numbers of unknowns.
FAMILIES = {
    saddles: (4, 10),
    corners: (3, 10),
    factors: (12, 100, 500),
    mixtures: (3,),
    networks: (3, 9),
    ridges: (2, 10, 100),
    flat_minima: (2, 10, 100),
    tails: (2, 10, 100, 500),
    valleys: (2, 10, 100),
}


class Units(NamedTuple):
    origin: Any
    unit: Any
    f_unit: Any


def draw_units(rng: Generator, shape: tuple[int, int]) -> Units:
    """One unit from 10⁻⁴ to 10⁴ for each problem, times up to 3 either way for each unknown. Half
    of the problems have an origin, up to three units away."""
    count = shape[0]
    unit = 10 ** (rng.uniform(-4, 4, (count, 1)) + rng.uniform(-0.5, 0.5, shape))
    origin = unit * rng.uniform(-3, 3, shape) * (rng.random((count, 1)) < 0.5)
    return Units(origin, unit, 10 ** rng.uniform(-6, 6, count))


def solve(family: Family, route: str, x0: Array, units: Units, *data: Array) -> tuple[Array, Array]:
    """The end of one run, and its status."""

    def fun(x: Array, bowl: float = 0.0) -> Array:
        z = (x - units.origin) / units.unit
        return units.f_unit * (family.loss(z, *data) + bowl * z @ z)

    if route == "as_optax":
        return by_optax(fun, x0)
    lower = units.origin if family.nonnegative else None
    options: dict[str, Any] = {"bounds": jqn.Bounds(lower) if family.nonnegative else None}
    if route == "a wide box":
        options["bounds"] = jqn.Bounds(
            -1e9 * units.unit if lower is None else lower, 1e9 * units.unit
        )
    elif route == "an idle constraint":
        options["constraints"] = jqn.Constraint(lambda x: jnp.sum(x / units.unit), upper=1e12)
    elif route == "warm":
        options["state"] = jqn.minimize(fun, x0, 100.0, keep_state=True, **options).state
    elif route != "cold":
        options["method"] = route
    run = jqn.minimize(fun, x0, **options)
    return run.x, run.status


def by_optax(fun: Callable[[Array], Array], x0: Array) -> tuple[Array, Array]:
    optimizer = jqn.as_optax()

    def step(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        x, state = carry
        value, grad = jax.value_and_grad(fun)(x)
        move, state = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=fun)
        return x + move, state

    def goes_on(carry: tuple[Array, Any]) -> Array:
        return (carry[1].status == int(jqn.Status.RUNNING)) & (carry[1].count < 5000)

    x, state = jax.lax.while_loop(goes_on, step, (x0, optimizer.init(x0)))
    return x, state.status


class Outcome(NamedTuple):
    """Each has an entry for every problem."""

    status: np.ndarray
    right: np.ndarray  # a true success, or `NO_MINIMUM` where there is none
    false: np.ndarray  # a success that is no minimum
    restarts: np.ndarray  # whether a restart from the end succeeds, and stays


def outcome(make: Callable[..., Family], n: int, route: str, count: int, dtype: Any) -> Outcome:
    rng = np.random.default_rng(n)
    family = make(rng, count, n)
    units = draw_units(rng, family.starts.shape)
    x0 = units.origin + units.unit * family.starts
    x0, units, data = jax.tree.map(lambda v: v.astype(dtype), (x0, units, family.data))
    solve_all = jax.jit(jax.vmap(functools.partial(solve, family, route)))
    x, status = map(np.asarray, solve_all(x0, units, *data))
    again, status_again = map(np.asarray, solve_all(x, units, *data))
    success, repeated = (v < jqn.Status.MAXITER for v in (status, status_again))
    stays = np.max(np.abs(again - x) / (units.unit + np.abs(x - units.origin)), axis=1) < 0.1
    if family.is_minimum is None:
        return Outcome(status, status == jqn.Status.NO_MINIMUM, success, repeated & stays)
    is_minimum = family.is_minimum((x.astype(float) - units.origin) / units.unit)
    return Outcome(status, success & is_minimum, success & ~is_minimum, repeated & stays)

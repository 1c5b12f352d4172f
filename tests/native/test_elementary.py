"""The native back end's elementary functions against the C library's, in higher precision."""

import math

import numpy as np
import pytest
import scipy.special
from jax import lax
from native.both_ways import WAYS, flushed, natively

WIDE = np.longdouble
PI = 4 * np.arctan(WIDE(1))
FLOATS = np.dtype("float32"), np.dtype("float64")
COUNT = 2000

pytestmark = [
    pytest.mark.skipif(np.finfo(WIDE).nmant < 63, reason="a long double is only a double here"),
    pytest.mark.filterwarnings("ignore::RuntimeWarning"),
]


def _sinpi(x):
    whole = np.rint(x)
    found = np.sin(PI * (x - whole)) * (1 - 2 * np.mod(whole, 2))
    return np.where(found == 0, 0 * x, found)


def _cospi(x):
    return np.sin(PI * (0.5 - abs(x - 2 * np.rint(x / 2))))


REFERENCES = {
    **{
        name: getattr(np, name)
        for name in ["cbrt", "cos", "cosh", "exp", "exp2", "expm1", "log", "log1p", "log2"]
    },
    **{name: getattr(np, name) for name in ["sin", "sinh", "sqrt", "tan", "tanh"]},
    **{
        f"a{name}": getattr(np, f"arc{name}")
        for name in ["cos", "cosh", "sin", "sinh", "tan", "tanh"]
    },
    "cospi": _cospi,
    "logistic": lambda x: 1 / (1 + np.exp(-x)),
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "sinpi": _sinpi,
}


def neighbours(centres, dtype, reach=4):
    bits = np.array(centres, WIDE).astype(dtype).view(f"i{dtype.itemsize}")
    return (bits[:, None] + np.arange(-reach, reach + 1, dtype=bits.dtype)).view(dtype).ravel()


def arguments(dtype, count=COUNT):
    """From every binade, and densely where a formula changes or a result nears 0 or overflow."""
    rng, info = np.random.default_rng(0), np.finfo(dtype)
    logs = np.log([WIDE(info.max), 2 * WIDE(info.max), 1 / WIDE(info.tiny), 1 / WIDE(info.eps)])
    powers = 2.0 ** np.array([info.nmant - 1, info.nmant, info.nmant + 1, 13, 20, 60])
    edges = [1e-20, 0.5, 0.5**0.5, 1, 2**0.5, 2, 20, 50, 1e9, info.maxexp, -info.minexp]
    turns = np.concatenate([np.arange(1, 5300), rng.integers(5300, 700_000, count)]) * (PI / 2)
    sizes = [
        2 ** rng.uniform(info.minexp, info.maxexp - 1e-3, 2 * count),
        2 ** rng.uniform(-30, 30, 2 * count),
        *(rng.uniform(0, most, count) for most in (0.5, 1, 2, 4, 40, logs[0] * 1.5, 2**13, 2**20)),
        *(1 + sign * 2 ** rng.uniform(-info.nmant, 0, count) for sign in (-1, 1)),
        neighbours([*logs, *powers, *edges, *np.log(WIDE(2)) * np.arange(0.25, 9, 0.25)], dtype),
        neighbours(turns, dtype, 1),
        [0, info.tiny, 1.5 * info.tiny, 2 * info.tiny, info.max / 2, info.max, np.inf, np.nan],
    ]
    found = np.concatenate([np.array(v).astype(dtype) for v in sizes])
    return flushed(np.concatenate([found, -found]))


def evaluated(function, way, *arrays):
    """In turn, each run gets a row that ends within a vector."""
    size, shape = arrays[0].size, (-(-arrays[0].size // 37), 37)
    rows = [np.resize(a, shape) if way == "in turn" else a for a in arrays]
    return [v.ravel()[:size] for v in natively(function, rows, way)]


def ulps(found, exact, floor=0):
    """The error in units in the last place of the exact result, or of `floor` if that is more.

    Infinity counts as the number after the greatest, and 0 as any that is subnormal. A wrong NaN
    or a wrong sign of 0 is infinitely far off."""
    info = np.finfo(found.dtype)
    top = WIDE(2) ** info.maxexp
    found, exact = (np.clip(v.astype(WIDE), -top, top) for v in (found, exact))
    size = np.clip(abs(exact), max(info.tiny, floor), info.max)
    distance = np.where(found == 0, np.maximum(abs(exact) - info.tiny, 0), abs(found - exact))
    error = distance / np.ldexp(WIDE(info.eps), np.frexp(size)[1] - 1)
    error[(found == 0) & (np.signbit(found) != np.signbit(exact)) & (not floor)] = np.inf
    return np.where(np.isnan(found) & np.isnan(exact), 0, np.nan_to_num(error, nan=np.inf))


def assert_within(bound, errors, *given):
    worst = errors.argmax()
    assert errors[worst] <= bound, f"{errors[worst]:.3g} at {[v[worst] for v in given]}"


@pytest.mark.sampled(3)
@pytest.mark.parametrize("dtype", FLOATS, ids=str)
@pytest.mark.parametrize("name", [name for name in REFERENCES if hasattr(lax, name)])
def test_a_function_is_within_4_ulp(name, dtype):
    x = arguments(dtype)
    exact = REFERENCES[name](x.astype(WIDE))
    for way in WAYS:
        (found,) = evaluated(getattr(lax, name), way, x)
        assert_within(4, ulps(found, exact), x)


def pairs_of_edges(dtype):
    info = np.finfo(dtype)
    odd = 2.0 ** (info.nmant + 1) - 1
    sizes = [0, info.tiny, 0.5, 1 - info.epsneg, 1, 1 + info.eps, 2, 3, odd, info.max, np.inf]
    edges = np.array([*sizes, *np.negative(sizes), np.nan], dtype)
    return [v.ravel() for v in np.meshgrid(edges, edges)]


def joined(dtype, *pairs):
    return [flushed(np.concatenate(v).astype(dtype)) for v in zip(*pairs, strict=True)]


@pytest.mark.parametrize("dtype", FLOATS, ids=str)
def test_a_power_is_within_4_ulp(dtype):
    rng, info, x = np.random.default_rng(1), np.finfo(dtype), arguments(dtype)
    most, least, logs = np.log(WIDE(info.max)), np.log(WIDE(info.tiny)), np.log(abs(x.astype(WIDE)))
    x, y = joined(
        dtype,
        pairs_of_edges(dtype),
        (x, rng.permutation(x)),
        (x, rng.integers(-9, 10, x.size)),
        # Results of every size, and those on the brink of overflow and of underflow.
        *((abs(x), log / logs) for log in (rng.uniform(least, most, x.size), most, least)),
    )
    exact = x.astype(WIDE) ** y.astype(WIDE)
    for way in WAYS:
        assert_within(4, ulps(*evaluated(lax.pow, way, x, y), exact), x, y)


@pytest.mark.parametrize("dtype", FLOATS, ids=str)
def test_a_power_with_a_constant_exponent_is_within_4_ulp(dtype):
    x, exponents = arguments(dtype, 500), np.array([*np.arange(-3.5, 4, 0.5), 1 / 3, np.inf], dtype)
    powers = evaluated(lambda x: [lax.pow(x, y) for y in exponents], WAYS[0], x)
    for found, y in zip(powers, exponents, strict=True):
        # NumPy would take a scalar ½ for a square root, which differs at −0 and −∞.
        y = np.full(x.shape, y, WIDE)
        assert_within(4, ulps(found, x.astype(WIDE) ** y), x, y)


@pytest.mark.parametrize("dtype", FLOATS, ids=str)
def test_an_angle_is_within_4_ulp(dtype):
    rng, x = np.random.default_rng(2), arguments(dtype)
    near = x * rng.uniform(-3, 3, x.size)
    y, x = joined(dtype, pairs_of_edges(dtype), (rng.permutation(x), x), (near, x))
    exact = np.arctan2(y.astype(WIDE), x.astype(WIDE))
    for way in WAYS:
        assert_within(4, ulps(*evaluated(lax.atan2, way, y, x), exact), y, x)


def _digamma(x):
    """SciPy's loses digits near the negative poles, so this reflects in higher precision."""
    cot = np.where(x == np.rint(x), np.nan, _cospi(x.astype(WIDE)) / _sinpi(x.astype(WIDE)))
    return np.where(x < 0, scipy.special.digamma(1 - x) - PI * cot, scipy.special.digamma(x))


def _trigamma(x):
    direct = scipy.special.polygamma(1, np.where(x < 0, 1 - x, x))
    return np.where(x < 0, (PI / _sinpi(x.astype(WIDE))) ** 2 - direct, direct)


# The reference, the bound in ulp, and the size below which the error is absolute. log Γ and its
# derivative are differences of larger terms near their roots, as they are in XLA.
SPECIAL = {
    "erf": (np.vectorize(math.erf), 4, 0),
    "erfc": (np.vectorize(math.erfc), 8, 0),
    "lgamma": (lambda x: np.where(np.isinf(x), np.inf, scipy.special.gammaln(x)), 8, 16),
    "digamma": (_digamma, 8, 16),
    "trigamma": (_trigamma, 8, 0),
}


@pytest.mark.parametrize("dtype", FLOATS, ids=str)
@pytest.mark.parametrize("name", SPECIAL)
def test_a_special_function_is_accurate(name, dtype):
    reference, bound, floor = SPECIAL[name]
    function = getattr(lax, name, lambda x: lax.polygamma(dtype.type(1), x))
    x = arguments(dtype, 1000)
    exact = reference(x.astype(float))
    for way in WAYS:
        assert_within(bound, ulps(*evaluated(function, way, x), exact, floor), x)


COMPLEX = {
    **{
        n: REFERENCES[n]
        for n in REFERENCES
        if n not in ["cbrt", "cospi", "exp2", "logistic", "sinpi"]
    },
    "abs": np.abs,
    # NumPy's own loses the digits of a small real part.
    "log1p": lambda z: np.where(abs(z) < 0.5, 2 * np.arctanh(z / (2 + z)), np.log(1 + z)),
    "reciprocal": np.reciprocal,
    "sign": np.sign,
}


@pytest.mark.sampled(5)
@pytest.mark.parametrize("dtype", FLOATS, ids=str)
@pytest.mark.parametrize("name", [name for name in COMPLEX if hasattr(lax, name)])
def test_a_complex_function_is_accurate_in_modulus(name, dtype):
    """Wherever the result is well within range, though the squares of the parts are not."""
    rng, info = np.random.default_rng(3), np.finfo(dtype)
    sizes = 2 ** (rng.uniform(-1, 1, (4, COUNT, 2)) * np.c_[[1, 6, 30, info.maxexp - 4]][..., None])
    parts = (sizes * rng.choice([-1, 1], sizes.shape)).astype(dtype)
    z = parts.view(np.result_type(dtype, np.complex64)).ravel()
    exact = COMPLEX[name](z.astype(np.clongdouble))
    (found,) = evaluated(getattr(lax, name), WAYS[0], z)
    kept = (info.tiny / info.eps < abs(exact)) & (abs(exact) < info.max / 4)
    errors = np.nan_to_num(abs(found - exact) / abs(exact) / info.eps, nan=np.inf)
    assert_within(6, errors[kept], z[kept])

"""Each rule of the native back end against XLA."""

import functools
import inspect
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import Primitive
from native.both_ways import WAYS, compiled, flushed, natively
from native.primitives import IN_JAX, ROWS

from jqn.common.programs import equations
from jqn.native.graph import Graph
from jqn.native.operators import Unsupported
from jqn.native.rules import translate
from jqn.native.rules.boundary import literal
from jqn.native.rules.table import RULES, TAKES_COMPLEX

# More than a vector holds, and no multiple of its width.
RUNS = 19
# In registers either way, in buffers, and nowhere.
SMALL, LARGE, EMPTY = (2, 2), (3, 19), (0, 3)
WIDE = "float64", "complex128", "int64", "uint64"
NAMES = [name for name in ROWS if name in IN_JAX]


def awkward(dtype):
    if dtype.kind == "f":
        info = np.finfo(dtype)
        sizes = [0, info.tiny, 1e-10, 0.5, 1, 2, 2.5, 3, 200, 2.0**31, 1e20, info.max, np.inf]
        return np.array([*sizes, *np.negative(sizes), np.nan], dtype)
    info = np.iinfo(dtype)
    numbers = [0, 1, 2, 3, 7, -1, -2, -7, info.bits - 1, info.bits, info.bits + 1]
    ends = np.array([info.min, info.min + 1, info.max // 2 + 1, info.max - 1, info.max], dtype)
    return np.concatenate([np.array(numbers).astype(dtype), ends])


@functools.cache
def operand(name, dtype, shape):
    """For all runs. See primitives.py for the names."""
    rng, dtype, shape = np.random.default_rng(ord(name)), np.dtype(dtype), (RUNS, *shape)
    if name in "ij":
        length = shape[1 + (name == "j")]
        far = rng.choice([-(2**31), -1, length, 256, 2**31 - 1], shape)
        return np.where(rng.random(shape) < 0.3, far, rng.integers(0, length or 1, shape)).astype(
            "i4"
        )
    if name == "p" or dtype.kind == "b":
        return rng.random(shape) < rng.choice([0.02, 0.5, 0.98], (RUNS, 1, 1))
    if name in "uvw":
        found = rng.choice([-2, -1, -1, 1, 1, 1], shape).astype(dtype)
        if dtype.kind == "c":
            return found * rng.choice([1, 1j], shape).astype(dtype)
        if dtype.kind == "f" and name == "w":
            rare = rng.choice([0.0, -0.0, np.inf, -np.inf, np.nan], shape)
            return np.where(
                rng.random(shape) < 0.3 * rng.random((RUNS, 1, 1)) ** 3, rare, found
            ).astype(dtype)
        return found
    if dtype.kind == "c":
        # XLA follows no standard at infinity. Zeros of both signs pick the side of a branch cut.
        parts = rng.normal(0, 2, (*shape, 2))
        parts = np.where(rng.random(parts.shape) < 0.2, np.copysign(0, parts), parts)
        return parts.astype(np.finfo(dtype).dtype).view(dtype)[..., 0]
    numbers, size = awkward(dtype), np.prod(shape)
    count = len(numbers)
    # All operands share this order, so that each pair meets.
    k = np.random.default_rng(0).permutation(max(size, count**2 * 3 // 2))[:size].reshape(shape)
    place = {"x": k, "y": k // count, "z": k + k // count}[name] % count
    plain = rng.normal(0, 3 if dtype.kind == "f" else 40, shape)
    plain = plain if dtype.kind == "f" else plain.astype(int)
    return np.where(k < count**2, numbers[place], plain.astype(dtype))


def one_of_each_kind(dtypes):
    return {np.dtype(dtype).kind: dtype for dtype in reversed(dtypes)}.values()


def operands_of(row):
    return list(inspect.signature(row.function).parameters)


def agree(found, expected, row):
    if expected.dtype.kind not in "fc":
        return found == expected
    is_complex = expected.dtype.kind == "c"
    with np.errstate(all="ignore"):
        units = row.error + 4 * is_complex
        bound = units * np.finfo(expected.dtype).eps * (abs(expected) + row.floor)
        near = (found == expected) | (np.isfinite(expected) & (abs(found - expected) <= bound))
    if is_complex:
        return near | ~(np.isfinite(found) | np.isfinite(expected))
    if row.signed_zeros:
        near &= (expected != 0) | (np.signbit(found) == np.signbit(expected))
    return near | (np.isnan(found) & np.isnan(expected))


def differences(name, cases, ways):
    """Each case is a dtype and a shape, and one program has them all. Each of the `ways` comes
    with the names of the operands that all runs share."""
    row = ROWS[name]
    letters = operands_of(row)
    cases = [case for case in cases if row.takes_empty or 0 not in case[1]]
    arrays = [row.avoiding(operand(letter, *case)) for case in cases for letter in letters]

    def by_case(items):
        return [items[k : k + len(letters)] for k in range(0, len(items), len(letters))]

    function = jax.jit(lambda *given: [row.function(*own) for own in by_case(given)])
    jaxpr = function.trace(*(a[0] for a in arrays)).jaxpr.jaxpr
    assert name in {equation.primitive.name for equation in equations(jaxpr)}
    rows = [function(*(a[run] for a in arrays)) for run in range(RUNS)]
    expected = [
        (case, own, np.stack(each))
        for case, own, *outputs in zip(cases, by_case(arrays), *rows, strict=True)
        for each in zip(*map(jax.tree.leaves, outputs), strict=True)
    ]
    for way, shared in ways:
        numbers = [k for k, letter in enumerate(letters * len(cases)) if letter in shared]
        outputs = natively(function, arrays, way, numbers)
        for k, (found, (case, own, wanted)) in enumerate(zip(outputs, expected, strict=True)):
            assert (found.shape, found.dtype) == (wanted.shape, wanted.dtype)
            if (wrong := ~agree(found, wanted, row)).any():
                given = [v[wrong][:3] for v in own if v.shape == wrong.shape]
                yield (
                    f"{way}, sharing {shared!r}, output {k}, {case}: "
                    f"{given} gives {found[wrong][:3]}, not {wanted[wrong][:3]}"
                )


def assert_agrees(name, cases, ways):
    difference = next(differences(name, cases, ways), None)
    assert difference is None, difference


@pytest.mark.parametrize("name", NAMES)
def test_a_rule_agrees_with_xla(name):
    row = ROWS[name]
    cases = [*((dtype, LARGE) for dtype in one_of_each_kind(row.dtypes)), (row.dtypes[0], SMALL)]
    first = operands_of(row)[0] * (len(operands_of(row)) > 1)
    assert_agrees(name, cases, [(WAYS[0], first), (WAYS[1], "")])


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "wide"),
    sorted({(name, dtype in WIDE) for name in NAMES for dtype in ROWS[name].dtypes}),
)
def test_a_rule_agrees_with_xla_in_every_dtype_and_shape(name, wide):
    """A program with no wide floats has twice the lanes."""
    dtypes = [dtype for dtype in ROWS[name].dtypes if (dtype in WIDE) == wide]
    letters = "".join(operands_of(ROWS[name]))
    ways = [(WAYS[0], shared) for shared in sorted({"", letters[:1], letters[1:], letters})]
    assert_agrees(name, itertools.product(dtypes, (SMALL, LARGE, EMPTY)), [*ways, (WAYS[1], "")])


@pytest.mark.sampled(40)
@pytest.mark.parametrize("name", NAMES)
def test_a_rule_agrees_with_xla_on_constants(name):
    """Much is then worked out while the code is written, by other means."""
    row = ROWS[name]
    tables, repeated = (
        [
            [row.avoiding(operand(letter, dtype, SMALL))[run] for letter in operands_of(row)]
            for dtype in one_of_each_kind(row.dtypes)
            for run in runs
        ]
        for runs in ([0], [1, 2])
    )

    def operands():
        return tables + [[jnp.full(SMALL, v[0, 0]) for v in own] for own in repeated]

    function = jax.jit(row.function)
    found = natively(lambda _: [function(*own) for own in operands()], [np.zeros(1)], WAYS[0])
    expected = jax.tree.leaves([function(*own) for own in operands()])
    for k, ((ours,), wanted) in enumerate(zip(found, expected, strict=True)):
        # LLVM's own arithmetic has subnormal numbers.
        ours = flushed(ours) if ours.dtype.kind == "f" else ours
        assert agree(ours, np.asarray(wanted), row).all(), f"output {k}: {ours}, not {wanted}"


@pytest.mark.parametrize("name", [n for n in NAMES if ROWS[n].takes_empty])
def test_a_rule_takes_empty_arrays(name):
    """`translate` checks the shape and the dtype of each result, so no code needs to run."""
    row, graph = ROWS[name], Graph(0)
    arrays = [operand(letter, row.dtypes[0], EMPTY)[0] for letter in operands_of(row)]
    program = jax.make_jaxpr(row.function)(*arrays)
    found = translate(graph, program, [literal(graph, array) for array in arrays])
    assert [v.shape for v in found] == [v.shape for v in program.out_avals]


@pytest.mark.parametrize("name", ["argmax", "cumsum", "reduce_sum"])
def test_a_long_axis_is_reduced_in_blocks(name):
    assert_agrees(name, [("float32", (2, 4500))], [(way, "") for way in WAYS])


@pytest.mark.long
@pytest.mark.parametrize("way", WAYS)
def test_the_functions_of_ordinary_objectives_are_taken_with_their_gradients(way):
    """Each release of JAX writes them with other primitives."""
    knots = np.linspace(0, 2, 7)
    remembered = jax.checkpoint_policies.dots_saveable
    functions = [
        lambda x: jnp.interp(x, knots, knots**2),
        lambda x: jax.scipy.stats.t.logpdf(knots[:3], 1 + x),
        lambda x: jax.scipy.special.betaln(x, 2.0),
        lambda x: jax.scipy.special.logsumexp(x) * jnp.sinc(x),
        lambda x: jnp.linalg.solve(jnp.outer(x, x**2) + np.eye(3), x) * jnp.median(x),
        lambda x: jnp.linalg.slogdet(jnp.outer(x, x**2) + np.eye(3))[1],
        lambda x: abs(jnp.tanh(x + 1j).prod()),
        jax.checkpoint(lambda x: jnp.sin(jnp.outer(x, x) @ x), policy=remembered),
    ]

    def function(x):
        return [jax.value_and_grad(lambda x, f=f: f(x).sum())(x) for f in functions]

    x = np.random.default_rng(0).uniform(0.1, 2.2, (RUNS, 3))
    expected = jax.tree.leaves(jax.jit(jax.vmap(function))(x))
    for found, wanted in zip(natively(function, [x], way), expected, strict=True):
        np.testing.assert_allclose(found, wanted, 1e-12, 1e-12)


def test_every_rule_has_a_row():
    assert set(RULES) == set(ROWS)


def test_a_row_has_complex_numbers_if_its_rule_takes_them():
    assert [name for name in TAKES_COMPLEX if "complex64" not in ROWS[name].dtypes] == []


def _with_a_new_parameter(x):
    return IN_JAX["neg"].bind(x, twice=True)


def _with_a_new_primitive(x):
    primitive = Primitive("unheard_of")
    primitive.def_abstract_eval(lambda aval: aval)
    return primitive.bind(x)


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (_with_a_new_primitive, "the primitive unheard_of"),
        (_with_a_new_parameter, "neg differs in the parameter twice"),
        (lambda x: x.astype("float16"), "float16"),
        (lambda x: lax.reduce_precision(x, 5, 10), "fewer bits"),
        (lambda x: lax.polygamma(np.float32(2), x), "order"),
        (lambda x: lax.polygamma(x, x), "order"),
        (lambda x: lax.atan2(1j * x, 1j * x), "atan2 on complex"),
        (lambda x: x.at[0, 0].apply(jnp.sin), "applies a function"),
        (lambda x: (1j * x).at[0, np.arange(2)].mul(2), "scatter-mul on complex"),
        (lambda x: lax.dot(x, x, precision="BF16_BF16_F32"), "algorithm"),
        (lambda x: jax.device_put(x, jax.devices()[0]), "device"),
        (lambda x: lax.linalg.lu(x[:1]), "a matrix of 1 by 2"),
        (lambda x: jnp.sort(jnp.tile(x, 100)), "sorts over"),
        (lambda x: jax.debug.print("{}", x), "effects"),
    ],
)
def test_what_has_no_rule_is_left_to_xla(function, reason):
    with pytest.raises(Unsupported, match=reason):
        compiled(function, [operand("u", "float32", SMALL)], WAYS[0])

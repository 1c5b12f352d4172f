"""Random programs for the native back end, which must give exactly what XLA gives.

    PYTHONPATH=tests python -m native.random_programs FIRST COUNT

Every float is a small integer and every integer wraps around, so no result depends on rounding or
on the order of a sum. A program is Python's source text, and a failure prints it.
"""

import contextlib
import math
import random
import sys
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jqn.native.kernel import compile_runs

# More than the widest vector has lanes, and no multiple of any.
RUNS = 19
# Around the sizes of registers, of unrolled axes, of vectors, and of the blocks of a sum.
LENGTHS = 1, 2, 2, 3, 3, 4, 5, 7, 8, 9, 9, 11, 16, 17, 24, 33, 70, 301, 4201
MOST_ENTRIES = 4500
DTYPES = "int32", "int32", "int64", "float32", "float32", "float64", "float64", "int8", "uint16"
INDEX, TEST = ((), "int32"), ((), "bool")


def kernel_for(function, types, axes, rank=1, in_turn=False):
    """`types` are those of one run's arguments."""
    program = jax.make_jaxpr(function)(*types)
    kernel = compile_runs(program, axes, rank, in_turn)
    assert (kernel.lanes == 1) == (in_turn or not rank)
    return kernel


def fold(x):
    """Keeps floats so small that a sum of `MOST_ENTRIES` products is exact."""
    return x - 23 * jnp.round(x * (1 / 23)) if x.dtype.kind == "f" else x


def cast(x, dtype):
    if dtype == "bool":
        return x.astype("int32") & 1 == 1
    if x.dtype.kind in "iu" and "float" in dtype:
        x = lax.rem(x, x.dtype.type(12))
    # XLA may not agree with itself on a negative float as an unsigned integer.
    return (x.astype("int32") if x.dtype.kind == "f" and "int" in dtype else x).astype(dtype)


def below(x, count):
    return lax.rem(x & 0xFFFF, np.int32(count))


class Program(NamedTuple):
    source: str
    types: list  # a shape and a dtype for each argument

    def function(self):
        names = {"jnp": jnp, "lax": lax, "np": np, "fold": fold, "cast": cast, "below": below}
        exec(self.source, names)
        return names["program"]


class _Writer:
    """Each of the methods in `_OPERATIONS` gives an expression with the shape and the dtype that
    it is asked for, or None if it has none."""

    def __init__(self, seed):
        rng = self.rng = random.Random(seed)
        a, b, c = rng.choice(LENGTHS), rng.choice(LENGTHS[:-2]), rng.choice(LENGTHS[:9])
        self.lengths = a, b, c
        shapes = [(), (a,), (a,), (b,), (a, b), (b, a), (a, a), (c, a), (a, c), (c, b, a)]
        # With few types, values meet again and compete for buffers.
        self.shapes = rng.sample([v for v in shapes if _fits(v)], rng.randint(1, 3))
        self.dtypes = [rng.choice(DTYPES) for _ in range(rng.randint(1, 2))] * 2
        self.dtypes += ["bool"] * (rng.random() < 0.25)
        self.weights = [weight * rng.choice([0, 1, 1, 3]) + 0.01 for weight in _OPERATIONS.values()]
        self.control = rng.choice([0, 0.25, 0.4, 0.5])
        self.left = rng.choice([6, 12, 25, 40, 60])
        if seed % 2:
            # Arrays of one type, each of which could take over the buffer of any other.
            self.lengths, self.dtypes, self.control = (2, 3), ["int32"], 0.65
            self.shapes = [rng.choice([(9,), (19,), (3, 3), (5, 5), (9, 9), (2, 11)])]
            self.weights = [_IN_PLACE.get(operation, 0.05) for operation in _OPERATIONS]
            self.left = rng.choice([10, 20, 30])
        self.inputs, self.scopes, self.lines = {}, [{}], []
        self.unread, self.count, self.wanted, self.nesting = set(), 0, None, 0

    def program(self):
        while self.left > 0:
            self.statement()
        own = self.scopes[0]
        outputs = [v for v in own if v in self.unread or self.rng.random() < 0.1]
        self.write(f"return {_tuple(outputs or own)}")
        head = f"def program({', '.join(self.inputs)}):"
        return Program("\n".join([head, *self.lines]), list(self.inputs.values()))

    # Names

    def write(self, line):
        self.lines.append("    " * len(self.scopes) + line)

    def name(self, kind, prefix="v"):
        self.count += 1
        name = f"{prefix}{self.count}"
        if kind:
            (self.inputs if prefix == "x" else self.scopes[-1])[name] = kind
            self.unread.add(name)
        return name

    def kind(self):
        return self.rng.choice(self.shapes), self.rng.choice(self.dtypes)

    def visible(self):
        return {k: v for scope in (self.inputs, *self.scopes) for k, v in scope.items()}

    def get(self, shape, dtype):
        """Mostly a recent value of that type."""
        rng, visible = self.rng, self.visible()
        found = [name for name, kind in visible.items() if kind == (shape, dtype)]
        if self.wanted in found:
            name, self.wanted = self.wanted, None
        elif found and rng.random() < (0.7 if len(found) < 3 else 0.92):
            unread = [v for v in found if v in self.unread]
            name = rng.choice(rng.choice([found, found[-3:], unread or found]))
        elif self.nesting < 2 and self.left > 0 and rng.random() < 0.5:
            name = self.make(shape, dtype)
        else:
            name = self.name((shape, dtype), "x")
        self.unread.discard(name)
        return name

    def make(self, shape, dtype):
        self.left, self.nesting, text = self.left - 1, self.nesting + 1, None
        while text is None:
            (operation,) = self.rng.choices(list(_OPERATIONS), self.weights)
            text = operation(self, shape, dtype)
        self.nesting -= 1
        self.write(f"{(name := self.name((shape, dtype)))} = {text}")
        return name

    def index(self, count):
        """From 0 to `count` − 1."""
        if self.rng.random() < 0.15:
            return f"np.int32({self.rng.randrange(count)})"
        return f"below({self.get(*INDEX)}, {count})"

    def start(self, count):
        """Sometimes out of range."""
        return self.index(count) if self.rng.random() < 0.7 else f"{self.index(count + 4)} - 2"

    def larger(self, shape):
        """A shape of that rank with no shorter axis."""
        known = [v for v in self.shapes if len(v) == len(shape) and all(map(int.__ge__, v, shape))]
        grown = tuple(n + self.rng.randrange(4) for n in shape)
        return self.rng.choice(known * 3 + [grown if _fits(grown) else shape])

    def part(self, shape, dtype):
        whole = self.larger(shape)
        ranges = []
        for n, length in zip(shape, whole, strict=True):
            step = self.rng.choice([k for k in (1, 1, 2, 3) if (n - 1) * k < length])
            first = self.rng.randrange(length - (n - 1) * step)
            ranges.append(f"{first}:{first + (n - 1) * step + 1}:{step}")
        return self.get(whole, dtype) + (f"[{', '.join(ranges)}]" if whole != shape else "")

    def with_axis(self, shape):
        """A shape with one more axis, and its place."""
        known = [(v, k) for v in self.shapes for k in range(len(v)) if _set(v, k) == shape]
        axis, n = self.rng.randint(0, len(shape)), self.rng.choice(self.lengths)
        new = (*shape[:axis], n if _fits((*shape, n)) else 1, *shape[axis:])
        return self.rng.choice(known * 3 + [(new, axis)])

    # Operations

    def pointwise(self, shape, dtype):
        forms = ["fold({} + {})", "fold({} - {})", "fold({} * {} + 1)", "jnp.maximum({}, {})"]
        form = self.rng.choice(["{} ^ {}", "{} | ~{}"] if dtype == "bool" else forms)
        return form.format(
            self.get(shape, dtype), self.get(self.rng.choice([shape] * 3 + [()]), dtype)
        )

    def where(self, shape, dtype):
        a, b = self.get(shape, dtype), self.get(shape, dtype)
        return f"jnp.where({self.get(self.rng.choice([shape, ()]), 'bool')}, {a}, {b})"

    def convert(self, shape, dtype):
        other = self.rng.choice(self.dtypes)
        if dtype == "bool" and self.rng.random() < 0.5:
            return f"{self.get(shape, other)} < {self.get(shape, other)}"
        return f"cast({self.get(shape, other)}, {dtype!r})"

    def constant(self, shape, dtype):
        forms = [f"jnp.full({shape}, {self.rng.randrange(4)})"]
        if shape:
            forms.append(
                f"lax.broadcasted_iota('int32', {shape}, {self.rng.randrange(len(shape))})"
            )
            forms.append(f"jnp.asarray(np.arange({math.prod(shape)}).reshape({shape}) * 7 % 11)")
        return f"cast({self.rng.choice(forms)}, {dtype!r})"

    def broadcast(self, shape, dtype):
        kept = tuple(k for k in range(len(shape)) if self.rng.random() < 0.5)
        x = self.get(tuple(shape[k] for k in kept), dtype)
        return f"lax.broadcast_in_dim({x}, {shape}, {kept})" if shape else None

    def transpose(self, shape, dtype):
        if len(shape) < 2:
            return None
        order = self.rng.sample(range(len(shape)), len(shape))
        x = self.get(tuple(shape[order.index(k)] for k in range(len(shape))), dtype)
        return f"{x}.transpose({order})"

    def reverse(self, shape, dtype):
        if shape:
            return f"jnp.flip({self.get(shape, dtype)}, {self.rng.randrange(len(shape))})"
        return None

    def reshape(self, shape, dtype):
        other = self.rng.choice([shape[::-1], (math.prod(shape),)])
        return f"{self.get(other, dtype)}.reshape({shape})"

    def pad(self, shape, dtype):
        if not shape:
            return None
        edges = []
        for n in shape:
            low, between = (
                self.rng.randint(-min(n - 1, 2), min(n - 1, 2)),
                self.rng.choice([0, 0, 1]),
            )
            edges.append((low, -low - (n - 1) * between, between))
        return f"lax.pad({self.get(shape, dtype)}, {self.get((), dtype)}, {edges})"

    def concatenate(self, shape, dtype):
        if not shape or shape[axis := self.rng.randrange(len(shape))] == 1:
            return None
        n = shape[axis]
        if n <= 4 and self.rng.random() < 0.5:
            rows = [self.get(_set(shape, axis), dtype) for _ in range(n)]
            return f"jnp.stack({_tuple(rows)}, {axis})"
        k = self.rng.randrange(1, n)
        pieces = [self.part(_set(shape, axis, length), dtype) for length in (k, n - k)]
        return f"jnp.concatenate({_tuple(pieces)}, {axis})"

    def window(self, shape, dtype):
        if not shape or self.rng.random() < 0.5:
            whole, axis = self.with_axis(shape)
            x, k = self.get(whole, dtype), self.start(whole[axis])
            return f"lax.dynamic_index_in_dim({x}, {k}, {axis}, keepdims=False)"
        whole = self.larger(shape)
        x = self.get(whole, dtype)
        starts = [self.start(n - k + 1) for n, k in zip(whole, shape, strict=True)]
        return f"lax.dynamic_slice({x}, {_tuple(starts)}, {shape})"

    def update(self, shape, dtype):
        if not shape:
            return None
        x, axis = self.get(shape, dtype), self.rng.randrange(len(shape))
        if self.rng.random() < 0.5:
            row, k = self.get(_set(shape, axis), dtype), self.start(shape[axis])
            return f"lax.dynamic_update_index_in_dim({x}, {row}, {k}, {axis})"
        piece = tuple(self.rng.choice([n, self.rng.randint(1, n)]) for n in shape)
        starts = [self.start(n - k + 1) for n, k in zip(shape, piece, strict=True)]
        return f"lax.dynamic_update_slice({x}, {self.part(piece, dtype)}, {_tuple(starts)})"

    def gather(self, shape, dtype):
        if not shape:
            return None
        x, axis = self.get(shape, dtype), self.rng.randrange(len(shape))
        mode = self.rng.choice(["mode='clip'", "mode='fill', fill_value=1"])
        how, places = self.rng.choice([("take", (shape[axis],)), ("take_along_axis", shape)])
        indices = f"below({self.get(places, 'int32')}, {shape[axis] + 1})"
        return f"jnp.{how}({x}, {indices}, {axis}, {mode})"

    def scatter(self, shape, dtype):
        if not shape:
            return None
        x, axis = self.get(shape, dtype), self.rng.randrange(len(shape))
        n, how = shape[axis], self.rng.choice(["set", "max", "set" if dtype == "bool" else "add"])
        count = min(self.rng.choice([1, 2, 3, 9, 12]), n)
        # The order in which equal indices are set is not defined.
        indices = (
            f"(jnp.arange({count}) + {self.index(n)}) % {n + 1}"
            if how == "set"
            else f"below({self.get((count,), 'int32')}, {n + 1})"
        )
        new = self.part(_set(shape, axis, count), dtype)
        return f"fold({x}.at[{':, ' * axis}{indices}].{how}({new}, mode='drop'))"

    def reduce(self, shape, dtype):
        whole, axis = self.with_axis(shape)
        if not shape and self.rng.random() < 0.6:
            whole, axis = self.rng.choice(self.shapes), None
        if dtype == "int32" and whole and self.rng.random() < 0.2:
            x = self.get(whole, self.rng.choice(self.dtypes))
            return f"jnp.argmax({x}, {axis}).astype('int32')"
        if dtype == "bool":
            return f"jnp.{self.rng.choice(['any', 'all'])}({self.get(whole, dtype)}, {axis})"
        forms = [f"fold({{}}.sum({axis}, {dtype!r}))"] * 3 + [
            f"{{}}.max({axis})",
            f"{{}}.min({axis})",
        ]
        return self.rng.choice(forms).format(self.get(whole, dtype))

    def cumulative(self, shape, dtype):
        if not shape or dtype == "bool" or shape[axis := self.rng.randrange(len(shape))] > 100:
            return None
        return f"fold(lax.cumsum({self.get(shape, dtype)}, {axis}, {self.rng.random() < 0.5}))"

    def product(self, shape, dtype):
        letters = "ijklmn"[: len(shape)]
        lengths = dict(zip(letters, shape, strict=True), s=self.rng.choice(self.lengths))
        sides = {k: self.rng.choice(["a", "a", "b", "b", "ab"]) for k in letters} | {"s": "ab"}
        factors = [[k for k in sides if side in sides[k]] for side in "ab"]
        a, b = ("".join(self.rng.sample(v, len(v))) for v in factors)
        shapes = [tuple(lengths[k] for k in v) for v in (a, b)]
        if dtype == "bool" or not all(map(_fits, shapes)):
            return None
        x, y = (self.get(v, dtype) for v in shapes)
        return f"fold(jnp.einsum('{a},{b}->{letters}', {x}, {y}))"

    # Control flow

    def statement(self):
        if len(self.scopes) < 5 and self.rng.random() < self.control:
            self.flow([self.kind() for _ in range(self.rng.randint(1, 4))])
        else:
            self.make(*self.rng.choice([self.kind()] * 8 + [INDEX, TEST]))

    def flow(self, kinds):
        """Gives the name of the first result."""
        self.left -= 1
        firsts = [self.get(*kind) for kind in kinds]
        write = self.rng.choice([self.branch, self.branch, self.loop, self.scan])
        pattern, text, more = write(kinds, firsts)
        names = [self.name(kind) for kind in kinds + more]
        own, rest = (_tuple(v) for v in (names[: len(kinds)], names[len(kinds) :]))
        self.write(f"{pattern.format(own, rest)} = {text}")
        return names[0]

    @contextlib.contextmanager
    def function(self, name, arguments):
        self.write(f"def {name}({arguments}):")
        self.scopes.append({})
        yield
        self.scopes.pop()

    def changed(self, names, kinds):
        """The outputs of a body, whose inputs have these names."""
        rng, found = self.rng, list(names)
        for _ in range(rng.randint(0, len(names) + 2)):
            k, choice = rng.randrange(len(names)), rng.random()
            if choice < 0.25:
                found[k] = self.get(*kinds[k])
            elif choice < 0.35:
                j = rng.choice([j for j, kind in enumerate(kinds) if kind == kinds[k]])
                found[j], found[k] = found[k], found[j]
            elif self.left > 0 and choice < 0.45:
                self.statement()
            else:
                self.wanted = found[k]
                if self.left > 0 and len(self.scopes) < 5 and rng.random() < self.control:
                    found[k] = self.flow(
                        [kinds[k], *rng.sample(kinds, rng.randint(0, len(kinds) - 1))]
                    )
                else:
                    found[k] = self.make(*kinds[k])
                self.wanted = None
        return found

    def branch(self, kinds, firsts):
        sides = [self.name(None, "side") for _ in range(self.rng.choice([2, 2, 2, 3, 4]))]
        for side in sides:
            with self.function(side, ""):
                self.write(f"return {_tuple(self.changed(firsts, kinds))}")
        if len(sides) == 2:
            return "{}", f"lax.cond({self.get(*TEST)}, {', '.join(sides)})", []
        return "{}", f"lax.switch({self.start(len(sides))}, {_tuple(sides)})", []

    def loop(self, kinds, firsts):
        test, body, trips = self.name(None, "test"), self.name(None, "body"), self.index(4)
        with self.function(test, "state"):
            count, *carries = (self.name(kind) for kind in [INDEX, *kinds])
            self.write(f"{_tuple([count, *carries])} = state")
            holds = f"{count} < {trips}"
            if self.rng.random() < 0.3:
                total = f"cast({self.rng.choice(carries)}, 'int32').sum()"
                holds = f"({count} < 4) & ({total} % 3 > 0)"
            self.write(f"return {holds}")
        with self.function(body, "state"):
            count, *carries = (self.name(kind) for kind in [INDEX, *kinds])
            self.write(f"{_tuple([count, *carries])} = state")
            self.write(f"return {_tuple([f'{count} + 1', *self.changed(carries, kinds)])}")
        return "{}", f"lax.while_loop({test}, {body}, {_tuple(['np.int32(0)', *firsts])})[1:]", []

    def scan(self, kinds, firsts):
        length = self.rng.choice([n for n in (*self.lengths, 2, 3) if n < 18])
        rows = [v for v in (self.kind(), self.kind(), INDEX) if _fits((length, *v[0]))]
        read, made = (self.rng.sample(rows, self.rng.randint(0, len(rows))) for _ in range(2))
        given = [self.get((length, *shape), dtype) for shape, dtype in read]
        with self.function(body := self.name(None, "body"), "state, rows"):
            own, carries = ([self.name(kind) for kind in each] for each in (read, kinds))
            self.write(f"{_tuple(carries)}, {_tuple(own)} = state, rows")
            after = self.changed(carries, kinds)
            self.write(f"return {_tuple(after)}, {_tuple([self.get(*kind) for kind in made])}")
        reverse = self.rng.random() < 0.3
        text = f"lax.scan({body}, {_tuple(firsts)}, {_tuple(given)}, {length}, {reverse})"
        return "{}, {}", text, [((length, *shape), dtype) for shape, dtype in made]


_OPERATIONS = {
    _Writer.pointwise: 8,
    _Writer.update: 5,
    _Writer.reduce: 3,
    **dict.fromkeys([_Writer.product, _Writer.window, _Writer.transpose, _Writer.broadcast], 2),
    **dict.fromkeys([_Writer.where, _Writer.convert, _Writer.reverse, _Writer.part], 1.5),
    **dict.fromkeys([_Writer.gather, _Writer.scatter, _Writer.concatenate, _Writer.pad], 1),
    **dict.fromkeys([_Writer.constant, _Writer.reshape, _Writer.cumulative], 0.7),
}
_IN_PLACE = {_Writer.pointwise: 5, _Writer.update: 4, _Writer.reverse: 1, _Writer.transpose: 1}


def _fits(shape):
    return len(shape) <= 4 and math.prod(shape) <= MOST_ENTRIES


def _set(shape, axis, *length):
    return (*shape[:axis], *length, *shape[axis + 1 :])


def _tuple(names):
    return f"({', '.join(names)}{',' * (len(names) == 1)})"


def generate(seed):
    return _Writer(seed).program()


def mismatches(function, types, seed=0, varying=None):
    """The modes in which the back end and XLA differ. `varying` says which arguments have a row for
    each run; without it, several choices are tried."""
    rng = np.random.default_rng(seed)
    types = [jax.ShapeDtypeStruct(*kind) for kind in types]
    reference, found = jax.jit(function), []
    # Each with the chance that an argument has rows.
    modes = [("side by side", 0.85), ("side by side", 0.4), (rng.choice(["in turn", "alone"]), 0.7)]
    if varying is not None:
        modes = [("side by side", 0), ("in turn", 0), ("alone", 0)]
    for mode, share in modes:
        batch = () if mode == "alone" else (RUNS,)
        rows = [bool(batch and v) for v in varying or rng.random(len(types)) < share]
        arrays = [
            _draw(rng, batch * own + v.shape, v.dtype) for v, own in zip(types, rows, strict=True)
        ]
        kernel = kernel_for(
            reference, types, [(0,) * v for v in rows], len(batch), mode == "in turn"
        )
        actual = jax.jit(lambda arrays: kernel(arrays, batch, 1))(arrays)  # noqa: B023
        actual = [np.asarray(v) for v in actual]
        wrong = set()
        for run in np.ndindex(batch):
            expected = reference(
                *(v[run] if own else v for v, own in zip(arrays, rows, strict=True))
            )
            pairs = enumerate(zip(actual, jax.tree.leaves(expected), strict=True))
            wrong |= {k for k, (a, b) in pairs if not np.array_equal(a[run], b)}
        if wrong:
            varied = [k for k, own in enumerate(rows) if own]
            found.append(f"{mode}, with rows in the arguments {varied}: outputs {sorted(wrong)}")
    return found


def _draw(rng, shape, dtype):
    values = np.asarray(rng.integers(-11, 12, shape))
    return np.asarray(values > 0) if dtype.kind == "b" else values.astype(dtype)


def report(seed):
    """What is wrong with the program of this seed; empty if nothing is."""
    program = generate(seed)
    found = mismatches(program.function(), program.types, seed)
    return "\n".join([*found, str(program.types), program.source]) if found else ""


def main(first, count):
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_disable_most_optimizations", True)
    failed = []
    for seed in range(first, first + count):
        print(seed, end="\r", file=sys.stderr)  # in case the process dies
        try:
            text = report(seed)
        except Exception as error:
            text = repr(error)
        if text:
            failed.append(seed)
            print(f"Seed {seed}: {text}\n", flush=True)
        if seed % 50 == 0:
            jax.clear_caches()
    print(f"{len(failed)} of {count} programs failed: {failed}")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))

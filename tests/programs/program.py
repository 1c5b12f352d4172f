"""A whole user program: an objective, a call of jqn, and what surrounds that."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec

import jqn
from programs.terms import OFF_THE_LIST, ON_THE_LIST


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    dtype: str
    x64: bool
    terms: tuple[int, ...]
    unknowns: str
    extras: tuple[tuple[str, str], ...]
    entry: str
    wrappers: tuple[str, ...]
    options: dict
    closure: bool
    read: str

    def __call__(self):
        fun = self._solve
        for name in self.wrappers:
            fun = _WRAP[name](fun)
        return fun(np.asarray(0.7, self.dtype))

    def _solve(self, a):
        """A scalar that depends on the solution, which depends on `a`."""
        x0, args = UNKNOWNS[self.unknowns](self.dtype), self._arguments(a)
        fun, options = self._objective(), dict(self.options)
        if self.entry in ("compat", "optax", "curve_fit"):
            return getattr(self, f"_by_{self.entry}")(fun, x0, args)
        if options.pop("bounds", False):
            options["bounds"] = jqn.Bounds(-3.0, 0.9 + a / 9)
        if self.closure:
            fun, args = self._objective(args), ()
        if self.entry == "minimize":
            call = jqn.minimize
        else:
            x0 = jax.tree.map(lambda v: np.stack([v, v + 0.25, v - 0.5]), x0)
            mesh = Mesh(jax.devices(), "starts") if self.entry == "mesh" else None
            entry = jqn.multistart if self.entry == "multistart" else jqn.minimize_batch

            def call(*inputs, **options):
                found = entry(*inputs, mesh=mesh, **options)
                return getattr(found, "best", found)

        if options.pop("warm", False):
            early = jqn.minimize(
                fun,
                UNKNOWNS[self.unknowns](self.dtype),
                args,
                **options | {"maxiter": 2, "keep_state": True},
            )
            options["state"] = early.state
        result = call(fun, x0, args, **options)
        read = {"x": result.x, "fun": result.fun, "all": (result.x, result.fun, result.aux)}
        return _total(read[self.read]) + jnp.where(jnp.all(result.success), 0, np.nan).astype(
            self.dtype
        )

    def _by_compat(self, fun, x0, args):
        return _total(jqn.compat.minimize(fun, x0, args, method="BFGS").x)

    def _by_optax(self, fun, x0, args):
        optimizer, fun = jqn.as_optax(self.options["method"]), self._objective(_detached(args))

        def step(_, carry):
            x, state = carry
            value, grad = jax.value_and_grad(fun)(x)
            move, state = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=fun)
            return jax.tree.map(jnp.add, x, move), state

        return _total(lax.fori_loop(0, 60, step, (x0, optimizer.init(x0)))[0])

    def _by_curve_fit(self, fun, x0, args):
        t = np.linspace(0, 1, 9, dtype=self.dtype)
        y = jnp.exp(args[0] * t) + np.cos(40 * t) / 9
        batched = self.read == "all"
        fit = jqn.curve_fit(
            lambda t, c, k: c * jnp.exp(k * t),
            t,
            jnp.stack([y, 2 * y]) if batched else y,
            x0[:2],
            batched=batched,
        )
        return _total((fit.x, fit.stderr))

    def _arguments(self, a):
        return a, {kind: _EXTRAS[kind](a, self.dtype) for kind, _ in self.extras}

    def _objective(self, *bound):
        def residuals(unknowns, *args):
            a, extras = bound[0] if bound else args
            leaves = [jnp.ravel(leaf) for leaf in jax.tree.leaves(unknowns)]
            x = jnp.concatenate(
                [
                    part
                    for v in leaves
                    for part in ((v.real, v.imag) if jnp.iscomplexobj(v) else (v,))
                ]
            )
            shift = sum(_read(extras[kind], use, x.dtype) for kind, use in self.extras)
            bumps = sum(_TERMS[k](x) for k in self.terms)
            gaps = x - a * np.array([1, -1, 0.5, 2], x.dtype) - shift
            r = jnp.append(4 * gaps + gaps**3 / 9, jnp.sqrt(40 + bumps / 2))
            return (r, {"sum": jnp.sum(x), "none": x[:0]}) if self.options.get("has_aux") else r

        if self.options.get("method") == "lm":
            return jqn.SumOfSquares(residuals, "soft_l1" if len(self.terms) == 2 else "linear", 9.0)

        def value(*inputs):
            found = residuals(*inputs)
            return (
                (jnp.sum(found[0] ** 2), found[1])
                if isinstance(found, tuple)
                else jnp.sum(found**2)
            )

        return value


def _total(tree):
    return sum(jnp.mean(v.real + v.imag) for v in jax.tree.leaves(tree) if v.size)


def _detached(args):
    return lax.stop_gradient(args[0]), {
        name: lax.stop_gradient(v) if name in ("scalar", "repeated") else v
        for name, v in args[1].items()
    }


def _read(leaf, use, dtype):
    if use == "unused" or isinstance(leaf, str):
        return 0
    if isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        leaf = jax.random.uniform(leaf, (3,), dtype)
    numbers = jnp.ravel(jnp.asarray(leaf)).astype(dtype)
    if use == "dead":
        return jnp.sum(numbers[:0]) + jnp.sum(jnp.where(np.False_, numbers, 0)[:9])
    return jnp.sum(jnp.sin(numbers[-9:])) / 20


_TERMS = ON_THE_LIST + OFF_THE_LIST
UNKNOWNS = {
    "vector": lambda dtype: np.full(4, 0.5, dtype),
    "matrix": lambda dtype: np.zeros((2, 2), dtype),
    "tree": lambda dtype: {
        "a": np.zeros((), dtype),
        "b": (np.ones((3, 1), dtype), np.zeros(0, dtype)),
    },
    "scalars": lambda dtype: {name: np.asarray(0.1, dtype) for name in "abcd"},
    "complex": lambda dtype: {"r": np.zeros(2, dtype), "z": np.ones(1, dtype) * np.complex64(1j)},
}
_EXTRAS = {
    "scalar": lambda a, dtype: a * a,
    "empty": lambda a, dtype: np.zeros((0, 3), dtype),
    "integer": lambda a, dtype: 3,
    "integers": lambda a, dtype: np.arange(5, dtype=np.int32),
    "mask": lambda a, dtype: np.array([True, False, True]),
    "key": lambda a, dtype: jax.random.key(1),
    "repeated": lambda a, dtype: [a, a, a],
    "large": lambda a, dtype: np.cos(np.arange(20_000, dtype=dtype)),
    "text": lambda a, dtype: "a label",
}


def _scan(fun):
    return lambda a: lax.scan(
        lambda c, _: (a + jnp.tanh(fun(c)).astype(a.dtype) / 9, None), a, length=2
    )[0]


def _shard_map(fun):
    def spread(a):
        rows, mesh = PartitionSpec("rows"), Mesh(jax.devices(), "rows")
        each = jax.shard_map(
            lambda v: fun(v[0])[None], mesh=mesh, in_specs=rows, out_specs=rows, check_vma=False
        )
        return jnp.mean(jax.jit(each)(jnp.stack([a, a / 2])))

    return spread


def _outer_solve(fun):
    def outer(a):
        return jqn.minimize(lambda b: 9 * (b - a) ** 2 + jnp.sin(fun(b)) / 9, a, maxiter=20).x

    return outer


_WRAP = {
    "jit": jax.jit,
    "vmap": lambda fun: lambda a: jnp.mean(jax.vmap(fun)(jnp.stack([a, a / 2, a / 3]))),
    "grad": jax.grad,
    "jvp": lambda fun: lambda a: jax.jvp(fun, (a,), (jnp.ones_like(a),))[1],
    "scan": _scan,
    "cond": lambda fun: lambda a: lax.cond(a > 0, lambda: fun(a).astype(a.dtype), lambda: a),
    "checkpoint": jax.checkpoint,
    "shard_map": _shard_map,
    "solve": _outer_solve,
}

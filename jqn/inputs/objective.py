"""The user's function, traced into a pure function of a flat vector.

Every call traces the function's value, and nothing else of it is ever looked at. So a changed
global, attribute or array is seen, and functions that trace alike are one objective.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Literal

from jqn.common.lapack import factorises, one_at_a_time
from jqn.common.numerics import PyTree, dot
from jqn.common.programs import Program, equations, trace, with_inputs, without_arrays
from jqn.inputs.fingerprint import fingerprint, has_rules_of_its_own, take_out_numbers
from jqn.inputs.limits import limit_rule
from jqn.inputs.skeleton import Skeleton, is_array
from jqn.inputs.squares import SumOfSquares, half_square, plain_residuals
from jqn.inputs.unknowns import Layout
from jqn.solver.point import Oracle, Point

# A Hessian-vector product compiles an objective twice more. Past this many operations in it, that
# wait outweighs the product's accuracy.
MOST_FOR_PRODUCTS = 500


class Form(NamedTuple):
    """What the function returns, and how to differentiate it."""

    has_aux: bool = False
    value_and_grad: bool = False
    forward: bool | None = False  # None: only if reverse mode cannot be had


class Output(NamedTuple):
    """What the traced program returns."""

    value: Array  # or the vector of residuals, for a sum of squares
    grad: list[Array] | None
    aux: PyTree


@dataclasses.dataclass(frozen=True)
class Objective:
    """A traced objective. All that it reads besides x comes in as `params`: the arrays that the
    function closed over, its arguments, and last a vector of the numbers written in it."""

    program: Program = dataclasses.field(compare=False)
    key: Hashable
    layout: Layout
    form: Form
    numbers: int

    def __hash__(self) -> int:
        return self._hash

    @functools.cached_property
    def _hash(self) -> int:
        return hash((self.key, self.layout, self.form))

    @property
    def residual_count(self) -> int | None:
        """The length of the vector of residuals; None unless it is a sum of squares."""
        return next(iter(self.program.output.value.shape), None)

    @property
    def is_reverse_only(self) -> bool:
        return self._holds("custom_vjp_call")

    @property
    def has_open_loop(self) -> bool:
        """Whether it holds a loop of unknown length."""
        return self._holds("while")

    @property
    def _is_forward_only(self) -> bool:
        return self.has_open_loop and not self.is_reverse_only

    @functools.cached_property
    def is_joint(self) -> bool:
        """Whether it has a collective, by which devices would work on one problem."""
        return self._holds("psum", "pmax", "pmin", "ppermute", "all_", "reduce_scatter")

    def _holds(self, *prefixes: str) -> bool:
        steps = equations(self.program.jaxpr)
        return any(step.primitive.name.startswith(prefixes) for step in steps)

    @property
    def x_eps(self) -> float:
        """The rounding unit of the coarsest unknown."""
        return max(float(jnp.finfo(dtype).eps) for dtype in self.layout.dtypes)

    @property
    def value_eps(self) -> float:
        # Half-precision unknowns rarely mean half-precision sums, but float32 ones mean float32.
        least = min(self.x_eps, float(jnp.finfo(jnp.float32).eps))
        dtype = self.program.output.value.dtype
        return max(least, float(jnp.finfo(dtype).eps) if jnp.issubdtype(dtype, jnp.floating) else 0)

    def __call__(self, x: Array, params: list[Array], linearise: bool = False) -> Point:
        """The value and gradient; and if asked, the residuals with their Jacobian."""
        return self._guarded(self._linearise if linearise else self._differentiate)(x, params)

    def oracle(self, params: list[Array], linearise: bool) -> Oracle:
        """What the solver may ask."""
        return Oracle(
            lambda x: self._traced_once(x, params, linearise),
            lambda x: self._guarded(functools.partial(self._linearise, limits=False))(x, params),
            lambda x: self._value_traced_once(x, params),
            lambda x: self._hessian_operator(x, params),
        )

    @functools.cached_property
    def _traced_once(self) -> Callable[..., Point]:
        return jax.jit(self.__call__, static_argnums=2)

    @functools.cached_property
    def _value_traced_once(self) -> Callable[..., Array]:
        return jax.jit(self._guarded(lambda x, params: self._value(x, params)[0]))

    def _hessian_operator(self, x: Array, params: list[Array]) -> Callable[[Array], Array] | None:
        """None if there is no second derivative, or compiling it would take long."""
        jaxpr = self.program.jaxpr
        opaque = self._holds("while", "custom_vjp", "pure_callback", "ffi_call", "jqn_runs")
        if opaque or jaxpr.effects or sum(1 for _ in equations(jaxpr)) > MOST_FOR_PRODUCTS:
            return None
        try:
            return jax.linearize(lambda x: self._traced_once(x, params, False).grad, x)[1]
        except (NotImplementedError, TypeError, ValueError):
            return None

    def _guarded(self, evaluate: Callable[..., Any]) -> Callable[..., Any]:
        jaxpr = self.program.jaxpr
        return one_at_a_time(evaluate) if factorises(jaxpr) and not jaxpr.effects else evaluate

    def _value(self, x: Array, params: list[Array]) -> tuple[Array, Output]:
        value, output = self._output(x, params)
        return half_square(value) if value.ndim else value, output

    def _output(self, x: Array, params: list[Array]) -> tuple[Array, Output]:
        """The value or the residuals in the dtype of the work, and all that was returned."""
        *arrays, numbers = params
        leaves = self.layout.split(self.layout.rounded(x))
        output = self.program(leaves, arrays, jnp.unstack(numbers) if self.numbers else ())
        return jnp.asarray(output.value).astype(x.dtype), output

    def _differentiate(self, x: Array, params: list[Array]) -> Point:
        value_at = functools.partial(self._value, params=params)
        if self.form.value_and_grad:
            value, output = value_at(x)
            grad = self.layout.join(conjugates(output.grad or []))
        elif self.form.forward or (self.form.forward is None and self._is_forward_only):
            value, grad, output = _forward(value_at, x)
        else:
            try:
                (value, output), grad = jax.value_and_grad(value_at, has_aux=True)(x)
            except ValueError as error:
                if "while_loop" not in str(error):
                    raise
                raise ValueError(
                    "fun holds a loop of unknown length, such as a lax.while_loop, which JAX "
                    'cannot differentiate in reverse. Pass autodiff="forward".'
                ) from None
        return Point(self.layout.rounded(x), value, grad, output.aux)

    def _linearise(self, x: Array, params: list[Array], limits: bool = True) -> Point:
        if self.is_reverse_only:
            residuals_at = functools.partial(self._output, params=params)
            residuals, output = residuals_at(x)
            columns = jax.jacrev(residuals_at, has_aux=True)(x)[0].T
        else:
            program = self.program.rewritten(limit_rule) if limits else self.program
            guarded = dataclasses.replace(self, program=program)
            residuals, columns, output = _forward(lambda x: guarded._output(x, params), x)
        value, grad = half_square(residuals), dot(columns, residuals)
        return Point(self.layout.rounded(x), value, grad, output.aux, residuals, columns)


def conjugates(arrays: list[Array]) -> list[Array]:
    """Between `jax.grad`'s convention and the derivatives by the real and imaginary parts."""
    return [jnp.conj(array) if jnp.iscomplexobj(array) else array for array in arrays]


def _forward(fun: Callable[[Array], tuple[Array, Output]], x: Array) -> tuple[Array, Array, Output]:
    """`fun(x)`, with its derivative by each unknown in a row."""
    push = jax.vmap(lambda v: jax.jvp(fun, (x,), (v,), has_aux=True), out_axes=(None, 0, None))
    return push(jnp.eye(x.size, dtype=x.dtype))


def trace_objective(
    fun: Callable[..., Any], layout: Layout, args: Skeleton, shapes: list[Any], form: Form
) -> tuple[Objective, list[Any], list[int], np.ndarray]:
    """Trace `fun` on arguments of these `shapes`.

    Returns the objective and the makings of its `params`: the arrays that `fun` closed over, the
    places of the arguments that it uses, and its numbers.
    """
    if not callable(fun):
        raise TypeError(f"fun must be a function fun(x, *args), but is a {type(fun).__name__}.")
    squares = isinstance(fun, SumOfSquares)
    if squares and form.value_and_grad:
        raise TypeError("A SumOfSquares returns no gradient. Drop value_and_grad.")

    def call(leaves: list[Array], arrays: list[Array]) -> Output:
        found = (fun.residuals if squares else fun)(layout.build(leaves), *args.fill(arrays))  # type: ignore[attr-defined]
        grad = aux = None
        if form.value_and_grad:
            found, grad = _pair(found, "value_and_grad", "(value, gradient)")
            grad = layout.leaves_of(grad, "The gradient that fun returns")
        if form.has_aux:
            found, aux = _pair(found, "has_aux", "(value, aux)")
        return Output(plain_residuals(fun, found) if squares else _scalar(found), grad, aux)  # type: ignore[arg-type]

    program, closed_over = _unwrapped(*trace(call, layout.leaf_types, shapes))
    if not all(isinstance(v.aval, jax.core.ShapedArray) for v in program.jaxpr.invars):
        raise TypeError("fun uses a mutable jax.Ref. Pass its value, ref[...], in args instead.")
    # JAX 0.7 wraps a NumPy array in a class of its own.
    closed_over = [v if isinstance(v, Array) else np.asarray(v) for v in closed_over]
    program, used = _arranged(program, len(closed_over), len(layout.shapes))
    jaxpr, numbers = take_out_numbers(program.jaxpr, layout.dtype)
    key = fingerprint(jaxpr), jax.tree.structure(program.output)
    objective = Objective(Program(jaxpr, program.output), key, layout, form, len(numbers))
    packed = np.array(numbers, layout.dtype)
    if has_rules_of_its_own(jaxpr) and not form.value_and_grad:
        params = [*map(jax.typeof, closed_over), *(shapes[k] for k in used), packed]
        gradient = jax.make_jaxpr(objective._differentiate)(layout.flat_type, params)
        objective = dataclasses.replace(objective, key=(key, fingerprint(gradient)))
    return objective, closed_over, used, packed


def _unwrapped(program: Program, closed_over: list[Any]) -> tuple[Program, list[Any]]:
    """The inside of a function that is wrapped in `jax.jit`, whose arrays are then data too."""
    jaxpr = program.jaxpr
    if len(jaxpr.eqns) == 1 and jaxpr.eqns[0].primitive.name == "jit":
        (call,) = jaxpr.eqns
        if (list(call.invars), list(call.outvars)) == (list(jaxpr.invars), list(jaxpr.outvars)):
            inner = call.params["jaxpr"]
            return Program(without_arrays(inner), program.output), [*inner.consts, *closed_over]
    return program, closed_over


def _arranged(program: Program, closed_over: int, unknowns: int) -> tuple[Program, list[int]]:
    """`program` with the unknowns first and no argument that it never reads; and the places of
    the arguments that are left."""
    jaxpr = program.jaxpr
    atoms = (*jaxpr.outvars, *(atom for equation in jaxpr.eqns for atom in equation.invars))
    read = {atom for atom in atoms if not isinstance(atom, Literal)}
    split = closed_over + unknowns
    arguments = jaxpr.invars[split:]
    used = [k for k, variable in enumerate(arguments) if variable in read or jaxpr.effects]
    invars = [
        *jaxpr.invars[closed_over:split],
        *jaxpr.invars[:closed_over],
        *(arguments[k] for k in used),
    ]
    return Program(with_inputs(jaxpr, invars), program.output), used


def _pair(output: Any, option: str, form: str) -> tuple[Any, Any]:
    if not isinstance(output, tuple | list) or len(output) != 2:
        raise TypeError(f"With {option}=True, fun must return {form}. Do so, or drop {option}.")
    return output[0], output[1]


def _scalar(value: Any) -> Array:
    if isinstance(value, tuple | list):
        raise TypeError(
            f"fun must return a real scalar, but returned a {type(value).__name__}. Pass "
            "has_aux=True for (value, aux), or value_and_grad=True for (value, gradient)."
        )
    if not (is_array(value) or isinstance(value, int | float)):
        raise TypeError(f"fun must return a real scalar, but returned {type(value).__name__}.")
    array = jnp.asarray(value)
    if array.size != 1:
        raise ValueError(
            f"fun must return a scalar, but returned shape {array.shape}. "
            "Reduce it, as with jnp.sum(residuals**2)."
        )
    if not jnp.issubdtype(array.dtype, jnp.floating) and not isinstance(value, int):
        raise TypeError(
            f"fun must return a real floating-point scalar, but returned {array.dtype}. "
            "For a complex value, take jnp.real or jnp.abs."
        )
    return array.reshape(()) if array.ndim else array

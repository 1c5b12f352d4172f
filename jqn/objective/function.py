"""A traced objective, as a pure function of a flat vector, with its derivatives."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jqn.common.lapack import factorises, one_at_a_time
from jqn.common.limits import limit_rule
from jqn.common.linalg import lengths_of
from jqn.common.modes import (
    has_forward_mode,
    has_reverse_mode,
    hessian_mode,
    value_and_jacfwd,
    value_and_jacfwd_in_chunks,
)
from jqn.common.numerics import PyTree, dot, full_precision
from jqn.common.programs import Program, Rule, equations, types_of
from jqn.common.unstable import JaxprEqn
from jqn.inputs.constraints import ConstraintValues
from jqn.inputs.options import Form
from jqn.inputs.unknowns import Layout
from jqn.methods.least_squares import MAX_GRAM_SCHMIDT
from jqn.objective.fingerprint import callbacks_of, fingerprint_of_rules, has_foreign_rule
from jqn.objective.squares import half_square
from jqn.solver.parts import Held, Oracle, Point

# A Hessian-vector product compiles an objective twice more. Past this many operations in it, that
# wait outweighs the product's accuracy.
MAX_OPERATIONS_FOR_PRODUCTS = 500
# From this size on, a product by a vector takes longer than the solver's own work.
LARGE_MATRIX_ENTRIES = 2**13
# The name of the scope in which the constraints are traced.
CONSTRAINTS = "jqn_constraints"
_DEFAULT, _HIGHEST = (lax.Precision.DEFAULT,) * 2, (lax.Precision.HIGHEST,) * 2
# Operations that may have only one mode of differentiation, or none.
_RESTRICTIVE = (
    "while",
    "custom_vjp",
    "pure_callback",
    "io_callback",
    "ffi_call",
    "call_hi",
    "jqn_",
)


class Output(NamedTuple):
    """What the traced program returns."""

    value: Array  # or the vector of residuals, for a sum of squares
    grad: list[Array] | None
    aux: PyTree
    constraints: ConstraintValues | None = None


class Params(NamedTuple):
    """All that an objective reads besides x."""

    arrays: list[Array]  # those that the function closed over, and then its arguments
    numbers: Array  # a vector of the Python numbers in its code
    weights: Any = None  # of the L1 penalty


@dataclasses.dataclass(frozen=True)
class Objective:
    """A traced objective. Its `params` are the arrays of a `Params`, in one flat list."""

    program: Program = dataclasses.field(compare=False)
    key: Hashable
    layout: Layout
    form: Form
    numbers: int
    penalised: bool = False  # whether it has an L1 penalty

    def __post_init__(self) -> None:
        self._answers["callbacks"] = callbacks_of(self._steps)

    @functools.cached_property
    def _steps(self) -> list[JaxprEqn]:
        return list(equations(self.program.jaxpr))

    @property
    def has_callbacks(self) -> bool:
        return bool(self._answers["callbacks"])

    @property
    def is_stale(self) -> bool:
        """Whether a variable that a callback reads has changed since the objective was traced."""
        return self.has_callbacks and self._answers["callbacks"] != callbacks_of(self._steps)

    def __hash__(self) -> int:
        return self._hash

    @functools.cached_property
    def _hash(self) -> int:
        return hash((self.key, self.layout, self.form))

    @property
    def residual_count(self) -> int | None:
        """The length of the vector of residuals; None unless it is a sum of squares."""
        return next(iter(self.program.output.value.shape), None)

    @functools.cached_property
    def may_lack_a_mode(self) -> bool:
        """Whether it holds anything that one of JAX's modes might refuse."""
        return self._holds(*_RESTRICTIVE) or self.has_own_rules

    @functools.cached_property
    def has_own_rules(self) -> bool:
        """Whether it has a derivative rule that may read what its value does not."""
        return any(map(has_foreign_rule, self._steps))

    @functools.cached_property
    def rules_key(self) -> Hashable:
        """The fingerprint of its custom derivative rules, which `key` does not cover."""
        return fingerprint_of_rules(self.program.jaxpr) if self.has_own_rules else None

    @functools.cached_property
    def is_joint(self) -> bool:
        """Whether it has a collective, by which devices would work on one problem."""
        return self._holds("psum", "pmax", "pmin", "ppermute", "all_", "reduce_scatter")

    @functools.cached_property
    def cheap_to_compile(self) -> bool:
        """Whether its second derivative would be quick to compile, and free of effects."""
        opaque = self._holds("while", "custom_vjp", "pure_callback", "ffi_call", "jqn_runs")
        long = len(self._steps) > MAX_OPERATIONS_FOR_PRODUCTS
        return not (opaque or long or self.program.jaxpr.effects)

    def _holds(self, *prefixes: str) -> bool:
        return any(step.primitive.name.startswith(prefixes) for step in self._steps)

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

    @full_precision()  # for derivative rules, which are traced only now
    def __call__(
        self, x: Array, params: list[Array], linearise: bool = False, held: Held | None = None
    ) -> Point:
        """The value and gradient; and if asked, the residuals with their Jacobian."""
        if linearise:
            return self._unbatched_factors(self._linearise)(x, params)
        return self._unbatched_factors(self._differentiate)(x, params, held)

    def unpack(self, params: list[Array]) -> Params:
        count = len(params) - 1 - self.penalised
        return Params(params[:count], *params[count:])

    def value(self, x: Array, params: list[Array]) -> Array:
        return self._unbatched_factors(self._value)(x, params)[0]

    def gradient(self, x: Array, params: list[Array]) -> Array:
        return self(x, params).grad

    def aux(self, x: Array, params: list[Array]) -> PyTree:
        if not jax.tree.leaves(self.program.output.aux):
            return self.program.output.aux
        return self._unbatched_factors(self._value)(x, params)[1].aux

    @property
    def is_constrained(self) -> bool:
        return self.program.output.constraints is not None

    @property
    def constraint_count(self) -> int:
        constraints = self.program.output.constraints
        return 0 if constraints is None else max(sum(v.size for v in constraints.values), 1)

    def constraints(self, x: Array, params: list[Array]) -> tuple[Array, ...]:
        """The values of all constraints, their lower sides and their upper sides, as vectors."""
        parts: Any = self._constraints_alone(x, params)
        if not any(values.size for values in parts.values):  # SQP needs a row, so add an open one.
            parts = [[jnp.asarray(side)] for side in (0, -jnp.inf, jnp.inf)]
        return tuple(jnp.concatenate([v.astype(x.dtype).ravel() for v in part]) for part in parts)

    @functools.cached_property
    def _constraints_alone(self) -> Callable[..., ConstraintValues]:
        """Without the objective, which may lack a derivative that they have."""
        jaxpr, output = self.program.jaxpr, self.program.output.constraints
        last = jaxpr.outvars[-len(jax.tree.leaves(output)) :]
        unnamed = jaxpr.debug_info._replace(result_paths=None)
        # Dead-code elimination keeps effects, so the objective's own are dropped first.
        steps = [
            v for v in jaxpr.eqns if not v.effects or CONSTRAINTS in str(v.source_info.name_stack)
        ]
        program = Program(
            jaxpr.replace(eqns=steps, outvars=last, debug_info=unnamed), output
        ).without_dead_code()
        return self._unbatched_factors(functools.partial(self._run, program))

    def hessian_mode(self, x: Array, params: list[Array]) -> str:
        """How the gradient can be differentiated: "forward", "reverse" or "differences"."""
        gradient = functools.partial(self.gradient, params=params)
        return self.ask_once("second", lambda: hessian_mode(gradient, x), "forward")

    def oracle(self, params: list[Array], linearise: bool) -> Oracle:
        """What the solver may ask."""

        def evaluate(x: Array, held: Held | None = None, linearise: bool = False) -> Point:
            point = self._jitted(x, params, linearise, held)
            return point.with_orthant(self.unpack(params).weights) if self.penalised else point

        return Oracle(
            functools.partial(evaluate, linearise=linearise), evaluate, self.cheap_to_compile
        )

    @functools.cached_property
    def _jitted(self) -> Callable[..., Point]:
        return jax.jit(self.__call__, static_argnums=2)

    def _unbatched_factors(self, evaluate: Callable[..., Any]) -> Callable[..., Any]:
        """Batched factorisations can deadlock a CPU: see `common/lapack.py`."""
        jaxpr = self.program.jaxpr
        return one_at_a_time(evaluate) if factorises(jaxpr) and not jaxpr.effects else evaluate

    def _value(self, x: Array, params: list[Array]) -> tuple[Array, Output]:
        value, output = self._output(x, params)
        value = half_square(value) if value.ndim else value
        if self.penalised:
            # Unlike JAX's |x|, this has a slope of 0 at 0.
            value += dot(self.unpack(params).weights, x * jnp.sign(x))
        return value, output

    def _run(self, program: Program, x: Array, params: list[Array]) -> Any:
        arrays, numbers, _ = self.unpack(params)
        leaves = self.layout.split(self.layout.rounded(x))
        inputs = leaves, arrays, jnp.unstack(numbers) if self.numbers else ()
        if not any(map(_in_default_precision, equations(program.jaxpr))):
            return program(*inputs)
        on_cpu = program.rewritten(_in_default_precision)
        return lax.platform_dependent(*inputs, cpu=on_cpu, default=program)

    def _output(self, x: Array, params: list[Array]) -> tuple[Array, Output]:
        """The value or the residuals in the dtype of the work, and all that was returned."""
        output = self._run(self.program, x, params)
        return jnp.asarray(output.value).astype(x.dtype), output

    def _differentiate(self, x: Array, params: list[Array], held: Held | None) -> Point:
        def value_at(x: Array) -> tuple[Array, Output]:
            if held is None:
                return self._value(x, params)
            residuals, output = self._output(x, params)
            weights = jnp.where(held.applies, held.residuals, lax.stop_gradient(residuals))
            return jnp.sum(weights * residuals), output

        if self.form.value_and_grad:
            value, output = value_at(x)
            grad = self.layout.join(conjugates(output.grad or []))
            grad = grad + self.unpack(params).weights * jnp.sign(x) if self.penalised else grad
        elif self._goes_forward(lambda x: value_at(x)[0], x):
            value, grad, output = value_and_jacfwd(value_at, x)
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
        if held is not None:
            value = half_square(output.value.astype(x.dtype))
        return Point(self.layout.rounded(x), value, grad, output.aux)

    def _goes_forward(self, value: Callable[[Array], Array], x: Array) -> bool:
        if self.form.forward is None:
            return self.ask_once("reverse", lambda: not has_reverse_mode(value, x))
        return self.form.forward and not self.ask_once(
            "forward", lambda: not has_forward_mode(value, x)
        )

    def ask_once(self, question: str, answer: Callable[[], Any], default: Any = False) -> Any:
        """The answer about a mode, which takes a trace; `default` if no mode can be lacking."""
        if self.may_lack_a_mode and question not in self._answers:
            self._answers[question] = answer()
        return self._answers.get(question, default)

    @functools.cached_property
    def _answers(self) -> dict[str, Any]:
        return {}

    def _linearise(self, x: Array, params: list[Array]) -> Point:
        residuals_at = functools.partial(self._output, params=params)
        if self.ask_once("forward", lambda: not has_forward_mode(lambda x: residuals_at(x)[0], x)):
            residuals, pull, output = jax.vjp(residuals_at, x, has_aux=True)
            columns = jax.vmap(pull, out_axes=1)(jnp.eye(residuals.size, dtype=x.dtype))[0]
        else:
            with_limits = dataclasses.replace(self, program=self.program.rewritten(limit_rule))
            residuals_at = functools.partial(with_limits._output, params=params)
            # Chunks pay only for a wide Jacobian. They need `jax.linearize`, which would store
            # every step of a scan.
            at_once = x.size <= MAX_GRAM_SCHMIDT or self.may_lack_a_mode or self._holds("scan")
            residuals, columns, output = (
                value_and_jacfwd if at_once else value_and_jacfwd_in_chunks
            )(residuals_at, x)
        # XLA would otherwise compute the Jacobian again for each sum over it.
        columns = lax.optimization_barrier(columns)
        value, grad = half_square(residuals), dot(columns, residuals)
        return Point(
            self.layout.rounded(x), value, grad, output.aux, residuals, columns, lengths_of(columns)
        )


def _in_default_precision(step: JaxprEqn) -> Rule | None:
    """For a large matrix times a vector. A CPU has full precision anyway, and jaxlib 0.12.2 takes
    several times as long if asked for it."""
    if step.primitive is not lax.dot_general_p or step.params["precision"] != _HIGHEST:
        return None
    vector, matrix = sorted(types_of(step.invars), key=lambda v: v.ndim)
    if vector.ndim > 1 or not isinstance(matrix.size, int) or matrix.size < LARGE_MATRIX_ENTRIES:
        return None
    return lambda a, b: [lax.dot_general_p.bind(a, b, **step.params | {"precision": _DEFAULT})]


def conjugates(arrays: list[Array]) -> list[Array]:
    """Between `jax.grad`'s convention and the derivatives by the real and imaginary parts."""
    return [jnp.conj(array) if jnp.iscomplexobj(array) else array for array in arrays]

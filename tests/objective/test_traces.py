"""A call sees whatever its objective reads."""

import collections
import functools
import math
import os
import sys
import types
from os import environ

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.nn import softplus
from support import close

import jqn
from jqn.common.unstable import enable_x64
from jqn.inputs.options import Form
from jqn.inputs.unknowns import read_unknowns
from jqn.objective.problem import read_objective

SHIFT, TABLE, NESTED = 1.0, np.ones(3), {"shifts": [1.0]}
LARGE, SETTINGS = np.ones(2**17), types.ModuleType("settings")
Pair = collections.namedtuple("Pair", "first second")
Pair.shift = property(lambda _: SHIFT)


def traced(fun, args=()):
    return read_objective(fun, read_unknowns(0.0, "x0")[0], args, Form(False, False, None))


def value_at_0(fun, args=()):
    objective, params, _ = traced(fun, args)
    return float(objective.value(jnp.zeros(1), params))


def by_global(x):
    return x + SHIFT


def by_default(x, shift=1.0):
    return x + shift


def by_keyword(x, *, shift=1.0):
    return x + shift


def by_import(x):
    from os import environ

    return x + float(environ["JQN_TEST_SHIFT"])


def by_recursion(x, depth=2):
    return by_recursion(x, depth - 1) if depth else x + SHIFT


def holder(x):
    return x


JITTED = jax.jit(by_global)
MAPPED, PARTIAL = jax.vmap(by_global), functools.partial(by_keyword, shift=1.0)
OBJECTIVES = {
    "global": by_global,
    "helper": lambda x: by_global(x),
    "inner function": lambda x: sum((lambda: v + SHIFT)() for v in [x]),
    "entry of an array": lambda x: x + float(TABLE[1]),
    "nested container": lambda x: x + NESTED["shifts"][0],
    "default": by_default,
    "keyword default": by_keyword,
    "attribute of a function": lambda x: x + holder.shift,
    "partial": PARTIAL,
    "builtin": lambda x: x + jqn_test_shift,  # noqa: F821
    "entry of a large array": lambda x: x + float(LARGE[-1]),
    "jitted helper": lambda x: JITTED(x),
    "module": lambda x: x + SETTINGS.shift,
    "environment": lambda x: x + float(os.environ["JQN_TEST_SHIFT"]),
    "imported name": lambda x: x + float(environ["JQN_TEST_SHIFT"]),
    "import": by_import,
    "globals()": lambda x: x + globals()["SHIFT"],
    "__globals__": lambda x: x + holder.__globals__["SHIFT"],
    "transformed": lambda x: MAPPED(x[None])[0],
    "recursion": by_recursion,
    "file": lambda x: x + jnp.load("shift.npy"),
    "text file": lambda x: x + np.loadtxt("shift.txt"),
}


@pytest.fixture
def set_every_shift(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)

    def set_to(value):
        TABLE[1] = LARGE[-1] = NESTED["shifts"][0] = SETTINGS.shift = holder.shift = value
        by_default.__defaults__ = (value,)
        by_keyword.__kwdefaults__["shift"] = PARTIAL.keywords["shift"] = value
        monkeypatch.setitem(globals(), "SHIFT", value)
        monkeypatch.setattr(sys.modules["builtins"], "jqn_test_shift", value, raising=False)
        monkeypatch.setenv("JQN_TEST_SHIFT", str(value))
        JITTED.clear_cache()
        np.save("shift.npy", value)
        np.savetxt("shift.txt", [value])

    return set_to


@pytest.mark.parametrize("name", OBJECTIVES)
def test_every_change_is_seen(name, set_every_shift):
    for value in (1.0, 1.0, 2.0, 1.0):
        set_every_shift(value)
        assert value_at_0(OBJECTIVES[name]) == value


def test_what_an_argument_reads_is_seen(set_every_shift):
    def by_class(x, pair):
        return x + pair.shift

    def by_function(x, add):
        return add(x)

    for value in (1.0, 1.0, 2.0):
        set_every_shift(value)
        assert value_at_0(by_class, Pair(0.0, 0.0)) == value
        assert value_at_0(by_function, by_global) == value


def test_a_variable_of_a_closure_is_seen():
    def fun(x):
        return x + jnp.arctan2(zero, -1.0)

    for zero in (0.0, -0.0, np.float32(0), jnp.array(-0.0), jnp.array(0.0)):
        close(value_at_0(fun), math.copysign(math.pi, zero), 1e-6)


def test_an_array_that_was_replaced_is_no_longer_read():
    def fun(x):
        return x + jnp.sum(table)

    table = old = np.ones(3)
    assert value_at_0(fun) == 3
    table = old.copy()
    old[:] = 5
    assert value_at_0(fun) == 3


def test_random_draws_and_side_effects_happen_on_each_call(capsys):
    calls = []

    def counts(x):
        calls.append(1)
        return x

    def prints(x):
        print("traced")
        return x

    def draws(x):
        return x + np.random.rand()

    for _ in range(3):
        calls.clear()
        traced(counts), traced(prints)
        assert (calls, capsys.readouterr().out) == ([1], "traced\n")
    assert value_at_0(draws) != value_at_0(draws)


def test_a_callback_writes_to_the_list_of_its_own_call():
    def fun(x):
        target = log
        jax.debug.callback(lambda v: target.append(v), x)
        return x

    for log in ([], []):
        value_at_0(fun)
        jax.effects_barrier()
        assert len(log) == 1


def test_a_large_array_made_by_the_objective_is_not_kept():
    def fun(x):
        return x + jnp.sum(x * np.ones(2**17))

    assert traced(fun).objective is not traced(fun).objective


def test_a_jitted_function_is_traced_once():
    weights = jnp.arange(3.0)

    @jax.jit
    def fun(x, data):
        terms = [softplus(by_global(x) * w) for w in (math.pi, np.sqrt(2))]
        return sum(terms) + jnp.sum(weights * TABLE * data["y"]) + len(NESTED)

    first, second = (traced(fun, {"y": np.full(3, v)}) for v in (1.0, 2.0))
    assert first.objective is second.objective
    close(second.params[-2], 2)


def test_a_repeated_fit_follows_its_data_and_its_globals(set_every_shift):
    def model(t, slope):
        return SHIFT * slope * t

    t = np.arange(4.0)
    for shift, slope in ((1.0, 2.0), (1.0, 3.0), (2.0, 3.0)):
        set_every_shift(shift)
        close(jqn.curve_fit(model, t, slope * t).x, slope / shift)


def test_a_trace_in_float32_does_not_spoil_the_next_in_float64():
    places, thirds = np.array([0, 0]), np.full(2, 1 / 3)

    def fun(x):
        return jnp.sum(x[None][places] + thirds)

    for wide, error in ((False, 1e-7), (True, 1e-15)):
        with enable_x64(wide):
            close(value_at_0(fun), 2 / 3, error)

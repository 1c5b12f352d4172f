"""A sample of the random programs, and the corners in which a compiler is most likely to err."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from native.random_programs import generate, mismatches, report

from jqn.native.rules.table import RULES


@pytest.mark.sampled(11)
@pytest.mark.parametrize("seed", range(200))
def test_a_random_program_gives_what_xla_gives(seed):
    found = report(seed)
    assert not found, found


def test_a_seed_always_gives_the_same_program():
    assert generate(5) == generate(5) != generate(6)


def test_a_difference_is_reported_for_each_mode(monkeypatch):
    monkeypatch.setitem(RULES, "add", RULES["sub"])
    assert len(mismatches(lambda x: x + 1, [((3,), "int32")], varying=[True])) == 3


def loop(k, step, first):
    """Up to three times."""
    return lax.fori_loop(0, k & 3, lambda _, state: step(*state), first)


def put(x, k, value):
    return x.at[k % len(x)].set(value)


# Each takes two vectors and an integer.
CORNERS = {
    "a scan with few results": lambda x, y, k: lax.scan(lambda c, _: (c + 1, c), k, length=3),
    "a scan of no steps": lambda x, y, k: lax.scan(lambda c, _: (c + y, c), x, length=0),
    "a scan of one step": lambda x, y, k: lax.scan(lambda c, v: (c + v, c), x, y[None]),
    "a scan of empty rows": lambda x, y, k: lax.scan(lambda c, v: (c + v, c[:0]), x, y),
    "a scan that keeps nothing": lambda x, y, k: (lax.scan(lambda *_: ((), ()), (), x), y),
    "a loop that never starts": lambda x, y, k: lax.while_loop(lambda _: False, jnp.flip, x),
    "a loop with empty carries": lambda x, y, k: loop(k, lambda a, b: (a + 1, b + 1), (x[:0], y)),
    "a loop that changes nothing": lambda x, y, k: loop(k, lambda a, b: (a, b), (x, y)),
    "a loop of constants": lambda x, y, k: loop(k, lambda a, b: (jnp.ones_like(a), y), (x, x)),
    "a loop of booleans": lambda x, y, k: lax.while_loop(
        lambda s: s[0], lambda s: (s[1], False, s[2] + x), (k > 0, k & 1 == 0, y)
    ),
    "carries that rotate": lambda x, y, k: loop(k, lambda a, b, c: (b, c, a), (x, y, x + y)),
    "carries that are one array": lambda x, y, k: loop(k, lambda a, b: (put(a, k, 1),) * 2, (x, x)),
    "a carry and its last value": lambda x, y, k: loop(k, lambda a, b: (a + b, a), (x, y)),
    "a carry that is reversed": lambda x, y, k: loop(k, lambda a: (a[::-1] + 1,), (x,)),
    "a carry that is transposed": lambda x, y, k: loop(k, lambda a: (a.T + x,), (jnp.outer(x, y),)),
    "a first value that the body reads": lambda x, y, k: loop(k, lambda a: (a + x,), (x,)),
    "a read after an update": lambda x, y, k: (put(x, k, 99), x + y),
    "an update from its own base": lambda x, y, k: lax.dynamic_update_slice(x, x[:-1], (k & 1,)),
    "an update by its whole base": lambda x, y, k: x.at[::-1].set(x),
    "a branch that swaps": lambda x, y, k: lax.cond(k > 0, lambda: (y, x), lambda: (x, y)),
    "a branch that updates either": lambda x, y, k: lax.cond(
        k > 0, lambda: (put(x, k, 99), x), lambda: (y, put(y, k, 77))
    ),
    "a branch with no results": lambda x, y, k: (lax.cond(k > 0, lambda: (), lambda: ()), x),
    "a branch of empty arrays": lambda x, y, k: lax.cond(k > 0, lambda: x[:0], lambda: y[:0]),
    "a branch of constants": lambda x, y, k: lax.switch(
        k, [lambda v=v: jnp.full_like(x, v) for v in (1, 2, 1)]
    ),
    "outputs that repeat": lambda x, y, k: (x, x, k, 3, np.arange(len(x)), jnp.zeros((2, 0))),
    "no outputs": lambda x, y, k: (),
    "a sum of each entry and the total": lambda x, y, k: (x + y + (x + y).sum(), (x + y)[::-1]),
}


@pytest.mark.parametrize("name", CORNERS)
@pytest.mark.parametrize("length", [pytest.param(3, marks=pytest.mark.long), 19])
def test_a_corner_gives_what_xla_gives(name, length):
    types = [((length,), "int32"), ((length,), "int32"), ((), "int32")]
    assert not mismatches(CORNERS[name], types, varying=[True, False, True])

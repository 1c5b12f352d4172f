"""Whole user programs, drawn from a seed. Each has one minimum, so any two ways to run it agree.

Neighbouring seeds are different ways to write one problem, so that they can share a reference.
"""

import dataclasses
import random

from programs.program import UNKNOWNS, Program
from programs.terms import OFF_THE_LIST, ON_THE_LIST

WAYS = 5  # seeds for each problem
METHODS = ["bfgs"] * 4 + ["lbfgs"] * 2
METHODS += ["sr1", "dfp", "huang", "ssbfgs", "ssbroyden", "newton", "steepest"]
MAIN_ENTRIES = ["minimize"] * 6 + ["batch"] * 4 + ["mesh", "multistart"]
OTHER_ENTRIES = ["compat", "optax", "curve_fit"]
# The first kind change a program's value, and the second do not.
WRAPPERS = ["vmap", "grad", "jvp", "scan", "shard_map", "solve"]
NEUTRAL_WRAPPERS = ["jit", "cond", "checkpoint"]
EXTRAS = ["scalar", "empty", "integer", "integers", "mask", "key", "repeated", "large", "text"]


def draw_problem(seed):
    """The plainest program with the value of `draw(seed)`."""
    rng = random.Random(f"problem {seed // WAYS}")
    dtype = rng.choice(["float32", "float32", "float64"])
    entry = rng.choice(["minimize"] * len(MAIN_ENTRIES) + OTHER_ENTRIES)
    terms = rng.sample(range(len(ON_THE_LIST)), rng.choice([0, 1, 1, 1, 2]))
    if rng.random() < 0.12:
        terms.append(len(ON_THE_LIST) + rng.randrange(len(OFF_THE_LIST)))
    wrappers = rng.sample(WRAPPERS, rng.choice([0, 0, 0, 1, 1, 1, 2]))
    # Derivatives of a high order take long to compile, and test nothing new in the back end.
    for name in [name for name in wrappers if name in ("grad", "jvp", "solve")][1:]:
        wrappers.remove(name)
    unknowns, options = "vector", {"method": "lm" if rng.random() < 0.13 else "bfgs"}
    if entry == "minimize":
        unknowns = rng.choice(list(UNKNOWNS))
        options |= _flags(rng, bounds=0.25 * (unknowns != "complex"), has_aux=0.3)
    return Program(
        dtype=dtype,
        x64=dtype == "float64" or rng.random() < 0.2,
        terms=tuple(terms),
        unknowns=unknowns,
        extras=tuple((kind, "used") for kind in rng.sample(EXTRAS, rng.randrange(3))),
        entry=entry,
        wrappers=tuple(wrappers),
        options={} if entry == "compat" else options,
        closure=False,
        read=rng.choice(["x", "fun", "all"]),
    )


def draw(seed):
    plain, rng = draw_problem(seed), random.Random(seed)
    entry, wrappers, options = plain.entry, list(plain.wrappers), dict(plain.options)
    for name in rng.sample(NEUTRAL_WRAPPERS, rng.choice([0, 0, 1, 1, 2])):
        wrappers.insert(rng.randint(0, len(wrappers)), name)
    if options.get("method") == "bfgs":
        options["method"] = rng.choice(METHODS)
    if entry == "minimize":
        entry = rng.choice([v for v in MAIN_ENTRIES if v != "mesh" or "shard_map" not in wrappers])
        search = rng.choice(["armijo", "exact"])
        settings = {"history": 5, "autodiff": "forward", "line_search": search}
        options |= {name: value for name, value in settings.items() if rng.random() < 0.15}
        options |= _flags(rng, keep_state=0.1, warm=0.06)
    spare = rng.sample(
        [kind for kind in EXTRAS if kind not in dict(plain.extras)], rng.randrange(4)
    )
    # "dead" leaves are read, but in ways that a compiler can simplify away.
    extras = (*plain.extras, *((kind, rng.choice(["unused", "dead"])) for kind in spare))
    changes = {"entry": entry, "wrappers": tuple(wrappers), "options": options, "extras": extras}
    return dataclasses.replace(plain, closure=rng.random() < 0.3, **changes)


def _flags(rng, **chances):
    return {name: True for name, chance in chances.items() if rng.random() < chance}

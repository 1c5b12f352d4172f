"""The layout of the package."""

import ast
import collections
import importlib
import inspect
import pkgutil
import re

from support import ROOT

import jqn

# Each may import itself and those before it.
LAYERS = [
    "common",
    "native",
    "results",
    "searches",
    "methods",
    "solver",
    "constrained",
    "inputs",
    "objective",
    "derivatives",
    "execution",
    "restarts",
    "fitting",
    "calls",
]


def layer(name):
    folder = [*name.split("."), ""][1]
    return LAYERS.index(folder) if folder in LAYERS else len(LAYERS)


def test_imports_point_one_way():
    for module in pkgutil.walk_packages(jqn.__path__, "jqn."):
        source = inspect.getsource(importlib.import_module(module.name))
        assert "._src" not in source
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jqn"):
                assert layer(node.module) <= layer(module.name), f"{module.name}: {node.module}"


def test_folders_know_nothing_of_what_the_manual_says():
    rows = re.findall(
        r"^\| `(\w+)/` \|.*\| (.*) \|$", (ROOT / "docs/architecture.md").read_text(), re.M
    )
    assert [folder for folder, _ in rows] == LAYERS[::-1]
    for folder, strangers in rows:
        for path in (ROOT / "jqn" / folder).rglob("*.py"):
            imported = set(re.findall(r"^ *from jqn\.(\w+)", path.read_text(), re.M))
            assert not imported & set(re.findall(r"`(\w+)/`", strangers)), path


def test_each_class_has_a_name_of_its_own():
    names = collections.Counter(
        node.name
        for module in pkgutil.walk_packages(jqn.__path__, "jqn.")
        for node in ast.parse(inspect.getsource(importlib.import_module(module.name))).body
        if isinstance(node, ast.ClassDef)
    )
    assert [name for name, count in names.items() if count > 1] == []

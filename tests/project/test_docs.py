"""The docs and the docstrings."""

import doctest
import importlib
import inspect
import pkgutil
import re
import sys

import jax
import jax.numpy as jnp
import pytest
from matplotlib import pyplot
from support import ROOT

import jqn

MODULES = [module.name for module in pkgutil.walk_packages(jqn.__path__, "jqn.")]
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python" in page.read_text()
]


def public_objects():
    for module in (jqn, jqn.updates, jqn.plot, jqn.compat):
        for name in module.__all__:
            value = getattr(module, name)
            if not inspect.ismodule(value) and value.__module__.startswith("jqn"):
                yield f"{module.__name__}.{name}", value


def test_every_public_name_has_an_example_and_is_in_the_reference():
    reference = (ROOT / "docs" / "api.md").read_text()
    rendered = (ROOT / "docs" / "reference.md").read_text()
    for name, value in public_objects():
        assert ">>>" in value.__doc__, name
        assert f"::: {'.'.join(name.split('.')[:2])}\n" in rendered, name
        assert re.search(rf"`[\w.]*{name.rsplit('.')[-1]}\b", reference), name


@pytest.mark.sampled(10)
@pytest.mark.parametrize(
    "name", [name for name in MODULES if ">>>" in inspect.getsource(importlib.import_module(name))]
)
def test_docstring_examples(name):
    names = {"jqn": jqn, "jax": jax, "jnp": jnp}
    outcome = doctest.testmod(
        sys.modules[name], globs=names, optionflags=doctest.NORMALIZE_WHITESPACE
    )
    pyplot.close("all")
    assert outcome.attempted > 0
    assert outcome.failed == 0


def blocks_of(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.fixture
def check_blocks(run_as_script, tmp_path):
    """Runs blocks as one program. A comment after `print` is what it prints."""

    def check(blocks):
        # conftest.py has made this call, and the oldest JAX refuses a second.
        code = "\n".join(blocks).replace('jax.config.update("jax_num_cpu_devices", 2)', "")
        (tmp_path / "page.py").write_text(code)
        printed = run_as_script(tmp_path / "page.py")
        promised = re.findall(r"^print\(.*\)  # (.*)$", code, re.MULTILINE)
        assert promised
        for line in promised:
            assert line in printed.splitlines()

    return check


@pytest.mark.sampled(14)
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_in_the_docs(page, check_blocks):
    check_blocks(block for block in blocks_of(page) if "import nnx" not in block)


@pytest.mark.usefixtures("nnx")
def test_code_for_flax_nnx_in_the_docs(check_blocks):
    blocks = [block for page in PAGES for block in blocks_of(page) if "import nnx" in block]
    check_blocks(["import jax.numpy as jnp, jqn", *blocks])

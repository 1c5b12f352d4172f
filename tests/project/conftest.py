import runpy
import sys

import jax
import pytest
from matplotlib import pyplot


@pytest.fixture
def run_as_script(capsys, monkeypatch):
    """Returns what a script prints. It starts in float32, as a new program does."""

    def run(script, *arguments):
        monkeypatch.setattr(sys, "argv", [str(script), *map(str, arguments)])
        runpy.run_path(str(script), run_name="__main__")
        return capsys.readouterr().out

    jax.config.update("jax_enable_x64", False)
    yield run
    jax.config.update("jax_enable_x64", True)
    pyplot.close("all")

"""A quick sample of the generated programs. `make test-programs` runs many."""

import pytest

from programs.runner import run_children


@pytest.mark.long
@pytest.mark.parametrize("seeds", [range(3), range(20, 22)], ids=str)
def test_generated_programs_agree_with_the_portable_path(seeds):
    assert run_children(seeds) == {}

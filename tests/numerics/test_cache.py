import os
import subprocess
import sys

import pytest

KERNEL = """
from shapes import middle
from streamfilter.numerics.compile import exact_kernel

@exact_kernel
def answer():
    return middle.double()

print(answer(), sum(answer.stats.cache_hits.values()))
"""
MIDDLE = """
from shapes.inner import (
    SIDE,
)
from streamfilter.numerics.compile import inline

@inline
def double():
    return 2 * SIDE
"""


@pytest.mark.parametrize("chosen_folder", [False, True])
def test_an_edit_two_imports_away_is_compiled_and_a_new_time_alone_is_not(tmp_path, chosen_folder):
    package = tmp_path / "shapes"
    package.mkdir()
    for name, text in {"__init__": "", "outer": KERNEL, "middle": MIDDLE}.items():
        (package / f"{name}.py").write_text(text)
    variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache") if chosen_folder else ""}

    def run(side):
        (package / "inner.py").write_text(f"SIDE = {side}")
        command = [sys.executable, "-B", "-c", "import shapes.outer"]
        return subprocess.check_output(command, cwd=tmp_path, env=variables, text=True).split()

    assert [run(1), run(1), run(4)] == [["2", "0"], ["2", "1"], ["8", "0"]]

"""Kernels do not check their indices, so one run of them all is made with the checks on.

That run compiles everything again. This folder sorts first, so that it starts while other tests run.
"""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from numba import config

from tests.support import overruns

pytestmark = pytest.mark.long

CHECKED = {
    "NUMBA_BOUNDSCHECK": "1",
    "NUMBA_OPT": "1",  # at 0, kernels run too slowly and most cannot be cached
    "NUMBA_LOOP_VECTORIZE": "0",
    "NUMBA_FULL_TRACEBACKS": "1",  # prints each overrun, even one whose exception is swallowed
}


def test_no_kernel_reaches_outside_an_array():
    # This leaves unchecked code in the cache, which the checked run must not load.
    assert overruns.caught() == [bool(config.BOUNDSCHECK)] * 2
    ran = subprocess.run(
        [sys.executable, "-m", "tests.support.every_kernel"],
        cwd=Path(__file__).parents[2],
        env=os.environ | CHECKED,
        capture_output=True,
        text=True,
    )
    assert ran.returncode == 0, ran.stdout + ran.stderr
    *printed, report = sorted(ran.stdout.splitlines(), key=lambda line: line.startswith("{"))
    assert json.loads(report) == {"overruns_caught": [True, True], "unused_kernels": []}
    assert printed == ["debug: IndexError: index 4 is out of bounds for axis 0 with size 4"] * 2

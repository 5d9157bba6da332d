"""The wait for a short replay, with and without compiled kernels, beside an earlier release."""

from __future__ import annotations

import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.release import RELEASE, unpack_release
from replay.reading import read_frame
from tests.support.samples import sample_path
from tests.support.tables import print_table

TRADES, STARTS = 200, 5


def timed_replay(code: Path, cache: Path, ticks: Path) -> tuple[float, float]:
    """Return the wall and CPU seconds of a replay by the code in this folder."""
    variables = {"PYTHONPATH": str(code), "NUMBA_CACHE_DIR": str(cache), "PYTHONDONTWRITEBYTECODE": ""}
    started, used = time.perf_counter(), sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    command = [sys.executable, "-P", "-m", "replay", ticks, "--quiet"]
    subprocess.run(command, env=os.environ | variables, check=True, capture_output=True)
    return time.perf_counter() - started, sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - used


def compare(folder: Path) -> None:
    """Print the table."""
    earlier, ticks = unpack_release(folder), folder / "ticks.csv"
    read_frame(sample_path("clean/ba-2008.csv.gz"), note=lambda _: None)[:TRADES].write_csv(ticks)
    sides = [(Path.cwd(), folder / "our kernels", ticks), (earlier, folder / "its kernels", ticks)]
    cold = [timed_replay(*side) for side in sides]
    in_turn = [[timed_replay(*side) for side in sides] for _ in range(STARTS)]
    cached = [min(runs) for runs in zip(*in_turn, strict=True)]
    rows = (
        [work, *(f"{wall:.2f} ({cpu:.2f})" for wall, cpu in (ours, its)), f"{ours[0] / its[0]:.2f}"]
        for work, (ours, its) in (("Nothing compiled", cold), ("Kernels cached", cached))
    )
    print_table([f"{TRADES} trades", "Seconds (of CPU)", RELEASE, "Ratio"], rows)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        compare(Path(temporary))

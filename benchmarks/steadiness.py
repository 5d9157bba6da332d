"""Do pauses or memory grow? The default models over 500,000 ES trades, in places one trade at a time."""

from __future__ import annotations

import gc
import resource
import sys
import time
from collections.abc import Iterator

import numpy as np

from benchmarks.common import sample_ticks
from streamfilter import Engine
from streamfilter.engine.warmup import warm_up
from tests.support.tables import print_table

STRETCHES = ((1_000, 21_000), (40_000, 60_000), (480_000, 500_000))
BATCH = 500


def resident_megabytes() -> float:
    """Return the memory in use now or, where the system does not say, the most so far."""
    if sys.platform == "linux":
        with open("/proc/self/statm") as pages:  # noqa: PTH123
            return int(pages.read().split()[1]) * resource.getpagesize() / 2**20
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def rows() -> Iterator[tuple[object, ...]]:
    """Measure each stretch, with batches in between."""
    ticks, engine, done, largest = sample_ticks("clean/es-2013.csv.gz"), Engine(), 0, 0
    warm_up(engine.settings)
    gc.freeze()
    for first, last in STRETCHES:
        for start in range(done, first, BATCH):
            engine.process(ticks[start : start + BATCH])
        seconds = np.empty(last - first)
        for index in range(first, last):
            tick, started = ticks[index : index + 1], time.thread_time()
            engine.process(tick)
            seconds[index - first] = time.thread_time() - started
            if index % 100 == 0:
                largest = max(largest, len(engine.snapshot("ES")))
        median, tail, worst = np.quantile(seconds, [0.5, 0.999, 1]) * 1e6
        times = (f"{each:,.0f}" for each in (median, tail, worst))
        yield (
            f"{first:,} to {last:,}",
            *times,
            f"{tail / median:.1f}",
            f"{largest / 2**20:.1f}",
            round(resident_megabytes()),
        )
        done, largest = last, 0


if __name__ == "__main__":
    print_table(
        ["Trades", "Median, µs", "p99.9", "Worst", "p99.9 / median", "State, MB", "Process, MB"], rows()
    )

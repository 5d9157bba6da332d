"""Threads for the chains. The kernels and NumPy release the interpreter's lock while they work."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import FIRST_EXCEPTION, CancelledError, ThreadPoolExecutor, wait
from typing import TypeVar

import numpy as np

from streamfilter.numerics.compile import Floats

Item = TypeVar("Item")
Value = TypeVar("Value")
# Told the name of the stage, and the share of it that is done if that is known.
Progress = Callable[[str, float | None], None]

_BATCH = 128
_WAKE_SECONDS = 0.1


class Threads:
    """Runs jobs in parallel and counts their progress. Results never depend on the number of threads."""

    def __init__(self, jobs: int | None = None, progress: Progress | None = None) -> None:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        self._jobs, self._progress = jobs or cores or 1, progress
        self._lock, self._stopped = threading.Lock(), threading.Event()
        self._stage, self._done, self._total = "", 0, 0
        self.subject = ""

    def begin(self, stage: str, total: int = 0) -> None:
        """Start a stage of `total` steps, or of an unknown number."""
        self._stage, self._done, self._total = f"{self.subject}: {stage}", 0, total
        self.advance(0)

    def advance(self, steps: int = 1) -> None:
        """Count steps. This is also where a job ends if another has failed or the user has interrupted."""
        if self._stopped.is_set():
            raise CancelledError
        if self._progress:
            with self._lock:
                self._done += steps
                self._progress(self._stage, min(self._done / self._total, 1.0) if self._total else None)

    def map(self, job: Callable[[Item], Value], items: Iterable[Item]) -> list[Value]:
        """Return the job's result for each item, in order."""
        items = list(items)
        if min(self._jobs, len(items)) <= 1:
            return [job(item) for item in items]
        with ThreadPoolExecutor(self._jobs) as pool:
            futures = [pool.submit(job, item) for item in items]
            try:
                pending = set(futures)
                while pending:
                    # Once Polars is loaded, Ctrl-C no longer ends a wait that has no timeout.
                    done, pending = wait(pending, _WAKE_SECONDS, FIRST_EXCEPTION)
                    for future in done:
                        future.result()
            except BaseException:
                self._stopped.set()
                pool.shutdown(cancel_futures=True)
                raise
        return [future.result() for future in futures]

    def evaluate(self, function: Callable[[Floats], Floats], points: Floats) -> Floats:
        """Apply a vectorised function to batches of points, counting a step for each point."""

        def job(start: int) -> Floats:
            batch = points[start : start + _BATCH]
            self.advance(len(batch))
            return function(batch)

        return np.concatenate(self.map(job, range(0, len(points), _BATCH)))

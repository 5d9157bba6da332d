"""Runners in this process or in several, and the sharing of symbols among them.

A symbol stays with one runner, and its estimates depend on nothing but its own ticks. The number of
runners therefore changes no result.
"""

from __future__ import annotations

import gc
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ProcessPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from typing import Any, Concatenate, ParamSpec, Protocol, TypeVar

import numpy as np

from replay.running import ALLOCATIONS_PER_COLLECTION
from replay.running.runner import Runner, RunnerOutput, Wanted
from streamfilter.config.settings import Settings
from streamfilter.engine.warmup import warm_up
from streamfilter.errors import InputError
from streamfilter.numerics.compile import Integers
from streamfilter.ticks import TickBatch

MAX_SYMBOLS = 50_000

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")


def check_symbol_count(symbols: int) -> None:
    if symbols > MAX_SYMBOLS:
        raise InputError(
            f"there are more than {MAX_SYMBOLS:,} symbols; choose some with --symbols, "
            "or name the right column with --columns symbol=NAME"
        )


class RunnerHandle(Protocol):
    """Where a runner runs. It calls methods of the runner in the order in which they are asked for."""

    def ask(
        self,
        method: Callable[Concatenate[Runner, Arguments], Value],
        *args: Arguments.args,
        **kwargs: Arguments.kwargs,
    ) -> Future[Value]: ...


class _InThisProcess:
    def __init__(self, runner: Runner) -> None:
        self._runner = runner

    def ask(self, method: Callable[..., Value], *args: Any, **kwargs: Any) -> Future[Value]:
        future: Future[Value] = Future()
        future.set_result(method(self._runner, *args, **kwargs))
        return future


class _InOwnProcess:
    def __init__(self, *setup: Any) -> None:
        # A fork would copy Polars' thread pool without its threads.
        self._executor = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _start_runner, setup)
        self._executor.submit(int)  # The process starts with its first task.

    def ask(self, method: Callable[..., Value], *args: Any, **kwargs: Any) -> Future[Value]:
        return self._executor.submit(_call_runner, method, *args, **kwargs)

    def close(self) -> None:
        self._executor.shutdown(cancel_futures=True)


_runners: list[Runner] = []  # in a runner's process, its one runner


def _start_runner(settings: Settings, wanted: Wanted) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent decides what Ctrl-C means.
    gc.set_threshold(ALLOCATIONS_PER_COLLECTION)
    threading.Thread(target=_die_with_parent, daemon=True).start()
    warm_up(settings, helpers=False)  # while the parent reads
    _runners.append(Runner(settings, wanted))


def _die_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _call_runner(method: Callable[..., Value], *args: Any, **kwargs: Any) -> Value:
    return method(_runners[0], *args, **kwargs)


class ProcessPool:
    """The runners, and which of them has each symbol."""

    def __init__(self, handles: list[RunnerHandle]) -> None:
        self.handles = handles
        self._owners: dict[str, int] = {}

    def handle_of(self, symbol: str) -> RunnerHandle:
        return self.handles[self._owners.setdefault(symbol, len(self._owners) % len(self.handles))]

    def share_out(self, ticks: TickBatch) -> Integers:
        """Give each new symbol, busiest first, to the least busy runner. Return each symbol's runner."""
        counts = np.bincount(ticks.symbol_index, minlength=len(ticks.symbols))
        owners = np.array([self._owners.get(symbol, -1) for symbol in ticks.symbols], dtype=np.int64)
        loads = np.bincount(owners + 1, counts, len(self.handles) + 1)[1:]
        for index in sorted(np.flatnonzero(owners < 0).tolist(), key=lambda index: -counts[index]):
            owners[index] = self._owners[ticks.symbols[index]] = int(loads.argmin())
            loads[owners[index]] += counts[index]
        check_symbol_count(len(self._owners))
        return owners

    def process(self, ticks: TickBatch, owners: Integers) -> list[Future[RunnerOutput]]:
        """Send each runner its ticks."""
        if len(self.handles) == 1:
            return [self.handles[0].ask(Runner.process, ticks, np.arange(len(ticks)))]
        owner_of_tick = owners[ticks.symbol_index]
        shares = (
            (handle, np.flatnonzero(owner_of_tick == number)) for number, handle in enumerate(self.handles)
        )
        return [handle.ask(Runner.process, ticks[rows], rows) for handle, rows in shares if len(rows)]


@contextmanager
def open_pool(settings: Settings, wanted: Wanted, jobs: int) -> Iterator[ProcessPool]:
    """Start the runners, and leave none behind."""
    if jobs == 1:
        yield ProcessPool([_InThisProcess(Runner(settings, wanted))])
        return
    processes = min(jobs, max(2, os.cpu_count() or jobs))
    others = set(multiprocessing.active_children())
    with ExitStack() as stack:
        try:
            handles = [
                stack.enter_context(closing(_InOwnProcess(settings, wanted))) for _ in range(processes)
            ]
            yield ProcessPool(list(handles))
        except BaseException:
            # A runner may be deep in a batch or a compile that nobody wants any more.
            for process in set(multiprocessing.active_children()) - others:
                process.kill()
            raise

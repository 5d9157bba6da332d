"""Workers in this process or in several, and the sharing of symbols among them.

A symbol stays with one worker, and its estimates depend on nothing but its own ticks. The number of
workers therefore changes no result.
"""

from __future__ import annotations

import gc
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ProcessPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from multiprocessing.synchronize import Event, Lock
from typing import Any, Concatenate, ParamSpec, Protocol, TypeVar

import numpy as np

from replay.running import ALLOCATIONS_PER_COLLECTION
from replay.running.worker import Answer, Wanted, Worker
from streamfilter.config.settings import Settings
from streamfilter.engine.warmup import warm_up
from streamfilter.errors import InputError
from streamfilter.numerics.compile import Integers
from streamfilter.ticks import TickBatch

MAX_SYMBOLS = 50_000

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")


class Seat(Protocol):
    """Where a worker runs. It calls methods of the worker in the order in which they are asked for."""

    def ask(
        self,
        method: Callable[Concatenate[Worker, Arguments], Value],
        *args: Arguments.args,
        **kwargs: Arguments.kwargs,
    ) -> Future[Value]: ...


class _Here:
    def __init__(self, worker: Worker) -> None:
        self._worker = worker

    def ask(self, method: Callable[..., Value], *args: Any, **kwargs: Any) -> Future[Value]:
        future: Future[Value] = Future()
        future.set_result(method(self._worker, *args, **kwargs))
        return future


class _Elsewhere:
    def __init__(self, *setup: Any) -> None:
        # A fork would copy Polars' thread pool without its threads.
        self._executor = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _start_worker, setup)
        self._executor.submit(int)  # The process starts with its first task.

    def ask(self, method: Callable[..., Value], *args: Any, **kwargs: Any) -> Future[Value]:
        return self._executor.submit(_call_worker, method, *args, **kwargs)

    def close(self) -> None:
        self._executor.shutdown(cancel_futures=True)


_workers: list[Worker] = []  # in a worker's process, its one worker


def _start_worker(settings: Settings, wanted: Wanted, compiling: Lock, announced: Event) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent decides what Ctrl-C means.
    gc.set_threshold(ALLOCATIONS_PER_COLLECTION)
    threading.Thread(target=_die_with_parent, daemon=True).start()
    with ExitStack() as held:

        def take_turn(message: str) -> None:
            # One process compiles. The others wait here, and then find the kernels in the cache.
            held.enter_context(compiling)
            if not announced.is_set():
                announced.set()
                print(message, file=sys.stderr)

        warm_up(settings, take_turn)
    _workers.append(Worker(settings, wanted))


def _die_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _call_worker(method: Callable[..., Value], *args: Any, **kwargs: Any) -> Value:
    return method(_workers[0], *args, **kwargs)


class Crew:
    """The workers, and which of them has each symbol."""

    def __init__(self, seats: list[Seat]) -> None:
        self.seats = seats
        self._owners: dict[str, int] = {}

    def seat_of(self, symbol: str) -> Seat:
        return self.seats[self._owners.setdefault(symbol, len(self._owners) % len(self.seats))]

    def share_out(self, ticks: TickBatch) -> Integers:
        """Give each new symbol, busiest first, to the worker with least to do. Return each symbol's seat."""
        counts = np.bincount(ticks.symbol_index, minlength=len(ticks.symbols))
        owners = np.array([self._owners.get(symbol, -1) for symbol in ticks.symbols], dtype=np.int64)
        loads = np.bincount(owners + 1, counts, len(self.seats) + 1)[1:]
        for index in sorted(np.flatnonzero(owners < 0).tolist(), key=lambda index: -counts[index]):
            owners[index] = self._owners[ticks.symbols[index]] = int(loads.argmin())
            loads[owners[index]] += counts[index]
        if len(self._owners) > MAX_SYMBOLS:
            raise InputError(
                f"there are more than {MAX_SYMBOLS:,} symbols; choose some with --symbols, "
                "or name the right column with --columns symbol=NAME"
            )
        return owners

    def process(self, ticks: TickBatch, owners: Integers) -> list[Future[Answer]]:
        """Send each worker its ticks."""
        if len(self.seats) == 1:
            return [self.seats[0].ask(Worker.process, ticks, np.arange(len(ticks)))]
        owner_of_tick = owners[ticks.symbol_index]
        shares = ((seat, np.flatnonzero(owner_of_tick == number)) for number, seat in enumerate(self.seats))
        return [seat.ask(Worker.process, ticks[rows], rows) for seat, rows in shares if len(rows)]


@contextmanager
def hired(settings: Settings, wanted: Wanted, jobs: int) -> Iterator[Crew]:
    """Start the workers, and leave none behind."""
    if jobs == 1:
        yield Crew([_Here(Worker(settings, wanted))])
        return
    processes = min(jobs, max(2, os.cpu_count() or jobs))
    context = multiprocessing.get_context("spawn")
    setup = (settings, wanted, context.Lock(), context.Event())
    others = set(multiprocessing.active_children())
    with ExitStack() as stack:
        try:
            seats = [stack.enter_context(closing(_Elsewhere(*setup))) for _ in range(processes)]
            yield Crew(list(seats))
        except BaseException:
            # A worker may be deep in a batch or a compile that nobody wants any more.
            for process in set(multiprocessing.active_children()) - others:
                process.kill()
            raise

"""Runners in this process or in several, and the sharing of symbols among them.

A symbol stays with one runner, and its estimates depend on nothing but its own ticks. The number of
runners therefore changes no result.
"""

from __future__ import annotations

import gc
import multiprocessing
import os
import signal
import sys
import threading
import traceback
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Future, ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager, suppress
from multiprocessing.connection import Connection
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
    """A `ProcessPoolExecutor` would wait for ever for the rest of an answer from a process that has died."""

    def __init__(self, settings: Settings, wanted: Wanted) -> None:
        # A fork would copy Polars' thread pool without its threads.
        context = multiprocessing.get_context("spawn")
        self._pipe, its_end = context.Pipe()
        with its_end:
            self._process = context.Process(target=_serve, args=(its_end, settings, wanted))
            self._process.start()
        self._sender, self._receiver = ThreadPoolExecutor(1), ThreadPoolExecutor(1)

    def ask(self, method: Callable[..., Value], *args: Any, **kwargs: Any) -> Future[Value]:
        sent = self._sender.submit(self._pipe.send, (method, args, kwargs))
        return self._receiver.submit(self._receive, sent)

    def _receive(self, sent: Future[None]) -> Any:
        try:
            sent.result()
            answer, failure = self._pipe.recv()
        except (EOFError, OSError):
            raise BrokenExecutor from None
        if failure:
            raise failure
        return answer

    def close(self) -> None:
        self._process.kill()  # it may be deep in a batch or a compile that nobody wants any more
        self._process.join()
        for threads in (self._sender, self._receiver):
            threads.shutdown()
        self._pipe.close()


def _serve(pipe: Connection, settings: Settings, wanted: Wanted) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent decides what Ctrl-C means.
    gc.set_threshold(ALLOCATIONS_PER_COLLECTION)
    threading.Thread(target=_die_with_parent, daemon=True).start()
    warm_up(settings, helpers=False)  # while the parent reads
    runner = Runner(settings, wanted)
    with suppress(EOFError, ConnectionError):
        while True:
            method, args, kwargs = pipe.recv()
            try:
                reply = method(runner, *args, **kwargs), None
            except Exception as failure:
                failure.add_note(traceback.format_exc())
                reply = None, failure  # type: ignore[assignment]
            sys.stdout.flush()  # whatever a plug-in has printed, since this process ends by being killed
            pipe.send(reply)


def _die_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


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
    with ExitStack() as stack:
        yield ProcessPool(
            [stack.enter_context(closing(_InOwnProcess(settings, wanted))) for _ in range(processes)]
        )

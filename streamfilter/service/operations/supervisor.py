"""Several workers on one machine, behind one set of endpoints."""

from __future__ import annotations

import multiprocessing
import os
import signal
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from copy import copy
from importlib import import_module
from multiprocessing.connection import Connection, wait

from prometheus_client.core import Metric

from streamfilter.config.settings import Settings
from streamfilter.errors import StreamfilterError
from streamfilter.service import logs
from streamfilter.service.operations.endpoints import Report, Reporter

STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT)
_ANSWER_SECONDS = 2.0
_RESTART_SECONDS = 1.0
_GRACE_SECONDS = 8.0  # beyond `shutdown_timeout`, for leaving the group

Work = Callable[[Settings, Callable[[Reporter], None]], None]


class _Child:
    """One worker process, with a pipe for its reports and another for its last words."""

    def __init__(self, settings: Settings, work: Work) -> None:
        spawn = multiprocessing.get_context("spawn")
        self._reports, theirs = spawn.Pipe()
        self._errors, their_errors = spawn.Pipe(duplex=False)
        self.process = spawn.Process(target=_run_child, args=(settings, work, theirs, their_errors))
        self.process.start()
        theirs.close()
        their_errors.close()
        self._lock = threading.Lock()
        self._asked_at = time.monotonic()
        self._asked = False
        self._patience = settings.service.stall_timeout

    def report(self, with_metrics: bool) -> Report:
        with self._lock, suppress(EOFError, OSError):
            if self._asked and self._reports.poll():  # a late answer to an earlier question
                self._reports.recv()
                self._asked = False
            if not self._asked:
                self._reports.send(with_metrics)
                self._asked, self._asked_at = True, time.monotonic()
                if self._reports.poll(_ANSWER_SECONDS):
                    report: Report = self._reports.recv()
                    self._asked = False
                    return report
        silent = ["it does not answer"]
        return Report(silent if time.monotonic() - self._asked_at > self._patience else [], silent, [])

    def failure(self) -> str:
        with suppress(EOFError):
            return str(self._errors.recv())
        return f"a worker process ended with status {self.process.exitcode}"


def _run_child(settings: Settings, work: Work, reports: Connection, errors: Connection) -> None:
    reporters: list[Reporter] = [lambda _: Report([], ["the worker is starting"], [])]

    def answer() -> None:
        with suppress(EOFError, OSError):
            while True:
                with_metrics = reports.recv()
                reports.send(reporters[-1](with_metrics))
        os.kill(os.getpid(), signal.SIGTERM)  # the supervisor is gone

    threading.Thread(target=answer, name="reports", daemon=True).start()
    for module in settings.plugins:
        import_module(module)
    try:
        work(settings, reporters.append)
    except StreamfilterError as error:
        errors.send(str(error))
        sys.exit(1)


class Supervisor:
    """Replaces a worker that is killed. One that fails stops them all, since another would fail alike."""

    def __init__(self, settings: Settings, work: Work) -> None:
        self._settings, self._work = settings, work
        self._stopping = False
        for number in STOP_SIGNALS:
            signal.signal(number, self._stop)
        self._children = [_Child(settings, work) for _ in range(settings.service.processes)]

    def _stop(self, *_: object) -> None:
        self._stopping = True

    def run(self) -> None:
        """Watch the workers until a signal or a failure."""
        try:
            while not self._stopping:
                if wait([child.process.sentinel for child in self._children], timeout=0.2):
                    time.sleep(_RESTART_SECONDS)
                    self._replace_the_dead()
        finally:
            self._end_all()

    def _replace_the_dead(self) -> None:
        for index, child in enumerate(self._children):
            status = child.process.exitcode
            if status is None or self._stopping:
                continue
            if status > 0:
                raise StreamfilterError(child.failure())
            logs.warning("replacing", "A worker process has ended; starting another", status=status)
            self._children[index] = _Child(self._settings, self._work)

    def _end_all(self) -> None:
        deadline = time.monotonic() + self._settings.service.shutdown_timeout + _GRACE_SECONDS
        for child in self._children:
            child.process.terminate()
        for child in self._children:
            child.process.join(max(0, deadline - time.monotonic()))
            child.process.kill()

    def report(self, with_metrics: bool) -> Report:
        """Return the workers' reports as one, with a `process` label on every sample."""
        stalled: list[str] = []
        unready: list[str] = []
        families: dict[str, Metric] = {}
        for index, child in enumerate(self._children):
            report = child.report(with_metrics)
            stalled += [f"process {index}: {line}" for line in report.stalled]
            unready += [f"process {index}: {line}" for line in report.unready]
            for family in report.families:
                if family.name not in families:
                    families[family.name] = copy(family)
                    families[family.name].samples = []
                families[family.name].samples += [
                    sample._replace(labels={**sample.labels, "process": str(index)})
                    for sample in family.samples
                ]
        return Report(stalled, unready, list(families.values()))

"""One replay, from opening its files to its closing table."""

from __future__ import annotations

import sys
from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import BrokenExecutor, Future
from contextlib import ExitStack, closing
from itertools import chain
from typing import IO, Any, NamedTuple

from replay.console import plain_console
from replay.flags import STANDARD_OUTPUT, Outputs, open_outputs
from replay.reading import ReadOptions, read_ticks
from replay.reading.chunks import Chunk
from replay.reading.second_pass import TickStream
from replay.running import remarks
from replay.running.estimates import FlatFile, MessageFile, compressing, is_flat
from replay.running.process_pool import ProcessPool, open_pool
from replay.running.reject_log import RejectLog, RejectsFile
from replay.running.runner import Runner, RunnerOutput, Wanted
from replay.running.states import WarmStart, save_states
from replay.running.summary_table import print_summary
from replay.running.terminal import ReplayDisplay
from replay.storage import Location
from streamfilter.config.settings import Settings
from streamfilter.engine.compiling import compiling, compiling_if_needed
from streamfilter.errors import StreamfilterError
from streamfilter.ticks import TickBatch

# A batch has enough of each symbol to dwarf Python's share, and is small enough to hold as messages.
_FIRST_BATCH, _TICKS_PER_SYMBOL, _SMALLEST_BATCH, _LARGEST_BATCH = 256, 256, 2048, 32_768
_BATCHES_AHEAD = 4  # so that a runner with a light share of one batch can start on the next


class ReplayRequest(NamedTuple):
    """What the user asked for."""

    files: list[str]
    reading: ReadOptions
    settings: Settings
    outputs: Outputs
    load_state: Location | None
    jobs: int
    quiet: bool


class _Sent(NamedTuple):
    chunk: Chunk
    rows: range
    ticks: TickBatch
    answers: list[Future[RunnerOutput]]


def run(request: ReplayRequest) -> None:
    """Replay the files. No output takes its name until all of them are written."""
    outputs, display = request.outputs, ReplayDisplay(request.quiet)
    if outputs.report:
        import replay.report.day  # noqa: F401  (a missing extra must stop the run before it starts)
    try:
        with ExitStack() as stack, display.showing_progress():
            job = _Replay(request, display, stack)
            job.feed()
            traded = job.finish()
    except BrokenExecutor:
        raise StreamfilterError(
            "a worker process died, perhaps for want of memory; try fewer --jobs"
        ) from None
    written = [path for path in outputs.given().values() if path != STANDARD_OUTPUT]
    if not request.quiet:
        print_summary(plain_console(stderr=len(written) < len(outputs.given())), traded, job.reject_log)
        for path in written:
            display.say(f"wrote {path}")
    remarks.check_any_accepted(job.reject_log)


class _Replay:
    def __init__(self, request: ReplayRequest, display: ReplayDisplay, stack: ExitStack) -> None:
        self._request, self._display, self._stack = request, display, stack
        outputs = request.outputs
        self._targets = open_outputs(outputs.given().values(), stack)
        self._warm_start = WarmStart(request.load_state, display.note)
        flat = outputs.out is not None and is_flat(outputs.out)
        wanted = Wanted(bool(outputs.out) and not flat, flat, bool(outputs.report), not request.quiet)
        # Opened first, so that its processes start while the files are read.
        self._pool: ProcessPool = stack.enter_context(open_pool(request.settings, wanted, request.jobs))
        self._stream: TickStream = stack.enter_context(
            read_ticks(request.files, request.reading, display.note)
        )
        outputs.spare(self._stream.paths)
        display.describe("Starting the models")
        # Only a process that runs the models itself can find out by doing so that a kernel is missing.
        prepare = compiling_if_needed if request.jobs == 1 else compiling
        stack.enter_context(prepare(request.settings, display.say))
        self._traded: set[str] = set()
        self._estimates = self._estimates_file(outputs.out) if outputs.out else None
        self.reject_log = RejectLog(
            RejectsFile(self._open(outputs.rejects), outputs.rejects) if outputs.rejects else None
        )

    def _open(self, path: Location) -> IO[bytes]:
        if path == STANDARD_OUTPUT:
            return sys.stdout.buffer
        return self._stack.enter_context(self._targets[path].open("wb"))

    def _estimates_file(self, out: Location) -> MessageFile | FlatFile:
        file = self._open(out)
        if (sink := compressing(file, out)) is not file:
            self._stack.enter_context(sink)
        if not is_flat(out):
            return MessageFile(sink)
        expected = self._pool.handles[0].ask(Runner.expected_columns).result()
        return self._stack.enter_context(closing(FlatFile(sink, out, expected)))

    def feed(self) -> None:
        sent: deque[_Sent] = deque()
        for batch in self._send():
            sent.append(batch)
            if self._request.jobs == 1 or len(sent) > _BATCHES_AHEAD:
                self._receive(sent.popleft())
        while sent:
            self._receive(sent.popleft())

    def _send(self) -> Iterator[_Sent]:
        size = _FIRST_BATCH
        for chunk in self._stream:
            ticks = chunk.batch()
            self._check_fields(ticks.symbols)
            owners = self._pool.share_out(ticks)
            self._warm_start.load_once(self._pool)
            # Even a chunk of unread rows alone takes its turn, so that rejects keep their order.
            rows = range(0)
            while True:
                rows = range(rows.stop, min(rows.stop + size, len(ticks)))
                part = ticks[rows.start : rows.stop]
                yield _Sent(chunk, rows, part, self._pool.process(part, owners) if rows else [])
                size = min(max(_SMALLEST_BATCH, _TICKS_PER_SYMBOL * len(ticks.symbols)), _LARGEST_BATCH)
                if rows.stop == len(ticks):
                    break

    def _check_fields(self, symbols: Iterable[str]) -> None:
        for symbol in [each for each in symbols if each not in self._traded]:
            self._traded.add(symbol)
            remarks.check_fields(self._request.settings, symbol, self._stream.schema)

    def _receive(self, sent: _Sent) -> None:
        answers = [future.result() for future in sent.answers]
        if sent.rows.start == 0:
            self.reject_log.add_unread(sent.chunk.unread)
        rejects = [reject for answer in answers for reject in answer.rejects]
        self.reject_log.add_batch(sent.chunk, sent.rows, rejects)
        self._warm_start.watch(sent.ticks, rejects)
        for fault in sorted(chain.from_iterable(answer.faults for answer in answers)):
            if self.reject_log.add_fault(fault) and len(self.reject_log.fault_counts) <= remarks.FAULTS_SAID:
                self._display.say(remarks.fault_line(fault))
        if self._estimates and answers:
            self._estimates.add(sent.ticks, answers)
        glances = chain.from_iterable(answer.glances for answer in answers)
        self._display.show_trades(self.reject_log.read, self._stream.total, glances)

    def finish(self) -> dict[str, Any]:
        """Write what remains, and return the summaries of the symbols that were in the files."""
        self._display.describe("Writing")
        outputs, pool = self._request.outputs, self._pool
        shares = [handle.ask(Runner.summaries) for handle in pool.handles]
        summary = self.reject_log.summary(
            {name: own for share in shares for name, own in share.result().items()}
        )
        summary["started_afresh"] = self._warm_start.started_afresh
        traded = {name: own for name, own in summary["symbols"].items() if name in self._traded}
        remarks.say_doubts(traded, self.reject_log, self._display)
        if self._estimates:
            self._estimates.finish()
        if outputs.summary:
            file = self._open(outputs.summary)
            file.write(remarks.summary_json(summary))
            file.flush()
        if outputs.save_state:
            save_states(self._targets[outputs.save_state], summary["symbols"], pool)
        if outputs.report:
            self._write_report(self._open(outputs.report), summary | {"symbols": traded})
        return traded

    def _write_report(self, file: IO[bytes], summary: dict[str, Any]) -> None:
        from replay.report.day import Day, render_day

        day = Day(
            sources=[path.name for path in self._stream.paths] or ["standard input"],
            summary=summary,
            notes=self._display.notes,
            zone=self._request.reading.tz or "UTC",
            recording=lambda symbol: self._pool.handle_of(symbol).ask(Runner.recording, symbol).result(),
        )
        file.write(render_day(day).encode(errors="replace"))

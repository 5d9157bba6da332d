"""What a trade costs the default models, JSON included, on a live feed and on a file, and where it goes."""

from __future__ import annotations

import gc
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from typing import Any
from unittest import mock

import numpy as np

from benchmarks.common import sample_ticks
from benchmarks.regression import peer_seconds, regression_ticks
from streamfilter import Engine, Result
from streamfilter.engine import lane
from streamfilter.engine.warmup import warm_up
from streamfilter.inference.ibis import Ibis
from streamfilter.models.fm.model import FmModel
from streamfilter.numerics import program
from streamfilter.numerics.compile import Floats
from streamfilter.state.snapshot import decode_symbol, encode_state
from streamfilter.ticks import TickBatch
from tests.support.tables import print_section

LONG_BATCH, YOUTH, SYMBOLS = 4096, 5000, 24
PARTS = {
    "Kernels of every trade, with the instalments of moves": (program, "_run_packed"),
    "IBIS: anchors": (Ibis, "_reanchor"),
    "IBIS: the rest of its moves": (Ibis, "_attend"),
    "FM: laying and correcting its cells": (FmModel, "_attend"),
    "Parameters and health": (lane, "report_of"),
    "JSON": (Result, "json_lines"),
    "Python around them": (Engine, "process"),
}


def seconds_of(engine: Engine, batches: Sequence[TickBatch]) -> Floats:
    """Return the CPU time of each batch."""
    seconds = np.empty(len(batches))
    for index, batch in enumerate(batches):
        started = time.thread_time()
        engine.process(batch).json_lines()
        seconds[index] = time.thread_time() - started
    return seconds


def cut(ticks: TickBatch, size: int) -> list[TickBatch]:
    """Return the ticks in batches."""
    return [ticks[start : start + size] for start in range(0, len(ticks), size)]


def many_symbols(ticks: TickBatch) -> tuple[Engine, list[TickBatch]]:
    """Share the day among the symbols. Each begins from a snapshot taken at the start of its share."""
    alone, engine, share = Engine(), Engine(), (len(ticks) - YOUTH) // SYMBOLS
    names, starts = [f"S{number}" for number in range(SYMBOLS)], YOUTH + share * np.arange(SYMBOLS)
    for name, done, start in zip(names, [0, *starts], starts, strict=False):
        alone.process(ticks[done:start])
        engine.restore(encode_state(decode_symbol(alone.snapshot(ticks.symbols[0])) | {"symbol": name}))
    rounds = (starts + step for step in range(share))
    return engine, [TickBatch(names, np.arange(SYMBOLS), ticks.marks[at], ticks.values[at]) for at in rounds]


def profile(batches: Sequence[TickBatch]) -> Counter[str]:
    """Return the CPU time within each of the PARTS, less that of the parts that it calls."""
    spent: Counter[str] = Counter()
    running = [""]

    def timed(name: str, function: Any) -> Any:
        def call(*arguments: Any, **keywords: Any) -> Any:
            running.append(name)
            started = time.thread_time()
            answer = function(*arguments, **keywords)
            seconds = time.thread_time() - started
            spent[running.pop()] += seconds  # type: ignore[assignment]
            spent[running[-1]] -= seconds  # type: ignore[assignment]
            return answer

        return call

    with ExitStack() as stack:
        for name, (owner, attribute) in PARTS.items():
            stack.enter_context(mock.patch.object(owner, attribute, timed(name, getattr(owner, attribute))))
        seconds_of(Engine(), batches)
    return spent


def costs(ticks: TickBatch, lone: Floats) -> Iterator[tuple[str, float]]:
    """Yield the seconds a trade of each kind of work."""
    engine, batches = many_symbols(ticks)
    yield f"{SYMBOLS} symbols, one trade each a batch", seconds_of(engine, batches).mean() / SYMBOLS
    yield "One trade alone", lone[YOUTH:].mean()
    yield "One symbol, long batches", seconds_of(Engine(), cut(ticks, LONG_BATCH)).sum() / len(ticks)
    young = seconds_of(Engine(), cut(ticks[:YOUTH], LONG_BATCH)).sum() / YOUTH
    yield f"A symbol's first {YOUTH:,} trades, in long batches", young
    yield "The same, one at a time", lone[:YOUTH].mean()


def main() -> None:
    ticks, regression = sample_ticks("clean/ba-2008.csv.gz"), regression_ticks()
    warm_up(Engine().settings)
    singly = cut(ticks, 1)
    gc.freeze()
    before, lone = peer_seconds(regression, steps=3), seconds_of(Engine(), singly)
    measured = list(costs(ticks, lone))
    peer = (before + peer_seconds(regression, steps=3)) / 2
    rows = ([work, f"{seconds * 1e6:.0f}", f"{seconds / peer:.2f}"] for work, seconds in measured)
    print_section(f"A trade of ba-2008; the peer takes {peer * 1e6:.0f} µs", ["Work", "µs", "Peers"], rows)
    quantiles = np.quantile(lone[YOUTH:], [0.5, 0.99, 0.999, 1])
    tail = [*(f"{each * 1e6:,.0f}" for each in quantiles), f"{quantiles[2] / quantiles[0]:.0f}"]
    print_section("One trade alone, in µs", ["Median", "p99", "p99.9", "Worst", "p99.9 / median"], [tail])
    profiles = [(profile(singly[:count]), count) for count in (len(ticks), YOUTH)]
    shares = ([name, *(f"{spent[name] / count * 1e6:.0f}" for spent, count in profiles)] for name in PARTS)
    print_section("Where a lone trade's time goes, in µs", ["Part", "The day", f"First {YOUTH:,}"], shares)


if __name__ == "__main__":
    main()

"""Panels of the data: what was assumed, what was dropped, and how tidy the rest was."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from replay import scores
from replay.report.page import Chart, PageTable
from replay.report.recording import OFF_GRID, SHARED_TIMES, Recording
from replay.report.traces import colour, line

_LINES_PER_REASON = 5
_SHARES = {"between two ticks": OFF_GRID, "at the time of the trade before": SHARED_TIMES}


def of_tape(recording: Recording) -> list[Chart | PageTable]:
    seq, means = recording.tallies.window_means()
    traces = [
        line(name, seq, means[:, column], colour(index), shape="vh")
        for index, (name, column) in enumerate(_SHARES.items())
    ]
    layout = {"yaxis": {"rangemode": "tozero", "tickformat": ".0%", "hoverformat": ".1%"}}
    totals = recording.tallies.totals
    rows = [
        ["Accepted trades", f"{recording.trades:,}"],
        ["Trading sessions", f"{recording.sessions:,}"],
        *([f"Trades {name}", f"{totals[column] / recording.trades:.2%}"] for name, column in _SHARES.items()),
        *([f"Tick size from trade {seq:,}", scores.tick_text(size)] for seq, size in recording.tick_sizes),
    ]
    return [Chart("Share of the trades", traces, layout, timeline=True), PageTable("The tape", (), rows)]


def of_symbol(summary: dict[str, Any], symbol: str) -> list[Chart | PageTable]:
    own = summary["symbols"][symbol]
    examples = [each for each in summary["first_rejects"] if each["symbol"] == symbol]
    return _rejects(own["rejected"], examples)


def of_files(summary: dict[str, Any], notes: list[str]) -> list[Chart | PageTable]:
    assumed = PageTable("Notes, and what was assumed", (), [[note] for note in notes], size="wide")
    return [*_rejects(summary["rejected"], summary["first_rejects"]), *([assumed] if notes else [])]


def _rejects(counts: dict[str, int], examples: list[dict[str, Any]]) -> list[Chart | PageTable]:
    rows = []
    for reason, count in sorted(counts.items(), key=lambda item: -item[1]):
        first = [each for each in examples if each["reason"] == reason][:_LINES_PER_REASON]
        lines = ", ".join(str(each["line"]) for each in first if each["file"] == first[0]["file"])
        where = f"{first[0]['detail']} (line {lines} of {Path(first[0]['file']).name})" if first else ""
        rows.append([reason, f"{count:,}", where])
    note = "--rejects writes every one with its line."
    table = PageTable(
        "Rejected trades", ("reason", "trades", "why, and the first lines"), rows, note, "wide", words_from=2
    )
    return [table] if rows else []

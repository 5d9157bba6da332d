"""The report of a replay: a view of each of the busiest symbols, and one of them all."""

from __future__ import annotations

from collections.abc import Callable
from datetime import UTC, datetime
from typing import Any, NamedTuple

import numpy as np

from replay import scores
from replay.reading.time.zones import find_zone
from replay.report import breakdown, effects, forecasts, learning, market, quality
from replay.report.page import PageSection, PageTable, View, render_page
from replay.report.recording import MILLISECONDS, SEQ, Recording
from streamfilter.numerics.compile import Floats

MAX_SYMBOL_VIEWS = 24
_MAX_SESSIONS_BY_CLOCK = 10
_OPEN_ON_A_SYMBOL_UP_TO = 8


class Day(NamedTuple):
    """What a replay knows at its end."""

    sources: list[str]
    summary: dict[str, Any]
    notes: list[str]
    zone: str
    recording: Callable[[str], Recording | None]  # asked only for the symbols that get a view


def render_day(day: Day) -> str:
    symbols = day.summary["symbols"]
    ranked = scores.busiest_first(symbols)
    views = [
        _symbol_view(day, name, recording)
        for name in ranked[:MAX_SYMBOL_VIEWS]
        if (recording := day.recording(name))
    ]
    if len(symbols) != 1 or not views:
        overview = _overview(day, ranked)
        views.insert(len(views) if len(views) <= _OPEN_ON_A_SYMBOL_UP_TO else 0, overview)
    title = ", ".join(ranked) if 0 < len(ranked) <= 4 else f"{len(ranked):,} symbols"
    others = f" and {len(day.sources) - 3:,} more files" if len(day.sources) > 3 else ""
    subtitle = f"A replay of {day.summary['read']:,} trades from {', '.join(day.sources[:3])}{others}"
    return render_page(title, subtitle, views)


def _overview(day: Day, ranked: list[str]) -> View:
    summary = day.summary
    note = "Log loss and Brier score are the blend's; no change is the Brier score of forecasting none."
    if len(ranked) > MAX_SYMBOL_VIEWS:
        note += f" The busiest {MAX_SYMBOL_VIEWS} have charts; replay others with --symbols."
    rows = [scores.symbol_row(name, summary["symbols"][name]) for name in ranked]
    table = PageTable(
        "Busiest first", scores.SYMBOL_HEADINGS, rows, note, "wide", words_from=7, links_views=True
    )
    counts = {
        "Symbols": len(ranked),
        "Trades read": summary["read"],
        "Accepted": summary["accepted"],
        "Rejected": summary["read"] - summary["accepted"],
    }
    sections = [
        PageSection("Symbols", [table]),
        PageSection("Data quality", quality.of_files(summary, day.notes)),
    ]
    return View("All symbols", sections, [(name, f"{count:,}") for name, count in counts.items()])


def _symbol_view(day: Day, name: str, recording: Recording) -> View:
    summary = day.summary["symbols"][name]
    alone = len(day.summary["symbols"]) == 1
    dropped = quality.of_files(day.summary, day.notes) if alone else quality.of_symbol(day.summary, name)
    faults = [fault for fault in day.summary["faults"] if fault["symbol"] == name]
    sections = [
        market.prices(recording, summary),
        market.volatility(recording),
        forecasts.evidence(recording, summary),
        forecasts.calibration(recording),
        breakdown.scores_in_detail(summary),
        effects.covariate_effects(recording, summary),
        *learning.parameters(recording, summary),
        market.other_states(recording),
        learning.health(recording, summary, faults),
        PageSection("Data quality", [*quality.of_tape(recording), *dropped]),
    ]
    clock = _clock(recording, day.zone)
    return View(name, sections, _facts(recording, summary, clock), clock)


def _facts(recording: Recording, summary: dict[str, Any], clock: dict[str, Any]) -> list[tuple[str, str]]:
    first, last = (datetime.fromtimestamp(clock["time"][end] / 1000, UTC) for end in (0, -1))
    span = f"{first.day} {first:%b %Y}"
    span += f", {first:%H:%M}–{last:%H:%M}" if first.date() == last.date() else f" – {last.day} {last:%b %Y}"
    facts = [
        (clock["zone"], span),
        ("Trades", f"{recording.trades:,}"),
        ("Rejected", f"{sum(summary['rejected'].values()):,}"),
        ("Tick size", scores.tick_text(summary["tick_size"])),
    ]
    if recording.skill and recording.skill.scored:
        blend, *models, baseline = -recording.skill.log_scores / recording.skill.scored
        facts += [
            ("Log loss of the blend", f"{blend:.4f}"),
            ("Loss against Markov counts", f"{blend / baseline - 1:+.1%}".replace("-", "−")),
            ("Best single model", recording.models[int(np.argmin(models))]),
        ]
    return facts


def _clock(recording: Recording, zone_name: str) -> dict[str, Any]:
    zone = find_zone(zone_name)

    def local(milliseconds: float) -> float:
        offset = datetime.fromtimestamp(milliseconds / 1000, zone).utcoffset()
        return milliseconds + 1000 * offset.total_seconds() if offset else milliseconds

    rows = recording.prices.rows()
    # A trade with a stray time, or the hour that repeats in autumn, must not fold the chart back on itself.
    times = np.array([local(each) for each in rows[:, MILLISECONDS].tolist()])
    ordered = np.minimum.accumulate(times[::-1])[::-1]
    closures = [[local(start), local(end)] for start, end in recording.closures if start < end]
    faithful = (times - ordered).max() < 60_000 and recording.sessions <= _MAX_SESSIONS_BY_CLOCK
    return {
        "seq": rows[:, SEQ],
        "time": ordered,
        "closures": closures,
        "zone": str(zone),
        "preferred": bool(faithful and _trades_steadily(ordered, closures)),
    }


def _trades_steadily(times: Floats, closures: list[list[float]]) -> bool:
    """Whether the quietest hundredth of the trades leaves most of a time axis to the others."""
    waits = np.diff(times)
    for start, end in closures:
        waits[(times[:-1] <= start) & (start < times[1:])] -= end - start
    return bool(np.sort(waits)[::-1][: len(waits) // 100].sum() < 0.25 * waits.sum())

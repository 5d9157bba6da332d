"""The report of a replay on a cluster: the market across its days, and the symbols across the market."""

from __future__ import annotations

from collections import Counter
from pathlib import PurePosixPath
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from replay import scores
from replay.report import quality
from replay.report.overview_data import BLEND, QUANTILES, Digest
from replay.report.page import Chart, PageSection, PageTable, Trace, View, label, render_page
from replay.report.traces import colour, line
from streamfilter.engine.summary import ERRORS_TO_SURVIVE

_SYMBOLS_LISTED = 500
_BY_DAY = {"xaxis": {"type": "category", "nticks": 5}, "hovermode": "x unified"}
_BY_TRADES = {"xaxis": {"type": "log", "title": {"text": "trades"}}, "hovermode": "closest"}


class Run(NamedTuple):
    """What a replay on a cluster knows at its end."""

    sources: list[str]
    summary: dict[str, Any]
    notes: list[str]
    digest: Digest


def render_overview(run: Run) -> str:
    summary, days = run.summary, run.digest.days
    symbols, failed = summary["symbols"], summary.get("failed", {})
    dates = days["date"].to_list()
    counts = {
        "Symbols": len(symbols),
        "Days": len(dates),
        "Trades read": summary["read"],
        "Accepted": summary["accepted"],
        "Rejected": summary["read"] - summary["accepted"],
        **({"Files and symbols that failed": len(failed)} if failed else {}),
    }
    failures = PageTable("Missing from this page", (), [[cause] for cause in failed.values()], size="wide")
    sections = [
        PageSection("Failures", [failures] if failed else []),
        PageSection("Day by day", _day_by_day(days) if dates else []),
        PageSection("The busiest symbols, day by day", _maps(run.digest)),
        PageSection("Which model is best", _models(days, symbols)),
        PageSection("Symbols", _symbols(symbols)),
        PageSection("Data quality", quality.of_files(summary, run.notes)),
    ]
    span = f", {' to '.join(dict.fromkeys([dates[0], dates[-1]]))}" if dates else ""
    named = ", ".join(PurePosixPath(each).name for each in run.sources[:3])
    others = f" and {len(run.sources) - 3:,} more files" if len(run.sources) > 3 else ""
    title = ", ".join(scores.busiest_first(symbols)) if 0 < len(symbols) <= 4 else f"{len(symbols):,} symbols"
    view = View("Overview", sections, [(name, f"{count:,}") for name, count in counts.items()])
    return render_page(title + span, f"A replay of {summary['read']:,} trades from {named}{others}", [view])


def _series(days: pl.DataFrame, column: str, name: str, shade: str, width: float = 1.5) -> Trace:
    values = days[column].cast(pl.Float64).to_numpy()
    return line(name, values, values, shade, width) | {"x": days["date"].to_list()}


def _bars(days: pl.DataFrame, column: str, name: str, shade: str) -> Trace:
    x, y = days["date"].to_list(), days[column].to_numpy()
    return {"type": "bar", "name": name, "x": x, "y": y, "marker": {"color": shade}}


def _day_by_day(days: pl.DataFrame) -> list[Chart]:
    trades = [_bars(days, "trades", "accepted", colour(0)), _bars(days, "rejected", "rejected", colour(1))]
    charts = [
        Chart("Trades", trades, _BY_DAY | {"barmode": "stack"}),
        Chart(
            "Symbols that traded",
            [_bars(days, "symbols", "symbols", colour(0))],
            _BY_DAY | {"showlegend": False},
        ),
    ]
    spreads = (
        ("log_loss", "Log loss of the blend", "Nats a forecast.", ""),
        ("volatility", "Volatility of the value", "The day's sd as a share of the closing price.", ".2~%"),
    )
    for column, title, unit, form in spreads:
        low, middle, high = (f"{column}.{name}" for name in QUANTILES)
        if days[middle].count():
            edge = {"showlegend": False, "hoverinfo": "skip"}
            traces = [
                _series(days, low, "", colour(0), 0) | edge,
                _series(days, high, "", colour(0), 0)
                | edge
                | {"fill": "tonexty", "fillcolor": f"{colour(0)}38"},
                _series(days, middle, "median", colour(0)),
            ]
            note = f"{unit} The line is the median symbol, and the band holds the middle 80% of them."
            axis = {"yaxis": {"tickformat": form, "hoverformat": form} if form else {}, "showlegend": False}
            charts.append(Chart(title, traces, _BY_DAY | axis, note))
    return charts


def _maps(digest: Digest) -> list[Chart]:
    """Return for each measure a grid of symbols and days, relative to each symbol's own median."""
    charts, dates = [], digest.days["date"].to_list()
    for column, title in (("volatility", "Volatility"), ("trades", "Trades")):
        grid = digest.busiest[column]
        grid = np.where(grid > 0, grid, np.nan)
        if not len(known := np.flatnonzero(np.isfinite(grid).any(axis=1))):
            continue
        ratios = grid[known] / np.nanmedian(grid[known], axis=1, keepdims=True)
        names = [label(digest.symbols[row]) for row in known]
        cells = {
            "type": "heatmap",
            "x": dates,
            "y": names,
            "z": np.log2(ratios).round(2),
            "customdata": ratios.round(2),
            "hovertemplate": "%{y}, %{x}: %{customdata} times its median<extra></extra>",
            "hoverongaps": False,
            "zmin": -2,
            "zmax": 2,
            "colorscale": [[0, colour(0)], [0.5, "#d9d9d9"], [1, colour(6)]],
            "colorbar": {
                "thickness": 10,
                "outlinewidth": 0,
                "tickvals": [-2, -1, 0, 1, 2],
                "ticktext": ["¼", "½", "1", "2", "4"],
            },
        }
        rows = {
            "type": "category",
            "autorange": "reversed",
            "dtick": 1,
            "showgrid": False,
            "tickfont": {"size": 10},
        }
        layout = _BY_DAY | {"yaxis": rows, "hovermode": "closest"}
        charts.append(Chart(title, [cells], layout, "As a multiple of the symbol's median day."))
    return charts


def _models(days: pl.DataFrame, symbols: dict[str, Any]) -> list[Chart | PageTable]:
    names = list(dict.fromkeys(name for own in symbols.values() for name in own["models"]))
    if not names:
        return []
    traces = [
        _series(days, f"{name}.{BLEND}", name, colour(index))
        for index, name in enumerate(names)
        if f"{name}.{BLEND}" in days
    ]
    note = "Each model's log loss less the blend's, in nats a forecast, over all symbols. Lower is better."
    wins = Counter(map(scores.best_model, symbols.values()))
    rows = []
    for name in names:
        weights = [own["models"][name]["blend_weight"] for own in symbols.values() if name in own["models"]]
        rows.append([name, f"{len(weights):,}", f"{wins[name]:,}", f"{np.mean(weights):.0%}"])
    headings: tuple[str, ...] = ("model", "symbols", "best for", "mean weight")
    panels: list[Chart | PageTable] = [
        Chart("Loss against the blend", traces, _BY_DAY, note),
        PageTable(
            "Models", headings, rows, "A symbol's best model has the least log loss over all its days."
        ),
    ]
    if pairs := _pair_rows(symbols):
        headings = ("pair", "favour the first", "favour the second", "too close to tell", "median lead")
        note = (
            "Numbers of symbols. A lead, in nats, is too close unless it exceeds twice its numerical error."
        )
        panels.append(PageTable("Pairs of models", headings, pairs, note, "wide"))
    return panels


def _pair_rows(symbols: dict[str, Any]) -> list[list[str]]:
    rows = []
    for pair in dict.fromkeys(pair for own in symbols.values() for pair in own["bayes_factors"]):
        factors = [own["bayes_factors"][pair] for own in symbols.values() if pair in own["bayes_factors"]]
        leads, errors = np.array([(each["log"], each["error"]) for each in factors]).T
        first, second = (int((sign * leads > ERRORS_TO_SURVIVE * errors).sum()) for sign in (1, -1))
        counts = (first, second, len(leads) - first - second)
        rows.append([pair, *(f"{count:,}" for count in counts), f"{np.median(leads):+,.1f}"])
    return rows


def _symbols(symbols: dict[str, Any]) -> list[Chart | PageTable]:
    ranked = scores.busiest_first(symbols)
    note = "Log loss and Brier score are the blend's; no change is the Brier score of forecasting none."
    if len(ranked) > _SYMBOLS_LISTED:
        note += f" These are the busiest {_SYMBOLS_LISTED}; summary.json has them all."
    rows = [scores.symbol_row(name, symbols[name]) for name in ranked[:_SYMBOLS_LISTED]]
    table = PageTable("Busiest first", scores.SYMBOL_HEADINGS, rows, note, "wide", words_from=7)
    moved = {name: own for name, own in symbols.items() if own.get("no_change_scores", {}).get("brier")}
    dots = {
        "mode": "markers",
        "x": np.array([own["trades"] for own in moved.values()]),
        "y": np.array([own["scores"]["brier"] / own["no_change_scores"]["brier"] for own in moved.values()]),
        "text": [label(name) for name in moved],
        "hovertemplate": "%{text}: %{y:.3f} in %{x:,} trades<extra></extra>",
        "marker": {"color": colour(0), "size": 6, "opacity": 0.6},
    }
    note = "The blend's Brier score as a share of that of forecasting no change. Each dot is a symbol."
    skill = Chart("Forecast error against activity", [dots], _BY_TRADES | {"showlegend": False}, note, "wide")
    return [*([skill] if len(moved) > 1 else []), *([table] if rows else [])]

"""Panels of the scores in detail: by factor, by class of outcome, and of whole bars."""

from __future__ import annotations

from typing import Any

from replay import scores
from replay.report.page import PageSection, PageTable, Size

_COLUMNS_IN_HALF_A_ROW = 3
_RATES = ("sensitivity", "precision", "specificity")
_CLASS_NOTE = "Sensitivity / precision / specificity, in %, of calling an outcome when it is the likeliest."


def scores_in_detail(summary: dict[str, Any]) -> PageSection:
    if not summary["models"]:
        return PageSection("", [])
    forecasters = {scores.BLEND: summary, **summary["models"]}
    panels = [_by_factor(forecasters), _by_class("By class", forecasters)]
    if rows := scores.bar_rows(summary):
        note = "Of a bar's change in ticks, where each move counts as one, as forecast when the bar begins."
        panels.append(PageTable("Bars", scores.BAR_HEADINGS, rows, note))
    by_size: dict[int, dict[str, Any]] = {}
    for name, model in summary["models"].items():
        if "bars" in model:
            by_size.setdefault(len(model["bars"]["class_scores"]) // 2, {})[name] = model["bars"]
    panels += [_by_class(f"Bars of {size} trades, by class", models) for size, models in by_size.items()]
    return PageSection("Scores in detail", panels)


def _by_factor(forecasters: dict[str, Any]) -> PageTable:
    def cell(own: dict[str, Any]) -> str:
        return " / ".join(scores.number(own[key], ".4f") for key in ("log_loss", "brier"))

    columns = [each["factor_scores"] for each in forecasters.values()]
    rows = [
        [factor, f"{own['forecasts']:,}", *(cell(column[factor]) for column in columns)]
        for factor, own in columns[0].items()
    ]
    note = (
        "Log loss / Brier score of the chance that each forecast implies: that the price moves; that a move "
        "is a rise; and that a move which has reached one bin reaches the next."
    )
    return PageTable("By factor", ("factor", "trades", *forecasters), rows, note, "wide")


def _by_class(title: str, forecasters: dict[str, Any]) -> PageTable:
    def cell(own: dict[str, Any]) -> str:
        return " / ".join("-" if own[rate] is None else f"{100 * own[rate]:.0f}" for rate in _RATES)

    columns = [each["class_scores"] for each in forecasters.values()]
    rows = [
        [outcome.replace("-", "−"), f"{own['happened']:,}", *(cell(column[outcome]) for column in columns)]
        for outcome, own in columns[0].items()
    ]
    size: Size = "wide" if len(forecasters) > _COLUMNS_IN_HALF_A_ROW else "half"
    return PageTable(title, ("outcome", "happened", *forecasters), rows, _CLASS_NOTE, size)

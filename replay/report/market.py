"""Panels of the market itself: trades, the filtered value, volatility and other latent states."""

from __future__ import annotations

from typing import Any

import numpy as np

from replay.report.page import Chart, PageSection, Size, Trace
from replay.report.recording import PRICE, SEQ, SQUARED_CHANGES, VALUE, VALUE_SD, Recording
from replay.report.traces import INK, SOFT, band, colour, line, settled_range
from streamfilter.numerics.compile import Floats

_PRICE_AXIS = {"yaxis": {"hoverformat": ".10~g", "exponentformat": "none"}}


def prices(recording: Recording, summary: dict[str, Any]) -> PageSection:
    rows = recording.prices.rows()
    trades = line("trades", rows[:, SEQ], rows[:, PRICE], SOFT, 0.8, shape="hv")
    note = ""
    if len(rows) < recording.trades:
        note = f"{len(rows):,} of {recording.trades:,} trades are drawn, the highs and lows among them."
    if not summary["models"]:
        note = "Too few distinct prices to be sure of the tick size, so no model ran; give --tick-size."
    title = "Trades, and the filtered value with its 95% band" if recording.valued_by else "Trades"
    whole = Chart(title, [trades, *_value(recording, rows)], _PRICE_AXIS, note, "most", timeline=True)
    return PageSection("Price", [whole, _close_up(recording)])


def _value(recording: Recording, rows: Floats) -> list[Trace]:
    if recording.valued_by is None:
        return []
    shade = colour(recording.models.index(recording.valued_by))
    return band(f"value ({recording.valued_by})", rows[:, SEQ], rows[:, VALUE], rows[:, VALUE_SD], shade)


def _close_up(recording: Recording) -> Chart:
    rows = recording.close_up
    dots = line("trades", rows[:, SEQ], rows[:, PRICE], INK) | {"mode": "markers", "marker": {"size": 3.5}}
    layout = _PRICE_AXIS | {"xaxis": {"tickformat": ",d"}, "hovermode": "x unified"}
    traces = [*_value(recording, rows), dots]
    return Chart(f"The last {len(rows)} trades", traces, layout, "Every print, by trade number.", "third")


def volatility(recording: Recording) -> PageSection:
    keys = [key for key in recording.states if "volatility" in key[1]]
    size: Size = "wide" if not keys else "half" if len(keys) % 2 else "third"
    return PageSection(
        "Volatility", [*(_state(recording, *key, size) for key in keys), _realised(recording, size)]
    )


def other_states(recording: Recording) -> PageSection:
    keys = [key for key in recording.states if "volatility" not in key[1]]
    return PageSection("Other latent states", [_state(recording, *key, "half") for key in keys], folded=True)


def _state(recording: Recording, model: str, name: str, size: Size) -> Chart:
    """A state may swing at every trade, so its average over windows is drawn in front of it."""
    path, shade = recording.states[model, name], colour(recording.models.index(model))
    seq, swings = path.means.rows().T
    ends, mean, sd = path.averages()
    faint = line("at the trade", seq, swings.astype(np.float32), shade, 0.6) | {"opacity": 0.35}
    low, high, average = band("average", ends, mean, sd, shade, positive="volatility" in name)
    layout = {"showlegend": False, "yaxis": settled_range([low, high, faint], trim=0.01)}
    note = "The filtered mean (faint), and its local average and 95% band."
    return Chart(f"{model}: {name}", [faint, low, high, average], layout, note, size, timeline=True)


def _realised(recording: Recording, size: Size) -> Chart:
    seq, means = recording.tallies.window_means()
    layout = {"showlegend": False, "yaxis": {"rangemode": "tozero"}}
    traces = [line("realised", seq, np.sqrt(means[:, SQUARED_CHANGES]), SOFT, shape="vh")]
    note = "Root mean square price change per trade, bounce included."
    return Chart("Realised volatility", traces, layout, note, size, timeline=True)

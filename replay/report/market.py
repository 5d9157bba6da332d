"""Panels of the market itself: trades, the filtered value, volatility and other latent states."""

from __future__ import annotations

from typing import Any

import numpy as np

from replay.report.page import Chart, Section
from replay.report.recording import PRICE, SEQ, SQUARED_CHANGES, VALUE, VALUE_SD, Recording
from replay.report.traces import INK, SOFT, band, colour, line, settled_range
from streamfilter.numerics.compile import Floats

_PRICE_AXIS = {"yaxis": {"hoverformat": ".10~g", "exponentformat": "none"}}


def prices(recording: Recording, summary: dict[str, Any]) -> Section:
    rows = recording.prices.rows()
    trades = line("trades", rows[:, SEQ], rows[:, PRICE], SOFT, 0.8, shape="hv")
    note = ""
    if len(rows) < recording.trades:
        note = f"{len(rows):,} of {recording.trades:,} trades are drawn, the highs and lows among them."
    if not summary["models"]:
        note = "Too few distinct prices to be sure of the tick size, so no model ran; give --tick-size."
    title = "Trades, and the filtered value with its 95% band" if recording.valued_by else "Trades"
    return Section(
        "Price", [Chart(title, [trades, *_value(recording, rows)], _PRICE_AXIS, note, "tall", True)]
    )


def _value(recording: Recording, rows: Floats) -> list[dict[str, Any]]:
    if recording.valued_by is None:
        return []
    shade = colour(recording.models.index(recording.valued_by))
    return band(f"value ({recording.valued_by})", rows[:, SEQ], rows[:, VALUE], rows[:, VALUE_SD], shade)


def _close_up(recording: Recording) -> Chart:
    rows = recording.close_up
    dots = line("trades", rows[:, SEQ], rows[:, PRICE], INK) | {"mode": "markers", "marker": {"size": 3.5}}
    layout = _PRICE_AXIS | {"xaxis": {"tickformat": ",d"}, "hovermode": "x unified"}
    traces = [*_value(recording, rows), dots]
    return Chart(f"The last {len(rows)} trades", traces, layout, "Every print, by trade number.")


def volatility(recording: Recording) -> Section:
    keys = [key for key in recording.states if "volatility" in key[1]]
    charts = [_close_up(recording), _realised(recording), *(_state(recording, *key) for key in keys)]
    charts += _volatility_parameters(recording, {model for model, _ in keys})
    return Section("Value and volatility", charts)


def other_states(recording: Recording) -> Section:
    keys = [key for key in recording.states if "volatility" not in key[1]]
    return Section("Other latent states", [_state(recording, *key) for key in keys], folded=True)


def _state(recording: Recording, model: str, name: str) -> Chart:
    seq, mean, sd = recording.states[model, name].rows().T
    return _path(recording, model, name, "Filtered mean and 95% band.", seq, mean, sd)


def _volatility_parameters(recording: Recording, covered: set[str]) -> list[Chart]:
    """A model of the value whose volatility is constant has it among its parameters."""
    model = recording.valued_by
    if model is None or model in covered or "sigma" not in (paths := recording.parameter_paths(model)):
        return []
    return [_path(recording, model, "sigma", "Posterior mean and 95% band.", *paths["sigma"].T)]


def _path(recording: Recording, model: str, name: str, note: str, *columns: Floats) -> Chart:
    seq, mean, sd = columns
    traces = band(name, seq, mean, sd, colour(recording.models.index(model)))
    layout = {"showlegend": False, "yaxis": settled_range(mean, sd)}
    return Chart(f"{model}: {name}", traces, layout, note, timeline=True)


def _realised(recording: Recording) -> Chart:
    seq, means = recording.window_means(SQUARED_CHANGES)
    layout = {"showlegend": False, "yaxis": {"rangemode": "tozero", "exponentformat": "none"}}
    traces = [line("realised", seq, np.sqrt(means), SOFT, shape="vh")]
    note = "Root mean square price change per trade, bounce included."
    return Chart("Realised volatility", traces, layout, note, timeline=True)

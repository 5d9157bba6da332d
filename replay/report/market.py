"""Panels of the market itself: trades, the filtered value, volatility and other latent states."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from replay.report.page import Chart, PageSection, Size, Trace
from replay.report.recording import MID, PRICE, SECONDS, SEQ, SQUARED_CHANGES, VALUE, VALUE_SD, Recording
from replay.report.traces import INK, SOFT, band, colour, line, settled_range
from replay.report.volatility_windows import VolatilityWindows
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
    whole = Chart(
        title, [trades, *_mid(rows), *_value(recording, rows)], _PRICE_AXIS, note, "most", timeline=True
    )
    return PageSection("Price", [whole, _close_up(recording)])


def _value(recording: Recording, rows: Floats) -> list[Trace]:
    if recording.valued_by is None:
        return []
    name = "value" if recording.valued_by == "value" else f"value ({recording.valued_by})"
    return band(name, rows[:, SEQ], rows[:, VALUE], rows[:, VALUE_SD], colour(0))


def _mid(rows: Floats) -> list[Trace]:
    quoted = rows[np.isfinite(rows[:, MID])]
    return (
        [line("mid-quote", quoted[:, SEQ], quoted[:, MID], colour(1), 0.9, shape="hv")] if len(quoted) else []
    )


def _close_up(recording: Recording) -> Chart:
    rows = recording.close_up
    dots = line("trades", rows[:, SEQ], rows[:, PRICE], INK) | {"mode": "markers", "marker": {"size": 3.5}}
    layout = _PRICE_AXIS | {"xaxis": {"tickformat": ",d"}, "hovermode": "x unified"}
    traces = [*_value(recording, rows), *_mid(rows), dots]
    return Chart(f"The last {len(rows)} trades", traces, layout, "Every print, by trade number.", "third")


def volatility(recording: Recording) -> PageSection:
    """Every chart shows the sd of a change over the first horizon, in the units of the price."""
    seconds = next(iter(recording.volatility), 60)
    charts = [chart for each in recording.volatility.values() if (chart := _forecast(each, seconds))]
    charts = charts or [_realised(recording, seconds)]
    charts += [_diffusion(recording, model, seconds) for model, _ in _diffusion_volatilities(recording)]
    size: Size = "wide" if len(charts) == 1 else "third" if len(charts) % 3 == 0 else "half"
    title = f"Volatility, as the sd of the change in price over {seconds} s"
    return PageSection(title, [replace(chart, size=size) for chart in charts])


def other_states(recording: Recording) -> PageSection:
    keys = [key for key in recording.states if key not in _diffusion_volatilities(recording)]
    return PageSection("Other latent states", [_state(recording, *key) for key in keys], folded=True)


def _diffusion_volatilities(recording: Recording) -> list[tuple[str, str]]:
    return [key for key in recording.states if key[0] in recording.diffusions and key[1] == "volatility"]


def _forecast(windows: VolatilityWindows, seconds: int) -> Chart | None:
    seq, forecast, followed = windows.volatilities()
    if not len(seq):
        return None
    scale = math.sqrt(seconds / windows.horizon)
    traces = [
        line("what followed", seq, scale * followed, SOFT, 1.0, shape="vh"),
        line("forecast", seq, scale * forecast, colour(0), shape="vh"),
    ]
    note = "Each forecast, beside the growth of the integrated variance over the time that it was for."
    note += f" Both are scaled to {seconds} s." if scale != 1 else ""
    layout = {"yaxis": {"rangemode": "tozero"}}
    return Chart(f"Forecast for {windows.horizon} s ahead", traces, layout, note, timeline=True)


def _diffusion(recording: Recording, model: str, seconds: int) -> Chart:
    """Its axis starts at zero, as those of the forecasts beside it do."""
    chart = _state(recording, model, "volatility", math.sqrt(seconds))
    settled = chart.layout["yaxis"].get("range")
    axis = {"range": [0, settled[1]]} if settled else {"rangemode": "tozero"}
    return replace(chart, layout=chart.layout | {"yaxis": axis})


def _state(recording: Recording, model: str, name: str, scale: float = 1.0) -> Chart:
    """A state may swing at every trade, so its average over windows is drawn in front of it."""
    path, shade = recording.states[model, name], colour(recording.models.index(model))
    seq, swings = path.means.rows().T
    ends, mean, sd = path.averages()
    swings, mean, sd = scale * swings, scale * mean, scale * sd
    faint = line("at the trade", seq, swings.astype(np.float32), shade, 0.6) | {"opacity": 0.35}
    low, high, average = band("average", ends, mean, sd, shade, positive="volatility" in name)
    layout = {"showlegend": False, "yaxis": settled_range([low, high, faint], trim=0.01)}
    note = "The filtered mean (faint), and its local average and 95% band."
    return Chart(f"{model}: {name}", [faint, low, high, average], layout, note, "half", timeline=True)


def _realised(recording: Recording, seconds: int) -> Chart:
    seq, means = recording.tallies.window_means()
    timed = means[:, SECONDS] > 0
    sd = np.sqrt(seconds * means[timed, SQUARED_CHANGES] / means[timed, SECONDS])
    layout = {"showlegend": False, "yaxis": {"rangemode": "tozero"}}
    note = "From the squared changes of the price, bounce included."
    return Chart(
        "Realised volatility",
        [line("realised", seq[timed], sd, SOFT, shape="vh")],
        layout,
        note,
        timeline=True,
    )

"""Panels that judge the models: scores against a baseline, Bayes factors and calibration."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from replay import scores
from replay.report.forecast_skill import COUNT, FORECAST, HAPPENED, MOVES, RISES, ForecastSkill
from replay.report.page import Chart, PageSection, PageTable, Trace
from replay.report.recording import Recording
from replay.report.traces import INK, SOFT, Z_95, colour, line
from streamfilter.engine.summary import EVIDENCE_SCALE

_PAIRS_DRAWN = 28
_FEWEST_IN_A_BIN = 20
_DASHES = ("solid", "6px,3px", "2px,2px", "dashdot")


def _forecasters(recording: Recording) -> list[tuple[str, str]]:
    return [(scores.BLEND, INK), *((name, colour(index)) for index, name in enumerate(recording.models))]


def evidence(recording: Recording, summary: dict[str, Any]) -> PageSection:
    if recording.skill is None:
        return PageSection("", [])
    note = "Of each next price change, as forecast before it. Lower is better for the first four."
    table = PageTable("Scores", scores.SCORE_HEADINGS, scores.score_rows(summary), note)
    note = "The error is numerical, as one sd. Only parameters that never forget give a marginal likelihood."
    evidences = PageTable(
        "Evidence", scores.EVIDENCE_HEADINGS, scores.evidence_rows(summary), note, words_from=3
    )
    if not recording.pairs:
        return PageSection("Which model is best", [_gains(recording), table, evidences])
    note = (
        "In nats, between models of the same data. The verdict is Kass and Raftery's (1995), after allowing"
    )
    note = " ".join([note, "for two errors.", *scores.pair_notes(summary)])
    pairs = PageTable("Pairs", scores.PAIR_HEADINGS, scores.pair_rows(summary), note, "wide", words_from=3)
    return PageSection("Which model is best", [_gains(recording), _leads(recording), table, evidences, pairs])


def _gains(recording: Recording) -> Chart:
    seq, *gains = recording.gains.rows().T
    traces = [
        line(name, seq, gain.astype(np.float32), shade, 2 if name == scores.BLEND else 1.4)
        for (name, shade), gain in zip(_forecasters(recording), gains, strict=True)
    ]
    note = "Nats gained over an order-2 Markov count table. A rising line is beating it."
    layout = {"yaxis": {"zerolinecolor": SOFT, "hoverformat": ",.1f"}}
    return Chart("Cumulative log score against a baseline", traces, layout, note, timeline=True)


def _leads(recording: Recording) -> Chart:
    seq, *columns = recording.factors.rows().T
    # The inverse sinh is straight near zero, where the scale's steps are, and logarithmic beyond.
    traces = [
        line(pair, seq, np.arcsinh(values, dtype=np.float32), **_pair_style(recording, pair))
        | {"customdata": values.astype(np.float32), "hovertemplate": "%{customdata:+,.1f}"}
        for pair, values in zip(recording.pairs, columns[:_PAIRS_DRAWN], strict=False)
    ]
    drawn = np.nan_to_num(np.arcsinh(columns[:_PAIRS_DRAWN]))
    span = [min(float(drawn.min()), -3.0) - 0.3, max(float(drawn.max()), 3.0) + 0.3]
    marks = [0, *(sign * 10**power for power in range(1, 9) for sign in (-1, 1))]
    layout = _evidence_scale() | {
        "yaxis": {
            "range": span,
            "tickvals": np.arcsinh(marks),
            "ticktext": [f"{mark:,}".replace("-", "−") for mark in marks],
            "zerolinecolor": SOFT,
        }
    }
    note = "Above zero favours the first. The bands are weak, positive and strong evidence, before any error."
    return Chart("Running lead in each pair", traces, layout, note, timeline=True)


def _pair_style(recording: Recording, pair: str) -> dict[str, Any]:
    """A pair has the colour of its first model, and its dashes tell the second."""
    first, second = map(recording.models.index, pair.split("/"))
    return {"shade": colour(first), "width": 1.4, "dash": _DASHES[(second - first - 1) % len(_DASHES)]}


def _evidence_scale() -> dict[str, Any]:
    edges = [(math.asinh(math.log(start)), wording) for start, wording in EVIDENCE_SCALE[1:]]
    box = {"type": "rect", "xref": "paper", "x0": 0, "x1": 1, "layer": "below", "line": {"width": 0}}
    words = {"xref": "paper", "x": 1, "xanchor": "left", "showarrow": False, "font": {"size": 10}}
    outermost, decisive = edges[-1]
    return {
        "shapes": [
            box | {"y0": -edge, "y1": edge, "fillcolor": "rgba(130,140,160,0.13)"} for edge, _ in edges
        ],
        "annotations": [
            words | {"y": outermost, "yanchor": "bottom", "text": f"↑ {decisive}"},
            words | {"y": 0, "text": "weak"},
            words | {"y": -outermost, "yanchor": "top", "text": f"↓ {decisive}"},
        ],
        "margin": {"l": 52, "r": 60, "t": 8, "b": 24},
    }


def calibration(recording: Recording) -> PageSection:
    skill = recording.skill
    if skill is None or not skill.scored:
        return PageSection("", [])
    charts = [
        _reliability(recording, skill, MOVES, "Will the price move?"),
        _reliability(recording, skill, RISES, "If it moves, will it rise?"),
        _outcomes(skill),
    ]
    note = (
        "Forecasts grouped by their probability, beside how often the event then happened. A calibrated "
        "model lies on the diagonal; the bars on the blend show how far chance alone would take it, at 95%."
    )
    return PageSection("Calibration", charts, note)


def _reliability(recording: Recording, skill: ForecastSkill, event: int, title: str) -> Chart:
    diagonal = line("", np.array([0.0, 1.0]), np.array([0.0, 1.0]), SOFT, 1, dash="dot")
    traces: list[Trace] = []
    for (name, shade), bins in zip(_forecasters(recording), skill.calibration[:, event], strict=True):
        bins = bins[bins[:, COUNT] >= _FEWEST_IN_A_BIN]
        counts = bins[:, COUNT]
        forecast, happened = bins[:, FORECAST] / counts, bins[:, HAPPENED] / counts
        trace = line(name, forecast, happened, shade, 1.2) | {
            "mode": "lines+markers",
            "marker": {"size": 4},
            "customdata": counts,
            "hovertemplate": "forecast %{x:.1%}, happened %{y:.1%} of %{customdata:,} times",
        }
        if name == scores.BLEND:
            errors = Z_95 * np.sqrt(np.maximum(forecast * (1 - forecast), 0) / counts)
            trace["error_y"] = {"array": errors, "thickness": 1, "width": 0}
        traces.append(trace)
    axis = {"range": [0, 1], "tickformat": ".0%", "showgrid": True}
    layout = {
        "xaxis": axis | {"title": {"text": "forecast", "standoff": 4}},
        "yaxis": axis | {"title": {"text": "happened", "standoff": 4}},
    }
    return Chart(
        title, [diagonal | {"hoverinfo": "skip", "showlegend": False}, *traces], layout, size="third"
    )


def _outcomes(skill: ForecastSkill) -> Chart:
    happened, expected = skill.outcomes / skill.scored
    outcomes = np.arange(len(happened)) - len(happened) // 2
    traces = [
        {"type": "bar", "name": name, "x": outcomes, "y": shares, "marker": {"color": shade}}
        for name, shares, shade in (("happened", happened, SOFT), ("mean forecast", expected, colour(0)))
    ]
    layout = {
        "xaxis": {"dtick": 1 + len(outcomes) // 12, "title": {"text": "price change in bins", "standoff": 4}},
        "yaxis": {"tickformat": ".0%", "hoverformat": ".2%"},
        "hovermode": "x unified",
    }
    return Chart("How large are the changes?", traces, layout, size="third")

"""Panels of each covariate's effect on the probabilities, in the ordered probit and OSV models."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from replay.report.effect_curves import chances
from replay.report.page import Chart, PageSection
from replay.report.recording import OrdinalSettings, Recording
from replay.report.traces import colour, line
from streamfilter.models.osv import OsvSettings
from streamfilter.numerics.compile import Floats

_POINTS, _TAIL = 40, 0.005
_CHARTS_UNFOLDED = 12
# Series that are logs: the unit that a reader thinks in, and the way from it to the series.
_LOGGED = {"log_duration": ("seconds", np.log1p), "log_size": ("size", np.log)}
_ROUND_NUMBERS = np.outer(10.0 ** np.arange(-9, 13), [1, 2, 5]).ravel()
_MOST_TICKS = 8


def covariate_effects(recording: Recording, summary: dict[str, Any]) -> PageSection:
    charts = []
    for model, (settings, design, sample) in recording.covariates.items():
        parameters = {
            name: each["mean"]
            for name, each in summary["models"].get(model, {}).get("parameters", {}).items()
        }
        if not parameters:
            continue
        columns = dict(zip(design.names, sample.rows()[:, 1:].T, strict=True))
        averages = {name: float(column.mean()) for name, column in columns.items()}
        for name, column in columns.items():
            grid = np.linspace(np.quantile(column, _TAIL), np.quantile(column, 1 - _TAIL), _POINTS)
            curves = chances(settings, parameters, averages, name, grid)
            if grid[0] < grid[-1] and np.isfinite(curves).all():
                charts.append(_chart(f"{model}: {name}", name, grid, _grouped(settings, name, curves)))
    note = (
        "The probabilities of a change as one covariate runs over 99% of its values, at the last posterior "
        "means. The other covariates are at their averages, and the latent state is averaged out."
    )
    return PageSection("Effects of the covariates", charts, note, folded=len(charts) > _CHARTS_UNFOLDED)


def _grouped(settings: OrdinalSettings, covariate: str, curves: Floats) -> dict[str, Floats]:
    """A covariate of OSV's mean tells a change's direction, and any other its size."""
    if isinstance(settings, OsvSettings):
        middle = curves.shape[1] // 2
        falls, rises = curves[:, :middle][:, ::-1], curves[:, middle + 1 :]
        if covariate not in settings.in_volatility:
            return {"no change": curves[:, middle], "fall": falls.sum(axis=1), "rise": rises.sum(axis=1)}
        curves = np.column_stack([curves[:, middle], falls + rises])
    return {f"±{size}" if size else "no change": curve for size, curve in enumerate(curves.T)}


def _chart(title: str, covariate: str, grid: Floats, curves: dict[str, Floats]) -> Chart:
    traces = [line(name, grid, curve, colour(index)) for index, (name, curve) in enumerate(curves.items())]
    layout = {
        "xaxis": _axis(covariate, grid),
        "yaxis": {"rangemode": "tozero", "tickformat": ".0%", "hoverformat": ".1%"},
        "hovermode": "x unified",
    }
    return Chart(title, traces, layout, size="third")


def _axis(covariate: str, grid: Floats) -> dict[str, Any]:
    """Label a logged wait or size with round numbers of its own unit."""
    match = re.fullmatch(r"(\w+)\[\d+\]", covariate)
    if not match or match[1] not in _LOGGED:
        return {}
    unit, to_series = _LOGGED[match[1]]
    marks: list[float] = []
    for mark in [0.0] * (unit == "seconds") + _ROUND_NUMBERS.tolist():
        place, room = to_series(mark), (grid[-1] - grid[0]) / _MOST_TICKS
        if grid[0] - 1e-6 <= place <= grid[-1] and (not marks or place - to_series(marks[-1]) >= room):
            marks.append(mark)
    return {
        "tickvals": to_series(marks),
        "ticktext": [f"{mark:,g}" for mark in marks],
        "title": {"text": unit, "standoff": 4},
    }

"""The chart of one parameter's marginal posterior on a lattice."""

from __future__ import annotations

import math

import numpy as np

from replay.report.page import Chart, label
from replay.report.traces import line
from streamfilter.numerics.compile import Floats

_LEAST_VALUES, _LEAST_EFFECTIVE_VALUES = 64, 8  # for a curve. A lattice of the user's own has fewer
_BANDWIDTH = 0.5  # in sds: enough to hide the gaps between cells
_POINTS, _REACH = 120, 3.8  # of a curve, and in sds either way


def density(values: Floats, probabilities: Floats) -> tuple[Floats, Floats]:
    """Return places, and the smoothed density there. Positive values are smoothed as logs."""
    positive = values.min() > 0
    points = np.log(values) if positive else values
    mean = probabilities @ points
    sd = math.sqrt(probabilities @ (points - mean) ** 2)
    # The points are drawn in by as much as the smoothing spreads them, which keeps their variance.
    centres, width = mean + math.sqrt(1 - _BANDWIDTH**2) * (points - mean), _BANDWIDTH * sd
    places = mean + sd * np.linspace(-_REACH, _REACH, _POINTS)
    heights = np.exp(-0.5 * ((places[:, None] - centres) / width) ** 2) @ probabilities
    heights /= width * math.sqrt(2 * math.pi)
    if not positive:
        return places, heights
    # A long tail in the log would squeeze all the rest into the left edge.
    shown = places <= np.interp(0.999, np.cumsum(probabilities), points) + width
    return np.exp(places[shown]), (heights / np.exp(places))[shown]


def marginal_chart(name: str, values: Floats, probabilities: Floats, shade: str) -> Chart:
    """Return a curve for many scattered cells, and otherwise a bar for each value."""
    axis = {"nticks": 6, "tickangle": 0, "exponentformat": "e"}
    if len(values) < _LEAST_VALUES or probabilities @ probabilities > 1 / _LEAST_EFFECTIVE_VALUES:
        bars = {
            "type": "bar",
            "name": label(name),
            "x": values,
            "y": probabilities,
            "marker": {"color": shade},
        }
        layout = {"xaxis": axis, "yaxis": {"tickformat": ".0%", "hoverformat": ".1%"}}
        return Chart(name, [bars], layout, "probability of each value", "small")
    curve = line(name, *density(values, probabilities), shade) | {
        "fill": "tozeroy",
        "fillcolor": f"{shade}38",
    }
    layout = {"xaxis": axis, "yaxis": {"showticklabels": False, "hoverformat": ".3g"}}
    return Chart(name, [curve], layout, "density, smoothed", "small")

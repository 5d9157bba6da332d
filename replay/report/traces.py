"""Lines and bands for the charts of any page."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from replay.report.page import Trace, label

Numbers = NDArray[np.floating[Any]]

Z_95 = 1.959964
INK, SOFT = "$ink", "$soft"  # of the page's theme, light or dark
# After Okabe and Ito, so that colour-blind readers can tell them apart.
_PALETTE = ("#2b7bd6", "#e8821e", "#12a07a", "#cc5fa0", "#8a6fe0", "#4fb3e0", "#b59a12", "#d4503c")


def colour(index: int) -> str:
    return _PALETTE[index % len(_PALETTE)]


def line(name: str, x: Numbers, y: Numbers, shade: str, width: float = 1.5, **style: str) -> Trace:
    """Return a line, or a dot if there is one point. `style` may give Plotly's `dash` and `shape`."""
    return {
        "name": label(name),
        "x": x,
        "y": y,
        "mode": "lines" if len(x) > 1 else "markers",
        "line": {"color": shade, "width": width, **style},
        "legendgroup": label(name),
    }


def band(name: str, x: Numbers, mean: Numbers, sd: Numbers, shade: str) -> list[Trace]:
    """Return a line within its 95% interval. `shade` is a `colour`."""
    sound = np.isfinite(mean + sd)
    x, mean, reach = x[sound], mean[sound], Z_95 * sd[sound]
    edge = {"showlegend": False, "hoverinfo": "skip"}
    return [
        line(name, x, mean - reach, shade, 0) | edge,
        line(name, x, mean + reach, shade, 0) | edge | {"fill": "tonexty", "fillcolor": f"{shade}38"},
        line(name, x, mean, shade),
    ]


def settled_range(mean: Numbers, sd: Numbers) -> dict[str, Any]:
    """Return a y axis that fits a band once it has left its prior, whose width would hide the rest."""
    later = slice(len(mean) // 10, None)
    ends = np.concatenate([mean[later] - Z_95 * sd[later], mean[later] + Z_95 * sd[later]]).astype(float)
    ends = ends[np.isfinite(ends)]
    if not len(ends) or (margin := 0.1 * np.ptp(ends)) == 0:
        return {}
    return {"range": [ends.min() - margin, ends.max() + margin]}

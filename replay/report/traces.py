"""Lines and bands for the charts of any page."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from replay.report.page import Trace, label

Numbers = NDArray[np.floating[Any]]

Z_95 = 1.959964
INK, SOFT = "$ink", "$soft"  # of the page's theme, light or dark
# After Okabe and Ito, so that colour-blind readers can tell them apart.
_PALETTE = ("#2b7bd6", "#e8821e", "#12a07a", "#cc5fa0", "#8a6fe0", "#a3921a", "#d4503c", "#4fb3e0")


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


def band(
    name: str, x: Numbers, mean: Numbers, sd: Numbers, shade: str, positive: bool = False
) -> list[Trace]:
    """Return the two edges of a 95% interval, and the line within it. `shade` is a `colour`.

    The interval is that of a normal with these moments, or of a log-normal for what is `positive`.
    """
    sound = np.isfinite(mean + sd)
    x, mean, sd = x[sound], mean[sound], sd[sound]
    low, high = mean - Z_95 * sd, mean + Z_95 * sd
    if positive and (mean > 0).all():
        spread = np.sqrt(np.log1p((sd / mean) ** 2))
        low, high = (mean * np.exp(reach * spread - spread**2 / 2) for reach in (-Z_95, Z_95))
    edge = {"showlegend": False, "hoverinfo": "skip"}
    return [
        line(name, x, low, shade, 0) | edge,
        line(name, x, high, shade, 0) | edge | {"fill": "tonexty", "fillcolor": f"{shade}38"},
        line(name, x, mean, shade),
    ]


def settled_range(traces: Sequence[Trace], trim: float = 0.0) -> dict[str, Any]:
    """Return a y axis that fits all but the first tenth, where a prior's width would hide the rest.

    This share of the points may lie beyond each end.
    """
    later = np.concatenate([trace["y"][len(trace["y"]) // 10 :] for trace in traces]).astype(float)
    later = later[np.isfinite(later)]
    low, high = np.quantile(later, [trim, 1 - trim]) if len(later) else (0.0, 0.0)
    margin = (0.06 + 20 * trim) * (high - low)
    return {"range": [max(low - margin, later.min() - 0.06 * (high - low)), high + margin]} if margin else {}

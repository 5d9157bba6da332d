"""Panels of how the models learned: the paths of their parameters, and their samplers' health."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from replay import scores
from replay.report.marginals import marginal_chart
from replay.report.page import Chart, PageSection, PageTable
from replay.report.recording import SEQ, Recording
from replay.report.traces import SOFT, band, colour, line, settled_range
from streamfilter.engine.summary import MOST_DRIFT
from streamfilter.messages import Posterior
from streamfilter.models.fm.options import NEVER_NEGATIVE
from streamfilter.numerics.compile import Floats

_PARAMETERS_UNFOLDED, _CLEAREST = 12, 8
_HEALTH_WINDOWS = 50
_MEASURES = {
    "ess": (
        "Effective share of the particles",
        "Of each model's weakest cloud: the lowest seen in each stretch.",
    ),
    "acceptance": ("Metropolis acceptance", "The lowest seen in each stretch."),
    "drift": (
        "Drift that was not followed",
        "In posterior sds: the highest seen in each stretch. Above the line, the estimates are doubtful.",
    ),
}
_SHARE_AXIS = {"yaxis": {"range": [0, 1.02], "tickformat": ".0%", "hoverformat": ".0%"}}
_DRIFT_AXIS = {
    "yaxis": {"rangemode": "tozero", "hoverformat": ".2f"},
    "shapes": [
        {"type": "line", "xref": "paper", "x0": 0, "x1": 1, "y0": MOST_DRIFT, "y1": MOST_DRIFT}
        | {"line": {"color": SOFT, "width": 1, "dash": "dot"}}
    ],
}


def parameters(recording: Recording, summary: dict[str, Any]) -> list[PageSection]:
    sections = []
    last_seq = recording.close_up[-1, SEQ]
    for index, model in enumerate(recording.models):
        final = {name: Posterior(**each) for name, each in summary["models"][model]["parameters"].items()}
        if summary["models"][model]["frozen"]:
            sections.append(_frozen(model, final))
            continue
        paths = recording.parameter_paths(model)
        charts, marginals = {}, recording.marginals.get(model, {})
        for name, posterior in final.items():
            rows = np.vstack([paths.get(name, np.empty((0, 3))), (last_seq, posterior.mean, posterior.sd)])
            positive = bool(marginals) and name in NEVER_NEGATIVE
            charts[name] = _parameter(name, posterior, rows, colour(index), positive)
        sections += _fold(model, charts, final)
        panels = [marginal_chart(name, *each, colour(index)) for name, each in marginals.items()]
        sections.append(
            PageSection(f"Marginal posteriors of {model}", panels, "On the lattice, at the last trade.")
        )
    return sections


def _frozen(model: str, final: dict[str, Posterior]) -> PageSection:
    table = PageTable(
        "", ("parameter", "held at"), [[name, f"{each.mean:.6g}"] for name, each in final.items()]
    )
    return PageSection(f"Frozen parameters of {model}", [table], folded=len(final) > _PARAMETERS_UNFOLDED)


def _parameter(name: str, final: Posterior, rows: Floats, shade: str, positive: bool) -> Chart:
    seq, mean, sd = rows[:, 0], *rows[:, 1:].astype(np.float32).T
    traces = band(name, seq, mean, sd, shade, positive)
    layout = {"yaxis": settled_range(traces) | {"nticks": 4, "zerolinecolor": SOFT}}
    return Chart(name, traces, layout, scores.with_error(final), "small", True)


def _fold(model: str, charts: dict[str, Chart], final: dict[str, Posterior]) -> list[PageSection]:
    title, note = f"Parameters of {model}", "Posterior means with 95% bands, and the last mean ± sd."
    if len(charts) <= _PARAMETERS_UNFOLDED:
        return [PageSection(title, list(charts.values()), note)]
    # A parameter without an sd is fixed, and tells nothing.
    distances = {name: abs(each.mean) / each.sd if each.sd else 0.0 for name, each in final.items()}
    clearest = sorted(charts, key=lambda name: -distances[name])[:_CLEAREST]
    rest = [chart for name, chart in charts.items() if name not in clearest]
    note += f" These are the {len(clearest)} of {len(charts)} that lie the most sds from zero."
    return [
        PageSection(title, [chart for name, chart in charts.items() if name in clearest], note),
        PageSection(f"The other {len(rest)} parameters of {model}", rest, folded=True),
    ]


def health(recording: Recording, summary: dict[str, Any], faults: list[dict[str, Any]]) -> PageSection:
    panels: list[Chart | PageTable] = []
    for measure, (title, note) in _MEASURES.items():
        paths = [
            (index, name, recording.health.get((name, measure)))
            for index, name in enumerate(recording.models)
        ]
        worst, layout = (np.argmax, _DRIFT_AXIS) if measure == "drift" else (np.argmin, _SHARE_AXIS)
        traces = [
            line(name, *_worst(path.rows(), worst), colour(index), 1.1) for index, name, path in paths if path
        ]
        if traces:
            panels.append(Chart(title, traces, layout, note, "third", timeline=True))
    if summary["models"]:
        panels.append(_counts(summary["models"]))
    if faults:
        rows = [[fault["model"], f"{fault['seq']:,}", fault["detail"]] for fault in faults]
        note = "A model that fails forecasts nothing until it starts afresh."
        panels.append(PageTable("Faults", ("model", "at trade", "cause"), rows, note, "wide", words_from=2))
    return PageSection("Sampler health", panels)


def _worst(rows: Floats, place_of_worst: Callable[[Floats], Any]) -> tuple[Floats, Floats]:
    """These measures swing with every move, and only their extremes are a worry."""
    windows = np.array_split(rows, min(len(rows), _HEALTH_WINDOWS))
    worst = np.array([window[place_of_worst(window[:, 1])] for window in windows])
    return worst[:, 0], worst[:, 1]


def _counts(models: dict[str, Any]) -> PageTable:
    headings = (
        "model",
        "effective share",
        "acceptance",
        "drift",
        "approximate",
        "moves",
        "re-centrings",
        "recoveries",
        "started at trade",
    )
    rows = [
        [
            name,
            *(scores.number(model["health"][key], ".0%") for key in ("ess", "acceptance")),
            f"{model['health']['drift']:.2f}"
            + (" (too far)" if model["health"]["drift"] > MOST_DRIFT else ""),
            "yes" if model["health"]["approximate"] else "no",
            *(f"{model['health'][key]:,}" for key in ("moves", "recentrings", "recoveries")),
            f"{model['since']:,}",
        ]
        for name, model in models.items()
    ]
    note = (
        "A model is approximate once it has replaced trades that still count by a summary. A lattice "
        "re-centres as the price or the posterior moves. A recovery is from a collapsed cloud."
    )
    return PageTable("At the last trade", headings, rows, note, "wide")

"""The page of a fit: its warnings and table, then each parameter's trace and density."""

from __future__ import annotations

import numpy as np

from replay.fitting import table
from replay.report.marginals import marginal_chart
from replay.report.page import Chart, PageSection, PageTable, Trace, View, render_page
from replay.report.traces import colour, line
from streamfilter.calibration.results import Fit, SymbolFit, Volatility, arviz
from streamfilter.numerics.compile import Floats

_TRACE_POINTS, _PATH_POINTS, _DENSITY_POINTS = 500, 2000, 128
_SYMBOLS_WITH_CHARTS, _CHARTS_UNFOLDED = 20, 14
_PLAIN = {"showlegend": False}
_DENSITY = _PLAIN | {"yaxis": {"showticklabels": False, "showgrid": False, "rangemode": "tozero"}}


def fit_page(result: Fit) -> str:
    """Return the page, with a view for each symbol."""
    busiest = sorted(result.symbols, key=lambda symbol: -result.symbols[symbol].trades)
    views = [_view(result, symbol, rank < _SYMBOLS_WITH_CHARTS) for rank, symbol in enumerate(busiest)]
    return render_page(f"Fit of {result.model}", f"A model of kind {result.kind}", views)


def _view(result: Fit, symbol: str, with_charts: bool) -> View:
    fit = result.symbols[symbol]
    notes = [*fit.warnings, *(f"{other} was not fitted: {why}" for other, why in result.refusals.items())]
    warnings = [PageTable("", ["warning"], [[each] for each in notes], size="wide")] if notes else []
    estimates = PageTable("", table.headings(fit, result.method), table.rows(fit.parameters), size="wide")
    sections = [PageSection("Warnings", warnings), PageSection("Parameters", [estimates])]
    if with_charts:
        sections += [
            PageSection("Smoothed volatility", [_path(fit.volatility)] if fit.volatility else []),
            *_charts(fit),
        ]
    return View(symbol, sections, table.facts(fit))


def _charts(fit: SymbolFit) -> list[PageSection]:
    if not fit.draws:
        marginals = [
            marginal_chart(name, np.array(each.values), np.array(each.probabilities), colour(0))
            for name, each in fit.parameters.items()
            if each.values
        ]
        return [PageSection("Marginals on the lattice", marginals)]
    sections = []
    for title in fit.parts:
        own = {name: draws for name, draws in fit.draws.items() if _part_of(name, fit) == title}
        panels = [
            chart for name, draws in own.items() for chart in (_trace(name, draws), _density(name, draws))
        ]
        folded = fit.converged and len(own) > _CHARTS_UNFOLDED
        sections.append(
            PageSection(f"Chains of {title}", panels, "One colour for each chain. They should agree.", folded)
        )
    return sections


def _part_of(name: str, fit: SymbolFit) -> str:
    prefix = name.partition(".")[0]
    return prefix if prefix in fit.parts else next(iter(fit.parts))


def _trace(name: str, draws: Floats) -> Chart:
    kept = np.arange(0, draws.shape[1], -(-draws.shape[1] // _TRACE_POINTS))
    lines = [
        line(
            f"chain {index + 1}", kept.astype(np.float32), chain[kept].astype(np.float32), colour(index), 0.7
        )
        | {"opacity": 0.75}
        for index, chain in enumerate(draws)
    ]
    return Chart(name, lines, _PLAIN, "trace", "small")


def _density(name: str, draws: Floats) -> Chart:
    lines: list[Trace] = []
    for index, chain in enumerate(draws):
        if len(np.unique(chain)) > 10:  # a chain that stood still has no density
            grid, heights = arviz.kde(chain, bw="silverman", grid_len=_DENSITY_POINTS)
            lines.append(
                line(f"chain {index + 1}", grid.astype(np.float32), heights.astype(np.float32), colour(index))
            )
    return Chart(name, lines, _DENSITY, "density", "small")


def _path(path: Volatility) -> Chart:
    starts = np.arange(0, len(path.seq), width := -(-len(path.seq) // _PATH_POINTS))
    means = np.add.reduceat(path.mean, starts) / np.diff(starts, append=len(path.seq))
    trace = line("volatility", path.seq[starts].astype(float), means.astype(np.float32), colour(0), 1.0)
    note = "exp(h − μ) given all the trades, against the trade's number"
    note += f", averaged over each {width:,} trades." if width > 1 else "."
    return Chart("Posterior mean", [trace], _PLAIN | {"yaxis": {"rangemode": "tozero"}}, note, "wide")

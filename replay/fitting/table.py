"""A fit as rows of text, for the terminal and the page alike."""

from __future__ import annotations

import math

from replay.scores import number, tick_text
from streamfilter.calibration.results import Marginal, SymbolFit
from streamfilter.calibration.summaries import falls_short


def headings(fit: SymbolFit, method: str) -> list[str]:
    """Return the columns of `rows`."""
    centre = ["estimate", "s.e."] if method == "mle" else ["mean", "sd"]
    return ["parameter", *centre, "2.5%", "97.5%", *(["ESS", "R-hat", ""] if fit.draws else [])]


def rows(parameters: dict[str, Marginal]) -> list[list[str]]:
    """Return each parameter to the digits that its sd warrants."""
    return [[name, *_figures(each), *_diagnostics(each)] for name, each in parameters.items()]


def facts(fit: SymbolFit) -> list[tuple[str, str]]:
    """Return the headline figures."""
    methods = dict.fromkeys(part.method for part in fit.parts.values())
    found = [
        ("trades", f"{fit.trades:,}"),
        ("rejected", f"{fit.rejected:,}"),
        ("tick size", tick_text(fit.tick_size)),
    ]
    found.append(("method", " and ".join(methods)))
    if fit.log_evidence is not None:
        error = "" if fit.log_evidence_error is None else f" ± {max(fit.log_evidence_error, 0.01):.2f}"
        found.append(("log evidence", f"{fit.log_evidence:,.2f}{error}"))
    if fit.log_likelihood is not None:
        found.append(("log likelihood", f"{fit.log_likelihood:,.2f}"))
    return found if fit.converged else [*found, ("converged", "NO")]


def _figures(each: Marginal) -> list[str]:
    form = f".{max(0, 1 - math.floor(math.log10(each.sd)))}f" if 1e-9 < each.sd < 1e9 else ".4g"
    return [format(value, form) for value in (each.mean, each.sd, each.lower, each.upper)]


def _diagnostics(each: Marginal) -> list[str]:
    if each.ess is None:
        return []
    return [number(each.ess, ",.0f"), number(each.rhat, ".3f"), "unreliable" if falls_short(each) else ""]

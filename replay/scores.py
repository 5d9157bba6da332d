"""The summary's scores as rows of text, for the closing table and the report alike."""

from __future__ import annotations

import math
from itertools import groupby
from typing import Any

import numpy as np

from streamfilter.engine.summary import ERRORS_TO_SURVIVE
from streamfilter.messages import Posterior

BLEND = "(blend)"  # No model's name can have brackets.
_SCORES = {
    "log_loss": ("log loss", ".4f"),
    "brier": ("Brier", ".4f"),
    "mse": ("MSE", ".3f"),
    "mae": ("MAE", ".3f"),
    "accuracy": ("acc.", ".1%"),
    "sensitivity": ("sens.", ".1%"),
    "precision": ("prec.", ".1%"),
    "specificity": ("spec.", ".1%"),
}
SCORE_HEADINGS = ("forecast", *(heading for heading, _ in _SCORES.values()), "weight")
_OF_BARS = ("log_loss", "brier", "mse", "mae", "accuracy")
BAR_HEADINGS = ("forecast of a bar", "bars", *(_SCORES[key][0] for key in _OF_BARS))
PAIR_HEADINGS = ("pair", "lead", "± error", "by", "favours", "evidence")
EVIDENCE_HEADINGS = ("model", "log evidence", "± error", "which is a", "of the", "given the trade's")
# What a pair's lead may be the difference of: its name in a table, and what that means.
_KINDS = {
    "bayes_factor": ("Bayes factor", "marginal likelihoods are compared"),
    "prequential_score": (
        "prequential score",
        "evidences are compared, but the parameters forget or are frozen, so it is not a Bayes factor",
    ),
    "log_score": (
        "log score",
        "forecasts are compared, because only one of the two is given a trade's own wait or size",
    ),
}
SYMBOL_HEADINGS = ("symbol", "trades", "rejected", "tick", "log loss", "Brier", "no change", "best model")


def number(value: float | None, form: str) -> str:
    return "-" if value is None else format(value, form)


def tick_text(tick_size: float | None) -> str:
    return np.format_float_positional(tick_size, trim="-") if tick_size else "unknown"


def with_error(value: Posterior) -> str:
    """Return a mean and its sd, to the digits that the sd warrants."""
    if not 1e-11 < value.sd < math.inf:
        return f"{value.mean:.6g} ± {value.sd:.2g}"
    places = max(0, 1 - math.floor(math.log10(value.sd)))
    return f"{value.mean:.{places}f} ± {value.sd:.{places}f}"


def score_rows(symbol: dict[str, Any]) -> list[list[str]]:
    """Return the blend, each model and the forecast of no change, under `SCORE_HEADINGS`."""
    entries = [
        (BLEND, symbol["scores"], None),
        *((name, model["scores"], model["blend_weight"]) for name, model in symbol["models"].items()),
        ("(no change)", symbol["no_change_scores"], None),
    ]
    return [
        [name, *(number(scores[key], form) for key, (_, form) in _SCORES.items()), number(weight, ".0%")]
        for name, scores, weight in entries
    ]


def bar_rows(symbol: dict[str, Any]) -> list[list[str]]:
    """Return each model of bars under `BAR_HEADINGS`, then the forecast of no change for the same bars."""
    bars = [(name, model["bars"]) for name, model in symbol["models"].items() if "bars" in model]
    entries = []
    for baseline, alike in groupby(bars, lambda each: each[1]["no_change_scores"]):
        entries += [*((name, own["scores"]) for name, own in alike), ("(no change)", baseline)]
    return [
        [name, f"{scores['forecasts']:,}", *(number(scores[key], _SCORES[key][1]) for key in _OF_BARS)]
        for name, scores in entries
    ]


def symbol_row(name: str, symbol: dict[str, Any]) -> list[str]:
    """Return one symbol under `SYMBOL_HEADINGS`."""
    scores, unchanged = symbol.get("scores", {}), symbol.get("no_change_scores", {})
    return [
        name,
        f"{symbol['trades']:,}",
        f"{sum(symbol['rejected'].values()):,}",
        tick_text(symbol["tick_size"]),
        *(
            number(value, ".4f")
            for value in (scores.get("log_loss"), scores.get("brier"), unchanged.get("brier"))
        ),
        best_model(symbol) or "-",
    ]


def best_model(symbol: dict[str, Any]) -> str | None:
    losses = {name: model["scores"]["log_loss"] for name, model in symbol["models"].items()}
    return min((name for name in losses if losses[name] is not None), key=losses.__getitem__, default=None)


def pair_rows(symbol: dict[str, Any]) -> list[list[str]]:
    """Return each pair under `PAIR_HEADINGS`. A lead that its error could reverse favours neither."""
    return [
        [
            pair,
            f"{each['log']:+,.1f}",
            f"{each['error']:,.1f}",
            _KINDS[each["kind"]][0],
            each["favours"] if abs(each["log"]) > ERRORS_TO_SURVIVE * each["error"] else "-",
            each["evidence"],
        ]
        for pair, each in symbol["bayes_factors"].items()
    ]


def pair_notes(symbol: dict[str, Any]) -> list[str]:
    """Explain each kind of lead that `pair_rows` shows."""
    shown = {each["kind"] for each in symbol["bayes_factors"].values()}
    return [f"By {name}: {meaning}." for kind, (name, meaning) in _KINDS.items() if kind in shown]


def evidence_rows(symbol: dict[str, Any]) -> list[list[str]]:
    """Return each model under `EVIDENCE_HEADINGS`."""
    return [
        [
            name,
            f"{model['log_evidence']:,.1f}",
            f"{model['log_evidence_error']:,.1f}",
            *(model[key].replace("_", " ") for key in ("evidence_kind", "observes")),
            " and ".join(model["given"]) or "-",
        ]
        for name, model in symbol["models"].items()
    ]


def busiest_first(symbols: dict[str, Any]) -> list[str]:
    return sorted(symbols, key=lambda name: (-symbols[name]["trades"], name))

"""The closing summary of a symbol."""

from __future__ import annotations

import math
from typing import Any

import msgspec

from streamfilter.engine import scoreboard as board
from streamfilter.engine.symbol import SymbolEngine
from streamfilter.numerics.compile import Floats

# Kass and Raftery (1995), as in table 1 of Scott and Zeng: each wording holds from this Bayes factor up.
EVIDENCE_SCALE = (
    (1, "not worth more than a bare mention"),
    (3, "positive"),
    (20, "strong"),
    (150, "decisive"),
)


def evidence_wording(log_bayes_factor: float) -> str:
    """Return the strength of the evidence, for whichever model it favours."""
    return [wording for start, wording in EVIDENCE_SCALE if abs(log_bayes_factor) >= math.log(start)][-1]


def summarise(engine: SymbolEngine) -> dict[str, Any]:
    """Return a symbol's entry in the summary, as plain JSON values."""
    tape = engine.tape
    summary = {"tick_size": tape.likeliest_tick_size, "trades": tape.accepted}
    if not engine.started:
        return summary | {"log_score": 0.0, "models": {}, "bayes_factors": {}}
    panel, totals = engine.panel, engine.panel.board.totals
    names = list(panel.models)
    models = {
        name: {
            "observes": model.observes,
            "log_evidence": float(panel.board.log_evidence[index]),
            "log_score": float(totals[index + 1, board.LOG_SCORE]),
            "parameters": msgspec.to_builtins(panel.parameters(name)),
            "scores": _scores(totals[index + 1]),
            "blend_weight": float(panel.board.weights[index]),
            "health": model.health()._asdict(),
            "since": panel.since[name],
        }
        for index, (name, model) in enumerate(panel.models.items())
    }
    factors = {
        pair: {"log": value, "favours": names[a if value >= 0 else b], "evidence": evidence_wording(value)}
        for pair, (a, b) in zip(panel.pairs, panel.board.pairs, strict=True)
        if math.isfinite(value := float(panel.board.log_bayes_factors[a, b]))
    }
    return summary | {
        "log_score": float(totals[0, board.LOG_SCORE]),
        "scores": _scores(totals[0]),
        "no_change_scores": _scores(totals[-1]) | {"log_loss": None},  # it is infinite
        "models": models,
        "bayes_factors": factors,
    }


def _scores(totals: Floats) -> dict[str, float | None]:
    def ratio(part: float, whole: float) -> float | None:
        return float(part / whole) if whole else None

    scored, called = totals[board.SCORED], totals[board.MOVES_CALLED]
    rests = totals[board.RESTS_CALLED]
    return {
        "forecasts": int(scored),
        "log_loss": ratio(-totals[board.LOG_SCORE], scored),
        "brier": ratio(totals[board.BRIER], scored),
        "mse": ratio(totals[board.SQUARED_ERROR], scored),
        "mae": ratio(totals[board.ABSOLUTE_ERROR], scored),
        "accuracy": ratio(totals[board.HITS], scored),
        "sensitivity": ratio(called, called + totals[board.MOVES_MISSED]),
        "precision": ratio(called, called + totals[board.FALSE_ALARMS]),
        "specificity": ratio(rests, rests + totals[board.FALSE_ALARMS]),
    }

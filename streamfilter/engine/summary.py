"""The closing summary of a symbol."""

from __future__ import annotations

import math
from typing import Any

import msgspec

from streamfilter.engine import scoreboard as board
from streamfilter.engine.member import Member, rounded_parameters
from streamfilter.engine.symbol import SymbolEngine
from streamfilter.models.base import Health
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
    members, scoreboard = engine.models.members, engine.models.scoreboard
    names, totals = list(members), scoreboard.totals
    models = {
        name: {
            "observes": member.model.observes,
            "log_evidence": float(scoreboard.log_evidence[index]),
            "log_score": float(totals[index + 1, board.LOG_SCORE]),
            "parameters": {},
            "scores": _scores(totals[index + 1]),
            "blend_weight": float(scoreboard.blend.weights[index]),
            "health": Health()._asdict(),
            "since": member.since,
            **_own_account(member),
        }
        for index, (name, member) in enumerate(members.items())
    }
    factors = {
        pair: {"log": value, "favours": names[a if value >= 0 else b], "evidence": evidence_wording(value)}
        for pair, (a, b) in zip(engine.models.pairs, scoreboard.pairs, strict=True)
        if math.isfinite(value := float(scoreboard.log_bayes_factors[a, b]))
    }
    return summary | {
        "log_score": float(totals[0, board.LOG_SCORE]),
        "scores": _scores(totals[0]),
        "no_change_scores": _scores(totals[-1]) | {"log_loss": None},  # it is infinite
        "models": models,
        "bayes_factors": factors,
    }


def _own_account(member: Member) -> dict[str, Any]:
    """Return what only the model can tell, or why it cannot. Asking never changes a later estimate."""
    if member.faulty:
        return {"fault": "it has failed, and is waiting to start afresh"}
    try:
        parameters = msgspec.to_builtins(rounded_parameters(member.model))
        return {"parameters": parameters, "health": member.model.health()._asdict()}
    except Exception as error:
        return {"fault": f"{type(error).__name__}: {error}"}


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

"""The closing summary of a symbol."""

from __future__ import annotations

import math
from typing import Any

import msgspec

from streamfilter.engine import scores
from streamfilter.engine.freezing import FrozenModel
from streamfilter.engine.member import Member, rounded_parameters
from streamfilter.engine.scoreboard import Comparison, Scoreboard
from streamfilter.engine.symbol import SymbolEngine
from streamfilter.models.base import Health
from streamfilter.models.given import SIZE

# Kass and Raftery (1995), as in table 1 of Scott and Zeng: each wording holds from this Bayes factor up.
EVIDENCE_SCALE = (
    (1, "not worth more than a bare mention"),
    (3, "positive"),
    (20, "strong"),
    (150, "decisive"),
)
INCONCLUSIVE = "inconclusive"
ERRORS_TO_SURVIVE = 2
MOST_DRIFT = 1.0  # posterior sds, beyond which a model's numbers are doubtful


def evidence_wording(log_bayes_factor: float, error: float = 0.0) -> str:
    """Return the strength of the evidence for whichever model it favours, less what its error may explain."""

    def wording(size: float) -> str:
        return [words for start, words in EVIDENCE_SCALE if max(size, 0) >= math.log(start)][-1]

    least, most = (wording(abs(log_bayes_factor) + sign * ERRORS_TO_SURVIVE * error) for sign in (-1, 1))
    # That the evidence is slight is a verdict too.
    return INCONCLUSIVE if least == wording(0) != most else least


def summarise(engine: SymbolEngine) -> dict[str, Any]:
    """Return a symbol's entry in the summary, as plain JSON values."""
    tape = engine.tape
    summary = {"tick_size": tape.likeliest_tick_size, "trades": tape.accepted}
    if not engine.started:
        return summary | {"log_score": 0.0, "models": {}, "bayes_factors": {}}
    members, scoreboard = engine.models.members, engine.models.scoreboard
    bars = engine.models.bar_scores
    prequential = math.isfinite(engine.settings.memory) or engine.settings.frozen
    lacking = set() if scoreboard.has_sizes else {SIZE}
    models = {
        name: {
            "observes": member.model.observes,
            "given": sorted(member.model.given - lacking),
            "log_evidence": float(scoreboard.log_evidence[index]),
            "log_evidence_error": float(scoreboard.log_evidence_error[index]),
            "evidence_kind": "prequential_score" if prequential else "marginal_likelihood",
            "parameters": {},
            **_scores(scoreboard, index + 1),
            **({"bars": bars[name].summary()} if name in bars else {}),
            "blend_weight": float(scoreboard.blend.weights[index]),
            "health": Health()._asdict(),
            "since": member.since,
            "frozen": isinstance(member.model, FrozenModel),
            **_own_account(member),
        }
        for index, (name, member) in enumerate(members.items())
    }
    factors = {
        pair: _verdict(pair, comparison, prequential)
        for pair, comparison in zip(engine.models.pairs, scoreboard.comparisons(), strict=True)
        if math.isfinite(comparison.lead)
    }
    return summary | {
        "frozen": engine.settings.frozen,
        "bins": list(tape.bins),
        **_scores(scoreboard, 0),
        "no_change_scores": scores.no_change_scores(scoreboard.totals[-1]),
        "models": models,
        "bayes_factors": factors,
    }


def _scores(scoreboard: Scoreboard, forecaster: int) -> dict[str, Any]:
    return {
        "log_score": float(scoreboard.totals[forecaster, scores.LOG_SCORE]),
        "scores": scores.whole_scores(scoreboard.totals[forecaster]),
        "factor_scores": scores.factor_scores(scoreboard.factor_totals[forecaster]),
        "class_scores": scores.class_scores(scoreboard.confusion[forecaster]),
    }


def _verdict(pair: str, comparison: Comparison, prequential: bool) -> dict[str, Any]:
    lead, error, of_scores = comparison
    first, second = pair.split("/")
    return {
        "log": lead,
        "error": error,
        "kind": "log_score" if of_scores else "prequential_score" if prequential else "bayes_factor",
        "favours": first if lead >= 0 else second,
        "evidence": evidence_wording(lead, error),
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

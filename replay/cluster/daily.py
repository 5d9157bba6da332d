"""The row of `daily.parquet` for a symbol and a day. A column of the estimates is as at the close."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import polars as pl

from replay.running.columns import Columns
from replay.running.reject_log import RejectLog

Row = dict[str, str | int | float | None]
_COUNTS = ("trades", "rejected", "forecasts", "ts")


class Close(NamedTuple):
    """What a symbol's last estimate says that its summary does not."""

    ts: int | None = None
    price: float | None = None
    integrated_variance: float | None = 0.0  # None if it is not known

    def after(self, columns: Columns) -> Close:
        if not columns:
            return self
        variance = float(columns["integrated_variance"][-1]) if "tick_size" in columns else 0.0
        known = None if math.isnan(variance) else variance
        return Close(int(columns["ts"][-1]), float(columns["price"][-1]), known)


def column_type(name: str) -> pl.DataType:
    return pl.String() if name == "symbol" else pl.Int64() if name in _COUNTS else pl.Float64()


def daily_row(symbol: str, log: RejectLog, before: tuple[Any, Close], after: tuple[Any, Close]) -> Row:
    """Return the row, from the symbol's summary and close at the end of its day before, and of this one."""
    (earlier, opening), (summary, close) = before, after
    earlier = earlier or {"models": {}, "bayes_factors": {}}
    row: Row = {
        "symbol": symbol,
        "trades": log.accepted,
        "rejected": log.rejected.total(),
        **close._asdict(),
        "tick_size": summary["tick_size"],
        "variance": _growth(opening.integrated_variance, close.integrated_variance),
    }
    if not summary["models"]:
        return row | {"integrated_variance": None, "variance": None}
    row["forecasts"] = summary["scores"]["forecasts"] - earlier.get("scores", {}).get("forecasts", 0)
    row |= _scores(earlier, summary)
    for name, model in summary["models"].items():
        own = _scores(earlier["models"].get(name, {}), model)
        own |= {key: model[key] for key in ("log_evidence", "log_evidence_error", "blend_weight")}
        for parameter, moments in model["parameters"].items():
            own |= {f"parameters.{parameter}.{moment}": value for moment, value in moments.items()}
        row |= {f"{name}.{key}": value for key, value in own.items()}
    for pair, factor in summary["bayes_factors"].items():
        row[f"log_bayes_factors.{pair}"] = factor["log"]
        row[f"leads.{pair}"] = factor["log"] - earlier["bayes_factors"].get(pair, {}).get("log", 0.0)
    return row


def _growth(opening: float | None, close: float | None) -> float | None:
    """Return the day's variance, unless its start is unknown or the model has since started afresh."""
    return None if opening is None or close is None or close < opening else close - opening


def _scores(earlier: dict[str, Any], now: dict[str, Any]) -> Row:
    """Return the day's own mean scores, from those over all the days so far."""
    start, end = earlier.get("scores", {"forecasts": 0}), now["scores"]
    forecasts = end["forecasts"] - start["forecasts"]

    def total(scores: dict[str, Any], key: str) -> float:
        return float(scores["forecasts"] * (scores.get(key) or 0.0))

    return {"log_score": now["log_score"]} | {
        key: (total(end, key) - total(start, key)) / forecasts if forecasts > 0 else None
        for key in ("log_loss", "brier")
    }

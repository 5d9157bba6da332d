"""What the overview keeps of the rows of `daily.parquet`: a few numbers a day, however many the symbols."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import polars as pl

from streamfilter.numerics.compile import Floats

QUANTILES = {"low": 0.1, "median": 0.5, "high": 0.9}
BLEND = "over_blend"  # after a model's name: its log loss less the blend's
_SYMBOLS_MAPPED = 18
_MAPPED = ("volatility", "trades")


class Digest(NamedTuple):
    days: pl.DataFrame
    symbols: list[str]
    busiest: dict[str, Floats]  # for each measure, (symbols, days)


class Digester:
    """Takes each day's rows in turn."""

    def __init__(self, trades: dict[str, int]) -> None:
        self._symbols = sorted(trades, key=lambda symbol: (-trades[symbol], symbol))[:_SYMBOLS_MAPPED]
        self._days: list[dict[str, Any]] = []
        self._busiest: list[Floats] = []

    def add(self, rows: pl.DataFrame) -> None:
        absent = (name for name in ("log_loss", "forecasts") if name not in rows)
        rows = rows.with_columns(
            *(pl.lit(None, pl.Float64).alias(name) for name in absent),
            volatility=pl.col("variance").sqrt() / pl.col("price"),
        )
        models = [
            name.removesuffix(".blend_weight") for name in rows.columns if name.endswith(".blend_weight")
        ]
        day = rows.select(
            pl.col("date").first().cast(pl.String),
            pl.col("trades", "rejected").sum(),
            pl.len().alias("symbols"),
            *(
                pl.col(column).quantile(share, "linear").alias(f"{column}.{name}")
                for column in ("log_loss", "volatility")
                for name, share in QUANTILES.items()
            ),
            *map(_over_blend, models),
        )
        self._days.append(day.row(0, named=True))
        chosen = pl.DataFrame({"symbol": self._symbols}).join(rows, "symbol", "left", maintain_order="left")
        self._busiest.append(chosen.select(_MAPPED).cast(pl.Float64).to_numpy())

    def digest(self) -> Digest:
        grids = np.reshape(self._busiest, (len(self._days), len(self._symbols), len(_MAPPED))).T
        days = pl.DataFrame(self._days or {"date": []}, infer_schema_length=None)
        return Digest(days, self._symbols, dict(zip(_MAPPED, grids, strict=True)))


def _over_blend(model: str) -> pl.Expr:
    excess = pl.col(f"{model}.log_loss") - pl.col("log_loss")
    weights = pl.col("forecasts").filter(excess.is_not_null())
    return ((excess * pl.col("forecasts")).sum() / weights.sum()).alias(f"{model}.{BLEND}")

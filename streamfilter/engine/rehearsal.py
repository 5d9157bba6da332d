"""A few made-up trades that take a set of models through all their kinds of work."""

from __future__ import annotations

import numpy as np
from msgspec import structs

from streamfilter import ticks
from streamfilter.config.settings import SymbolSettings
from streamfilter.engine.results import Result
from streamfilter.engine.symbol import SymbolEngine

_TRADES = 150
_MEMORY = 100.0  # so short that the work of forgetting falls due among them


def rehearse(settings: SymbolSettings) -> None:
    """Load or compile every kernel that these models use."""
    generator = np.random.default_rng(0)
    prices = (10_000 + np.cumsum(generator.integers(-3, 4, _TRADES))) / 100
    columns = {field: prices for field in ticks.FIELDS if field != "tick_size"}
    times = np.cumsum(generator.integers(0, 3, _TRADES)) * 10**9
    batch = ticks.TickBatch.from_columns(columns | {"symbol": "warm-up", "ts": times})
    trial = structs.replace(settings, bins=settings.edges, memory=_MEMORY, frozen=False)
    engine, result = SymbolEngine("warm-up", trial, None), Result()
    for places in (range(_TRADES - 1), [_TRADES - 1]):
        engine.process(batch, list(places), result, keeps_trades=False)

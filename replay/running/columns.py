"""Estimates as flat columns, when not every symbol has every column."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from msgspec import structs
from numpy.typing import NDArray

from streamfilter.config.settings import Settings, SymbolSettings
from streamfilter.engine.engine import Engine
from streamfilter.tape.bins import MOVES_TO_CHOOSE

Columns = dict[str, NDArray[Any]]


def gather_columns(parts: Sequence[Columns]) -> Columns:
    """Put the parts one after another, with NaN where a part lacks a column."""
    parts = [part for part in parts if part]
    if len(parts) == 1:
        return parts[0]
    absent = [np.full(len(part["seq"]), np.nan) for part in parts]
    return {
        name: np.concatenate([part.get(name, blank) for part, blank in zip(parts, absent, strict=True)])
        for name in dict.fromkeys(name for part in parts for name in part)
    }


def expected_columns(settings: Settings) -> list[str]:
    """Return the columns of every configured model, so that files of different days have the same."""
    distinct: list[SymbolSettings] = []
    for own in (settings, *settings.symbols.values()):
        if all(_shape(own) != _shape(other) for other in distinct):
            distinct.append(own)
    distinct.sort(key=lambda own: -len(own.edges))
    names = dict.fromkeys(name for own in distinct for name in _trial_columns(settings, own))
    return sorted(names, key=lambda name: name.startswith("log_bayes_factors."))


def _shape(own: SymbolSettings) -> tuple[object, ...]:
    return own.models, own.bins, own.horizons


def _trial_columns(settings: Settings, own: SymbolSettings) -> list[str]:
    trial = structs.replace(
        settings,
        models=own.models,
        bins=own.bins,
        horizons=own.horizons,
        tick_size=1.0,
        parameters_every=1,
        frozen=False,
        symbols={},
    )
    prices = np.resize([1000.0, 1001.0], MOVES_TO_CHOOSE + 1 if own.bins == "auto" else 3)
    ticks: dict[str, Any] = dict.fromkeys(("price", *own.needed_fields()), prices)
    result = Engine(trial).process(ticks | {"symbol": "trial", "ts": np.arange(len(prices)) * 10**9})
    return [name for run in result.runs[-1:] for name in run.columns()]

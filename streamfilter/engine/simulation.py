"""Ticks drawn from a model with known parameters."""

from __future__ import annotations

import math
from collections.abc import Mapping
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamfilter import ticks
from streamfilter.config.settings import Settings
from streamfilter.errors import SettingsError, nearest
from streamfilter.numerics.random import named_generator
from streamfilter.tape.synthetic import Market, fill_prices

OPENING_TIME = 1_704_205_800 * 10**9  # 2 January 2024, 09:30 in New York
_SHARED_TIMES = 0.15
_BOOK_SIZES = [ticks.BID_SIZE, ticks.ASK_SIZE, ticks.BID2_SIZE, ticks.ASK2_SIZE]
_PRICES = [ticks.PRICE, ticks.BID, ticks.ASK, ticks.BID2, ticks.ASK2]


class Simulation(NamedTuple):
    """Simulated ticks as columns that the engine takes, and the parameters behind them."""

    ticks: dict[str, NDArray[Any]]
    parameters: dict[str, float]


def simulate(
    settings: Settings,
    model: str,
    trades: int,
    *,
    parameters: Mapping[str, float] | None = None,
    symbol: str = "SIM",
    seed: int = 1,
    price: float = 100.0,
    mean_wait: float = 1.0,
    start: int = OPENING_TIME,
) -> Simulation:
    """Draw one trading session from the configured model of this name.

    Returns `ticks`, which are columns that the engine takes, and the true `parameters`. Those that you leave
    out get plausible values. `price` is the first price, `start` its time in nanoseconds since 1970, and
    `mean_wait` the mean seconds between trades. The tick size is that of the settings, or 0.01. Some trades
    share a time, and the other waits are exponential. Sizes are log-normal with a median of 100.

    >>> from streamfilter import load_settings
    >>> ticks, truth = simulate(load_settings(), "aop", 500, parameters={"phi": 0.4})
    >>> list(ticks), len(ticks["price"]), truth["phi"]
    (['symbol', 'ts', 'price', 'size'], 500, 0.4)
    """
    own = settings.for_symbol(symbol)
    if model not in own.models:
        raise SettingsError(f"no model is named {model!r}; {nearest(model, own.models)}")
    tick_size = own.tick_size or 0.01
    if trades < 1 or not tick_size <= price < 1e12 or not 0 < mean_wait < 1e6:
        raise SettingsError("trades, price and mean_wait must be positive, and the price at least one tick")
    generator = named_generator(seed, "simulation", symbol)
    durations = np.round(generator.exponential(mean_wait / (1 - _SHARED_TIMES), trades), 6)
    durations[generator.random(trades) < _SHARED_TIMES] = durations[0] = 0.0
    levels = np.full(trades, round(price / tick_size))
    values = _draw_fields(trades, bool(own.models[model].needed_fields() - {"size"}), generator)
    market = Market(tick_size, own.edges, levels, durations, values)
    truth = _complete(own.models[model].example_parameters(market), parameters or {})
    try:
        own.models[model].simulate(market, truth, generator)
    except ValueError as error:
        raise SettingsError(f"cannot simulate {model}: {error}") from None
    if market.levels.min() < 1:
        raise SettingsError("the simulated price fell to zero; start from a higher price")
    return Simulation(_as_columns(market, symbol, start), truth)


def _draw_fields(trades: int, with_book: bool, generator: np.random.Generator) -> NDArray[np.float64]:
    values = np.full((trades, len(ticks.FIELDS)), np.nan)
    values[:, ticks.SIZE] = np.ceil(generator.lognormal(math.log(100), 1.0, trades))
    if with_book:
        values[:, ticks.SIDE] = generator.choice([-1.0, 1.0], trades)
        values[:, _BOOK_SIZES] = np.ceil(generator.lognormal(math.log(100), 1.0, (trades, 4)))
    return values


def _complete(examples: dict[str, float], given: Mapping[str, float]) -> dict[str, float]:
    for name, value in given.items():
        if name not in examples:
            raise SettingsError(f"the model has no parameter {name!r}; {nearest(name, examples)}")
        if not math.isfinite(value):
            raise SettingsError(f"the parameter {name} must be a finite number")
    return examples | dict(given)


def _as_columns(market: Market, symbol: str, start: int) -> dict[str, NDArray[Any]]:
    fill_prices(market.levels, market.tick_size, market.values)
    decimals = max(0, -int(Decimal(repr(market.tick_size)).as_tuple().exponent))
    market.values[:, _PRICES] = market.values[:, _PRICES].round(decimals)
    columns: dict[str, NDArray[Any]] = {
        "symbol": np.full(len(market), symbol, dtype=object),
        "ts": start + np.cumsum(np.rint(market.durations * 1e9).astype(np.int64)),
    }
    for field, column in zip(ticks.FIELDS, market.values.T, strict=True):
        if not np.isnan(column[0]):
            columns[field] = np.where(column > 0, "buy", "sell") if field == "side" else column.copy()
    return columns

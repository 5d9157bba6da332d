"""The series that covariates are lags of. Each has a value just after every trade.

To add one, add an entry to `_ENTRIES`. A formula is compiled, and takes the `Trade` and a record `now` that
has every entry by name. They run from the top down. So the entries above it are up to date, while the entry
itself and those below still have their values after the trade before.

All of them are computed whatever the models ask for, so that a model added later finds them warm. Snapshots
store them by name, and a series that a snapshot lacks starts from zero.
"""

from __future__ import annotations

from math import asinh, exp, log, log1p
from typing import NamedTuple

import numpy as np

from streamfilter import ticks
from streamfilter.numerics.compile import Flags, Floats, Integers, Singles, exact_kernel
from streamfilter.tape.formulas import Series, Tally, Trade, compile_formulas

_QUOTES = ("bid", "ask")
_AVERAGE_RATES = {"fast": 0.3, "medium": 0.05, "slow": 0.005}
_PRICE_RATES = {"fast": 0.4, "medium": 0.1, "slow": 0.02}
_SLOW_MEMORY = 200  # trades in the slow averages of sizes and waits
_FARTHEST = 1e6  # ticks to a quote; an absurd one must not overflow a float32


def _averages(name: str, of: str) -> dict[str, Series]:
    """Return an exponential average of a series at each speed. It begins as a plain mean."""

    def average(own: str, rate: float) -> Series:
        return Series(
            f"average of {of} at rate {rate}",
            lambda trade, now: now[own] + max(rate, 1 / now.trade_count) * (now[of] - now[own]),
        )

    return {f"{name}_{speed}": average(f"{name}_{speed}", rate) for speed, rate in _AVERAGE_RATES.items()}


def _stretch(speed: str) -> dict[str, Series | Tally]:
    """Return the session's average price at one speed, and the price's distance from it."""
    mean, rate = f"mean_price_{speed}", _PRICE_RATES[speed]
    return {
        mean: Tally(
            lambda trade, now: (
                trade.price if trade.opens_session else now[mean] + rate * (trade.price - now[mean])
            )
        ),
        f"stretch_{speed}": Series(
            f"asinh of the ticks from the price's average at rate {rate}",
            lambda trade, now: asinh((trade.price - now[mean]) / trade.tick_size),
        ),
    }


@exact_kernel
def _ticks_between(lower: float, upper: float, tick_size: float, least: float) -> float:
    return min(max((upper - lower) / tick_size, least), _FARTHEST)


@exact_kernel
def _slow_average(mean: float, value: float, count: float) -> float:
    return mean + (value - mean) / min(count, _SLOW_MEMORY)


_ENTRIES: dict[str, Series | Tally] = {
    "trade_count": Tally(lambda trade, now: now.trade_count + 1),
    # The price's move.
    "active": Series(
        "1 if the price moved, else 0", lambda trade, now: trade.change != 0, within_session=True
    ),
    "sign": Series("−1, 0 or 1", lambda trade, now: np.sign(trade.change), within_session=True),
    "up": Series("1 if the price rose, else 0", lambda trade, now: trade.change > 0, within_session=True),
    "change": Series("the outcome", lambda trade, now: trade.outcome, within_session=True),
    "magnitude": Series(
        "the outcome's absolute value", lambda trade, now: abs(trade.outcome), within_session=True
    ),
    "log_move": Series(
        "log(1 + ticks moved)", lambda trade, now: log1p(abs(trade.change)), within_session=True
    ),
    "signed_move": Series("sign × log_move", lambda trade, now: now.sign * now.log_move, within_session=True),
    # Waits and sizes.
    "log_duration": Series(
        "log(1 + seconds since the trade before)", lambda trade, now: log1p(trade.duration)
    ),
    "zero_duration": Series(
        "1 if it shares the time of the trade before", lambda trade, now: trade.duration == 0
    ),
    "log_size": Series("log of the size", lambda trade, now: log(trade.size), needs=("size",)),
    "size_count": Tally(lambda trade, now: now.size_count + 1, needs=("size",)),
    "mean_log_size": Tally(
        lambda trade, now: _slow_average(now.mean_log_size, now.log_size, now.size_count), needs=("size",)
    ),
    "relative_size": Series(
        "log_size less its slow average", lambda trade, now: now.log_size - now.mean_log_size, needs=("size",)
    ),
    "mean_log_wait": Tally(
        lambda trade, now: _slow_average(now.mean_log_wait, log(trade.duration + 1e-3), now.trade_count)
    ),
    "pace": Series(
        "log(seconds + 1 ms) less its slow average, over 3",
        lambda trade, now: (log(trade.duration + 1e-3) - now.mean_log_wait) / 3,
    ),
    # The session so far.
    "direction": Series(
        "the sign of the session's last move",
        lambda trade, now: now.sign if trade.change or trade.opens_session else now.direction,
    ),
    "unmoved": Tally(lambda trade, now: 0 if trade.change else 1 if trade.opens_session else now.unmoved + 1),
    "rest": Series("log(1 + trades since the last move)", lambda trade, now: log1p(now.unmoved)),
    **_averages("activity", of="active"),
    **_averages("move", of="log_move"),
    **_stretch("fast"),
    **_stretch("medium"),
    **_stretch("slow"),
    "elapsed": Tally(lambda trade, now: trade.duration + (0 if trade.opens_session else now.elapsed)),
    "session_age": Series(
        "exp(−hours since the session opened × 4)", lambda trade, now: exp(-now.elapsed / 900)
    ),
    # The side and the book.
    "side": Series("1 for a buy, −1 for a sell", lambda trade, now: trade.side, needs=("side",)),
    "buy": Series("1 for a buy, else 0", lambda trade, now: trade.side > 0, needs=("side",)),
    "spread": Series(
        "ask − bid in ticks",
        lambda trade, now: _ticks_between(trade.bid, trade.ask, trade.tick_size, 0.0),
        needs=_QUOTES,
    ),
    "log_spread": Series("log(1 + spread)", lambda trade, now: log1p(now.spread), needs=_QUOTES),
    "mid_distance": Series(
        "asinh of the ticks from the mid-quote up to the price",
        lambda trade, now: asinh(max((trade.price - trade.bid / 2 - trade.ask / 2) / trade.tick_size, -1e15)),
        needs=_QUOTES,
    ),
    "at_quote": Series(
        "1 if the price is still the bid or the ask",
        lambda trade, now: (
            min(abs(trade.price - trade.bid), abs(trade.price - trade.ask)) < 0.25 * trade.tick_size
        ),
        needs=_QUOTES,
    ),
    "to_bid": Series(
        "ticks from the price down to the bid",
        lambda trade, now: _ticks_between(trade.bid, trade.price, trade.tick_size, -_FARTHEST),
        needs=_QUOTES,
    ),
    "to_ask": Series(
        "ticks from the price up to the ask",
        lambda trade, now: _ticks_between(trade.price, trade.ask, trade.tick_size, -_FARTHEST),
        needs=_QUOTES,
    ),
    "imbalance": Series(
        "(bid_size − ask_size) / their sum",
        lambda trade, now: (trade.bid_size - trade.ask_size) / (trade.bid_size + trade.ask_size),
        needs=("bid_size", "ask_size"),
    ),
    "log_bid_size": Series(
        "log of the size at the best bid", lambda trade, now: log(trade.bid_size), needs=("bid_size",)
    ),
    "log_ask_size": Series(
        "log of the size at the best ask", lambda trade, now: log(trade.ask_size), needs=("ask_size",)
    ),
    "log_bid2_size": Series(
        "log of the size at the second bid", lambda trade, now: log(trade.bid2_size), needs=("bid2_size",)
    ),
    "log_ask2_size": Series(
        "log of the size at the second ask", lambda trade, now: log(trade.ask2_size), needs=("ask2_size",)
    ),
    "bid_gap": Series(
        "bid − bid2 in ticks",
        lambda trade, now: _ticks_between(trade.bid2, trade.bid, trade.tick_size, 0.0),
        needs=("bid", "bid2"),
    ),
    "ask_gap": Series(
        "ask2 − ask in ticks",
        lambda trade, now: _ticks_between(trade.ask, trade.ask2, trade.tick_size, 0.0),
        needs=("ask", "ask2"),
    ),
}

SERIES = {name: entry for name, entry in _ENTRIES.items() if isinstance(entry, Series)}
COLUMNS = {name: column for column, name in enumerate(SERIES)}
SERIES_AND_TALLIES = (*SERIES, *(name for name in _ENTRIES if name not in SERIES))
_NOW = np.dtype([(name, np.float64) for name in SERIES_AND_TALLIES])
_apply_formulas = compile_formulas(_ENTRIES)


class Steps(NamedTuple):
    """What the tape has worked out about a run of trades before the series. Each is (trades,)."""

    change: Integers
    outcome: Integers
    duration: Floats
    opens_session: Flags


@exact_kernel
def extend_series(
    steps: Steps, values: Floats, tick_size: float, latest: Floats, last_fields: Floats, out: Singles
) -> None:
    """Write `out`, (trades, SERIES), from `values`, (trades, ticks.FIELDS).

    The state is `latest`, (SERIES_AND_TALLIES,), and `last_fields`, (ticks.FIELDS,).
    """
    now = latest.view(_NOW)[0]
    for row in range(len(values)):
        for field in range(len(last_fields)):
            if values[row, field] > 0 or (field == ticks.SIDE and not np.isnan(values[row, field])):
                last_fields[field] = values[row, field]
        trade = Trade(
            change=steps.change[row],
            outcome=steps.outcome[row],
            duration=steps.duration[row],
            opens_session=steps.opens_session[row],
            tick_size=tick_size,
            price=last_fields[ticks.PRICE],
            size=last_fields[ticks.SIZE],
            side=last_fields[ticks.SIDE],
            bid=last_fields[ticks.BID],
            ask=last_fields[ticks.ASK],
            bid_size=last_fields[ticks.BID_SIZE],
            ask_size=last_fields[ticks.ASK_SIZE],
            bid2=last_fields[ticks.BID2],
            ask2=last_fields[ticks.ASK2],
            bid2_size=last_fields[ticks.BID2_SIZE],
            ask2_size=last_fields[ticks.ASK2_SIZE],
        )
        _apply_formulas(trade, now)
        for column in range(out.shape[1]):
            # A long quiet spell would decay an average into the slow subnormal numbers.
            out[row, column] = latest[column] if abs(latest[column]) > 1e-12 else 0.0

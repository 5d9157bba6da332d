"""The series that covariates are lags of. Each has a value just after every trade.

All of them are computed whatever the models ask for, so that a model added later finds them warm.
A field that a tick lacks keeps its last value, and gives 0 until it has had one.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from streamfilter import ticks
from streamfilter.numerics.compile import Flags, Floats, Integers, Singles, exact_kernel


class Series(NamedTuple):
    """What a series means, and which optional fields of a tick it needs."""

    meaning: str
    needs: tuple[str, ...] = ()


_QUOTES = ("bid", "ask")
_SPEEDS = ("fast", "medium", "slow")
_AVERAGE_RATES = (0.3, 0.05, 0.005)
_PRICE_RATES = (0.4, 0.1, 0.02)


def _averages(name: str, meaning: str, rates: tuple[float, ...], *needs: str) -> dict[str, Series]:
    pairs = zip(_SPEEDS, rates, strict=True)
    return {f"{name}_{speed}": Series(f"{meaning} at rate {rate}", needs) for speed, rate in pairs}


SERIES = {
    "active": Series("1 if the price moved, else 0"),
    "sign": Series("−1, 0 or 1"),
    "up": Series("1 if the price rose, else 0"),
    "change": Series("the outcome"),
    "magnitude": Series("the outcome's absolute value"),
    "log_move": Series("log(1 + ticks moved)"),
    "signed_move": Series("sign × log_move"),
    "log_duration": Series("log(1 + seconds since the trade before)"),
    "zero_duration": Series("1 if it shares the time of the trade before"),
    "log_size": Series("log of the size", ("size",)),
    "relative_size": Series("log_size less its slow average", ("size",)),
    "pace": Series("log(seconds + 1 ms) less its slow average, over 3"),
    "direction": Series("the sign of the session's last move"),
    "rest": Series("log(1 + trades since the last move)"),
    **_averages("activity", "average of active", _AVERAGE_RATES),
    **_averages("move", "average of log_move", _AVERAGE_RATES),
    **_averages("stretch", "asinh of the ticks from the price's average", _PRICE_RATES),
    "session_age": Series("exp(−hours since the session opened × 4)"),
    "side": Series("1 for a buy, −1 for a sell", ("side",)),
    "buy": Series("1 for a buy, else 0", ("side",)),
    "spread": Series("ask − bid in ticks", _QUOTES),
    "log_spread": Series("log(1 + spread)", _QUOTES),
    "mid_distance": Series("asinh of the ticks from the mid-quote up to the price", _QUOTES),
    "at_quote": Series("1 if the price is still the bid or the ask", _QUOTES),
    "to_bid": Series("ticks from the price down to the bid", _QUOTES),
    "to_ask": Series("ticks from the price up to the ask", _QUOTES),
    "imbalance": Series("(bid_size − ask_size) / their sum", ("bid_size", "ask_size")),
    "log_bid_size": Series("log of the size at the best bid", ("bid_size",)),
    "log_ask_size": Series("log of the size at the best ask", ("ask_size",)),
    "log_bid2_size": Series("log of the size at the second bid", ("bid2_size",)),
    "log_ask2_size": Series("log of the size at the second ask", ("ask2_size",)),
    "bid_gap": Series("bid − bid2 in ticks", ("bid", "bid2")),
    "ask_gap": Series("ask2 − ask in ticks", ("ask", "ask2")),
}
COLUMNS = {name: column for column, name in enumerate(SERIES)}

ACTIVE, SIGN, UP, CHANGE, MAGNITUDE, LOG_MOVE, SIGNED_MOVE = range(7)
OUTCOME_SERIES = 7  # the columns before this one are 0 at lags that reach past a session's start
LOG_DURATION, ZERO_DURATION, LOG_SIZE, RELATIVE_SIZE, PACE, _DIRECTION, _REST = range(7, 14)
_ACTIVITY, _MOVE, _STRETCH = (COLUMNS[f"{name}_fast"] for name in ("activity", "move", "stretch"))
_SESSION_AGE, _SIDE, _BUY, _SPREAD, _LOG_SPREAD = (COLUMNS["session_age"] + step for step in range(5))
_MID_DISTANCE, _AT_QUOTE, _TO_BID, _TO_ASK = (COLUMNS["mid_distance"] + step for step in range(4))
_IMBALANCE, _LOG_BID_SIZE = COLUMNS["imbalance"], COLUMNS["log_bid_size"]
_BID_GAP, _ASK_GAP = COLUMNS["bid_gap"], COLUMNS["ask_gap"]
_BOOK_SIZES = (ticks.BID_SIZE, ticks.ASK_SIZE, ticks.BID2_SIZE, ticks.ASK2_SIZE)

# What is carried from trade to trade, beside the series' own last values.
_TRADES, _SIZES, _MEAN_LOG_SIZE, _MEAN_LOG_WAIT, _UNMOVED, _ELAPSED, _MEAN_PRICE = range(7)
CARRIED = _MEAN_PRICE + len(_PRICE_RATES)


class Steps(NamedTuple):
    """What the tape has worked out about a run of trades before the series."""

    change: Integers
    outcome: Integers
    duration: Floats
    opens_session: Flags


@exact_kernel
def extend_series(
    steps: Steps,
    values: Floats,
    tick_size: float,
    latest: Floats,
    carried: Floats,
    fields: Floats,
    out: Singles,
) -> None:
    """Write a row of `out` for each trade. `latest`, `carried` and `fields` hold the state."""
    for row in range(len(values)):
        for field in range(len(fields)):
            if values[row, field] > 0 or (field == ticks.SIDE and not math.isnan(values[row, field])):
                fields[field] = values[row, field]
        carried[_TRADES] += 1
        if steps.opens_session[row]:
            _open_session(fields[ticks.PRICE], latest, carried)
        _follow_outcome(steps.change[row], steps.outcome[row], latest, carried)
        _follow_flow(steps.duration[row], fields, latest, carried)
        _follow_price(fields[ticks.PRICE], tick_size, latest, carried)
        _follow_book(fields, tick_size, latest)
        for column in range(len(latest)):
            # A long quiet spell would decay an average into the slow subnormal numbers.
            out[row, column] = latest[column] if abs(latest[column]) > 1e-12 else 0.0


@exact_kernel
def _open_session(price: float, latest: Floats, carried: Floats) -> None:
    latest[_DIRECTION] = carried[_UNMOVED] = carried[_ELAPSED] = 0.0
    for speed in range(len(_PRICE_RATES)):
        carried[_MEAN_PRICE + speed] = price


@exact_kernel
def _follow_outcome(change: int, outcome: int, latest: Floats, carried: Floats) -> None:
    sign = np.sign(change)
    latest[ACTIVE], latest[SIGN], latest[UP] = abs(sign), sign, sign > 0
    latest[CHANGE], latest[MAGNITUDE] = outcome, abs(outcome)
    latest[LOG_MOVE] = math.log1p(abs(change))
    latest[SIGNED_MOVE] = sign * latest[LOG_MOVE]
    if sign:
        latest[_DIRECTION] = sign
    carried[_UNMOVED] = 0 if sign else carried[_UNMOVED] + 1
    latest[_REST] = math.log1p(carried[_UNMOVED])
    for speed, rate in enumerate(_AVERAGE_RATES):
        weight = max(rate, 1 / carried[_TRADES])
        latest[_ACTIVITY + speed] += weight * (latest[ACTIVE] - latest[_ACTIVITY + speed])
        latest[_MOVE + speed] += weight * (latest[LOG_MOVE] - latest[_MOVE + speed])


@exact_kernel
def _follow_flow(duration: float, fields: Floats, latest: Floats, carried: Floats) -> None:
    latest[LOG_DURATION], latest[ZERO_DURATION] = math.log1p(duration), duration == 0
    log_wait = math.log(duration + 1e-3)
    carried[_MEAN_LOG_WAIT] += (log_wait - carried[_MEAN_LOG_WAIT]) / min(carried[_TRADES], 200)
    latest[PACE] = (log_wait - carried[_MEAN_LOG_WAIT]) / 3
    carried[_ELAPSED] += duration
    latest[_SESSION_AGE] = math.exp(-carried[_ELAPSED] / 900)
    if fields[ticks.SIZE] > 0:
        carried[_SIZES] += 1
        latest[LOG_SIZE] = math.log(fields[ticks.SIZE])
        carried[_MEAN_LOG_SIZE] += (latest[LOG_SIZE] - carried[_MEAN_LOG_SIZE]) / min(carried[_SIZES], 200)
        latest[RELATIVE_SIZE] = latest[LOG_SIZE] - carried[_MEAN_LOG_SIZE]
    latest[_SIDE], latest[_BUY] = fields[ticks.SIDE], fields[ticks.SIDE] > 0


@exact_kernel
def _follow_price(price: float, tick_size: float, latest: Floats, carried: Floats) -> None:
    for speed, rate in enumerate(_PRICE_RATES):
        carried[_MEAN_PRICE + speed] += rate * (price - carried[_MEAN_PRICE + speed])
        latest[_STRETCH + speed] = math.asinh((price - carried[_MEAN_PRICE + speed]) / tick_size)


@exact_kernel
def _ticks_between(lower: float, upper: float, tick_size: float) -> float:
    return min(max(upper - lower, 0.0) / tick_size, 1e6) if lower > 0 and upper > 0 else 0.0


@exact_kernel
def _follow_book(fields: Floats, tick_size: float, latest: Floats) -> None:
    price, bid, ask = fields[ticks.PRICE], fields[ticks.BID], fields[ticks.ASK]
    if bid > 0 and ask > 0:
        latest[_SPREAD] = _ticks_between(bid, ask, tick_size)
        latest[_LOG_SPREAD] = math.log1p(latest[_SPREAD])
        latest[_MID_DISTANCE] = math.asinh(max((price - bid / 2 - ask / 2) / tick_size, -1e15))
        latest[_AT_QUOTE] = min(abs(price - bid), abs(price - ask)) < 0.25 * tick_size
        latest[_TO_BID] = min(max((price - bid) / tick_size, -1e6), 1e6)
        latest[_TO_ASK] = min(max((ask - price) / tick_size, -1e6), 1e6)
    bids, asks = fields[ticks.BID_SIZE], fields[ticks.ASK_SIZE]
    if bids > 0 and asks > 0:
        latest[_IMBALANCE] = (bids - asks) / (bids + asks)
    for level, field in enumerate(_BOOK_SIZES):
        if fields[field] > 0:
            latest[_LOG_BID_SIZE + level] = math.log(fields[field])
    latest[_BID_GAP] = _ticks_between(fields[ticks.BID2], bid, tick_size)
    latest[_ASK_GAP] = _ticks_between(ask, fields[ticks.ASK2], tick_size)

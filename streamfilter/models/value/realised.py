"""The variance that the value has had, measured by pre-averaging (Jacod et al. 2009).

A sum of price changes with the weights 1, 2, ..., width, ..., 2, 1 keeps the value's steps and cancels most
of the noise. Its square, over the sum of the squared weights, is one change's *share* of the variance.

The integrated variance takes a share for each move, with a width that grows with the noise as a realised
kernel's does. Forecasts are judged against a quicker measure, which takes a share for each trade: that of the
narrowest of `WIDTHS` whose total is near the integrated variance.
"""

from __future__ import annotations

import numpy as np

from streamfilter.models.value.records import COUNTER, Fields, Records, Struct, record_type
from streamfilter.numerics.compile import inline, subroutine

WIDTHS = (5, 7, 10, 15, 22, 32, 50, 75, 110, 165, 250)  # in trades
_WIDTH_COUNT = len(WIDTHS)
_NEAR = 1.2
_LEAST_WIDTH, _FIRST_WIDTH, _MOST_WIDTH = 4, 8, 64  # in moves
_BANDWIDTH = 3.5  # the width, in moves, per (squared moves / variance) ** 0.4
_WIDTH_EVERY = 32  # moves; a width that changed quickly would count some of a jump twice, or not at all
_KEPT = 0.9995  # of the totals, at each move
_USUAL_SHARES, _USUAL_MOVES = 25.0, 6.0  # multiples of the mean beyond which a jump would distort the totals
_LARGEST_CHANGE = 1e12  # ticks, so that the running sums stay exact
_MOVES_KEPT, _TRADES_KEPT = 2 * _MOST_WIDTH, 512

_PER_WIDTH = {"width": [str(width) for width in WIDTHS]}
FIELDS: Fields = {
    "integrated": float,  # in the units of the price, squared; all else is in ticks
    "moves": COUNTER,
    "width": range(_LEAST_WIDTH, _MOST_WIDTH + 1),
    "total_moves": float,
    "total_squares": float,
    "total_shares": float,
    "recent_moves": {"slot": _MOVES_KEPT},
    "trades": COUNTER,
    "chosen": range(_WIDTH_COUNT),
    "recent_changes": {"slot": _TRADES_KEPT},
    "recent_times": {"slot": _TRADES_KEPT},
    "sums": _PER_WIDTH,
    "slopes": _PER_WIDTH,  # by which the sums last changed
    "totals": _PER_WIDTH,
}
REALISED = record_type(FIELDS)


def new_realised() -> Records:
    """Return the measures before any trade."""
    realised = np.zeros(1, REALISED)
    realised["width"] = _FIRST_WIDTH
    return realised


def regrid(realised: Records, ticks_per_old_tick: float) -> None:
    """Go over to a new tick size."""
    realised["recent_moves"] *= ticks_per_old_tick
    for name in ("total_squares", "total_shares", "totals"):
        realised[name] *= ticks_per_old_tick**2
    # These must hold whole numbers.
    realised["recent_changes"] = realised["sums"] = realised["slopes"] = 0


@inline
def _share(weighted_sum: float, width: int) -> float:
    return 3 * weighted_sum * weighted_sum / (width * (2 * width * width + 1))


@inline
def usual_move(move: float, typical_move: float) -> float:
    """Return a move, with a jump cut down."""
    return min(max(move, -_USUAL_MOVES * typical_move), _USUAL_MOVES * typical_move)


@inline
def quick_share(realised: Struct, typical_move: float) -> float:
    """Return the last move's share by the narrowest triangle, which keeps some noise but hardly lags."""
    weighted_sum = 0.0
    for lag, weight in enumerate((1, 2, 1)):
        move = realised.recent_moves[(realised.moves - 1 - lag) % _MOVES_KEPT]
        weighted_sum += weight * usual_move(move, typical_move)
    return _share(weighted_sum, 2)


@inline
def _largest_usual_share(realised: Struct, typical_move: float) -> float:
    return float(_USUAL_SHARES * realised.total_shares / max(realised.total_moves, 1.0) + typical_move**2)


@subroutine
def measure_move(realised: Struct, move: float, typical_move: float, tick_size: float) -> float:
    """Add a move's share to the integrated variance, and return it with a jump cut down."""
    realised.recent_moves[realised.moves % _MOVES_KEPT] = move
    width, weighted_sum = realised.width, 0.0
    for lag in range(2 * width - 1):
        weight = width - abs(lag + 1 - width)
        weighted_sum += weight * realised.recent_moves[(realised.moves - lag) % _MOVES_KEPT]
    share = _share(weighted_sum, width)
    realised.integrated += share * tick_size * tick_size
    realised.moves += 1

    share = min(share, _largest_usual_share(realised, typical_move))
    realised.total_moves = _KEPT * realised.total_moves + 1
    realised.total_squares = _KEPT * realised.total_squares + usual_move(move, typical_move) ** 2
    realised.total_shares = _KEPT * realised.total_shares + share
    for index in range(_WIDTH_COUNT):
        realised.totals[index] *= _KEPT
    if realised.moves % _WIDTH_EVERY == 0:
        _choose_widths(realised)
    return share


@subroutine
def _choose_widths(realised: Struct) -> None:
    wanted = _BANDWIDTH * (realised.total_squares / realised.total_shares) ** 0.4
    width = realised.width + (wanted > realised.width + 1) - (wanted < realised.width - 1)
    realised.width = min(max(width, _LEAST_WIDTH), _MOST_WIDTH)
    realised.chosen = 0
    for index in range(1, _WIDTH_COUNT):
        if realised.totals[realised.chosen] > max(_NEAR * realised.total_shares, realised.totals[index]):
            realised.chosen = index


@inline
def unmeasured_trades(realised: Struct) -> int:
    """Return how many of the last trades wait for later ones to complete their triangles."""
    return int(2 * WIDTHS[realised.chosen] - 2)


@subroutine
def measure_trade(
    realised: Struct, change: float, time: float, typical_move: float
) -> tuple[int, float, float]:
    """Take a trade. Return the number, time and share of the earlier one at which its triangle begins."""
    now, changes = realised.trades, realised.recent_changes
    changes[now % _TRADES_KEPT] = min(max(change, -_LARGEST_CHANGE), _LARGEST_CHANGE)
    realised.recent_times[now % _TRADES_KEPT] = time
    realised.trades += 1
    largest = _largest_usual_share(realised, typical_move) * realised.width
    for index, width in enumerate(WIDTHS):
        middle, oldest = changes[(now - width) % _TRADES_KEPT], changes[(now - 2 * width) % _TRADES_KEPT]
        realised.slopes[index] += changes[now % _TRADES_KEPT] - 2 * middle + oldest
        realised.sums[index] += realised.slopes[index]
        realised.totals[index] += min(_share(realised.sums[index], width), largest / width)
    width, first = WIDTHS[realised.chosen], now - unmeasured_trades(realised)
    return first, realised.recent_times[first % _TRADES_KEPT], _share(realised.sums[realised.chosen], width)

"""What the count tables see: continuous inputs, and the contexts that pick a cell in each table.

Everything signed is mirrored so that the last move was up, which lets rises and falls share their counts.
"""

from __future__ import annotations

import math
import re
from typing import Any, NamedTuple

import numpy as np

from streamfilter.numerics.compile import Floats, Singles, exact_kernel

_SPEEDS = ("fast", "medium", "slow")
UNSIGNED = (
    *(f"{name}[{lag}]" for name in ("active", "log_move", "log_duration", "relative_size") for lag in (1, 2)),
    *(f"{name}_{speed}[1]" for name in ("activity", "move") for speed in _SPEEDS),
    *(f"{name}[1]" for name in ("zero_duration", "pace", "rest", "session_age", "log_spread", "at_quote")),
)
SIGNED = (
    *(f"{name}[{lag}]" for name in ("sign", "side") for lag in (1, 2)),
    *(f"stretch_{speed}[1]" for speed in _SPEEDS),
    *(f"{name}[1]" for name in ("signed_move", "mid_distance", "imbalance")),
)
_FOR_CONTEXTS = (
    *(f"{name}[{lag}]" for name in ("change", "change@move") for lag in (1, 2, 3)),
    *(
        "zero_duration[2]",
        "zero_duration[3]",
        "side[3]",
        "direction[1]",
        "to_bid[1]",
        "to_ask[1]",
        "log_size[1]",
    ),
)
COVARIATES = (*UNSIGNED, *SIGNED, *_FOR_CONTEXTS)
INPUTS = ("intercept", *UNSIGNED, *SIGNED, "turns_back", "quote_beyond_edge", "quote_before_edge")
_UNSIGNED, _SIGNED = len(UNSIGNED), len(SIGNED)
_TURNS_BACK, _QUOTE_BEYOND_EDGE, _QUOTE_BEFORE_EDGE = range(1 + _UNSIGNED + _SIGNED, len(INPUTS))

# A row of the covariates as a record, in which `change@move[2]` is `change_move_2`.
RECENT = np.dtype([("_".join(re.findall(r"\w+", name)), np.float32) for name in COVARIATES])
Recent = Any


class Keys(NamedTuple):
    """One table for each field, and the key of the present context in it."""

    two_changes: int
    three_changes: int
    two_moves: int
    path_of_moves: int
    room_to_quotes: int
    quotes_and_side: int
    pace_and_size: int
    rest_and_pace: int
    stretch: int
    eighth: int  # prices cluster on round fractions
    last_digit: int
    price: int  # orders rest at particular prices
    price_and_side: int
    exact_size: int
    burst: int
    three_sides: int
    between_ticks: int  # a print between ticks leans towards one of them
    fine_pace: int


TABLES = Keys._fields


class Digit(NamedTuple):
    """One of `base` possibilities, numbered from 0."""

    value: int
    base: int


@exact_kernel
def last_direction(recent: Recent) -> int:
    """Return the sign of the last move, or 1 before the first."""
    return -1 if recent.direction_1 < 0 else 1


@exact_kernel
def write_inputs(row: Singles, recent: Recent, turn: int, edge: int, inputs: Floats) -> None:
    """Write the `INPUTS` for a move that goes on (`turn` 1) or back (−1) and may reach `edge` ticks.

    `row` is (COVARIATES,), and `recent` is the same by name.
    """
    sign = turn * last_direction(recent)
    inputs[0] = 1.0
    for index in range(_UNSIGNED + _SIGNED):
        inputs[1 + index] = row[index] if index < _UNSIGNED else sign * row[index]
    room = np.rint(recent.to_ask_1 if sign > 0 else recent.to_bid_1)
    quoted = edge > 0 and recent.log_spread_1 > 0
    inputs[_TURNS_BACK] = turn < 0
    inputs[_QUOTE_BEYOND_EDGE] = quoted and room >= edge
    inputs[_QUOTE_BEFORE_EDGE] = quoted and 0 < room < edge


@exact_kernel
def _rounded(value: float, reach: int) -> Digit:
    """Return the nearest whole number within ±reach."""
    return Digit(int(np.rint(min(max(value, -reach), reach))) + reach, 2 * reach + 1)


@exact_kernel
def _flag(holds: bool) -> Digit:
    return Digit(int(holds), 2)


@exact_kernel
def _key(*digits: Digit) -> int:
    """Return the number with these digits. Most are smaller than a table, and so cannot collide in it."""
    key = 0
    for digit in digits:
        key = key * digit.base + digit.value
    return key


@exact_kernel
def find_keys(recent: Recent, level: int, off_grid: float) -> Keys:
    """Return the contexts after a trade whose price is `level + off_grid` ticks.

    A suffix is a lag: `change_2` is the outcome of the trade before last, and `move_2` that of the move
    before last.
    """
    mirror = last_direction(recent)
    change_1 = _rounded(mirror * recent.change_1, 3)
    change_2 = _rounded(mirror * recent.change_2, 3)
    change_3 = _rounded(mirror * recent.change_3, 3)
    moved_1, moved_2 = _flag(recent.change_1 != 0), _flag(recent.change_2 != 0)
    move_1 = mirror * recent.change_move_1
    move_2 = mirror * recent.change_move_2
    move_3 = mirror * recent.change_move_3
    side_1 = _rounded(mirror * recent.side_1, 1)
    side_2 = _rounded(mirror * recent.side_2, 1)
    side_3 = _rounded(mirror * recent.side_3, 1)
    same_time_1 = _flag(recent.zero_duration_1 > 0)
    same_time_2 = _flag(recent.zero_duration_2 > 0)
    same_time_3 = _flag(recent.zero_duration_3 > 0)
    to_bid, to_ask = np.float64(recent.to_bid_1), np.float64(recent.to_ask_1)
    ahead, behind = (to_ask, to_bid) if mirror > 0 else (to_bid, to_ask)
    # The scales and shifts spread each series' usual range over its digit.
    pace = _rounded(1.5 * recent.pace_1, 2)
    size = _rounded(recent.relative_size_1 - 0.5, 2)
    rest = _rounded(1.5 * recent.rest_1 - 3, 3)
    fast_stretch = _rounded(2.0 * mirror * recent.stretch_fast_1, 8)
    medium_stretch = _rounded(1.5 * mirror * recent.stretch_medium_1, 8)
    price = 2 * level + (mirror > 0)
    is_off_grid = _flag(off_grid != 0)

    return Keys(
        two_changes=_key(change_1, change_2),
        three_changes=_key(change_1, change_2, change_3),
        two_moves=_key(_rounded(move_1, 3), _rounded(move_2, 3), moved_1),
        path_of_moves=_key(
            _rounded(move_1, 3), _rounded(move_1 + move_2, 3), _rounded(move_1 + move_2 + move_3, 3)
        ),
        room_to_quotes=_key(_rounded(ahead, 4), _rounded(behind, 4)),
        quotes_and_side=_key(_rounded(ahead, 3), _rounded(behind, 3), side_1, moved_1),
        pace_and_size=_key(pace, size, side_1),
        rest_and_pace=_key(rest, pace, _rounded(move_1, 2)),
        stretch=_key(fast_stretch, medium_stretch),
        eighth=mirror * level % 8,
        last_digit=mirror * level % 10,
        price=price,
        price_and_side=_key(Digit(price % 2**40, 2**40), side_1, moved_1),
        exact_size=math.floor(1000.0 * recent.log_size_1),
        burst=_key(same_time_1, same_time_2, same_time_3, moved_1, moved_2),
        three_sides=_key(side_1, side_2, side_3, change_1, same_time_1),
        between_ticks=_key(_rounded(8 * mirror * off_grid, 4), change_1, is_off_grid),
        fine_pace=_key(_rounded(4.0 * recent.pace_1, 8), change_1, is_off_grid),
    )

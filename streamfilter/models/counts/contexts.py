"""What the count tables see: continuous inputs, and the contexts that pick a cell in each table.

Everything signed is mirrored so that the last move was up, which lets rises and falls share their counts.
"""

from __future__ import annotations

import math

import numpy as np

from streamfilter.numerics.compile import Floats, Integers, Singles, exact_kernel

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
INPUTS = 1 + len(UNSIGNED) + len(SIGNED) + 3
CONTEXTS = 18

_UNSIGNED, _SIGNED = len(UNSIGNED), len(SIGNED)
_CHANGE, _MOVE, _SIDE, _SIDE_3, _ZERO, _ZERO_2 = map(
    COVARIATES.index,
    ("change[1]", "change@move[1]", "side[1]", "side[3]", "zero_duration[1]", "zero_duration[2]"),
)
_PACE, _REST, _SIZE, _LOG_SIZE, _STRETCH, _SPREAD = map(
    COVARIATES.index,
    ("pace[1]", "rest[1]", "relative_size[1]", "log_size[1]", "stretch_fast[1]", "log_spread[1]"),
)
_DIRECTION, _TO_BID, _TO_ASK = map(COVARIATES.index, ("direction[1]", "to_bid[1]", "to_ask[1]"))


@exact_kernel
def last_direction(row: Singles) -> int:
    """Return the sign of the last move, or 1 before the first."""
    return -1 if row[_DIRECTION] < 0 else 1


@exact_kernel
def write_inputs(row: Singles, turn: int, edge: int, inputs: Floats) -> None:
    """Write a regression's inputs for a move that goes on (`turn` 1) or back (−1) and may reach `edge`."""
    sign = turn * last_direction(row)
    inputs[0] = 1.0
    for index in range(_UNSIGNED + _SIGNED):
        inputs[1 + index] = row[index] if index < _UNSIGNED else sign * row[index]
    room = np.rint(row[_TO_ASK] if sign > 0 else row[_TO_BID])
    quoted = edge > 0 and row[_SPREAD] > 0
    inputs[-3], inputs[-2], inputs[-1] = turn < 0, quoted and room >= edge, quoted and 0 < room < edge


@exact_kernel
def _digit(value: float, reach: int) -> int:
    """Return the nearest whole number within ±reach, shifted to start from 0."""
    return int(np.rint(min(max(value, -reach), reach))) + reach


@exact_kernel
def write_keys(row: Singles, level: int, off_grid: float, keys: Integers) -> None:
    """Write each table's key. Most are digits of a number smaller than the table, so they cannot collide."""
    mirror = last_direction(row)
    last, second, third = (
        _digit(np.float64(mirror * row[_CHANGE]), 3),
        _digit(np.float64(mirror * row[_CHANGE + 1]), 3),
        _digit(np.float64(mirror * row[_CHANGE + 2]), 3),
    )
    move, move_2, move_3 = (
        1.0 * mirror * row[_MOVE],
        1.0 * mirror * row[_MOVE + 1],
        1.0 * mirror * row[_MOVE + 2],
    )
    ahead, behind = np.float64(row[_TO_ASK]), np.float64(row[_TO_BID])
    if mirror < 0:
        ahead, behind = behind, ahead
    side, moved, zero = int(mirror * row[_SIDE]) + 1, int(last != 3), int(row[_ZERO])
    pace, size, rest = (
        _digit(1.5 * row[_PACE], 2),
        _digit(row[_SIZE] - 0.5, 2),
        _digit(1.5 * row[_REST] - 3, 3),
    )
    place = 2 * level + (mirror > 0)

    keys[0] = last * 7 + second
    keys[1] = keys[0] * 7 + third
    keys[2] = (_digit(move, 3) * 7 + _digit(move_2, 3)) * 2 + moved
    keys[3] = (_digit(move, 3) * 7 + _digit(move + move_2, 3)) * 7 + _digit(move + move_2 + move_3, 3)
    keys[4] = _digit(ahead, 4) * 9 + _digit(behind, 4)
    keys[5] = ((_digit(ahead, 3) * 7 + _digit(behind, 3)) * 3 + side) * 2 + moved
    keys[6] = (pace * 5 + size) * 3 + side
    keys[7] = (rest * 5 + pace) * 5 + _digit(move, 2)
    keys[8] = _digit(2.0 * mirror * row[_STRETCH], 8) * 17 + _digit(1.5 * mirror * row[_STRETCH + 1], 8)
    keys[9] = mirror * level % 8  # prices cluster on round fractions
    keys[10] = mirror * level % 10
    keys[11] = place  # and orders rest at particular prices
    keys[12] = (place % 2**40 * 3 + side) * 2 + moved
    keys[13] = math.floor(1000.0 * row[_LOG_SIZE])
    keys[14] = ((zero * 2 + int(row[_ZERO_2])) * 2 + int(row[_ZERO_2 + 1])) * 4 + moved * 2 + (second != 3)
    sides = (side * 3 + int(mirror * row[_SIDE + 1]) + 1) * 3 + int(mirror * row[_SIDE_3]) + 1
    keys[15] = (sides * 7 + last) * 2 + zero
    between = _digit(8 * mirror * off_grid, 4)  # a print between ticks leans towards one of them
    keys[16] = (between * 7 + last) * 2 + (off_grid != 0)
    keys[17] = (_digit(4.0 * row[_PACE], 8) * 7 + last) * 2 + (off_grid != 0)

"""Prices that favour round numbers (Scott and Zeng, §4.1 and appendix A), on any grid.

Two steps in ticks define the rule: 2 and 4 for the paper's quarters and halves, 5 and 10 for nickels and
dimes. A price off the fine step moves with probability α to the nearest fine step that is not a coarse
one, and with probability β to the nearest coarse step. Without clustering every residue is equally
common, so the excess of each class estimates α and β: the method of relative frequency.
"""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from streamfilter.messages import Posterior
from streamfilter.numerics.compile import Floats, inline, subroutine

NAMES = ("alpha", "beta")
# Rows of the tally: prices in α's class, in β's class, and all prices.
_ALL = 2
# Its columns. A block of trades ends when the value has travelled far enough to forget its residue.
_COUNT, _IN_BLOCK, _SQUARES, _PRODUCTS, _SHARE, _FIXED = range(6)
# The last row has no share and nothing fixed, and keeps these there instead.
_KEPT, _BLOCK_START = _SHARE, _FIXED
_UNCLUSTERED_TRADES = 50.0  # imagined before the first, so that early prices are not ruled out
_LEAST_STAYING = 0.01


def move_table(steps: tuple[int, ...]) -> Floats:
    """Return (2, residues, moves): where α's and β's rules send each residue, by moves centred on zero."""
    if not steps:
        return np.ones((2, 1, 1))
    fine, coarse = steps
    moves = np.arange(-coarse, coarse + 1)
    table = np.zeros((2, coarse, len(moves)))
    for residue in range(coarse):
        on_fine, on_coarse = (residue + moves) % fine == 0, (residue + moves) % coarse == 0
        for rule, allowed in enumerate((on_fine & ~on_coarse, on_coarse)):
            nearest = allowed & (abs(moves) == abs(moves[allowed]).min()) if residue % fine else moves == 0
            table[rule, residue] = nearest / nearest.sum()
    unused = coarse - abs(moves[table.any(axis=(0, 1))]).max()
    return table[:, :, unused : len(moves) - unused].copy()


def new_tally(steps: tuple[int, ...], fixed: Mapping[str, float], memory: float) -> Floats:
    """Return the counts before any trade."""
    tally = np.zeros((3, 6))
    if steps:
        fine, coarse = steps
        tally[:_ALL, _SHARE] = 1 / fine - 1 / coarse, 1 / coarse
        tally[:_ALL, _FIXED] = [fixed.get(name, -1.0) for name in NAMES]
        tally[_ALL, _KEPT] = math.exp(-1 / memory)
    return tally


def clear_tally(tally: Floats) -> None:
    """Forget every price."""
    tally[:, :_SHARE] = 0


def load_tally(tally: Floats, saved: Floats) -> None:
    """Take over saved counts, but not the rate of forgetting, which is a setting."""
    tally[:, :_SHARE], tally[_ALL, _BLOCK_START] = saved[:, :_SHARE], saved[_ALL, _BLOCK_START]


@inline
def move_reach(moves: Floats) -> int:
    """The furthest that clustering moves a price."""
    return int(moves.shape[2] // 2)


@inline
def move_terms(moves: Floats, level: int, move: int) -> tuple[float, float, float]:
    """The p, q and r of p + qα + rβ, the probability that a price at this level makes this move."""
    if moves.shape[1] == 1:
        return 1.0, 0.0, 0.0
    residue, column, stays = level % moves.shape[1], move + move_reach(moves), 1.0 * (move == 0)
    return stays, moves[0, residue, column] - stays, moves[1, residue, column] - stays


@subroutine
def count_price(tally: Floats, moves: Floats, level: int, value: float) -> tuple[float, float]:
    """Add a price to the tally, and return the α and β to use for the next."""
    residue, kept = level % moves.shape[1], tally[_ALL, _KEPT]
    if abs(value - tally[_ALL, _BLOCK_START]) > 2 * moves.shape[1]:
        tally[_ALL, _BLOCK_START] = value
        for row in range(3):
            tally[row, _SQUARES] += tally[row, _IN_BLOCK] ** 2
            tally[row, _PRODUCTS] += tally[row, _IN_BLOCK] * tally[_ALL, _IN_BLOCK]
            tally[row, _IN_BLOCK] = 0.0
    on_fine = moves[1, residue, move_reach(moves)] == 1
    for row, counted in enumerate((on_fine and residue != 0, residue == 0, True)):
        for column in (_COUNT, _IN_BLOCK):
            tally[row, column] = kept * tally[row, column] + counted
        for column in (_SQUARES, _PRODUCTS):
            tally[row, column] *= kept * kept
    alpha, beta = _plug_in(tally, 0), _plug_in(tally, 1)
    fixed = max(tally[0, _FIXED], 0.0) + max(tally[1, _FIXED], 0.0)
    shrink = min(1.0, (1 - _LEAST_STAYING) * (1 - fixed) / max(alpha + beta - fixed, 1e-12))
    return alpha * (shrink if tally[0, _FIXED] < 0 else 1), beta * (shrink if tally[1, _FIXED] < 0 else 1)


@inline
def _plug_in(tally: Floats, row: int) -> float:
    if tally[row, _FIXED] >= 0:
        return float(tally[row, _FIXED])
    excess = tally[row, _COUNT] - tally[row, _SHARE] * tally[_ALL, _COUNT]
    movable = (1 - tally[0, _SHARE] - tally[1, _SHARE]) * (tally[_ALL, _COUNT] + _UNCLUSTERED_TRADES)
    return float(max(excess / movable, 0.0))


def estimates(tally: Floats) -> dict[str, Posterior]:
    """Return α and β where they are not fixed, with standard errors from the spread between blocks."""
    trades, open_trades, squared_trades = tally[_ALL, :_PRODUCTS].tolist()
    if not trades:
        return {}
    movable = 1 - float(tally[:_ALL, _SHARE].sum())
    blocks = trades**2 / (squared_trades + open_trades**2)
    found = {}
    for name, (count, in_block, squares, products, share, fixed) in zip(NAMES, tally.tolist(), strict=False):
        frequency = count / trades
        spread = squares - 2 * frequency * products + frequency**2 * squared_trades
        spread += (in_block - frequency * open_trades) ** 2
        # A few blocks say little about their own spread: the last term is a uniform's variance at one block.
        variance = max(spread, count * (1 - frequency)) / (trades * movable) ** 2 + 1 / (12 * blocks**3)
        if fixed < 0:
            found[name] = Posterior(min(max((frequency - share) / movable, 0.0), 1.0), math.sqrt(variance))
    return found

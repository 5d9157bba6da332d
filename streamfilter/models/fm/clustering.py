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
from streamfilter.models.fm.arrays import (
    ALL_PRICES,
    ALPHA_CLASS,
    BETA_CLASS,
    IN_BLOCK,
    PRICES,
    PRODUCTS,
    SQUARES,
    Filter,
)
from streamfilter.numerics.compile import Floats, inline, subroutine

CLUSTERING_NAMES = ("alpha", "beta")
_SHARE, _FIXED = range(2)  # columns of the class table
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


def class_table(steps: tuple[int, ...], fixed: Mapping[str, float]) -> Floats:
    """Return (classes, 2): each one's share of unclustered prices, and its fixed parameter or else −1."""
    classes = np.zeros((len(CLUSTERING_NAMES), 2))
    if steps:
        fine, coarse = steps
        classes[:, _SHARE] = 1 / fine - 1 / coarse, 1 / coarse
        classes[:, _FIXED] = [fixed.get(name, -1.0) for name in CLUSTERING_NAMES]
    return classes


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
    return stays, moves[ALPHA_CLASS, residue, column] - stays, moves[BETA_CLASS, residue, column] - stays


@subroutine
def count_price(f: Filter, level: int) -> tuple[float, float]:
    """Add a price to the tally, and return the α and β to use for the next."""
    s, tally, moves = f.scalars[0], f.tally, f.moves
    residue, kept = level % moves.shape[1], s.tally_kept
    if abs(s.value - s.block_start) > 2 * moves.shape[1]:
        s.block_start = s.value
        for row in range(ALL_PRICES + 1):
            tally[row, SQUARES] += tally[row, IN_BLOCK] ** 2
            tally[row, PRODUCTS] += tally[row, IN_BLOCK] * tally[ALL_PRICES, IN_BLOCK]
            tally[row, IN_BLOCK] = 0.0
    on_fine = moves[BETA_CLASS, residue, move_reach(moves)] == 1
    for row, counted in enumerate((on_fine and residue != 0, residue == 0, True)):
        for column in (PRICES, IN_BLOCK):
            tally[row, column] = kept * tally[row, column] + counted
        for column in (SQUARES, PRODUCTS):
            tally[row, column] *= kept * kept
    alpha, beta = _plug_in(tally, f.classes, ALPHA_CLASS), _plug_in(tally, f.classes, BETA_CLASS)
    fixed_alpha, fixed_beta = f.classes[ALPHA_CLASS, _FIXED], f.classes[BETA_CLASS, _FIXED]
    fixed = max(fixed_alpha, 0.0) + max(fixed_beta, 0.0)
    shrink = min(1.0, (1 - _LEAST_STAYING) * (1 - fixed) / max(alpha + beta - fixed, 1e-12))
    return alpha * (shrink if fixed_alpha < 0 else 1), beta * (shrink if fixed_beta < 0 else 1)


@inline
def _plug_in(tally: Floats, classes: Floats, row: int) -> float:
    if classes[row, _FIXED] >= 0:
        return float(classes[row, _FIXED])
    trades = tally[ALL_PRICES, PRICES]
    excess = tally[row, PRICES] - classes[row, _SHARE] * trades
    movable = 1 - classes[ALPHA_CLASS, _SHARE] - classes[BETA_CLASS, _SHARE]
    return float(max(excess / (movable * (trades + _UNCLUSTERED_TRADES)), 0.0))


def clustering_estimates(f: Filter) -> dict[str, Posterior]:
    """Return α and β where they are not fixed, with standard errors from the spread between blocks."""
    trades, open_trades, squared_trades = f.tally[ALL_PRICES, [PRICES, IN_BLOCK, SQUARES]].tolist()
    if not trades:
        return {}
    movable = 1 - float(f.classes[:, _SHARE].sum())
    blocks = trades**2 / (squared_trades + open_trades**2)
    found = {}
    for row, name in enumerate(CLUSTERING_NAMES):
        count, in_block, squares, products = f.tally[row, [PRICES, IN_BLOCK, SQUARES, PRODUCTS]].tolist()
        share, fixed = f.classes[row, [_SHARE, _FIXED]].tolist()
        frequency = count / trades
        spread = squares - 2 * frequency * products + frequency**2 * squared_trades
        spread += (in_block - frequency * open_trades) ** 2
        # A few blocks say little about their own spread: the last term is a uniform's variance at one block.
        variance = max(spread, count * (1 - frequency)) / (trades * movable) ** 2 + 1 / (12 * blocks**3)
        if fixed < 0:
            found[name] = Posterior(min(max((frequency - share) / movable, 0.0), 1.0), math.sqrt(variance))
    return found

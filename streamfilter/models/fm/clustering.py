"""Prices that favour round numbers (Scott and Zeng, §4.1 and appendix A), on any grid.

Two steps in ticks define the rule: 2 and 4 for the paper's quarters and halves, 5 and 10 for nickels and
dimes. A price off the fine step moves with probability α to the nearest fine step that is not a coarse
one, and with probability β to the nearest coarse step. Without clustering every residue is equally
common, so the excess of each class estimates α and β: the method of relative frequency.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from streamfilter.models.fm.arrays import (
    ALL_PRICES,
    ALPHA,
    ALPHA_CLASS,
    BETA,
    BETA_CLASS,
    IN_BLOCK,
    PRICES,
    PRODUCTS,
    SQUARES,
    WEIGHT,
    Scalars,
)
from streamfilter.models.fm.lanes import block_of, total
from streamfilter.numerics.compile import Floats, Singles, inline, subroutine

CLUSTERING_NAMES = ("alpha", "beta")
SHARE, FIXED = range(2)  # columns of the class table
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
        classes[:, SHARE] = 1 / fine - 1 / coarse, 1 / coarse
        classes[:, FIXED] = [fixed.get(name, -1.0) for name in CLUSTERING_NAMES]
    return classes


@inline
def move_terms(moves: Floats, level: int, move: int) -> tuple[float, float, float]:
    """The p, q and r of p + qα + rβ, the probability that a price at this level makes this move."""
    residue, column, stays = level % moves.shape[1], move + (moves.shape[2] >> 1), 1.0 * (move == 0)
    return stays, moves[ALPHA_CLASS, residue, column] - stays, moves[BETA_CLASS, residue, column] - stays


@subroutine
def _count_price(s: Scalars, moves: Floats) -> None:
    tally, residue, kept = s.tally, s.last_level % moves.shape[1], s.tally_kept
    # Until it has moved one coarse step either way, a walk is on average equally long at every residue.
    if abs(s.value - s.block_start) > moves.shape[1]:
        s.block_start = s.value
        for row in range(ALL_PRICES + 1):
            tally[row, SQUARES] += tally[row, IN_BLOCK] * tally[row, IN_BLOCK]
            tally[row, PRODUCTS] += tally[row, IN_BLOCK] * tally[ALL_PRICES, IN_BLOCK]
            tally[row, IN_BLOCK] = 0.0
    on_fine = moves[BETA_CLASS, residue, moves.shape[2] >> 1] == 1
    for row, counted in enumerate((on_fine and residue != 0, residue == 0, True)):
        tally[row, PRICES] = kept * tally[row, PRICES] + counted
        tally[row, IN_BLOCK] = kept * tally[row, IN_BLOCK] + counted
        tally[row, SQUARES] *= kept * kept
        tally[row, PRODUCTS] *= kept * kept


@inline
def _plug_in(s: Scalars, row: int) -> float:
    if s.classes[row, FIXED] >= 0:
        return float(s.classes[row, FIXED])
    trades = s.tally[ALL_PRICES, PRICES]
    excess = s.tally[row, PRICES] - s.classes[row, SHARE] * trades
    movable = 1 - s.classes[ALPHA_CLASS, SHARE] - s.classes[BETA_CLASS, SHARE]
    return float(max(excess / (movable * (trades + _UNCLUSTERED_TRADES)), 0.0))


@subroutine
def estimate_clustering(s: Scalars, memory: Singles, moves: Floats) -> None:
    """Find the α and β for the next price: from the tally with the last one in it, or from the lanes."""
    if not s.counting:
        s.alpha = s.beta = 0.0
        for index in range(len(memory)):
            block = block_of(memory, index, 0)
            s.alpha += total(block[WEIGHT] * block[ALPHA])
            s.beta += total(block[WEIGHT] * block[BETA])
        return
    _count_price(s, moves)
    alpha, beta = _plug_in(s, ALPHA_CLASS), _plug_in(s, BETA_CLASS)
    fixed_alpha, fixed_beta = s.classes[ALPHA_CLASS, FIXED], s.classes[BETA_CLASS, FIXED]
    fixed = max(fixed_alpha, 0.0) + max(fixed_beta, 0.0)
    shrink = min(1.0, (1 - _LEAST_STAYING) * (1 - fixed) / max(alpha + beta - fixed, 1e-12))
    s.alpha, s.beta = alpha * (shrink if fixed_alpha < 0 else 1), beta * (shrink if fixed_beta < 0 else 1)

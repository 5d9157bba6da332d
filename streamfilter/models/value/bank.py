"""A bank of filters for the side of the market on which the price stands.

A trade that changes the price is a *move*. It happens at the bid (side −1) or the ask (side +1), and

    move = half spread × (side − last side) + impact × side + step,

rounded to a tick and given that it is not zero. The step is Student's t, and the side a Markov chain. So each
*cell*, a combination of the values in `GRID`, has an exact two-state filter. The cells are the whole prior,
and Bayes's rule weighs them.

Lengths are multiples of the typical move, an average of the moves so far, so one grid suits any instrument.
The step's scale follows the gradient of each cell's log likelihood (Creal, Koopman and Lucas 2013).
"""

from __future__ import annotations

import math
from itertools import product

import numpy as np

from streamfilter.models.value.records import COUNTER, Fields, Records, Struct, record_type
from streamfilter.models.value.student import student_between
from streamfilter.numerics.compile import inline, subroutine
from streamfilter.numerics.elementary import exp, f32, log

GRID = {
    "half_spread": (0.15, 0.45, 0.7, 1.0, 1.5),  # in typical moves; it is never under half a tick
    "persistence": (0.1, 0.3, 0.55, 0.8),  # the chance that a move is on the same side as the last
    "impact": (0.0, 0.5),  # in typical moves
    "trade_clock": (0.3, 1.0),  # the share of the step's variance that does not depend on the time it took
    "fading": (0.0, 0.15),  # the chance at each repeated price that the side is drawn afresh
}
HALF_SPREAD, PERSISTENCE, IMPACT, TRADE_CLOCK, FADING = np.array(list(product(*GRID.values()))).T.copy()
CELLS = len(HALF_SPREAD)

BURST = 0.002  # a wait under this share of the mean time between moves belongs to the same order
SWEEP = 0.9  # where trades have an impact, the chance that a move in a burst just walks on through the book
GAP_RATE, TYPICAL_RATE, _SCALE_RATE = 0.02, 0.01, 0.02  # at which the averages follow the moves
LARGEST_COUNTED = 4.0  # typical moves; a jump must not widen the spread
_FIRST_SCALE, _LEAST_SCALE, _MOST_SCALE = 0.5, 0.1, 3.0  # in typical moves
_LEAST_CHANCE = 1e-30  # so that no price is impossible
_QUOTE_ROUNDING = 1 / 12  # ticks squared, since the quotes lie on the grid and the value does not

_PER_CELL = {"cell": CELLS}
FIELDS: Fields = {
    "moves": COUNTER,
    "typical_move": float,  # in ticks
    "mean_gap": float,  # seconds between moves
    "since_move": float,  # seconds
    "kept": float,  # the share of the log weights that is left after the trades since the last move
    "likeliest": range(CELLS),
    "at_ask": _PER_CELL,  # the chance that the last price was the ask
    "scale": _PER_CELL,
    "log_weights": _PER_CELL,
    "weights": _PER_CELL,
}
BANK = record_type({**FIELDS, "chances": _PER_CELL})


def new_bank() -> Records:
    """Return the prior."""
    bank = np.zeros(1, BANK)
    bank["typical_move"] = bank["kept"] = 1.0
    bank["at_ask"], bank["scale"], bank["weights"] = 0.5, _FIRST_SCALE, 1 / CELLS
    return bank


@inline
def half_spread(cell: int, typical_move: float) -> float:
    """In ticks."""
    return float(max(0.5, HALF_SPREAD[cell] * typical_move))


@inline
def step_scale(bank: Struct, cell: int, relative_gap: float) -> float:
    """In typical moves, for a move that took this multiple of the mean time."""
    stretch = TRADE_CLOCK[cell] + (1 - TRADE_CLOCK[cell]) * relative_gap
    return float(bank.scale[cell] * math.sqrt(stretch))


@inline
def stay_chance(cell: int, burst: float) -> float:
    """Of a move's being on the same side as the last. `burst` is the chance that it is part of a burst."""
    return float(PERSISTENCE[cell] + burst * SWEEP * (IMPACT[cell] > 0) * (1 - PERSISTENCE[cell]))


@inline
def relative_gap(bank: Struct, seconds: float) -> float:
    """Return the seconds that a move took, over their mean once that includes them."""
    mean = bank.mean_gap + max(1 / (bank.moves + 1), GAP_RATE) * (seconds - bank.mean_gap)
    return float(seconds / mean) if mean > 0 else 1.0


@inline
def _rounds_to(ticks: float, precision: float) -> tuple[float, float]:
    return student_between((ticks - 0.5) * precision, (ticks + 0.5) * precision)


@subroutine
def open_session(bank: Struct) -> None:
    """Forget the side."""
    bank.since_move = 0.0
    for cell in range(CELLS):
        bank.at_ask[cell] = 0.5


@subroutine
def observe_repeat(bank: Struct) -> None:
    """A repeated price says nothing of the parameters, but the quotes may have moved around it."""
    for cell in range(CELLS):
        bank.at_ask[cell] += FADING[cell] * (0.5 - bank.at_ask[cell])


@subroutine
def observe_move(bank: Struct, move: float, burst: bool) -> float:
    """Learn from a move of this many ticks, and return its log probability given that the price moved."""
    _filter_sides(bank, move, relative_gap(bank, bank.since_move), 1.0 if burst else 0.0)
    log_chance = _weigh_cells(bank)
    bank.moves += 1
    size = abs(move) if bank.moves == 1 else min(abs(move), LARGEST_COUNTED * bank.typical_move)
    bank.typical_move += max(1 / bank.moves, TYPICAL_RATE) * (size - bank.typical_move)
    bank.mean_gap += max(1 / bank.moves, GAP_RATE) * (bank.since_move - bank.mean_gap)
    bank.since_move = 0.0
    return log_chance


@subroutine
def _filter_sides(bank: Struct, move: float, gap: float, burst: float) -> None:
    """Write each cell's chance of the move, and update its side and its scale."""
    # A loop that reads one of the bank's numbers while it writes the bank's arrays may not be vectorised.
    rate, typical_move = max(1 / (bank.moves + 4), _SCALE_RATE), bank.typical_move
    for cell in range(CELLS):
        stay, ask = stay_chance(cell, burst), bank.at_ask[cell]
        precision = 1 / (step_scale(bank, cell, gap) * typical_move)
        # The mean of a move that ends at the ask, from the ask and from the bid. The bid mirrors them.
        walk = IMPACT[cell] * typical_move
        cross = walk + 2 * half_spread(cell, typical_move)
        ask_ask, ask_ask_slope = _rounds_to(move - walk, precision)
        bid_ask, bid_ask_slope = _rounds_to(move - cross, precision)
        bid_bid, bid_bid_slope = _rounds_to(move + walk, precision)
        ask_bid, ask_bid_slope = _rounds_to(move + cross, precision)
        to_ask = stay * ask * ask_ask + (1 - stay) * (1 - ask) * bid_ask + _LEAST_CHANCE
        to_bid = stay * (1 - ask) * bid_bid + (1 - stay) * ask * ask_bid + _LEAST_CHANCE
        slope = stay * (ask * ask_ask_slope + (1 - ask) * bid_bid_slope)
        slope += (1 - stay) * ((1 - ask) * bid_ask_slope + ask * ask_bid_slope)

        walk_zero, walk_zero_slope = _rounds_to(walk, precision)
        cross_zero, cross_zero_slope = _rounds_to(cross, precision)
        moving = 1 - stay * walk_zero - (1 - stay) * cross_zero
        moving_slope = -stay * walk_zero_slope - (1 - stay) * cross_zero_slope

        bank.chances[cell] = (to_ask + to_bid) / moving
        bank.at_ask[cell] = to_ask / (to_ask + to_bid)
        gradient = slope / (to_ask + to_bid) - moving_slope / moving
        bank.scale[cell] = min(max(bank.scale[cell] * (1 + rate * gradient), _LEAST_SCALE), _MOST_SCALE)


@subroutine
def _weigh_cells(bank: Struct) -> float:
    """Apply Bayes's rule, and return the log of the cells' mean chance."""
    chance, kept = 0.0, bank.kept
    for cell in range(CELLS):
        chance += bank.weights[cell] * bank.chances[cell]
        bank.log_weights[cell] = kept * bank.log_weights[cell] + log(f32(bank.chances[cell]))
    likeliest, highest, total = 0, -math.inf, 0.0
    for cell in range(CELLS):
        if bank.log_weights[cell] > highest:
            likeliest, highest = cell, bank.log_weights[cell]
    for cell in range(CELLS):
        bank.log_weights[cell] -= highest
        bank.weights[cell] = exp(f32(bank.log_weights[cell]))
        total += bank.weights[cell]
    for cell in range(CELLS):
        bank.weights[cell] *= 1 / total
    bank.likeliest, bank.kept = likeliest, 1.0
    return math.log(chance)


@subroutine
def locate_middle(bank: Struct) -> tuple[float, float]:
    """Return the mean and variance of the ticks from the last price up to the middle of the market.

    The far quote has not yet followed the last move's impact. The variance also allows for a spread that
    varies: by the part of a step that comes with the trade, or by all of it where orders walk the book.
    """
    mean = square = 0.0
    for cell in range(CELLS):
        step = bank.scale[cell] * bank.typical_move
        distance = half_spread(cell, bank.typical_move) + IMPACT[cell] * bank.typical_move
        in_spread = 1.0 if IMPACT[cell] else TRADE_CLOCK[cell]
        mean += bank.weights[cell] * distance * (1 - 2 * bank.at_ask[cell])
        square += bank.weights[cell] * (distance * distance + in_spread * step * step)
    return mean, square - mean * mean + _QUOTE_ROUNDING

"""Prices drawn from the model's equations, with a step whose scale stays the same number of ticks."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from streamfilter.models.value.bank import BURST, GAP_RATE, LARGEST_COUNTED, SWEEP, TYPICAL_RATE
from streamfilter.models.value.student import FREEDOM
from streamfilter.tape.synthetic import Market

EXAMPLE = {
    "half_spread": 0.7,
    "persistence": 0.55,
    "impact": 0.0,
    "trade_clock": 0.3,
    "fading": 0.15,
    "repeat": 0.4,
    "step": 1.0,  # in ticks
}
_LEAST_STEP = 0.1  # so that a move is not too rare to draw
_LARGEST_MOVE = 1e9


def simulate(market: Market, parameters: Mapping[str, float], generator: np.random.Generator) -> None:
    """Draw the prices into `market.levels`."""
    _check(parameters)
    side, typical, mean_gap, gap, moves = 1, 1.0, 0.0, 0.0, 0
    for row, wait in enumerate(market.durations.tolist()[1:], 1):
        gap, move = gap + wait, 0
        if generator.random() >= parameters["repeat"]:
            sweeps = parameters["impact"] > 0 and wait <= BURST * mean_gap
            moves += 1
            mean_gap += max(1 / moves, GAP_RATE) * (gap - mean_gap)
            move, side = _draw_move(
                parameters, side, typical, gap / mean_gap if gap else 0, sweeps, generator
            )
            size = abs(move) if moves == 1 else min(abs(move), LARGEST_COUNTED * typical)
            typical, gap = typical + max(1 / moves, TYPICAL_RATE) * (size - typical), 0.0
        elif generator.random() < parameters["fading"] / 2:
            side = -side
        if typical > _LARGEST_MOVE:
            raise ValueError("the moves grow without end; lower half_spread or impact")
        market.levels[row] = market.levels[row - 1] + move


def _check(parameters: Mapping[str, float]) -> None:
    for name in ("persistence", "trade_clock", "fading", "repeat"):
        if not 0 <= parameters[name] <= 1:
            raise ValueError(f"{name} must be between 0 and 1")
    for name, least in (("half_spread", 0), ("impact", 0), ("step", _LEAST_STEP), ("trade_clock", 0.01)):
        if not least <= parameters[name] <= 1e6:
            raise ValueError(f"{name} must be between {least} and a million")


def _draw_move(
    parameters: Mapping[str, float],
    side: int,
    typical: float,
    relative_gap: float,
    sweeps: bool,
    generator: np.random.Generator,
) -> tuple[int, int]:
    """Return a move that is not zero, and its side."""
    half_spread, impact = max(0.5, parameters["half_spread"] * typical), parameters["impact"] * typical
    clock = parameters["trade_clock"]
    scale = parameters["step"] * (clock + (1 - clock) * relative_gap) ** 0.5
    while True:
        stays = (sweeps and generator.random() < SWEEP) or generator.random() < parameters["persistence"]
        new_side = side if stays else -side
        move = round(
            half_spread * (new_side - side) + impact * new_side + scale * generator.standard_t(FREEDOM)
        )
        if move:
            return move, new_side

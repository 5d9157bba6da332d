"""The value model's static posterior, from the equations of docs/value.md in NumPy and SciPy."""

from collections import Counter
from itertools import product

import numpy as np
from scipy import special, stats

from streamfilter.models.value.bank import GRID

SIDES = np.array([-1, 1])


def _move_chances(move, cells, sides, scale, typical, relative_gap, burst):
    """Return (new side, cell): the chance of this move and side, given that the price moves."""
    stay = cells["persistence"] + 0.9 * burst * (cells["impact"] > 0) * (1 - cells["persistence"])
    was, now = SIDES[:, None, None], SIDES[None, :, None]
    prior = sides[:, None] * np.where(was == now, stay, 1 - stay)
    mean = np.maximum(0.5, cells["half_spread"] * typical) * (now - was) + cells["impact"] * typical * now
    spread = scale * typical * np.sqrt(cells["trade_clock"] + (1 - cells["trade_clock"]) * relative_gap)

    def rounds_to(ticks):
        distance = np.abs(ticks - mean)
        return prior * (stats.t.sf((distance - 0.5) / spread, 4) - stats.t.sf((distance + 0.5) / spread, 4))

    return rounds_to(move).sum(axis=0) / (1 - rounds_to(0).sum(axis=(0, 1)))


def static_posterior(changes, waits):
    """Return the log evidence of one session's changes in ticks, and each parameter's posterior mean."""
    cells = dict(zip(GRID, np.array(list(product(*GRID.values()))).T, strict=True))
    count = len(cells["impact"])
    sides, scale, log_likelihood = np.full((2, count), 0.5), np.full(count, 0.5), np.zeros(count)
    typical, mean_gap, gap, moves, run, tallies = 1.0, 0.0, 0.0, 0, 0, Counter()
    for change, wait in zip(changes, waits, strict=True):
        burst, gap = wait <= 0.002 * mean_gap, gap + wait
        tallies[min(run.bit_length(), 5), burst, wait <= 0.2 * mean_gap, bool(change)] += 1
        if not change:
            sides, run = sides + cells["fading"] * (0.5 - sides), run + 1
            continue
        moves += 1
        mean_gap += max(1 / moves, 0.02) * (gap - mean_gap)
        lower, chances, higher = (
            _move_chances(
                change, cells, sides, scale * np.exp(nudge), typical, gap / mean_gap if mean_gap else 1, burst
            )
            for nudge in (-1e-5, 0, 1e-5)
        )
        gradient = np.log(higher.sum(axis=0) / lower.sum(axis=0)) / 2e-5
        scale = np.clip(scale * (1 + max(1 / (moves + 3), 0.02) * gradient), 0.1, 3)
        sides, log_likelihood = chances / chances.sum(axis=0), log_likelihood + np.log(chances.sum(axis=0))
        typical += max(1 / moves, 0.01) * (
            (min(abs(change), 4 * typical) if moves > 1 else abs(change)) - typical
        )
        gap, run = 0.0, 0
    of_repeats = sum(
        special.betaln(tallies[*kind, True] + 0.5, tallies[*kind, False] + 0.5) - special.betaln(0.5, 0.5)
        for kind in {key[:-1] for key in tallies}
    )
    means = {name: special.softmax(log_likelihood) @ values for name, values in cells.items()}
    return of_repeats + special.logsumexp(log_likelihood, b=1 / count), means

"""A guard on the forecast for instruments that the model does not suit.

Where prices move in bursts, a diffusion is sure of things that do not happen, and can score worse than a
guess. So the published forecast is a mixture with the uniform distribution, whose share is learned by
Bayes's rule from the outcomes. On the model's own data it soon vanishes. The evidence is not affected.
"""

import numpy as np

from streamfilter.models.fm.arrays import EDGES, HEDGE_SHARES, UNHEDGED, Scalars
from streamfilter.numerics.compile import Floats, subroutine

_SHARES, _COUNT = np.array(HEDGE_SHARES), len(HEDGE_SHARES)
_SWITCH = 1e-5  # the chance, at each trade, that another share becomes the right one


@subroutine
def score_hedge(s: Scalars, outcomes: Floats, change: int) -> None:
    """Learn from the change in ticks that followed the last forecast. Each share has a weight."""
    outcome, total, weights = 0, 0.0, s.hedge_weights
    while change > outcomes[EDGES, outcome]:
        outcome += 1
    foreseen, guessed = outcomes[UNHEDGED, outcome], 1 / outcomes.shape[1]
    for index in range(_COUNT):
        weights[index] *= foreseen + _SHARES[index] * (guessed - foreseen)
        total += weights[index]
    for index in range(_COUNT):
        weights[index] = (1 - _SWITCH) / total * weights[index] + _SWITCH / _COUNT


@subroutine
def apply_hedge(s: Scalars, outcomes: Floats, forecasts: Floats, trade: int) -> None:
    """Write the mixture as this trade's forecast."""
    share = 0.0
    for index in range(_COUNT):
        share += s.hedge_weights[index] * _SHARES[index]
    for outcome in range(outcomes.shape[1]):
        forecasts[trade, outcome] = (1 - share) * outcomes[UNHEDGED, outcome] + share / outcomes.shape[1]

"""Two guards on the forecast, for instruments that the model does not suit.

Where prices move in bursts, a diffusion is sure of things that do not happen, and can score worse than a
guess. So the forecast is mixed with the uniform distribution, whose share is learned by Bayes's rule from the
outcomes. And the parameters follow a change of pace only over `memory` trades. So an outcome that has lately
come clearly more or less often than expected has its probability scaled to match.

On the model's own data both soon vanish. The evidence is not affected.
"""

import numpy as np

from streamfilter.models.fm.arrays import EDGES, EXPECTED, HEDGE_SHARES, OBSERVED, UNHEDGED, Scalars
from streamfilter.numerics.compile import Floats, inline, subroutine

_SHARES, _COUNT = np.array(HEDGE_SHARES), len(HEDGE_SHARES)
_SWITCH = 1e-5  # the chance, at each trade, that another share becomes the right one
_KEPT = 1 - 1 / 512  # of the counts, at each trade
_IMAGINED = 5.0  # outcomes of each kind, that came as expected
# A fading count's variance is half its mean. An excess within two and a half sds is put down to chance.
_CHANCE_EXCESS = 2.5**2 / 2


@inline
def _mixed(outcomes: Floats, outcome: int, share: float) -> float:
    return float((1 - share) * outcomes[UNHEDGED, outcome] + share / outcomes.shape[1])


@subroutine
def score_hedge(s: Scalars, outcomes: Floats, change: int) -> None:
    """Learn from the change in ticks that followed the last forecast. Each share has a weight."""
    outcome, total, share, weights = 0, 0.0, 0.0, s.hedge_weights
    while change > outcomes[EDGES, outcome]:
        outcome += 1
    for index in range(_COUNT):
        share += weights[index] * _SHARES[index]
        weights[index] *= _mixed(outcomes, outcome, _SHARES[index])
        total += weights[index]
    for index in range(_COUNT):
        weights[index] = (1 - _SWITCH) / total * weights[index] + _SWITCH / _COUNT
    for each in range(outcomes.shape[1]):
        outcomes[OBSERVED, each] = _KEPT * outcomes[OBSERVED, each] + (each == outcome)
        outcomes[EXPECTED, each] = _KEPT * outcomes[EXPECTED, each] + _mixed(outcomes, each, share)


@subroutine
def apply_hedge(s: Scalars, outcomes: Floats, forecasts: Floats, trade: int) -> None:
    """Write the guarded forecast as this trade's."""
    share = total = 0.0
    for index in range(_COUNT):
        share += s.hedge_weights[index] * _SHARES[index]
    for outcome in range(outcomes.shape[1]):
        chance, expected = _mixed(outcomes, outcome, share), outcomes[EXPECTED, outcome] + _IMAGINED
        excess = outcomes[OBSERVED, outcome] - outcomes[EXPECTED, outcome]
        if excess * excess > _CHANCE_EXCESS * expected:
            chance *= 1 + excess / expected - _CHANCE_EXCESS / excess
        forecasts[trade, outcome], total = chance, total + chance
    for outcome in range(outcomes.shape[1]):
        forecasts[trade, outcome] /= total

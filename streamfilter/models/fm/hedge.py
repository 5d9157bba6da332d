"""A guard on the forecast for instruments that the model does not suit.

Where prices move in bursts, a diffusion is sure of things that do not happen, and can score worse than a
guess. So the published forecast is a mixture with the uniform distribution, whose share is learned by
Bayes's rule from the outcomes. On the model's own data it soon vanishes. The evidence is not affected.
"""

import numpy as np

from streamfilter.numerics.compile import Floats, Integers, inline

_SHARES = (1e-6, 0.003, 0.015, 0.05, 0.12, 0.25, 0.45, 0.65, 0.85, 1.0)
_SWITCH = 1e-5  # the chance, at each trade, that another share becomes the right one


def new_hedge(outcomes: int) -> Floats:
    """Return each share's probability, followed by the last forecast before it was mixed."""
    return np.concatenate([np.full(len(_SHARES), 1 / len(_SHARES)), np.full(outcomes, 1 / outcomes)])


@inline
def score_hedge(hedge: Floats, edges: Integers, change: int) -> None:
    """Learn from the change in ticks that followed the last forecast."""
    outcome, total = 0, 0.0
    for edge in edges:
        outcome += change > edge
    for index, share in enumerate(_SHARES):
        hedge[index] *= (1 - share) * hedge[len(_SHARES) + outcome] + share / (len(edges) + 1)
        total += hedge[index]
    for index in range(len(_SHARES)):
        hedge[index] = (1 - _SWITCH) * hedge[index] / total + _SWITCH / len(_SHARES)


@inline
def apply_hedge(hedge: Floats, forecast: Floats) -> None:
    """Remember a forecast, then mix it."""
    mean = 0.0
    for index, share in enumerate(_SHARES):
        mean += hedge[index] * share
    for outcome in range(len(forecast)):
        hedge[len(_SHARES) + outcome] = forecast[outcome]
        forecast[outcome] = (1 - mean) * forecast[outcome] + mean / len(forecast)

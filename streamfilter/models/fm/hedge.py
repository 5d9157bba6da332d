"""A guard on the forecast for instruments that the model does not suit.

Where prices move in bursts, a diffusion is sure of things that do not happen, and can score worse than a
guess. So the published forecast is a mixture with the uniform distribution, whose share is learned by
Bayes's rule from the outcomes. On the model's own data it soon vanishes. The evidence is not affected.
"""

from streamfilter.numerics.compile import Floats, Integers, inline

SHARES = (1e-6, 0.003, 0.015, 0.05, 0.12, 0.25, 0.45, 0.65, 0.85, 1.0)
_SWITCH = 1e-5  # the chance, at each trade, that another share becomes the right one


@inline
def score_hedge(weights: Floats, unhedged: Floats, edges: Integers, change: int) -> None:
    """Learn from the change in ticks that followed the last forecast, `unhedged`. Each share has a weight."""
    outcome, total = 0, 0.0
    for edge in edges:
        outcome += change > edge
    for index, share in enumerate(SHARES):
        weights[index] *= (1 - share) * unhedged[outcome] + share / (len(edges) + 1)
        total += weights[index]
    for index in range(len(SHARES)):
        weights[index] = (1 - _SWITCH) * weights[index] / total + _SWITCH / len(SHARES)


@inline
def apply_hedge(weights: Floats, unhedged: Floats, forecast: Floats) -> None:
    """Remember a forecast, then mix it."""
    mean = 0.0
    for index, share in enumerate(SHARES):
        mean += weights[index] * share
    for outcome in range(len(forecast)):
        unhedged[outcome] = forecast[outcome]
        forecast[outcome] = (1 - mean) * forecast[outcome] + mean / len(forecast)

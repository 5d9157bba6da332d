"""The weights of the blended forecast, learned from past forecasts in two layers.

A linear pool climbs the gradient of the log score (exponentiated gradient, Helmbold et al. 1998), with a
step that shrinks as squared gradients add up. That finds a good mixture, but is slow to give everything to
one model. So the pool competes with each model alone under Bayes' rule, with a small chance of a switch at
every trade (fixed share, Herbster and Warmuth 1998). The blend then trails no model by more than about
log(models / SWITCH) over any stretch.
"""

from __future__ import annotations

import math

import numpy as np

from streamfilter.numerics.compile import Floats, exact_kernel

SWITCH = 1e-4
_RETAINED = 0.9998  # of the squared gradients, so that the step never dies away
_STEEPEST = 20.0

# A column for each model, and a last one for the pool.
POOL, BACKING, WEIGHTS = range(
    3
)  # the pool's weights, then its squared gradients; Bayes' weights; the result


def equal_blend(models: int) -> Floats:
    """Return the state before any forecast."""
    blend = np.full((3, models + 1), 1 / models)
    blend[BACKING], blend[POOL, -1] = 1 / (models + 1), 5.0
    return blend


@exact_kernel
def learn_blend(chances: Floats, blend: Floats) -> None:
    """Learn from the chance that each model gave the outcome, which is 0 for one that has just joined."""
    models = len(chances)
    pooled, total, squares = 0.0, 0.0, 0.0
    for model in range(models):
        if chances[model] == 0:
            return
        pooled += blend[POOL, model] * chances[model]
    for column in range(models + 1):
        blend[BACKING, column] *= chances[column] if column < models else pooled
        total += blend[BACKING, column]
    for column in range(models + 1):
        share = SWITCH / 2 / (models if column < models else 1)
        blend[BACKING, column] = (1 - SWITCH) * blend[BACKING, column] / total + share

    for model in range(models):
        squares += blend[POOL, model] * min(chances[model] / pooled - 1, _STEEPEST) ** 2
    blend[POOL, -1] = max(_RETAINED * blend[POOL, -1] + squares, 1.0)
    step, total = 1 / math.sqrt(blend[POOL, -1]), 0.0
    for model in range(models):
        blend[POOL, model] *= math.exp(step * min(chances[model] / pooled - 1, _STEEPEST))
        total += blend[POOL, model]
    for model in range(models):
        blend[POOL, model] = (1 - 1e-6) * blend[POOL, model] / total + 1e-6 / models
        blend[WEIGHTS, model] = blend[BACKING, model] + blend[BACKING, -1] * blend[POOL, model]

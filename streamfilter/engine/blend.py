"""The weights of the blended forecast, learned from past forecasts in two layers.

A linear pool climbs the gradient of the log score (exponentiated gradient, Helmbold et al. 1998), with a
step that shrinks as squared gradients add up. That finds a good mixture, but is slow to give everything to
one model. So the pool competes with each model alone under Bayes' rule, with a small chance of a switch at
every trade (fixed share, Herbster and Warmuth 1998). The blend then trails no model by more than about
log(models / SWITCH) over any stretch.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from streamfilter.numerics.compile import Floats, exact_kernel

SWITCH = 1e-4
_FIRST_SQUARED_GRADIENTS = 5.0  # so that the first forecasts do not swing the pool
_RETAINED = 0.9998  # of the squared gradients, so that the step never dies away
_STEEPEST = 20.0  # one lucky forecast must not win the whole pool
_POOL_FLOOR = 1e-6  # is shared among the models, so that each can come back
_NEWCOMER = 0.01  # the least of the pool, and of the credence, with which a model joins


class Blend(NamedTuple):
    """All that the blend has learned."""

    pool: Floats  # (models,) the linear pool's weights
    squared_gradients: Floats  # (1,) their fading sum
    credence: Floats  # (models + 1,) that each model alone, or lastly the pool, is the one to follow
    weights: Floats  # (models,) what the two layers come to


def equal_blend(models: int) -> Blend:
    """Return the blend before any forecast."""
    return Blend(
        pool=np.full(models, 1 / models),
        squared_gradients=np.array([_FIRST_SQUARED_GRADIENTS]),
        credence=np.full(models + 1, 1 / (models + 1)),
        weights=np.full(models, 1 / models),
    )


def inherited_blend(former: Blend, kept: dict[int, int], models: int) -> Blend:
    """Return a blend of other models, in which those that are kept stand to each other as they did.

    `kept` maps places here to places there. Models that join share what those that left had.
    """
    if not kept:
        return equal_blend(models)
    here, there = list(kept), list(kept.values())
    joined, left = models - len(kept), len(former.pool) - len(kept)

    def carried(shares: Floats) -> Floats:
        extra = shares[len(former.pool) :]  # the pool's own credence
        freed = shares[: len(former.pool)].sum() - shares[there].sum()
        found = np.append(np.full(models, max(freed / max(joined, 1), _NEWCOMER)), extra)
        found[here] = shares[there]
        return found / found.sum() if joined or left else found

    pool, credence, weights = carried(former.pool), carried(former.credence), np.zeros(models)
    # Unless a model has left, a newcomer has no say until its first forecast has been scored.
    weights[here] = former.weights[there]
    return Blend(
        pool, former.squared_gradients, credence, credence[:-1] + credence[-1] * pool if left else weights
    )


@exact_kernel
def learn_blend(chances: Floats, blend: Blend) -> None:
    """Learn from the chance that each model gave the outcome, which is 0 for one that has just joined."""
    pooled_chance = 0.0
    for model, chance in enumerate(chances):
        if chance == 0:
            return
        pooled_chance += blend.pool[model] * chance
    _apply_bayes_rule(chances, pooled_chance, blend.credence)
    _climb_gradient(chances, pooled_chance, blend)
    for model in range(len(chances)):
        blend.weights[model] = blend.credence[model] + blend.credence[-1] * blend.pool[model]


@exact_kernel
def _apply_bayes_rule(chances: Floats, pooled_chance: float, credence: Floats) -> None:
    """Weigh each model and the pool by its chance. Half of all switches then go to the pool."""
    models, total = len(chances), 0.0
    for model in range(models):
        credence[model] *= chances[model]
        total += credence[model]
    credence[-1] *= pooled_chance
    total += credence[-1]
    for model in range(models):
        credence[model] = (1 - SWITCH) * credence[model] / total + SWITCH / 2 / models
    credence[-1] = (1 - SWITCH) * credence[-1] / total + SWITCH / 2


@exact_kernel
def _gradient(chance: float, pooled_chance: float) -> float:
    """How the pool's log score grows as weight moves to one model."""
    return min(chance / pooled_chance - 1, _STEEPEST)


@exact_kernel
def _climb_gradient(chances: Floats, pooled_chance: float, blend: Blend) -> None:
    pool, mean_square = blend.pool, 0.0
    for model, chance in enumerate(chances):
        mean_square += pool[model] * _gradient(chance, pooled_chance) ** 2
    blend.squared_gradients[0] = max(_RETAINED * blend.squared_gradients[0] + mean_square, 1.0)
    step, total = 1 / math.sqrt(blend.squared_gradients[0]), 0.0
    for model, chance in enumerate(chances):
        pool[model] *= math.exp(step * _gradient(chance, pooled_chance))
        total += pool[model]
    for model in range(len(pool)):
        pool[model] = (1 - _POOL_FLOOR) * pool[model] / total + _POOL_FLOOR / len(pool)

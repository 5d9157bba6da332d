"""Multiply the factors' chances into a forecast, averaging over the next trade's waiting time and size."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streamfilter.inference.likelihood import Feed
from streamfilter.models.base import Update, Work
from streamfilter.numerics.compile import Floats, exact_kernel
from streamfilter.numerics.program import Stage, stage
from streamfilter.tape.scenarios import WAITS
from streamfilter.tape.trades import Trades

DIRECTION, ACTIVITY = 0, 1  # a factor's stage; stage k > 1 asks whether a move reaches bin k
NO_STATE = -1


class Answers(NamedTuple):
    """What one sampler says about some stages, for each trade."""

    feed: Feed  # its forecasts are the chance of a yes by stage and scenario, then any state's mean and sd
    scenarios: tuple[int, int, int]  # of the direction, the wait and the size
    stages: range
    has_state: bool


class _Gathered(NamedTuple):
    """All the samplers' answers, side by side."""

    chances: Floats  # (trades, stages, direction, wait, size)
    log_predictive: Floats  # (trades, samplers)
    variance: Floats  # (trades, samplers)
    state: Floats  # (trades, states, 2)


def composed(learning: list[Stage], parts: Sequence[Answers], trades: Trades) -> Work:
    """Return a model's work: that of its samplers, and then the product of their answers."""
    count, stages = len(trades), sum(len(part.stages) for part in parts)
    waits, sizes = (max(part.scenarios[axis] for part in parts) for axis in (1, 2))
    with_state = [place for place, part in enumerate(parts) if part.has_state]
    gathered = _Gathered(
        np.empty((count, stages, 2, waits, sizes)),
        np.empty((count, len(parts))),
        np.empty((count, len(parts))),
        np.empty((count, len(with_state), 2)),
    )
    calls = []
    for place, (feed, scenarios, own, has_state) in enumerate(parts):
        places = (own.start, own.stop, place, with_state.index(place) if has_state else NO_STATE)
        calls.append((_gather, feed, scenarios, *places, gathered))
    log_predictive, forecast, error = np.empty(count), np.empty((count, 2 * stages - 1)), np.empty(count)
    composing = (_compose, gathered, trades.outlook, log_predictive, forecast, error)
    update = Update(log_predictive, forecast, gathered.state if with_state else None, evidence_error=error)
    return Work([*learning, stage(*calls, composing)], update)


@exact_kernel
def scenario_weight(outlook: Floats, wait: int, waits: int, sizes: int) -> float:
    """Return the probability of a scenario, from one trade's outlook."""
    return float(outlook[WAITS + wait] if waits > 1 else 1.0) / sizes


@exact_kernel
def _gather(
    feed: Feed, scenarios: tuple[int, int, int], first: int, stop: int, place: int, state: int, out: _Gathered
) -> None:
    """Copy a sampler's answers. A chance is repeated along any axis that it does not depend on."""
    directions, waits, sizes = scenarios
    all_waits, all_sizes = out.chances.shape[3:]
    for row in range(len(feed.forecasts)):
        out.log_predictive[row, place], out.variance[row, place] = (
            feed.log_predictive[row],
            feed.variance[row],
        )
        given = feed.forecasts[row]
        if state != NO_STATE:
            out.state[row, state, 0], out.state[row, state, 1] = given[-2], given[-1]
        for own in range(stop - first):
            for rising in range(2):
                for scenario in range(all_waits * all_sizes):
                    wait, size = divmod(scenario, all_sizes)
                    column = ((own * directions + rising % directions) * waits + wait % waits) * sizes
                    out.chances[row, first + own, rising, wait, size] = given[column + size % sizes]


@exact_kernel
def _compose(
    parts: _Gathered, outlook: Floats, log_predictive: Floats, forecast: Floats, error: Floats
) -> None:
    trades, stages, _, waits, sizes = parts.chances.shape
    bins = stages - 1
    for row in range(trades):
        total = variance = 0.0
        for place in range(parts.variance.shape[1]):
            total += parts.log_predictive[row, place]
            variance += parts.variance[row, place]
        log_predictive[row], error[row] = total, math.sqrt(variance)
        for outcome in range(2 * bins + 1):
            forecast[row, outcome] = 0.0
        for scenario in range(waits * sizes):
            wait, size = divmod(scenario, sizes)
            weight = scenario_weight(outlook[row], wait, waits, sizes)
            rises = parts.chances[row, DIRECTION, 0, wait, size]
            for rising in range(2):
                mass, sign = weight * (rises if rising else 1 - rises), 2 * rising - 1
                for reached in range(bins):
                    chance = parts.chances[row, ACTIVITY + reached, rising, wait, size]
                    forecast[row, bins + sign * reached] += mass * (1 - chance)
                    mass *= chance
                forecast[row, bins + sign * bins] += mass

"""Simulated markets that no model of ours describes: quotes around a Brownian value, and trades at them."""

from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from streamfilter.engine.simulation import OPENING_TIME

SESSION, TICK = 23_400, 0.01
EVENT = 12_000  # seconds into the last session
NEWS_SD = 25.0  # ticks


class Market(NamedTuple):
    """Lengths are in ticks, and rates are per second on an ordinary afternoon."""

    days: int = 2
    orders: float = 0.6
    prints: float = 1.0  # of an order, on average; with more than one, times are in whole seconds
    volatility: float = 0.5
    margin: float = 1.0  # between the value and either quote, before they are rounded outwards
    persistence: float = 0.7  # of the side
    jump: float = 0.0  # once, at `EVENT`
    news: int = 0  # jumps in each session, at random times
    halt: int = 0  # seconds


MARKETS = {
    "one tick, whole seconds": Market(
        days=1, orders=0.5, prints=5, volatility=0.12, margin=0, persistence=0.9
    ),
    "thin": Market(days=30, orders=1 / 60, volatility=0.25, margin=3, persistence=0.6),
    "ten jumps a day": Market(days=3, news=10),
    "jump": Market(jump=100),
    "halt": Market(jump=40, halt=1800),
}


def trade(market, seed=0):
    """Return ticks with their quotes, whose sizes lean to where the value lies between them."""
    generator, seconds = np.random.default_rng(seed), np.arange(SESSION)
    day_shape = 0.75 + 1.5 * np.exp(-seconds / 1800) + 0.5 * np.exp((seconds - SESSION) / 1800)
    times, values, close = [], [], 5000.0
    for day in range(market.days):
        mood = lfilter([np.sqrt(1 - 0.9993**2)], [1, -0.9993], generator.normal(size=2 * SESSION))[SESSION:]
        pace = day_shape * np.exp(0.35 * mood)
        steps = market.volatility * pace * generator.normal(size=SESSION)
        steps[generator.integers(SESSION, size=market.news)] += generator.normal(0, NEWS_SD, market.news)
        orders = generator.poisson(market.orders * pace)
        if day == market.days - 1:
            steps[EVENT] += market.jump
            orders[EVENT : EVENT + market.halt] = 0
        value, when = close + np.cumsum(steps), np.repeat(seconds, orders)
        when = np.repeat(when, generator.geometric(1 / market.prints, len(when)))
        exact = np.sort(when + generator.random(len(when))) if market.prints == 1 else when
        times.append(OPENING_TIME + ((86_400 * day + exact) * 1e9).astype(np.int64))
        values.append(value[when])
        close = value[-1] + 20 * generator.normal()
    value = np.concatenate(values)
    bid, ask = np.floor(value - market.margin), np.floor(value + market.margin) + 1
    buys = np.cumprod(np.where(generator.random(len(value)) < market.persistence, 1, -1)) > 0
    sizes = np.ceil(100 * np.array([value - bid, ask - value]) * generator.lognormal(0, 0.5, (2, len(value))))
    prices = {"price": np.where(buys, ask, bid), "bid": bid, "ask": ask}
    ticks = {"symbol": "X", "ts": np.concatenate(times), "bid_size": sizes[0], "ask_size": sizes[1]}
    return ticks | {name: (levels * TICK).round(2) for name, levels in prices.items()}


def event_time(market):
    """Return the nanosecond of the jump, or of the start of the halt."""
    return OPENING_TIME + (86_400 * (market.days - 1) + EVENT) * 10**9

"""Made-up ticks, and short ways to run them."""

import json

import numpy as np

from streamfilter import Engine, load_settings

START = 1_700_000_000 * 10**9
LIGHT = {"plugins": ["examples.frequencies"], "models": {"counted": {"kind": "frequencies"}}}


def light_settings(**overrides):
    return load_settings(**LIGHT | overrides)


def columns(prices, seconds=None, symbol="X", **more):
    seconds = np.arange(len(prices)) if seconds is None else np.asarray(seconds)
    return {"symbol": symbol, "ts": START + (seconds * 10**9).astype(np.int64), "price": prices, **more}


def random_walk(count, tick_size=0.01, start=100.0, seed=0):
    steps = np.random.default_rng(seed).choice([-2, -1, 0, 1, 2], count, p=[0.05, 0.2, 0.5, 0.2, 0.05])
    return np.round(start + tick_size * np.cumsum(steps), 10)


def full_feed(count, seed=0, symbol="X"):
    """Ticks with sizes, sides, a book, shared times, and a second session for the last third."""
    generator = np.random.default_rng(seed)
    prices, buys = random_walk(count, seed=seed), generator.random(count) < 0.5
    waits = generator.exponential(2.0, count) * (generator.random(count) < 0.7)
    waits[2 * count // 3] = 60_000
    quotes = {name: np.round(prices + 0.01 * (offset - buys), 2) for name, offset in _QUOTES.items()}
    sizes = {
        name: generator.integers(1, 900, count) for name in ("size", *(f"{each}_size" for each in _QUOTES))
    }
    return columns(prices, waits.cumsum(), symbol, side=np.where(buys, "buy", "sell"), **quotes, **sizes)


_QUOTES = {"bid": 0, "ask": 1, "bid2": -1, "ask2": 2}


def part(ticks, start, stop=None):
    return {name: column if isinstance(column, str) else column[start:stop] for name, column in ticks.items()}


def messages(lines):
    return [json.loads(line) for line in lines.splitlines()]


def run(ticks, **overrides):
    """Return the estimates as JSON objects, and the reason for each rejected position."""
    result = Engine(light_settings(**overrides)).process(ticks)
    return messages(result.json_lines()), {reject.position: reject.reason for reject in result.rejects}

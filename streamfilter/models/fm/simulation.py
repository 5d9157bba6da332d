"""Draw trades from the continuous model, by the paper's first representation (§2.1 and §4.1).

Nothing here knows of nodes or cells, so the filter can be tested against it.
"""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from streamfilter.models.fm.options import FmOptions
from streamfilter.models.fm.parameters import PROCESSES, state_scores
from streamfilter.numerics.compile import Integers
from streamfilter.tape.synthetic import Market

_MOST_STEPS = 100_000  # of the path between two trades


def example_values(process: str, market: Market) -> dict[str, float]:
    """Return a plausible value for every parameter that a model with this process can have."""
    tick, price = market.tick_size, float(market.levels[0]) * market.tick_size
    wait = float(market.durations.mean()) or 1.0
    # A cheap instrument must not wander to zero.
    step = min(0.4 * tick, 0.1 * price / math.sqrt(len(market)))
    volatility, reversion = step / math.sqrt(wait), min(1e-3 / wait, 1e-3)
    own = {
        "lbm": {"mu": 0.0, "sigma": volatility},
        "gbm": {"mu": 0.0, "sigma": volatility / price},
        "ou": {"a": reversion * price, "b": -reversion, "sigma": volatility},
        "lsde": {"a": 0.0, "b": 0.0, "c": volatility / 2, "d": volatility / 2 / price},
    }
    noise = {"tau": 0.6 * step, "rho": 0.2, "alpha": 0.2, "beta": 0.3}
    times = {
        "spread": 0.6,
        "switch_rate": 0.005 / wait,
        "rate": 1 / wait,
        "rate_power": 1.0,
        "rate_slope": 1.0,
    }
    return own[process] | noise | times


class _Path:
    """The value and the volatility state, in continuous time."""

    def __init__(
        self,
        settings: FmOptions,
        parameters: Mapping[str, float],
        start: float,
        generator: np.random.Generator,
    ) -> None:
        general = {PROCESSES[settings.process].get(name, name): value for name, value in parameters.items()}
        self._a, self._b, self._c, self._d = (general.get(name, 0.0) for name in "abcd")
        self._parameters, self._random = parameters, generator
        self._multipliers = np.exp(parameters.get("spread", 0.0) * state_scores(settings.volatility_states))
        self.value = self._start = start
        self._switch()

    def _switch(self) -> None:
        rate = self._parameters.get("switch_rate", 0.0)
        self._multiplier = float(self._random.choice(self._multipliers))
        self._until_switch = self._random.exponential(1 / rate) if rate else math.inf

    def _step(self, seconds: float) -> None:
        """Take an Euler-Maruyama step, which must not pass the next switch."""
        volatility = self._multiplier * (self._c + self._d * self.value)
        self.value += (self._a + self._b * self.value) * seconds
        self.value += volatility * math.sqrt(seconds) * self._random.standard_normal()
        self._until_switch -= seconds
        if self._until_switch <= 0:
            self._switch()

    def _longest_step(self) -> float:
        """A time within which the drift and the volatility hardly change."""
        return min(self._until_switch, 0.002 / (abs(self._b) + (self._multiplier * self._d) ** 2 + 1e-300))

    def _rate(self) -> float:
        log_ratio = self._parameters.get("rate_power", 0.0) * math.log(self._multiplier)
        log_ratio += (
            self._parameters.get("rate_slope", 0.0) * 100 * math.log(max(self.value / self._start, 1e-9))
        )
        return self._parameters["rate"] * math.exp(min(max(log_ratio, -30.0), 30.0))

    def wait(self, seconds: float) -> None:
        """Let this much time pass."""
        for _ in range(_MOST_STEPS):
            if seconds <= 0:
                return
            step = min(seconds, self._longest_step())
            self._step(step)
            seconds -= step
        raise ValueError("the value or the volatility changes too fast for the waits between trades")

    def wait_for_trade(self) -> float:
        """Let time pass until the integrated intensity reaches an exponential draw. Return how much."""
        hazard, waited = self._random.exponential(), 0.0
        for _ in range(_MOST_STEPS):
            if hazard <= 1e-12:
                return waited
            rate = self._rate()
            step = min(min(hazard, 0.25) / rate, self._longest_step())
            self._step(step)
            hazard, waited = hazard - rate * step, waited + step
        raise ValueError("the rate of trading is too low for the speed of the value")

    def trade(self) -> float:
        """Add the trade's own step, and return the value."""
        self.value += self._multiplier * self._parameters.get("tau", 0.0) * self._random.standard_normal()
        return self.value


def cluster(
    levels: Integers, steps: tuple[int, ...], alpha: float, beta: float, generator: np.random.Generator
) -> Integers:
    """Return the prices after the random biasing function of step (iii)."""
    fine, coarse = steps
    nudged = levels + generator.uniform(-0.25, 0.25, len(levels))  # breaks ties evenly
    to_coarse = coarse * np.rint(nudged / coarse)
    to_fine = fine * np.rint(nudged / fine)
    to_fine += np.where(to_fine % coarse == 0, fine * np.sign(nudged - to_fine), 0)
    draw = np.where(levels % fine == 0, 1.0, generator.random(len(levels)))
    return np.select([draw < alpha, draw < alpha + beta], [to_fine, to_coarse], levels).astype(np.int64)


def simulate(
    settings: FmOptions, market: Market, parameters: Mapping[str, float], generator: np.random.Generator
) -> None:
    """Write the market's prices. With an intensity, also redraw each of its waits that is not zero."""
    if parameters.get("alpha", 0.0) + parameters.get("beta", 0.0) > 1:
        raise ValueError("alpha and beta must not sum to more than 1")
    path = _Path(settings, parameters, float(market.levels[0]) * market.tick_size, generator)
    values = np.empty(len(market))
    for row, wait in enumerate(market.durations.tolist()):
        if wait and settings.intensity != "none":
            market.durations[row] = max(round(path.wait_for_trade(), 9), 1e-9)
        else:
            path.wait(wait)
        values[row] = path.trade() / market.tick_size
    if not (abs(values) < 1e15).all() or market.durations.sum() > 1e9:
        raise ValueError("the value or the waits grow without bound at these parameters")
    noise = (generator.geometric(1 - parameters["rho"], len(market)) - 1) * generator.choice(
        [-1, 1], len(market)
    )
    market.levels[:] = np.rint(values) + noise
    if settings.clustering:
        alpha, beta = parameters["alpha"], parameters["beta"]
        market.levels[:] = cluster(market.levels, settings.clustering, alpha, beta, generator)

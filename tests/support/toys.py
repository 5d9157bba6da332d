"""A model that costs almost nothing and can be made to misbehave, and a tape of trades for it."""

import os
import signal

import numpy as np
import polars as pl

from examples.frequencies import Frequencies
from streamfilter import Posterior
from streamfilter.models import Health, ModelSettings, Update, register_model

OPEN = 1_704_205_800 * 10**9


class Toy(Frequencies):
    state_names = ("value", "volatility")

    def __init__(self, outcomes, settings):
        super().__init__(outcomes, settings.concentration)
        self.settings, self.given = settings, frozenset(settings.given)

    def update(self, trades):
        seqs = range(trades.first_seq, trades.first_seq + len(trades))
        if self.settings.dies_at in seqs:
            os.kill(os.getpid(), signal.SIGKILL)
        state = np.full((len(trades), 2, 2), 0.01)
        state[:, 0, 0], state[:, 1, 0] = trades.price, np.abs(trades.change)
        state[np.array(seqs) == self.settings.fails_at] = np.nan
        seen = (trades.outcome[:, None] + len(self.counts) // 2 == np.arange(len(self.counts))) & (
            ~trades.opens_session[:, None]
        )
        counts = np.cumsum(np.vstack([self.counts, seen]), axis=0)
        self.counts, shares = counts[-1].copy(), counts / counts.sum(axis=1, keepdims=True)
        # What a model is given lets it explain a trade better than it forecast it.
        log_predictive = (seen * np.log(shares[:-1])).sum(axis=1) + 0.01 * len(self.given)
        error = self.settings.error * np.sqrt(seqs) if self.settings.error else None
        return Update(log_predictive, shares[1:], state, evidence_error=error)

    def parameters(self):
        late = {"<i>late</i>": Posterior(1.0, 0.5)} if self.counts.sum() > 2500 else {}
        return super().parameters() | late

    def health(self):
        return Health(
            ess=0.5, acceptance=0.25, drift=self.settings.drift, approximate=self.settings.drift > 0
        )


class ToySettings(ModelSettings, frozen=True, kw_only=True):
    concentration: float = 1.0
    fails_at: int = -1
    dies_at: int = -1
    needs: tuple[str, ...] = ()
    given: tuple[str, ...] = ()
    error: float = 0.0  # that each trade adds to the evidence, as an sd
    drift: float = 0.0

    def build(self, context):
        return Toy(context.outcomes, self)

    def needed_fields(self):
        return frozenset(self.needs)

    def example_parameters(self, market):
        return {"drift": 0.0}

    def simulate(self, market, parameters, generator):
        market.levels += np.arange(len(market)) * int(parameters["drift"])


register_model("toy", ToySettings)

SETTINGS = """
plugins = ["tests.support.toys"]
[models.counts]
kind = "toy"
[models.toy]
concentration = 20
"""


def tape(trades, symbols=("A", "B", "C"), seed=1):
    """Symbols that trade unevenly, each on a random walk of cents, a second apart in all."""
    generator = np.random.default_rng(seed)
    weights = np.arange(len(symbols), 0, -1)
    frame = pl.DataFrame(
        {
            "symbol": generator.choice(symbols, trades, p=weights / weights.sum()).tolist(),
            "ts": OPEN + np.arange(trades) * 10**9,
            "price": generator.choice([-3, -1, 0, 0, 0, 1, 3], trades),
        }
    )
    return frame.with_columns(price=((50_000 + pl.col("price").cum_sum().over("symbol")) / 100).round(2))

"""A model of your own: outcomes are independent draws, with a Dirichlet prior on their probabilities."""

import numpy as np

from streamfilter import Posterior
from streamfilter.models import Array, Context, Layout, Model, ModelSettings, Trades, Update, register_model


class Frequencies(Model):
    def __init__(self, outcomes: int, concentration: float) -> None:
        self.counts = np.full(outcomes, concentration)

    def layout(self) -> Layout:  # what a snapshot keeps
        return {"counts": Array(np.float64, outcome=len(self.counts))}

    def update(self, trades: Trades) -> Update:
        log_predictive = np.zeros(len(trades))
        forecast = np.empty((len(trades), len(self.counts)))
        for row, outcome in enumerate(trades.outcome + len(self.counts) // 2):
            if not trades.opens_session[row]:
                log_predictive[row] = np.log(self.counts[outcome] / self.counts.sum())
                self.counts[outcome] += 1
            forecast[row] = self.counts / self.counts.sum()
        return Update(log_predictive, forecast)

    def parameters(self) -> dict[str, Posterior]:
        total = self.counts.sum()
        mean = self.counts[len(self.counts) // 2] / total
        return {"no_change": Posterior(mean, np.sqrt(mean * (1 - mean) / (total + 1)))}


class FrequenciesSettings(ModelSettings, frozen=True, kw_only=True):
    concentration: float = 1.0

    def build(self, context: Context) -> Model:
        return Frequencies(context.outcomes, self.concentration)


register_model("frequencies", FrequenciesSettings)

"""A model that learns by IBIS, written in this one module, streams and is fitted."""

import numpy as np
import pytest
from scipy.special import expit

from streamfilter.calibration import FitOptions, fit
from streamfilter.errors import SettingsError
from streamfilter.inference.likelihood import LEADING, RESPONSE, RESTART, TRIALS
from streamfilter.models import Model, Part, Submodel, Update, register_model, registry
from streamfilter.models.factors.logit import LogitLikelihood
from streamfilter.models.ibis_model import IbisSettings, coefficients, make_space, posteriors
from tests.support.static_runs import moments, static_settings, stream, ticks_of

PRIOR_SD = 2.0


def rows_of(trades):
    rows = np.empty((len(trades), LEADING), dtype=np.float32)
    rows[:, TRIALS], rows[:, RESTART] = ~trades.opens_session, trades.opens_session
    rows[:, RESPONSE] = trades.outcome != 0
    return rows


class Coin(Model):
    """The price moves with a constant chance, and then to any other outcome alike."""

    def __init__(self, ibis, outcomes):
        self.ibis, self.outcomes = ibis, outcomes

    def layout(self):
        return {"ibis": Part(self.ibis)}

    def update(self, trades):
        no_covariates = np.empty((len(trades), 1, 0), dtype=np.float32)
        feed = self.ibis.update(rows_of(trades), no_covariates)
        log_predictive, moves = feed.log_predictive, feed.forecasts
        forecast = np.repeat(moves[:, :1] / (self.outcomes - 1), self.outcomes, axis=1)
        forecast[:, self.outcomes // 2] = 1 - moves[:, 0]
        return Update(log_predictive - (trades.outcome != 0) * np.log(self.outcomes - 1), forecast)

    def parameters(self):
        return posteriors(self.ibis)


class CoinSettings(IbisSettings, frozen=True, kw_only=True):
    def submodels(self, bins):
        likelihood = LogitLikelihood(make_space(coefficients(["intercept"], PRIOR_SD), {}), 0, 1)
        return [Submodel("moves", likelihood, lambda runs: [rows_of(run) for run in runs])]

    def build(self, context):
        return Coin(self.sampler(self.submodels(context.bins)[0], 1024, context), context.outcomes)


@pytest.fixture
def settings(monkeypatch):
    monkeypatch.setattr(registry, "_KINDS", dict(registry._KINDS))
    register_model("coin", CoinSettings)
    return static_settings({"coin": {"kind": "coin"}})


@pytest.fixture(scope="module")
def ticks():
    return ticks_of(np.random.default_rng(0).choice([-1, 0, 1], 600, p=[0.1, 0.8, 0.1]))


def exact_posterior(ticks):
    moved, grid = np.diff(ticks["price"]) != 0, np.linspace(-4, 2, 6001)
    log_density = moved.sum() * grid + len(moved) * np.log(expit(-grid)) - 0.5 * (grid / PRIOR_SD) ** 2
    weights = np.exp(log_density - log_density.max())
    mean = np.average(grid, weights=weights)
    return mean, np.sqrt(np.average((grid - mean) ** 2, weights=weights))


def assert_is_exact(found, ticks):
    # Four standard errors of a mean of 250 effective draws.
    mean, sd = exact_posterior(ticks)
    assert tuple(found) == pytest.approx((mean, sd), abs=4 * sd / 250**0.5)


def test_it_streams(settings, ticks):
    assert_is_exact(moments(stream(settings, ticks)["coin"], ["intercept"])[:, 0], ticks)


@pytest.mark.parametrize("method", ["marginal", "am", "ibis"])
def test_the_general_methods_fit_it(settings, ticks, method):
    found = fit(settings, "coin", ticks, FitOptions(method=method)).parameters["intercept"]
    assert_is_exact((found.mean, found.sd), ticks)


def test_a_papers_sampler_is_not_offered(settings, ticks):
    with pytest.raises(SettingsError, match=r"choose from marginal, mle, am, ibis$"):
        fit(settings, "coin", ticks, FitOptions(method="gibbs"))

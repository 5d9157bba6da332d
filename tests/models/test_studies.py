"""Small versions of the studies. A posterior mean four sds from the truth is a 1 in 16,000 event."""

import numpy as np
import pytest
from scipy import stats

from tests.support.experiments import coverage, glarma, osv
from tests.support.recovery import TAIL_WEIGHTS, Recovery

pytestmark = pytest.mark.long

CASES = [(family, name) for family, each in coverage.FAMILIES.items() for name in each.cases]


@pytest.mark.parametrize(("family", "name"), CASES)
def test_each_model_recovers_its_simulators_parameters_and_loses_to_no_rival(family, name):
    found, log_factor = coverage.replicate(coverage.FAMILIES[family], name, seed=1, rivals=True)
    assert found.complaints(TAIL_WEIGHTS) == []
    # A Bayes factor of k against the model that made the data has a chance of about 1 / k at most.
    assert log_factor > -np.log(100)


@pytest.mark.parametrize("name", ["op", "aop"])
def test_aop_against_op_does_not_favour_the_wrong_one(name):
    family = coverage.FAMILIES["probit"]._replace(trades=3000)
    assert np.median([coverage.replicate(family, name, seed, rivals=True)[1] for seed in range(3)]) > 0


@pytest.mark.parametrize(("family", "name"), [("ad", "glarma"), ("probit", "op")])
def test_the_intervals_are_neither_too_narrow_nor_too_wide(family, name):
    """The sum of 16 squared errors is chi-squared. An average over the parameters varies less."""
    small = coverage.FAMILIES[family]._replace(trades=3000)
    errors = np.array([coverage.replicate(small, name, seed, rivals=False)[0].errors for seed in range(16)])
    lower, upper = stats.chi2(16).interval(0.99)
    assert lower < np.square(errors).sum(axis=0).mean() < upper


@pytest.mark.parametrize("experiment", glarma.EXPERIMENTS)
def test_streaming_ibis_finds_table_3_1(experiment):
    trades = glarma.TRADES // 4
    (means, sds), _ = glarma.fit(experiment, glarma.draw(experiment, trades, seed=1), particles=1000)
    assert np.abs((means - experiment.truth) / sds).max() < 4
    # A quarter of the trades doubles the sds. In simulation 2, that of φ varies much between data sets, and
    # the thesis's for β do not follow from its own regressors.
    compared = slice(1, 2) if experiment.covariates else slice(3)
    assert sds[compared] == pytest.approx(2 * np.array(experiment.sds[compared]), rel=0.3)


@pytest.mark.parametrize("title", ["OSV", "OSVt, ν = 15"])
def test_streaming_ibis_finds_the_osv_papers_simulation(title):
    setting = osv.SETTINGS[title]
    after_one_trade, posterior = (osv.fit(setting.nu, trades, seed=1) for trades in (1, osv.TRADES // 4))
    found = Recovery(osv.NAMES[: len(setting.truth)], np.array(setting.truth), after_one_trade, posterior)
    assert found.complaints(TAIL_WEIGHTS) == []
